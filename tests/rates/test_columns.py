"""Several labels a row, several picks a row, and images, against scikit-learn and torchmetrics."""

import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from fairlearn.metrics import equalized_odds_difference
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics
from torchmetrics.functional import classification as torchmetrics

import torch_sdd as sdd
from examples.benchmarks import experts
from tests.loops import adam
from tests.rates.measuring import audit, components, evaluate
from torch_sdd import rates

pytestmark = pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")

BY_LABEL = {
    rates.Recall: torchmetrics.multilabel_recall,
    rates.Precision: torchmetrics.multilabel_precision,
    rates.FScore: torchmetrics.multilabel_f1_score,
    rates.ErrorRate: torchmetrics.multilabel_hamming_distance,
}


@pytest.mark.parametrize("kind", BY_LABEL)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), size=st.sampled_from([1, 3, 40]), image=st.booleans())
def test_each_label_equals_torchmetrics(kind, seed, size, image):
    torch.manual_seed(seed)
    shape = (40, 3, 2, 5) if image else (40, 3)
    logits, targets, known = (
        3 * torch.randn(shape),
        torch.randint(2, shape),
        torch.rand(shape) < 0.8,
    )
    marked = targets.masked_fill(~known, -100)
    expected = BY_LABEL[kind](logits, marked, 3, average=None, ignore_index=-100).tolist()
    masked = {"logits": logits.masked_fill(~known, torch.nan), "mask": known}
    masked["targets"] = targets.float().masked_fill(~known, torch.nan)
    for inputs in ({"logits": logits, "targets": marked}, masked):
        found = components(audit(kind(num_labels=3) <= 0, inputs, size, seed))
        assert found == pytest.approx(expected, abs=1e-6)


def test_labels_honour_weights_and_groups():
    torch.manual_seed(0)
    logits, targets, weight = torch.randn(80, 2), torch.randint(2, (80, 2)), torch.rand(80)
    groups = torch.arange(80) % 2
    given = {"logits": logits, "targets": targets, "groups": groups, "sample_weight": weight}
    expected = [
        metrics.recall_score(targets[k], logits[k] > 0, average=None, sample_weight=weight[k])
        for k in (groups == 0, groups == 1)
    ]
    found = evaluate(rates.Recall(num_labels=2).each(2) <= 0, **given)
    np.testing.assert_allclose(found.T, expected, atol=1e-6)
    churn = evaluate(rates.Churn(num_labels=2) <= 0, logits=logits, previous=targets)
    assert churn.tolist() == ((logits > 0) != targets).float().mean(0).tolist()


def test_the_fairness_classes_take_labels():
    torch.manual_seed(0)
    logits, targets, groups = torch.randn(80, 3), torch.randint(2, (80, 3)), torch.arange(80) % 2
    odds = pickle.loads(pickle.dumps(sdd.fairness.EqualizedOdds(2, 0, num_labels=3)))
    found = evaluate(odds, logits=logits, targets=targets, groups=groups).amax((0, 2))
    expected = [
        equalized_odds_difference(y, z > 0, sensitive_features=groups)
        for y, z in zip(targets.T, logits.T, strict=True)
    ]
    assert found.tolist() == pytest.approx(expected, abs=1e-6)


def test_labels_may_be_column_major_as_a_data_frame_has_them():
    logits, targets = torch.full((6, 3), -2.0, requires_grad=True), torch.ones(3, 6).T
    opt = adam([logits], {"c": rates.Recall(num_labels=3) >= 0.5}, rho=1.0)
    opt.augment(0 * logits.sum(), logits=logits, targets=targets).backward()
    opt.step()
    assert opt.residuals().violation["c"] == 0.5


def test_an_empty_batch_and_a_void_label_under_a_mask():
    logits, targets = torch.tensor([[2.0, -2], [-2, 2]]), torch.tensor([[1, 1], [255, 255]])
    given = {"logits": logits, "targets": targets, "mask": torch.tensor([1, 0])}
    opt = adam([logits.requires_grad_()], {"c": rates.Recall(num_labels=2) <= 0})
    report = opt.audit(lambda k: {name: x[:k] for name, x in given.items()}, loader=[0, 2])
    assert components(report) == [1, 0]


def test_opposite_rates_on_every_label_are_not_pooled_in_silence():
    groups = torch.arange(8) % 2
    logits = 4.0 * (groups[:, None] == torch.arange(4) % 2) - 2
    given = {"logits": logits, "targets": torch.ones(8, 4), "groups": groups}
    assert (evaluate(rates.Recall(num_labels=4).gap(2) <= 0, **given) == 1).all()
    with pytest.warns(sdd.ConstraintWarning, match="labels or several positions.*num_labels"):
        assert evaluate(rates.Recall().gap(2) <= 0, **given).max() == 0
    for clear in ({"logits": logits.unsqueeze(-1)}, {"mask": torch.ones(8, 4)}):
        assert evaluate(rates.Recall().gap(2) <= 0, **given | clear).max() == 0


