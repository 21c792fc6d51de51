"""Each rate against scikit-learn and fairlearn, and the forms that its inputs may take."""

import copy
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from fairlearn.metrics import MetricFrame, false_positive_rate, selection_rate
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics

import torch_sdd as sdd
from tests.integration.ranks import Operations
from tests.loops import adam, leaf
from tests.rates.measuring import evaluate
from torch_sdd import fairness, rates

pytestmark = pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")

TRUTH = {
    rates.PositiveRate: selection_rate,
    rates.Recall: metrics.recall_score,
    rates.FalsePositiveRate: false_positive_rate,
    rates.Precision: partial(metrics.precision_score, zero_division=0),
    rates.ErrorRate: metrics.zero_one_loss,
    partial(rates.FScore, 2.0): partial(metrics.fbeta_score, beta=2.0),
}
Z, G = torch.tensor([2.0, 2.0, -2.0, -2.0]), torch.tensor([0, 0, 1, 1])
GAP = rates.PositiveRate().gap(2) <= 0


def sample(seed, classes=None, rows=240):
    random = np.random.default_rng(seed)
    logits = random.normal(size=(rows, classes) if classes else rows).astype("float32")
    return {
        "logits": torch.from_numpy(3 * logits),
        "targets": torch.from_numpy(random.integers(classes or 2, size=rows)),
        "groups": torch.from_numpy(random.choice([0, 1, 3], size=rows)),
        "sample_weight": torch.from_numpy(random.exponential(size=rows).astype("float32")),
        "mask": torch.from_numpy(random.random(rows) < 0.8),
    }


def by_group(metric, data, label=None):
    logits, kept = data["logits"], data["mask"]
    said = logits > 0 if label is None else logits.argmax(1) == label
    true = data["targets"] == (1 if label is None else label)
    y, decided, groups, weight = (
        x[kept].numpy() for x in (true.long(), said.long(), data["groups"], data["sample_weight"])
    )
    return MetricFrame(
        metrics=metric,
        y_true=y,
        y_pred=decided,
        sensitive_features=groups,
        sample_params={"sample_weight": weight.astype(float)},
    )


@pytest.mark.parametrize("kind", TRUTH)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000))
def test_every_form_equals_the_reference(kind, seed):
    data = sample(seed)
    frame = by_group(TRUTH[kind], data)
    close = partial(pytest.approx, abs=1e-6)
    ungrouped = {name: x for name, x in data.items() if name != "groups"}
    assert evaluate(kind() <= 0.25, **ungrouped).item() == close(frame.overall - 0.25)
    assert evaluate(kind() >= 0.25, **ungrouped).item() == close(0.25 - frame.overall)
    each = evaluate(kind().each(4) <= 0, **data)
    assert each[[0, 1, 3]].tolist() == close(frame.by_group.tolist()) and each[2] == 0
    assert evaluate(kind().gap(4) <= 0.1, **data).max().item() == close(frame.difference() - 0.1)
    assert evaluate(kind().ratio(4) >= 0.8, **data).max().item() == close(0.8 - frame.ratio())


