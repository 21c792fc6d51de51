"""The methods that three tasks' own sources use, written from their descriptions."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.optim import Optimizer

from examples.benchmarks.peers.libraries import Peer
from examples.benchmarks.tasks import Reading, Score, Task


class AugmentedPinn(Peer):
    """AL-PINNs (Son, Cho and Hwang, 2023): a fixed penalty, and multipliers that Adam raises."""

    def __init__(self, dual_step: float, penalty: float) -> None:
        self.dual_step, self.penalty = dual_step, penalty

    def start(self, task: Task, optimizer: Optimizer) -> None:
        super().start(task, optimizer)
        self.multipliers = torch.zeros(task.size)
        self.dual = torch.optim.Adam([self.multipliers], self.dual_step, maximize=True)

    def update(self, loss: Tensor, reading: Reading) -> None:
        h = reading.value
        self.descend(loss + self.multipliers @ h + self.penalty / 2 * h @ h)
        self.multipliers.grad = h.detach()
        self.dual.step()


class PidLagrangian(Peer):
    """The PID Lagrangian of Stooke, Achiam and Abbeel (2020), updated once a rollout."""

    def __init__(self, dual_step: float, gain: float, derivative: float) -> None:
        self.dual_step, self.gain, self.derivative = dual_step, gain, derivative
        self.integral = self.multiplier = 0.0
        self.last: float | None = None

    def update(self, loss: Tensor, reading: Reading) -> None:
        if reading.fresh:
            excess = reading.value.item()
            rise = 0.0 if self.last is None else max(excess - self.last, 0.0)
            self.integral = max(self.integral + self.dual_step * excess, 0.0)
            self.multiplier = max(self.gain * excess + self.integral + self.derivative * rise, 0.0)
            self.last = excess
        self.descend((loss + self.multiplier * reading.value.sum()) / (1 + self.multiplier))


def solve_notears(task: Task, penalty: float) -> Score:
    """The solver of Zheng et al. (2018), which is not held to the task's optimizer or steps.

    L-BFGS-B minimises an augmented Lagrangian over W's positive and negative parts. The penalty
    rises tenfold until a round cuts the violation to a quarter. It stops at the task's tolerance,
    since going further could only raise the objective.
    """
    torch.set_num_threads(1)
    (weights,) = task.model.double().parameters()

    def load(parts: np.ndarray) -> tuple[Tensor, Tensor]:
        positive, negative = torch.from_numpy(parts).view(2, *weights.shape)
        weights.detach().copy_(positive - negative)
        loss, reading = task.measure_all()
        return loss, reading.value.sum()

    def lagrangian(parts: np.ndarray) -> tuple[float, np.ndarray]:
        loss, h = load(parts)
        smooth = loss + multiplier * h + penalty / 2 * h * h
        slope = torch.autograd.grad(smooth, weights)[0].flatten().numpy()
        return smooth.item() + task.l1 * parts.sum(), np.concatenate([slope, -slope]) + task.l1

    parts, multiplier, violation = np.zeros(2 * weights.numel()), 0.0, np.inf
    bounds = [(0, None)] * len(parts)
    while violation > task.tolerance and penalty < 1e16:
        trial = minimize(lagrangian, parts, method="L-BFGS-B", jac=True, bounds=bounds).x
        reached = load(trial)[1].item()
        if reached <= violation / 4:
            parts, violation = trial, reached
            multiplier += penalty * reached
        else:
            penalty *= 10
    load(parts)
    return task.score()