def test_a_row_with_no_class_is_refused_unless_it_is_left_out():
    logits, targets = 3 * torch.eye(3)[[1, 0, 2, 1]] - 1, torch.eye(3)[[0, 0, 2, 1]]
    targets[0], recall = 0, rates.Recall(num_classes=3) <= 0
    with pytest.raises(ValueError, match=r"no class.*several labels.*unlabelled.*num_labels"):
        evaluate(recall, logits=logits, targets=targets)
    for name in ("mask", "sample_weight"):
        assert (evaluate(recall, logits=logits, targets=targets, **{name: [0, 1, 1, 1]}) == 1).all()
    targets[0] = -100
    assert (evaluate(recall, logits=logits, targets=targets) == 1).all()


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("channel", [True, False])
def test_one_channel_is_a_yes_or_no_for_each_pixel(rows, channel):
    torch.manual_seed(0)
    logits, mask = torch.randn(rows, 1, 8, 8), torch.randint(2, (rows, 8, 8))
    targets, pair = mask[:, None] if channel else mask, (mask.flatten(), logits.flatten() > 0)
    expected = {
        rates.Recall(): metrics.recall_score(*pair),
        rates.ErrorRate(): metrics.zero_one_loss(*pair),
        rates.AUC(): metrics.roc_auc_score(mask.flatten(), logits.flatten()),
        rates.Mean(lambda logits: logits): logits.mean().item(),
    }
    for rate, value in expected.items():
        assert evaluate(rate <= 0, logits=logits, targets=targets) == pytest.approx(value, abs=1e-6)
    share = pair[1].float().mean().item()
    assert evaluate(rates.PositiveRate() <= 0, logits=logits) == pytest.approx(share)
    assert evaluate(rates.PositiveRate(num_classes=2) <= 0, logits=logits)[1] == pytest.approx(
        share
    )
    assert evaluate(rates.Churn() <= 0, logits=logits, previous=targets) == pytest.approx(
        metrics.zero_one_loss(*pair)
    )
    own, other = (torch.distributions.Bernoulli(logits=z) for z in (logits, 2 * logits))
    assert evaluate(rates.KL() <= 0, logits=logits, reference=2 * logits) == pytest.approx(
        torch.distributions.kl_divergence(own, other).mean().item(), rel=1e-5
    )


@pytest.mark.parametrize("classes", [2, 3])
def test_channels_of_classes(classes):
    torch.manual_seed(0)
    logits, targets = torch.randn(4, classes, 5, 6), torch.randint(classes, (4, 5, 6))
    pair = targets.flatten(), logits.argmax(1).flatten()
    error = evaluate(rates.ErrorRate() <= 0, logits=logits, targets=targets)
    assert error == pytest.approx(metrics.zero_one_loss(*pair))
    one_hot = F.one_hot(targets).movedim(-1, 1)
    recall = evaluate(rates.Recall(num_classes=classes) <= 0, logits=logits, targets=one_hot)
    assert recall.tolist() == pytest.approx(metrics.recall_score(*pair, average=None))


@pytest.mark.parametrize("size", [1, 7, 60])
def test_top_k_equals_the_references(size):
    torch.manual_seed(size)
    logits, targets, weight = torch.randn(60, 5), torch.arange(60) % 5, torch.rand(60)
    given = {"logits": logits, "targets": targets}
    picked = logits.argsort(1).argsort(1) >= 3
    load = rates.PositiveRate(num_classes=5, top_k=2) <= 0
    found = components(audit(load, given | {"sample_weight": weight}, size))
    assert found == pytest.approx(np.average(picked, 0, weight.double()), abs=1e-6)
    found = components(audit(rates.Recall(num_classes=5, top_k=2) <= 0, given, size))
    expected = torchmetrics.multiclass_recall(logits, targets, 5, None, top_k=2)
    assert found == pytest.approx(expected.tolist(), abs=1e-6)
    (found,) = components(audit(rates.ErrorRate(top_k=2) <= 0, given, size))
    assert found == pytest.approx(1 - metrics.top_k_accuracy_score(targets, logits, k=2), abs=1e-6)


def test_a_mixture_of_experts_ends_at_its_load():
    assert experts.train(0, 300, 0.0).load > 0.35
    assert experts.train(0, 600, None).load == pytest.approx(experts.LOAD, abs=0.01)


@pytest.mark.parametrize(
    "constraint",
    [
        rates.PositiveRate(num_classes=4, top_k=2) <= 0.55,
        rates.Recall(num_labels=4) >= [0.9, 0.8, 0.7, 0.6],
    ],
    ids=repr,
)
def test_restoration_lands_them(constraint):
    torch.manual_seed(0)
    x, model = torch.randn(600, 4), torch.nn.Linear(4, 4)
    opt = adam(model.parameters(), {"c": constraint})
    options = {"loader": x.split(100)}

    def inputs(x):
        return {"logits": model(x) + x, "targets": x + x.roll(1, 1) > 0}

    assert not opt.audit(inputs, **options)
    assert 0 < opt.restore_feasibility(inputs, tol=0, **options).changed < 0.3
    assert opt.audit(inputs, **options)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: rates.Recall(num_classes=3, num_labels=3), "num_classes.*num_labels.*not both"),
        (lambda: rates.PositiveRate(top_k=2), "give num_classes"),
        (lambda: rates.PositiveRate(num_classes=2, top_k=2), "less than num_classes=2"),
        (lambda: rates.Recall(num_labels=4), r"shape \(N, 4\) for num_labels=4"),
        (lambda: rates.Recall(num_labels=3), "targets has shape.*one class, give num_classes"),
        (lambda: rates.ErrorRate(top_k=3), "needs more than 3 classes"),
    ],
)
def test_bad_declarations(make, text):
    with pytest.raises((TypeError, ValueError), match=text):
        evaluate(make() <= 0.5, logits=torch.randn(5, 3), targets=torch.zeros(5))


def test_they_survive_a_pickle():
    load = rates.PositiveRate(num_classes=3, top_k=2) <= [0.5, 0.7, 0.9]
    expected = "PositiveRate(num_classes=3, top_k=2) <= [0.5, 0.7, 0.9]"
    assert repr(pickle.loads(pickle.dumps(load))) == expected
