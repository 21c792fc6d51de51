"""A sparse gradient is sorted only when a bound on its norm leaves a question open."""

import math

import pytest
import torch
from torch import nn

import torch_sdd as sdd
from torch_sdd._autodiff import norms

pytestmark = pytest.mark.filterwarnings("ignore:Sparse invariant")


def lengths_of(rows, values):
    param = torch.zeros(5, requires_grad=True)
    param.grad = torch.sparse_coo_tensor([rows], values, (5,))
    return norms.Lengths([{"params": [param]}], with_weights=False), param.grad


@pytest.mark.parametrize("rows", [[0, 1, 2, 3], [2, 2, 2, 2], [4, 0, 4, 4]])
@pytest.mark.parametrize("values", [[1.0, 1.0, 1.0, 1.0], [3.0, -1.0, -3.0, 0.5]])
def test_the_bound_is_never_below_the_norm(rows, values):
    lengths, grad = lengths_of(rows, values)
    truth = grad.to_dense().norm().item()
    assert lengths.most_by_group[0] >= truth
    assert lengths.by_group == [lengths.total] == [pytest.approx(truth)]


@pytest.mark.parametrize(
    ("values", "is_finite"),
    [([1.0, 2.0], True), ([1e30, -1e30], True), ([3e38, 3e38], False), ([1.0, math.nan], False)],
)
def test_it_is_the_sum_that_must_be_finite(values, is_finite):
    assert lengths_of([1, 1], values)[0].is_finite is is_finite


def problem(sparse):
    torch.manual_seed(0)
    table, head = nn.Embedding(40, 4, sparse=sparse).double(), nn.Linear(4, 1).double()
    base = torch.optim.SGD([table.weight, *head.parameters()], lr=0.02)
    opt = sdd.ConstrainedOptimizer(base, {"mean": lambda out: out.mean() - 0.5})

    def step(steepness=1.0):
        out = head(table(torch.randint(40, (64,))))
        opt.zero_grad()
        opt.augment(out.square().mean(), out=steepness * out).backward()
        opt.step()

    return opt, step, table.weight


def gradient_norm(opt):
    return math.hypot(*(p.grad.to_dense().norm() for p in opt.param_groups[0]["params"]))


def test_an_ordinary_step_sorts_nothing_and_its_report_outlives_the_gradient():
    opt, step, weights = problem(sparse=True)
    for _ in range(20):
        step()
    with torch.profiler.profile() as profile:
        step()
    assert not [event for event in profile.events() if "coalesce" in event.name.split("::")]
    truth = gradient_norm(opt)
    weights.grad.mul_(3)
    opt.zero_grad(set_to_none=False)
    assert opt.residuals().stationarity["block0"] == pytest.approx(truth)


def test_a_long_step_is_clipped_as_a_dense_one_is():
    results = []
    for sparse in (True, False):
        opt, step, weights = problem(sparse)
        for _ in range(20):
            step()
        step(steepness=1000.0)
        assert gradient_norm(opt) < opt.residuals().stationarity["block0"] / 2
        results.append(weights)
    torch.testing.assert_close(*results)
