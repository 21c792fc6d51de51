"""The end of a run: where it leaves the weights, what it saves, and what it warns of."""

import warnings
from functools import partial

import datasets
import pytest
import torch
import transformers
from safetensors.torch import load_file
from sklearn.metrics import fbeta_score, precision_score, recall_score
from torch import nn

import torch_sdd as sdd
from tests.huggingface.scorer import (
    INSIDE,
    OUTSIDE,
    Jolt,
    Scorer,
    decisions,
    jolted,
    people,
    true_gap,
)
from tests.huggingface.tiny import arguments, gap, logged
from torch_sdd import rates
from torch_sdd.huggingface import ConstrainedTrainer

pytestmark = pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")

SAVING = {"save_strategy": "steps", "save_steps": 4, "eval_strategy": "steps", "eval_steps": 4}


def saved(folder, step):
    return load_file(folder / f"checkpoint-{step}" / "model.safetensors")["weight"]


def train_unchecked(trainer):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(is not|may not be) met", sdd.ConstraintWarning)
        trainer.train()


def the_warning(trainer):
    with pytest.warns(sdd.ConstraintWarning) as caught:
        trainer.train()
    (message,) = [str(w.message) for w in caught if w.category is sdd.ConstraintWarning]
    return message


@pytest.mark.parametrize(
    ("rate", "score", "floor"),
    [
        (rates.Recall(), recall_score, 0.95),
        (rates.Precision(), precision_score, 0.95),
        (rates.FScore(2), partial(fbeta_score, beta=2), 0.88),
    ],
)
def test_a_floor_with_a_law_for_scarce_rows_lands_too(rate, score, floor, tmp_path):
    rows, trainer = people(), jolted(tmp_path, INSIDE, constraints={"floor": rate >= floor})
    trainer.train()
    assert logged(trainer, "landing/floor/before")[0] < floor
    assert score([row["labels"] for row in rows], decisions(trainer.model, rows)) >= floor


@pytest.mark.parametrize("weight", [OUTSIDE, INSIDE])
def test_a_run_lands_from_either_side_before_it_is_evaluated_and_saved(weight, tmp_path):
    rows = people()
    plain = jolted(tmp_path, weight, settings=SAVING, eval_dataset=rows, land=False)
    train_unchecked(plain)
    before = true_gap(plain.model, rows)
    assert abs(before - 0.3) > 0.1 and not logged(plain, "landing/rows")

    trainer = jolted(tmp_path, weight, settings=SAVING, eval_dataset=rows)
    trainer.train()
    after = true_gap(trainer.model, rows)
    assert 0.28 <= after <= 0.3
    assert logged(trainer, "landing/gap/before") == [pytest.approx(before)]
    assert logged(trainer, "landing/gap/after") == [pytest.approx(after)]
    assert logged(trainer, "eval_constraints/gap/value")[-1] == pytest.approx(after)
    assert logged(trainer, "loss") == logged(plain, "loss")
    assert torch.equal(saved(tmp_path, 8), trainer.model.weight)
    if weight == INSIDE:
        assert logged(trainer, "eval_loss")[-1] < plain.evaluate(rows)["eval_loss"]

    for step in (4, 8):
        resumed = jolted(tmp_path, weight, settings=SAVING, eval_dataset=rows)
        resumed.train(resume_from_checkpoint=str(tmp_path / f"checkpoint-{step}"))
        assert torch.equal(resumed.model.weight, trainer.model.weight)


@pytest.mark.parametrize("weight", [OUTSIDE, INSIDE])
def test_landing_on_one_bound_keeps_the_others(weight, tmp_path):
    others = {"positive": rates.PositiveRate() == 0.4, "idle": rates.ErrorRate() <= 0.9}
    trainer = jolted(tmp_path, weight, constraints=gap(0.3) | others)
    trainer.train()
    assert 0.26 <= true_gap(trainer.model, people()) <= 0.3
    assert decisions(trainer.model, people()).float().mean() == pytest.approx(0.4, abs=0.0201)


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_sample_lands_all_the_rows_to_within_its_error(is_stream, tmp_path):
    rows = people(3000)
    stream = datasets.IterableDataset.from_generator(lambda: iter(people(3000)))
    settings = {"per_device_train_batch_size": 250}
    trainer = jolted(tmp_path, OUTSIDE, stream if is_stream else rows, settings)
    train_unchecked(trainer)  # So few rows may leave a doubt.
    assert logged(trainer, "landing/rows") == [1000]
    assert true_gap(trainer.model, rows) == pytest.approx(0.3, abs=0.05)


