"""What a step costs in time and memory, beside other libraries and loops written by hand.

    python -m examples.benchmarks.cost --device cuda

On the CPU, times are CPU time on one thread. On an accelerator they are wall-clock time, until it
has finished. Either is a mean from the first step on, so it includes the probes. Methods take
turns, so that they share whatever else the machine is doing; and where a run is repeated, each
turn counts with its median. The figures for memory are the CPU's, and need Linux.
"""

import argparse
import math
import multiprocessing
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cooper
import numpy as np
import torch
import torch.nn.functional as F
from humancompatible.train.dual_optim import ALM
from torch import Tensor, nn
from torch.optim import SGD, Adagrad, Adam, AdamW, Optimizer, SparseAdam

import torch_sdd as sdd
from examples.benchmarks import report
from examples.benchmarks.data import batches, load_adult

Step = Callable[[], Any]
Forward = Callable[[], tuple[Tensor, Tensor]]  # The next batch's loss, and its h.
Method = Callable[[Optimizer, Forward, int], Step]  # The integer is the length of h.
Figures = dict[str, dict[str, float]]
Times = dict[str, np.ndarray]
Shapes = list[tuple[int, ...]]

CPU = torch.device("cpu")
DUAL_STEP = 0.01
# Settings of glibc's allocator. With the first, freed tensors go back to the system at once, so
# a peak is of live ones. With the second they never do, so a temporary costs no page faults.
RETURN_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "65536"}
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**30)}


def _now(device: torch.device) -> float:
    if device == CPU:
        return time.process_time()
    torch.accelerator.synchronize(device)
    return time.perf_counter()


def _turns(steps: Mapping[str, Step], turns: int, length: int, device: torch.device) -> Times:
    """The milliseconds that a step of each method took, in each of its turns of `length` steps."""
    torch.set_num_threads(1)
    times, order = {name: np.zeros(turns) for name in steps}, list(steps)
    for turn in range(turns):
        for name in order:
            start = _now(device)
            for _ in range(length):
                steps[name]()
            times[name][turn] = 1e3 * (_now(device) - start) / length
        order.reverse()
    return times


def _race(
    makers: Mapping[str, Callable[[], Step]],
    turns: int,
    length: int,
    runs: int = 1,
    device: torch.device = CPU,
) -> Times:
    """The same over new runs, after one that has paid for what is done once in a process."""
    _turns({name: make() for name, make in makers.items()}, 1, 2, device)
    found = [
        _turns({name: make() for name, make in makers.items()}, turns, length, device)
        for _ in range(runs)
    ]
    # The machine's speed drifts, so each turn is compared with its neighbours' before the median.
    times = np.array([list(run.values()) for run in found])
    pace = times.sum(1, keepdims=True)
    return dict(zip(makers, np.median(times / pace, 0) * np.median(pace, 0), strict=True))


def _means(times: Times, turns: int | None = None) -> dict[str, float]:
    return {name: float(each[:turns].mean()) for name, each in times.items()}


def in_new_process(allocator: Mapping[str, str], function: Callable[..., Any], *args: Any) -> Any:
    spawn = multiprocessing.get_context("spawn")
    with patch.dict(os.environ, allocator), ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(function, *args).result()


