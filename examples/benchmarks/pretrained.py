"""The figures of the page on fine-tuning: `ConstrainedTrainer` on pretrained models, one thread."""

import argparse
import gc
import math
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import accumulate, pairwise
from pydoc_data.topics import topics
from statistics import mean, median
from tempfile import gettempdir
from typing import Any

import peft
import psutil
import torch
import transformers
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

from examples.benchmarks.common import table
from torch_sdd import rates
from torch_sdd.huggingface import ConstrainedTrainer
from torch_sdd.rates._divergence import divergence

GPT, DISTILBERT = "distilbert/distilgpt2", "distilbert/distilbert-base-uncased"
TINY_BERT = "google/bert_uncased_L-2_H-128_A-2"
NO_DROPOUT = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
OPINIONS = (
    "bad awful terrible poor horrible dull weak boring rude dirty",
    "great good excellent wonderful lovely superb nice fine pleasant perfect",
)
THINGS = "food room film service staff book hotel music price view coffee show"
PLACES = {"A": "london paris berlin rome", "B": "tokyo delhi lagos lima"}

Rows = list[dict[str, Any]]


@cache
def _manual() -> Rows:
    """400 windows of 24 tokens from the pages that Python's `help` shows."""
    words = " ".join(topics.values()).split()[:30_000]
    ids = transformers.AutoTokenizer.from_pretrained(GPT)(" ".join(words)).input_ids
    windows = [ids[k : k + 24] for k in range(0, len(ids) - 24, 24)]
    return [{"input_ids": x, "labels": x} for x in random.Random(0).sample(windows, 400)]


def _reviews(count: int, noise: float, seed: int) -> Rows:
    """Generated texts of 8 tokens. Each of three opinions is against the label by chance `noise`.

    The share of good reviews is 0.8 at one site and 0.2 at the other, which the first word tells.
    """
    draw, tokenizer = random.Random(seed), transformers.AutoTokenizer.from_pretrained(TINY_BERT)
    rows = []
    for _ in range(count):
        site = draw.choice("AB")
        label = draw.random() < {"A": 0.8, "B": 0.2}[site]
        opinions = [OPINIONS[label != (draw.random() < noise)] for _ in range(3)]
        slots = [PLACES[site], THINGS, opinions[0], THINGS, *opinions[1:]]
        text = " ".join(draw.choice(slot.split()) for slot in slots)
        rows.append({"input_ids": tokenizer(text).input_ids, "label": int(label), "site": site})
    return rows


@cache
def _capitals() -> Rows:
    """The same pages in windows of 12 lower-case tokens. Each is labelled 1 if it had a capital."""
    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))  # Some pages repeat.
    text = " ".join(" ".join(paragraphs).split())
    tokenizer = transformers.AutoTokenizer.from_pretrained(TINY_BERT)
    tokens = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True)
    ids, labels = tokens.input_ids, [int(text[at].isupper()) for at, _ in tokens.offset_mapping]
    starts = range(0, len(ids) - 12, 12)
    return [{"input_ids": ids[k : k + 12], "labels": labels[k : k + 12]} for k in starts]


def _gap(bound: float) -> dict[str, Any]:
    return {"gap": rates.PositiveRate().gap(["A", "B"]).bind(groups="site") <= bound}


def _lora(**config: float) -> nn.Module:
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_pretrained(GPT, **config)
    options = {"target_modules": ["c_attn"], "fan_in_fan_out": True, "task_type": "CAUSAL_LM"}
    return peft.get_peft_model(model, peft.LoraConfig(r=8, lora_alpha=16, **options))


def _classifier(name: str, seed: int = 0, **config: float) -> nn.Module:
    torch.manual_seed(seed)
    return transformers.AutoModelForSequenceClassification.from_pretrained(name, **config)


class _StepTimes(transformers.TrainerCallback):
    """The processor time at the start of the run, and after each step."""

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self.times = [time.process_time()]

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.times.append(time.process_time())


def _trained(
    kind: type,
    model: nn.Module,
    rows: Rows,
    steps: int,
    batch_size: int,
    lr: float,
    seed: int = 0,
    **options: Any,
) -> Any:
    """A trainer after its run. Its `seconds` are the processor time of each step."""
    arguments = transformers.TrainingArguments(
        gettempdir(),
        use_cpu=True,
        max_steps=steps,
        learning_rate=lr,
        per_device_train_batch_size=batch_size,
        seed=seed,
        save_strategy="no",
        disable_tqdm=True,
    )
    clock = _StepTimes()
    trainer = kind(model, arguments, train_dataset=rows, callbacks=[clock], **options)
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.train()
    trainer.seconds = [after - before for before, after in pairwise(clock.times)]
    return trainer


def _reference(model: Any, tokens: Tensor) -> Tensor:
    """The reference's, for each next token."""
    with torch.no_grad(), model.disable_adapter():
        return model(input_ids=tokens).logits[:, :-1]


