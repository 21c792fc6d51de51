"""What each stage of automatic mode is for, on problems with known answers."""

import math
from unittest.mock import patch

import pytest
import torch

import torch_sdd as sdd
from tests.loops import adam, decay, leaf
from torch_sdd._duals.pi import constants, disturbance

pytestmark = pytest.mark.filterwarnings("ignore::torch_sdd.ConstraintWarning")


def tuned(**changes):
    return patch.object(constants, "CONSTANTS", constants.CONSTANTS._replace(**changes))


def prune(density, lr, steps):
    """Gates that cannot reopen once shut. Returns the density, and the loss over the least."""
    torch.manual_seed(0)
    worth = (1.2 * torch.randn(1000)).exp()
    logits = torch.full((1000,), 2.0, requires_grad=True)
    share = sdd.Inequality(lambda: (logits + 1.6).sigmoid().mean() - density)
    opt = adam([logits], {"density": share}, lr=lr, total_steps=steps)

    def loss():
        noisy = logits + torch.rand(1000).logit(1e-6)
        opening = (1.2 * (1.5 * noisy).sigmoid() - 0.1).clamp(0, 1)
        return (worth * (1 - opening).square()).mean()

    decay(opt, loss, steps, dict)
    least = worth.sort().values[: round(1000 * (1 - density))].sum()
    return (logits + 1.6).sigmoid().mean().item(), (worth[logits < 0].sum() / least).item()


@pytest.mark.parametrize(("density", "lr", "steps"), [(0.5, 0.2, 150), (0.7, 0.1, 300)])
def test_pruning_stops_at_the_density_and_shuts_the_least_useful_gates(density, lr, steps):
    reached, loss = prune(density, lr, steps)
    assert reached == pytest.approx(density, abs=0.03)
    assert loss < 1.6


def test_without_the_governor_pruning_overshoots():
    with tuned(first_ceiling=math.inf, brake=math.inf):
        reached, loss = prune(0.5, 0.2, 150)
    assert reached < 0.45 and loss > 2


@pytest.mark.parametrize("base", [torch.optim.Adam, torch.optim.SGD])
@pytest.mark.parametrize("size", [1, 20])
def test_a_bound_out_of_reach_keeps_a_finite_force_at_the_nearest_point(base, size):
    w = leaf(*[0.0] * size)
    floor = sdd.Inequality(lambda: (w - 1).square().sum() + 0.5)
    opt = sdd.ConstrainedOptimizer(base([w], 0.02), {"floor": floor})
    decay(opt, lambda: w.square().sum(), 1200)
    assert 10 < opt.multipliers["floor"] < 1e5
    assert w.tolist() == pytest.approx([1.0] * size, abs=0.02)


def test_a_bound_that_needs_a_huge_multiplier_gets_it():
    """The least w² with exp(-w) ≤ 1e-4 is at w = ln 1e4, where λ = 2w exp(w)."""
    w = leaf(0.5)
    opt = adam([w], {"tail": sdd.Inequality(lambda: (-w).exp() - 1e-4)}, total_steps=2000)
    decay(opt, lambda: w.square().sum(), 2000)
    assert w.item() == pytest.approx(math.log(1e4), abs=0.05)
    assert opt.multipliers["tail"].item() == pytest.approx(2e4 * math.log(1e4), rel=0.1)


@pytest.mark.parametrize("seed", range(8))
def test_a_noisy_multiplier_is_the_price(seed):
    torch.manual_seed(seed)
    w = leaf(0.0)
    opt = adam([w], {"cap": sdd.Inequality(lambda: w.sum() - 1 + 0.7 * torch.randn(()))}, lr=0.02)
    decay(opt, lambda: (w - 2).square().sum(), 600)
    assert opt.multipliers["cap"].item() == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("base", [torch.optim.Adam, torch.optim.SGD])
def test_the_last_penalty_follows_how_hard_batches_push(base):
    def last_penalty(push):
        """The multiplier is 1, and h is read with a noise of 1."""
        torch.manual_seed(0)
        w = leaf(0.9)
        level = {"level": sdd.Equality(lambda: w.sum() - 1 + torch.randn(()))}
        opt = sdd.ConstrainedOptimizer(base([w], 0.05), level, total_steps=600)
        decay(opt, lambda: (push * torch.randn(()) - 1) * w.sum(), 600)
        return opt.residuals().rho["level"]

    with tuned(most_correction=1.0):
        guessed = last_penalty(0.02)
    assert last_penalty(0.02) < guessed / 2
    assert last_penalty(3.0) == pytest.approx(3.0, rel=0.7)  # ρσ is about the push.


@pytest.mark.parametrize("size", [(3,), (256, 192)])
def test_the_disturbance_is_what_the_anchor_leaves_of_the_pull_along_the_constraint(size):
    """The loss pulls twice as hard along J as across it. The anchor cancels the first part."""
    torch.manual_seed(0)
    along, across = torch.randn(2, *size, dtype=torch.float64)
    across -= along * (along * across).sum() / along.square().sum()
    along, across = along / along.norm(), across / across.norm()
    w = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    plane = sdd.Equality(lambda: (w * along).sum() - 1)
    opt = sdd.ConstrainedOptimizer(torch.optim.SGD([w], 0.1), {"plane": plane})
    found = []

    def measured(scales, probe, *rest):
        found.append((probe.resistance, measure(scales, probe, *rest)))
        return found[-1][1]

    measure = disturbance.measured
    with patch.object(disturbance, "measured", measured):
        decay(opt, lambda: -(w * (2 * along + across)).sum(), 500, dict)
    resistance, scales = found[-1]
    assert abs(resistance) == pytest.approx(2, abs=0.04)  # A probe may point either way.
    assert scales.disturbance < 0.3