@pytest.mark.parametrize("kind", TRUTH)
def test_each_class_is_set_against_the_rest(kind):
    data = sample(0, classes=3, rows=400)
    found = evaluate(kind(num_classes=3).each(4) <= 0, **data)[:, [0, 1, 3]]
    expected = [by_group(TRUTH[kind], data, label).by_group for label in range(3)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_error_and_churn_over_all_classes():
    data, old = sample(1, classes=4), sample(2, classes=4)["logits"]
    logits, targets = data["logits"], data["targets"]
    error = metrics.zero_one_loss(targets, logits.argmax(1))
    assert evaluate(rates.ErrorRate() <= 0, logits=logits, targets=targets) == pytest.approx(error)
    bounded = fairness.BoundedGroupLoss(1, 0, num_classes=4)
    assert evaluate(bounded, logits=logits, targets=targets, groups=0 * targets) == pytest.approx(
        error
    )
    churn = metrics.zero_one_loss(old.argmax(1), logits.argmax(1))
    for previous in (old, old.argmax(1)):
        assert evaluate(rates.Churn() <= 0, logits=logits, previous=previous) == pytest.approx(
            churn
        )


@pytest.mark.parametrize("form", [lambda z: z, torch.sigmoid, torch.sign, lambda z: z > 0])
def test_churn_takes_decisions_or_outputs(form):
    old = torch.tensor([0.3, -0.2, -1.0, 4.0])
    assert evaluate(rates.Churn() <= 0, logits=Z, previous=form(old)) == 0.5


def test_a_mean_is_weighted_and_may_have_columns():
    data = sample(3, rows=20_000)
    outputs, weight = data["logits"] + 5, data["sample_weight"]
    rows = [data["groups"] == group for group in (0, 1, 3)]
    means = [np.average(outputs[k].double(), weights=weight[k].double()) for k in rows]
    both = rates.Mean(lambda outputs: torch.stack([outputs, -outputs], 1)).each([0, 1, 3]) <= 0
    found = evaluate(both, outputs=outputs, groups=data["groups"], sample_weight=weight)
    np.testing.assert_allclose(found, [means, np.negative(means)], atol=1e-6)


def test_a_model_that_never_says_yes_does_not_meet_a_precision_floor():
    logits = torch.tensor([-2.0, -3.0, -1.0, -4.0])
    assert evaluate(rates.Precision() >= 0.9, logits=logits, targets=G) == pytest.approx(0.9)


def test_the_gradient_of_precision_moves_its_denominator_too():
    z, y = torch.tensor([1.0, 2.0, 0.5, -1.0], requires_grad=True), torch.tensor([1, 1, 0, 1])
    opt = sdd.ConstrainedOptimizer([z], {"c": rates.Precision() >= 0.9}, lr=0.1, rho=1.0)
    opt.augment(0 * z.sum(), logits=z, targets=y).backward()
    slope = z.detach().sigmoid() * (1 - z.detach().sigmoid())
    assert z.grad.tolist() == pytest.approx((-(0.9 - 2 / 3) * slope * (y - 2 / 3) / 3).tolist())


@pytest.mark.parametrize(
    "inputs",
    [
        {"logits": Z[:, None]},
        {"logits": torch.stack([-Z / 2, Z / 2], 1)},
        {"logits": torch.stack([-Z / 2, Z / 2], 1).log_softmax(1)},
        {"logits": Z[:, None].expand(4, 3), "mask": torch.ones(4, 3)},
        {"logits": Z[:, None].expand(4, 3), "groups": G[:, None].expand(4, 3)},
        {"logits": Z.view(2, 2, 1), "groups": [0, 1]},
        {"logits": Z.numpy()},
        {"targets": [torch.ones(k) for k in range(1, 5)]},
        {"logits": None, "probabilities": Z.sigmoid()},
        {"logits": None, "probabilities": torch.stack([-Z, Z], 1).softmax(1)},
        {"groups": G.numpy()[::-1]},
        {"groups": G.tolist()},
        {"groups": G.bool()},
        {"groups": pd.Series(G.numpy(), index=[9, 7, 5, 3])},
        {"groups": pd.Series([0, None, 1, 1], dtype="Int64")},
        {"groups": pd.Categorical([0, 0, 1, None])},
        {"groups": [0, None, 1, float("nan")]},
        {"groups": torch.tensor([0, -1, 1, torch.nan])},
        {"logits": torch.tensor([2.0, -2, -2, 2]), "mask": [1, 0, 1, 0]},
        {"logits": torch.tensor([2.0, -2, -2, 2]), "sample_weight": np.array([3.0, 0, 1, 0])},
        {"logits": torch.tensor([2.0, -2, -2, 2]), "targets": torch.tensor([1, -100, 0, -100])},
        {"logits": torch.tensor([2.0, torch.nan, -2, -2]), "mask": torch.tensor([1, 0, 1, 1])},
    ],
)
@pytest.mark.parametrize("constraint", [GAP, fairness.DemographicParity(2, 0)])
def test_inputs_as_people_have_them(constraint, inputs):
    assert evaluate(constraint, **{"logits": Z, "groups": G} | inputs).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("labels", "groups"),
    [
        (["F", "M"], ["F", "F", "M", None]),
        (["F", "M"], np.array(["F", "F", "M", "M"])),
        (["F", "M"], pd.Series(["F", pd.NA, "M", "M"], dtype="string")),
        (["F", "M"], pd.Series(pd.Categorical(["F", "F", "M", np.nan], categories=["M", "F"]))),
        (["F", "M"], G),
        (pd.Series(["F", None, "M"]).unique(), ("F", "F", "M", "M")),
        ([20, 10], torch.tensor([20, -1, 10, 10])),
        ([-1, 1], torch.tensor([-1, -1, 1, 1])),
        ([0.1, 0.2], np.array([0.1, np.nan, 0.2, 0.2], dtype="float32")),
        ([("F", 0), ("M", 0)], [("F", 0), ("F", 0), ("M", 0), ("M", 0)]),
        ([True, "other"], [True, True, "other", "other"]),
    ],
)
def test_groups_by_their_labels(labels, groups):
    assert evaluate(rates.PositiveRate().each(labels) <= 0, logits=Z, groups=groups).tolist() == [
        1,
        0,
    ]


