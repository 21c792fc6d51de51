"""What the constraints get, what an audit says, and what is refused."""

import copy
import pickle

import datasets
import peft
import pytest
import torch
import torch.nn.functional as F
import transformers
from fairlearn.metrics import demographic_parity_difference
from torch import nn
from torch.distributions import Categorical, kl_divergence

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
from torch_sdd import fairness, rates
from torch_sdd.huggingface import ConstrainedMixin, ConstrainedTrainer

pytestmark = [
    pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning"),
    pytest.mark.filterwarnings("ignore:.*(is not|may not be) met"),  # The runs are a few steps.
]

FORMS = {
    "list": list,
    "dataset": datasets.Dataset.from_list,
    "tensors": lambda rows: datasets.Dataset.from_list(rows).with_format("torch"),
    "stream": lambda rows: datasets.Dataset.from_list(rows).to_iterable_dataset(),
}


def fairlearn_gap(trainer, dataset, rows):
    decisions = trainer.predict(dataset).predictions.argmax(1)
    sites = [row["site"] for row in rows]
    return demographic_parity_difference(decisions, decisions, sensitive_features=sites)


@pytest.mark.parametrize("sites", [("A", "B"), (7, 3)])
@pytest.mark.parametrize("form", FORMS)
def test_an_audit_is_fairlearns_and_the_column_never_reaches_the_model(form, sites, tmp_path):
    model, passed, rows = bert(), set(), reviews(47, seed=1, sites=sites)
    model.register_forward_pre_hook(lambda _, __, given: passed.update(given), with_kwargs=True)
    sets = {"few": FORMS[form](rows[:9]), "all": FORMS[form](rows)}
    args = arguments(
        tmp_path, max_steps=3, eval_strategy="steps", eval_steps=3, bf16=form == "list"
    )
    trainer = trained(model, args, sets["all"], eval_dataset=sets, constraints=gap(0.1, sites))

    expected = fairlearn_gap(trainer, sets["all"], rows)
    trainer.args.dataloader_drop_last = True
    (found, *_) = trainer.audit("all").table()
    assert found["rows"] == 47 and found["value"] == pytest.approx(expected)
    assert logged(trainer, "eval_all_constraints/gap/value") == [pytest.approx(expected)]
    assert logged(trainer, "eval_all_constraints/gap/met") == [expected <= 0.1]
    assert len(logged(trainer, "eval_few_constraints/gap/violation")) == 1
    assert passed == {"input_ids", "attention_mask", "labels", "num_items_in_batch"}


@pytest.mark.parametrize("collator", ["default", "padding", "tokenizing"])
def test_columns_pass_any_collator_when_trainer_keeps_them_all(collator, tmp_path):
    def tokenizing(rows):
        batch = tokenizer()([row["text"] for row in rows], return_tensors="pt")
        return {**batch, "labels": torch.tensor([row["label"] for row in rows])}

    def watch(logits, text, score, input_ids, label):
        assert text == [" ".join(WORDS[k] for k in ids) for ids in input_ids.tolist()]
        assert torch.equal(score, input_ids[:, 2] / 2) and torch.equal(label, input_ids[:, 1] - 4)
        return logits.mean()

    rows = [{"input_ids": row["input_ids"][:4], "label": row["label"]} for row in reviews()]
    for row in rows:
        row |= {
            "text": " ".join(WORDS[k] for k in row["input_ids"]),
            "score": row["input_ids"][2] / 2,
        }
    collators = {
        "default": None,
        "padding": transformers.DataCollatorWithPadding(tokenizer()),
        "tokenizing": tokenizing,
    }
    args = arguments(tmp_path, max_steps=2, remove_unused_columns=False)
    constraints = {"watch": sdd.Inequality(watch)}
    trainer = trained(
        bert(), args, rows, data_collator=collators[collator], constraints=constraints
    )
    assert trainer.constrained_optimizer.residuals().step == 2
    if collator == "padding":  # As a loader's worker gets it.
        assert pickle.loads(pickle.dumps(trainer.data_collator)).tokenizer.pad_token == "pad"


def with_own_adapter(model):
    model.add_adapter(peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True))
    return model


