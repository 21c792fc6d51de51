"""Prune MiniLM's feed-forward units to a density, while its sentence embeddings change least.

The sentences are from Python's manual.
Needs torch_sdd with its `examples` extra and its `huggingface` extra, and downloads the model.

    python encoder_pruning.py [--density SHARE] [--quick] [--out DIR]
"""

import argparse
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
import torch.nn.functional as F
import transformers
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_sdd as sdd
from torch_sdd.huggingface import ConstrainedTrainer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"


def load_text(count: int, length: int) -> Tensor:
    """Return the first `length` tokens of `count` paragraphs of the pages that `help` shows."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    paragraphs = list(dict.fromkeys("\n\n".join(topics.values()).split("\n\n")))
    encoded = tokenizer(paragraphs, truncation=True, max_length=length).input_ids
    tokens = torch.tensor([ids for ids in encoded if len(ids) == length]).unique(dim=0)
    return tokens[torch.randperm(len(tokens), generator=torch.Generator().manual_seed(0))[:count]]


class GatedEncoder(nn.Module):
    """A frozen encoder that uses a feed-forward unit only while that unit's score is positive."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = transformers.AutoModel.from_pretrained(MODEL).requires_grad_(False)
        layers = self.encoder.encoder.layer
        self.scores = nn.Parameter(torch.ones(len(layers), self.encoder.config.intermediate_size))
        for number, layer in enumerate(layers):
            layer.intermediate.register_forward_hook(partial(self.gate, number))

    def gate(self, number: int, module: nn.Module, inputs: Any, units: Tensor) -> Tensor:
        scores = self.scores[number]
        soft = scores.sigmoid()
        return units * ((scores > 0) + (soft - soft.detach()))  # 0 or 1, with a sigmoid's gradient

    def density(self) -> Tensor:
        return (self.scores > 0).float().mean()

    def embed(self, tokens: Tensor) -> Tensor:
        self.encoder.eval()  # The embeddings to match were made without dropout.
        return self.encoder(tokens).last_hidden_state.mean(1)

    def forward(self, input_ids: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return {"loss": 1 - F.cosine_similarity(self.embed(input_ids), labels).mean()}


def train(
    model: GatedEncoder, tokens: Tensor, density: float, steps: int, batch_size: int, out: Path
) -> list[dict[str, float]]:
    def excess() -> sdd.Observation:
        # A count has no gradient, so the sigmoids stand in for it.
        soft = model.scores.sigmoid().mean()
        return sdd.Observation(soft - density, exact=model.density() - density)

    with torch.no_grad():
        embeddings = torch.cat([model.embed(batch) for batch in tokens.split(64)])
    rows = [{"input_ids": x, "labels": y} for x, y in zip(tokens, embeddings, strict=True)]
    # With every unit kept the loss has no gradient, which is what the constraint's force is set by.
    prune_by_magnitude(model, 0.9)
    arguments = transformers.TrainingArguments(
        out / "encoder_pruning",
        max_steps=steps,
        learning_rate=6 / steps,
        per_device_train_batch_size=batch_size,
        logging_steps=max(steps // 40, 1),
        save_strategy="no",
        dataloader_pin_memory=False,
    )
    constraints = {"density": sdd.Inequality(excess, tol=0.01)}
    trainer = ConstrainedTrainer(model, arguments, train_dataset=rows, constraints=constraints)
    trainer.train()
    print(f"Density after training: {model.density():.2%}")
    print(trainer.restore_feasibility(tol=0))
    return trainer.state.log_history


@torch.no_grad()
def prune_by_magnitude(model: GatedEncoder, density: float) -> None:
    """Each layer keeps the units whose incoming and outgoing weights are largest."""
    for scores, layer in zip(model.scores, model.encoder.encoder.layer, strict=True):
        sizes = layer.intermediate.dense.weight.norm(dim=1) * layer.output.dense.weight.norm(dim=0)
        ranks = sizes.argsort().argsort() / len(sizes)
        scores.copy_(ranks - (1 - density))


def plot(history: list[dict[str, float]], kept: Tensor, density: float) -> Figure:
    records = [record for record in history if "loss" in record]
    figure = Figure(figsize=(8, 3), layout="constrained")
    run_axes, layer_axes = figure.subplots(1, 2, sharey=True)
    # The constraint's value is the density less its bound.
    densities = [density + record["constraints/density/average"] for record in records]
    run_axes.plot([record["step"] for record in records], densities)
    run_axes.set(xlabel="step", ylabel="share of units kept", title="recent mean")
    layer_axes.bar(range(1, len(kept) + 1), kept.tolist())
    layer_axes.set(xlabel="layer", title="at the end")
    for axes in (run_axes, layer_axes):
        axes.axhline(density, color="black", linestyle="--", linewidth=1)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--density", type=float, default=0.4, help="the share of units to keep")
    parser.add_argument("--quick", action="store_true", help="a shorter run, with a rougher result")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where files are saved")
    args = parser.parse_args()
    if args.quick:
        steps, batch_size, length, rows = 40, 2, 8, 80
    else:
        steps, batch_size, length, rows = 300, 8, 16, 1000

    torch.manual_seed(0)
    model, tokens = GatedEncoder(), load_text(rows, length)
    held_out, training = tokens.tensor_split([rows // 5])
    with torch.no_grad():
        original = model.embed(held_out)

    @torch.no_grad()
    def describe(name: str) -> None:
        similarity = F.cosine_similarity(model.embed(held_out), original).mean()
        print(f"{name:14}{model.density():>9.2%}{similarity:>21.3f}")

    history = train(model, training, args.density, steps, batch_size, args.out)
    kept = (model.scores > 0).float().mean(1)
    print(f"{'':14}{'density':>9}{'held-out similarity':>21}")
    describe("learnt gates")
    prune_by_magnitude(model, args.density)
    describe("by magnitude")

    path = args.out / "encoder_pruning.png"
    plot(history, kept, args.density).savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