@pytest.mark.parametrize(
    "targets",
    [
        [1, 0, 1, 1],
        [1, -1, 1, 1],
        [True, False, True, True],
        torch.tensor([0.95, 0.05, 0.95, 0.95]),
        pd.Series([1, -100, 1, 1]),
    ],
)
def test_targets_as_people_have_them(targets):
    assert evaluate(rates.Recall() <= 0, logits=Z, targets=targets) == pytest.approx(1 / 3)


def test_sequences_of_classes():
    data = sample(4, classes=5, rows=12)
    logits, targets = data["logits"], data["targets"].masked_fill(~data["mask"], -100)
    recall = rates.Recall(num_classes=5) <= 0
    flat = evaluate(recall, logits=logits, targets=data["targets"], mask=data["mask"])
    for shaped in (logits.view(3, 4, 5), logits.view(3, 4, 5).movedim(2, 1)):
        assert torch.equal(evaluate(recall, logits=shaped, targets=targets.view(3, 4)), flat)
    smoothed = 0.9 * F.one_hot(data["targets"], 5) + 0.02
    assert torch.equal(evaluate(recall, logits=logits, targets=smoothed, mask=data["mask"]), flat)


def test_ignored_targets_do_not_dilute_a_groups_loss():
    loss = partial(F.cross_entropy, reduction="none")
    logits, targets = torch.zeros(4, 3), torch.tensor([2, -100, 1, 0])
    bounded = fairness.BoundedGroupLoss(2, 0, loss=loss)
    found = evaluate(bounded, logits=logits, targets=targets, groups=G)
    assert found.tolist() == pytest.approx([np.log(3)] * 2)


@pytest.mark.parametrize(
    ("loss", "logits", "targets"),
    [
        (F.binary_cross_entropy_with_logits, torch.tensor(0.0), torch.tensor([1.0])),
        (F.binary_cross_entropy_with_logits, torch.tensor(0.0), torch.tensor(1.0)),
        (F.cross_entropy, torch.zeros(2), torch.tensor([1])),
    ],
)
def test_a_squeezed_last_batch_of_one_row(loss, logits, targets):
    bounded = fairness.BoundedGroupLoss(2, 0, loss=partial(loss, reduction="none"))
    found = evaluate(bounded, logits=logits, targets=targets, groups=torch.tensor([1]))
    assert found.tolist() == pytest.approx([0, np.log(2)])