def partly_frozen(model):
    model.transformer.h.requires_grad_(False)
    return model


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    ("prepare", "given"),
    [
        (lambda model: model, False),
        (lambda model: model, True),
        (partly_frozen, False),
        (with_own_adapter, False),
        (lambda model: lora(model, init_lora_weights=False, modules_to_save=["ln_f"]), False),
    ],
)
def test_kl_is_over_the_scored_tokens_and_from_the_model_as_it_began(
    prepare, given, side, tmp_path
):
    start, model = gpt().eval(), prepare(gpt())
    if given:
        start.lm_head.weight.data *= 2
    trains = [p.requires_grad for p in model.parameters()]
    collator = transformers.DataCollatorForSeq2Seq(tokenizer(padding_side=side))
    rows = [row | {"bonus": [0.5 * k for k in row["input_ids"]]} for row in sentences(13)]
    constraints = {
        "drift": rates.KL() <= 1,
        "bonus": rates.Mean(lambda logits, targets, bonus: bonus - targets / 2 + 0 * logits[..., 0])
        <= 1,
    }
    trainer = trained(
        model,
        arguments(tmp_path, max_steps=2),
        rows,
        data_collator=collator,
        constraints=constraints,
        reference_model=copy.deepcopy(start).train() if given else None,
    )
    drift, bonus = trainer.audit(rows).table()
    assert [p.requires_grad for p in model.parameters()] == trains and model.training

    model.eval()
    divergences = []
    for row in rows:
        batch = collator([{"input_ids": row["input_ids"]}, {"input_ids": [2] * 8}])
        ours, theirs = (Categorical(logits=m(**batch).logits[0]) for m in (model, start))
        divergences.append(kl_divergence(ours, theirs)[batch.attention_mask[0].bool()][1:-1])
    expected = torch.cat(divergences)
    assert drift["rows"] == len(expected) and bonus["value"] == 0
    if side == "right":  # GPT-2's positions count the padding, which differs between batches.
        assert drift["value"] == pytest.approx(expected.mean().item(), rel=1e-4)


def test_tokens_are_rows_for_a_tagger_and_for_a_decoder(tmp_path):
    rows = [
        {"input_ids": r["input_ids"], "labels": [k % 2 for k in r["input_ids"]]}
        for r in sentences()
    ]
    tokens, constraints = sum(len(row["labels"]) for row in rows), {"drift": rates.KL() <= 0.01}
    config = transformers.T5Config(
        vocab_size=24,
        d_model=8,
        d_kv=4,
        d_ff=8,
        num_layers=1,
        num_heads=2,
        decoder_start_token_id=0,
    )
    for model, collator in (
        (
            bert(kind=transformers.BertForTokenClassification),
            transformers.DataCollatorForTokenClassification,
        ),
        (transformers.T5ForConditionalGeneration(config), transformers.DataCollatorForSeq2Seq),
    ):
        errors = {"errors": rates.ErrorRate() <= 0.1}
        args = arguments(tmp_path, max_steps=2)
        trainer = trained(
            model,
            args,
            rows,
            data_collator=collator(tokenizer()),
            constraints=constraints | errors,
            land=False,
        )
        drift, found = trainer.audit(rows).table()
        logits, labels, _ = trainer.predict(rows)
        wrong = (logits[0] if model.can_generate() else logits).argmax(-1) != labels
        assert drift["rows"] == tokens and drift["value"] > 0
        assert found["value"] == pytest.approx(wrong[labels != -100].mean())


def test_a_model_of_the_users_own_with_batch_norm(tmp_path):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1))

        def forward(self, x, labels):
            logits = self.layers(x).squeeze(1)
            return {"loss": F.binary_cross_entropy_with_logits(logits, labels), "logits": logits}

    def deployed(logits, reference, model, x, targets):
        torch.testing.assert_close(logits, model(x, targets)["logits"])
        torch.testing.assert_close(reference, start(x, targets)["logits"])
        return logits.mean()

    model = Net()
    start = copy.deepcopy(model).eval()
    rows = [{"x": 3 + torch.randn(3), "labels": k % 2 / 1, "groups": k % 3} for k in range(48)]
    constraints = {"parity": fairness.DemographicParity(3, 0.1), "same": sdd.Inequality(deployed)}
    ConstrainedTrainer(
        model, arguments(tmp_path), train_dataset=rows, constraints=constraints
    ).train()
    assert model.layers[0].num_batches_tracked == 6


