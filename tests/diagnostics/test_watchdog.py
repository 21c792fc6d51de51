import warnings

import pytest
import torch
import torch.nn.functional as F

import torch_sdd as sdd
from tests.loops import adam, decay, leaf
from torch_sdd._diagnostics.losses import Losses


def messages(opt, objective, steps, inputs=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decay(opt, objective, steps, inputs)
    return [str(w.message) for w in caught if w.category is sdd.ConstraintWarning]


def test_an_infeasible_constraint_is_reported_once_of_each_kind():
    x = leaf(1.0, 2.0)
    constraints = {
        "impossible": lambda: torch.stack([x[0] - 1, x[0] + 1]),
        "fine": lambda: x[1] - 1,
    }
    stalled, runaway = messages(adam([x], constraints), lambda: x.square().sum(), 1000)
    assert "'impossible'" in stalled and "stopped falling" in stalled
    assert "'impossible'" in runaway and "running away" in runaway and "infeasible" in runaway


@pytest.mark.parametrize(("tol", "count"), [(None, 1), (0.01, 1), (0.5, 0)])
def test_a_fixed_penalty_that_stops_short(tol, count):
    x = leaf(0.0, 0.0)
    opt = adam([x], {"sum": sdd.Equality(lambda: x.sum() - 1, tol=tol)}, rho=4.0)
    found = messages(opt, lambda: x.square().sum(), 900)
    assert len(found) == count
    assert all("raise rho" in message for message in found)


def test_a_diverging_udd_run_says_so():
    x = leaf(0.0, 0.0)
    dual = sdd.UnscaledDualDescent(0.2)
    opt = sdd.ConstrainedOptimizer([x], {"sum": lambda: x.sum() - 1}, lr=0.1, rho=2.0, dual=dual)
    assert any("diverging" in message for message in messages(opt, lambda: x.square().sum(), 400))


@pytest.mark.parametrize(("bias", "count"), [(-50.0, 1), (0.0, 0)])
def test_a_constant_classifier(bias, count):
    torch.manual_seed(0)
    x, groups, w = torch.randn(64), torch.arange(64) % 2, leaf(1.0, dtype=torch.float32)
    opt = adam([w], {"parity": sdd.fairness.DemographicParity(2, 0.5)}, lr=1e-3)
    found = messages(
        opt,
        lambda: F.binary_cross_entropy_with_logits(w * x + bias, (x > 0).float()),
        400,
        lambda: {"logits": w * x + bias, "groups": groups},
    )
    assert len(found) == count
    assert all("'parity'" in message and "constant classifier" in message for message in found)


def out_of_reach(tol=0.01, **options):
    """Adam moves x by at most 0.001 a step, and it is 5 away."""
    x = leaf(0.0)
    return x, adam([x], {"far": sdd.Equality(lambda: x.sum() - 5, tol=tol)}, lr=1e-3, **options)


@pytest.mark.parametrize("tol", [None, 0.01])
@pytest.mark.parametrize(("total", "text"), [(120, "at total_steps"), (None, "decayed away")])
def test_a_run_that_ends_outside_says_so(total, text, tol):
    x, opt = out_of_reach(tol, total_steps=total)
    (message,) = messages(opt, lambda: x.square().sum(), 120)
    assert "'far'" in message and text in message and "about 4.9" in message
    assert "infeasible" not in message and "Train for longer" in message


def test_the_end_comes_with_the_loops_last_step_though_some_were_skipped():
    x, opt = out_of_reach(total_steps=20)
    poisons = iter([0.0] * 5 + [torch.nan] * 2 + [0.0] * 20)
    (message,) = messages(opt, lambda: x.square().sum() * (1 + next(poisons)), 20)
    assert "at total_steps" in message and opt.residuals().step == 18


def test_the_end_comes_after_a_skipped_step_and_a_resume():
    x, opt = out_of_reach(total_steps=20)
    poisons = iter([0.0, torch.nan] + [0.0] * 8)
    assert not messages(opt, lambda: x.square().sum() * (1 + next(poisons)), 10)
    y, resumed = out_of_reach(total_steps=20)
    resumed.load_state_dict(opt.state_dict())
    (message,) = messages(resumed, lambda: y.square().sum(), 10)
    assert "at total_steps" in message


@pytest.mark.parametrize(("target", "count"), [(1.6, 0), (1e3, 1)])
@pytest.mark.parametrize("on_base", [False, True])
def test_a_trough_of_warm_restarts_is_an_end_only_if_cycles_do_not_help(target, count, on_base):
    x = leaf(0.0)
    base = torch.optim.Adam([x], 0.01)
    opt = sdd.ConstrainedOptimizer(base, {"far": sdd.Equality(lambda: x.sum() - target, tol=0.01)})
    restarts = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(base if on_base else opt, 150)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sdd.ConstraintWarning)
        for _ in range(600):
            opt.zero_grad()
            (x + 1).square().sum().backward()
            opt.step()
            restarts.step()
    assert sum("is not met" in str(w.message) for w in caught) == count
    assert (abs(x.item() - target) < 0.01) == (count == 0)


