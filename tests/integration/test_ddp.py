import math
import warnings
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DistributedSampler

import torch_sdd as sdd
from tests.integration.devices import simulated
from tests.integration.problem import (
    MODES,
    ROWS,
    adam,
    assert_same,
    augmented,
    batch,
    forward,
    mean_logit,
    network,
    on_batches,
    on_weights,
    outcome,
    snapshot,
    train,
)
from tests.integration.ranks import Operations, from_each_rank
from torch_sdd._compat.ranks import Ranks
from torch_sdd._constraints.layout import Slot

STEPS = range(12)


def half(rank, step):
    """With the rows sorted by group, rank 0 never sees group 2, nor rank 1 group 0."""
    data = batch(step)
    rows = data[2].argsort(stable=True).chunk(2)[rank]
    return [column[rows] for column in data]


def alone(constraints=lambda model: on_batches(), mode="fixed", **loop):
    model = network()
    return train(model, adam(model, constraints(model), mode, process_group=False), STEPS, **loop)


def assert_ranks_agree(model, opt):
    first, second = from_each_rank(snapshot(model, opt))
    assert first == second


@pytest.mark.parametrize(
    "option", [None, "find_unused_parameters", "static_graph", "gradient_as_bucket_view"]
)
def test_fixed_rho_equals_one_process_though_each_rank_lacks_a_group(rank, option):
    model = network()
    opt = adam(model, on_batches() | on_weights(model), "fixed")
    ddp = DDP(model, **({option: True} if option else {}))
    assert len(half(rank, 0)[2].unique()) == 2
    result = train(ddp, opt, STEPS, data=partial(half, rank))
    assert_same(result, alone(lambda model: on_batches() | on_weights(model)), 1e-9)


def test_unequal_batches_equal_one_process(rank):
    model = network()
    ddp, opt = DDP(model), adam(model, mode="fixed")
    for step in STEPS:
        loss, inputs = forward(ddp, [column.tensor_split([5])[rank] for column in batch(step)])
        opt.zero_grad()
        # DDP averages the ranks' losses, whatever their rows.
        opt.augment(loss * 2 * len(inputs["logits"]) / ROWS, **inputs).backward()
        opt.step()
    assert_same(outcome(model, opt), alone(), 1e-9)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("constraints", ["weights", "none"])
def test_the_unchanged_loop_equals_one_process(rank, constraints, mode):
    def declare(model):
        return on_weights(model) if constraints == "weights" else {}

    model = network()
    opt = adam(model, declare(model), mode)
    result = train(DDP(model), opt, STEPS, data=partial(half, rank), augment=False)
    assert_same(result, alone(declare, mode, augment=False), 1e-9)
    assert opt.residuals().potential is None


def test_the_unchanged_loop_rejects_values_that_differ_between_ranks(rank):
    model = network()
    opt = adam(model, {"own": lambda: model[2].weight.sum() - rank}, "fixed")
    before = snapshot(model, opt)
    with pytest.raises(RuntimeError, match="'own' has different values on different ranks"):
        train(DDP(model), opt, STEPS, augment=False)
    assert snapshot(model, opt) == before


@pytest.mark.parametrize("option", ["find_unused_parameters", "static_graph"])
def test_probes_leave_the_reducer_alone(rank, option):
    results = []
    for options in ({}, {option: True}):
        model = network()
        if options:
            model.spare = nn.Parameter(torch.ones(2, dtype=torch.float64))
        opt = adam(model)
        train(DDP(model, **options), opt, STEPS, data=partial(half, rank))
        assert_ranks_agree(model, opt)
        results.append([model[0].weight, model[2].weight, opt.multipliers])
    assert_same(*results, 1e-12)


@pytest.mark.parametrize("augment", [False, True])
def test_a_constraint_on_a_parameter_that_forward_does_not_use(rank, augment):
    def run(wrap, data, **options):
        model = network()
        model.spare = nn.Parameter(torch.ones(2, dtype=torch.float64))
        opt = adam(model, {"h": lambda: model.spare.sum() - model[2].bias}, "fixed", **options)
        return train(wrap(model), opt, STEPS, data=data, augment=augment)

    ddp = partial(run, partial(DDP, find_unused_parameters=True), partial(half, rank))
    if augment:
        with pytest.raises(RuntimeError, match="ready only once"):
            ddp()
        dist.barrier()
    else:
        assert_same(ddp(), run(nn.Sequential, batch, process_group=False), 1e-9)


class AugmentsInForward(nn.Module):
    """Lightning runs `training_step` inside DDP's forward in this way."""

    def __init__(self):
        super().__init__()
        self.net = network()
        self.opt = adam(self.net)

    def forward(self, data):
        return augmented(self.net, self.opt, data)


