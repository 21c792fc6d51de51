"""The ten benchmark problems, stated without reference to any method that solves them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.datasets import Adult, batches, load_adult, load_digits


class Reading(NamedTuple):
    """A constraint as one batch sees it: `value` should be 0, or at most 0."""

    value: Tensor
    weight: Tensor | None = None  # rows behind each component; where 0, the value is 0 too
    index: Tensor | None = None  # which components these are, if not all of them


Measurement = tuple[Tensor, Reading]


class Score(NamedTuple):
    """The objective and the worst violation over a whole data set."""

    objective: float
    violation: float
    held_out_objective: float | None = None
    held_out_violation: float | None = None


@dataclass(frozen=True, kw_only=True)
class Task:
    """A freshly initialised model and its problem. Training changes the model: use it once."""

    name: str
    seed: int
    model: nn.Module
    measure: Callable[[Tensor], Measurement]  # row indices -> (loss, reading)
    equality: bool
    size: int  # components of the constraint
    tolerance: float
    rows: int
    batch_size: int
    lr: float
    steps: int = 1500
    indexed: bool = False  # whether readings carry an index
    measure_held_out: Callable[[], Measurement] | None = None

    def batches(self) -> Iterator[Tensor]:
        """Return the same endless sequence of row indices on every call."""
        return batches(self.rows, self.batch_size, self.seed)

    def measure_all(self) -> Measurement:
        """Measure on the whole training set."""
        return self.measure(torch.arange(self.rows))

    def score(self) -> Score:
        """Score the current weights. A figure that is not finite makes its pair infinite."""
        figures = self._summarise(*self.measure_all())
        if self.measure_held_out is None:
            return Score(*figures)
        return Score(*figures, *self._summarise(*self.measure_held_out()))

    def _summarise(self, loss: Tensor, reading: Reading) -> tuple[float, float]:
        excess = reading.value.abs() if self.equality else reading.value.relu()
        figures = loss.item(), excess.max().item()
        return figures if all(map(math.isfinite, figures)) else (math.inf, math.inf)


def _mlp(seed: int, *widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    torch.manual_seed(seed)
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def _squared_norm(model: nn.Module) -> Tensor:
    return nn.utils.parameters_to_vector(model.parameters()).square().sum()


def _group_means(values: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
    rows = torch.bincount(groups, minlength=count).to(values.dtype)
    return values.new_zeros(count).index_add(0, groups, values) / rows.clamp(min=1), rows


def _adult_task(
    name: str,
    seed: int,
    model: nn.Module,
    measure: Callable[[Adult], Measurement],
    **settings: float,
) -> Task:
    train, held_out = load_adult()
    return Task(
        name=name,
        seed=seed,
        model=model,
        measure=lambda rows: measure(Adult(*(column.index_select(0, rows) for column in train))),
        measure_held_out=lambda: measure(held_out),
        rows=len(train.y),
        **{"batch_size": 256, "lr": 3e-3, **settings},
    )


def _digits_task(
    name: str,
    seed: int,
    model: nn.Module,
    measure: Callable[[Tensor, Tensor], Measurement],
    **settings: float,
) -> Task:
    """Build a task whose `measure` takes each row's cross-entropy and the row indices."""
    x, y = load_digits()
    return Task(
        name=name,
        seed=seed,
        model=model,
        measure=lambda rows: measure(
            F.cross_entropy(model(x[rows]), y[rows], reduction="none"), rows
        ),
        rows=len(y),
        **{"batch_size": 128, "lr": 1e-2, **settings},
    )


def _adult_width() -> int:
    return load_adult()[0].x.shape[1]


def parity(
    seed: int, name: str = "Adult, parity", tolerance: float = 0.002, **settings: float
) -> Task:
    """Predict income while men and women get the same mean predicted probability."""
    model = _mlp(seed, _adult_width(), 64, 1)

    def measure(data: Adult) -> Measurement:
        logits = model(data.x).squeeze(1)
        means, rows = _group_means(logits.sigmoid(), data.sex, 2)
        # A difference of two means is only as well measured as the smaller group.
        weight = rows.amin(0, keepdim=True)
        reading = Reading(means.diff() * (weight > 0), weight)
        return F.binary_cross_entropy_with_logits(logits, data.y), reading

    return _adult_task(
        name, seed, model, measure, equality=True, size=1, tolerance=tolerance, **settings
    )


def ten_groups(seed: int) -> Task:
    """Keep each race-and-sex group's mean probability within 0.02 of everyone's."""
    model = _mlp(seed, _adult_width(), 64, 1)

    def measure(data: Adult) -> Measurement:
        logits = model(data.x).squeeze(1)
        scores = logits.sigmoid()
        means, rows = _group_means(scores, 2 * data.race + data.sex, 10)
        gaps, weight = means - scores.mean(), rows.repeat(2)
        reading = Reading((torch.cat([gaps, -gaps]) - 0.02) * (weight > 0), weight)
        return F.binary_cross_entropy_with_logits(logits, data.y), reading

    return _adult_task(
        "Adult, ten groups", seed, model, measure, equality=False, size=20, tolerance=0.005
    )