def _resident(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def growth(make: Callable[[], Step], tiny: Callable[[], Step], count: int) -> float:
    _turns({"loads the code": tiny()}, 1, 10, CPU)
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before = _resident("VmRSS")
    _turns({"run": make()}, 1, count, CPU)
    return _resident("VmHWM") - before


def _megabytes(make: Callable[[], Step], tiny: Callable[[], Step], count: int) -> float:
    """The growth in peak resident memory from building a run and taking `count` steps."""
    return in_new_process(RETURN_MEMORY, growth, make, tiny, count)


# The methods, on one vector of equalities.


def _device_of(base: Optimizer) -> torch.device:
    return base.param_groups[0]["params"][0].device


def _ours(base: Optimizer, forward: Forward, size: int) -> Step:
    opt = sdd.ConstrainedOptimizer(base, {"h": lambda h: h})

    def step() -> None:
        loss, h = forward()
        opt.zero_grad()
        opt.augment(loss, h=h).backward()
        opt.step()

    return step


def _unconstrained(base: Optimizer, forward: Forward, size: int) -> Step:
    def step() -> None:
        loss, _ = forward()
        base.zero_grad()
        loss.backward()
        base.step()

    return step


def _by_hand(base: Optimizer, forward: Forward, size: int) -> Step:
    multipliers = torch.zeros(size, device=_device_of(base))

    def step() -> None:
        loss, h = forward()
        base.zero_grad()
        multipliers.add_(h.detach(), alpha=DUAL_STEP)
        (loss + multipliers @ h).backward()
        base.step()

    return step


def _humancompatible(base: Optimizer, forward: Forward, size: int) -> Step:
    # With no penalty, which is its cheapest setting.
    settings = {"is_ineq": False, "dual_range": (-math.inf, math.inf), "device": _device_of(base)}
    dual = ALM(m=size, lr=DUAL_STEP, penalty=0.0, **settings)

    def step() -> None:
        loss, h = forward()
        base.zero_grad()
        dual.forward_update(loss, h).backward()
        base.step()

    return step


def _cooper(base: Optimizer, forward: Forward, size: int) -> Step:
    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self) -> cooper.CMPState:
            loss, h = forward()
            observed = {self.h: cooper.ConstraintState(violation=h)}
            return cooper.CMPState(loss=loss, observed_constraints=observed)

    problem, multiplier = (
        Problem(),
        cooper.multipliers.DenseMultiplier(size, device=_device_of(base)),
    )
    problem.h = cooper.Constraint(cooper.ConstraintType.EQUALITY, multiplier=multiplier)
    dual = torch.optim.SGD(problem.dual_parameters(), DUAL_STEP, maximize=True)
    # The multipliers move first, which needs only one forward pass a step.
    return cooper.optim.AlternatingDualPrimalOptimizer(problem, base, dual).roll


# The problems.


def _adult(method: Method, size: int, device: torch.device = CPU) -> Step:
    """Equal mean scores for women and men, as one gap or as each one's gap from everyone."""
    data, _ = load_adult()
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(data.x.shape[1], 64), nn.ReLU(), nn.Linear(64, 1))
    model, rows = model.to(device), batches(len(data.y), 256, seed=0)
    columns = [column.to(device) for column in (data.x, data.y, data.sex)]

    def forward() -> tuple[Tensor, Tensor]:
        batch = next(rows).to(device, non_blocking=True)
        x, y, sex = (column.index_select(0, batch) for column in columns)
        logits = model(x).squeeze(1)
        scores = logits.sigmoid()
        means = scores.new_zeros(2).index_add(0, sex, scores) / sex.bincount(minlength=2)
        h = means.diff() if size == 1 else means - scores.mean()
        return F.binary_cross_entropy_with_logits(logits, y), h

    return method(Adam(model.parameters(), 3e-3), forward, size)


def _layers(by_hand: bool, on_outputs: bool, device: torch.device) -> Step:
    """A residual network, with a given mean square for each layer's weights or outputs."""
    torch.manual_seed(0)
    layers = nn.ModuleList(nn.Linear(32, 32) for _ in range(100)).to(device)
    base = Adam(layers.parameters(), 1e-3)
    data = cycle(torch.randn(50, 64, 32).to(device))

    def forward() -> tuple[Tensor, list[Tensor]]:
        x = given = next(data)
        held: list[Any] = []
        for layer in layers:
            output = layer(x).tanh()
            held.append(output if on_outputs else layer.weight)
            x = x.add(output, alpha=0.1)
        return F.mse_loss(x, given.roll(1, 1)), held

    def excess(index: int, held: list[Tensor]) -> Tensor:
        return held[index].square().mean() - (0.1 if on_outputs else 0.005)

    constraints = {f"layer{k}": partial(excess, k) for k in range(len(layers))}
    if by_hand:

        def stacked() -> tuple[Tensor, Tensor]:
            loss, held = forward()
            return loss, torch.stack([h(held) for h in constraints.values()])

        return _by_hand(base, stacked, len(layers))
    opt = sdd.ConstrainedOptimizer(base, constraints)

    def step() -> None:
        loss, held = forward()
        opt.zero_grad()
        opt.augment(loss, held=held).backward()
        opt.step()

    return step


