"""Automatic mode for problems whose every evaluation is exact.

Within a stage the dual rule runs as in the paper, on K plus <a, h>. When a stage ends, the
anchor a takes the multiplier's value, μ returns to 0, and ρ is revised component by component.
"""

from typing import Any

import torch
from torch import Tensor

from torch_sdd._constraints.observation import Reading
from torch_sdd._dual.control import Clock, Control, Probe, keep_unseen
from torch_sdd._dual.window import State, Window

_FEW = 64  # Up to this many components are probed one by one; more share one scale.
_PASSES = 4  # The backward passes that probes may take per step, on average.
_RISE = 10.0
_FALL = 4.0
_NEAR = 1e-3
_MOST = 1e12  # How far ρ may rise, over and above changes of scale.


class StagedControl(Control):
    """Automatic mode under a line search or LBFGS.

    The state's "norm" is each component's |∇h|, which turns h into a distance. `stages` sets
    "ending" to "solved" or "slow", and "bar" to the distance that counts as enough progress.
    """

    mode = "automatic, full batch"
    componentwise: tuple[str, ...] = ("dual", "multiplier", "anchor", "norm", "limit", "rises")

    def __init__(self, *settings: Any, anchored: bool) -> None:
        super().__init__(*settings)
        self.anchored = anchored
        self.strength = 10.0  # How much harder than the objective the first penalty pulls.
        if self.schedule is None:
            self.componentwise = (*self.componentwise, "rho")
        else:
            self.mode = "anchored, full batch"

    def start(self, zeros: Tensor, indexed: bool) -> State:
        state = super().start(zeros, indexed)
        state["rho"] = torch.ones_like(zeros) if self.schedule is None else self.scheduled_rho(0)
        probes = {"objective": zeros.new_zeros(()), "probed": zeros.new_zeros(1), "credit": None}
        return (
            state | probes | {"ending": "", "bar": 0.0, "enough": 0.0, "left": 0.0, "lagged": False}
        )

    def wants_probe(self, step: int) -> bool:
        return True  # Only the state can tell, so `calibrate` decides.

    def calibrate(self, state: State, reading: Reading, probe: Probe) -> State:
        level = reading.level
        singly = len(level) <= _FEW and reading.indices is None
        due = state["ending"] and (not singly or state["credit"] >= len(level))
        if state["credit"] is not None and not due:
            return {"credit": state["credit"] + _PASSES}
        if singly:
            table = probe(list(torch.eye(len(level)).to(level))).nan_to_num(0.0, 0.0)
            norms = table[:, 1]
        else:
            # With random signs, |Jᵀd|² is on average the sum of the rows' squared lengths.
            generator = torch.Generator().manual_seed(0)
            signs = torch.randint(2, (2, len(level)), generator=generator, device="cpu")
            table = probe(list(2 * signs.to(level) - 1)).nan_to_num(0.0, 0.0)
            norms = (table[:, 1].square().mean(0, keepdim=True) / len(level)).sqrt()
        return {"objective": table[0, 0], "probed": norms, "credit": _PASSES}

    def offset(self, state: State) -> Tensor:
        return state["anchor"] + state["dual"]

    def advance(self, state: State, reading: Reading, window: Window | None, clock: Clock) -> None:
        before, new = state.copy(), state["norm"] == 0
        if state["ending"]:
            self._end_stage(state, reading)
        else:
            dual = self.rule._update(state["dual"], self.residual(state, reading), state["rho"])
            state["dual"] = torch.where(new, state["dual"], dual)
        if new.any():
            self._begin(state, reading, new)
        if self.schedule is None:
            self._hold_back(state, reading)
        else:
            state["rho"] = self.scheduled_rho(clock.step)
        state["multiplier"] = self.force(state, reading)
        for key in self.componentwise:
            state[key] = keep_unseen(reading.seen, state[key], before[key])

    def first_force(self, state: State, reading: Reading) -> Tensor:
        return state["multiplier"]

    def saturated(self, state: State) -> Tensor:
        return (state["rises"] >= _MOST).any()

    def pull(self, state: State, reading: Reading) -> float:
        """Roughly how much ending the stage would change the gradient."""
        change = (self.force(state, reading) - state["anchor"]) * state["norm"]
        return float(keep_unseen(reading.seen, change, torch.zeros_like(change)).norm())

    def _norm(self, state: State, reading: Reading, otherwise: Tensor | float) -> Tensor:
        # Where ∇h nearly vanishes and h does not, it says nothing of the scale.
        norm = torch.maximum(state["probed"], reading.level.abs() / 100)
        return torch.where(norm > 1e-15, norm, otherwise)

    def _begin(self, state: State, reading: Reading, new: Tensor) -> None:
        """Set the scales of the components that are read for the first time."""
        norm = self._norm(state, reading, 1.0)
        size = torch.maximum(norm, self.region.violation(reading.level, reading.seen))
        first: State = {"norm": norm, "limit": 2 * size, "rises": 1.0}
        if self.schedule is None:
            objective = torch.where(state["objective"] > 0, state["objective"], 1.0)
            first["rho"] = _representable(self.strength * objective / norm / size)
        for key, value in first.items():
            state[key] = torch.where(new, value, state[key])

    def _end_stage(self, state: State, reading: Reading) -> None:
        force, gap = self.force(state, reading), self.residual(state, reading).abs()
        gap = keep_unseen(reading.seen, gap, torch.zeros_like(gap))
        known = state["norm"] > 0
        distance = torch.where(known, gap / state["norm"], 0.0)
        norm = self._norm(state, reading, state["norm"])
        norm = norm.clamp(state["norm"] / 1000, state["norm"] * 1000)
        rounding = 64 * torch.finfo(gap.dtype).eps
        lagging = (distance > max(state["bar"], rounding)) & (gap > state["enough"])
        if self.schedule is None:
            if state["ending"] == "solved":
                # Where the scale has shrunk, the rescaling below is rise enough.
                self._stiffen(state, lagging & (3 * norm > state["norm"]))
            elif self.anchored:
                self._soften(state, force != 0, float(distance.max()))
            rescaled = _representable(state["rho"] * (state["norm"] / norm).square())
            wanted = known & ((gap > state["enough"]) | (rescaled < state["rho"]))
            state["rho"] = torch.where(wanted, rescaled, state["rho"])
        if self.anchored:
            state["anchor"] = force
        left = float(torch.where(known, gap / norm, 0.0).max())
        state.update(dual=torch.zeros_like(force), norm=norm, ending="", left=left)
        state["lagged"] = bool(lagging.any())

    def _hold_back(self, state: State, reading: Reading) -> None:
        """Raise ρ at once where the violation is running away: K may have no minimum yet."""
        violation = self.region.violation(reading.level, reading.seen)
        escaping = violation > state["limit"]
        self._stiffen(state, escaping)
        state["limit"] = torch.where(escaping, 1.5 * violation, state["limit"])

    def _stiffen(self, state: State, chosen: Tensor) -> None:
        _multiply(state, chosen & (state["rises"] < _MOST), _RISE)

    def _soften(self, state: State, chosen: Tensor, distance: float) -> None:
        """A stiff penalty is what usually slows a stage: go halfway to one that suits f here."""
        slope = torch.maximum(state["objective"], state["anchor"].abs() * state["norm"] / 100)
        factor = (slope / state["norm"].square() / state["rho"]).sqrt()
        if distance > _NEAR:  # Then the penalty may be too soft already.
            chosen = chosen & (factor < 0.01)
        _multiply(state, chosen, torch.where(slope > 0, factor, 1.0).clamp(1e-3, 1 / _FALL))


def _multiply(state: State, chosen: Tensor, factor: float | Tensor) -> None:
    state["rho"] = torch.where(chosen, _representable(state["rho"] * factor), state["rho"])
    state["rises"] = torch.where(chosen, state["rises"] * factor, state["rises"])


def _representable(rho: Tensor) -> Tensor:
    """ρ within the range where the gradient's squared length is still a number."""
    top = torch.finfo(rho.dtype).max ** 0.4
    return rho.clamp(top**-2, top)
