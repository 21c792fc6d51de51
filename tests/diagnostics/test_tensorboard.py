"""The logger's files, read back with TensorBoard's own reader."""

import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_accumulator import (
    EventAccumulator as PluginAccumulator,
)
from torch.utils.tensorboard import SummaryWriter

import torch_sdd as sdd
from tests.loops import adam


def problem():
    x, y = torch.ones(2, requires_grad=True), torch.ones(5000, requires_grad=True)
    constraints = {
        "sum": sdd.Equality(lambda shift: x.sum() + shift, tol=0.25),
        "many": sdd.Inequality(lambda: y),
    }
    opt = adam([{"params": [x], "name": "head"}, {"params": [y]}], constraints)

    def step(shift=0.0):
        opt.zero_grad()
        opt.augment(x.square().sum() + (y - 2).square().mean(), shift=shift).backward()
        opt.step()

    return opt, step


def read(path):
    return EventAccumulator(str(path), {"histograms": 0}).Reload()


def test_every_figure_is_the_optimizers_own(tmp_path):
    opt, step = problem()
    sdd.TensorBoardLogger(opt, tmp_path, every=2)  # Neither kept nor closed.
    for _ in range(6):
        step()
    events, last = read(tmp_path), opt.residuals()
    expected = {
        "constraints/sum/violation_tolerance": 0.25,
        "duals/sum/multiplier": opt.multipliers["sum"],
        "duals/many/multiplier_max": opt.multipliers["many"].max(),
        "duals/many/multiplier_norm": opt.multipliers["many"].double().norm(),
        "optimization/stationarity/head": last.stationarity["head"],
        "optimization/stationarity/block1": last.stationarity["block1"],
        "optimization/potential": last.potential,
    }
    for name in ("sum", "many"):
        expected[f"constraints/{name}/violation"] = last.violation[name]
        expected[f"constraints/{name}/average_violation"] = last.average_violation[name]
        expected[f"duals/{name}/dual_norm"] = opt.duals[name].double().norm()
        expected[f"duals/{name}/rho"] = last.rho[name]
    assert set(events.Tags()["scalars"]) == set(expected)
    for tag, value in expected.items():
        assert [event.step for event in events.Scalars(tag)] == [2, 4, 6]
        assert events.Scalars(tag)[-1].value == pytest.approx(float(value), rel=1e-6)
    assert events.Histograms("duals/many/multipliers")[-1].histogram_value.num == 5000
    assert events.Tags()["tensors"] == ["custom_scalars__config__"]


def test_a_skipped_step_is_not_logged_and_a_users_writer_stays_open(tmp_path):
    opt, step = problem()
    with SummaryWriter(tmp_path) as writer:
        with sdd.TensorBoardLogger(opt, writer):
            step()
            with pytest.warns(RuntimeWarning):
                step(math.nan)
            step()
        step()
        writer.add_scalar("own", 1.0, 0)
    assert len(list(tmp_path.iterdir())) == 1
    assert [event.step for event in read(tmp_path).Scalars("duals/sum/rho")] == [1, 2]


def test_bad_arguments(tmp_path):
    opt, _ = problem()
    with pytest.raises(ValueError, match="every"):
        sdd.TensorBoardLogger(opt, tmp_path, every=0)
    with pytest.raises(TypeError, match="writer"):
        sdd.TensorBoardLogger(opt, 3)
    with pytest.raises(TypeError, match="ConstrainedOptimizer"):
        sdd.TensorBoardLogger(torch.optim.Adam(opt.param_groups), tmp_path)


def test_audits_stand_beside_the_training_violation(tmp_path):
    w = torch.zeros(1, requires_grad=True)
    opt = adam([w], {"mean": sdd.rates.Mean(lambda values: values + w) <= 0})
    with sdd.TensorBoardLogger(opt, tmp_path):
        opt.augment(w.sum(), values=torch.arange(9.0)).backward()
        opt.step()
        found = opt.audit(lambda: {"values": torch.arange(50.0)}, confidence=0.9, name="held_out")
    opt.audit(lambda: {"values": torch.arange(5.0)}, name="held_out")
    events = read(tmp_path)
    for tag, figure in (("value", found["mean"].value), ("upper", found["mean"].upper)):
        (event,) = events.Scalars(f"constraints/mean/held_out_{tag}")
        assert (event.step, event.value) == (1, pytest.approx(figure))


@pytest.mark.parametrize("new_logger", [True, False])
def test_a_resume_shows_each_step_once(new_logger, tmp_path):
    opt, step = problem()
    logger = sdd.TensorBoardLogger(opt, tmp_path)
    for count in range(6):
        if count == 3:
            saved = opt.state_dict()
        step()
    if new_logger:
        logger.close()
        # TensorBoard orders the files of one second by a counter, as text: 10 comes before 9.
        next(tmp_path.iterdir()).rename(tmp_path / "events.out.tfevents.0")
        opt, step = problem()
        sdd.TensorBoardLogger(opt, tmp_path)
    opt.load_state_dict(saved)
    for _ in range(2):
        step()
    shown = PluginAccumulator(str(tmp_path)).Reload().Tensors("constraints/sum/violation")
    assert [event.step for event in shown] == [1, 2, 3, 4, 5]


def test_blocks_with_one_name_keep_their_own_charts():
    x, y = torch.ones(1, requires_grad=True), torch.ones(4, requires_grad=True)
    opt = adam([{"params": [x], "name": "layer"}, {"params": [y], "name": "layer"}], {})
    (x.sum() + y.sum()).backward()
    opt.step()
    assert opt.residuals().stationarity == {"layer": 1, "layer_1": 2}


@pytest.mark.parametrize(
    ("size", "dtype"), [(1e22, torch.float32), (1e300, torch.float64), (0, None)]
)
def test_equal_multipliers_of_any_size_get_a_histogram(size, dtype, tmp_path):
    x = torch.zeros(3, dtype=dtype, requires_grad=True)
    opt = sdd.ConstrainedOptimizer([x], {"h": lambda: 0 * x + size}, lr=0.1, rho=1.0)
    with sdd.TensorBoardLogger(opt, tmp_path):
        opt.step()
    (event,) = read(tmp_path).Histograms("duals/h/multipliers")
    found = event.histogram_value
    assert found.num == sum(found.bucket) == 3 and found.max == pytest.approx(size)


def test_a_log_that_cannot_be_written_does_not_stop_training(tmp_path):
    opt, step = problem()
    (tmp_path / "file").touch()
    sdd.TensorBoardLogger(opt, tmp_path / "file" / "log")
    with pytest.warns(RuntimeWarning, match="could not write") as caught:
        step()
        step()
    assert len(caught) == 1 and opt.residuals().step == 2