def test_a_bound_out_of_reach_is_told_how_near_it_came():
    w = leaf(0.0, 0.0)
    opt = adam([w], {"floor": sdd.Inequality(lambda: (w - 1).square().sum() + 0.7)})
    found = messages(opt, lambda: w.square().sum(), 1000)
    assert any("The nearest that it came was a violation of 0.7." in message for message in found)


@pytest.mark.parametrize(("resists", "count"), [(True, 1), (False, 0)])
def test_slack_is_reported_if_the_loss_paid_for_it(resists, count):
    """A huge penalty throws the gates shut, where no gradient can reopen them."""
    logits = leaf(*[2.0] * 8)
    density = sdd.Inequality(lambda: logits.sigmoid().mean() - 0.5)
    opt = adam([logits], {"density": density}, lr=0.3, rho=1e3, total_steps=120)
    wanted = 1.0 if resists else 0.0
    found = messages(opt, lambda: (logits.clamp(0, 1) - wanted).square().mean(), 120, dict)
    assert logits.sigmoid().mean() < 0.3 and len(found) == count
    assert all("'density' was pushed too far" in m and "loss has risen" in m for m in found)


def test_slack_beside_a_constraint_that_binds_is_not_reported():
    x = leaf(0.0)
    floors = {"high": sdd.Inequality(lambda: 3 - x), "low": sdd.Inequality(lambda: 1 - x)}
    assert not messages(adam([x], floors, total_steps=500), lambda: x.square().sum(), 500, dict)


@pytest.mark.parametrize(("groups", "count"), [(2, 0), (40, 1)])
def test_an_ending_that_noise_cannot_judge_asks_for_an_audit(groups, count):
    torch.manual_seed(0)
    bias = torch.zeros(groups, requires_grad=True)
    parity = sdd.fairness.DemographicParity(groups, 0.05)
    opt = adam([bias], {"parity": parity}, lr=0.01, total_steps=300)

    def inputs():
        members = torch.randint(groups, (96,))
        return {"logits": bias[members] + torch.randn(96), "groups": members}

    found = messages(opt, lambda: bias.square().sum(), 300, inputs)
    assert len(found) == count
    assert all("may not be met" in message and "audit" in message for message in found)


def ending_of(readings, tol, decays):
    """The warnings of a run whose constraint reads these values, whatever the weights are."""
    x, values = leaf(0.0), iter(readings)
    level = {"level": sdd.Equality(lambda: 0 * x + next(values), tol=tol)}
    opt = adam([x], level, total_steps=len(readings))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(len(readings)):
            opt.param_groups[0]["lr"] = 0.05 * (1 - decays * step / len(readings))
            opt.zero_grad()
            opt.augment(x.square().sum()).backward()
            opt.step()
    return [str(w.message) for w in caught if w.category is sdd.ConstraintWarning]


@pytest.mark.parametrize(("swing", "count"), [(0.02, 1), (0.001, 0)])
def test_a_swing_about_the_bound_at_a_constant_rate_is_not_taken_for_noise(swing, count):
    found = ending_of([swing * (-1) ** step for step in range(300)], 0.001, decays=False)
    assert len(found) == count
    assert all("still moving" in message for message in found)


