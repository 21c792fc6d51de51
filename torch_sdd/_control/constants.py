"""Every tuned number of automatic mode. None has a unit, and docs/method.md explains each."""

from typing import NamedTuple


class Constants(NamedTuple):
    """
    Attributes:
        stability: How much of a violation the penalty may undo in a step. From 2 it diverges.
        noise: The force that a reading's jitter may call up, as a share of the usual force.
        integral: The share of the penalty's force that the anchor takes up in a step.
        smoothing: The weight of a new reading in the running estimate of h.
        rarity: How much faster the anchor of a group moves as it has fewer rows in a batch.
        limit: The largest force of the penalty, in usual forces; and the most that a short run or
            a lasting violation may count for.
        tempering: The power with which the gains follow the length of the run, the learning rate,
            the number of components, and how long a reading or a violation lasts.
        funnel_share: The share of the run over which the target closes.
        funnel_steps: The most steps that this may take.
        funnel_mouth: Where the target starts, as a share of the first violation.
        gentleness: How much softer the penalty starts, unless the violation fails to close.
        least_share: The share of its peak down to which ∇f, or the learning rate, is followed.
        blend: The weight of a new probe against the earlier ones.
        alike: Gradients whose lengths differ by less than this factor count as equal.
        reach: Under SGD, how far the constraints may move the weights in a step, in their norms.
    """

    stability: float = 0.4
    noise: float = 0.35
    integral: float = 0.025
    smoothing: float = 0.4
    limit: float = 10.0
    tempering: float = 1 / 3
    rarity: float = 3.0
    funnel_share: float = 0.25
    funnel_steps: float = 400.0
    funnel_mouth: float = 0.75
    gentleness: float = 3.0
    least_share: float = 0.01
    blend: float = 0.5
    alike: float = 3.0
    reach: float = 0.05


CONSTANTS = Constants()

# Budgets. They bound what a step costs, and were not chosen for the results.
PASSES = 3  # The most extra backward passes in a step.
SURVEYED = 16  # The most components whose gradients are measured one by one.
BACKOFF = 4  # Each probe comes this many times later than the last, and each survey its square.
LONGEST_WAIT = 128  # The most steps between probes.
REVIEW = 8  # The steps between revisions of ρ, and between reads of a rate on an accelerator.
