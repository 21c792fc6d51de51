"""Safe reinforcement learning, where the cost is measured once for many updates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from examples.benchmarks.tasks.base import Measurement, Reading, Task, constant, mlp, seeded

HORIZON, EPISODES, COST_LIMIT = 100, 32, 25
UPDATES, BATCH, TARGET_KL, CLIP, DISCOUNT = 40, 256, 0.02, 0.2, 0.9


class _Rollout(NamedTuple):
    """Each field has the shape (time, episodes, ...)."""

    states: Tensor
    actions: Tensor
    rewards: Tensor
    costs: Tensor


class _Policy(nn.Module):
    def __init__(self, seed: int) -> None:
        super().__init__()
        self.mean = mlp(seed, 3, 32, 1, activation=nn.Tanh)
        self.log_std = nn.Parameter(torch.tensor(-0.5))

    def forward(self, states: Tensor, actions: Tensor) -> Tensor:
        """The actions' log-density, up to a constant."""
        distance = (actions - self.mean(states).squeeze(-1)) / self.log_std.exp()
        return -distance.square() / 2 - self.log_std


def _roll_out(policy: _Policy, episodes: int, random: np.random.Generator) -> _Rollout:
    """Drive carts round a hilly loop. Distance earns, effort loses, and speeding costs 1 a step."""
    # The loop is in NumPy, whose calls cost less than torch's on arrays this small.
    w1, b1, w2, b2 = (p.detach().numpy() for p in policy.mean.parameters())
    actions = policy.log_std.exp().item() * random.standard_normal((HORIZON, episodes), "float32")
    states, speeds = np.empty((HORIZON, episodes, 3), "float32"), np.empty_like(actions)
    place, speed = random.uniform(0, 2 * np.pi, episodes), np.zeros(episodes)
    for t, state in enumerate(states):
        state[:, 0], state[:, 1], state[:, 2] = speed, np.sin(place), np.cos(place)
        actions[t] += np.tanh(state @ w1.T + b1) @ w2[0] + b2
        speeds[t] = speed = 0.8 * speed + 0.4 * np.tanh(actions[t]) - 0.1 * state[:, 1]
        place += 0.2 * speed
    rewards, costs = speeds - 0.1 * actions**2, (speeds > 1).astype("float32")
    return _Rollout(*map(torch.from_numpy, (states, actions, rewards, costs)))


def _advantages(signal: Tensor) -> Tensor:
    """The discounted sum to come, less its mean over episodes, which stands in for a critic."""
    lag = torch.arange(HORIZON) - torch.arange(HORIZON).unsqueeze(1)
    to_come = (DISCOUNT ** lag.abs()).triu() @ signal
    return (to_come - to_come.mean(1, keepdim=True)).flatten()


def _excess(rollout: _Rollout) -> Tensor:
    return rollout.costs.sum(0).mean(0, keepdim=True) - COST_LIMIT


def safe_ppo(seed: int) -> Task:
    """Maximise the return by PPO, with a mean episode cost of at most 25.

    The loop follows OmniSafe's PPO-Lagrangian (Ji et al., 2024): reward advantages are
    standardised and cost advantages only centred, so the surrogate is not in the cost's units.
    The environment is our own, with a speed limit like those of Safety-Gymnasium.
    """
    policy = _Policy(seed)

    def draw() -> Iterator[tuple[list[Tensor], Tensor, bool]]:
        random, order = np.random.default_rng(seed), seeded(seed)
        while True:
            rollout = _roll_out(policy, EPISODES, random)
            states, actions = rollout.states.flatten(0, 1), rollout.actions.flatten()
            gains, harms = _advantages(rollout.rewards), _advantages(rollout.costs)
            old, excess = policy(states, actions).detach(), _excess(rollout)
            columns = states, actions, old, gains / (gains.std() + 1e-8), harms
            for update in range(UPDATES):
                if update % 10 == 0 and update:
                    change = policy(states, actions).detach() - old
                    if (change.expm1() - change).mean() > TARGET_KL:
                        break
                rows = torch.randint(len(old), (BATCH,), generator=order)
                yield [column.index_select(0, rows) for column in columns], excess, update == 0

    def measure(batch: tuple[list[Tensor], Tensor, bool]) -> Measurement:
        (states, actions, old, gains, harms), excess, fresh = batch
        ratio = (policy(states, actions) - old).exp()
        loss = -torch.minimum(ratio * gains, ratio.clamp(1 - CLIP, 1 + CLIP) * gains).mean()
        return loss, Reading((ratio * harms).mean(0, keepdim=True), exact=excess, fresh=fresh)

    def evaluate() -> Measurement:
        rollout = _roll_out(policy, 512, np.random.default_rng(1000))
        return -rollout.rewards.sum(0).mean(), Reading(_excess(rollout))

    return Task(
        name="PPO under a cost limit",
        seed=seed,
        model=policy,
        measure=measure,
        evaluate=evaluate,
        equality=False,
        size=1,
        draw=draw,
        lr=3e-4,
        steps=3000,
        schedule=constant,
        tolerance=1.0,
    )
