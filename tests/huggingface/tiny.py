"""Tiny models with random weights, generated rows, and trainers for them."""

import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.nn.utils import parameters_to_vector

from torch_sdd import rates
from torch_sdd.huggingface import ConstrainedTrainer

WORDS = ["pad", "end", *(f"w{k}" for k in range(22))]


def tokenizer(**options):
    words = Tokenizer(models.WordLevel({word: k for k, word in enumerate(WORDS)}, "pad"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="pad", eos_token="end", **options
    )


def bert(dropout=0.1, kind=transformers.BertForSequenceClassification, **options):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "vocab_size": len(WORDS)}
    config = transformers.BertConfig(
        num_hidden_layers=1,
        num_attention_heads=2,
        max_position_embeddings=16,
        initializer_range=0.2,
        hidden_dropout_prob=dropout,
        attention_probs_dropout_prob=dropout,
        **sizes | options,
    )
    return kind(config)


def gpt(dropout=0.1, vocab_size=24):
    torch.manual_seed(0)
    config = transformers.GPT2Config(
        vocab_size=vocab_size,
        n_positions=16,
        n_embd=16,
        n_layer=1,
        n_head=2,
        initializer_range=0.2,
        bos_token_id=1,
        eos_token_id=1,
        **dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], dropout),
    )
    return transformers.GPT2LMHeadModel(config)


def lora(model, **options):
    import peft  # The processes that stand for ranks need not wait for it.

    config = peft.LoraConfig(
        r=2, target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM", **options
    )
    return peft.get_peft_model(model, config)


def reviews(count=48, seed=0, sites=("A", "B")):
    """The first word tells the site and the second the label, which is mostly 1 at one site."""
    generator = torch.Generator().manual_seed(seed)
    rows = []
    for k in range(count):
        label = int(torch.rand((), generator=generator) < (0.2, 0.8)[k % 2])
        filler = torch.randint(6, len(WORDS), (2 + k % 3,), generator=generator).tolist()
        rows.append({"input_ids": [2 + k % 2, 4 + label, *filler], "label": label})
        rows[-1] |= {"site": sites[k % 2], "note": "unused"}
    return rows


def sentences(count=48, seed=0):
    """Each counts up from some word. They differ in length, and the first is a prompt."""
    starts = torch.randint(2, 14, (count,), generator=torch.Generator().manual_seed(seed))
    ids = [list(range(start, start + 4 + k % 5)) for k, start in enumerate(starts.tolist())]
    return [{"input_ids": row, "labels": [-100, -100, *row[2:]]} for row in ids]


def gap(bound, sites=("A", "B")):
    return {"gap": rates.PositiveRate().gap(sites).bind(groups="site") <= bound}


def arguments(folder, kind=transformers.TrainingArguments, **options):
    defaults = {
        "use_cpu": True,
        "max_steps": 6,
        "learning_rate": 0.01,
        "per_device_train_batch_size": 8,
        "per_device_eval_batch_size": 10,
        "logging_steps": 1,
        "save_strategy": "no",
        "disable_tqdm": True,
    }
    return kind(str(folder), **defaults | options)


def trainer_for(model, args, rows=None, kind=ConstrainedTrainer, **options):
    is_causal = model.can_generate()
    collator = (
        transformers.DataCollatorForSeq2Seq if is_causal else transformers.DataCollatorWithPadding
    )
    options = {"data_collator": collator(tokenizer())} | options
    if rows is None:
        rows = sentences() if is_causal else reviews()
    return kind(model, args, train_dataset=rows, **options)


def trained(*args, **options):
    trainer = trainer_for(*args, **options)
    trainer.train()
    return trainer


def weights(model):
    return parameters_to_vector(model.parameters()).detach()


def logged(trainer, key):
    return [record[key] for record in trainer.state.log_history if key in record]
