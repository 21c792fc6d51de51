import math
from contextlib import contextmanager
from functools import cache, partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard

import torch_sdd as sdd
from tests.integration.problem import (
    MODES,
    adam,
    assert_same,
    augmented,
    batch,
    closure_for,
    forward,
    mean_logit,
    network,
    on_batches,
    on_weights,
    outcome,
    train,
)
from tests.integration.ranks import from_each_rank
from tests.integration.test_ddp import accumulate, half

pytestmark = pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="This torch has no FSDP2 on the CPU."
)

STEPS = range(6)


def sharded(seed=0, dtype=torch.float64, **options):
    """After a forward pass, layer 0 is sharded again and layer 2, the root's, is not."""
    model, mesh = network(seed, dtype), init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def everything(model):
    return on_batches() | on_weights(model)


def test_fixed_rho_equals_one_process(rank):
    model, single = sharded(), network()
    opt = adam(model, everything(model), "fixed")
    alone = adam(single, everything(single), "fixed", process_group=False)
    result = train(model, opt, STEPS, data=partial(half, rank))
    assert_same(result, train(single, alone, STEPS), 1e-9)
    assert_same(opt.residuals().stationarity, alone.residuals().stationarity, 1e-9)


def test_automatic_mode_equals_one_process(rank):
    model, single = sharded(), network()
    result = train(model, adam(model, everything(model)), STEPS, data=partial(half, rank))
    expected = train(single, adam(single, everything(single), process_group=False), STEPS)
    assert_same(result, expected, 1e-9)
    assert_same(*from_each_rank(result))


@pytest.mark.parametrize("mode", MODES)
def test_the_unchanged_loop_equals_one_process(rank, mode):
    def run(model, data, **options):
        constraints = on_weights(model) | {"output": lambda: model(batch(99)[0]).mean() - 0.5}
        opt = adam(model, constraints, mode, **options)
        return train(model, opt, STEPS, data=data, augment=False)

    expected = run(network(), batch, process_group=False)
    assert_same(run(sharded(), partial(half, rank)), expected, 1e-9)


def test_a_rank_whose_value_has_no_graph(rank):
    def first_group(logits, groups):
        chosen = logits[groups == 0]
        value = chosen.mean() - 1 if len(chosen) else logits.new_zeros(())
        return sdd.Observation(value, weight=len(chosen))

    model, single = sharded(), network()
    result = train(model, adam(model, {"h": first_group}), STEPS, data=partial(half, rank))
    expected = train(single, adam(single, {"h": first_group}, process_group=False), STEPS)
    assert_same(result, expected, 1e-9)


@pytest.mark.parametrize("mode", MODES)
def test_accumulation_without_gradient_sync(rank, mode):
    model, single = sharded(), network()

    @contextmanager
    def no_sync():
        model.set_requires_gradient_sync(False)
        yield
        model.set_requires_gradient_sync(True)

    opt = adam(model, everything(model), mode)
    result = accumulate(model, opt, partial(half, rank), no_sync, STEPS[:4])
    alone = adam(single, everything(single), mode, process_group=False)
    assert_same(result, accumulate(single, alone, batch, steps=STEPS[:4]), 1e-9)


def test_mixed_precision_accumulation_is_the_same_without_sync(rank):
    def run(sync):
        policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32)
        model = sharded(dtype=torch.float32, mp_policy=policy)
        opt = adam(model)
        for step in range(3):
            model.zero_grad()
            for k in range(2):
                model.set_requires_gradient_sync(sync or k == 1)
                x, y, groups = half(rank, 2 * step + k)
                (augmented(model, opt, (x.float(), y.bfloat16(), groups)) / 2).backward()
            opt.step()
        return outcome(model, opt)

    assert_same(run(False), run(True), 1e-5)


@pytest.mark.parametrize("set_to_none", [True, False])
def test_skipped_and_abandoned_batches_leave_no_trace(rank, set_to_none):
    def run(troubled):
        model = sharded()
        opt = adam(model)
        for step in range(3):
            x, y, groups = half(rank, step)
            if troubled:
                augmented(model, opt, (x * (math.nan if rank else 1), y, groups)).backward()
                with pytest.warns(RuntimeWarning, match="Skipped"):
                    opt.step()
                model.zero_grad(set_to_none)
                augmented(model, opt, half(rank, 99)).backward()
                model.zero_grad(set_to_none)
            augmented(model, opt, (x, y, groups)).backward()
            opt.step()
            model.zero_grad(set_to_none)
        return outcome(model, opt)

    assert_same(run(True), run(False))


def test_an_overflow_then_a_plain_backward_leaves_no_trace(rank):
    def run(overflows):
        model = sharded(dtype=torch.float32)
        opt, scaler = adam(model, on_weights(model)), torch.amp.GradScaler("cpu")
        for step in range(3):
            data = batch(2 * step + rank, torch.float32)
            for overflow in [True, False] if overflows else [False]:
                total = (
                    augmented(model, opt, data) * math.inf if overflow else forward(model, data)[0]
                )
                scaler.scale(total).backward()
                scaler.step(opt)
                scaler.update()
                model.zero_grad()
        return outcome(model, opt)

    assert_same(run(True), run(False))


PROXES = {
    "l1": lambda: sdd.prox.L1(0.05),
    "ball": lambda: sdd.prox.Ball(0.8),
    "columns": lambda: sdd.prox.Ball(0.4, dim=0),
    "simplex": lambda: sdd.prox.Simplex(),
    "top-k": lambda: sdd.prox.TopK(9),
}


