"""A bound for each component, and a bound that is trained."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import torch

import torch_sdd as sdd
from tests.loops import adam, decay, leaf
from tests.rates.measuring import audit, evaluate
from torch_sdd import rates

pytestmark = pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")

losses_by_group = rates.Mean(lambda losses: losses).each(2)
LOGITS = 3 * torch.eye(3)[[0, 0, 0, 1, 0, 1, 2, 2]] - 1
GROUPS = torch.arange(8) // 4
SHARES = torch.tensor([[0.75, 0.25], [0.25, 0.25], [0.0, 0.5]])  # Of each class, in each group.
SHARE = rates.PositiveRate(num_classes=3)


@pytest.mark.parametrize(
    "as_bound", [lambda t: t, lambda t: t[0], lambda t: lambda step: 2 * (t / 2)]
)
def test_the_worst_of_two_losses_is_minimised(as_bound):
    w, t = leaf(0.0), leaf(3.0)
    opt = adam([w, t], {"worst": losses_by_group <= as_bound(t)}, total_steps=800)
    decay(opt, t.sum, inputs=lambda: {"losses": torch.cat([w, w - 2]) ** 2, "groups": [0, 1]})
    assert [w.item(), t.item()] == pytest.approx([1, 1], abs=0.01)
    assert opt.multipliers["worst"].tolist() == pytest.approx([0.5, 0.5], abs=0.03)
    report = opt.audit(lambda: {"losses": torch.tensor([0.5, 2.0]), "groups": [0, 1]})
    assert report.table()[0]["bound"] == t.item() and not report


def test_a_copy_trains_its_own_bound():
    t = leaf(1.0, 2.0)
    copied, opt = copy.deepcopy((t, adam([t], {"c": rates.PositiveRate().each(2) <= t})))
    copied.data += 1
    found = opt.evaluate(logits=torch.tensor([-2.0, 2.0]), groups=[0, 1])["c"]
    assert found.tolist() == [-2, -2]


def two_steps(w, params, constraint):
    opt = adam(params, {"c": constraint}, rho=1.0)
    decay(opt, w.sum, 2, lambda: {"losses": torch.cat([w, w]) + 5, "groups": [0, 1]})
    return opt


def test_a_part_of_a_tensor_is_trained_after_a_cast_and_in_a_copy():
    w, module = leaf(0.0), torch.nn.ParameterList([torch.ones(3)])
    constraint = losses_by_group <= module[0][1]
    opt = two_steps(w, [w, *module.double()], constraint)
    assert (module[0] > 1).tolist() == [False, True, False]
    module, opt = copy.deepcopy((module, opt))
    module[0].data.fill_(7)
    assert opt.evaluate(losses=[0.0, 1.0], groups=[0, 1])["c"].tolist() == [-7, -6]


def test_a_schedule_may_hold_an_old_graph_and_a_bound_may_be_forgotten():
    w = leaf(1.0)
    start = w.square().sum()
    with pytest.warns(sdd.ConstraintWarning, match="cannot follow"):
        two_steps(w, [w], losses_by_group <= (lambda step: start * (1 - step / 100)))
    with pytest.warns(sdd.ConstraintWarning, match="is not in this optimizer"):
        two_steps(w, [w], losses_by_group <= leaf(1.0))


def test_a_bound_that_cannot_be_trained_says_so():
    t = leaf(0.0)
    with pytest.warns(sdd.ConstraintWarning, match="cannot follow.*lambda step"):
        assert (losses_by_group <= t.exp()).bound == 1
    with pytest.warns(sdd.ConstraintWarning, match=r"not trained.*each\(groups\) <= high"):
        assert (rates.PositiveRate().gap(2) <= t).bound == 0
    with pytest.raises(TypeError, match="list that holds a trainable tensor"):
        _ = losses_by_group <= [t, 1.0]


@pytest.mark.parametrize("form", [list, tuple, np.array, torch.tensor, lambda x: lambda step: x])
def test_each_component_has_its_own(form):
    by_class, by_group = [0.5, 0.25, 0.125], [0.5, 0.25]
    given, classes = {"logits": LOGITS, "groups": GROUPS}, torch.tensor(by_class)
    overall, each = SHARE, SHARE.each(2)
    assert (evaluate(overall <= form(by_class), logits=LOGITS) == SHARES.mean(1) - classes).all()
    assert (evaluate(overall == form(by_class), logits=LOGITS) == SHARES.mean(1) - classes).all()
    assert (evaluate(each >= form(by_class), **given) == classes[:, None] - SHARES).all()
    assert (evaluate(each <= form(by_group), **given) == SHARES - torch.tensor(by_group)).all()
    assert evaluate(SHARE.gap(2) <= form(by_class), **given)[:, 0].tolist() == [0, -0.25, 0.375]
    found = evaluate(SHARE.ratio(2) >= form(by_class), **given)[:, 0]
    assert found.tolist() == pytest.approx([0.5 - 1 / 3, -0.75, 0.125])


@pytest.mark.parametrize(
    ("constraint", "bounds", "verdicts"),
    [
        (SHARE.each(2) <= [0.8, 0.1, 0.6], [0.1, 0.8, 0.8, 0.1, 0.1, 0.6, 0.6], "vmmvvmm"),
        (SHARE.gap(2) <= [0.6, 0.1, 0.4], [0.4, 0.6, 0.6, 0.1, 0.1, 0.4, 0.4], "vmmmmvv"),
    ],
)
def test_a_report_shows_each_bound(constraint, bounds, verdicts):
    given = {"logits": LOGITS.repeat(500, 1), "groups": GROUPS.repeat(500)}
    report = audit(constraint, given, 1000, confidence=0.9)
    table = json.loads(json.dumps(report.table()))
    assert [line["bound"] for line in table] == bounds
    assert "".join(line["verdict"][0] for line in table) == verdicts
    assert f"<= {bounds[0]}" in str(report) and report.plot().axes


def test_training_and_restoration_meet_each_gap():
    w = leaf(1.0, 1.0)
    gaps = rates.Mean(lambda outputs: outputs).gap(2) <= [0.25, 0.5]

    def inputs():
        return {"outputs": torch.stack([w, 0 * w]), "groups": [0, 1]}

    opt = adam([w], {"gaps": gaps}, total_steps=400)
    decay(opt, lambda: (w - 1).square().sum(), 400, inputs)
    assert w.tolist() == pytest.approx([0.25, 0.5], abs=0.005)
    assert (w - opt.metrics()["constraints/gaps/average"]).abs().min() < 0.01
    gaps.bound = [0.1, 0.3]
    assert opt.restore_feasibility(inputs, tol=1e-4)
    assert w.tolist() == pytest.approx([0.1, 0.3], abs=1e-3)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: SHARE <= [0.5, 0.5], r"bound has shape \(2,\).*shape \(3,\)"),
        (lambda: SHARE.each(3) <= [0.5, 0.5, 0.5], "each class.*or one for each group"),
        (lambda: SHARE.gap(2) <= [0.5, 0.5], r"bound has shape \(2,\)"),
        (
            lambda: losses_by_group <= pd.Series({"b": 0.1, "a": 0.2, "c": 0.3}),
            "matched by position",
        ),
        (lambda: SHARE <= [0.5, 30, 0.5], "not in percent"),
        (lambda: SHARE <= [[0.5], 0.5, 0.5], "an entry for each component"),
        (
            lambda: evaluate(losses_by_group <= [1, 2, 3], losses=[0, 1], groups=[0, 1]),
            "'c': bound has",
        ),
    ],
)
def test_bad_bounds(make, text):
    with pytest.raises((TypeError, ValueError), match=text):
        make()
