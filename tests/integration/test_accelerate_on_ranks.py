"""Accelerate's loaders and Hugging Face's Trainer on two ranks, against one process."""

import os
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
from accelerate import Accelerator, DataLoaderConfiguration
from accelerate.state import AcceleratorState, GradientState
from fairlearn.metrics import demographic_parity_difference
from torch.utils.data import DataLoader, IterableDataset

import torch_sdd as sdd
from tests.huggingface import tiny
from tests.integration.ranks import from_each_rank
from torch_sdd import rates


@contextmanager
def launched(rank):
    """What torchrun would have set. The process group is there already."""
    settings = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}
    settings |= {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": 1}
    try:
        with patch.dict(os.environ, {name: str(value) for name, value in settings.items()}):
            yield
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
        GradientState._reset_state()


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def prepared(rows, kind):
    batches = [list(range(k, min(k + 50, len(rows)))) for k in range(0, len(rows), 50)]
    loader, settings = {
        "plain": (DataLoader(rows, 64), {}),
        "shuffled": (DataLoader(rows, 64, shuffle=True), {}),
        "seedable": (
            DataLoader(rows, 64, shuffle=True),
            {"use_seedable_sampler": True, "data_seed": 0},
        ),
        "subset": (DataLoader(torch.cat([rows, rows]), 64, sampler=range(len(rows))), {}),
        "split": (DataLoader(rows, 64), {"split_batches": True}),
        "uneven": (DataLoader(rows, 64), {"even_batches": False}),
        "listed": (DataLoader(rows, batch_sampler=batches), {}),
        "dispatched": (DataLoader(Stream(rows), 64), {}),
        "stream": (DataLoader(Stream(rows), 64), {"dispatch_batches": False}),
        "drop_last": (DataLoader(rows, 64, drop_last=True), {}),
    }[kind]
    configuration = DataLoaderConfiguration(**settings)
    return Accelerator(cpu=True, dataloader_config=configuration).prepare(loader)


@pytest.mark.parametrize(
    "kind",
    [
        "plain",
        "shuffled",
        "seedable",
        "subset",
        "split",
        "uneven",
        "listed",
        "dispatched",
        "stream",
    ],
)
def test_accelerates_padding_counts_for_nothing(rank, kind):
    def restored(loader, **options):
        shift = torch.zeros(1, requires_grad=True)
        mean = rates.Mean(lambda x: x + shift) <= 0
        opt = sdd.ConstrainedOptimizer([shift], {"mean": mean}, lr=0.1, **options)

        def inputs(batch):
            return {"x": batch.flatten()}  # No longer one entry for each of the batch's rows.

        (found, *_) = opt.audit(inputs, loader=loader).table()
        if kind in ("plain", "seedable"):  # It reads the loader as the audit does.
            assert opt.restore_feasibility(inputs, loader=loader, tol=0)
        return found["rows"], found["value"], shift.item()

    for count in (270, 321):
        rows = torch.arange(2.0 * count).view(count, 2) / count
        with launched(rank):
            loader = prepared(rows, kind)
            assert restored(loader) == pytest.approx(restored([rows], process_group=False))
            assert loader.iteration == 0


def test_the_rows_that_a_prepared_loader_drops_are_counted(rank):
    w = torch.zeros(1, requires_grad=True)
    opt = sdd.ConstrainedOptimizer([w], {"mean": rates.Mean(lambda x: x) <= 0}, lr=0.1)
    with launched(rank):
        report = opt.audit(lambda x: {"x": x}, loader=prepared(torch.rand(330), "drop_last"))
    assert report.table()[0]["rows"] == 256 and "drop_last: 74 rows" in str(report)


@pytest.mark.filterwarnings("ignore:.*(is not|may not be) met")
@pytest.mark.parametrize("causal", [False, True])
def test_two_ranks_train_as_one_process_on_their_joined_batches(rank, causal, tmp_path):
    make, rows = (tiny.gpt, tiny.sentences(32)) if causal else (tiny.bert, tiny.reviews(32))

    def constraints():
        return (
            {"drift": rates.KL() <= 0.001} if causal else {"positive": rates.PositiveRate() == 0.3}
        )

    settings = {"train_sampling_strategy": "sequential", "optim": "sgd", "learning_rate": 0.1}
    with launched(rank):
        args = tiny.arguments(tmp_path, max_steps=2, max_grad_norm=0, **settings)
        trainer = tiny.trained(make(0.0), args, rows, constraints=constraints(), rho=2.0)

    model, start = make(0.0), make(0.0)
    base = torch.optim.SGD(model.parameters())
    opt = sdd.ConstrainedOptimizer(base, constraints(), rho=2.0, process_group=False)
    for lr, part in ((0.1, rows[:16]), (0.05, rows[16:])):
        batch = trainer.data_collator(
            [{k: x for k, x in r.items() if k not in ("note", "site")} for r in part]
        )
        outputs = model(**batch)
        inputs = {"logits": outputs.logits[:, :-1] if causal else outputs.logits}
        if causal:
            inputs |= {"reference": start(**batch).logits[:, :-1], "targets": batch.labels[:, 1:]}
        # Trainer sums the ranks' means for a model that ignores num_items_in_batch, as BERT does.
        base.param_groups[0]["lr"] = lr if causal else 2 * lr
        opt.zero_grad()
        opt.augment(outputs.loss, **inputs).backward()
        opt.step()
    assert all(multiplier.any() for multiplier in opt.multipliers.values())
    torch.testing.assert_close(tiny.weights(trainer.model), tiny.weights(model), atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore:.*(is not|may not be) met")
def test_the_trainers_audit_on_two_ranks_is_fairlearns(rank, tmp_path):
    rows, constraints = tiny.reviews(47, seed=1), tiny.gap(0.5)
    with launched(rank):
        args = tiny.arguments(
            tmp_path, gradient_accumulation_steps=2, activation_checkpointing=True
        )
        trainer = tiny.trained(tiny.bert(), args, eval_dataset=rows, constraints=constraints)
        for restores in (False, True):
            if restores:
                constraints["gap"].bound = bound = trainer.audit().table()[0]["value"] - 0.1
                assert trainer.restore_feasibility(rows, tol=0).distance
            decisions = trainer.predict(rows).predictions.argmax(1)
            expected = demographic_parity_difference(
                decisions, decisions, sensitive_features=[row["site"] for row in rows]
            )
            (found, *_) = trainer.audit().table()
            assert found["rows"] == 47 and found["value"] == pytest.approx(expected)
            assert trainer.evaluate()["eval_constraints/gap/value"] == pytest.approx(expected)
    assert expected <= bound and torch.equal(*from_each_rank(tiny.weights(trainer.model)))
