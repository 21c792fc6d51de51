"""Train a policy by PPO under a limit on its cost, which is measured once for many updates."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_sdd as sdd
from examples import common
from examples.benchmarks.tasks.reinforcement import _advantages, _Policy, _roll_out

LIMIT = 25  # steps above the speed limit, in an episode of 100
EPISODES, UPDATES, BATCH, CLIP = 32, 20, 256, 0.2

History = list[tuple[float, float, float]]  # return, cost and multiplier, for each rollout


def excess_cost(surrogate: Tensor, cost: Tensor, fresh: bool) -> sdd.Observation:
    """The surrogate gives the gradient. The measured cost moves the multiplier, once a rollout."""
    return sdd.Observation(surrogate, exact=cost - LIMIT, fresh=fresh)


def train(constrained: bool, seed: int, rollouts: int) -> tuple[_Policy, History]:
    policy, random, steps = _Policy(seed), np.random.default_rng(seed), rollouts * UPDATES
    constraints = {"cost": sdd.Inequality(excess_cost, tol=1.0)} if constrained else {}
    adam = torch.optim.Adam(policy.parameters(), lr=3e-4)
    opt = sdd.ConstrainedOptimizer(adam, constraints, total_steps=steps)
    # At a constant rate the cost keeps swinging around its limit.
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    history = []
    for _ in range(rollouts):
        rollout = _roll_out(policy, EPISODES, random)
        states, actions = rollout.states.flatten(0, 1), rollout.actions.flatten()
        gains, harms = _advantages(rollout.rewards), _advantages(rollout.costs)
        gains, old = gains / gains.std(), policy(states, actions).detach()
        reward, cost = rollout.rewards.sum(0).mean(), rollout.costs.sum(0).mean()
        for update, rows in enumerate(torch.randint(len(old), (UPDATES, BATCH))):
            ratio = (policy(states[rows], actions[rows]) - old[rows]).exp()
            clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
            loss = -torch.minimum(ratio * gains[rows], clipped * gains[rows]).mean()
            surrogate = (ratio * harms[rows]).mean()
            opt.zero_grad()
            opt.augment(loss, surrogate=surrogate, cost=cost, fresh=update == 0).backward()
            opt.step()
            schedule.step()
        history.append((reward.item(), cost.item(), float(opt.multipliers.get("cost", 0))))
    return policy, history


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)  # Threads do not pay at this size.
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    cost_axes, return_axes, multiplier_axes = figure.subplots(1, 3)
    print(f"{'':14}{'return':>8}{'cost':>8}")
    for name in ("unconstrained", "constrained"):
        policy, history = train(name == "constrained", args.seed, 5 if args.quick else 100)
        test = _roll_out(policy, 512, np.random.default_rng(1000))
        print(f"{name:14}{test.rewards.sum(0).mean():>8.1f}{test.costs.sum(0).mean():>8.1f}")
        returns, costs, multipliers = zip(*history, strict=True)
        (line,) = cost_axes.plot(costs, label=name)
        return_axes.plot(returns)
        if name == "constrained":
            multiplier_axes.plot(multipliers, color=line.get_color())
    cost_axes.axhline(LIMIT, color="black", linestyle="--", linewidth=1, label="limit")
    cost_axes.set(xlabel="rollout", ylabel="cost of an episode")
    return_axes.set(xlabel="rollout", ylabel="return of an episode")
    multiplier_axes.set(xlabel="rollout", ylabel="multiplier λ")
    figure.legend(loc="outside upper center", ncols=3)
    common.save(figure, args.out / "safe_rl.png")


if __name__ == "__main__":
    main()
