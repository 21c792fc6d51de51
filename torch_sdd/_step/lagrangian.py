"""The augmented Lagrangian K on one batch: measure, read, propose a dual update, and push."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sdd._autodiff import metric
from torch_sdd._autodiff.motion import Pace, rates_on_device
from torch_sdd._autodiff.passes import ExtraPasses
from torch_sdd._autodiff.probe import Prober, Probes, Request
from torch_sdd._checks import is_due
from torch_sdd._compat.capture import refuse_capture
from torch_sdd._constraints import pool
from torch_sdd._constraints.constraint import Constraint
from torch_sdd._constraints.layout import Slot
from torch_sdd._constraints.observation import Measurement
from torch_sdd._diagnostics.bypass import Bypass
from torch_sdd._diagnostics.tallies import Tally
from torch_sdd._duals.controller import Clock
from torch_sdd._duals.pack import Pack, Proposal, Standing
from torch_sdd._duals.pi.ratios import Ratio, Tangent
from torch_sdd._host import is_finite, to_device
from torch_sdd._primal.sweeps import Sweep
from torch_sdd._step.guard import are_weights
from torch_sdd._step.intake import Intake, read
from torch_sdd._step.pending import Batch, Pending
from torch_sdd._step.reader import Reader, scalar
from torch_sdd._tensors import lift, parameters, trainable

Measurements = Mapping[str, Measurement]


class Lagrangian:
    """It stores no dual update. Each waits in a pending batch, for `Transaction` to commit.

    `linearise` gives the line search ∇h, while a pack's values still have their graph.
    """

    def __init__(
        self,
        sweep: Sweep,
        constraints: dict[str, Constraint],
        packs: list[Pack],
        passes: ExtraPasses,
        total_steps: int | None,
        linearise: Callable[[Pack, Proposal, Tensor], Any],
    ) -> None:
        self.sweep, self.base, self.constraints, self.packs = sweep, sweep.base, constraints, packs
        self.passes, self.ranks, self._linearise = passes, passes.ranks, linearise
        self.reader = Reader(constraints, self.base, passes)
        self.pending, self.bypass = Pending(self.base), Bypass(self.base, sweep.operators)
        self.steps, self.total_steps = 0, total_steps
        self.pace = Pace()
        self.rates_from_device: dict[int, float] = {}
        self.is_adaptive = metric.is_adaptive(self.base)
        self.is_scaled = False  # Whether a GradScaler is in use.
        self.duals_held = False  # True for a step's later evaluations: duals move once a step.
        self.idle_closures = 0  # How many in a row took no backward pass.
        # Whether K has a value that a line search, or a user checking the paper, can rely on.
        self._is_one_function = not all(pack.controller.for_minibatches for pack in packs)

    def measure(self, inputs: Mapping[str, Any], trains: bool = False) -> dict[str, Measurement]:
        return self.reader.measure(inputs, self.steps, trains)

    def augment(self, loss: Tensor, inputs: Mapping[str, Any]) -> Tensor:
        refuse_capture()
        loss, trains = scalar(loss), torch.is_grad_enabled()
        trains = trains and not torch.is_inference_mode_enabled()
        measurements = self.reader.measure(inputs, self.steps, trains)
        if trains:
            return self.augmented(loss, measurements)
        # The penalty under the duals as they are, with nothing recorded or communicated.
        for intake in read(self.packs, measurements, [], self.steps)[0]:
            if len(intake.reading.value):
                penalty = intake.pack.repeat(intake.source, intake.reading).penalty()
                loss = loss + penalty
        return loss

    def augmented(self, loss: Tensor, measurements: Measurements) -> Tensor:
        """loss + <force, h>. Its batch becomes pending when a gradient flows through it."""
        if is_due(self.steps):
            self.bypass.check_per_sample(augments=bool(measurements))
        batch, values = self._propose(loss, measurements, has_graph=True)
        total = loss if values else loss.clone()
        for value, proposal in zip(values, batch.proposals.values(), strict=True):
            total = _pushed(total, value, proposal)
        if self._is_one_function or batch.is_pooled:
            # The sum above has K's gradient; this gives it K's value too.
            total = (total - total.detach()) + self._value(batch, loss)
        if self.sweep.solves_subproblems:
            batch.own_loss, batch.total = loss.detach().clone(), total.detach()
        if values and not self.duals_held:
            self.bypass.on_augment(total, self.steps, self.pending.is_alone)
        if total.requires_grad:
            self.pending.watch(total, batch)
        return total

    def complete(self, loss: Tensor | None) -> Batch:
        """Add the constraints' gradients to those that a plain `loss.backward()` left."""
        constraints, is_checked = self.constraints, is_due(self.steps)
        if not constraints and loss is None:
            return Batch()
        if constraints and is_checked:
            self.bypass.check_per_sample(augments=any(c._required for c in constraints.values()))
        self.reader.check_needs_no_inputs(self.pending.awaits_backward)
        with torch.enable_grad():
            measurements = self.measure({}, trains=True)
            self.reader.check_owned(measurements)
            if is_checked and self.ranks.count > 1:
                self.ranks.check_agreement({name: m.value for name, m in measurements.items()})
            try:
                batch = self._accumulate(loss, measurements)
            except RuntimeError as error:
                self.reader.explain_spent_graph(error, self.steps)
                raise
        if loss is not None and self.sweep.solves_subproblems:
            batch.own_loss, batch.total = loss.clone(), self._value(batch, loss)
        return batch

    def pace_now(self) -> Pace:
        return self.pace.updated(self.base, self.rates_from_device)

    def clock(self, pace: Pace) -> Clock:
        momenta = tuple(map(metric.damped_momentum, self.base.param_groups))
        rates, peaks = pace.rates, pace.peaks
        return Clock(self.steps, self.total_steps, rates, peaks, momenta, self.is_adaptive)

    def standings(self) -> dict[str, Standing]:
        """The state of each constraint that has been measured, in declared order."""
        found = {name: s for pack in self.packs for name, s in pack.standings().items()}
        return {name: found[name] for name in self.constraints if name in found}

    def _accumulate(self, loss: Tensor | None, measurements: Measurements) -> Batch:
        batch, values = self._propose(loss, measurements, has_graph=False)
        outputs, forces = [], []
        for value, proposal in zip(values, batch.proposals.values(), strict=True):
            if value.requires_grad:
                outputs.append(value)
                forces.append(proposal.reading.local_force(proposal.force, value))
        if outputs:
            self.passes.accumulate(outputs, forces, trainable(self.base.param_groups))
        return batch

    def _propose(
        self, loss: Tensor | None, measurements: Measurements, has_graph: bool
    ) -> tuple[Batch, list[Tensor]]:
        """The batch with its dual updates, and the values that each of those pushes on.

        Without `has_graph`, `.grad` holds the loss's gradient already.
        """
        self.reader.check_paths(measurements)
        batch = Batch(is_pooled=self.ranks.count > 1)
        intakes = self._read(batch, loss, measurements)
        clock, values = self.clock(self.pace_now()), []
        for intake in intakes:
            pack, reading, value = intake.pack, intake.reading, intake.measured.value
            if not len(reading.value):
                continue
            if intake.measured.smooth_denominator is not None or isinstance(pack.controller, Ratio):
                value = _along_tangent(intake, self.ranks.count)
            if self.duals_held:
                proposal = pack.repeat(intake.source, reading)
            else:
                probe = partial(self._probe, loss if has_graph else None, value, intake)
                proposal = pack.propose(intake.source, reading, clock, probe)
                if self.sweep.searches and not batch.is_pooled and len(self.packs) == 1:
                    batch.jacobian = self._linearise(pack, proposal, value.reshape(-1))
            batch.proposals[pack] = proposal
            values.append(value)
        for name, found in measurements.items():
            if found.weight is not None and found.indices is None:
                batch.tallies[name] = Tally.of(found)
        return batch, values

    def _read(self, batch: Batch, loss: Tensor | None, measurements: Measurements) -> list[Intake]:
        """Each pack's reading, pooled over repeated indices and over the ranks; and the loss."""
        others: list[Slot] = []
        if batch.is_pooled and not all(pack.is_complete for pack in self.packs):
            # A constraint may first be measured on one rank only, and all must make room for it.
            own = [Slot.of(name, m) for name, m in measurements.items()]
            others = [slot for slots in self.ranks.gather(own) for slot in slots]
        rates = rates_on_device(self.base)
        riders = [*rates.values()] if loss is None else [*rates.values(), lift(loss)]
        intakes, numbers = read(self.packs, measurements, others, self.steps, riders)
        if loss is not None:
            batch.loss = numbers.pop().item()
            batch.is_finite = math.isfinite(batch.loss)
        if rates or self.rates_from_device:
            self.rates_from_device = dict(zip(rates, (x.item() for x in numbers), strict=True))
        for intake in intakes:
            reading = intake.reading
            if not is_finite(reading.value):
                batch.is_finite = False
            if reading.weight is not None and not are_weights(reading.weight):
                batch.is_finite = False
            if reading.indices is not None and not batch.is_pooled:
                intake.reading = pool.over_repeats(reading)
        if batch.is_pooled and (loss is not None or intakes):
            self._pool_over_ranks(batch, intakes)
        return intakes

    def _pool_over_ranks(self, batch: Batch, intakes: list[Intake]) -> None:
        """If anything is not finite on one rank, every rank learns of it."""
        figures = [batch.loss or 0.0, float(not batch.is_finite)]
        like = parameters(self.base.param_groups)[0]
        (loss, spoilt), readings = pool.over_ranks(
            self.ranks, figures, [intake.reading for intake in intakes], like
        )
        batch.loss, batch.is_finite = None if batch.loss is None else loss, not spoilt
        for intake, reading in zip(intakes, readings, strict=True):
            intake.reading = reading

    def _value(self, batch: Batch, loss: Tensor) -> Tensor:
        """K = f + <offset, h> + ρ/2 |h|² on this batch."""
        total = loss.detach()
        if batch.is_pooled and batch.loss is not None:
            total = torch.full_like(lift(total), batch.loss)
        for proposal in batch.proposals.values():
            total = total + proposal.penalty()  # A scalar on the CPU goes with any device.
        return total

    def _probe(self, loss: Tensor | None, value: Tensor, intake: Intake, asked: Request) -> Probes:
        pace, has_stepped = self.pace_now(), not self.sweep.state_is_placeholder
        prober = Prober(self.passes, self.base, pace, loss, has_stepped, self.is_scaled)
        return prober.answer(asked, value, partial(intake.reading.local_force, like=value))


