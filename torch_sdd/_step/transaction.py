"""One optimizer step: check, commit the duals, move the weights. It happens whole or not at all."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import torch

from torch_sdd import _checks
from torch_sdd._autodiff import metric, motion, norms
from torch_sdd._autodiff.observers import Mark
from torch_sdd._autodiff.passes import ExtraPasses
from torch_sdd._compat import torch_private
from torch_sdd._compat.capture import refuse_capture
from torch_sdd._compat.ranks import Ranks
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._diagnostics.ending import Ending
from torch_sdd._diagnostics.residuals import Record, Residuals
from torch_sdd._diagnostics.watchdog import Watchdog
from torch_sdd._duals.choose import Settings, controllers
from torch_sdd._duals.controller import Clock, Outcome
from torch_sdd._duals.pack import Pack, Proposal, packs_of
from torch_sdd._duals.pi import gradient
from torch_sdd._duals.rules import UnscaledDualDescent
from torch_sdd._duals.schedules import DoublingPenalty
from torch_sdd._finish.restore import run as restore
from torch_sdd._primal.sweeps import Stationarity, Sweep
from torch_sdd._rollback import keep_optimizer, swap
from torch_sdd._step.evaluation import Closure, Evaluation, FullBatch
from torch_sdd._step.guard import Guard, NonFinite
from torch_sdd._step.lagrangian import Lagrangian
from torch_sdd._step.pending import Batch
from torch_sdd._tensors import coalesce_gradients, outside_inference_mode, trainable


class Transaction:
    """All of an optimizer but the `torch.optim` contract. `solve` drives one too."""

    def __init__(
        self,
        sweep: Sweep,
        constraints: dict[str, Constraint],
        settings: Settings,
        full_batch: Callable[[Sweep, ExtraPasses], FullBatch],
    ) -> None:
        self.sweep, self.base, self.settings = sweep, sweep.base, settings
        passes = ExtraPasses(Ranks(settings.process_group))
        self.full_batch = sweep.line_search = full_batch(sweep, passes)
        staged = self.full_batch.controller if sweep.solves_subproblems else None
        chosen = controllers(constraints, settings, staged)
        automatic = [name for name, controller in chosen.items() if controller.schedule is None]
        sweep.automatic = automatic if chosen else None
        sweep.prox.is_rho_given = settings.rho is not None or len(automatic) < len(chosen)
        self.full_batch.accelerate = not sweep.prox.is_rho_given
        unscaled = any(isinstance(c.rule, UnscaledDualDescent) for c in chosen.values())
        self.guard = Guard(settings.on_nonfinite, unscaled)
        if (total_steps := settings.total_steps) is not None:
            total_steps = _checks.integer("total_steps", total_steps)
        self.packs = packs_of(constraints, chosen)
        self.lagrangian = Lagrangian(
            sweep, constraints, self.packs, passes, total_steps, self.full_batch.linearise
        )
        self.watchdog = Watchdog(constraints, self.lagrangian.standings, Ending(self.base))
        self.lagrangian.pending.on_skip = self._count_skip
        self.latest: Record | Residuals | None = None  # A checkpoint brings the finished report.
        schedules = [controller.schedule for controller in chosen.values()]
        self._doublings = [x for x in schedules if isinstance(x, DoublingPenalty)]
        probes = any(c.schedule is None and c.for_minibatches for c in chosen.values())
        self._may_clip = probes and not self.lagrangian.is_adaptive
        self._watches_base = probes and not metric.is_known(self.base)

    def step(self, closure: Closure | None) -> Any:
        """Act on the pending batches, or on those of the closure.

        No step is taken if:

        - something is NaN or infinite, which guard.py finds and reports;
        - a GradScaler found an overflow, and so did not call this at all (see `expect_skip`);
        - the closure returned without a backward pass, as Lightning's does to pass over a batch;
        - every learning rate and gradient is 0 before the first step, which is how
          torch.distributed.checkpoint creates the state.
        """
        if torch.is_inference_mode_enabled():
            with outside_inference_mode():
                return self.step(closure)
        lagrangian = self.lagrangian
        if self.packs or self.guard.policy != "ignore":
            refuse_capture()
        with torch.set_grad_enabled(False):
            if closure is None and not self.base.state and self.sweep.initialises_state():
                lagrangian.pending.take()
                return None
            evaluation = returned = None
            try:
                lagrangian.bypass.before_step(lagrangian.steps)
                self.sweep.check(has_closure=closure is not None)
                if closure is None:
                    batches = lagrangian.pending.take() or [lagrangian.complete(None)]
                else:
                    (evaluation := self._evaluation(closure)).run()
                    batches, returned = evaluation.batches, evaluation.returned
                    self.sweep.check_blocks()  # A lazy module may only now have its shapes.
                if batches:
                    self._take(batches, evaluation)
                else:
                    self._count_skip()
            except NonFinite as cause:
                self._count_skip()
                self.guard.reject(str(cause), lagrangian.steps)
            finally:
                lagrangian.pending.take()
            return returned

    def zero_grad(self) -> None:
        """What the base would do, less the profiler label that costs more than the work."""
        self.lagrangian.pending.drop()
        for group in self.base.param_groups:
            for param in group["params"]:
                param.grad = None

    def expect_skip(self) -> None:
        """A GradScaler may be about to call `step`, unless it finds an overflow."""
        self.lagrangian.is_scaled = True
        self.lagrangian.pending.expect_skip()
        self.lagrangian.bypass.before_step(self.lagrangian.steps)
        if self._is_last_turn():  # No later call would show that it was skipped.
            lengths = norms.Lengths(self.base.param_groups, with_weights=False)
            if not lengths.is_finite:
                self._conclude_without_step()

    def residuals(self) -> Residuals:
        lagrangian, latest = self.lagrangian, self.latest or Residuals()
        constraints = lagrangian.constraints
        if isinstance(latest, Record):
            latest = latest.report(lagrangian.steps, self.base, constraints, lagrangian.standings())
        return replace(latest, tol={n: c.tol for n, c in constraints.items() if c.tol is not None})

    def _count_skip(self) -> None:
        """A turn of the user's loop has passed with no step, which brings its end nearer."""
        if self._is_last_turn():
            self._conclude_without_step()
        self.watchdog.ending.skipped += 1

    def _is_last_turn(self) -> bool:
        turns = self.lagrangian.steps + self.watchdog.ending.skipped
        return turns + 1 == self.lagrangian.total_steps

    def _conclude_without_step(self) -> None:
        self.watchdog.note({}, [], self.lagrangian.clock(self.lagrangian.pace_now()))

    def _evaluation(self, closure: Closure | None) -> Evaluation:
        return Evaluation(self.lagrangian, closure, self._check_gradients)

    def _check_gradients(self, batches: list[Batch], clock: Clock | None = None) -> norms.Lengths:
        """Stop at a batch that is not finite. Returns the gradients' norms."""
        if self.lagrangian.is_adaptive:  # Both the norm and such a base need this, so do it once.
            coalesce_gradients(self.base.param_groups)
        lengths = norms.Lengths(self.base.param_groups, with_weights=self._may_clip)
        self.guard.check(batches, lengths)
        if self._may_clip:
            clock = clock or self.lagrangian.clock(self.lagrangian.pace_now())
            gradient.clip(self.base, lengths, batches[-1].proposals.values(), clock)
        return lengths

    def _take(self, batches: list[Batch], evaluation: Evaluation | None) -> None:
        """Check the batches, make one dual update of their proposals, move, and record the step."""
        lagrangian, pace, proposals = self.lagrangian, self.lagrangian.pace_now(), {}
        clock = lagrangian.clock(pace)
        lengths = self._check_gradients(batches, clock)
        for pack in self.packs:
            if own := [batch.proposals[pack] for batch in batches if pack in batch.proposals]:
                proposals[pack] = pack.merged(own, len(batches), clock)
        losses = [batch.loss for batch in batches if batch.loss is not None]
        # Only the potential needs g(x), and without the loss there is no potential.
        regulariser = self.sweep.regulariser() if losses and not self.sweep.is_plain else []
        if self.sweep.is_plain:
            gradient.ramp(self.base, lengths, proposals.values(), clock)
        watched = motion.watch(self.base) if self._watches_base else None

        lagrangian.duals_held = True
        try:
            stationarity = self._move(proposals, lengths.parts, evaluation)
        finally:
            lagrangian.duals_held = False

        if watched is not None or not self.sweep.is_plain:  # The step may have set a rate itself.
            pace = lagrangian.pace_now()
        lagrangian.pace = pace if watched is None else pace.after_step(self.base, watched)
        lagrangian.steps += 1
        lagrangian.passes.last_step = Mark()
        self.guard.streak = lagrangian.idle_closures = 0
        self.latest = Record(losses, [*proposals.values()], regulariser, stationarity)
        lagrangian.bypass.after_step(evaluation is None or evaluation.runs == 1)
        self.watchdog.note(batches[-1].tallies, losses, clock)

    def _move(
        self, proposals: dict[Pack, Proposal], lengths: Stationarity, evaluation: Evaluation | None
    ) -> Stationarity:
        """Store the dual updates and move the weights. If that fails, undo both."""
        sweep, steps = self.sweep, self.lagrangian.steps
        restarts = False
        for schedule in self._doublings:
            restarts |= schedule._ends_at(steps + 1)
        if sweep.is_plain and not (restarts or sweep.state_is_placeholder):
            torch_private.step(self.base)  # Nothing after this can fail, so nothing need be undone.
            for pack, proposal in proposals.items():
                pack.commit(proposal)
            return lengths
        with ExitStack() as rollback:
            if may_fail_midway := sweep.may_fail_midway or restarts:
                keep_optimizer(rollback, self.base)
                # A search replaces its memory's entries, so shallow copies will do.
                memory = {key: dict(search) for key, search in self.full_batch.memory.items()}
                swap(rollback, self.full_batch, memory=memory)
            if sweep.state_is_placeholder:
                sweep.discard_placeholder(rollback)
            for pack, proposal in proposals.items():
                pack.keep(proposal, rollback)
                pack.commit(proposal)
            lengths = sweep.run(evaluation or self._evaluation(None), lengths)
            if may_fail_midway:
                self.guard.check_weights(trainable(self.base.param_groups))
                if restarts or sweep.solves_subproblems:
                    self._end_stages(proposals, lengths, restarts)
            rollback.pop_all()
        return lengths

    def _end_stages(
        self, proposals: Mapping[Pack, Proposal], stationarity: Stationarity, restarts: bool
    ) -> None:
        """Let each controller end a stage, and move to a restart point if one asks for that."""
        lagrangian, constraints = self.lagrangian, self.lagrangian.constraints
        gaps = [proposal.gap() for proposal in proposals.values()] if restarts else []
        per_block = [math.hypot(*map(float, map(norms.exact, block))) for block in stationarity]
        outcome = Outcome(lagrangian.steps + 1, per_block, math.hypot(*gaps))
        allowed = min([math.inf, *(pack.conclude(p, outcome) for pack, p in proposals.items())])
        if outcome.gap > allowed and not any(c._required for c in constraints.values()):
            tol = allowed / math.sqrt(sum(len(p.reading.value) for p in proposals.values()))
            # The restart is an aid: where it fails, the next stage starts from the last iterate.
            with suppress(NotImplementedError):
                restore.attempt(constraints, self.sweep, lagrangian.passes, None, tol)
