"""One harness for every operator: against a naive twin, in the cost that a prox minimises."""

import itertools
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.linalg import norm
from scipy.optimize import brentq

from torch_sdd import prox
from torch_sdd.prox._registry import BUILTIN

GRID = np.linspace(-6, 6, 12_001)
SLACK = 1e-9


@dataclass
class Case:
    operator: prox.Operator
    g: Callable  # on a numpy matrix
    least: Callable  # (x, t) -> the least t·g(z) + ½‖z − x‖² that brute force finds


def elementwise(operator, p):
    on_grid = p(GRID)

    def least(x, t):
        x = x.reshape(-1, 1)
        costs = np.hstack([weighted(t, on_grid) + (GRID - x) ** 2 / 2, weighted(t, p(x))])
        return np.minimum(costs.min(1), weighted(t, p(0 * x[:, 0])) + x[:, 0] ** 2 / 2).sum()

    return Case(operator, lambda z: p(z).sum(), least)


def weighted(t, g):
    return np.where(np.isinf(g), np.inf, t * np.nan_to_num(g, posinf=0))


def indicator(holds):
    return np.where(holds, 0.0, np.inf)


def per_vector(make, g, least):
    splits = {None: lambda x: [x.ravel()], 0: lambda x: x.T, -1: lambda x: x}
    return [
        Case(
            make(dim),
            lambda z, split=split: sum(g(v) for v in split(z)),
            lambda x, t, split=split: sum(least(v, t) for v in split(x)),
        )
        for dim, split in splits.items()
    ]


def of_norm(make, p):
    scalar = elementwise(None, lambda u: p(abs(u)))
    return per_vector(make, lambda v: p(norm(v)), lambda v, t: scalar.least(norm(v)[None], t))


def of_spectrum(operator, g, least):
    def sigma(x):
        return np.linalg.svd(x, compute_uv=False)

    return Case(operator, lambda z: g(sigma(z)), lambda x, t: least(sigma(x), t))


def of_each_singular_value(operator, p):
    scalar = elementwise(None, lambda u: p(abs(u)))
    return of_spectrum(operator, scalar.g, scalar.least)


def between(low, high):
    return lambda u: indicator((u >= low - SLACK) & (u <= high + SLACK))


def to_simplex(v, total):
    shift = brentq(lambda c: np.maximum(v - c, 0).sum() - total, -20, 20, xtol=1e-14)
    return norm(np.maximum(v - shift, 0) - v) ** 2 / 2


def drop_all_but(k):
    return lambda v, t: min(norm(rest) ** 2 / 2 for rest in itertools.combinations(v, len(v) - k))


def scad(z, w=0.5, a=3.0):
    u = abs(z)
    middle = (2 * a * w * u - u**2 - w**2) / (2 * (a - 1))
    return np.select([u <= w, u <= a * w], [w * u, middle], (a + 1) * w**2 / 2)


CASES = [
    elementwise(prox.L1(0.5), lambda z: 0.5 * abs(z)),
    elementwise(prox.L0(0.5), lambda z: 0.5 * (z != 0)),
    elementwise(prox.SquaredL2(0.5), lambda z: z**2 / 4),
    elementwise(prox.ElasticNet(0.5, 2.0), lambda z: 0.5 * abs(z) + z**2),
    elementwise(prox.SCAD(0.5, a=3.0), scad),
    elementwise(
        prox.MCP(0.5, gamma=2.0), lambda z: np.where(abs(z) < 1, abs(z) / 2 - z**2 / 4, 0.25)
    ),
    elementwise(prox.CappedL1(0.5, cap=1.0), lambda z: 0.5 * np.minimum(abs(z), 1)),
    elementwise(prox.Box(-0.5, 1.0), between(-0.5, 1)),
    elementwise(prox.Box(high=torch.ones(3)), between(-np.inf, 1)),
    elementwise(prox.NonNegative(), between(0, np.inf)),
    *of_norm(lambda dim: prox.GroupLasso(0.5, dim), lambda u: 0.5 * u),
    *of_norm(lambda dim: prox.Ball(2.0, dim), between(0, 2)),
    *of_norm(lambda dim: prox.Sphere(2.0, dim), between(2, 2)),
    *of_norm(lambda dim: prox.Annulus(1.0, 2.0, dim), between(1, 2)),
    *per_vector(
        lambda dim: prox.L1Ball(2.0, dim),
        lambda v: between(0, 2)(norm(v, 1)),
        lambda v, t: to_simplex(abs(v), 2) if norm(v, 1) > 2 else 0,
    ),
    *per_vector(
        lambda dim: prox.Simplex(2.0, dim),
        lambda v: between(2, 2)(v.sum()) + indicator(v.min() >= 0),
        lambda v, t: to_simplex(v, 2),
    ),
    *per_vector(
        lambda dim: prox.TopK(1, dim), lambda v: indicator((v != 0).sum() <= 1), drop_all_but(1)
    ),
    of_each_singular_value(prox.NuclearNorm(0.5), lambda u: 0.5 * u),
    of_each_singular_value(prox.SpectralBall(1.0), between(0, 1)),
    of_each_singular_value(prox.Orthonormal(), between(1, 1)),
    of_each_singular_value(prox.Orthonormal(dim=1), between(1, 1)),
    of_spectrum(prox.LowRank(1), lambda s: indicator(s[1] <= SLACK), drop_all_but(1)),
]
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: repr(case.operator))

