"""AUC against scikit-learn, torchmetrics and its definition; its limits against a known truth."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score
from torchmetrics.functional.classification import multiclass_auroc, multilabel_auroc

import torch_sdd as sdd
from examples.benchmarks import limits
from tests.loops import adam, decay
from tests.rates.measuring import audit, components, evaluate
from torch_sdd import rates
from torch_sdd._finish.audit.estimate import from_sums
from torch_sdd._finish.audit.sums import Sums
from torch_sdd.rates import _ranking

pytestmark = pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")


def sample(seed, rows=150):
    """With many ties."""
    random = np.random.default_rng(seed)
    targets = random.random(rows) < 0.4
    columns = {
        "logits": (2 * (random.normal(size=rows) + targets)).round().astype("float32"),
        "targets": targets.astype(int),
        "groups": random.integers(3, size=rows),
        "sample_weight": random.exponential(size=rows),
        "mask": random.random(rows) < 0.8,
    }
    return {name: torch.from_numpy(x) for name, x in columns.items()}


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000), size=st.sampled_from([1, 7, 64, 150]))
def test_it_equals_scikit_learns_at_any_batch_size(seed, size):
    data = sample(seed)
    expected = [
        roc_auc_score(data["targets"][k], data["logits"][k], sample_weight=data["sample_weight"][k])
        for k in (data["mask"] & (data["groups"] == group) for group in range(3))
    ]
    each = rates.AUC().each(3) <= 0
    assert evaluate(each, **data).tolist() == pytest.approx(expected, abs=1e-6)
    assert components(audit(each, data, size, seed)) == pytest.approx(expected, abs=1e-9)
    assert audit(rates.AUC().gap(3) <= 0, data, size)["c"].value == pytest.approx(np.ptp(expected))


@pytest.mark.parametrize("source", ["logits", "probabilities"])
def test_classes_and_labels_equal_torchmetrics(source):
    torch.manual_seed(0)
    logits, classes, labels = torch.randn(90, 4), torch.randint(4, (90,)), torch.randint(2, (90, 4))
    labels[::7, 1] = classes[::9] = -100
    given = {source: logits if source == "logits" else logits.softmax(1)}
    found = evaluate(rates.AUC(num_classes=4) <= 0, targets=classes, **given)
    expected = multiclass_auroc(logits, classes, 4, None, ignore_index=-100)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)
    given = {source: logits if source == "logits" else logits.sigmoid()}
    found = evaluate(rates.AUC(num_labels=4) <= 0, targets=labels, **given)
    expected = multilabel_auroc(logits, labels, 4, None, ignore_index=-100)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)
    report = audit(rates.AUC(num_labels=4) <= 0, {"logits": logits, "targets": labels}, 8)
    assert components(report) == pytest.approx(expected.tolist(), abs=1e-6)


def test_logits_that_a_sigmoid_would_round_to_one_keep_their_order():
    logits = torch.tensor([30.0, 40.0, 50.0, torch.inf])
    assert evaluate(rates.AUC() <= 0, logits=logits, targets=[0, 1, 0, 1]) == 0.75


def gradient(data):
    z = data["logits"].clone().requires_grad_()
    opt = sdd.ConstrainedOptimizer([z], {"c": rates.AUC().each(3) <= 0}, lr=0.1, rho=1.0)
    opt.augment(0 * z.sum(), **data | {"logits": z}).backward()
    return z.grad


def test_the_gradient_is_that_of_a_sigmoid_over_all_pairs(monkeypatch):
    data = sample(0, rows=500)
    z, y = data["logits"].clone().requires_grad_(), data["targets"]
    for group, force in enumerate(evaluate(rates.AUC().each(3) <= 0, **data)):
        weight = data["sample_weight"] * data["mask"] * (data["groups"] == group)
        pairs = torch.outer(weight * y, weight * (1 - y))
        (force * (pairs * (z[:, None] - z).sigmoid()).sum() / pairs.sum()).backward()
    torch.testing.assert_close(gradient(data), z.grad, rtol=1e-4, atol=1e-8)
    monkeypatch.setattr(_ranking, "_MOST_PAIRS", 500 * 50)  # As in a very large batch.
    assert (gradient(data) - z.grad).norm() < 0.3 * z.grad.norm()


def test_its_variance_is_delongs():
    data = {name: sample(1)[name] for name in ("logits", "targets")}
    scores, y = data["logits"].numpy(), data["targets"].numpy() > 0
    wins = (np.sign(scores[y, None] - scores[~y]) + 1) / 2
    expected = wins.mean(1).var() / y.sum() + wins.mean(0).var() / (~y).sum()
    constraint, sums = rates.AUC() >= 0.5, Sums((), limits=True, decisions=False)
    sums.add(constraint._measure("c", data), len(y), None, None)
    found = from_sums(constraint, sums, is_fixed=False)
    assert found.variance / found.size == pytest.approx([expected], rel=1e-6)


@pytest.mark.parametrize("name", [name for name in limits.CASES if name.startswith("AUC")])
def test_its_limits_hold_and_can_decide(name):
    case = limits.CASES[name]
    bounds = [case.truth - limits.OUTSIDE, case.truth + case.room]
    wrong, right = np.sum([limits.verdicts(case, bounds, seed) for seed in range(40)], 0)
    assert wrong <= 4 and right >= 25


def test_a_group_with_one_class_is_undecided():
    data = sample(0)
    data["targets"][data["groups"] == 2] = 0
    found = audit(rates.AUC().each(3) >= 0.1, data, 32, confidence=0.9)["c"]
    assert found.verdict == "undecided" and "group 2" in found.note


def problem():
    """One feature ranks group 0 well, and the other ranks group 1 less well."""
    torch.manual_seed(0)
    y, groups = torch.randint(2, (4000,)).float(), torch.randint(2, (4000,))
    x = torch.randn(4000, 2) + y[:, None] * F.one_hot(groups) * torch.tensor([2.0, 1.2])
    model = torch.nn.Linear(2, 1)

    def inputs(rows):
        return {"logits": model(x[rows]).squeeze(1), "targets": y[rows], "groups": groups[rows]}

    def gap():
        logits = model(x).detach()
        return abs(np.diff([roc_auc_score(y[groups == k], logits[groups == k]) for k in (0, 1)]))

    return model, inputs, gap


def test_training_on_small_micro_batches_closes_a_gap():
    model, inputs, gap = problem()
    opt = adam(model.parameters(), {"gap": rates.AUC().gap(2) <= 0.05}, total_steps=500)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 500)
    for step in torch.randint(4000, (500, 2, 48)):
        opt.zero_grad()
        for batch in map(inputs, step):
            loss = F.binary_cross_entropy_with_logits(batch["logits"], batch["targets"])
            (opt.augment(loss, **batch) / 2).backward()
        opt.step()
        schedule.step()
    assert gap() == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_restoration_closes_a_gap(confidence):
    model, inputs, gap = problem()
    model.weight.data = torch.tensor([[1.0, 0.5]])
    opt = adam(model.parameters(), {"gap": rates.AUC().gap(2) <= 0.08})
    with pytest.raises(ValueError, match=r"no batch has both.*larger batches"):
        opt.restore_feasibility(inputs, loader=torch.arange(60).split(1), tol=0)
    assert gap() > 0.15
    loader = torch.arange(4000).split(200)
    assert opt.restore_feasibility(inputs, loader=loader, tol=0, confidence=confidence)
    assert (0.07 if confidence is None else 0) < gap() <= 0.08


def test_batches_of_one_row_are_said_to_have_no_pairs():
    model, inputs, _ = problem()
    opt = adam(model.parameters(), {"c": rates.AUC().each(2) >= 0.9})
    with pytest.warns(sdd.ConstraintWarning) as caught:
        decay(opt, lambda: model.weight.sum(), 101, lambda: inputs(torch.randint(4000, (1,))))
    assert "never seen a positive and a negative row in one batch" in str(caught[0].message)
