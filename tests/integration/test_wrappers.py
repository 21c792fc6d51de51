"""Bases, and stacks around the optimizer, that do not just step on `.grad` by about lr."""

import copy

import opacus
import pytest
import torch
from dadaptation import DAdaptAdam
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree
from sklearn.linear_model import Lasso
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.utils.data import DataLoader, TensorDataset

import torch_sdd as sdd
from tests.integration.problem import (
    adam,
    assert_same,
    augmented,
    batch,
    network,
    on_weights,
    through_a_file,
    train,
)
from tests.loops import decay

X = torch.randn(200, 30, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = X[:, :5] @ torch.tensor([0.5, -0.3, 0.2, 0.1, -0.4], dtype=torch.float64)


def lasso(kind):
    w = torch.full((30,), 0.05, dtype=torch.float64, requires_grad=True)
    opt = sdd.ConstrainedOptimizer(kind([{"params": [w], "prox": sdd.prox.L1(0.02)}]), {})
    return w, opt, lambda: (X @ w - Y).square().mean() / 2


@pytest.mark.parametrize("kind", [DAdaptAdam, Prodigy])
def test_a_prox_follows_a_base_that_finds_its_own_step(kind):
    w, opt, loss = lasso(kind)
    decay(opt, loss, 600)
    best = Lasso(0.02, fit_intercept=False, tol=1e-12).fit(X, Y).coef_
    assert w.tolist() == pytest.approx(best, abs=2e-3) and (w[5:] == 0).all()


def test_the_measured_step_is_saved():
    def steps(opt, loss):
        for _ in range(30):
            opt.zero_grad()
            loss().backward()
            opt.step()

    (w, opt, loss), (resumed, other, other_loss) = lasso(Prodigy), lasso(Prodigy)
    steps(opt, loss)
    resumed.data.copy_(w)
    other.load_state_dict(through_a_file(opt.state_dict()))
    steps(opt, loss)
    steps(other, other_loss)
    assert torch.equal(w, resumed)


def test_a_schedule_free_base_is_evaluated_at_its_average_inside_its_box():
    def run(evaluates):
        w = torch.zeros(30, dtype=torch.float64, requires_grad=True)
        base = AdamWScheduleFree([{"params": [w], "prox": sdd.prox.Box(-0.25, 0.25)}], lr=0.05)
        opt = sdd.ConstrainedOptimizer(base, {})
        opt.train()
        for _ in range(60):
            opt.zero_grad()
            (X @ w - Y).square().mean().backward()
            opt.step()
            if evaluates:
                training = w.detach().clone()
                opt.eval()
                assert w.abs().max() <= 0.25 and not base.param_groups[0]["train_mode"]
                opt.train()
                assert (w - training).abs().max() < 1e-12
        return w

    assert (run(True) - run(False)).abs().max() < 1e-9
    assert not hasattr(adam(network()), "eval")


def test_a_schedule_free_base_is_audited_and_restored_at_its_average():
    w = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    opt = sdd.ConstrainedOptimizer(
        AdamWScheduleFree([w], lr=0.05), {"h": sdd.Inequality(lambda: w[0] - 0.1)}
    )
    opt.train()
    for _ in range(10):
        opt.zero_grad()
        (X @ w - Y).square().mean().backward()
        opt.step()
    training, found = w.detach().clone(), opt.audit()["h"].value
    assert torch.equal(w, training) and found != w[0] - 0.1
    assert opt.restore_feasibility(tol=0).violation == 0
    opt.eval()
    assert found > 0 and 0.09 < w[0] <= 0.1 + 1e-12


def private(constraints, inside=False):
    model = network(dtype=torch.float32)
    base = torch.optim.SGD(model.parameters(), lr=0.1)
    opt = base if inside else sdd.ConstrainedOptimizer(base, constraints(model))
    loader = DataLoader(TensorDataset(*batch(0, torch.float32)), 8)
    settings = {"noise_multiplier": 0.1, "max_grad_norm": 1.0, "poisson_sampling": False}
    wrapped, noisy, loader = opacus.PrivacyEngine().make_private(
        module=model, optimizer=opt, data_loader=loader, **settings
    )
    return wrapped, sdd.ConstrainedOptimizer(noisy, constraints(model)) if inside else opt, noisy


def on_a_sum(model):
    return {"sum": lambda: model[2].weight.sum() - 2}


@pytest.mark.filterwarnings("ignore:Secure RNG", "ignore:Full backward hook")
class TestOpacus:
    def test_a_constraint_on_the_weights_holds(self):
        model, opt, noisy = private(on_a_sum)
        for step in range(300):
            noisy.zero_grad()
            model(batch(step, torch.float32)[0]).square().mean().backward()
            noisy.step()
        assert abs(opt.evaluate()["sum"]) < 0.02

    @pytest.mark.parametrize("inside", [False, True])
    def test_one_on_the_data_is_refused(self, inside):
        model, opt, _ = private(
            lambda _: {"parity": sdd.fairness.DemographicParity(3, 0.1)}, inside
        )
        with pytest.raises(NotImplementedError, match=r"privacy guarantee.*make_private"):
            augmented(model, opt, batch(0, torch.float32))

    def test_so_is_opacus_as_the_base(self):
        model, opt, _ = private(on_a_sum, inside=True)
        model(batch(0, torch.float32)[0]).square().mean().backward()
        with pytest.raises(NotImplementedError, match="give make_private the ConstrainedOptimizer"):
            opt.step()


@pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")
def test_gradients_that_are_rebuilt_get_a_warning_and_rescaled_ones_do_not():
    def step(replace):
        model = network()
        opt = adam(model)
        augmented(model, opt, batch(0)).backward()
        for p in model.parameters():
            p.grad = replace(p)
        opt.step()

    step(lambda p: p.grad / 4)
    with pytest.warns(sdd.ConstraintWarning, match="gradients were replaced"):
        step(lambda p: p.detach().clone())


def test_stepping_the_base_in_place_of_the_optimizer():
    model = network()
    base = torch.optim.Adam(model.parameters())
    opt = sdd.ConstrainedOptimizer(base, on_weights(model))
    for _ in range(40):  # Accumulation is no such thing, even if the forward pass moves weights.
        model[0].bias.data += 1e-3
        opt.augment(model(batch(0)[0]).mean()).backward()
    opt.step()
    with pytest.raises(RuntimeError, match=r"step\(\) has not been called in 8 calls.*DeepSpeed"):
        for _ in range(9):
            opt.augment(model(batch(0)[0]).mean()).backward()
            base.step()
            base.zero_grad()


def test_a_flat_shard_is_refused_by_a_prox_that_needs_its_tensors():
    groups = [{"params": list(network().parameters()), "prox": sdd.prox.Ball(1.0)}]
    opt = sdd.ConstrainedOptimizer(torch.optim.Adam(groups), {})
    shard = torch.ones(20, requires_grad=True)
    opt.param_groups[0]["params"], shard.grad = [shard], torch.ones(20)
    with pytest.raises(NotImplementedError, match=r"flat shard.*FSDP2"):
        opt.step()
    assert (shard == 1).all()


def test_loading_leaves_a_power_iteration_where_it_was():
    def build():
        model = network()
        nn.utils.parametrizations.spectral_norm(model[0])
        return model, adam(model, on_weights(model))

    model, opt = build()
    train(model, opt, range(3))
    saved = copy.deepcopy(model.state_dict()), opt.state_dict()
    resumed, other = build()
    resumed.load_state_dict(saved[0])
    other.load_state_dict(saved[1])
    assert_same(train(resumed, other, range(3, 6)), train(model, opt, range(3, 6)), 0)


def test_zero_redundancy_keeps_the_prox_state(rank):
    def build():
        model = network()
        groups = [{"params": list(model.parameters()), "prox": sdd.prox.L1(0.05)}]
        base = ZeroRedundancyOptimizer(groups, torch.optim.Adam, lr=0.02)
        return model, sdd.ConstrainedOptimizer(base, on_weights(model))

    model, opt = build()
    train(model, opt, range(20))
    opt.consolidate_state_dict()
    saved = [opt.state_dict() if rank == 0 else None]
    torch.distributed.broadcast_object_list(saved)
    resumed, other = build()
    resumed.load_state_dict(model.state_dict())
    other.load_state_dict(saved[0])
    assert_same(train(resumed, other, range(20, 25)), train(model, opt, range(20, 25)), 1e-12)