def _llama(method: Method, width: int, device: torch.device = CPU) -> Step:
    """Next-token prediction on random text, with the mean log-partition held at a target."""
    from transformers import LlamaConfig, LlamaForCausalLM  # Slow to import.

    torch.manual_seed(0)
    config = LlamaConfig(
        vocab_size=8 * width,
        hidden_size=width,
        intermediate_size=8 * width // 3,
        num_hidden_layers=4,
        num_attention_heads=4,
        use_cache=False,
    )
    model = LlamaForCausalLM(config).to(device)
    text = cycle(torch.randint(config.vocab_size, (50, 4, 64)).to(device))

    def forward() -> tuple[Tensor, Tensor]:
        tokens = next(text)
        output = model(tokens, labels=tokens)
        return output.loss, output.logits.logsumexp(-1).mean().view(1) - 5

    return method(AdamW(model.parameters(), 3e-4), forward, 1)


def _embedding(method: Method, kind: Callable[..., Optimizer], device: torch.device) -> Step:
    """1,024 rows of a sparse table of 16 million weights, with their mean held at a target."""
    torch.manual_seed(0)
    table = nn.Embedding(500_000, 32, sparse=True).to(device)

    def forward() -> tuple[Tensor, Tensor]:
        found = table(torch.randint(len(table.weight), (1024,), device=device))
        return found.square().mean(), found.mean() - 0.5

    return method(kind(table.parameters(), lr=0.01), forward, 1)


def _update(kind: type[Adam], shapes: Shapes, device: torch.device, operator: Any = None) -> Step:
    """The optimizer's step alone, on a loss and gradients that were made beforehand."""
    torch.manual_seed(0)
    params = [nn.Parameter(0.05 * torch.randn(shape).to(device)) for shape in shapes]
    gradients = cycle([[0.01 * torch.randn(s).to(device) for s in shapes] for _ in range(3)])
    base, loss = kind([{"params": params, "prox": operator}], 1e-3), torch.ones((), device=device)
    opt = base if operator is None else sdd.ConstrainedOptimizer(base, {})

    def closure() -> Tensor:
        for param, gradient in zip(params, next(gradients), strict=True):
            param.grad = gradient
        return loss

    return partial(opt.step, closure)


def _dense(size: int) -> Step:
    x = torch.zeros(size, requires_grad=True)
    target = torch.linspace(-1, 1, size)
    constraint = sdd.Inequality(lambda: x - target)
    opt = sdd.ConstrainedOptimizer(Adam([x], 1e-2), {"below": constraint})

    def step() -> None:
        opt.zero_grad()
        opt.augment(x.square().sum()).backward()
        opt.step()

    return step


def _indexed(size: int) -> Step:
    model = nn.Linear(16, 1)
    constraint = sdd.Inequality(lambda out, rows: sdd.Observation(out - 1, index=rows), size=size)
    opt = sdd.ConstrainedOptimizer(Adam(model.parameters(), 1e-2), {"cap": constraint})

    def step() -> None:
        out = model(torch.randn(256, 16)).squeeze(1)
        opt.zero_grad()
        opt.augment((out - 2).square().mean(), out=out, rows=torch.randint(size, (256,))).backward()
        opt.step()

    return step


# The measurements. With `quick`, each takes a few steps to show that it runs.


def small_mlp(quick: bool = False, device: torch.device = CPU) -> Figures:
    """Against the other libraries, where fixed costs show most. Probes thin out as a run goes."""
    methods = {"torch_sdd": _ours, "humancompatible-train": _humancompatible, "Cooper": _cooper}
    early, turns, length, runs = (1, 2, 2, 1) if quick else (30, 150, 10, 5)
    results = {}
    for size, label in ((1, "one component"), (2, "two components")):
        makers = {name: partial(_adult, method, size, device) for name, method in methods.items()}
        times = _race(makers, turns, length, runs, device)
        for count in (early, turns):
            results[f"small MLP, {label}, {count * length:,} steps, ms"] = _means(times, count)
    return results


def named_constraints(quick: bool = False, device: torch.device = CPU) -> Figures:
    """One constraint for each of 100 layers. Those on outputs are the dearer to probe."""
    results, sides = {}, {"torch_sdd": False, "by hand": True}
    for on_outputs, label in ((False, "weights"), (True, "outputs")):
        makers = {name: partial(_layers, side, on_outputs, device) for name, side in sides.items()}
        times = _race(makers, 1 if quick else 100, 5, device=device)
        results[f"100 constraints on {label}, ms"] = _means(times)
    return results


