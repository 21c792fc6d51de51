"""One optimizer step: measure, propose, check, commit, move. It happens whole or not at all."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._autodiff import graph, metric, norms
from torch_sdd._autodiff import pace as paces
from torch_sdd._autodiff.probe import Prober
from torch_sdd._checks import is_due
from torch_sdd._control.constants import REVIEW
from torch_sdd._control.controller import Clock, Outcome, Probes, Request
from torch_sdd._control.schedules import DoublingPenalty
from torch_sdd._control.watchdog import Standing, Tally, Watchdog
from torch_sdd._problem.layout import Slot
from torch_sdd._problem.observation import Measurement
from torch_sdd._problem.statistics import Ranks, merge_repeats
from torch_sdd._restore import run as restore
from torch_sdd._step.backup import Backup
from torch_sdd._step.bypass import Bypass
from torch_sdd._step.evaluation import Closure, Evaluation
from torch_sdd._step.guard import Guard, NonFinite
from torch_sdd._step.pack import Intake, Pack, Proposal
from torch_sdd._step.pending import Batch, Pending
from torch_sdd._step.reader import Reader, scalar
from torch_sdd._step.sweep import Stationarity, Sweep
from torch_sdd._step.taming import tame


class Record(NamedTuple):
    """What the latest step was taken on, which `residuals` reports."""

    losses: list[Tensor]
    proposals: dict[Pack, Proposal]
    regulariser: list[Tensor]
    stationarity: Stationarity


class Transaction:
    """`augment` proposes a dual update and keeps it pending. `step` commits it and moves."""

    def __init__(
        self, sweep: Sweep, reader: Reader, packs: list[Pack], guard: Guard, total_steps: int | None
    ) -> None:
        self.sweep, self.reader, self.packs, self.guard = sweep, reader, packs, guard
        self.base, self.total_steps = sweep.base, total_steps
        self.ranks: Ranks = reader.ranks
        self.pending, self.bypass = Pending(self.base), Bypass(self.base)
        self.watchdog = Watchdog(reader.constraints, self.standings)
        self.steps = 0
        reader.step = lambda: self.steps
        self.idle_closures = 0  # How many in a row took no backward pass.
        self.pace = paces.Pace()
        self.latest: Any = None  # A `Record`, or the `Residuals` that a checkpoint brought.
        self._duals_held = False  # True for a step's later evaluations: duals move once a step.
        self._announced = self._is_scaled = False
        controllers = [pack.controller for pack in packs]
        self._doublings = [
            c.schedule for c in controllers if isinstance(c.schedule, DoublingPenalty)
        ]
        self._adaptive = metric.is_adaptive(self.base)
        self._watches_base = not metric.is_known(self.base) and any(
            c.probes and c.for_minibatches for c in controllers
        )
        # Whether K has a value that a line search, or a user checking the paper, can rely on.
        self._is_one_function = not all(c.for_minibatches for c in controllers)

    # An ordinary step, in the order in which it runs.

    def augment(self, loss: Tensor, inputs: Mapping[str, Any]) -> Tensor:
        """loss + <force, h>. Its batch becomes pending when a gradient flows through it."""
        loss, trains = scalar(loss), torch.is_grad_enabled()
        measurements = self.reader.measure(inputs, trains)
        if not trains:
            return loss + self._standing_penalty(measurements)
        if self.latest is None or is_due(self.steps):
            self.bypass.check_per_sample(augments=bool(measurements))
        batch, intakes = self._propose(loss, measurements, loss)
        total = loss if intakes else loss.clone()
        for intake in intakes:
            term = intake.to_local(batch.proposals[intake.pack].force).dot(intake.value)
            total = total + (term if term.device == loss.device else term.to(loss.device))
        if batch.has_value:
            # The sum above has K's gradient; this gives it K's value too.
            total = (total - total.detach()) + self._lagrangian(batch)
        batch.total = total.detach()
        batch.checks.append(batch.total)
        if intakes and not self._duals_held:
            self.bypass.on_augment(total, self.steps, self.pending.is_alone)
        if total.requires_grad:
            self.pending.watch(total, batch)
        return total

    def _propose(
        self, loss: Tensor | None, measurements: dict[str, Measurement], graph_loss: Tensor | None
    ) -> tuple[Batch, list[Intake]]:
        """The batch, with a dual update for each pack; and the values that they push on.

        `graph_loss` is None if `.grad` holds the loss's gradient already.
        """
        self.reader.check_paths(measurements)
        shared, own_loss = self.ranks.count > 1, None if loss is None else loss.detach()
        batch = Batch(own_loss, own_loss, {}, [], {}, self._is_one_function or shared)
        intakes = self._pooled(batch, measurements) if shared else self._read(measurements, [])
        clock, pushed = self._clock(), []
        for intake in intakes:
            if intake.measurements is not None and not self._take_details(batch, intake):
                continue
            pack = intake.pack
            if self._duals_held:
                proposal = pack.repeat(intake)
            else:
                probe = partial(self._probe, graph_loss, intake)
                proposal = pack.propose(intake.source, intake.reading, intake.spans, clock, probe)
                if self.sweep.searches and not shared and len(self.packs) == 1:
                    batch.jacobian = self.sweep.linearise(pack, proposal, intake.value)
            batch.proposals[pack] = proposal
            pushed.append(intake)
        return batch, pushed

    def _read(self, measurements: dict[str, Measurement], others: list[Slot]) -> list[Intake]:
        """Each pack's values as one vector. `others` were measured on other ranks."""
        intakes = []
        for pack in self.packs:
            own, slots = measurements, others
            if len(self.packs) > 1:
                own = {name: m for name, m in own.items() if name in pack.constraints}
                slots = [slot for slot in slots if slot.name in pack.constraints]
            if (intake := pack.read(own, self.steps, slots)) is not None:
                intakes.append(intake)
        return intakes

    def _clock(self) -> Clock:
        peaks, rates, _ = self.pace.updated(self.base, may_wait=self.steps % REVIEW == 0)
        momentum = metric.momentum(self.base.param_groups[0])
        return Clock(self.steps, self.total_steps, max(rates), max(peaks), momentum, self._adaptive)

    def step(self, closure: Closure | None) -> Any:
        """Act on the pending batches, or on those of the closure, unless one is not finite."""
        with torch.set_grad_enabled(False):
            if closure is None and not self.base.state and self.sweep.initialises_state():
                self.pending.take()
                return None
            evaluation = returned = None
            try:
                self.bypass.before_step(self.steps)
                self.sweep.check(has_closure=closure is not None)
                if closure is None:
                    batches = self.pending.take() or [self.complete(None)]
                else:
                    (evaluation := Evaluation(self, closure)).run()
                    batches, returned = evaluation.batches, evaluation.returned
                if batches:
                    self._move(batches, self.check_gradients(batches), evaluation)
            except NonFinite as cause:
                self.watchdog.skipped += 1
                self.guard.reject(str(cause), self.steps)
            finally:
                self.pending.take()
                self._announced = False
            return returned

    def check_gradients(self, batches: list[Batch]) -> Stationarity:
        """Stop at a batch that is not finite. Returns the gradients' norms, block by block."""
        lengths = [norms.of_gradients(group["params"]) for group in self.base.param_groups]
        self.guard.check(batches, lengths)
        if not self._adaptive:
            tame(self.base, lengths, batches[-1].proposals)
        return lengths

    def _move(
        self, batches: list[Batch], lengths: Stationarity, evaluation: Evaluation | None
    ) -> None:
        """Store the dual updates and move the weights. If that fails, undo both."""
        sweep, clock, proposals = self.sweep, self._clock(), {}
        for pack in self.packs:
            if own := [batch.proposals[pack] for batch in batches if pack in batch.proposals]:
                proposals[pack] = pack.merged(own, len(batches), clock)
        losses = [batch.loss for batch in batches if batch.loss is not None]
        # Only the potential needs g(x), and without the loss there is no potential.
        regulariser = sweep.regulariser() if losses and not sweep.is_plain else []
        restarts = bool(self._doublings) and self._is_end_of_stage()
        watched = paces.watch(self.base) if self._watches_base else None
        backup = Backup(self.base) if sweep.may_fail_midway or restarts else None
        undo = [sweep.begin(backup), *map(Pack.commit, proposals, proposals.values())]
        self._duals_held = True
        try:
            if sweep.is_plain:
                self.base.step()
            else:
                lengths = sweep.run(evaluation or Evaluation(self, None), lengths)
            if backup is not None:
                self.guard.check_weights(graph.trainable(self.base))
                if restarts or sweep.solves_subproblems:
                    self._end_stages(proposals, lengths, restarts)
        except BaseException:
            for action in undo:
                action()
            raise
        finally:
            self._duals_held = False
        pace = self.pace if watched is None else self.pace.after(self.base, watched)
        self.pace = pace.updated(self.base, may_wait=self.steps % REVIEW == 0)
        self.steps += 1
        self.guard.streak = self.idle_closures = 0
        self.latest = Record(losses, proposals, regulariser, lengths)
        self.bypass.after_step(evaluation is None or evaluation.runs == 1)
        self.watchdog.note(batches[-1].tallies, clock, may_read=self.guard.policy != "ignore")

    # What only some steps, or some problems, need.

    def expect_skip(self) -> None:
        """A GradScaler is about to call `step`, unless it finds an overflow."""
        self.watchdog.skipped += self._announced
        self._announced = self._is_scaled = True
        self.pending.expect_skip()
        self.bypass.before_step(self.steps)

    def complete(self, loss: Tensor | None) -> Batch:
        """Add the constraints' gradients to those that a plain `loss.backward()` left."""
        constraints, is_checked = self.reader.constraints, is_due(self.steps)
        if not constraints and loss is None:
            return Batch(None, None, {}, [], {}, has_value=False)
        if constraints and is_checked:
            self.bypass.check_per_sample(augments=any(c._required for c in constraints.values()))
        self.reader.check_needs_no_inputs(self.pending.awaits_backward)
        with torch.enable_grad():
            measurements = self.reader.measure({}, True)
            self.reader.check_owned(measurements)
            if is_checked and self.ranks.count > 1:
                self.ranks.check_agreement({name: m.value for name, m in measurements.items()})
            batch, intakes = self._propose(loss, measurements, None)
            live = [x for x in intakes if x.value.requires_grad]
            if pushes := [(x.value, x.to_local(batch.proposals[x.pack].force)) for x in live]:
                graph.accumulate(pushes, graph.trainable(self.base), alone=self.ranks.count == 1)
        batch.checks += [intake.value.detach().sum() for intake in intakes]
        if batch.loss is not None:
            batch.total = self._lagrangian(batch) if batch.has_value else batch.loss
            batch.checks.append(batch.loss)
        return batch

    def standings(self) -> dict[str, Standing]:
        """The duals and history of each constraint that has been measured, in declared order."""
        found = {
            name: Standing(part.slot, pack.duals(part), part.history, pack.controller)
            for pack in self.packs
            for name, part in pack.parts(pack.packed).items()
        }
        return {name: found[name] for name in self.reader.constraints if name in found}

    def _take_details(self, batch: Batch, intake: Intake) -> bool:
        """See to what an `Observation` says besides its value. False if it has no rows."""
        own = intake.measurements or {}
        if intake.pooled is None and intake.reading.indices is not None:
            intake.pool(merge_repeats(intake.reading))
        level, weight, _, _ = intake.reading
        if not level.numel():
            return False
        if (moving := intake.source.layout.moving(own)) is not None:
            here = level if intake.pooled is None else intake.pooled.at_local(level)
            intake.value = intake.value - here * moving
        if any(m.exact is not None for m in own.values()):
            batch.checks.append(level.sum())
        if weight is not None:
            batch.checks.append(weight.sqrt().sum())  # NaN for a negative weight too.
            batch.tallies |= {name: Tally.of(m) for name, m in own.items() if Tally.fits(m)}
        return True

    def _pooled(self, batch: Batch, measurements: dict[str, Measurement]) -> list[Intake]:
        """`_read`, over all ranks. The loss becomes NaN on every rank if anything is on one."""
        others: list[Slot] = []
        if not all(pack.is_complete for pack in self.packs):
            # A constraint may first be measured on one rank only, and all must make room for it.
            own = [Slot.of(name, m) for name, m in measurements.items()]
            others = [slot for slots in self.ranks.gather(own) for slot in slots]
        intakes = self._read(measurements, others)
        if batch.loss is None and not intakes:
            return []
        device = self.base.param_groups[0]["params"][0].device
        loss = torch.zeros((), device=device) if batch.loss is None else batch.loss
        for intake in intakes:
            loss = loss + 0 * intake.value.detach().sum().to(loss.device)
        masks = [x.source.layout.dense if x.source.layout.indexed else None for x in intakes]
        mean, pools = self.ranks.pool(loss, [intake.reading for intake in intakes], masks)
        batch.checks.append(mean)
        batch.loss = None if batch.loss is None else mean
        for intake, pooled in zip(intakes, pools, strict=True):
            intake.pool(pooled)
            intake.measurements = intake.measurements or {}  # A pooled reading has weights.
            if pooled.reading.indices is not None:
                intake.spans = intake.source.layout.spans_in(pooled.reading.indices)
        return intakes

    def _probe(self, loss: Tensor | None, intake: Intake, request: Request) -> Probes:
        pace, value = self.pace.updated(self.base, may_wait=True), intake.value
        has_stepped = not self.sweep.state_is_placeholder
        prober = Prober(self.base, pace, loss, self.ranks.count, has_stepped, self._is_scaled)
        figures = [math.hypot(*prober.objective) if request.objective else 0.0]
        for direction in request.directions:
            local = intake.to_local(torch.from_numpy(direction).to(value.dtype).to(value.device))
            if request.targets:
                figures += [prober.length(value, local), 0, 0]
            else:
                figures += prober.measure(value, local, request.slack)
        if self.ranks.count > 1:
            squares = value.new_tensor(figures).nan_to_num(0.0, 0.0).square()
            figures = (self.ranks.sum(squares) / self.ranks.count).sqrt().tolist()
        return Probes(request, figures[0], figures[1::3], figures[2::3], figures[3::3])

    def _lagrangian(self, batch: Batch) -> Tensor:
        """K on this batch."""
        assert batch.loss is not None
        total = batch.loss
        for pack, proposal in batch.proposals.items():
            total = total + pack.penalty(proposal).to(total.device)
        return total

    def _standing_penalty(self, measurements: dict[str, Measurement]) -> Tensor | float:
        """The penalty under the duals as they are, with nothing recorded or communicated."""
        intakes = [x for x in self._read(measurements, []) if x.reading.level.numel()]
        return sum((x.pack.penalty(x.pack.repeat(x)) for x in intakes), 0.0)

    def _is_end_of_stage(self) -> bool:
        return any(schedule._ends_at(self.steps + 1) for schedule in self._doublings)

    def _end_stages(
        self, proposals: dict[Pack, Proposal], stationarity: Stationarity, restarts: bool
    ) -> None:
        gaps = [pack.gap(proposal) for pack, proposal in proposals.items()] if restarts else []
        per_block = [math.hypot(*map(float, block)) for block in stationarity]
        outcome = Outcome(self.steps + 1, per_block, math.hypot(*gaps))
        allowed = min(
            (pack.conclude(p, outcome) for pack, p in proposals.items()), default=math.inf
        )
        constraints = self.reader.constraints
        if outcome.gap > allowed and not any(c._required for c in constraints.values()):
            tol = allowed / math.sqrt(sum(len(p.reading.level) for p in proposals.values()))
            # The restart is an aid: where it fails, the next stage starts from the last iterate.
            with suppress(NotImplementedError):
                restore.attempt(constraints, self.base, None, tol, self.ranks)