@cache
def _all_references() -> dict[tuple[int, ...], Tensor]:
    model, rows = _lora().eval(), torch.tensor([row["input_ids"] for row in _manual()])
    logits = [each for tokens in rows.split(10) for each in _reference(model, tokens)]
    return dict(zip(map(tuple, rows.tolist()), logits, strict=True))


def _stored_reference(_: Any, tokens: Tensor) -> Tensor:
    """The same from 2 GB of memory, for runs that are not timed."""
    return torch.stack([_all_references()[tuple(row)] for row in tokens.tolist()])


def _with_fixed_weight(weight: float, reference_of: Callable[..., Tensor] = _reference) -> type:
    """The baseline. It has our own lean KL, and is given a model without dropout."""

    class FixedWeight(transformers.Trainer):
        def compute_loss(self, model: nn.Module, inputs: Any, **_: Any) -> Tensor:
            outputs, reference = model(**inputs), reference_of(model, inputs["input_ids"])
            return outputs.loss + weight * divergence(outputs.logits[:, :-1], reference).mean()

    return FixedWeight


@torch.no_grad()
def _gain_and_kl(model: nn.Module) -> tuple[float, float]:
    """In eval mode, on 200 training rows, by the plain formulas: the fall in loss, and the KL."""
    model.eval()
    figures = []
    for tokens in torch.tensor([row["input_ids"] for row in _manual()[:200]]).split(10):
        own = model(input_ids=tokens).logits[:, :-1].log_softmax(-1)
        log_ratio = own - _stored_reference(model, tokens).log_softmax(-1)
        gain = log_ratio.gather(-1, tokens[:, 1:, None]).mean()
        figures.append([gain, (own.exp() * log_ratio).sum(-1).mean()])
    gain, kl = torch.tensor(figures).mean(0).tolist()
    return gain, kl


def budgets() -> Iterator[list[object]]:
    """Two fixed weights are run for each budget, and their gain is read off at our KL."""
    yield ["budget", "KL", "gain", "fixed weights: KL, gain", "share of their gain", "landing"]
    for budget in (0.05, 0.2):
        run = _manual(), 120, 4, 2e-3
        constraints = {"kl": rates.KL() <= budget}
        ours = _trained(ConstrainedTrainer, _lora(), *run, constraints=constraints)
        gain, kl = _gain_and_kl(ours.model)
        weight, points = ours.constrained_optimizer.multipliers["kl"].item(), []
        for _ in range(2):
            kind = _with_fixed_weight(weight, _stored_reference)
            baseline = _trained(kind, _lora(**NO_DROPOUT), *run)
            points.append((weight, *_gain_and_kl(baseline.model)))
            # The KL falls about as the weight rises. The next run is to land on our other side.
            weight *= points[-1][2] / kl * (1.1 if points[-1][2] > kl else 0.9)
        (_, first_gain, first_kl), (_, second_gain, second_kl) = points
        share = math.log(kl / first_kl) / math.log(second_kl / first_kl)
        theirs = first_gain + share * (second_gain - first_gain)
        runs = "; ".join(f"{w:.2f}: {k:.4f}, {g:.3f}" for w, g, k in points)
        landing = f"{_landing_cost(ours):.0%} of the training's time"
        yield [budget, f"{kl:.4f}", f"{gain:.3f}", runs, f"{gain / theirs:.1%}", landing]


def _value(trainer: ConstrainedTrainer, rows: Rows) -> float:
    return trainer.audit(rows).table()[0]["value"]


def _landing_cost(trainer: Any) -> float:
    """The last step's time, which includes the landing, over that of all the others."""
    *steps, last = trainer.seconds
    return last / sum(steps)


def _without_and_with_landing(
    make: Callable[[int], nn.Module],
    rows_of: Callable[[int], tuple[Rows, Rows]],
    seeds: int,
    constraints: Callable[[], dict[str, Any]],
) -> Iterator[list[object]]:
    """Runs of 300 steps of 32 rows. `rows_of` gives a seed's training rows and held-out rows."""
    for land in (False, True):
        values, held_out_values, accuracies, costs = [], [], [], []
        for seed in range(seeds):
            (rows, held_out), model = rows_of(seed), make(seed)
            model.get_input_embeddings().requires_grad_(False)
            run = model, rows, 300, 32, 2e-4, seed
            trainer = _trained(ConstrainedTrainer, *run, constraints=constraints(), land=land)
            trainer.args.per_device_eval_batch_size = 500
            logits, labels, _ = trainer.predict(held_out)
            values.append(f"{_value(trainer, rows):.3f}")
            held_out_values.append(f"{_value(trainer, held_out):.3f}")
            accuracies.append((logits.argmax(-1) == labels)[labels >= 0].mean())
            costs.append(_landing_cost(trainer))
        cost = f"{median(costs):.0%}, {max(costs):.0%}" if land else ""
        yield [land, " ".join(values), " ".join(held_out_values), f"{mean(accuracies):.1%}", cost]


