"""Four tasks that were set aside while the controller was designed. Do not tune on them."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn

from examples.benchmarks.tasks.base import Measurement, Reading, Task, constant, free, mlp, seeded


def portfolio(seed: int) -> Task:
    """Maximise the return of 30 assets while the worst 5% of months lose at most 4% on average.

    After Krokhmal, Palmquist and Uryasev (2002). The value at risk is one more unknown, and few
    rows of a batch lie beyond it. Returns are in percent, from a factor model with heavy tails.
    """
    market, assets, months = seeded(0), 30, 4096
    risk = torch.linspace(0.1, 1, assets)
    loadings = risk * (0.6 + torch.randn(3, assets, generator=market))
    shocks = 2 * torch.randn(months, 3, generator=market) @ loadings
    shocks += 3 * risk * torch.randn(months, assets, generator=market)
    shocks /= torch.randn(months, 5, generator=market).square().mean(1, keepdim=True).sqrt()
    means = 0.1 + risk * (0.6 + 0.8 * torch.rand(assets, generator=market))
    returns = means + shocks - shocks.mean(0)
    model, unknowns = free(0.1 * torch.randn(assets + 1, generator=seeded(seed)))

    def measure(rows: Tensor) -> Measurement:
        shares, at_risk = unknowns[:-1].softmax(0), unknowns[-1:]
        beyond = (-(returns[rows] @ shares) - at_risk).relu().mean()
        return -(means @ shares), Reading(at_risk + beyond / 0.05 - 4)

    return Task(
        name="Portfolio under a tail-risk limit",
        seed=seed,
        model=model,
        measure=measure,
        equality=False,
        size=1,
        rows=months,
        batch_size=256,
        lr=2e-2,
        steps=1200,
        base=torch.optim.RMSprop,
        schedule=lambda progress: 0.01**progress,
        tolerance=0.04,
    )


def truss(seed: int) -> Task:
    """Find the lightest ten-bar truss with stresses within 25 ksi and deflections within 2 in.

    The structure is that of Schmit and Farshi (1974). The weight is in pounds, the constraints are
    shares of their limits, and the unknowns are the logarithms of the areas above 0.1 in².
    """
    joints = 360 * torch.tensor([[2.0, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    tails = torch.tensor([4, 2, 5, 3, 3, 1, 4, 5, 2, 3])
    heads = torch.tensor([2, 0, 3, 1, 2, 0, 3, 2, 1, 0])
    lengths = (joints[heads] - joints[tails]).norm(dim=1)
    directions = (joints[heads] - joints[tails]) / lengths.unsqueeze(1)
    incidence = (torch.eye(6)[heads] - torch.eye(6)[tails])[:, :4]  # the last two are in the wall
    stretch = (incidence.unsqueeze(2) * directions.unsqueeze(1)).flatten(1)
    loads, modulus = torch.tensor([0.0, 0, 0, -100, 0, 0, 0, -100]), 1e4
    stresses = modulus * stretch / lengths.unsqueeze(1)
    shares = torch.cat([stresses / 25, torch.eye(8) / 2])
    limits = torch.cat([shares, -shares])
    model, sizes = free(math.log(10) + 0.1 * torch.randn(10, generator=seeded(seed)))

    def measure(rows: Tensor) -> Measurement:
        areas = 0.1 + sizes.exp()
        deflections = torch.linalg.solve_ex(stretch.T * areas @ stresses, loads).result
        return 0.1 * areas @ lengths, Reading(limits @ deflections - 1)

    return Task(
        name="Ten-bar truss",
        seed=seed,
        model=model,
        measure=measure,
        equality=False,
        size=len(limits),
        lr=5e-2,
        steps=800,
        schedule=lambda progress: 1 - progress,
        tolerance=0.005,
    )


def power_control(seed: int) -> Task:
    """Spend the least power that gives each of six interfering links a mean rate of 0.5 nats.

    After Eisen et al. (2019), "Learning Optimal Resource Allocations in Wireless Systems". A
    network sets the powers from the channels' fading, which is drawn anew for every step.
    """
    links = 6
    model = mlp(seed, links, 32, links, activation=nn.SiLU)
    strengths = torch.logspace(0, 1, links)
    crosstalk = 0.3 * torch.rand(links, links, generator=seeded(0)) * (1 - torch.eye(links))

    def fading(count: int, random: torch.Generator) -> Tensor:
        return torch.empty(count, links).exponential_(generator=random)

    def draw() -> Iterator[Tensor]:
        random = seeded(seed)
        while True:
            yield fading(128, random)

    def measure(gains: Tensor) -> Measurement:
        powers = 4 * model(gains - 1).sigmoid()
        rates = (strengths * gains * powers / (1 + powers @ crosstalk)).log1p()
        return powers.mean(0).sum(), Reading(0.5 - rates.mean(0))

    return Task(
        name="Wireless power control",
        seed=seed,
        model=model,
        measure=measure,
        evaluate=lambda: measure(fading(50_000, seeded(1000))),
        equality=False,
        size=links,
        draw=draw,
        lr=5e-2,
        steps=1200,
        base=partial(torch.optim.SGD, momentum=0.9, nesterov=True),
        schedule=lambda progress: min(0.04 + progress / 0.3, (1 - progress) / 0.7, 1),
        clip=5.0,
        tolerance=0.01,
    )


def swing_up(seed: int) -> Task:
    """Swing a pendulum upright with the least squared torque, obeying its dynamics at each knot.

    Trapezoidal collocation, as in Kelly (2017), "An Introduction to Trajectory Optimization".
    The unknowns are the trajectory itself, so each equality is chained to its neighbours.
    """
    knots, interval = 16, 0.25
    guess = 0.1 * torch.randn(3, knots, generator=seeded(seed))
    guess[0] += torch.linspace(0, math.pi, knots)
    model, path = free(guess)
    ends, movable = torch.zeros(3, knots), torch.ones(3, knots)
    ends[0, -1], movable[:2, [0, -1]] = math.pi, 0

    def measure(rows: Tensor) -> Measurement:
        trajectory = torch.addcmul(ends, path, movable)
        angle, speed, torque = trajectory
        slopes = torch.stack([speed, torque - angle.sin() - 0.1 * speed])
        defects = trajectory[:2].diff() - interval / 2 * (slopes[:, 1:] + slopes[:, :-1])
        return torch.trapezoid(torque.square(), dx=interval), Reading(defects.flatten())

    return Task(
        name="Pendulum swing-up",
        seed=seed,
        model=model,
        measure=measure,
        equality=True,
        size=2 * (knots - 1),
        lr=1e-2,
        steps=1500,
        base=partial(torch.optim.Adam, amsgrad=True, fused=True),
        schedule=constant,
        tolerance=2e-4,
    )
