import json

import pytest
import torch

import torch_sdd as sdd
from tests.loops import adam, decay, leaf
from torch_sdd import rates


def test_the_figures_are_those_of_the_known_solution():
    w = leaf(2.0, -3.0)
    opt = adam([w], {"sum": lambda: w.sum() - 1, "box": sdd.Inequality(lambda: w - 3)})
    assert opt.metrics() == {}
    decay(opt, lambda: w.square().sum())
    found = json.loads(json.dumps(opt.metrics()))
    assert found["duals/sum/multiplier"] == pytest.approx(-1, abs=1e-2)
    assert found["constraints/sum/average"] == pytest.approx(0, abs=1e-2)
    assert found["constraints/box/average"] == pytest.approx(-2.5, abs=1e-2)
    assert found["duals/box/multiplier_max"] == found["constraints/box/violation"] == 0
    assert found["duals/sum/rho"] == opt.residuals().rho["sum"]


@pytest.mark.parametrize(
    ("constraint", "value", "violation"),
    [
        (rates.PositiveRate() <= 0.25, 0.5, 0.25),
        (rates.PositiveRate() >= 0.25, 0.5, 0.0),
        (rates.PositiveRate() == 0.75, 0.5, 0.25),
        (rates.PositiveRate().each(3) >= 0.5, 0.25, 0.25),  # No row is in the third group.
        (rates.PositiveRate().each(3) <= 0.875, 0.75, 0.0),
        (rates.PositiveRate().gap(2) <= 0.125, 0.5, 0.375),
        (rates.PositiveRate().ratio(2) >= 0.5, 1 / 3, 1 / 6),
    ],
    ids=repr,
)
def test_a_rate_is_in_the_units_of_its_bound(constraint, value, violation):
    logits = leaf(1, 1, 1, -1, 1, -1, -1, -1)
    groups = {"groups": torch.arange(8) // 4} if "groups" in constraint._names else {}
    opt = adam([logits], {"rate": constraint}, lr=1e-3)
    opt.augment(logits.square().sum(), logits=logits, **groups).backward()
    opt.step()
    assert opt.metrics()["constraints/rate/average"] == pytest.approx(value)
    assert opt.metrics()["constraints/rate/violation"] == pytest.approx(violation)
