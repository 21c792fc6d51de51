import warnings

import pytest
import torch
import torch.nn.functional as F

import torch_sdd as sdd
from tests.loops import adam, decay, leaf


def messages(opt, objective, steps, inputs=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decay(opt, objective, steps, inputs)
    return [str(w.message) for w in caught if w.category is sdd.ConstraintWarning]


def test_an_infeasible_constraint_is_reported_once_of_each_kind():
    x = leaf(1.0, 2.0)
    constraints = {
        "impossible": lambda: torch.stack([x[0] - 1, x[0] + 1]),
        "fine": lambda: x[1] - 1,
    }
    stalled, runaway = messages(adam([x], constraints), lambda: x.square().sum(), 1000)
    assert "'impossible'" in stalled and "stopped falling" in stalled
    assert "'impossible'" in runaway and "running away" in runaway and "infeasible" in runaway


@pytest.mark.parametrize(("tol", "count"), [(None, 1), (0.01, 1), (0.5, 0)])
def test_a_fixed_penalty_that_stops_short(tol, count):
    x = leaf(0.0, 0.0)
    opt = adam([x], {"sum": sdd.Equality(lambda: x.sum() - 1, tol=tol)}, rho=4.0)
    found = messages(opt, lambda: x.square().sum(), 900)
    assert len(found) == count
    assert all("raise rho" in message for message in found)


def test_a_diverging_udd_run_says_so():
    x = leaf(0.0, 0.0)
    dual = sdd.UnscaledDualDescent(0.2)
    opt = sdd.ConstrainedOptimizer([x], {"sum": lambda: x.sum() - 1}, lr=0.1, rho=2.0, dual=dual)
    assert any("diverging" in message for message in messages(opt, lambda: x.square().sum(), 400))


@pytest.mark.parametrize(("bias", "count"), [(-50.0, 1), (0.0, 0)])
def test_a_constant_classifier(bias, count):
    torch.manual_seed(0)
    x, groups, w = torch.randn(64), torch.arange(64) % 2, leaf(1.0, dtype=torch.float32)
    opt = adam([w], {"parity": sdd.fairness.DemographicParity(2, 0.5)}, lr=1e-3)
    found = messages(
        opt,
        lambda: F.binary_cross_entropy_with_logits(w * x + bias, (x > 0).float()),
        400,
        lambda: {"logits": w * x + bias, "groups": groups},
    )
    assert len(found) == count
    assert all("'parity'" in message and "constant classifier" in message for message in found)
