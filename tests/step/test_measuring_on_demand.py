"""Under a prox on many weights, stationarity and the potential are measured only when wanted."""

from functools import partial

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdd as sdd

MANY = 100_001


class Run:
    """Minimises |x - 1|²/2 + g(x)."""

    def __init__(self, base=torch.optim.SGD, operator=None, size=MANY, **settings):
        self.x = torch.linspace(-2, 2, size, dtype=torch.float64).requires_grad_()
        block = {"params": [self.x], "prox": operator or sdd.prox.L1(0.5)}
        self.opt = sdd.ConstrainedOptimizer(base([block], lr=0.1), {}, **settings)
        self.truths = {}  # Each step's stationarity and potential, under SGD with L1.

    def steps(self, count):
        for _ in range(count):
            before, loss = self.x.detach().clone(), (self.x - 1).square().sum() / 2
            self.opt.zero_grad()
            self.opt.augment(loss).backward()
            self.opt.step()
            figures = (before - self.x).norm() / 0.1, loss + 0.5 * before.abs().sum()
            self.truths[len(self.truths) + 1] = pytest.approx([x.item() for x in figures])
        return self

    def figures(self):
        residuals = self.opt.residuals()
        return [residuals.stationarity["block0"], residuals.potential]


@pytest.mark.parametrize(("steps", "measured"), [(1, 1), (3, 1), (16, 16), (19, 16)])
def test_the_first_report_is_of_the_last_measured_step_and_later_ones_are_current(steps, measured):
    run = Run().steps(steps)
    assert run.figures() == run.truths[measured]
    assert run.steps(2).figures() == run.truths[steps + 2]


@pytest.mark.parametrize("settings", [{"size": MANY - 1}, {"total_steps": 3}])
def test_fewer_weights_and_the_last_step_are_always_measured(settings):
    run = Run(**settings).steps(3)
    assert run.figures() == run.truths[3]


def test_a_logger_has_its_own_steps_measured_and_no_others(tmp_path):
    run = Run()
    with sdd.TensorBoardLogger(run.opt, tmp_path, every=3):
        run.steps(7)
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = "optimization/stationarity/block0", "optimization/potential"
    logged = {a.step: [a.value, b.value] for a, b in zip(*map(events.Scalars, tags), strict=True)}
    assert logged == {step: run.truths[step] for step in (3, 6)}
    assert run.figures() == run.truths[6]


def test_a_checkpoint_carries_the_last_measurement():
    run, resumed = Run().steps(17), Run()
    resumed.opt.load_state_dict(run.opt.state_dict())
    assert resumed.steps(1).figures() == run.truths[16]
    assert resumed.opt.residuals().step == 18


@pytest.mark.parametrize("operator", [sdd.prox.L1(0.5), sdd.prox.Box(0, 0.5), sdd.prox.Ball(9.0)])
@pytest.mark.parametrize(
    ("base", "rho"), [(torch.optim.Adam, None), (torch.optim.AdamW, None), (torch.optim.AdamW, 1.0)]
)
def test_asking_does_not_change_the_weights(base, rho, operator):
    make = partial(Run, base, operator, rho=rho)
    followed = make()
    followed.opt.residuals()
    assert torch.equal(followed.steps(4).x, make().steps(4).x)