def llama(quick: bool = False, device: torch.device = CPU) -> Figures:
    """A four-layer language model of 2.4 million weights."""
    methods, count = {"torch_sdd": _ours, "by hand": _by_hand}, 2 if quick else 250
    makers = {name: partial(_llama, method, 192, device) for name, method in methods.items()}
    results = {"Llama, ms": _means(_race(makers, count // 2, 2, device=device))}
    if device == CPU:
        results["Llama, MB"] = {
            name: _megabytes(makers[name], partial(_llama, method, 8), count)
            for name, method in methods.items()
        }
    return results


def sparse(quick: bool = False, device: torch.device = CPU) -> Figures:
    """A whole step with a constraint against one with none, where few weights have a gradient."""
    results = {}
    for kind in (SparseAdam, Adagrad, SGD):
        methods = {"torch_sdd": _ours, kind.__name__: _unconstrained}
        makers = {name: partial(_embedding, m, kind, device) for name, m in methods.items()}
        times = _race(makers, 1 if quick else 30, 10, 1 if quick else 3, device)
        results[f"sparse embedding, {kind.__name__}, ms"] = _means(times)
    return results


def _prox_times(kinds: list[type[Adam]], quick: bool, remark: str, device: torch.device) -> Figures:
    layouts: dict[str, Shapes] = {
        "one tensor": [(1000, 1000)],
        "12 tensors": [(408, 408), (408,)] * 6,
    }
    results = {}
    for kind in kinds:
        for layout, shapes in layouts.items():
            own = partial(_update, kind, shapes, device)
            for operator in (sdd.prox.L1(1e-3), sdd.prox.Box(-0.1, 0.1)):
                makers = {"torch_sdd": partial(own, operator), kind.__name__: own}
                times = _race(makers, 1 if quick else 15, 4, 1 if quick else 3, device)
                title = f"{kind.__name__} with {type(operator).__name__}, {layout}{remark}, ms"
                results[title] = _means(times)
    return results


def prox(quick: bool = False, device: torch.device = CPU) -> Figures:
    """A whole step with a prox against the base's own, at a million weights.

    Page faults can triple Adam's own time on the CPU, so it is measured with and without them.
    """
    if device != CPU:
        return _prox_times([Adam, AdamW], quick, "", device)
    kept = in_new_process(KEEP_MEMORY, _prox_times, [Adam, AdamW], quick, ", no page faults", CPU)
    return in_new_process({}, _prox_times, [Adam], quick, "", CPU) | kept


def components(quick: bool = False) -> Figures:
    """How the cost of one constraint grows with its size."""
    sizes, results = (1000, 10_000) if quick else (100_000, 1_000_000), {}
    for label, build in (("dense", _dense), ("indexed", _indexed)):
        makers = {f"{size:,}": partial(build, size) for size in sizes}
        results[f"{label} components, ms"] = _means(_race(makers, 1 if quick else 50, 30))
        results[f"{label} components, MB"] = {
            name: _megabytes(make, partial(build, 300), 2 if quick else 300)
            for name, make in makers.items()
        }
    return results


COMPARISONS = {part.__name__: part for part in (small_mlp, named_constraints, llama, sparse, prox)}


def measure(quick: bool) -> Figures:
    """Every figure on the CPU; or with `quick`, a few steps of the small MLP."""
    parts = [small_mlp] if quick else [*COMPARISONS.values(), components]
    return {title: figures for part in parts for title, figures in part(quick).items()}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="What a step costs, beside the peers.")
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, mps, ...")
    parser.add_argument("--parts", nargs="+", choices=COMPARISONS, default=list(COMPARISONS))
    parser.add_argument("--quick", action="store_true", help="a few steps, to show that it runs")
    options = parser.parse_args(arguments)
    try:
        device = torch.zeros((), device=options.device).device
    except (AssertionError, RuntimeError) as error:
        parser.error(f"this torch cannot use --device {options.device}: {error}")
    results: Figures = {}
    for name in options.parts:
        try:
            results |= COMPARISONS[name](options.quick, device)
        except NotImplementedError as error:  # Not every device has sparse tensors.
            print(f"Left out {name}: {str(error).splitlines()[0]}\n")
    label = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"torch {torch.__version__} on {label}\n\n{report.cost(results)}")


if __name__ == "__main__":
    main()
