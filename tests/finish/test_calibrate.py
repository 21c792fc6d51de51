"""Restoration with a confidence, judged on populations whose true rates are known."""

import random
import re
from collections import defaultdict
from functools import partial
from statistics import NormalDist
from types import SimpleNamespace

import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, RandomSampler, TensorDataset
from transformers.modeling_outputs import SequenceClassifierOutput

import torch_sdd as sdd
from examples.benchmarks import populations
from examples.benchmarks.populations import Linear, Rows
from tests.loops import adam
from torch_sdd import fairness, prox, rates
from torch_sdd._finish.restore.sequence import nearest_safe

pytestmark = pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")

PARITY = fairness.DemographicParity(2, 0.1)


def draw(rows, seed, features=6):
    return Linear(features).draw(rows, torch.Generator().manual_seed(seed))


def setup(constraints, features=6, **group):
    model = nn.Linear(features, 1)
    model.weight.data = 1.5 * (torch.arange(features) < 4)[None].float()
    model.bias.data.fill_(-0.75)
    constraints = constraints(model) if callable(constraints) else {"c": constraints}
    opt = adam([{"params": [model.weight], **group}, {"params": [model.bias]}], constraints)

    def inputs(batch):
        return {"logits": model(batch[0]).squeeze(1), "targets": batch[1], "groups": batch[2]}

    return model, opt, inputs


def calibrate(opt, inputs, loader, **options):
    return opt.restore_feasibility(inputs, loader=loader, tol=0, confidence=0.95, **options)


@pytest.mark.parametrize("need", populations.NEEDS)
@pytest.mark.parametrize("model", ["768 features", "network on 100"])
def test_a_wide_model_holds_on_its_population(model, need, recwarn):
    fits = [
        populations.Fit(populations.MODELS[model], populations.NEEDS[need], k) for k in range(2)
    ]
    runs = [fit.calibrated(with_training) for fit in fits for with_training in (False, True)]
    assert all(run.succeeded for run in runs) and sum(run.holds for run in runs) >= 3


@pytest.mark.parametrize("edge", [0.7, 2.2, 99.0])
def test_a_sequence_of_tests_errs_no_more_often_than_one(edge):
    """The truth is just outside up to `edge`, and each point has noise of its own."""
    generator, ends = random.Random(0), []
    for _ in range(1000):
        noise = defaultdict(partial(generator.gauss, 0, 1))

        def slack(t, level, noise=noise):
            margin = 0 if level is None else -NormalDist().inv_cdf(level)
            return 30 * max(t - edge, 0) + noise[t] - margin

        ends.append(nearest_safe([16, 4, 1], 0.05, slack))
    found = [t for t in ends if t is not None]
    assert stats.binom.sf(sum(t <= edge for t in found) - 1, 1000, 0.05) > 0.01
    assert edge > 16 or (len(found) == 1000 and max(found) < edge + 0.5)


def test_training_chooses_the_way_and_the_loader_only_how_far():
    moves = []
    for seed in (1, 2):
        model, opt, inputs = setup(PARITY)
        before = model.weight.detach().clone()
        assert calibrate(opt, inputs, [draw(2000, seed)], training=[draw(2000, 0)])
        moves.append(model.weight.detach() - before)
    assert torch.cosine_similarity(*moves) > 1 - 1e-6 and not torch.equal(*moves)


def test_steering_rows_that_mistake_the_higher_group_are_overruled():
    model, opt, inputs = setup(fairness.DemographicParity(2, 0.15))
    training = draw(4000, 0)
    # The model favours group 1 on the population, and by a little group 0 on these rows.
    training.x[:, 1] -= 1.2 * training.groups
    assert calibrate(opt, inputs, [draw(4000, 1)], training=[training])
    assert Linear(6).truth(model).gap < 0.15


def test_the_split_does_not_depend_on_the_batch_size_or_suffer_from_sorted_rows():
    rows, ends = draw(2000, 1), []
    rows = Rows(*(x[rows.groups.argsort()] for x in rows))
    for size in (250, 2000):
        model, opt, inputs = setup(PARITY)
        assert calibrate(opt, inputs, rows.batches(size))
        ends.append(model.weight.detach())
    assert torch.cosine_similarity(*ends) > 0.99 and Linear(6).truth(model).gap < 0.1


def test_the_features_units_do_not_matter():
    changed = []
    for units in (torch.ones(50), torch.logspace(-2, 2, 50)):
        model, opt, inputs = setup(PARITY, 50)
        model.weight.data /= units.clamp(min=0.3)
        rows = draw(3000, 1, 50)
        changed.append(
            calibrate(opt, inputs, [rows._replace(x=rows.x * units.clamp(min=0.3))]).changed
        )
    assert changed[1] < 1.5 * changed[0]


def test_a_cluster_stays_on_one_side_and_counts_once():
    people, ends = draw(2000, 1), []
    for copies in (1, 5):
        model, opt, inputs = setup(PARITY)

        def with_person(person, inputs=inputs):
            return inputs([x[person] for x in people]) | {"person": person}

        loader = torch.arange(2000).repeat(copies).split(2000)
        assert calibrate(opt, with_person, loader, cluster="person")
        ends.append(Linear(6).truth(model).gap)
    assert ends[0] == pytest.approx(ends[1], abs=0.01) and ends[1] < 0.1