@pytest.mark.parametrize(
    ("bad", "text"),
    [
        (
            {"logits": torch.zeros(4, 2), "targets": torch.zeros(4, 2)},
            "two classes or two positions",
        ),
        ({"logits": torch.zeros(4, 3)}, "3 classes or 3 positions.*num_classes=3"),
        ({"logits": None, "probabilities": Z}, "outside 0..1.*logits="),
        ({"targets": [-1, 0, 1, 1]}, "negative class or a row to ignore"),
        ({"targets": ["yes", "no", "no", "no"]}, "targets must hold numbers"),
        ({"groups": ["F", "F", "M", "m"]}, r"'m'.*not among the declared labels \['F', 'M'\]"),
        ({"sample_weight": [1, -1, 1, 1]}, "sample_weight holds -1"),
        ({"mask": torch.ones(4, 7)}, r"mask has shape \(4, 7\).*bind\(mask=None\)"),
    ],
)
def test_bad_inputs(bad, text):
    with pytest.raises(ValueError, match=f"constraint 'c': .*{text}"):
        evaluate(rates.Recall().gap(["F", "M"]) <= 0.1, **dict(logits=Z, groups=G, targets=G) | bad)


def test_a_fairness_class_only_warns_of_a_mask_that_means_something_else():
    parity, inputs = fairness.DemographicParity(2, 0), {"logits": Z, "groups": G}
    with pytest.warns(sdd.ConstraintWarning, match="ignoring its mask"):
        assert evaluate(parity, mask=torch.ones(4, 7), **inputs).max() == 1
    other = {"c": parity.bind(mask=None), "other": lambda mask: mask.sum()}
    with pytest.warns(sdd.ConstraintWarning, match="another constraint reads too"):
        adam([leaf(0.0)], other | {"c": parity}).evaluate(mask=torch.ones(4), **inputs)
    assert adam([leaf(0.0)], other).evaluate(mask=torch.zeros(4), **inputs)["c"].max() == 1


@pytest.mark.parametrize(
    ("state", "text"),
    [
        (lambda: rates.Recall() >= 80, "not in percent"),
        (lambda: rates.Recall() >= "high", "bound must be a number"),
        (lambda: rates.Recall() > 0.8, "<= or >="),
        (lambda: 0.2 <= rates.PositiveRate() <= 0.3, "two constraints"),
        (lambda: rates.Recall().gap(2) >= 0.1, "bounded with <="),
        (lambda: rates.Recall().ratio(2) <= 0.8, "bounded with >="),
        (lambda: rates.Recall().gap("sex"), r"bind\(groups="),
        (lambda: rates.Recall().gap([0, 1, 1]), "each of them once"),
        (lambda: rates.Recall().each(2).gap(2), "groups already"),
        (lambda: rates.Recall().bind(target="y"), "Did you mean 'targets'"),
        (lambda: rates.Recall().bind(groups="sex") >= 0.8, "each, gap or ratio"),
        (lambda: GAP.bind(groups=G), "name under which"),
        (lambda: adam([leaf(0.0)], {"c": rates.Recall()}), "has no bound"),
    ],
)
def test_bad_statements(state, text):
    with pytest.raises((TypeError, ValueError), match=text):
        state()


def test_one_hot_targets_are_not_taken_for_positions():
    data = sample(6, classes=20)
    with pytest.raises(ValueError, match="20 classes or as many positions"):
        evaluate(rates.ErrorRate() <= 0, logits=data["logits"], targets=F.one_hot(data["targets"]))


def test_bound_probabilities_come_before_anothers_logits():
    opt = adam([leaf(0.0)], {"first": GAP, "second": GAP.bind(probabilities="other")})
    found = opt.evaluate(logits=Z[[0, 2, 1, 3]], other=Z.sigmoid(), groups=G)
    assert [h.max() for h in found.values()] == [0, 1]