def class_losses(seed: int) -> Task:
    """Find the smallest weights and biases that give every class a mean loss of at most 0.1."""
    model = _mlp(seed, 64, 64, 10)
    _, labels = load_digits()

    def measure(losses: Tensor, rows: Tensor) -> Measurement:
        means, weight = _group_means(losses, labels[rows], 10)
        return _squared_norm(model) / 2, Reading((means - 0.1) * (weight > 0), weight)

    return _digits_task(
        "Digits, loss per class", seed, model, measure, equality=False, size=10, tolerance=0.005
    )


def orthonormal(seed: int) -> Task:
    """Classify digits with W Wᵀ = I in both layers; the biases are free."""
    model = _mlp(seed, 64, 32, 10)
    matrices = model[0].weight, model[2].weight

    def measure(losses: Tensor, rows: Tensor) -> Measurement:
        errors = [(w @ w.T - torch.eye(len(w))).flatten() for w in matrices]
        return losses.mean(), Reading(torch.cat(errors))

    size = sum(len(w) ** 2 for w in matrices)
    return _digits_task(
        "Digits, orthonormal rows", seed, model, measure, equality=True, size=size, tolerance=0.001
    )


def norm_budget(seed: int) -> Task:
    """Classify digits while the squares of all weights and biases sum to at most 60."""
    model = _mlp(seed, 64, 64, 10)

    def measure(losses: Tensor, rows: Tensor) -> Measurement:
        return losses.mean(), Reading((_squared_norm(model) - 60).reshape(1))

    return _digits_task(
        "Digits, norm budget", seed, model, measure, equality=False, size=1, tolerance=0.06
    )


def ritz(seed: int) -> Task:
    """Solve −u″ = 4π² sin 2πx + 8 by least energy, with u held at 0 at both ends of [0, 1]."""
    model = _mlp(seed, 1, 32, 32, 1, activation=nn.Tanh)
    grid = torch.linspace(0, 1, 64).unsqueeze(1)
    source = 4 * math.pi**2 * torch.sin(2 * math.pi * grid) + 8

    @torch.enable_grad()  # the energy needs u′ even when the caller wants no gradients
    def measure(rows: Tensor) -> Measurement:
        x = grid.clone().requires_grad_()
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        return (slope.square() / 2 - source * u).mean(), Reading(u[[0, -1], 0])

    return _grid_task("Ritz energy", seed, model, measure, points=len(grid), size=2)


def whitening(seed: int) -> Task:
    """Predict income through 8 linear features whose covariance is the identity."""
    encoder = _mlp(seed, _adult_width(), 64, 8)
    head = nn.Linear(8, 1)
    i, j = torch.triu_indices(8, 8)

    def measure(data: Adult) -> Measurement:
        code = encoder(data.x)
        centred = code - code.mean(0)
        error = centred.T @ centred / (len(code) - 1) - torch.eye(8)
        loss = F.binary_cross_entropy_with_logits(head(code).squeeze(1), data.y)
        return loss, Reading(error[i, j])

    model = nn.Sequential(encoder, head)
    return _adult_task(
        "Adult, white bottleneck", seed, model, measure, equality=True, size=len(i), tolerance=0.02
    )


def max_entropy(seed: int) -> Task:
    """Minimise ∫ p log p on [−5, 5] with mass 1, mean 1 and fourth moment 20; p = exp(net)."""
    model = _mlp(seed, 1, 32, 32, 1, activation=nn.Tanh)
    edges = torch.linspace(-5, 5, 129)
    grid, widths = (edges[1:] + edges[:-1]) / 2, edges.diff()
    powers = torch.stack([grid**0, grid, grid**4])
    targets = torch.tensor([1.0, 1.0, 20.0])

    def measure(rows: Tensor) -> Measurement:
        log_density = model(grid.unsqueeze(1)).squeeze(1)
        mass = log_density.exp() * widths
        return mass @ log_density, Reading(powers @ mass - targets)

    return _grid_task("Greatest entropy", seed, model, measure, points=len(grid), size=3)


def _grid_task(
    name: str,
    seed: int,
    model: nn.Module,
    measure: Callable[[Tensor], Measurement],
    *,
    points: int,
    size: int,
) -> Task:
    """Build a task with equalities in which every step sees the whole grid."""
    return Task(
        name=name,
        seed=seed,
        model=model,
        measure=measure,
        equality=True,
        size=size,
        tolerance=0.001,
        rows=points,
        batch_size=points,
        lr=1e-2,
    )


def sample_losses(seed: int) -> Task:
    """Find the smallest weights and biases that give every single digit a loss of at most 0.1."""
    model = _mlp(seed, 64, 64, 10)

    def measure(losses: Tensor, rows: Tensor) -> Measurement:
        return _squared_norm(model) / 2, Reading(losses - 0.1, index=rows)

    return _digits_task(
        "Digits, loss per sample",
        seed,
        model,
        measure,
        equality=False,
        size=len(load_digits()[1]),
        tolerance=0.02,
        indexed=True,
        batch_size=256,
    )


TASKS: dict[int, Callable[[int], Task]] = {
    1: parity,
    2: partial(
        parity,
        name="Adult, parity, small batches",
        tolerance=0.004,
        batch_size=32,
        lr=1e-3,
        steps=4000,
    ),
    3: ten_groups,
    4: class_losses,
    5: orthonormal,
    6: norm_budget,
    7: ritz,
    8: whitening,
    9: max_entropy,
    10: sample_losses,
}
