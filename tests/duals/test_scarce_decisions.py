"""Precision and its kin, where most batches have no positive decision."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import fbeta_score, precision_score, recall_score

import torch_sdd as sdd
from examples.benchmarks import rare
from tests.loops import adam, snapshot
from torch_sdd import rates

FLOOR = {"floor": rates.Precision() >= 0.9}


@pytest.mark.parametrize(
    ("size", "steps", "lr"), [(64, 3000, 0.05), (16, 2000, 0.01)], ids=["binding", "undertrained"]
)
def test_a_precision_floor_keeps_the_recall(size, steps, lr):
    data = rare.generated(0.01, seed=1)
    free, ours = (rare.trained(data, own, size, steps, 1, lr) for own in ({}, FLOOR))
    targets = data["targets"]
    assert precision_score(targets, ours > 0) > 0.87
    assert recall_score(targets, ours > 0) >= 0.9 * rare.recall_to_match(targets, free, 0.9) > 0


def test_an_f_score_is_raised_to_its_floor():
    data = rare.generated(0.01, seed=0)
    said = rare.trained(data, {"floor": rates.FScore(2) >= 0.72}, 64, 2000, 0) > 0
    assert fbeta_score(data["targets"], said, beta=2) == pytest.approx(0.72, abs=0.03)


def test_a_recall_floor_is_not_overshot():
    data = rare.generated(0.003, seed=0)
    said = rare.trained(data, {"floor": rates.Recall() >= 0.8}, 32, 3000, 0) > 0
    assert recall_score(data["targets"], said) == pytest.approx(0.8, abs=0.05)


def test_a_gap_that_only_a_useless_model_could_close_keeps_a_model():
    data = rare.generated(0.03, seed=0, rows=20_000, shift_lost=0.6)
    data["x"] = data["x"][:, :8]  # It cannot tell the groups apart.
    said = rare.trained(data, {"gap": rates.Precision().gap(2) <= 0.01}, 64, 2000, 0) > 0
    assert min(score(data["targets"], said) for score in (precision_score, recall_score)) > 0.3


class Run:
    """The best calibrated model of these rows never says yes."""

    def __init__(self, constraints, steps, **options):
        torch.manual_seed(0)
        self.x = torch.rand(4000, 1) * 2 - 1
        self.y = torch.bernoulli((1.5 * self.x[:, 0] - 2.2).sigmoid())
        self.model = torch.nn.Linear(1, 1)
        self.opt = adam(self.model.parameters(), constraints, total_steps=steps, **options)
        self.batches = torch.randint(4000, (steps, 32))

    def train(self, steps, pieces=1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for batch in self.batches[steps]:
                self.opt.zero_grad()
                for rows in batch.chunk(pieces):
                    logits, targets = self.model(self.x[rows]).squeeze(1), self.y[rows]
                    loss = F.binary_cross_entropy_with_logits(logits, targets)
                    (self.opt.augment(loss, logits=logits, targets=targets) / pieces).backward()
                self.opt.step()
        return " ".join(str(warning.message) for warning in caught)


def test_a_model_that_never_says_yes_is_made_to():
    run = Run({"floor": rates.Precision() >= 0.2}, 1000)
    run.train(slice(None))
    assert precision_score(run.y, run.model(run.x) > 0, zero_division=0) >= 0.2


@pytest.mark.parametrize("options", [{}, {"rho": 1e-6}])
def test_a_model_that_cannot_say_yes_is_never_said_to_meet_a_floor(options):
    run = Run(FLOOR, 400, **options)
    run.train(slice(100))
    run.model.register_forward_hook(lambda module, x, logits: logits.clamp(max=-1) - 0 * logits)
    warned = run.train(slice(100, None))
    assert "is not met" in warned and "no positive decision" in warned and "is met" not in warned
    assert run.opt.residuals().average_violation["floor"] > 0.5


@pytest.mark.parametrize("pieces", [1, 16])
def test_the_force_is_on_the_linear_form_of_every_micro_batch(pieces):
    run = Run(FLOOR, 200)
    run.model.bias.data.fill_(3.0)
    run.train(slice(30))
    z, y = torch.linspace(-3, 0.5, 32).requires_grad_(), run.y[:32]
    for rows in torch.arange(32).chunk(pieces):
        logits = z[rows] + 0 * run.model.bias
        run.opt.augment(0 * logits.sum(), logits=logits, targets=y[rows]).backward()
    (expected,) = torch.autograd.grad(z.sigmoid().dot(0.9 - y), z)
    torch.testing.assert_close(z.grad / z.grad.norm(), expected / expected.norm())


def test_one_last_false_alarm_does_not_make_a_floor_seem_broken():
    w = torch.zeros((), requires_grad=True)
    opt = adam([w], FLOOR, lr=1e-6, total_steps=400)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sdd.ConstraintWarning)
        for step in range(1, 401):  # One yes in each step, of which every 20th is wrong.
            given = {"logits": w + torch.tensor([3.0, -3.0]), "targets": [step % 20 > 0, False]}
            opt.zero_grad()
            opt.augment(w.square(), **given).backward()
            opt.step()
    assert opt.residuals().violation["floor"] > 0 == opt.residuals().average_violation["floor"]


def test_a_resumed_run_is_the_unbroken_one():
    whole, first, second = (Run({"floor": rates.Precision() >= 0.2}, 200) for _ in range(3))
    whole.train(slice(None))
    first.train(slice(120))
    second.model.load_state_dict(first.model.state_dict())
    second.opt.load_state_dict(first.opt.state_dict())
    second.train(slice(120, None))
    assert snapshot(second.opt)[:2] == snapshot(whole.opt)[:2]
    assert second.opt.multipliers["floor"] == whole.opt.multipliers["floor"] > 0


def test_plenty_of_decisions_are_held_as_closely_as_any_rate():
    data = rare.generated(0.3, seed=0, rows=4000)
    data["x"] = data["x"][:, :2]
    with warnings.catch_warnings():
        warnings.simplefilter("error", sdd.ConstraintWarning)
        said = rare.trained(data, FLOOR, 4000, 500, 0) > 0
    assert precision_score(data["targets"], said) == pytest.approx(0.9, abs=0.003)