@pytest.mark.parametrize("head_only", [False, True])
def test_calibration_steers_by_the_training_rows(head_only, tmp_path):
    rows = [row | {"person": k // 2} for k, row in enumerate(reviews(400, seed=1))]
    training = [row | {"input_ids": [*row["input_ids"], 1], "person": 0} for row in reviews(200)]
    args = arguments(
        tmp_path, max_steps=2, per_device_train_batch_size=200, activation_checkpointing=True
    )
    mean = rates.Mean(lambda logits: logits[:, 1] - logits[:, 0]) <= 9
    trainer = trained(bert(), args, training, constraints={"mean": mean})
    model, mean.bound, graphs = trainer.model, -3, []
    body = weights(model.bert)
    layer = model.bert.encoder.layer[0]
    layer.intermediate.register_forward_pre_hook(lambda *_: graphs.append(torch.is_grad_enabled()))
    layer.register_forward_pre_hook(lambda *_: graphs.append(-torch.is_grad_enabled()))
    params = model.classifier if head_only else None
    done = trainer.restore_feasibility(rows, tol=0, confidence=0.9, cluster="person", params=params)
    assert "200 rows chose the direction, and 400 others" in done.message
    assert "over clusters" in done.message and trainer.audit(rows)
    assert torch.equal(weights(model.bert), body) == head_only
    assert (sum(graphs) > 0) != head_only  # The layer's inside ran again in backward passes.


def test_an_audit_needs_no_training_and_leaves_no_optimizer(tmp_path):
    trainer = trainer_for(bert(), arguments(tmp_path), eval_dataset=reviews(), constraints=gap(0.1))
    value = trainer.evaluate()["eval_constraints/gap/value"]
    assert value == pytest.approx(fairlearn_gap(trainer, reviews(), reviews()))
    assert trainer.optimizer is None and trainer.audit()["gap"].value == pytest.approx(value - 0.1)


def test_a_nan_in_an_evaluation_is_not_called_met_and_ends_no_run(tmp_path):
    trainer = trainer_for(bert(), arguments(tmp_path), eval_dataset=reviews(), constraints=gap(1))
    trainer.model.classifier.bias.data.fill_(torch.nan)
    with pytest.warns(sdd.ConstraintWarning, match="could not be audited.*logits holds NaN"):
        assert trainer.evaluate()["eval_constraints/gap/met"] == 0


def unsited():
    return [{key: x for key, x in row.items() if key != "site"} for row in reviews()]


KL = {"drift": rates.KL() <= 0.1}


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (bert, {"rows": unsited()}, "'gap' needs the column 'site', but train_dataset has"),
        (bert, {"rows": FORMS["stream"](unsited())}, "'gap' needs the column 'site', but a batch"),
        (bert, {"eval_dataset": {"dev": unsited()}}, r"'site', but eval_dataset\['dev'\] has"),
        (bert, {"constraints": {"c": lambda sites: sites}}, "'sites'.*Did you mean 'site'"),
        (bert, {"rows": reviews() + reviews(2, 0, "AC")}, "on train_dataset: groups holds 'C'"),
        (bert, {"rows": FORMS["dataset"](reviews(9, 0, "AC"))}, "on train_dataset: groups holds"),
        (gpt, {"constraints": KL, "reference_model": gpt(0, 20)}, "20 tokens.*model has 24"),
        (bert, {"constraints": KL, "reference_model": bert(num_labels=3)}, "3 labels"),
        (gpt, {"constraints": KL, "reference_model": "gpt2"}, "must be a model, got 'gpt2'"),
        (
            bert,
            {"constraints": KL, "rows": [row | {"label": [1.0, 1.0]} for row in reviews()]},
            "'drift' takes a softmax over the logits.*multi_label",
        ),
        (
            bert,
            {
                "optimizers": (
                    sdd.ConstrainedOptimizer([torch.zeros(1, requires_grad=True)], {}, lr=1),
                    None,
                )
            },
            "Pass the plain one",
        ),
        (bert, {"constraints": {"c": rates.KL()}}, "has no bound"),
    ],
)
def test_bad_input_is_refused_before_the_first_step(make, options, message, tmp_path):
    model = make()
    with pytest.raises((ValueError, TypeError), match=message):
        trained(model, arguments(tmp_path), **{"constraints": gap(0.1)} | options)
    assert torch.equal(weights(model), weights(make()))


def test_misuse_is_named(tmp_path):
    model, args = bert(), arguments(tmp_path)
    trainer = trainer_for(model, args, constraints=gap(0.1))
    with pytest.raises(ValueError, match="no such eval_dataset"):
        trainer.audit()
    with pytest.raises(TypeError, match="must be one data set"):
        trainer.audit(trainer.get_train_dataloader())
    with pytest.raises(ValueError, match="cluster needs the column 'person'"):
        trainer.audit(reviews(), cluster="person")
    with pytest.raises(ValueError, match="never fitted on"):
        trainer.restore_feasibility(tol=0, confidence=0.9)
    with pytest.raises(ValueError, match="shares weights that train"):
        trainer_for(model, args, constraints=KL, reference_model=model)
    with pytest.warns(
        sdd.ConstraintWarning, match="column 'reference' of train_dataset is not read"
    ):
        trainer_for(model, args, [row | {"reference": 0} for row in reviews()], constraints=KL)
    with pytest.raises(NotImplementedError, match="moves the weights during backward"):
        trainer_for(model, arguments(tmp_path, optim="lomo"), constraints=KL)
    with pytest.raises(TypeError, match="Put the mixin first"):
        type("Wrong", (transformers.Trainer, ConstrainedMixin), {})