@pytest.mark.parametrize(
    ("loss", "targets"),
    [
        (lambda z, y: z - torch.from_numpy(y), np.ones(4)),
        (lambda z, y: z - y[0], (torch.ones(4), torch.ones(4, 3))),
        (partial(F.l1_loss, reduction="none"), np.ones(4)),
    ],
)
def test_a_groups_loss_gets_the_targets_that_it_can_take(loss, targets):
    found = evaluate(
        fairness.BoundedGroupLoss(2, 0, loss=loss), logits=Z, targets=targets, groups=G
    )
    assert found.abs().tolist() == [1, 3]


def test_bind_gives_each_constraint_its_own_attribute():
    parity = fairness.DemographicParity(2, 0)
    constraints = {
        "sex": parity,
        "race": parity.bind(groups="race"),
        "early": rates.PositiveRate().bind(groups="race").gap(2) <= 0,
        "plain": sdd.Inequality(lambda groups: groups.float().mean()).bind(groups="race"),
    }
    opt = adam([leaf(0.0)], constraints)
    found = opt.evaluate(
        logits=Z, groups=torch.tensor([0, 1, 0, 1]), race=torch.tensor([0, 1, 1, 1])
    )
    assert [h.max().item() for h in found.values()] == pytest.approx([0, 2 / 3, 2 / 3, 0.75])
    with pytest.raises(TypeError, match="'race' needs the input 'race'"):
        opt.evaluate(logits=Z, groups=G)


@pytest.mark.parametrize(
    "constraint",
    [fairness.DemographicParity(2, 0.5), rates.PositiveRate().each(2) <= 0.5],
    ids=["parity", "each"],
)
def test_a_bound_can_be_assigned_or_scheduled(constraint):
    constraint, z = copy.copy(constraint), Z.clone().requires_grad_()
    opt = sdd.ConstrainedOptimizer([z], {"c": constraint}, lr=1e-3, rho=1.0)
    seen = []
    for bound in (0.5, 0.25, lambda step: step / 10, lambda step: step / 10):
        constraint.bound = bound
        opt.zero_grad()
        opt.augment(0 * z.sum(), logits=z, groups=G).backward()
        opt.step()
        seen.append(opt.residuals().violation["c"])
    assert seen == pytest.approx([0.5, 0.75, 0.8, 0.7])
    with pytest.raises(ValueError, match="bound"):
        constraint.bound = -1
    assert opt.evaluate(logits=z, groups=G)["c"].max() == pytest.approx(0.6)


@pytest.mark.parametrize(
    "constraint",
    [
        (rates.FScore(2).ratio(["F", "M"]) >= 0.8).bind(groups="sex"),
        rates.Precision().each(2).bind(groups="sex") == 0.5,
        fairness.EqualizedOdds(["F", "M"], 0.1, tol=0.01).bind(groups="sex"),
        fairness.BoundedGroupLoss(2, 0.1, loss=torch.sub).bind(groups="sex"),
        sdd.ForAll(sdd.Inequality(torch.nn.Softplus()).bind(input="logits"), share=0.9),
    ],
    ids=repr,
)
def test_a_pickle_names_no_private_class(constraint):
    data = pickle.dumps(constraint)
    inputs = {"logits": Z}
    if not isinstance(constraint, sdd.ForAll):
        inputs |= {"sex": G, "targets": torch.tensor([1, 0, 1, 1])}
    assert b"torch_sdd._" not in data and repr(pickle.loads(data)) == repr(constraint)
    assert torch.equal(evaluate(pickle.loads(data), **inputs), evaluate(constraint, **inputs))


def test_the_keys_of_a_pickled_rate_never_change():
    rate = rates.FScore(2).gap(["F", "M"]).bind(groups="sex")
    assert rate.__reduce_ex__(2)[2] == {
        "num_classes": None,
        "beta": 2.0,
        "_form": "gap",
        "_declared": (2, ("F", "M")),
        "_aliases": {"groups": "sex"},
    }


