"""Four tasks that played no part in choosing the law, so that they can test it."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.benchmarks.tasks.base import (
    Measurement,
    Reading,
    Task,
    free,
    group_means,
    heavy_ball,
    mlp,
    seeded,
    warm_up_linear,
)


def radiotherapy(seed: int) -> Task:
    """Give healthy tissue the least squared dose while a tumour gets 60 to 66 Gy throughout.

    The patient is a disc, in which the tumour curves round an organ that may get 30 Gy. Seven beams
    of 16 beamlets fade with depth. The constraints are in shares of 60 Gy.
    """
    axis = torch.linspace(-1, 1, 25)
    voxels = torch.cartesian_prod(axis, axis)
    voxels = voxels[voxels.norm(dim=1) <= 1]
    to_organ = (voxels - torch.tensor([0.0, -0.3])).norm(dim=1)
    organ, tumour = to_organ < 0.15, (voxels.norm(dim=1) < 0.4) & (to_organ > 0.35)
    angles = torch.arange(7) * 2 * math.pi / 7
    along = voxels @ torch.stack([angles.cos(), angles.sin()])
    across = voxels @ torch.stack([-angles.sin(), angles.cos()])
    depth = along + (1 - across.square()).clamp(min=0).sqrt()
    offsets = (across.unsqueeze(2) - torch.linspace(-0.5, 0.5, 16)) / 0.05
    influence = 10 * (-offsets.square() / 2 - 0.5 * depth.unsqueeze(2)).exp().flatten(1)
    model, strengths = free(0.1 * torch.randn(influence.shape[1], generator=seeded(seed)))

    def measure(rows: Tensor) -> Measurement:
        dose = influence @ F.softplus(strengths)
        excess = torch.cat([60 - dose[tumour], dose[tumour] - 66, dose[organ] - 30])
        return dose[~tumour].square().mean(), Reading(excess / 60)

    return Task(
        name="Radiotherapy plan",
        seed=seed,
        model=model,
        measure=measure,
        equality=False,
        size=int(2 * tumour.sum() + organ.sum()),
        lr=0.1,
        steps=800,
        tolerance=0.005,
    )


def exposure(seed: int) -> Task:
    """Learn which of 100 items users click, while each of five sellers gets 15% of the exposure.

    The clicks are generated, and some sellers' items are far more popular than others'. A seller's
    exposure is its items' share of the model's probability.
    """
    world, users, items, sellers = seeded(0), 200, 100, 5
    seller = torch.arange(items) % sellers
    tastes = torch.randn(users, 4, generator=world) @ torch.randn(4, items, generator=world)
    appeal = 0.7 * tastes + torch.linspace(-1.5, 1.5, sellers)[seller]
    clicked = torch.multinomial(appeal.softmax(1), 50, replacement=True, generator=world).flatten()
    user, owns = torch.arange(users).repeat_interleave(50), F.one_hot(seller).float()
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Embedding(users, 8), nn.Linear(8, items))

    def measure(rows: Tensor) -> Measurement:
        logits = model(user[rows])
        shares = logits.softmax(1).mean(0) @ owns
        return F.cross_entropy(logits, clicked[rows]), Reading(0.15 - shares)

    return Task(
        name="Recommender, exposure floors",
        seed=seed,
        model=model,
        measure=measure,
        equality=False,
        size=sellers,
        rows=len(user),
        batch_size=128,
        lr=3e-2,
        steps=600,
        base=partial(torch.optim.AdamW, fused=True),
        schedule=warm_up_linear,
        first_step=warm_up_linear(0),
        clip=1.0,
        tolerance=0.003,
    )


def premiums(seed: int) -> Task:
    """Predict insurance claims, while each of four regions pays the same mean premium.

    The claims are generated Poisson counts, and the regions differ in size and in risk. The common
    premium is the mean claim, so the book balances. The loss is half the Poisson deviance.
    """
    world, policies, regions = seeded(0), 8192, 4
    region = torch.multinomial(torch.tensor([8.0, 4, 2, 1]), policies, True, generator=world)
    x = torch.randn(policies, 6, generator=world)
    x[:, :2] += torch.linspace(-0.5, 1, regions)[region].unsqueeze(1)
    risk = 0.5 * x[:, 0] + 0.4 * (x[:, 1] * x[:, 2]).tanh() + 0.3 * x[:, 3].abs() - 0.7
    claims = torch.poisson(risk.exp(), generator=world)
    saturated, mean_claim = torch.xlogy(claims, claims) - claims, claims.mean()
    model = mlp(seed, 6, 32, 1, activation=nn.Tanh)

    def measure(rows: Tensor) -> Measurement:
        log_premium = model(x[rows]).squeeze(1)
        premium = log_premium.exp()
        means, weight = group_means(premium, region[rows], regions)
        loss = (premium - claims[rows] * log_premium + saturated[rows]).mean()
        return loss, Reading((means / mean_claim - 1) * (weight > 0), weight)

    return Task(
        name="Insurance, level premiums",
        seed=seed,
        model=model,
        measure=measure,
        equality=True,
        size=regions,
        rows=policies,
        batch_size=256,
        lr=0.1,
        steps=800,
        base=heavy_ball,
        tolerance=0.01,
    )


def low_pass(seed: int) -> Task:
    """Design the symmetric 31-tap filter of least squared error whose error is nowhere over 0.03.

    It should pass frequencies up to 0.3π and stop those from 0.4π. The objective is in units of
    the squared limit.
    """
    frequencies = math.pi * torch.cat([torch.linspace(0, 0.3, 31), torch.linspace(0.4, 1, 61)])
    wanted = (frequencies < 0.35 * math.pi).float()
    waves = torch.outer(frequencies, torch.arange(16)).cos()
    model, coefficients = free(0.05 * torch.randn(16, generator=seeded(seed)))
    limit = 0.03

    def measure(rows: Tensor) -> Measurement:
        error = waves @ coefficients - wanted
        return (error / limit).square().mean(), Reading(torch.cat([error, -error]) - limit)

    return Task(
        name="Low-pass filter",
        seed=seed,
        model=model,
        measure=measure,
        equality=False,
        size=2 * len(wanted),
        lr=3.16e-4,
        steps=600,
        base=torch.optim.SGD,
        schedule=lambda progress: 1 - progress,
        tolerance=3e-4,
    )
