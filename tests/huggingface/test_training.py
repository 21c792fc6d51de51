"""The trainer's steps, against plain Trainer's and against a hand-written loop's."""

import copy

import datasets
import pytest
import torch
import torch.nn.functional as F
import transformers
import trl

import torch_sdd as sdd
from tests.huggingface.tiny import (
    WORDS,
    arguments,
    bert,
    gap,
    gpt,
    logged,
    lora,
    reviews,
    sentences,
    tokenizer,
    trained,
    trainer_for,
    weights,
)
from torch_sdd import rates
from torch_sdd.huggingface import ConstrainedMixin, ConstrainedTrainer

# Runs of a few steps end outside their bounds.
pytestmark = pytest.mark.filterwarnings("ignore:.*(is not|may not be) met")

SETTINGS = {
    "plain": {},
    "accumulation": {"gradient_accumulation_steps": 4, "max_steps": -1, "num_train_epochs": 2},
    "smoothing": {"label_smoothing_factor": 0.1, "gradient_accumulation_steps": 3},
    "bf16": {"bf16": True, "warmup_steps": 2, "weight_decay": 0.1},
    "checkpointing": {"activation_checkpointing": True, "optim": "sgd"},
    "evaluation": {"eval_strategy": "steps", "eval_steps": 3, "neftune_noise_alpha": 5},
}


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("make", [bert, gpt])
def test_idle_constraints_change_nothing_even_with_dropout(make, settings, tmp_path):
    rows = reviews() if make is bert else sentences()
    idle = {"drift": rates.KL() <= 1e3} | (gap(1.0) if make is bert else {})
    ours, plain = (
        trained(make(), arguments(tmp_path, **SETTINGS[settings]), eval_dataset=rows, **options)
        for options in ({"constraints": idle}, {"kind": transformers.Trainer})
    )
    assert torch.equal(weights(ours.model), weights(plain.model))
    for key in ("loss", "grad_norm", "learning_rate", "eval_loss"):
        assert logged(ours, key) == logged(plain, key)
    assert len(logged(ours, "constraints/drift/average")) == ours.state.max_steps