# Steps on both sides of, and at, the points where SCAD, MCP and CappedL1 change form.
STEPS = [0.0, 0.3, 1.0, 2.0, 3.0, 4.0, 9.0]


def sample(*shape):
    return 2 * torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def check_minimises(case, x, t):
    given_x = torch.tensor(x)
    z = case.operator(given_x, t)
    assert np.array_equal(given_x.numpy(), x)
    assert z.data_ptr() != given_x.data_ptr()
    g = case.g(z.numpy())
    assert np.isfinite(g)
    assert t * g + norm(z.numpy() - x) ** 2 / 2 <= case.least(x, t) + SLACK
    assert case.operator.value(z).shape == ()
    assert case.operator.value(z).item() == pytest.approx(g, abs=SLACK)


def test_every_operator_has_a_case_and_a_name():
    exported = {getattr(prox, name) for name in prox.__all__} - {prox.Operator, prox.register_prox}
    assert {type(case.operator) for case in CASES} == exported == set(BUILTIN.values())


@every_case
@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(
    x=arrays(float, (2, 3), elements=st.floats(-4, 4) | st.sampled_from([-1.0, 0.0, 1.0])),
    t=st.floats(0, 10),
)
def test_minimises_on_random_input(case, x, t):
    check_minimises(case, x, t)


@every_case
def test_minimises_on_zero_and_ties(case):
    for x in (np.zeros((2, 3)), np.ones((2, 3)), np.eye(2, 3), sample(2, 3).numpy()):
        for t in STEPS:
            check_minimises(case, x, t)
        assert case.operator.value(torch.tensor(x)).item() == pytest.approx(case.g(x))


@pytest.mark.parametrize("case", CASES[:7], ids=lambda case: repr(case.operator))
def test_penalties_minimise_across_every_threshold(case):
    for t in STEPS:
        check_minimises(case, np.linspace(-3, 3, 97).reshape(1, -1), t)


@every_case
def test_tensor_steps_agree_with_numbers(case):
    operator, x = case.operator, sample(2, 3)
    torch.testing.assert_close(operator(x, x.new_tensor(0.3)), operator(x, 0.3))
    steps = x.new_tensor(STEPS[:6]).view(2, 3)
    if operator.separable:
        expected = [operator(x, t).flatten()[i] for i, t in enumerate(STEPS[:6])]
        torch.testing.assert_close(operator(x, steps).flatten(), torch.stack(expected))
    else:
        with pytest.raises(ValueError, match="step must be one number"):
            operator(x, steps)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_low_precision_rounds_the_exact_answer(case, dtype):
    x = sample(2, 3).to(dtype)
    with torch.autocast("cpu"):
        z = case.operator(x, 0.3)
    torch.testing.assert_close(z, case.operator(x.double(), 0.3).to(dtype))
    assert case.operator.value(z).isfinite()


