"""One optimizer step: evaluate, check, update the duals, sweep. It happens whole or not at all."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS
from torch.utils._pytree import tree_map_only

from torch_sdd._dual import stages
from torch_sdd._dual.schedules import DoublingPenalty
from torch_sdd._dual.watchdog import Watchdog
from torch_sdd._evaluator import Closure, Evaluator
from torch_sdd._guard import Guard, NonFinite
from torch_sdd._lagrangian import Lagrangian
from torch_sdd._primal import gradient_norms, graph, proximal, restore
from torch_sdd._primal.backup import Backup
from torch_sdd._primal.sweep import Stationarity, Sweep
from torch_sdd._sharding import local, reject_flattened


class Iteration:
    def __init__(self, sweep: Sweep, lagrangian: Lagrangian, guard: Guard) -> None:
        self.sweep = sweep
        self.lagrangian = lagrangian
        self.guard = guard
        self.watchdog = Watchdog(lagrangian.tracks)
        self.latest: dict[str, Any] = {}  # What `residuals` reports on.
        self.stage_memory: dict[str, Any] = {}
        schedules = [track.control.schedule for track in lagrangian.tracks.values()]
        self._doublings = [s for s in schedules if isinstance(s, DoublingPenalty)]
        self._checked_blocks: list[tuple[int, ...]] = []
        self._why_closure = sweep.why_closure()
        self._in_stages = sweep.solves_subproblems or bool(self._doublings)
        self._may_fail_midway = self._has_prox = False  # Settled by `check_blocks`.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_checked_blocks": []}  # A copy's blocks have other ids.

    def check_blocks(self) -> None:
        """Check the blocks if they have changed, which users and frameworks do in place."""
        groups = self.sweep.base.param_groups
        marks = [(id(g["params"]), id(g.get("prox")), id(g.get("minimizer"))) for g in groups]
        if marks == self._checked_blocks:
            return
        reject_flattened([p for group in groups for p in group["params"]])
        self.sweep.check_blocks()
        if self.lagrangian.tracks and any(group.get("maximize") for group in groups):
            raise ValueError(
                "base has maximize=True, which would maximise the violations too. Negate the "
                "loss instead."
            )
        if self.sweep.step_rule or any(group.get("minimizer") for group in groups):
            for name, track in self.lagrangian.tracks.items():
                if track.control.schedule is None:
                    raise ValueError(
                        f"constraint {name!r} has no rho, but a LipschitzStep or a block's "
                        '"minimizer" works from a given one. Pass a number or a schedule as rho.'
                    )
        self._checked_blocks = list(marks)
        self._may_fail_midway = self.sweep.may_fail_midway()
        self._has_prox = any(group.get("prox") is not None for group in groups)

    def step(self, closure: Closure | None) -> Any:
        with torch.set_grad_enabled(False):
            return self._step(closure)

    def _step(self, closure: Closure | None) -> Any:
        if closure is None and self._is_initialising():
            self._initialise_state()
            return None
        evaluator, returned = Evaluator(self.lagrangian, self.guard, closure), None
        try:
            if closure is None and self._why_closure is not None:
                raise RuntimeError(
                    f"{self._why_closure}, so call step(closure), with a closure that zeroes the "
                    "gradients, computes the loss, calls backward and returns the value."
                )
            self.check_blocks()
            evaluator.run()
            returned = evaluator.returned
            if evaluator.batches:
                self._move(evaluator, evaluator.check())
        except NonFinite as cause:
            self.guard.reject(str(cause), self.lagrangian.steps)
        finally:
            self.lagrangian.pending.take()
        return returned

    def _move(self, evaluator: Evaluator, norms: Stationarity) -> None:
        lagrangian, sweep, batches = self.lagrangian, self.sweep, evaluator.batches
        risky = self._may_fail_midway or (self._in_stages and self._may_restart())
        backup = Backup(sweep.base) if risky else None
        # Their entries are replaced and never written into, so shallow copies will do.
        memories = {key: dict(memory) for key, memory in sweep.memory.items()}
        regulariser = sweep.regulariser() if self._has_prox else []
        evaluator.tame(norms)
        readings, undo = lagrangian.commit(batches)
        placeholder = dict(sweep.base.state) if lagrangian.state_is_placeholder else None
        lagrangian.duals_held = True
        try:
            if placeholder is not None:
                sweep.base.state.clear()
            stationarity = sweep.run(evaluator, norms)
            if backup is not None:
                self._check_weights()
            if self._in_stages:
                memory, steps = dict(self.stage_memory), lagrangian.steps + 1
                stages.after_step(
                    lagrangian.tracks, readings, stationarity, steps, memory, self._restore
                )
                self.stage_memory = memory
        except BaseException:
            for name, track in lagrangian.tracks.items():
                track.undo(undo[name])
            sweep.memory = memories
            if backup is not None:
                backup.restore()
            elif placeholder is not None:
                sweep.base.state.update(placeholder)
            raise
        finally:
            lagrangian.duals_held = False
        lagrangian.count_step()
        lagrangian.state_is_placeholder = False
        self.guard.streak = 0
        self.latest = {
            "losses": [batch.loss for batch in batches if batch.loss is not None],
            "readings": {name: tuple(reading) for name, reading in readings.items()},
            "regulariser": regulariser,
            "stationarity": stationarity,
        }
        self.watchdog.note(batches[-1].entries)
        if self.guard.policy != "ignore":
            self.watchdog.review(lagrangian.steps)

    def _may_restart(self) -> bool:
        """Whether a stage ends with this step, which calls the constraints after the sweep."""
        step = self.lagrangian.steps
        return any(schedule(step + 1) != schedule(step) for schedule in self._doublings)

    def _check_weights(self) -> None:
        if self.guard.policy != "ignore":
            weights = gradient_norms.norms([p.detach() for p in graph.trainable(self.sweep.base)])
            if not gradient_norms.total(weights).isfinite():
                raise NonFinite("a weight after the update")

    def _restore(self, tol: float) -> bool:
        constraints, groups = self.lagrangian.constraints, self.sweep.base.param_groups
        if any(constraint._required for constraint in constraints.values()):
            return False
        return restore.attempt(constraints, groups, None, tol, self.lagrangian.ranks).success

    def _is_initialising(self) -> bool:
        """Whether this is the empty step by which torch.distributed.checkpoint creates state."""
        base = self.sweep.base
        if base.state or not all(_is_zero(group.get("lr")) for group in base.param_groups):
            return False
        grads = [p.grad for p in graph.trainable(base)]
        return all(g is not None and not g.is_sparse and not local(g).any() for g in grads)

    def _initialise_state(self) -> None:
        base = self.sweep.base
        if isinstance(base, LBFGS):
            raise NotImplementedError(
                "torch.distributed.checkpoint cannot restore LBFGS, whose history a new optimizer "
                "has no room for. Use torch.save(opt.state_dict(), path)."
            )
        self.lagrangian.pending.take()
        if not self.sweep.solves_subproblems:
            base.step()
            for group in base.param_groups:
                if group.get("prox") is not None:
                    proximal.init_state(base, group)
        # Adam has now counted a step, so the first real one must start from nothing again.
        # The zeros tell a load whether real values have since been written over them.
        for entry in base.state.values():
            entry.update(tree_map_only(Tensor, torch.zeros_like, dict(entry)))
        self.lagrangian.state_is_placeholder = bool(base.state)


def _is_zero(lr: Any) -> bool:
    # torch.distributed.checkpoint puts its zero on the CPU, so no other rate need be read.
    return (not isinstance(lr, Tensor) or lr.is_cpu) and bool(lr == 0)