@pytest.mark.parametrize("accumulate", [1, 3])
@pytest.mark.parametrize("rho", [2.0, None])
@pytest.mark.parametrize("make", [bert, gpt])
def test_active_constraints_give_a_hand_written_loops_weights(make, rho, accumulate, tmp_path):
    def constraints():
        if make is gpt:
            return {"drift": rates.KL() <= 0.001}
        return gap(0.01) | {"positive": rates.PositiveRate() == 0.3}

    args = arguments(
        tmp_path,
        max_steps=6 // accumulate + 2,
        gradient_accumulation_steps=accumulate,
        train_sampling_strategy="sequential",
        optim="sgd",  # Adam would hide a wrong scale.
        learning_rate=0.3,
    )
    trainer = trained(make(0.0), args, constraints=constraints(), rho=rho, land=False)

    model, start, losses = make(0.0), make(0.0), []
    base = torch.optim.SGD(model.parameters(), lr=0.3)
    opt = sdd.ConstrainedOptimizer(base, constraints(), rho=rho, total_steps=args.max_steps)
    schedule = transformers.get_linear_schedule_with_warmup(opt, 0, args.max_steps)
    rows = 2 * trainer.train_dataset
    divisor = accumulate if make is gpt else 1  # Trainer sums BERT's micro-batches.
    for step in range(args.max_steps):
        parts = [rows[8 * k : 8 * k + 8] for k in range(step * accumulate, (step + 1) * accumulate)]
        tokens = sum(len(row["input_ids"]) - 2 for part in parts for row in part)
        opt.zero_grad()
        losses.append(0)
        for part in parts:
            ids = tokenizer().pad(
                [{"input_ids": r["input_ids"]} for r in part], return_tensors="pt"
            )
            logits = model(**ids).logits
            if make is gpt:
                targets = ids.input_ids.where(ids.attention_mask.bool(), -100)[:, 1:]
                targets[:, 0], logits = -100, logits[:, :-1]
                loss = F.cross_entropy(logits.mT, targets, reduction="sum") * accumulate / tokens
                inputs = {"targets": targets, "reference": start(**ids).logits[:, :-1]}
            else:
                loss = F.cross_entropy(logits, torch.tensor([row["label"] for row in part]))
                inputs = {"site": [row["site"] for row in part]}
            (opt.augment(loss, logits=logits, **inputs) / divisor).backward()
            losses[-1] += loss.item() / divisor
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        opt.step()
        schedule.step()

    assert any(multiplier.any() for multiplier in opt.multipliers.values())
    torch.testing.assert_close(weights(trainer.model), weights(model), atol=1e-5, rtol=0)
    assert logged(trainer, "loss") == pytest.approx(losses, abs=1e-5)
    for key, value in opt.metrics().items():
        assert logged(trainer, key)[-1] == pytest.approx(value, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("checkpointing", [None, {"use_reentrant": True}, {"use_reentrant": False}])
@pytest.mark.parametrize("keep_dropout", [False, True])
def test_constraints_see_the_deployed_model(keep_dropout, checkpointing, tmp_path):
    model, losses = gpt(0.3), []

    def watch(logits, outputs, model, input_ids, attention_mask, labels):
        deployed = copy.deepcopy(gpt(0.3)).eval()
        deployed.load_state_dict(model.state_dict())
        expected = deployed(input_ids, attention_mask=attention_mask, labels=labels)
        own = model(input_ids, attention_mask=attention_mask).logits
        for found in (logits, outputs.logits[:, :-1], own[:, :-1]):
            torch.testing.assert_close(found, expected.logits[:, :-1])
        torch.testing.assert_close(outputs.loss, expected.loss)
        losses.append(expected.loss.item())
        return logits.square().mean() + own.square().mean()

    args = arguments(
        tmp_path,
        max_steps=3,
        activation_checkpointing=checkpointing is not None,
        activation_checkpointing_kwargs=checkpointing,
    )
    constraints = {"watch": sdd.Inequality(watch)}
    trainer = trained(model, args, constraints=constraints, keep_dropout=keep_dropout, rho=1.0)
    had_dropout = [abs(a - b) > 1e-4 for a, b in zip(losses, logged(trainer, "loss"), strict=True)]
    assert had_dropout == [True, keep_dropout, keep_dropout]
    assert model.transformer.drop.p == 0.3


@pytest.mark.parametrize(("dropout", "bound", "passes"), [(0, 9, 1), (0.1, 9, 2), (0.1, 0, 1)])
def test_only_a_step_with_dropout_takes_a_second_pass(dropout, bound, passes, tmp_path):
    model, calls = bert(dropout), []
    size = rates.Mean(lambda logits: logits.square().mean(1)) <= bound
    trainer = trainer_for(model, arguments(tmp_path), constraints={"size": size}, land=False)
    model.register_forward_hook(lambda *_: calls.append(trainer.state.global_step))
    trainer.train()
    assert calls.count(5) == passes


def test_a_gap_ends_at_its_bound_in_eval_mode(tmp_path):
    generator, rows = torch.Generator().manual_seed(0), reviews(600)
    for row in rows:  # Four noisy opinions, in place of the word that gives the label away.
        opinions = torch.randint(12, (4,), generator=generator) + 6 + 6 * row["label"]
        row["input_ids"] = [row["input_ids"][0], *opinions.tolist()]
    args = arguments(tmp_path, max_steps=250, learning_rate=2e-3, per_device_train_batch_size=100)
    collator = transformers.default_data_collator
    trainer = trained(
        bert(0.3), args, rows, data_collator=collator, constraints=gap(0.3), land=False
    )
    assert abs(trainer.audit(rows)["gap"].value) < 0.05


@pytest.mark.parametrize("make", [bert, gpt, lambda: lora(gpt(), lora_dropout=0.1)])
def test_a_resumed_run_equals_an_unbroken_one(make, tmp_path):
    def fresh(model):
        args = arguments(
            tmp_path,
            max_steps=9,
            gradient_accumulation_steps=2,
            save_strategy="steps",
            save_steps=4,
        )
        constraints = {"drift": rates.KL() <= 1e-4} | (gap(0.01) if make is bert else {})
        lands = make not in (bert, gpt)  # One model will do, since it takes longer than the run.
        return trainer_for(model, args, constraints=constraints, land=lands)

    whole, resumed = fresh(make()), fresh(make())
    whole.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-4"))
    assert torch.equal(weights(resumed.model), weights(whole.model))
    key = "duals/drift/multiplier"
    assert logged(resumed, key) == logged(whole, key) and logged(whole, key)[3] > 0
    if make is gpt:
        mistaken = fresh(type(whole.model).from_pretrained(tmp_path / "checkpoint-8"))
        with pytest.warns(sdd.ConstraintWarning, match="give the trainer the original model"):
            mistaken.train(resume_from_checkpoint=str(tmp_path / "checkpoint-8"))


def test_biases_alone_may_train_which_leaves_the_first_group_empty(tmp_path):
    model = bert()
    for name, param in model.named_parameters():
        param.requires_grad_(name.endswith("bias"))
    trainer = trained(model, arguments(tmp_path, max_steps=2), constraints=gap(0.01), rho=1.0)
    assert trainer.constrained_optimizer.residuals().step == 2


def test_a_second_run_and_model_init_start_afresh(tmp_path):
    trainer = ConstrainedTrainer(
        model_init=lambda: gpt(),
        args=arguments(tmp_path),
        train_dataset=sentences(),
        data_collator=transformers.DataCollatorForSeq2Seq(tokenizer()),
        constraints={"drift": rates.KL() <= 0.01},
        land=False,
    )
    trainer.train()
    first = weights(trainer.model)
    trainer.train()
    assert torch.equal(weights(trainer.model), first)
    trainer.model_init = None
    trainer.train()
    assert trainer.constrained_optimizer.residuals().step == 6
    assert logged(trainer, "constraints/drift/average")[0] > 0


def test_the_users_optimizer_schedule_and_loss_are_kept(tmp_path):
    class Own(transformers.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            labels = inputs.pop("labels")
            return F.multi_margin_loss(model(**inputs).logits, labels)

    class Below(ConstrainedMixin, Own):
        pass

    class Above(ConstrainedTrainer):
        compute_loss = Own.compute_loss

    def run(kind, **options):
        model = bert()
        base = torch.optim.RMSprop(model.parameters(), lr=0.01)
        schedule = torch.optim.lr_scheduler.StepLR(base, 2)
        args = arguments(tmp_path)
        return weights(
            trained(model, args, kind=kind, optimizers=(base, schedule), **options).model
        )

    tight = {"constraints": {"positive": rates.PositiveRate() == 0.3}, "land": False}
    assert torch.equal(run(Below, constraints=gap(1.0)), run(Own))
    assert torch.equal(run(Above, **tight), run(Below, **tight))
    assert not torch.equal(run(Above, **tight), run(Own))


class ConstrainedSFT(ConstrainedMixin, trl.SFTTrainer):
    pass


def texts():
    rows = [" ".join(WORDS[k] for k in row["input_ids"]) for row in sentences()]
    return datasets.Dataset.from_dict({"text": rows, "topic": ["x", "y"] * 24})


def sft(folder, kind, model, settings, **options):
    args = arguments(
        folder, trl.SFTConfig, bf16=False, max_length=16, pad_to_multiple_of=None, **settings
    )
    trainer = kind(model, args, train_dataset=texts(), processing_class=tokenizer(), **options)
    trainer.train()
    return trainer


@pytest.mark.parametrize("settings", [{"gradient_accumulation_steps": 2}, {"packing": True}])
def test_sft_with_idle_constraints_is_plain_sft(settings, tmp_path):
    idle = {"drift": rates.KL() <= 1e3}
    ours = sft(tmp_path, ConstrainedSFT, lora(gpt()), settings, constraints=idle)
    plain = sft(tmp_path, trl.SFTTrainer, lora(gpt()), settings)
    assert torch.equal(weights(ours.model), weights(plain.model))
    assert logged(ours, "loss") == logged(plain, "loss")


def test_sft_trains_as_trainer_does_though_its_loss_makes_no_logits(tmp_path):
    def drift():
        return {"drift": rates.KL().each(["x", "y"]).bind(groups="topic") <= 0.01}

    settings = {"optim": "sgd", "learning_rate": 0.3, "activation_checkpointing": False}
    model, passes = gpt(0.0), []
    model.transformer.drop.register_forward_hook(lambda *_: passes.append(torch.is_grad_enabled()))
    ours = sft(tmp_path, ConstrainedSFT, model, settings, constraints=drift(), land=False)
    assert sum(passes) == 6 and logged(ours, "duals/drift/multiplier_max")[-1] > 0
    plain = trained(
        gpt(0.0),
        arguments(tmp_path, **settings),
        ours.train_dataset,
        constraints=drift(),
        land=False,
    )
    torch.testing.assert_close(weights(model), weights(plain.model), atol=1e-4, rtol=0)
    on_raw_text = ours.audit(texts())["drift"].value
    assert on_raw_text == pytest.approx(plain.audit(ours.train_dataset)["drift"].value, abs=1e-4)


def test_sft_lands_by_its_own_loss_and_logs_nothing_of_that(tmp_path):
    class Shrink(transformers.TrainerCallback):
        def on_optimizer_step(self, args, state, control, model, **_):
            for name, param in model.named_parameters():
                if "lora_B" in name and state.global_step == 11:
                    param.data /= 3

    def run(land):
        settings = {"max_steps": 12, "learning_rate": 0.05}
        options = {"constraints": {"drift": rates.KL() <= 0.01}, "callbacks": [Shrink()]}
        return sft(tmp_path, ConstrainedSFT, lora(gpt()), settings, land=land, **options)

    ours, plain = run(True), run(False)
    assert plain.audit(texts())["drift"].value < -0.003
    assert -0.001 < ours.audit(texts())["drift"].value <= 0
    for key in ("loss", "mean_token_accuracy", "num_tokens"):
        assert logged(ours, key) == logged(plain, key)
