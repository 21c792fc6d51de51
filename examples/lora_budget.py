"""Tune distilgpt2 on Python's manual with LoRA, while it stays within a KL budget of itself.

Needs torch_sdd with its `examples` extra and its `huggingface` extra, and downloads the model.

    python lora_budget.py [--budget NATS] [--quick] [--out DIR]
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
import transformers
from matplotlib.figure import Figure
from peft import LoraConfig, get_peft_model

from torch_sdd import rates
from torch_sdd.huggingface import ConstrainedTrainer

MODEL = "distilbert/distilgpt2"

Rows = list[dict[str, list[int]]]


def load_text(length: int) -> Rows:
    """Return the pages that Python's `help` shows, as shuffled windows of `length` tokens."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))  # Some pages repeat.
    encoded = tokenizer(
        [" ".join(paragraph.split()[:length]) for paragraph in paragraphs]
    ).input_ids
    windows = [ids[:length] for ids in encoded if len(ids) >= length]
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    return [{"input_ids": windows[k], "labels": windows[k]} for k in order]


def make_trainer(
    training: Rows,
    held_out: Rows,
    budget: float,
    steps: int,
    batch_size: int,
    land: bool,
    out: Path,
) -> ConstrainedTrainer:
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL)
    lora = LoraConfig(
        r=8, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM"
    )
    arguments = transformers.TrainingArguments(
        out / "lora_budget",
        max_steps=steps,
        learning_rate=2e-3,
        per_device_train_batch_size=batch_size,
        logging_steps=max(steps // 25, 1),
        save_strategy="no",
        dataloader_pin_memory=False,
    )
    # The reference is the model with its adapters off.
    return ConstrainedTrainer(
        get_peft_model(model, lora),
        arguments,
        train_dataset=training,
        eval_dataset=held_out,
        constraints={"drift": rates.KL() <= budget},
        land=land,  # End by reading the KL on some training rows, and moving onto the budget.
    )


def plot(history: list[dict[str, float]], budget: float) -> Figure:
    records = [record for record in history if "loss" in record]
    steps = [record["step"] for record in records]
    figure = Figure(figsize=(9, 3), layout="constrained")
    panels = {
        "constraints/drift/average": "KL from the pretrained model (nats)",
        "duals/drift/multiplier": "multiplier",
        "loss": "training loss (nats)",
    }
    for axes, (key, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.plot(steps, [record[key] for record in records])
        axes.set(xlabel="step", title=title)
    figure.axes[0].axhline(budget, color="black", linestyle="--", linewidth=1, label="budget")
    figure.axes[0].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--budget", type=float, default=0.1, help="the KL allowed, in nats a token")
    parser.add_argument("--quick", action="store_true", help="a shorter run, with a rougher result")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where files are saved")
    args = parser.parse_args()
    if args.quick:
        steps, batch_size, length, held_out = 24, 1, 12, 8
    else:
        steps, batch_size, length, held_out = 120, 4, 24, 96

    rows = load_text(length)
    land = not args.quick
    trainer = make_trainer(
        rows[held_out:], rows[:held_out], args.budget, steps, batch_size, land, args.out
    )
    before = trainer.evaluate()
    trainer.train()
    after = trainer.evaluate()

    print(f"{'held-out rows':14}{'loss':>8}{'KL':>8}")
    for name, scores in (("pretrained", before), ("tuned", after)):
        print(f"{name:14}{scores['eval_loss']:>8.3f}{scores['eval_constraints/drift/value']:>8.3f}")
    print(f"{'budget':14}{args.budget:>16.3f}")

    path = args.out / "lora_budget.png"
    plot(trainer.state.log_history, args.budget).savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
