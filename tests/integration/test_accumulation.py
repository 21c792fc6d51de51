import pytest
import torch

import torch_sdd as sdd
from tests.integration.devices import simulated, transfers
from tests.integration.problem import (
    MODES,
    adam,
    assert_same,
    augmented,
    batch,
    forward,
    network,
    on_batches,
    on_weights,
    outcome,
    train,
)


def pieces(step, cuts=(2, 13)):
    """Micro-batches of unequal sizes, the first of which lacks a group."""
    return list(zip(*(column.tensor_split(cuts) for column in batch(step)), strict=True))


@pytest.mark.parametrize("clear", ["optimizer", "model", "model, in place"])
def test_duals_are_those_of_the_joined_batch(clear):
    def run(parts):
        model = network()
        # The weights stand still, so that only the pooling can differ.
        base = torch.optim.SGD(model.parameters(), lr=0.0)
        opt = sdd.ConstrainedOptimizer(base, on_batches(), rho=2.0)
        for step in range(5):
            (opt if clear == "optimizer" else model).zero_grad(clear != "model, in place")
            for part in parts(step):
                augmented(model, opt, part).backward()
            opt.step()
        assert opt.residuals().step == 5
        return opt.duals["mean"], opt.residuals().violation

    assert_same(run(pieces), run(lambda step: [batch(step)]), 1e-12)


def test_the_duals_move_once_by_the_weighted_mean_even_if_a_gradient_is_zero():
    w = torch.zeros((), dtype=torch.float64, requires_grad=True)
    h = sdd.Inequality(lambda c, rows: sdd.Observation(w + c, weight=rows))
    opt = sdd.ConstrainedOptimizer(torch.optim.SGD([w], lr=0.0), {"h": h}, dual="ascent", rho=1.0)
    for step in range(2):
        opt.zero_grad(set_to_none=False)
        for c, rows in [(-4.0, 1), (-2.0, 2), (6.0, 5)]:
            opt.augment(0 * w, c=c, rows=rows).backward()
        opt.step()
        assert opt.duals["h"].item() == pytest.approx(step * 22 / 8, abs=1e-12)


@pytest.mark.parametrize("mode", MODES)
def test_a_batch_repeated_as_micro_batches_is_that_batch(mode):
    model, reference = network(), network()
    opt = adam(model, on_batches() | on_weights(model), mode)
    for step in range(20):
        opt.zero_grad()
        for _ in range(4):
            (augmented(model, opt, batch(step)) / 4).backward()
        opt.step()
    plain = adam(reference, on_batches() | on_weights(reference), mode)
    assert_same(outcome(model, opt), train(reference, plain, range(20)), 1e-9)


def test_weight_constraints_give_the_large_batchs_weights():
    model, reference = network(), network()
    opt = adam(model, on_weights(model), "fixed")
    for step in range(10):
        opt.zero_grad()
        for part in pieces(step):
            (augmented(model, opt, part) * len(part[0]) / 32).backward()
        opt.step()
    expected = train(reference, adam(reference, on_weights(reference), "fixed"), range(10))
    assert_same(outcome(model, opt), expected, 1e-12)


def test_per_sample_duals_are_pooled_by_index():
    w = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    h = sdd.Equality(lambda c, rows: sdd.Observation(w[rows] + c, index=rows), size=4)
    opt = sdd.ConstrainedOptimizer(torch.optim.SGD([w], lr=0.0), {"h": h}, dual="ascent", rho=1.0)
    for _ in range(2):
        opt.zero_grad()
        for c, rows in [(1.0, [0, 1]), (3.0, [1, 2])]:
            opt.augment(w.sum(), c=c, rows=torch.tensor(rows)).backward()
        opt.step()
    assert opt.duals["h"].tolist() == [1.0, 2.0, 3.0, 0.0]


@pytest.mark.parametrize("augment", [True, False])
def test_clipping_covers_the_constraints_only_through_augment(augment):
    w = torch.tensor([3.0, 0.0], dtype=torch.float64, requires_grad=True)
    opt = sdd.ConstrainedOptimizer([w], {"h": lambda: w[1] + 2}, lr=1.0, rho=2.0)
    loss = w.square().sum() / 2  # The gradients are (3, 0) and, of the penalty, (0, 4).
    (opt.augment(loss) if augment else loss).backward()
    torch.nn.utils.clip_grad_norm_([w], 1.0)
    opt.step()
    assert w.tolist() == pytest.approx([2.4, -0.8] if augment else [2.0, -4.0], abs=1e-6)


def test_accumulation_reads_from_the_device_only_in_each_augment():
    with simulated():
        x = torch.ones(2, device="meta:0", requires_grad=True)
        opt = sdd.ConstrainedOptimizer([x], {"sum": x.sum}, lr=0.1, rho=2.0, on_nonfinite="ignore")
        for _ in range(4):
            transfers.clear()
            x.grad = torch.zeros_like(x)
            for _ in range(3):
                opt.augment(x.square().sum()).backward()
            opt.step()
    assert transfers["reads"] == 3


def test_a_result_that_never_sees_backward_is_not_counted():
    model, reference = network(), network()
    opt = adam(model)
    for step in range(4):
        loss, inputs = forward(model, batch(step))
        total = opt.augment(loss, **inputs)
        augmented(model, opt, batch(99))
        opt.zero_grad()
        total.backward()
        opt.step()
    assert_same(outcome(model, opt), train(reference, adam(reference), range(4)))
