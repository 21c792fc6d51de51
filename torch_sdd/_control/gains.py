"""The gains of automatic mode, which are revised every few steps.

    1/ρ = G/κ + σ/(cF)           as stiff as stability and noise allow

G is how far h moves in a step under a unit force, σ is the jitter of h, and F the usual force.
docs/method.md gives the reasons.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch_sdd._arrays import Array, full_like, like, maximum, minimum, norm, ratio, sign, where
from torch_sdd._control.constants import SURVEYED, Constants
from torch_sdd._control.controller import Clock, Sample
from torch_sdd._control.history import History
from torch_sdd._control.scales import Scales
from torch_sdd._problem.regions import Vanishing, Zero

TINY = 1e-30


class Rows(NamedTuple):
    """For each component: the duals, then what each review sets.

    Attributes:
        multiplier: The force, averaged as far as it is noisy.
        estimate: The running mean of h.
        lasting: A longer one, in which a new reading has the weight `fade`.
        start: The first violation, from which the target is set.
        rate: γρ, the anchor's step.
        trust: The weight of the present reading in ĥ.
        usual: F, the size of all the forces together, in this component's units.
        limit: The most that the penalty may push, in usual forces.
        uptake: The most of that push which the anchor heeds.
        credible: The largest |h| that is believed.
        margin: How far inside its bound a component aims, if its readings are few.
    """

    multiplier: Array
    dual: Array
    anchor: Array
    estimate: Array
    lasting: Array
    start: Array
    rho: Array
    rate: Array
    trust: Array
    fade: Array
    usual: Array
    limit: Array
    uptake: Array
    credible: Array
    margin: Array


def error(rows: Rows, level: Array, sample: Sample) -> Array:
    """h with its slack eliminated, which is 0 where a component is idle."""
    rho = where(rows.rho > TINY, rows.rho, 1.0)
    return sample.region.residual(level, rows.anchor, rho, sample.seen)


@dataclass
class Review:
    """One revision of the gains.

    Attributes:
        funnel: The steps over which the target closes, and `left` the share of them to go.
        haste: How many times shorter than a long run's the funnel is.
    """

    history: History
    sample: Sample
    clock: Clock
    tuned: Constants
    funnel: float
    left: float
    haste: float

    def __post_init__(self) -> None:
        history, clock, tuned = self.history, self.clock, self.tuned
        self.gap, self.jitter = history.gap / self.sample.coverage, history.jitter
        self.heat = clock.lr / clock.peak_lr if clock.peak_lr else 0.0  # 1 at the peak rate.
        self.delivered = 1 - clock.momentum**self.gap  # Of a push, by the next reading.
        # A sample's own value is exact, however it differs from one visit to the next.
        self.is_whole = self.sample.coverage == 1.0
        self.noisy = history.noise_share * self.is_whole
        # A few rows must be pushed for long before they give way, which damps their loop.
        self.boost = tuned.rarity * history.unevenness
        # A longer run than the funnel needs has time to average more of the noise away.
        spare = (clock.total_steps or 0) * tuned.funnel_share / tuned.funnel_steps
        self.leisure = min(max(spare, 1.0), tuned.limit) ** self.noisy

    def with_rho(self, rows: Rows, net: Array, share: float, smoothed: bool) -> Rows:
        """The gains that go with a `net` ρ, which is the `share` of ρ that μ does not take back."""
        tuned, noisy, heat, presence = self.tuned, self.noisy, self.heat, self.history.presence
        rate = tuned.integral * (self.haste / self.leisure) ** tuned.tempering * self.gap
        rate = minimum(rate, tuned.stability * self.delivered) * (1 + self.boost)
        # As the weights slow down, a noisy anchor would wander faster than they can follow.
        rate = rate * (1 - noisy * (1 - heat**tuned.tempering))
        # Few rows, or few readings, let more noise into the anchor. So the aim moves inside.
        held = tuned.integral * (presence - 1)
        held = noisy * held / (1 + held / tuned.stability)
        margin = (tuned.integral * self.boost * (1 - heat) ** 2 + held) * self.jitter
        return rows._replace(
            rho=net / share,
            rate=rate * net,
            trust=1 - noisy * float(smoothed) / presence,
            fade=minimum(2 * tuned.integral * self.gap, tuned.smoothing),
            margin=margin * sign(rows.anchor) * (1 - self.sample.region.marks(margin, Zero)),
        )

    def from_probes(self, rows: Rows, found: Scales, share: float, smoothed: bool) -> Rows:
        """The same, with ρ and the limits set from what the probes have found."""
        tuned, sample, left, haste = self.tuned, self.sample, self.left, self.haste
        # Dividing h by `size` puts all components in the same units.
        size: Array = 1.0 if found.sizes is None else like(found.sizes, self.gap)
        size = size if found.sizes is None or sample.kinds is None else size[sample.kinds]
        heard = self.history.is_current  # What is no longer read has no say.
        now, lasting = (
            heard * error(rows, h, sample) / size for h in (rows.estimate, rows.lasting)
        )
        unit = full_like(self.gap, found.unit) * sample.coverage
        anchor = self._unwound(rows.anchor, found, unit / size)
        usual = minimum(maximum(unit, norm(anchor * size)), unit / tuned.least_share**2)
        gain, sigma = found.gain * self.clock.peak_lr * self.gap, self.jitter / size
        alarm = self._alarm(lasting, sigma * rows.fade**0.5)
        # Sizes that only motion has told are rough, and each component's own σ corrects them.
        is_rough = found.sizes is not None and sample.variety > SURVEYED
        noise = (sigma if is_rough else self._pooled(sigma)) / (usual * self._allowance(now, alarm))
        net = 1 / maximum(self._response(gain, usual / unit) / tuned.stability + noise, TINY)

        # A violation that is closing needs no hard push, which would linger in Adam's denominator.
        violation, on_course = norm(now) + TINY, left * norm(rows.start / size) + TINY
        closing = minimum(maximum(2 - violation / on_course, 0.0), 1.0) * (left > 0)
        net = net / (1 + tuned.gentleness * left**2 / haste * closing)
        # The faster it falls, the less a growing anchor would add, and the more it would overshoot.
        falls = 2 * tuned.integral * maximum(norm(lasting) / violation - 1, 0.0)
        uptake = maximum(haste ** (1 - tuned.tempering) / (1 + self.funnel * falls), TINY)

        rows = self.with_rho(
            rows._replace(anchor=anchor), maximum(net / size**2, TINY), share, smoothed
        )
        # A lag takes damping from the loop, so a fast loop must use the present reading.
        lag = tuned.stability * tuned.smoothing / (net * gain * self.heat + TINY)
        credible = tuned.limit**2 * (abs(rows.estimate) + self.jitter + size * gain * unit)
        ones = full_like(self.gap, 1.0)
        return rows._replace(
            rate=rows.rate * alarm ** (tuned.tempering * self.noisy),
            trust=maximum(rows.trust, 1 - lag),
            usual=usual / size,
            limit=ones * tuned.limit * (haste / tuned.limit) ** closing,
            uptake=ones * uptake,
            credible=where(self.history.count > 0, credible, rows.credible),
        )

    def _unwound(self, anchor: Array, found: Scales, unit: Array) -> Array:
        # One that was sized for a flat start keeps its push. Later, a surge is a batch's noise.
        if self.left and found.probed_at == self.clock.step and self.sample.kinds is None:
            anchor = anchor / found.surge
        # A distance never turns negative, so nothing else would stop its anchor growing.
        surplus = maximum(anchor - self.tuned.alike * unit, 0.0)
        return anchor - self.sample.region.marks(unit, Vanishing) * surplus

    def _response(self, gain: Array, force: Array) -> Array:
        """G, from its value at the peak rate. `force` is in units of the loss's."""
        # A large force shortens an adaptive base's steps, so more ρ is stable. But more ρ makes
        # more force, so this is used only where the readings are too few to do without.
        shortening = self.clock.adaptive * (force - 1) * (1 - 1 / (self.gap * self.haste))
        return gain * max(self.heat, self.tuned.least_share) * self.delivered / (1 + shortening)

    def _alarm(self, lasting: Array, chance: Array) -> Array:
        """How many times the `lasting` violation exceeds what noise would leave; at least 1."""
        lasting = self.is_whole * lasting
        alarm = ratio(norm(lasting), norm(sign(lasting) * chance * (1 + self.boost) ** 0.5))
        return minimum(maximum(alarm, 1.0), self.tuned.limit) ** (1 - self.left)

    def _allowance(self, violation: Array, alarm: Array) -> Array:
        """c. Noise is worth bearing for a violation that it cannot explain, or in a short run."""
        hurry = self.haste ** (self.noisy * bool(self.clock.total_steps)) * alarm**2
        hurry = hurry / self.leisure
        # The active components share what the weights can bear, and a held reading weighs more.
        active = maximum(sign(abs(violation)).sum(), 1.0) * self.sample.coverage
        return self.tuned.noise * (hurry / (active * self.history.presence)) ** self.tuned.tempering

    def _pooled(self, sigma: Array) -> Array:
        """Like components get one σ, or the anchor would drift where their gradients cancel."""
        typical, alike = norm(sigma) / maximum(sign(sigma).sum(), 1.0) ** 0.5, self.tuned.alike
        typical = maximum(minimum(sigma * alike, typical), sigma / alike)
        return where(self.history.is_even & self.is_whole, typical, sigma)