def test_plain_sgd_follows_a_drifting_multiplier_more_closely_for_having_no_lag():
    """A PI law trails a ramp by its slope over the integral gain, in which headroom is squared."""

    def lag():
        w, pulls = leaf(0.0), iter(torch.linspace(1, 2, 500))
        level = {"level": sdd.Equality(lambda: w.sum() - 1)}
        opt = sdd.ConstrainedOptimizer(torch.optim.SGD([w], 0.1), level)
        for pull in pulls:
            opt.zero_grad()
            opt.augment(-pull * w.sum()).backward()
            opt.step()
        return w.item() - 1

    with tuned(headroom=0.0):
        without = lag()
    assert without == pytest.approx((1 / 499) / (0.03 * 0.45 / 0.1), rel=0.05)
    assert without / lag() == pytest.approx(1.5**2, rel=0.05)


def test_the_price_of_a_noisy_constraint_that_has_gone_slack_is_zero():
    torch.manual_seed(0)
    w, bounds = leaf(0.0), iter([1.0] * 300 + [5.0] * 300)
    cap = sdd.Inequality(lambda bound: w.sum() - bound + 0.3 * torch.randn(()))
    opt = adam([w], {"cap": cap}, lr=0.02)
    decay(opt, lambda: (w - 2).square().sum(), 600, lambda: {"bound": next(bounds)})
    assert abs(opt.multipliers["cap"]) < 0.01


@pytest.mark.parametrize(
    ("base", "other"),
    [
        (torch.optim.SGD, {"momentum": 0.9}),
        (torch.optim.SGD, {"lr": 0.4}),
        (torch.optim.SGD, {"lr": 1e-4, "momentum": 0.99}),
        (torch.optim.Adam, {"betas": (0.0, 0.9)}),
        (torch.optim.Adam, {"lr": 1.0}),
    ],
)
def test_the_settings_of_a_group_that_the_constraint_never_reads_do_not_matter(base, other):
    ends = []
    for settings in ({}, other):
        torch.manual_seed(0)
        unread, w = leaf(0.0), leaf(0.0, 0.0, 0.0)
        groups = [{"params": [unread], **settings}, {"params": [w]}]
        total = {"sum": lambda w=w: w.sum() - 1 + 0.05 * torch.randn(())}
        opt = sdd.ConstrainedOptimizer(base(groups, 0.05), total, total_steps=200)
        decay(opt, lambda w=w, x=unread: (w - 2).square().sum() + x.square().sum(), 200)
        ends.append(w.detach())
    torch.testing.assert_close(*ends)
    assert abs(ends[0].sum() - 1) < 0.03


@pytest.mark.parametrize("base", [torch.optim.SGD, torch.optim.RMSprop])
def test_a_momentum_of_one_trains(base):
    w = leaf(0.0, 0.0)
    opt = sdd.ConstrainedOptimizer(base([w], 1e-4, momentum=1.0), {"sum": lambda: w.sum() - 1})
    decay(opt, lambda: (w - 0.1).square().sum(), 50)
    assert w.isfinite().all() and opt.multipliers["sum"] < 0


def test_sgd_holds_classes_that_a_fine_tune_would_forget():
    """The new task's first steps wreck the old one, so early gradients say little of the units."""
    torch.manual_seed(0)
    old, new, labels = torch.randn(6, 20), torch.randn(6, 20), torch.arange(6)
    w = (0.6 * old).requires_grad_()

    def losses(x):
        return torch.nn.functional.cross_entropy(x @ w.T, labels, reduction="none")

    kept = sdd.Inequality(lambda: losses(old) - 0.05)
    opt = sdd.ConstrainedOptimizer(torch.optim.SGD([w], 0.3), {"kept": kept}, total_steps=400)
    decay(opt, lambda: losses(new + old.roll(1, 0)).mean(), 400)
    assert losses(old).max() < 0.055
    assert losses(new + old.roll(1, 0)).mean() < 0.1


@pytest.mark.parametrize(
    ("base", "is_scaled"),
    [
        (lambda p: torch.optim.Adam(p, 0.01), True),
        (lambda p: torch.optim.AdamW(p, 0.01, weight_decay=0.1), True),
        (lambda p: torch.optim.Adam(p, 0.01, weight_decay=0.1), False),
        (lambda p: torch.optim.Adadelta(p), False),
    ],
)
def test_early_gradients_are_shortened_only_where_that_moves_no_resting_point(base, is_scaled):
    w, other = leaf(0.0), leaf(1.0)
    opt = sdd.ConstrainedOptimizer(base([w, other]), {"h": lambda: w.sum() - 5}, total_steps=100)
    decay(opt, lambda: (w + 1).square().sum() + other.sum(), 5)
    assert (other.grad < 1) == is_scaled
    decay(opt, lambda: (w + 1).square().sum() + other.sum(), 100)
    assert other.grad == 1