def test_a_move_that_fits_only_its_own_rows_is_not_called_met(tmp_path):
    class Table(nn.Module):
        def __init__(self):
            super().__init__()
            self.entries = nn.Parameter(torch.ones(1000))

        def forward(self, key):
            return {"loss": self.entries[key].square().mean(), "logits": self.entries[key]}

    args = arguments(tmp_path, max_steps=2, per_device_train_batch_size=64)
    trainer = ConstrainedTrainer(
        Table(),
        args,
        train_dataset=[{"key": key} for key in range(1000)],
        constraints={"mean": rates.Mean(lambda logits: logits) <= 0.5},
    )
    assert "'mean' is not met" in the_warning(trainer)
    assert logged(trainer, "landing/mean/after")[0] > 0.9


def test_slack_is_spent_on_the_weight_that_the_force_has_moved_most(tmp_path):
    trainer = jolted(tmp_path, INSIDE, people(300))
    trainer.train()
    assert 0.28 <= true_gap(trainer.model, people(300)) <= 0.3


def test_slack_that_the_loss_does_not_want_is_left(tmp_path):
    trainer = jolted(tmp_path, 1.5, constraints=gap(0.85), callbacks=[Jolt(1, 9), Jolt(5, 1.5)])
    trainer.train()
    assert max(logged(trainer, "duals/gap/multiplier_max")) > 0
    assert true_gap(trainer.model, people()) < 0.8 and trainer.model.weight[1] == 1.5


def test_an_idle_constraint_moves_neither_the_weights_nor_the_generator(tmp_path):
    ends = []
    for land in (True, False):
        trainer = jolted(tmp_path, INSIDE, constraints=gap(0.9), land=land)
        trainer.train()
        ends.append((trainer.model.weight, torch.get_rng_state()))
    assert all(map(torch.equal, *ends))


@pytest.mark.parametrize("own", [False, True])
def test_with_a_given_rho_nothing_lands(own, tmp_path):
    constraint = sdd.Inequality(lambda logits: logits.mean() + 1, rho=1.0 if own else None)
    trainer = jolted(tmp_path, OUTSIDE, constraints={"c": constraint}, rho=None if own else 1.0)
    assert "is not met at total_steps" in the_warning(trainer)
    assert trainer.model.weight[1] == OUTSIDE and not logged(trainer, "landing/rows")


def test_a_bound_out_of_reach_is_warned_of_once_and_moves_nothing(tmp_path):
    trainer = jolted(tmp_path, OUTSIDE, people(100), constraints={"e": rates.ErrorRate() <= 0.01})
    assert "'e' is not met by the model that train() leaves" in the_warning(trainer)
    assert trainer.model.weight[1] == OUTSIDE


def test_an_earlier_best_model_is_checked_and_stays_what_its_checkpoint_holds(tmp_path):
    settings = SAVING | {"load_best_model_at_end": True}
    trainer = jolted(tmp_path, INSIDE, settings=settings, eval_dataset=people())
    message = the_warning(trainer)
    assert trainer.state.best_global_step == 4
    assert torch.equal(trainer.model.weight, saved(tmp_path, 4))
    assert f"its violation is {true_gap(trainer.model, people()) - 0.3:.3g} on" in message


def test_a_run_that_stops_early_is_checked_and_not_moved(tmp_path):
    class Stop(transformers.TrainerCallback):
        def on_save(self, args, state, control, **_):
            control.should_training_stop = True

    trainer = jolted(tmp_path, 0, settings=SAVING, callbacks=[Stop()], eval_dataset=people())
    assert "Call trainer.restore_feasibility" in the_warning(trainer)
    assert torch.equal(trainer.model.weight, saved(tmp_path, 4))


@pytest.mark.parametrize("weight", [OUTSIDE, INSIDE])
def test_an_error_in_a_move_undoes_it_and_the_run_is_still_saved(weight, tmp_path):
    def fail(model, _):
        if trainer.state.global_step == 8 and model.weight[1] != weight:
            raise torch.OutOfMemoryError("No room.")

    trainer = jolted(tmp_path, weight, settings={"save_strategy": "steps"})
    trainer.model.register_forward_pre_hook(fail)
    assert "failed with OutOfMemoryError('No room.')" in the_warning(trainer)
    assert saved(tmp_path, 8)[1] == weight


def test_land_must_be_a_flag(tmp_path):
    with pytest.raises(TypeError, match="land must be True or False, got 'no'"):
        ConstrainedTrainer(Scorer(), arguments(tmp_path), constraints=gap(0.3), land="no")
