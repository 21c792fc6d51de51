import io
import math

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torch_sdd as sdd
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
    through_a_file,
    train,
)


def dual_dtypes(opt):
    saved = opt.state_dict()["param_groups"][0]["torch_sdd_state"]
    leaves = tree_leaves(torch.load(io.BytesIO(saved), weights_only=True)["tracks"])
    return {leaf.dtype for leaf in leaves if torch.is_tensor(leaf) and leaf.is_floating_point()}


@pytest.mark.parametrize("mode", MODES)
def test_augment_gives_the_same_inside_and_outside_autocast(mode):
    def run(inside):
        model = network(dtype=torch.float32)
        opt = adam(model, mode=mode)
        for step in range(10):
            with torch.autocast("cpu", torch.bfloat16):
                loss, inputs = forward(model, batch(step, torch.float32))
            with torch.autocast("cpu", torch.bfloat16, enabled=inside):
                total = opt.augment(loss, **inputs)
            opt.zero_grad()
            total.backward()
            opt.step()
        assert inputs["logits"].dtype == torch.bfloat16
        assert dual_dtypes(opt) == {torch.float32}
        return outcome(model, opt)

    assert_same(run(True), run(False))
    model = network(dtype=torch.float32)
    assert_same(
        run(True)["weights"], train(model, adam(model, mode=mode), range(10))["weights"], 0.05
    )


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_duals_keep_float32_or_better_through_a_resume(dtype, mode):
    def build():
        model = network(dtype=dtype)
        return model, adam(model, on_batches() | on_weights(model), mode)

    (model, opt), (resumed, new) = build(), build()
    train(model, opt, range(5))
    resumed.load_state_dict(model.state_dict())
    new.load_state_dict(through_a_file(opt.state_dict()))
    assert_same(train(resumed, new, range(5, 10)), train(model, opt, range(5, 10)))
    assert dual_dtypes(new) == {torch.promote_types(dtype, torch.float32)}


def test_bf16_weights_reach_the_solution():
    w = torch.zeros(2, dtype=torch.bfloat16, requires_grad=True)
    opt = sdd.ConstrainedOptimizer(torch.optim.Adam([w], lr=0.02), {"sum": lambda: w.sum() - 1})
    for _ in range(400):
        opt.zero_grad()
        w.square().sum().backward()
        opt.step()
    assert w.tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert opt.multipliers["sum"].item() == pytest.approx(-1, abs=0.1)


def test_validation_in_another_precision_leaves_the_duals_alone():
    model = network()
    opt = adam(model)
    before = train(model, opt, range(3))
    with torch.no_grad():
        loss, inputs = forward(model, batch(9))
        opt.augment(loss.float(), logits=inputs["logits"].float(), groups=inputs["groups"])
    assert_same(outcome(model, opt), before)


def scaled_run(mode, fused, clear, *, overflow_at=(), plain_at=(), enabled=True, **options):
    model = network(dtype=torch.float32)
    base = torch.optim.Adam(model.parameters(), lr=0.02, fused=fused)
    constraints = on_weights(model) | ({} if plain_at else on_batches())
    opt = sdd.ConstrainedOptimizer(base, constraints, **MODES[mode], **options)
    scaler = torch.amp.GradScaler("cpu", init_scale=1024.0, enabled=enabled)
    for step in range(7):
        for overflows in [True, True, False] if step in overflow_at else [False]:
            if clear == "before forward":
                opt.zero_grad()
            total, inputs = forward(model, batch(99 if overflows else step, torch.float32))
            if overflows or step not in plain_at:
                total = opt.augment(total, **inputs)
            if clear == "before backward":
                opt.zero_grad()
            scaler.scale(total * math.inf if overflows else total).backward()
            if step % 2:
                scaler.unscale_(opt)
                torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            scaler.step(opt)
            scaler.update()
            if clear.startswith("model"):
                model.zero_grad(set_to_none=clear == "model")
    assert not enabled or scaler.get_scale() == 1024 / 4 ** len(overflow_at)
    return outcome(model, opt) | {"steps": opt.residuals().step}


CLEARS = ["before forward", "before backward", "model", "model, in place"]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("clear", CLEARS)
@pytest.mark.parametrize("plain_at", [(), (0, 3, 4)], ids=["augment", "then plain backward"])
def test_a_step_that_the_scaler_skips_leaves_no_trace(mode, fused, clear, plain_at):
    scaled = scaled_run(mode, fused, clear, overflow_at=(0, 3, 4), plain_at=plain_at)
    # The scale is a power of two, so scaling itself rounds nothing.
    assert_same(scaled, scaled_run(mode, fused, clear, plain_at=plain_at, enabled=False))


@pytest.mark.parametrize("clear", CLEARS)
def test_nor_does_it_when_nothing_is_checked(clear):
    scaled = scaled_run("automatic", False, clear, overflow_at=(0, 3), on_nonfinite="ignore")
    assert_same(scaled, scaled_run("automatic", False, clear, enabled=False))


def test_a_skipped_batch_does_not_stand_in_for_a_missing_augment():
    model = network(dtype=torch.float32)
    opt, scaler = adam(model), torch.amp.GradScaler("cpu")
    scaler.scale(augmented(model, opt, batch(0, torch.float32)) * math.inf).backward()
    scaler.step(opt)
    scaler.update()
    model.zero_grad()
    scaler.scale(forward(model, batch(1, torch.float32))[0]).backward()
    with pytest.raises(RuntimeError, match="augment"):
        scaler.step(opt)
