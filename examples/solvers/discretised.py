"""Problems on a grid of n points, whose Jacobians are large and sparse in different ways."""

import math
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_sdd as sdd


class Problem(NamedTuple):
    """The first three arguments of `solve`."""

    objective: Callable[[], Tensor]
    params: list[dict[str, Any]]
    constraints: dict[str, Any]


def _weights(*shape: int, value: float = 0.0) -> Tensor:
    return torch.full(shape, value, requires_grad=True)


def control(n: int) -> Problem:
    """Least ½ mean((y - sin 2πt)² + 0.1u²), with y' = u - y³ by Euler steps, y(0) = 1, |u| ≤ 1."""
    y, u, target = _weights(n), _weights(n), (2 * math.pi * torch.arange(1, n + 1) / n).sin()

    def dynamics() -> Tensor:
        before = torch.cat([torch.ones(1), y[:-1]])
        return y - before - (u - before**3) / n

    return Problem(
        lambda: ((y - target).square() + 0.1 * u.square()).mean() / 2,
        [{"params": [y]}, {"params": [u], "prox": sdd.prox.Box(-1, 1)}],
        {"dynamics": dynamics},
    )


def oscillator(n: int) -> Problem:
    """Van der Pol's oscillator, steered to rest by trapezoid steps under a floor on its speed."""
    x, u = _weights(n + 1, 2), _weights(n + 1)

    def dynamics() -> Tensor:
        place, speed = x.T
        rate = torch.stack([speed, (1 - place**2) * speed - place + u], 1)
        return x.diff(dim=0) - (rate[1:] + rate[:-1]) * 2.5 / n

    return Problem(
        lambda: 5 * (x.square().sum(1) + u.square()).mean(),
        [{"params": [x, u]}],
        {
            "dynamics": dynamics,
            "start": lambda: x[0] - torch.tensor([1.0, 0.0]),
            "floor": sdd.Inequality(lambda: -0.4 - x[:, 1]),
        },
    )


def heating(n: int) -> Problem:
    """Heat a square plate towards a profile, with -Δy + y³ = u, 0 ≤ u ≤ 25 and a total of heat."""
    side = round(n**0.5)
    y, u = _weights(side, side), _weights(side, side)
    wave = (math.pi * torch.arange(1, side + 1) / (side + 1)).sin()

    def balance() -> Tensor:
        z = torch.nn.functional.pad(y, (1, 1, 1, 1))
        neighbours = z[2:, 1:-1] + z[:-2, 1:-1] + z[1:-1, 2:] + z[1:-1, :-2]
        return 4 * y - neighbours + (y**3 - u) / (side + 1) ** 2

    return Problem(
        lambda: ((y - 2 * wave.outer(wave)).square() + 1e-3 * u.square()).mean(),
        [{"params": [y]}, {"params": [u], "prox": sdd.prox.Box(0, 25)}],
        {"balance": balance, "total": sdd.Inequality(lambda: u.mean() - 8)},
    )


def fastest(n: int) -> Problem:
    """Move a mass one unit in the least time, against drag. Every row reads the duration."""
    place, speed, push = _weights(n + 1), _weights(n + 1), _weights(n)
    duration = _weights(1, value=3.0)
    place.data.copy_(torch.linspace(0, 1, n + 1))
    return Problem(
        lambda: duration.sum() + 0.05 * push.square().mean(),
        [
            {"params": [place, speed]},
            {"params": [push], "prox": sdd.prox.Box(-1, 1)},
            {"params": [duration], "prox": sdd.prox.Box(0.1, 10)},
        ],
        {
            "place": lambda: place.diff() - duration / n * speed[:-1],
            "speed": lambda: speed.diff() - duration / n * (push - 0.2 * speed[:-1] ** 2),
            "ends": lambda: torch.stack([place[0], speed[0], place[-1] - 1, speed[-1]]),
        },
    )


def obstacle(n: int) -> Problem:
    """A taut string over a bump. Its objective is stiff, and its constraints are not."""
    y, t = _weights(n), torch.arange(1, n + 1) / (n + 1)
    return Problem(
        lambda: torch.nn.functional.pad(y, (1, 1)).diff().square().sum() * (n + 1) / 2,
        [{"params": [y]}],
        {"above": sdd.Inequality(lambda: 0.3 - 4 * (t - 0.4) ** 2 - y)},
    )


def chain(n: int) -> Problem:
    """A hanging chain of n rigid links, half as long again as the gap that it spans."""
    t = torch.arange(1, n) / n
    joints = torch.stack([t, -2 * t * (1 - t)], 1).requires_grad_()

    def links() -> Tensor:
        whole = torch.cat([torch.zeros(1, 2), joints, torch.tensor([[1.0, 0.0]])])
        return whole.diff(dim=0).square().sum(1) * n - 1.5**2 / n

    return Problem(lambda: joints[:, 1].mean(), [{"params": [joints]}], {"links": links})


PROBLEMS = {f.__name__: f for f in (control, oscillator, heating, fastest, obstacle, chain)}


def measured(name: str, n: int) -> dict[str, Any]:
    """One solve in float64, with its CPU time and the growth of the process's peak memory."""
    dtype = torch.get_default_dtype()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    try:
        sdd.solve(*control(80))  # Loads the code that every size needs.
        peak, began = _peak_megabytes(), time.process_time()
        result = sdd.solve(*PROBLEMS[name](n))
    finally:
        torch.set_default_dtype(dtype)
    row = {key: getattr(result, key) for key in ("converged", "objective", "evaluations")}
    costs = {"seconds": time.process_time() - began, "MB": _peak_megabytes() - peak}
    return {"problem": name, "points": n} | row | costs


def _peak_megabytes() -> float:
    """0 on a system other than Linux."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else 0.0