@pytest.mark.parametrize("kind", TRUTH)
@pytest.mark.parametrize("options", [{}, {"rho": 1.0}], ids=["automatic", "fixed"])
def test_micro_batches_give_the_joined_batchs_value(kind, options):
    data, shift = sample(5), leaf(0.0)
    constraints = {"ratio": kind().ratio(4) >= 1, "all": kind() <= 0}
    opt = sdd.ConstrainedOptimizer([shift], constraints, lr=1e-9, **options)
    for rows in torch.arange(240).split([3, 200, 37]):
        part = {name: x[rows] for name, x in data.items()}
        opt.augment(shift.sum(), **part | {"logits": part["logits"] + shift}).backward()
    opt.step()
    frame = by_group(TRUTH[kind], data)
    expected = {"ratio": 1 - frame.ratio(), "all": frame.overall}
    assert opt.residuals().violation == pytest.approx(expected, abs=1e-6)


def test_weights_undo_a_balanced_sampler():
    # Everyone's decision is their label, and 10% of one group and 30% of the other are positive.
    cells = torch.tensor([900.0, 100.0, 700.0, 300.0])
    drawn = torch.arange(4).repeat(50)
    inputs = {"logits": 4.0 * (drawn % 2) - 2, "groups": drawn // 2}
    assert evaluate(GAP, **inputs).max() == 0
    assert evaluate(GAP, sample_weight=cells[drawn], **inputs).max() == pytest.approx(0.2)


def test_the_work_grows_linearly_with_rows_and_groups():
    def entries(rows, groups):
        z, sizes = torch.linspace(-3, 3, rows).requires_grad_(), []

        class Sizes(Operations):
            def __torch_dispatch__(self, function, types, args=(), kwargs=None):
                result = function(*args, **(kwargs or {}))
                sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
                return result

        ratio = rates.Precision().ratio(list(range(5, groups + 5))) >= 0.9
        opt = sdd.ConstrainedOptimizer([z], {"c": ratio}, lr=0.1, rho=1.0)
        labels = {"groups": torch.arange(rows) % groups + 5, "targets": torch.arange(rows) % 3 > 0}
        with Sizes():
            opt.augment(z.sum(), logits=z, **labels).backward()
            opt.step()
        return sum(sizes)

    assert entries(20_000, 2000) <= 10.01 * entries(2000, 200)


def test_churn_can_be_told_what_previous_holds():
    small = torch.tensor([0.2, 0.3])
    for form, churn in (("logits", 0), ("probabilities", 1), (None, 1)):
        constraint = pickle.loads(pickle.dumps(rates.Churn(previous=form) <= 0))
        assert evaluate(constraint, logits=small, previous=small) == churn
    with pytest.raises(ValueError, match='previous="logits"'):
        evaluate(rates.Churn(previous="probabilities") <= 0, logits=small, previous=9 * small)
    with pytest.raises(ValueError, match="previous must be one of"):
        rates.Churn(previous="scores")


def test_training_says_when_it_reads_previous_in_two_ways():
    w = torch.zeros(2, requires_grad=True)
    opt = sdd.ConstrainedOptimizer([w], {"c": rates.Churn() <= 0.1}, lr=0.1)
    opt.augment(w.sum(), logits=w + torch.tensor([-2, 3]), previous=[-2.0, 3.0])
    with pytest.warns(sdd.ConstraintWarning, match="as logits in one batch"):
        opt.augment(w.sum(), logits=w, previous=[0.2, 0.3])


@pytest.mark.parametrize("ends", [5, (0, 1, 2), (1, 0), (0, float("inf")), ("0", "1")])
def test_a_range_is_two_finite_numbers_in_order(ends):
    with pytest.raises((TypeError, ValueError), match="range must be"):
        rates.Mean(lambda loss: loss, range=ends)
