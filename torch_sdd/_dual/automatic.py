"""Automatic mode."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sdd._constraints.observation import Reading
from torch_sdd._constraints.pooling import ratio
from torch_sdd._dual import window as windows
from torch_sdd._dual.control import Clock, Control, Probe, keep_unseen
from torch_sdd._dual.rules import add_product
from torch_sdd._dual.window import State, Window

FEW = 16
TINY = 1e-30


class C:
    anchor = 0.015
    cap = 0.5
    floor = 0.1
    floor0 = 0.3
    top = 100.0
    smooth = 0.5
    margin = 0.0
    damp = 0.5
    mem = 100
    rho = 1.0
    few = 16
    visit = 0.2


class AutomaticControl(Control):
    mode = "automatic"
    for_minibatches = True
    componentwise = ("dual", "multiplier", "anchor", "estimate")

    def __init__(self, *settings: Any, anchored: bool, smoothed: bool) -> None:
        super().__init__(*settings)
        self.anchored = anchored
        self.smoothed = smoothed

    def start(self, zeros: Tensor, indexed: bool = False) -> State:
        slots = zeros.new_zeros(len(zeros) if len(zeros) <= C.few and not indexed else 1)
        state = super().start(zeros, indexed)
        state |= dict.fromkeys(("log_norm", "log_gain", "probes", "age", "drift", "trust"), slots)
        state |= {"log_objective": zeros.new_zeros(()), "objective_probes": zeros.new_zeros(())}
        return state | {"rho": slots + TINY, "rate": slots, "limit": slots, "size": len(zeros)}

    def wants_probe(self, step: int) -> bool:
        return step % 48 == 0 if step > 32 else step & (step - 1) == 0

    def calibrate(self, state: State, reading: Reading, probe: Probe) -> State:
        level, seen = reading.level, reading.seen
        slots = len(state["probes"])
        need = self.region.violation(level, seen)
        if slots > 1:
            active = (need > 0) | (state["multiplier"] != 0)
            need = (state["age"] + 1) * torch.where(active, 4.0, 1.0) + 1e3 * (state["probes"] == 0)
        if seen is not None:
            need = torch.where(seen, need, -1.0)
        count = slots if state.get("summarised") == 0 else min(slots, 2)
        picks = need.topk(count).indices
        directions = level.new_zeros(count, len(level)).scatter_(1, picks[:, None], 1.0)
        table = probe(list(directions)).log()
        objective = table[0, 0]
        good = objective.isfinite()
        objective_probes = state["objective_probes"] + good
        changed = {
            "objective_probes": objective_probes,
            "log_objective": torch.where(
                good,
                torch.lerp(
                    state["log_objective"], objective, (1 / objective_probes).clamp(min=0.3)
                ),
                state["log_objective"],
            ),
        }
        valid = table[:, 1:].isfinite().all(1).to(level)
        spread = (directions if slots > 1 else torch.ones_like(valid)[:, None]) * valid[:, None]
        hit = spread.sum(0)
        probes = state["probes"] + hit
        known = (probes > 0).to(level)
        for key, column in (("log_norm", 1), ("log_gain", 2)):
            found = (spread * table[:, column, None].nan_to_num(0.0, 0.0, 0.0)).sum(0)
            change = (found - state[key]) * hit
            again = hit * (state["probes"] > 0)
            common = 0.3 * ratio((change * again).sum(), again.sum())
            new = state[key] + torch.where(hit > 0, change * (1 / probes).clamp(min=0.4), common)
            changed[key] = torch.where(probes > 0, new, ratio((new * known).sum(), known.sum()))
        return changed | {"probes": probes, "age": (state["age"] + 1) * (1 - hit)}

    def offset(self, state: State) -> Tensor:
        return state["anchor"] + state["dual"]

    def advance(self, state: State, reading: Reading, window: Window | None, clock: Clock) -> None:
        level, weight, region = reading.level, reading.weight, self.region
        seen = reading.seen
        indexed = reading.indices is not None
        if indexed and windows.is_due(clock.step):
            self._retune_indexed(state, reading, clock)
        elif window is not None:
            self._retune(state, window, clock)
        rho = state["rho"]
        share = None
        if indexed:
            if self.anchored:
                a = region.force(add_product(state["anchor"], state["rate"], level), state["rate"])
                state["anchor"] = keep_unseen(
                    seen, a.clamp(-state["limit"], state["limit"]), state["anchor"]
                )
            estimate = used = level
            ever = seen
        else:
            if weight is None:
                estimate = torch.lerp(state["estimate"], level, C.smooth) if clock.step else level
                used = torch.lerp(state["estimate"] if clock.step else level, level, state["trust"])
                ever = None
            else:
                share = ratio(weight, torch.maximum(state["mass"], weight / 100))
                ever = state["mass"] > 0
                before = state["estimate"] if clock.step else level
                estimate = torch.lerp(before, level, (share * C.smooth).clamp(max=1))
                used = torch.lerp(before, level, state["trust"] * seen)
            state["estimate"] = estimate
        residual = region.residual(used, self.offset(state), rho, ever)
        state["dual"] = keep_unseen(
            seen, self.rule._update(state["dual"], residual, rho), state["dual"]
        )
        force = region.force(add_product(self.offset(state), rho, used), rho, ever).clamp(
            -2 * state["limit"], 2 * state["limit"]
        )
        state["multiplier"] = keep_unseen(
            seen,
            force
            if indexed
            else torch.lerp(force, state["multiplier"], 0.95 * (1 - state["trust"])),
            state["multiplier"],
        )
        state["force"] = force if share is None else force * share

    def first_force(self, state: State, reading: Reading) -> Tensor:
        return state.pop("force")

    def _scales(self, state: State, clock: Clock) -> tuple[Tensor, Tensor]:
        unit = (state["log_objective"] - state["log_norm"]).exp() * (state["probes"].sum() > 0)
        stable = (1 + clock.momentum) / (1 - clock.momentum)
        cap = C.cap * stable / (state["log_gain"].exp() * max(clock.peak_lr, TINY))
        return unit, cap

    def _retune(self, state: State, window: Window, clock: Clock) -> None:
        region = self.region
        seen, ever = window.batches > 0, state["mass"] > 0
        unit, cap = self._scales(state, clock)
        noise = state["noise"]
        residual = region.residual(window.mean, state["anchor"], state["rho"], seen) * seen
        square, size = (
            residual.square() - ratio(noise, window.batches),
            state["multiplier"].square(),
        )
        if len(unit) < len(square):
            active = ((residual != 0) | (size > 0)).to(size)
            square, size, noise = (
                ratio((x * active).sum(), active.sum()) for x in (square, size, noise)
            )
        rate = window.steps / min(state["summarised"], C.mem)
        state["drift"] = drift = torch.lerp(state["drift"], square, rate)
        spread = (drift.clamp(min=0) + noise).clamp(min=TINY)
        q = noise / spread
        floor = max(C.floor, C.floor0 * 0.98**clock.step)
        size = size.sqrt().clamp(floor * unit, C.top * unit)
        rho = torch.minimum(C.rho * size / spread.sqrt(), cap).clamp(min=TINY)
        state["limit"] = C.top * unit
        state["trust"] = 1 - q
        state["rho"] = rho * (1 - C.damp * q) * 0.75 / self.rule._net_share()
        if self.anchored:
            step = (C.anchor / C.rho * rho * window.batches.clamp(min=1e-3)).clamp(min=TINY)
            a = region.force(state["anchor"] + step * window.mean, step, seen)
            state["anchor"] = torch.where(
                seen, a.clamp(-state["limit"], state["limit"]), state["anchor"]
            )

    def _retune_indexed(self, state: State, reading: Reading, clock: Clock) -> None:
        unit, cap = self._scales(state, clock)
        residual = self.region.residual(reading.level, state["anchor"], state["rho"], reading.seen)
        active = (residual != 0).to(residual)
        square, size = (
            ratio((x.square() * active).sum(), active.sum())
            for x in (residual, state["multiplier"])
        )
        state["drift"] = drift = torch.lerp(state["drift"], square, max(1 / (clock.step + 1), 0.08))
        size = size.sqrt().clamp(C.floor * unit, C.top * unit)
        rho = torch.minimum(size / drift.sqrt().clamp(min=TINY), cap).clamp(min=TINY)
        state["limit"] = C.top * unit
        state["rho"] = rho * 0.75 / self.rule._net_share()
        state["rate"] = rho * C.visit
