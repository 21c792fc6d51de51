"""Batches that are not finite."""

import math

import pytest

import torch_sdd as sdd
from tests.loops import adam, leaf, snapshot


def problem(**options):
    x = leaf(1.0, 2.0)
    opt = adam([x], {"cap": sdd.Inequality(lambda shift: x.sum() + shift)}, **options)

    def step(shift=0.0, loss=lambda x: 0.0):
        opt.zero_grad()
        opt.augment((x - 3).square().sum() + loss(x), shift=shift).backward()
        opt.step()

    return opt, step


POISONS = {
    "the loss": {"loss": lambda x: math.nan},
    "the loss is": {"loss": lambda x: math.inf},
    "constraint 'cap'": {"shift": math.nan},
    "constraint 'cap' is": {"shift": -math.inf},
    "constraint 'cap' is NaN": {"shift": math.inf},
    "a gradient": {"loss": lambda x: (x[0] - x[0].detach()).sqrt()},
}


@pytest.mark.parametrize("rho", [None, 2.0])
@pytest.mark.parametrize(("culprit", "poison"), POISONS.items(), ids=POISONS)
def test_the_run_goes_on_as_if_the_batch_had_not_come(rho, culprit, poison):
    (clean, clean_step), (opt, step) = problem(rho=rho), problem(rho=rho)
    for k in range(20):
        if k in (0, 4, 11, 16):
            with pytest.warns(RuntimeWarning, match=culprit):
                step(**poison)
        step(math.sin(k))
        clean_step(math.sin(k))
    assert snapshot(opt) == snapshot(clean)


@pytest.mark.parametrize("rho", [None, 2.0])
@pytest.mark.parametrize("weight", [-1.0, math.nan, math.inf])
def test_a_bad_weight_skips_the_step(rho, weight):
    x = leaf(1.0)
    opt = adam([x], {"h": lambda: sdd.Observation(x, weight=weight)}, rho=rho)
    with pytest.warns(RuntimeWarning, match="weight of constraint 'h'"):
        opt.step()
    assert (x.item(), opt.duals) == (1, {})


def test_a_long_streak_raises_and_a_good_step_ends_it():
    opt, step = problem()
    with pytest.warns(RuntimeWarning):
        for _ in range(2):
            step()
            for _ in range(24):
                step(math.nan)
    before = snapshot(opt)
    with pytest.raises(FloatingPointError, match=r"25 steps in a row.*'cap'"):
        step(math.nan)
    assert snapshot(opt) == before


def test_raise_and_ignore():
    opt, step = problem(on_nonfinite="raise")
    before = snapshot(opt)
    with pytest.raises(FloatingPointError, match="'cap'"):
        step(math.nan)
    assert snapshot(opt) == before
    opt, step = problem(on_nonfinite="ignore", rho=1.0)
    step(math.nan)
    assert opt.param_groups[0]["params"][0].isnan().all()
