"""Lightning, Accelerate and Hugging Face's Trainer, each against the plain loop."""

import warnings

import lightning
import pytest
import torch
import transformers
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from torch import nn
from torch.optim.lr_scheduler import StepLR
from torch.utils.data import DataLoader

import torch_sdd as sdd
from tests.integration.problem import (
    MODES,
    ROWS,
    adam,
    assert_same,
    augmented,
    batch,
    forward,
    network,
    on_batches,
    on_weights,
    outcome,
    train,
)

BATCHES = [batch(step, torch.float32) for step in range(6)]  # One epoch.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def fresh_accelerate():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def make(seed=0):
    return network(seed, torch.float32)


def optimizer_for(model, mode, augment=True):
    opt = adam(model, on_weights(model) | (on_batches() if augment else {}), mode)
    return opt, StepLR(opt, 2, 0.8)


def plain_loop(mode, accumulate=1, clip=None, augment=True, batches=BATCHES * 2, bf16=False):
    model = make()
    opt, scheduler = optimizer_for(model, mode, augment)
    for k, data in enumerate(batches, start=1):
        with torch.autocast("cpu", enabled=bf16):
            total = augmented(model, opt, data) if augment else forward(model, data)[0]
        (total / accumulate).backward()
        if k % accumulate == 0:
            if clip:
                nn.utils.clip_grad_norm_(model.parameters(), clip)
            opt.step()
            scheduler.step()
            opt.zero_grad()
    return outcome(model, opt)


class Lit(lightning.LightningModule):
    def __init__(self, mode, augment=True, seed=0, passes_over=None):
        super().__init__()
        self.net, self.mode, self.augment, self.passes_over = make(seed), mode, augment, passes_over

    def training_step(self, data, index):
        if index == self.passes_over:
            return None
        if self.augment:
            return augmented(self.net, self.optimizers(), data)
        return forward(self.net, data)[0]

    def validation_step(self, data, index):
        return augmented(self.net, self.optimizers(), data)

    def configure_optimizers(self):
        opt, scheduler = optimizer_for(self.net, self.mode, self.augment)
        return [opt], [{"scheduler": scheduler, "interval": "step"}] * (self.passes_over is None)


def fit(module, epochs, folder, checkpoint=None, **options):
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        default_root_dir=folder,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    loaders = [DataLoader(rows, batch_size=None) for rows in (BATCHES, BATCHES[:1])]
    trainer.fit(module, *loaders, ckpt_path=checkpoint)
    return trainer, outcome(module.net, trainer.optimizers[0])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "loop", [{}, {"accumulate": 3, "clip": 0.3}, {"augment": False}, {"bf16": True}], ids=str
)
def test_lightning_gives_the_plain_loops_weights_and_resumes(loop, mode, tmp_path):
    options = {
        "accumulate_grad_batches": loop.get("accumulate", 1),
        "gradient_clip_val": loop.get("clip"),
        "precision": "bf16-mixed" if "bf16" in loop else "32-true",
    }
    augment, expected = loop.get("augment", True), plain_loop(mode, **loop)
    assert_same(fit(Lit(mode, augment), 2, tmp_path, **options)[1], expected)

    fit(Lit(mode, augment), 1, tmp_path, **options)[0].save_checkpoint(tmp_path / "last.ckpt")
    _, resumed = fit(Lit(mode, augment, seed=1), 2, tmp_path, tmp_path / "last.ckpt", **options)
    assert_same(resumed, expected)


def test_lightning_with_a_scaler_and_clipping(tmp_path):
    def run(enabled):
        scaler = torch.amp.GradScaler("cpu", init_scale=64.0, enabled=enabled)
        options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.3}
        plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        return fit(Lit("fixed"), 2, tmp_path, plugins=[plugin], **options)[1]

    assert_same(run(True), run(False), 2e-3)
    assert_same(run(True)["weights"], plain_loop("fixed", 2, 0.3)["weights"], 2e-3)


@pytest.mark.parametrize("overflows", [(), (2,), (5,)], ids=str)
@pytest.mark.parametrize("augment", [True, False])
def test_lightning_with_a_scaler_warns_at_its_last_turn(augment, overflows, tmp_path):
    class Unmet(Lit):
        def training_step(self, data, index):
            total = forward(self.net, data)[0]
            total = self.optimizers().augment(total) if augment else total
            return total * (torch.inf if index in overflows else 1)

        def configure_optimizers(self):
            far = {"far": sdd.Equality(lambda: self.net[2].bias.sum() - 9, tol=0.1)}
            return adam(self.net, far, "fixed", total_steps=len(BATCHES))

    module, turns = Unmet("fixed"), []
    scaler = torch.amp.GradScaler("cpu", init_scale=64.0)
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)

    def show(message, *_):
        if "is not met at total_steps" in str(message):
            turns.append(module.trainer.fit_loop.epoch_loop.batch_idx)

    with warnings.catch_warnings():
        warnings.simplefilter("always", sdd.ConstraintWarning)
        warnings.showwarning = show
        fit(module, 1, tmp_path, plugins=[plugin], gradient_clip_val=1.0, limit_val_batches=0)
    assert turns == [5]
    assert module.trainer.optimizers[0].residuals().step == 6 - len(overflows)