def _along_tangent(intake: Intake, ranks: int) -> Tensor:
    """The values of a pack with ratios, with the gradient that its force is to multiply."""
    measured, reading, controller = intake.measured, intake.reading, intake.pack.controller
    value, tangent = measured.value, Tangent(reading.value)
    if isinstance(controller, Ratio):
        tangent = controller.tangent(intake.source.state, reading)
    if measured.smooth_denominator is not None:  # The quotient rule.
        centre = to_device(reading.at_local(tangent.centre), value).view_as(value)
        value = value - centre * measured.smooth_denominator
    if not tangent.is_undivided:
        return value
    if reading.share is not None:  # Plain sums add up over the ranks, whatever their weights.
        reading.share = np.full_like(reading.share, ranks)
    divisor = measured.weight if measured.divisor is None else measured.divisor
    assert divisor is not None
    return value * divisor.view_as(value)


def _pushed(total: Tensor, value: Tensor, proposal: Proposal) -> Tensor:
    """total + <force, value>."""
    is_near = (value.is_cpu and total.is_cpu) or value.device == total.device
    if value.dim():
        term = proposal.reading.local_force(proposal.force, value).dot(value)
    elif is_near and value.dtype is total.dtype and proposal.reading.share is None:
        return total.add(value, alpha=proposal.force.item())  # One operation, and no transfer.
    else:
        term = proposal.reading.local_force(proposal.force, value) * value
    return total.add(term if is_near else term.to(total.device))
