"""Every tuned number of automatic mode, by the stage that reads it. None has a unit."""

from typing import NamedTuple


class Constants(NamedTuple):
    # The timetable.
    longest_horizon: float = 1600.0  # A longer run is paced as if it had this many steps.
    unknown_horizon: float = 400.0  # A run of unknown length is paced as if it had this many.
    approach_share: float = 0.25  # The share of the horizon in which h should near its bound.

    # Scales.
    blend: float = 0.5  # The weight of a new probe against the earlier ones.
    blend_lag: float = 3.0  # A blend is never more than this factor below its newest probe.
    steep: float = 3.0  # The force stays off while J grows by this factor between probes.
    longest_delay: float = 0.25  # The share of the horizon for which it may stay off.
    least_gradient: float = 0.01  # The share of its peak down to which ∇f is followed.
    least_overlap: float = 0.01  # The least share of ∇f that counts as resisting the constraints.
    # Adam divides by the gradient's recent size. For G, that size is at least |∇f| over this.
    gentlest_push: float = 1.73

    # The survey.
    odd_motion: float = 9.0  # Of many kinds, those that move this factor off the rest are measured.
    scatter: float = 2.1  # The factor by which gradients in the same units typically differ.
    motion_scatter: float = 3.0  # The same, for sizes that are told from motion.
    motion_steps: int = 16  # For how many steps motion tells more of units than of the control.
    resize: float = 3.0  # A size that changes by this factor voids what probes have found.

    # The filter.
    smoothing: float = 0.45  # The weight of a new value in each fast running mean.
    slow_smoothing: float = 0.06  # Its weight in the slow mean of h, for each step since the last.
    fast_loop: float = 0.2025  # A loop that undoes more than this in a step cannot bear the lag.
    outlier: float = 100.0  # A reading is cut to this many times a typical one.

    # The gains.
    stability: float = 0.45  # κ: how much of a violation the penalty may undo in a step.
    soft_start: float = 3.0  # κ starts 1 + this times smaller.
    noise: float = 0.32  # c: the force that noise in h may cause, as a share of the force scale.
    most_correction: float = 4.0  # The factor by which the measured disturbance may change c.
    integral: float = 0.03  # γ: the share of the penalty's force that the anchor takes in a step.
    most_integral: float = 0.45  # The most that the steps between two readings raise γ to.
    small_group_gain: float = 2.0  # How much γ rises as a group has fewer rows in a batch.
    headroom: float = 0.5  # In a loop that has no lag, κ and γ are 1 + this times higher.
    exponent: float = 1 / 3  # p: the power with which c and γ follow urgency.
    unhurried_steps: float = 1600.0  # A shorter run hurries, by the ratio of the two lengths.
    most_hurry: float = 10.0  # The most that a short run counts for.
    most_persistence: float = 10.0  # The most that a lasting violation counts for.
    hold_persistence: float = 1.0  # Above this, ρ does not fall while the violation grows.
    least_rate: float = 0.02  # The share of its peak down to which the learning rate is followed.
    largest_scale: float = 30.0  # The most that F may be, in balancing forces.
    most_relief: float = 30.0  # The most that a large force is taken to shorten Adam's steps.
    alike: float = 3.0  # Components whose σ is within this factor of the typical one share that.
    margin: float = 0.03  # How far inside to aim, in σ, for each unit of boost or held step.
    held_margin: float = 0.45  # The most that held readings add to that.

    # Saturation and anti-windup.
    saturation: float = 10.0  # The largest proportional term, in force scales.
    windup: float = 1.0  # The most of that term which the anchor takes in, in force scales.
    windup_exponent: float = 2 / 3  # The power with which hurry raises that.
    surge: float = 3.0  # A J that is this factor longer than ever shrinks the anchor.
    effort: float = 100.0  # The most that force × violation may be, beside its natural size.
    vanishing_force: float = 3.0  # The largest anchor of an h ≥ 0, in balancing forces.

    # The governor.
    first_ceiling: float = 0.1  # The force's first ceiling, in balancing forces.
    ceiling_rise: float = 0.15  # How fast its logarithm rises while the violation stands still.
    pace: float = 1 / 32  # The share of the horizon in which the violation should fall by e.
    coasting: float = 2.0  # How many times its stopping distance h is kept from its bound.
    full_drive: float = 0.15  # From this share of the base's top speed, more force buys little.
    patience: float = 4.0  # The rise is then scaled by the approach's progress to this power.
    brake: float = 0.2  # At this share over the pace, the force is 0.
    setback: float = 0.3  # A violation that grows at this share of the pace ends the governor.

    # The gradient's length.
    ramp_start: float = 0.3  # Under Adam and its kin, the first length allowed, beside ∇f's.
    ramp_growth: float = 5.0  # How much its logarithm grows over the horizon.
    ramp_floor: float = 0.15  # The least factor that a gradient gets for being longer than ∇f.
    clip_radius: float = 0.05  # Under SGD, the longest step of the constraints, in weight norms.

    # The price.
    least_recent: float = 0.03  # The least weight of the present force in the recent one.
    price_memory: float = 1 / 6  # The share of its readings so far that a price looks back over.
    price_blur: float = 3.0  # How far from the force it may lie, in the force's noise levels.

    # Ratios that rest on rare rows.
    few: float = 16.0  # With fewer right decisions in a step, they are scarce.
    plenty: float = 32.0  # With more, they are no longer so.
    seldom: float = 1.5  # A recall's positives are scarce if they come this many steps apart,
    often: float = 1.2  # and until they come within this many.
    least_steps: int = 8  # How many steps it takes to tell.
    warm_up_share: float = 0.25  # The share of the run over which the gain rises.
    patience_share: float = 0.25  # The share of that before it starts to, or before 0/0 is silence.
    scarce_gain: float = 1.0  # g.
    scarce_scale: float = 0.5  # F, in balancing forces.
    scarce_step: float = 0.5  # The most that one batch changes λ by, in F + |λ|.
    scarce_blend: float = 0.25  # The weight of a new probe against the earlier ones.
    band_force: float = 6.0  # The largest λ in a gap or a ratio, in F.
    appeal_fall: float = 0.25  # How fast the appeal falls, beside how fast it grows.


CONSTANTS = Constants()

# Budgets. They bound what a step costs. Results depend on them, but did not choose them.
PASSES = 3  # The most extra backward passes in a step.
SURVEYED = 16  # The most kinds whose gradients are measured one by one.
PROBE_BACKOFF = 4  # Each probe comes this many times later than the last.
SURVEY_BACKOFF = 16  # The same, for surveys.
RETRY_SHARE = 0.25  # A probe that finds no gradient is tried again after this share of its age.
LONGEST_WAIT = 128  # The most steps between probes.
REVIEW = 8  # The steps between revisions of the gains.
FIRST_REVIEWS = 8  # For this many steps after the force comes on, they are revised in each.