_LANDING_COLUMNS = [
    "land",
    "on the training rows, by seed",
    "held out",
    "mean accuracy, held out",
    "landing's time over training's: median, most",
]


def gaps() -> Iterator[list[object]]:
    """A bound of 0.3, with the model's own dropout. The word embeddings are frozen."""

    def rows_of(noise: float, seed: int) -> tuple[Rows, Rows]:
        return _reviews(2000, noise, seed), _reviews(4000, noise, 100 + seed)

    yield ["noise", *_LANDING_COLUMNS]
    for noise, seeds in ((0.25, 3), (0.1, 3), (0.02, 6)):
        task = partial(_classifier, TINY_BERT), partial(rows_of, noise), seeds, partial(_gap, 0.3)
        for line in _without_and_with_landing(*task):
            yield [noise, *line]


def floors() -> Iterator[list[object]]:
    """A tagger finds the words that had capitals, with a recall of at least 0.9."""

    def tagger(seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return transformers.AutoModelForTokenClassification.from_pretrained(TINY_BERT)

    def rows_of(seed: int) -> tuple[Rows, Rows]:
        rows = random.Random(seed).sample(_capitals(), len(_capitals()))
        return rows[1000:], rows[:1000]

    yield _LANDING_COLUMNS
    yield from _without_and_with_landing(
        tagger, rows_of, 6, lambda: {"recall": rates.Recall() >= 0.9}
    )


def _peak_bytes(run: Callable[[], Any]) -> int:
    """The most that tensors took while a model trained: its weights, and what was allocated."""
    gc.collect()  # What an earlier run left would count as freed in this one.
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        model = run().model
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(accumulate(e.nbytes() for e in events)) + sum(p.nbytes for p in model.parameters())


def cost() -> Iterator[list[object]]:
    """Without dropout, under a bound that binds at once. The two take turns, in runs of 12 steps.

    Three of our first five steps probe. The peak is that of a run of three steps, and includes two.
    """
    yield ["", "first five steps (s)", "median of the later steps (s)", "peak memory (MB)"]
    model = _lora(**NO_DROPOUT)
    runs = {
        "fixed weight": (_with_fixed_weight(1.0), {}),
        "ours": (ConstrainedTrainer, {"constraints": {"kl": rates.KL() <= 1e-4}, "land": False}),
    }

    def run(name: str, steps: int) -> Any:
        kind, options = runs[name]
        return _trained(kind, model, _manual(), steps, 4, 2e-3, **options)

    turns = [{name: run(name, 12).seconds for name in runs} for _ in range(3)]
    for name in runs:
        first = median(sum(turn[name][:5]) for turn in turns)
        later = median(seconds for turn in turns for seconds in turn[name][5:])
        peak = _peak_bytes(partial(run, name, 3))
        yield [name, f"{first:.2f}", f"{later:.3f}", f"{peak / 1e6:.0f}"]


@contextmanager
def _resident_memory() -> Iterator[list[int]]:
    """Readings of the process's memory, every 2 ms."""
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            readings.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield readings
    finally:
        done.set()
        watcher.join()


def restoration(count: int = 2000) -> Iterator[list[object]]:
    """DistilBERT, after 20 steps under an idle bound, is moved to a gap of 0.1 less."""
    yield ["gap before", "success", "steps", "copies of the weights", "seconds", "training passes"]
    rows, constraints = _reviews(count, 0.25, 0), _gap(1.0)
    model = _classifier(DISTILBERT, dropout=0.0, attention_dropout=0.0, seq_classif_dropout=0.0)
    trainer = _trained(ConstrainedTrainer, model, rows, 20, 32, 5e-5, constraints=constraints)
    trainer.args.per_device_eval_batch_size = 100
    before = _value(trainer, rows)
    constraints["gap"].bound = before - 0.1
    start = time.thread_time()
    with _resident_memory() as readings:
        done = trainer.restore_feasibility(tol=0)
    seconds = time.thread_time() - start
    copies = (max(readings) - readings[0]) / sum(p.nbytes for p in model.parameters())
    passes = seconds / (median(trainer.seconds) * len(rows) / 32)
    yield [
        f"{before:.3f}",
        done.success,
        done.steps,
        f"{copies:.1f}",
        int(seconds),
        f"{passes:.1f}",
    ]


def memory() -> Iterator[list[object]]:
    """The same on 192 rows, which is quicker, and holds as much."""
    return restoration(192)


PARTS = {part.__name__: part for part in (budgets, gaps, floors, cost, restoration, memory)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    names = parser.parse_args().parts
    torch.set_num_threads(1)
    transformers.logging.disable_progress_bar()
    for name in names:
        header, *rows = PARTS[name]()
        print(f"## {name}\n\n{PARTS[name].__doc__}\n\n{table(header, rows)}\n", flush=True)


if __name__ == "__main__":
    main()