@every_case
def test_survives_pickling_and_nan(case):
    copy, x = pickle.loads(pickle.dumps(case.operator)), sample(2, 3)
    assert repr(copy) == repr(case.operator)
    assert torch.equal(copy(x, 0.3), case.operator(x, 0.3))
    x[0, 0] = math.nan
    assert copy(x, 0.3).isnan().any()


@every_case
def test_reads_no_value_back_to_the_host(case):
    # Meta tensors hold no values, so any such read would raise.
    operator, x = pickle.loads(pickle.dumps(case.operator)), torch.empty(2, 3, device="meta")
    assert operator(x, x.new_empty(())).shape == x.shape
    assert operator.value(x).shape == ()


@pytest.mark.parametrize(
    ("on_kernel", "on_matrix"),
    [
        (prox.Ball(1.0, dim=(1, 2, 3)), prox.Ball(1.0, dim=1)),
        (prox.Simplex(dim=(-1, 1, 2)), prox.Simplex(dim=1)),
        (prox.NuclearNorm(), prox.NuclearNorm()),
        (prox.Orthonormal(dim=1), prox.Orthonormal()),
    ],
)
def test_a_convolution_is_one_row_per_output_channel(on_kernel, on_matrix):
    x = sample(4, 3, 2, 5)
    torch.testing.assert_close(on_kernel(x, 1.0), on_matrix(x.flatten(1), 1.0).view_as(x))


@pytest.mark.parametrize("operator", [prox.Sphere(), prox.Simplex(), prox.L1Ball(), prox.Ball()])
@pytest.mark.parametrize("scale", [1e-30, 1e8, 1e30])
def test_extreme_sizes_land_in_the_set(operator, scale):
    x = (sample(50) * scale).float()
    torch.testing.assert_close(operator(x), operator(x.double()).float())


@pytest.mark.parametrize("operator", [prox.Ball(0), prox.L1Ball(0), prox.Simplex(0), prox.TopK(0)])
def test_a_set_may_be_the_origin_alone(operator):
    assert not operator(sample(4)).any()
    assert not operator(torch.zeros(4)).any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: prox.Box(1, 0), ValueError, "empty.*low=1.0"),
        (lambda: prox.Box(torch.tensor([0.0, 2.0]), 1), ValueError, "empty.*low=2.0"),
        (lambda: prox.Box(math.nan), ValueError, "NaN"),
        (lambda: prox.Box(math.inf), ValueError, "empty"),
        (lambda: prox.Box("0"), TypeError, "low must be a number or a tensor"),
        (lambda: prox.Box(torch.zeros(2), torch.ones(3)), ValueError, "broadcast together"),
        (lambda: prox.Box(torch.zeros(2, 3))(torch.ones(3)), ValueError, "does not broadcast"),
        (lambda: prox.Ball(-1), ValueError, "radius"),
        (lambda: prox.Annulus(2, 1), ValueError, "empty"),
        (lambda: prox.Simplex(-1), ValueError, "total"),
        (lambda: prox.L1(-1), ValueError, "weight"),
        (lambda: prox.SCAD(1, a=1), ValueError, "a must"),
        (lambda: prox.MCP(1, gamma=0), ValueError, "gamma"),
        (lambda: prox.TopK(1.5), TypeError, "k must"),
        (lambda: prox.Ball(dim="rows"), TypeError, "dim must"),
        (lambda: prox.Orthonormal(dim=2), ValueError, "dim must"),
        (lambda: prox.Ball(dim=1)(torch.ones(3)), ValueError, "out of range"),
        (lambda: prox.Ball(dim=(0, -1))(torch.ones(3)), ValueError, "twice"),
        (lambda: prox.TopK(4)(torch.ones(3)), ValueError, "k exceeds"),
        (lambda: prox.LowRank(3)(torch.ones(2, 5)), ValueError, "rank exceeds"),
        (lambda: prox.NuclearNorm()(torch.ones(3)), ValueError, "matrices"),
        (lambda: prox.Orthonormal(dim=0)(torch.ones(2, 3)), ValueError, "empty.*dim=1"),
        (lambda: prox.L1()(torch.ones(3), -1.0), ValueError, "step"),
        (lambda: prox.L1()(torch.arange(3), 1.0), TypeError, "floating-point"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