def test_lightning_may_pass_over_a_batch(tmp_path):
    model = make()
    expected = train(model, optimizer_for(model, "automatic")[0], [0, 1, 3, 4, 5])
    assert_same(fit(Lit("automatic", passes_over=2), 1, tmp_path)[1], expected)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("accumulate", [1, 2])
def test_accelerate_gives_the_plain_loops_weights_and_resumes(accumulate, mode, tmp_path):
    def epoch(seed, resume):
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=accumulate)
        model = make(seed)
        opt, scheduler = optimizer_for(model, mode)
        model, prepared, scheduler = accelerator.prepare(model, opt, scheduler)
        if resume:
            accelerator.load_state(tmp_path)
        for data in BATCHES:
            with accelerator.accumulate(model):
                accelerator.backward(augmented(model, opt, data))
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), 0.3)
                prepared.step()
                scheduler.step()
                prepared.zero_grad()
        accelerator.save_state(tmp_path)
        return outcome(model, opt)

    assert_same(epoch(0, False), plain_loop(mode, accumulate, 0.3, batches=BATCHES))
    assert_same(epoch(1, True), plain_loop(mode, accumulate, 0.3))


def test_accelerate_may_replace_a_groups_parameters():
    def build(model):
        groups = [{"params": list(model.parameters()), "prox": sdd.prox.Ball(1.0)}]
        return sdd.ConstrainedOptimizer(torch.optim.Adam(groups, lr=0.02), on_batches())

    old, new, reference = make(1), make(), make()
    opt = build(old)
    prepared = Accelerator(cpu=True).prepare(opt)
    prepared._switch_parameters(dict(zip(old.parameters(), new.parameters(), strict=True)))
    assert_same(train(new, opt, range(5)), train(reference, build(reference), range(5)))


class InOrder(transformers.Trainer):
    def _get_train_sampler(self, *_):
        return torch.utils.data.SequentialSampler(self.train_dataset)

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss, found = forward(model, [inputs[key] for key in ("x", "y", "groups")])
        return loss if self.constrained is None else self.constrained.augment(loss, **found)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("accumulate", "augment"), [(1, True), (2, True), (2, False)])
def test_trainer_gives_the_plain_loops_weights_and_resumes(accumulate, augment, mode, tmp_path):
    rows = [
        {"x": x, "y": y, "groups": groups}
        for data in BATCHES
        for x, y, groups in zip(*data, strict=True)
    ]

    def run(seed, checkpoint=None):
        model = make(seed)
        opt, scheduler = optimizer_for(model, mode, augment)
        arguments = transformers.TrainingArguments(
            tmp_path,
            use_cpu=True,
            num_train_epochs=2,
            per_device_train_batch_size=ROWS,
            gradient_accumulation_steps=accumulate,
            max_grad_norm=0.3,
            save_steps=4,
            remove_unused_columns=False,
            report_to=[],
            disable_tqdm=True,
        )
        trainer = InOrder(model, arguments, train_dataset=rows, optimizers=(opt, scheduler))
        trainer.constrained = opt if augment else None
        trainer.train(resume_from_checkpoint=checkpoint)
        return outcome(model, opt)

    expected = plain_loop(mode, accumulate, 0.3, augment)
    assert_same(run(0), expected)
    assert_same(run(1, str(tmp_path / "checkpoint-4")), expected)


def test_lightnings_weight_averaging_ends_with_an_epoch_that_has_no_backward(tmp_path):
    module = Lit("automatic")
    module.net[1] = nn.BatchNorm1d(7)
    averaging = lightning.pytorch.callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=1)
    trainer, _ = fit(module, 2, tmp_path, callbacks=[averaging])
    assert trainer.current_epoch == 3 and trainer.optimizers[0].residuals().step == 12


def test_a_closure_that_never_calls_backward_is_told_so():
    model = make()
    opt = adam(model)
    with pytest.raises(RuntimeError, match=r"backward\(\) was not called"):
        for _ in range(2):
            opt.step(lambda: augmented(model, opt, BATCHES[0]))