@pytest.mark.parametrize("base", ["SGD", "Adam"])
@pytest.mark.parametrize("prox", PROXES)
def test_prox_equals_one_process(rank, prox, base):
    def run(model, data, **options):
        groups = [
            {"params": [model[0].weight, model[2].weight], "prox": PROXES[prox]()},
            {"params": [model[0].bias, model[2].bias]},
        ]
        given = getattr(torch.optim, base)(groups, lr=0.05)
        opt = sdd.ConstrainedOptimizer(given, on_batches(), rho=2.0, **options)
        return train(model, opt, range(4), data=data), opt.residuals().potential

    expected = run(network(), batch, process_group=False)
    assert_same(run(sharded(), partial(half, rank)), expected, 1e-9)


@pytest.mark.parametrize("options", [{"lr": 0.05, "sweep": "gauss-seidel"}, {}], ids=str)
def test_closure_modes_equal_one_process(rank, options):
    def run(model, data, **more):
        groups = [{"params": list(model[k].parameters())} for k in (0, 2)]
        opt = sdd.ConstrainedOptimizer(groups, {"mean": mean_logit}, rho=2.0, **options, **more)
        for _ in range(3):
            opt.step(closure_for(model, opt, data))
        return outcome(model, opt)

    expected = run(network(), batch(0), process_group=False)
    assert_same(run(sharded(), half(rank, 0)), expected, 1e-9)


OPTIONS = {
    "sharded": StateDictOptions(),
    "flattened": StateDictOptions(flatten_optimizer_state_dict=True),
    "full": StateDictOptions(full_state_dict=True),
    "broadcast": StateDictOptions(full_state_dict=True, broadcast_from_rank0=True),
}


def with_prox(model):
    groups = [
        {"params": list(model[0].parameters()), "prox": sdd.prox.Ball(1.0)},
        {"params": list(model[2].parameters())},
    ]
    return sdd.ConstrainedOptimizer(
        torch.optim.Adam(groups, lr=0.02), {"mean": mean_logit, "sum": on_weights(model)["sum"]}
    )


@cache
def uninterrupted(rank):
    model = sharded()
    return train(model, with_prox(model), STEPS, data=partial(half, rank))


@pytest.mark.parametrize(("options", "stop"), [*((name, 3) for name in OPTIONS), ("sharded", 0)])
def test_distributed_checkpoint_resumes_exactly(rank, options, stop, tmp_path):
    def read(model, opt):
        return dict(zip(("model", "opt"), get_state_dict(model, opt, options=chosen), strict=True))

    chosen, data = OPTIONS[options], partial(half, rank)
    expected = uninterrupted(rank)

    model = sharded()
    opt = with_prox(model)
    train(model, opt, range(stop), data=data)
    dcp.save(read(model, opt), checkpoint_id=tmp_path)
    assert_same(train(model, opt, STEPS[stop:], data=data), expected)

    model = sharded(seed=1)
    opt = with_prox(model)
    state = read(model, opt)
    dcp.load(state, checkpoint_id=tmp_path)
    if options == "broadcast" and rank == 1:
        state = {"model": {}, "opt": {}}
    set_model_state_dict(model, state["model"], options=chosen)
    set_optimizer_state_dict(model, opt, state["opt"], options=chosen)
    assert_same(train(model, opt, STEPS[stop:], data=data), expected)


def test_a_weighted_constraint_may_not_read_a_shard(rank):
    model = sharded()
    mixed = sdd.Equality(mean_logit, lambda: model[0].weight.sum())
    with pytest.raises(NotImplementedError, match=r"'mixed'.*sharded"):
        train(model, adam(model, {"mixed": mixed}), STEPS)


def test_a_constraint_on_another_model_is_rejected(rank):
    model, other = sharded(), network()
    opt = adam(model, on_weights(other))
    with pytest.raises(ValueError, match="no gradient path"):
        opt.augment(forward(model, batch(0))[0])


@pytest.mark.parametrize("use_orig_params", [False, True])
def test_fsdp1_is_rejected(rank, use_orig_params):
    model = FullyShardedDataParallel(
        network(), device_id=torch.device("cpu"), use_orig_params=use_orig_params
    )
    with pytest.raises(NotImplementedError, match="fully_shard"):
        adam(model)


@pytest.mark.parametrize("wrap", ["FSDP2", "DDP"])
def test_under_float16_all_ranks_take_the_same_passes(rank, wrap):
    """One rank's gradient would underflow at the first scale, and later it has none."""
    if wrap == "DDP":
        model = torch.nn.parallel.DistributedDataParallel(network(dtype=torch.float32))
    else:
        model = sharded(dtype=torch.float32, mp_policy=MixedPrecisionPolicy(torch.float16))

    def mean(logits, step):
        return None if rank and step == 1 else (1e-7 if rank else 1) * (logits.mean() - 3)

    opt, passes = adam(model, {"mean": mean}), []
    for step in range(3):
        with torch.autocast("cpu", torch.float16, enabled=wrap == "DDP"):
            logits = model(batch(step, torch.float32)[0])
        logits.register_hook(lambda _: passes.append(None))
        logits = logits.float()
        opt.zero_grad()
        opt.augment(logits.square().mean(), logits=logits, step=step).backward()
        opt.step()
    assert len(set(from_each_rank(len(passes)))) == 1 and len(passes) > 3
    assert_same(*from_each_rank(outcome(model, opt)))