@pytest.mark.parametrize(("last", "count"), [(0.005, 1), (0.0, 0)])
def test_readings_that_have_settled_are_believed_whatever_came_before(last, count):
    swings = [last + 0.5 * (-1) ** step * min(0.7 ** (step - 260), 1) for step in range(300)]
    found = ending_of(swings, 0.001, decays=True)
    assert len(found) == count
    assert all("is not met" in message and "0.005" in message for message in found)


@pytest.mark.parametrize(("start", "is_reported"), [(1e-5, True), (1.0, False)])
def test_a_rise_of_the_loss_is_judged_beside_all_that_it_fell(start, is_reported):
    losses = Losses()
    for level in (start, 1e-5, 2e-5):
        losses.note([level] * 50)
        losses.close_window()
    assert (losses.rise() is not None) == is_reported


@pytest.mark.parametrize(("recall", "count"), [(0.93, 0), (0.0, 1)])
def test_a_good_model_of_a_rare_event_is_not_a_constant_classifier(recall, count):
    torch.manual_seed(0)
    w = leaf(1.0, dtype=torch.float32)
    opt = adam([w], {"alarms": sdd.rates.FalsePositiveRate() <= 0.1}, lr=1e-4)

    def inputs():
        targets = torch.rand(256) < 1 / 2000
        found = targets & (torch.rand(256) < recall)
        return {"logits": w * (2.0 * found - 1), "targets": targets}

    found = messages(opt, lambda: w.square().sum(), 500, inputs)
    assert sum("constant classifier" in message for message in found) == count


def test_noise_alone_is_not_reported():
    torch.manual_seed(0)
    x = leaf(0.0)
    noisy = sdd.Equality(lambda: x.sum() - 1 + 0.1 * torch.randn(()), tol=0.03)
    opt = adam([x], {"h": noisy}, total_steps=600)
    assert not messages(opt, lambda: x.square().sum(), 600)
    assert abs(x.item() - 1) < 0.03


def test_a_constraint_that_was_never_measured():
    x = leaf(1.0)
    opt = adam([x], {"idle": lambda: None}, total_steps=5)
    (message,) = messages(opt, lambda: x.square().sum(), 5)
    assert "'idle' has never been measured" in message


def test_a_callable_that_forgets_to_return_is_reported_in_mid_run():
    x = leaf(1.0)
    opt = adam([x], {"idle": lambda: None}, total_steps=5000)
    (message,) = messages(opt, lambda: x.square().sum(), 1000)
    assert "'idle' has returned None on all 1000 steps" in message


def test_a_diverging_run_is_told_to_lower_its_learning_rate():
    x = leaf(1.0, 0.0)
    opt = sdd.ConstrainedOptimizer([x], {"sum": lambda: x.sum() - 2}, lr=0.36, rho=3.0)
    with pytest.warns(sdd.ConstraintWarning, match="diverging.*Lower the learning rate"):
        for _ in range(160):
            opt.zero_grad()
            x.square().sum().backward()
            opt.step()


@pytest.mark.parametrize("order", ["group", "label", None])
def test_sorted_batches_are_told_to_shuffle(order):
    torch.manual_seed(0)
    columns = {"group": torch.randint(2, (640,)), "label": torch.randint(2, (640,))}
    rows = torch.randperm(640) if order is None else columns[order].argsort(stable=True)
    x, w = torch.randn(640), leaf(1.0, dtype=torch.float32)
    opt = adam([w], {"parity": sdd.fairness.DemographicParity(2, 0.5)}, lr=1e-3)
    batches = iter(rows.repeat(5).split(32))

    def inputs():
        at = next(batches)
        return {
            "logits": w * x[at],
            "groups": columns["group"][at],
            "targets": columns["label"][at],
        }

    found = messages(opt, lambda: w.square().sum(), 90, inputs)
    assert len(found) == (order is not None)
    assert all(f"a {order} fills" in message and "shuffle" in message for message in found)
