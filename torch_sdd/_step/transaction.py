"""One optimizer step: measure, propose, check, commit, move. It happens whole or not at all."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sdd._arrays import as_tensor
from torch_sdd._autodiff import graph, metric
from torch_sdd._autodiff import pace as paces
from torch_sdd._autodiff.probe import Prober
from torch_sdd._control.controller import Clock, Outcome, Probes, Request
from torch_sdd._control.schedules import DoublingPenalty
from torch_sdd._control.watchdog import Standing, Tally, Watchdog
from torch_sdd._problem.layout import Slot
from torch_sdd._problem.observation import Measurement, Reading
from torch_sdd._problem.statistics import Pooled, Ranks, merge_repeats
from torch_sdd._restore import run as restore
from torch_sdd._step.backup import Backup
from torch_sdd._step.bypass import Bypass
from torch_sdd._step.evaluation import Closure, Evaluation
from torch_sdd._step.guard import Guard, NonFinite
from torch_sdd._step.pack import Pack, Packed, Proposal
from torch_sdd._step.pending import Batch, Pending
from torch_sdd._step.reader import Reader, scalar
from torch_sdd._step.sweep import Stationarity, Sweep


class Record(NamedTuple):
    """What the latest step was taken on, which `residuals` reports."""

    losses: list[Tensor]
    proposals: dict[Pack, Proposal]
    regulariser: list[Tensor]
    stationarity: Stationarity


class _Local(NamedTuple):
    """This rank's values of one pack's constraints."""

    pack: Pack
    source: Packed
    value: Tensor
    reading: Reading
    measurements: Mapping[str, Measurement]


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

    def augment(self, loss: Tensor, inputs: Mapping[str, Any]) -> Tensor:
        loss, measurements = scalar(loss), self.reader.measure(inputs, torch.is_grad_enabled())
        if not torch.is_grad_enabled():
            return loss + self._standing_penalty(measurements)
        if self.latest is None or self.steps & (self.steps - 1) == 0:
            self.bypass.check_per_sample(augments=bool(measurements))
        batch, pushes = self._assess(loss, measurements, loss)
        total = loss if pushes else loss.clone()
        for value, force in pushes:
            term = force.dot(value)
            total = total + (term if term.device == loss.device else term.to(loss.device))
        if (exact := self._lagrangian(batch)) is not None:
            # The sum above has K's gradient; this gives it K's value too.
            total = (total - total.detach()) + exact
        batch.total = total.detach()
        batch.checks.append(batch.total)
        if pushes and not self._duals_held:
            self.bypass.on_augment(total, self.steps, self.pending.is_alone)
        if total.requires_grad:
            self.pending.watch(total, batch)
        return total

    def step(self, closure: Closure | None) -> Any:
        with torch.set_grad_enabled(False):
            if closure is None and self.sweep.initialises_state():
                self.pending.take()
                return None
            evaluation, returned = Evaluation(self, closure), None
            try:
                self.bypass.before_step(self.steps)
                self.sweep.check(has_closure=closure is not None)
                evaluation.run()
                returned = evaluation.returned
                if evaluation.batches:
                    self._move(evaluation, evaluation.check())
            except NonFinite as cause:
                self.watchdog.skipped += 1
                self.guard.reject(str(cause), self.steps)
            finally:
                self.pending.take()
                self._announced = False
            return returned

    def expect_skip(self) -> None:
        """A GradScaler is about to call `step`, unless it finds an overflow."""
        self.watchdog.skipped += self._announced
        self._announced = self._is_scaled = True
        self.pending.expect_skip()
        self.bypass.before_step(self.steps)

    def complete(self, loss: Tensor | None) -> Batch:
        """Add the constraints' gradients to those that a plain `loss.backward()` left."""
        if self.reader.constraints and self.steps & (self.steps - 1) == 0:
            self.bypass.check_per_sample(
                augments=any(c._required for c in self.reader.constraints.values())
            )
        self.reader.check_needs_no_inputs(self.pending.awaits_backward)
        with torch.enable_grad():
            measurements = self.reader.measure({}, True)
            self.reader.check_owned(measurements)
            # The comparison reads from the device, so it is made at steps 0, 1, 2, 4, 8, ...
            if self.ranks.count > 1 and self.steps & (self.steps - 1) == 0:
                self.ranks.check_agreement({name: m.value for name, m in measurements.items()})
            batch, pushes = self._assess(loss, measurements, None)
            if live := [push for push in pushes if push[0].requires_grad]:
                graph.accumulate(live, graph.trainable(self.base), alone=self.ranks.count == 1)
        batch.checks += [value.detach().sum() for value, _ in pushes]
        if batch.loss is not None:
            exact = self._lagrangian(batch)
            batch.total = batch.loss if exact is None else exact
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

    def _clock(self) -> Clock:
        pace = self.pace.with_rates(self.pace.rates(self.base))
        lr, momentum = max(pace.sampled), metric.momentum(self.base.param_groups[0])
        return Clock(self.steps, self.total_steps, lr, max(pace.peaks), momentum, self._adaptive)

    def _assess(
        self, loss: Tensor | None, measurements: dict[str, Measurement], graph_loss: Tensor | None
    ) -> tuple[Batch, list[tuple[Tensor, Tensor]]]:
        """The batch to record, and each packed value with the weight on its gradient.

        `graph_loss` is None if `.grad` holds the loss's gradient already.
        """
        self.reader.check_paths(measurements)
        shared = self.ranks.count > 1
        locals_ = self._packed(measurements, self._slots_elsewhere(measurements) if shared else [])
        mean_loss = own_loss = None if loss is None else loss.detach()
        batch = Batch(mean_loss, own_loss, {}, [], {}, self._is_one_function or shared)
        joint = shared and (loss is not None or bool(locals_))
        pools = self._pool(batch, locals_) if joint else [merge_repeats(x.reading) for x in locals_]
        clock, pushes = self._clock(), []
        for (pack, source, value, _, own), pooled in zip(locals_, pools, strict=True):
            layout, reading = source.layout, pooled.reading
            if not reading.level.numel():
                continue
            if (moving := layout.moving(own)) is not None:
                value = value - pooled.at_local(reading.level) * moving
            gathered = reading.indices if joint else None
            spans = layout.spans_of(own) if gathered is None else layout.spans_in(gathered)
            if self._duals_held:
                proposal = pack.repeat(source, reading, spans)
            else:
                probe = partial(self._probe, graph_loss, value, pooled)
                proposal = pack.propose(source, reading, spans, clock, probe)
                if self.sweep.accelerate and not shared and len(self.packs) == 1:
                    batch.jacobian = self.sweep.linearise(pack, proposal, value)
            batch.proposals[pack] = proposal
            pushes.append((value, pooled.to_local(as_tensor(proposal.force))))
            if any(m.exact is not None for m in own.values()):
                batch.checks.append(reading.level.sum())
            if reading.weight is not None:
                batch.checks.append(reading.weight.sqrt().sum())  # NaN for a negative weight too.
                batch.tallies |= {n: Tally.of(m) for n, m in own.items() if Tally.fits(m)}
        return batch, pushes

    def _packed(self, measurements: dict[str, Measurement], others: list[Slot]) -> list[_Local]:
        found = []
        for pack in self.packs:
            own, names = measurements, pack.constraints
            if len(self.packs) > 1:
                own = {name: m for name, m in measurements.items() if name in names}
            source = pack.prepared(
                own, self.steps, others and [s for s in others if s.name in names]
            )
            if source is not None:
                found.append(_Local(pack, source, *source.layout.pack(own), own))
        return found

    def _slots_elsewhere(self, measurements: dict[str, Measurement]) -> list[Slot]:
        """A constraint may first be measured on one rank only, and all must make room for it."""
        if all(pack.is_complete for pack in self.packs):
            return []
        own = [Slot.of(name, m) for name, m in measurements.items()]
        return [slot for slots in self.ranks.gather(own) for slot in slots]

    def _pool(self, batch: Batch, locals_: list[_Local]) -> list[Pooled]:
        """The pooled readings. The loss becomes NaN on every rank if anything is on one."""
        device = self.base.param_groups[0]["params"][0].device
        loss = torch.zeros((), device=device) if batch.loss is None else batch.loss
        for local in locals_:
            loss = loss + 0 * local.value.detach().sum().to(loss.device)
        masks = [x.source.layout.dense if x.source.layout.indexed else None for x in locals_]
        mean, pools = self.ranks.pool(loss, [local.reading for local in locals_], masks)
        batch.checks.append(mean)
        batch.loss = None if batch.loss is None else mean
        return pools

    def _probe(
        self, loss: Tensor | None, value: Tensor, pooled: Pooled, request: Request
    ) -> Probes:
        pace, has_stepped = self.pace.resampled(self.base), not self.sweep.state_is_placeholder
        if pace.sampled != tuple(self.pace.rates(self.base)):  # Some are on an accelerator.
            self.pace = self.pace._replace(sampled=pace.sampled)
        prober = Prober(self.base, pace, loss, self.ranks.count, has_stepped, self._is_scaled)
        figures = [math.hypot(*prober.objective) if request.objective else 0.0]
        for direction in request.directions:
            local = pooled.to_local(torch.from_numpy(direction).to(value.dtype).to(value.device))
            plain = bool(request.targets)
            figures += (
                [prober.length(value, local), 0, 0] if plain else prober.measure(value, local)
            )
        if self.ranks.count > 1:
            squares = value.new_tensor(figures).nan_to_num(0.0, 0.0).square()
            figures = (self.ranks.sum(squares) / self.ranks.count).sqrt().tolist()
        return Probes(request, figures[0], figures[1::3], figures[2::3], figures[3::3])

    def _lagrangian(self, batch: Batch) -> Tensor | None:
        """K on this batch; None where its value is of no use, and not worth the work."""
        if batch.loss is None or not batch.has_value:
            return None
        total = batch.loss
        for pack, proposal in batch.proposals.items():
            total = total + pack.penalty(proposal).to(total.device)
        return total

    def _standing_penalty(self, measurements: dict[str, Measurement]) -> Tensor | float:
        """The penalty under the duals as they are, with nothing recorded or communicated."""
        total: Tensor | float = 0.0
        for pack, source, _, reading, own in self._packed(measurements, []):
            if reading.level.numel():
                total += pack.penalty(pack.repeat(source, reading, source.layout.spans_of(own)))
        return total

    def _move(self, evaluation: Evaluation, lengths: Stationarity) -> None:
        sweep, batches, clock = self.sweep, evaluation.batches, self._clock()
        restarts = bool(self._doublings) and any(
            schedule._ends_at(self.steps + 1) for schedule in self._doublings
        )
        regulariser, proposals = sweep.regulariser(), {}
        for pack in self.packs:
            if own := [batch.proposals[pack] for batch in batches if pack in batch.proposals]:
                proposals[pack] = pack.merged(own, len(batches), clock)
        if not self._adaptive:
            evaluation.tame(lengths)
        watched = paces.watch(self.base) if self._watches_base else None
        backup = Backup(self.base) if sweep.may_fail_midway or restarts else None
        undo = [sweep.begin(backup), *map(Pack.commit, proposals, proposals.values())]
        self._duals_held = True
        try:
            stationarity = sweep.run(evaluation, lengths)
            if backup is not None:
                self.guard.check_weights(graph.trainable(self.base))
            if sweep.solves_subproblems or restarts:
                self._end_stages(proposals, stationarity, restarts)
        except BaseException:
            for action in undo:
                action()
            raise
        finally:
            self._duals_held = False
        pace = self.pace if watched is None else self.pace.after(self.base, watched)
        self.pace = pace.with_rates(pace.rates(self.base))
        self.steps += 1
        self.guard.streak, self.idle_closures = 0, 0
        losses = [batch.loss for batch in batches if batch.loss is not None]
        self.latest = Record(losses, proposals, regulariser, stationarity)
        self.bypass.after_step(evaluation.runs == 1)
        self.watchdog.note(batches[-1].tallies, clock, may_read=self.guard.policy != "ignore")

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