def test_augment_may_run_inside_forward(rank):
    inside, model = AugmentsInForward(), network()
    ddp = DDP(inside, find_unused_parameters=True)
    for step in STEPS:
        total = ddp(half(rank, step))
        inside.opt.zero_grad()
        total.backward()
        inside.opt.step()
    expected = train(DDP(model), adam(model), STEPS, data=partial(half, rank))
    assert_same(outcome(inside, inside.opt), expected, 1e-12)


def accumulate(model, opt, parts, no_sync=nullcontext, steps=STEPS):
    for step in steps:
        model.zero_grad()
        for k in range(2):
            with no_sync() if k == 0 else nullcontext():
                (augmented(model, opt, parts(2 * step + k)) / 2).backward()
        opt.step()
    return outcome(model, opt)


@pytest.mark.parametrize("mode", MODES)
def test_no_sync_changes_nothing(rank, mode):
    results = []
    for syncs in (True, False):
        ddp = DDP(network())
        opt = adam(ddp, mode=mode)
        no_sync = nullcontext if syncs else ddp.no_sync
        results.append(accumulate(ddp, opt, partial(half, rank), no_sync))
        assert_ranks_agree(ddp, opt)
    assert_same(*results, 1e-9)
    if mode == "fixed":
        model = network()
        single = accumulate(model, adam(model, mode=mode, process_group=False), batch)
        assert_same(results[1], single, 1e-9)


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("augment", [True, False])
def test_an_ordinary_step_adds_one_collective(rank, count, augment):
    def collectives(constrained):
        model = network()
        kinds = [*(on_batches() if augment else on_weights(model)).values()]
        opt = adam(model, {f"h{k}": kinds[k % 2] for k in range(count)})
        opt = opt if constrained else torch.optim.Adam(model.parameters())
        ddp = DDP(model)
        for step in range(14):  # The last takes no probe.
            with Operations() if step == 13 else nullcontext() as operations:
                loss, inputs = forward(ddp, half(rank, step))
                opt.zero_grad()
                (opt.augment(loss, **inputs) if constrained and augment else loss).backward()
                opt.step()
        return operations.count("c10d")

    assert collectives(True) == collectives(False) + 1


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("where", ["data", "loss", "constraint", "gradient"])
def test_nan_on_one_rank_makes_every_rank_skip(rank, where, mode):
    def run(bad_steps):
        model = network()
        ddp = DDP(model)
        opt = adam(model, on_batches() | {"odd": lambda logits, c: logits.mean() + c}, mode)
        for step in range(7):
            for bad in [True, False] if step in bad_steps else [False]:
                hit = where if bad and rank == 1 else None
                x, y, groups = half(rank, step)
                loss, inputs = forward(ddp, (x * math.nan if hit == "data" else x, y, groups))
                if hit == "gradient":
                    inputs["logits"].register_hook(lambda grad: grad * math.nan)
                loss = loss + (math.inf if hit == "loss" else 0)
                opt.zero_grad()
                opt.augment(loss, c=math.nan if hit == "constraint" else 0, **inputs).backward()
                with pytest.warns(RuntimeWarning, match="Skipped") if bad else nullcontext():
                    opt.step()
        return outcome(model, opt)

    # Automatic mode probes at steps 0 and 4, and not at 5.
    assert_same(run({0, 4, 5}), run(set()))


@pytest.mark.parametrize("mode", MODES)
def test_per_sample_constraints_with_a_distributed_sampler(rank, mode):
    x, y, _ = (column[:31] for column in batch(0))  # An odd number, so the sampler repeats one.

    def margin(logits, rows):
        return sdd.Observation(0.5 - (2 * y[rows] - 1) * logits, index=rows)

    def run(ranks, wrap, **options):
        model = network()
        opt = adam(model, {"margin": sdd.Inequality(margin, size=31)}, mode, **options)
        wrapped = wrap(model)
        samplers = [DistributedSampler(range(31), 2, r) for r in ranks]
        for epoch in range(4 if mode == "fixed" else 60):
            for sampler in samplers:
                sampler.set_epoch(epoch)
            for rows in torch.tensor([list(sampler) for sampler in samplers]).chunk(2, dim=1):
                rows = rows.flatten()
                logits = wrapped(x[rows]).squeeze(1)
                opt.zero_grad()
                opt.augment(logits.square().mean(), logits=logits, rows=rows).backward()
                opt.step()
        return model, opt

    model, opt = run([rank], DDP)
    assert_ranks_agree(model, opt)
    if mode == "fixed":
        assert_same(
            outcome(model, opt), outcome(*run([0, 1], nn.Sequential, process_group=False)), 1e-9
        )
    else:
        margins = (2 * y - 1) * model(x).squeeze(1)
        assert (margins > 0.4).float().mean() >= 0.9