def test_constraints_on_the_weights_and_sets_hold_along_the_way():
    def constraints(model):
        return {"c": PARITY, "norm": sdd.Equality(lambda: model.weight.norm() - 3, tol=1e-4)}

    model, opt, inputs = setup(constraints, prox=prox.Box(-0.02, 1.8))
    assert calibrate(opt, inputs, [draw(3000, 1)])
    assert abs(model.weight.norm() - 3) <= 1e-4 and Linear(6).truth(model).gap < 0.1
    assert model.weight.min() >= -0.02 and model.weight.max() <= 1.8


@pytest.mark.parametrize("kind", [SequenceClassifierOutput, SimpleNamespace])
@pytest.mark.parametrize(
    "constraint",
    [
        rates.Mean(lambda outputs: outputs.logits) <= -0.5,
        sdd.Inequality(lambda outputs: outputs.logits.mean() + 0.5),
    ],
)
def test_outputs_that_come_in_an_object(kind, constraint):
    model, opt, _ = setup(constraint)

    def inputs(batch):
        return {"outputs": kind(logits=model(batch.x).squeeze(1))}

    # An object that cannot be cut into rows has a value only for each batch, so it needs many.
    assert calibrate(opt, inputs, draw(3000, 1).batches(50 if kind is SimpleNamespace else 1000))
    assert -1 < model.bias + model.weight[0, 0] / 2 < -0.45


def test_a_model_that_is_well_inside_is_not_moved():
    _, opt, inputs = setup(fairness.DemographicParity(2, 0.3))
    done = calibrate(opt, inputs, [draw(2000, 1)])
    assert done and done.distance == done.changed == 0


@pytest.mark.parametrize("confidence", [None, 0.95])
def test_it_reports_what_it_cost(confidence):
    model, opt, inputs = setup(PARITY)
    rows = draw(2000, 1)
    said, before = model(rows.x) > 0, nn.utils.parameters_to_vector(model.parameters())
    loader = DataLoader(TensorDataset(*rows), 1000, shuffle=True)
    done = opt.restore_feasibility(inputs, loader=loader, tol=0, confidence=confidence)
    moved = (nn.utils.parameters_to_vector(model.parameters()) - before).norm().item()
    assert done.changed == pytest.approx((said != (model(rows.x) > 0)).float().mean().item())
    assert done.distance == pytest.approx(moved) and done.changed > 0.02
    assert f"{done.changed:.1%} of the decisions" in done.message


@pytest.mark.parametrize("by_number", [False, True], ids=["rows", "row numbers"])
def test_an_audit_knows_the_rows_that_calibration_used(by_number):
    _, opt, read = setup(PARITY)
    rows = draw(2000, 1)

    def loader(numbers, size):
        return numbers.split(size) if by_number else Rows(*(x[numbers] for x in rows)).batches(size)

    def inputs(batch):
        return read([x[batch] for x in rows] if by_number else batch)

    def text(numbers):
        return str(opt.audit(inputs, loader=loader(numbers, 300), confidence=0.95))

    assert calibrate(opt, inputs, loader(torch.arange(1500), 500))
    assert re.search("Calibration used 1,(500|49.) of", text(torch.arange(1500).flip(0)))
    assert "Calibration used" in text(torch.arange(1300, 2000))
    assert "Calibration used" not in text(torch.arange(1500, 2000))
    rows = draw(2000, 2)
    assert "Calibration used" not in text(torch.arange(1500))


def test_new_rows_that_equal_old_ones_by_chance_are_not_taken_for_them():
    _, opt, inputs = setup(fairness.DemographicParity(2, 0.3))
    old, new = (rows._replace(x=rows.x.round()) for rows in (draw(3000, 1), draw(3000, 2)))
    assert calibrate(opt, inputs, [old])
    assert "Calibration used" not in str(opt.audit(inputs, loader=[new]))
    assert "Calibration used" in str(opt.audit(inputs, loader=[old]))


class Reshuffled:
    """By a generator of its own, which cannot be rewound."""

    def __init__(self, rows):
        self._rows, self._random = rows, torch.Generator().manual_seed(0)

    def __iter__(self):
        order = torch.randperm(len(self._rows.x), generator=self._random)
        yield Rows(*(x[order] for x in self._rows))


ROWS = draw(2000, 1)
REDRAWN = DataLoader(TensorDataset(*ROWS), 2000, sampler=RandomSampler(range(2000), True))


@pytest.mark.parametrize(
    ("constraint", "loader", "training", "text"),
    [
        (PARITY, [ROWS], ROWS.batches(500), "training has 2,000 of the rows of loader"),
        (PARITY, Reshuffled(ROWS), None, "cannot be split in two"),
        (rates.Recall() >= 0.9, REDRAWN, None, "cannot be split in two"),
        (sdd.Inequality(lambda logits: logits.max() - 5), [ROWS], None, "cannot be calibrated"),
    ],
)
def test_rows_that_could_vouch_for_nothing_are_refused(constraint, loader, training, text):
    model, opt, inputs = setup(constraint)
    before = model.weight.detach().clone()

    def own(batch):
        return {name: x for name, x in inputs(batch).items() if name in constraint._names}

    with pytest.warns(sdd.ConstraintWarning, match=text):
        assert not calibrate(opt, own, loader, training=training)
    assert torch.equal(model.weight, before)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"training": [ROWS]}, "needs loader= and confidence="),
        ({"training": iter([ROWS]), "confidence": 0.9}, "training is a generator"),
        ({"training": [], "confidence": 0.9}, "training is empty"),
    ],
)
def test_bad_input(options, text):
    _, opt, inputs = setup(PARITY)
    with pytest.raises(ValueError, match=text):
        opt.restore_feasibility(inputs, loader=[ROWS], tol=0, **options)