@pytest.mark.parametrize("returns", ["total", "loss"])
@pytest.mark.parametrize("base", ["lbfgs", "search"])
def test_searches_compare_the_pooled_value(rank, base, returns):
    def run(wrap, data, **options):
        model = network()
        params, wrapped = list(model.parameters()), wrap(model)
        given = torch.optim.LBFGS(params, max_iter=3, line_search_fn="strong_wolfe")
        given = given if base == "lbfgs" else params
        opt = sdd.ConstrainedOptimizer(given, {"mean": mean_logit}, rho=2.0, **options)

        def closure():
            opt.zero_grad()
            loss, inputs = forward(wrapped, data)
            total = opt.augment(loss, **inputs)
            total.backward()
            return total if returns == "total" else loss

        for _ in range(3):
            opt.step(closure)
        return outcome(model, opt)

    assert_same(run(DDP, half(rank, 0)), run(nn.Sequential, batch(0), process_group=False), 1e-9)


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.net, self.reentrant = network(), reentrant

    def forward(self, x):
        return checkpoint(self.net[1:], self.net[0](x), use_reentrant=self.reentrant)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(rank, reentrant, mode):
    def run(model):
        return train(DDP(model), adam(model, mode=mode), STEPS, data=partial(half, rank))

    if reentrant and mode == "automatic":
        with pytest.raises(RuntimeError, match="use_reentrant=False"):
            run(Checkpointed(reentrant))
    else:
        assert_same(run(Checkpointed(reentrant)), run(network()), 1e-12)


def test_a_given_process_group_is_the_one_used(rank):
    own = [dist.new_group([r]) for r in range(2)][rank]
    results = []
    for group in (own, False):
        model = network()
        opt = adam(model, process_group=group)
        results.append(train(model, opt, STEPS, data=partial(half, rank)))
    assert_same(*results)


def test_a_closures_float_is_pooled(rank):
    model = network()
    ddp, opt = DDP(model), adam(model, on_weights(model), "fixed")

    def closure():
        x, y, _ = half(rank, 0)
        loss = F.binary_cross_entropy_with_logits(ddp(x).squeeze(1), y)
        loss.backward()
        return loss.item()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        opt.step(closure)
    first, second = from_each_rank(opt.residuals().potential)
    assert first == second is not None


@pytest.mark.parametrize("mode", MODES)
def test_a_constraint_that_one_rank_at_a_time_measures(rank, mode):
    def run(wrap, own, **options):
        model = network()
        sometimes = {"h": lambda logits, on: mean_logit(logits) if on else None}
        wrapped, opt = wrap(model), adam(model, sometimes, mode, **options)
        for step in STEPS:
            logits = wrapped(batch(step)[0]).squeeze(1)
            on = step % 3 < 2 and step > 1 and own in (None, step % 3)
            opt.zero_grad()
            opt.augment(logits.square().mean(), logits=logits, on=on).backward()
            opt.step()
        return model, opt

    model, opt = run(DDP, rank)
    assert_ranks_agree(model, opt)
    assert opt.multipliers["h"] != 0
    if mode == "fixed":
        alone = run(nn.Sequential, None, process_group=False)
        assert_same(outcome(model, opt), outcome(*alone), 1e-9)


def test_a_rank_with_nothing_to_measure_sends_what_the_other_does(rank):
    """Its loss is on the CPU and in another precision, and its constraint is absent."""
    sent, all_reduce = [], dist.all_reduce

    def through_the_host(tensor, group):
        sent.append((tensor.device, tensor.dtype, tensor.shape))
        all_reduce(tensor.real_tensor, group=group)

    with simulated(), patch.object(dist, "all_reduce", through_the_host):
        x = torch.ones(2, device="meta:0", requires_grad=True)
        base = torch.optim.Adam([x], lr=0.1)
        opt = sdd.ConstrainedOptimizer(base, {"sum": lambda: None if rank else x.sum() - 1})
        with patch.object(Ranks, "gather", lambda _, own: [own, [Slot("sum", (), False, x.dtype)]]):
            for _ in range(2):
                idle = torch.zeros((), dtype=torch.float64, requires_grad=True)
                opt.augment(idle if rank else x.square().sum()).backward()
                opt.step()
    assert {device.type for device, _, _ in sent} == {"meta"}
    assert from_each_rank(sent)[0] == from_each_rank(sent)[1]
