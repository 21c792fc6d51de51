"""The augmented Lagrangian: from a loss and inputs to the tensor to differentiate."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._constraints.declare import Constraint, check_spelling, measure
from torch_sdd._constraints.observation import Measurement, Reading
from torch_sdd._constraints.pooling import Pooled, Ranks, join, merge_repeats
from torch_sdd._dual.control import Clock
from torch_sdd._dual.track import Track, Undo
from torch_sdd._pending import Batch, Entry, Pending
from torch_sdd._primal import graph, metric
from torch_sdd._primal.probe import Prober
from torch_sdd._sharding import whole


class Lagrangian:
    """Evaluates the constraints, proposes the duals that follow, and commits them on request."""

    def __init__(
        self, base: Optimizer, tracks: dict[str, Track], ranks: Ranks, may_read_device: bool
    ) -> None:
        self.base = base
        self.tracks = tracks
        self.constraints: dict[str, Constraint] = {n: t.constraint for n, t in tracks.items()}
        self.ranks = ranks
        self.pending = Pending(base, may_read_device)
        self.steps = 0
        self.peak_lrs: list[float] = []
        self.duals_held = False  # True for a step's later evaluations: duals move once a step.
        self._connected: set[str] = set()
        self._spelt_right: set[tuple[str, ...]] = set()

    def __getstate__(self) -> dict[str, Any]:
        # A copied lambda still reads the original model, which the path check must then catch.
        return self.__dict__ | {"_connected": set()}

    def measure(self, inputs: Mapping[str, Any]) -> dict[str, Measurement]:
        measurements = measure(self.constraints, inputs)
        if tuple(inputs) not in self._spelt_right:
            check_spelling(self.constraints, inputs)
            self._spelt_right.add(tuple(inputs))
        return measurements

    def augment(self, loss: Tensor, inputs: Mapping[str, Any]) -> Tensor:
        loss = _scalar(loss)
        measurements = self.measure(inputs)
        if not torch.is_grad_enabled():
            return loss + self._standing_penalty(measurements)
        batch, forces = self._assess(loss, measurements, in_step=False)
        total = loss if forces else loss.clone()
        for name, force in forces.items():
            total = total + torch.dot(force, measurements[name].value)
        if self._needs_true_value():
            # The sum above has K's gradient; this gives it K's value too.
            total = (total - total.detach()) + self._value(batch)
        batch.total = total.detach()
        batch.checks.append(batch.total)
        if total.requires_grad:
            self.pending.watch(total, batch)
        return total

    def complete(self, loss: Tensor | None) -> Batch:
        """Add the constraints' gradients to those that a plain `loss.backward()` left."""
        for name, constraint in self.constraints.items():
            if constraint._required:
                wanted = ", ".join(f"{key}=..." for key in constraint._required)
                cause = (
                    "backward() was not called on the tensor that augment() returned"
                    if self.pending.awaits_backward
                    else "no augment() came between the last zero_grad() or step() and this one"
                )
                raise RuntimeError(
                    f"constraint {name!r} takes inputs, but {cause}. Call "
                    f"opt.augment(loss, {wanted}).backward() in place of loss.backward()."
                )
        with torch.enable_grad():
            measurements = self.measure({})
            batch, forces = self._assess(loss, measurements, in_step=True)
            names = [name for name, m in measurements.items() if m.value.requires_grad]
            if names:
                values = [measurements[name].value for name in names]
                params, alone = graph.trainable(self.base), self.ranks.count == 1
                graph.accumulate(values, [forces[name] for name in names], params, alone=alone)
        batch.checks += [m.value.detach().sum() for m in measurements.values()]
        if batch.loss is not None:
            batch.total = self._value(batch) if self._needs_true_value() else batch.loss
            batch.checks.append(batch.loss)
        return batch

    def commit(self, batches: list[Batch]) -> tuple[dict[str, Reading], dict[str, Undo]]:
        """Make the step's one dual update, from all its batches."""
        clock = self._clock()
        proposals = {}
        for name, track in self.tracks.items():
            reading, state, view, _ = batches[-1].entries[name]
            if len(batches) > 1 or batches[0].step != self.steps:
                entries = [batch.entries[name] for batch in batches]
                for entry in entries:
                    track.check_shape(state, entry.state["shape"], entry.state["indexed"])
                if batches[-1].step != self.steps:
                    state = track.state or state
                reading = join([entry.reading for entry in entries])
                view = track.advance(state, reading, clock)
            proposals[name] = (state, view, reading)
        undo = {name: self.tracks[name].commit(*given) for name, given in proposals.items()}
        return {name: reading for name, (_, _, reading) in proposals.items()}, undo

    def count_step(self) -> None:
        self.peak_lrs = self._peaks()
        self.steps += 1

    def _assess(
        self, loss: Tensor | None, measurements: dict[str, Measurement], *, in_step: bool
    ) -> tuple[Batch, dict[str, Tensor]]:
        """The batch to record, and the weight on each local value's gradient."""
        self._check_paths(measurements)
        states = {name: self.tracks[name].state_for(m) for name, m in measurements.items()}
        mean_loss, pooled = self._pool(loss, measurements, in_step)
        clock = self._clock()
        prober: Prober | None = None
        entries, forces, checks = {}, {}, []
        for name, measurement in measurements.items():
            track, state, reading = self.tracks[name], states[name], pooled[name].reading
            control = track.control
            if self.duals_held:
                view = track.view(state, reading)
                force = control.force(view, reading)
            else:
                if control.wants_probe(self.steps):
                    given = None if in_step else loss
                    prober = prober or Prober(self.base, self.ranks, self._peaks(), given)
                    probe = partial(prober, measurement.value, pooled[name])
                    state = state | control.calibrate(track.view(state, reading), reading, probe)
                view = track.advance(state, reading, clock)
                force = control.first_force(view, reading)
            entries[name] = Entry(reading, state, view, measurement.positive)
            forces[name] = pooled[name].to_local(force)
            if measurement.has_exact or self._needs_true_value():
                checks += [reading.level.sum(), measurement.value.detach().sum()]
        if mean_loss is not None and self.ranks.count > 1:
            checks.append(mean_loss)
        return Batch(self.steps, None if loss is None else mean_loss, entries, checks), forces

    def _pool(
        self, loss: Tensor | None, measurements: dict[str, Measurement], in_step: bool
    ) -> tuple[Tensor | None, dict[str, Pooled]]:
        loss = None if loss is None else loss.detach()
        if self.ranks.count == 1:
            return loss, {name: merge_repeats(m.reading) for name, m in measurements.items()}
        if loss is None:
            loss = torch.zeros((), device=self.base.param_groups[0]["params"][0].device)
        sizes = {name: constraint.size for name, constraint in self.constraints.items()}
        mean_loss, pooled = self.ranks.pool(loss, measurements, sizes)
        if in_step and (self.steps & (self.steps - 1)) == 0 and mean_loss.isfinite():
            self._check_ranks_agree(measurements, pooled)
        return mean_loss, pooled

    def _check_ranks_agree(
        self, measurements: dict[str, Measurement], pooled: dict[str, Pooled]
    ) -> None:
        """Gradients added inside `step` come after DDP's reduction, so must be equal already."""
        for name, measurement in measurements.items():
            own, joint = measurement.reading.level, pooled[name].reading.level
            if pooled[name].position is not None:
                joint = joint[pooled[name].position]
            differs = ~torch.isclose(own, joint, rtol=1e-4, atol=0.0)
            if self.ranks.sum(differs.sum()) > 0:
                raise RuntimeError(
                    f"constraint {name!r} has different values on different ranks, and step() "
                    "comes too late for its gradient to be averaged. Call "
                    "opt.augment(loss).backward(), or pass process_group=False if the ranks "
                    "train separate models."
                )

    def _check_paths(self, measurements: dict[str, Measurement]) -> None:
        for name, measurement in measurements.items():
            if name in self._connected and measurement.value.requires_grad:
                continue
            weight = measurement.reading.weight
            if graph.depends_on(measurement.value, graph.trainable(self.base)):
                self._connected.add(name)
            elif name in self._connected and not measurement.value.isfinite().all():
                continue  # A bad batch, which the step will skip.
            elif weight is None or weight.any():
                raise ValueError(
                    f"constraint {name!r} has no gradient path to the optimizer's parameters. "
                    "Look for .detach(), no_grad, a hard threshold, frozen weights or another "
                    "model's weights. For a value with no gradient, return "
                    "Observation(smooth_stand_in, exact=value)."
                )

    def _needs_true_value(self) -> bool:
        if self.ranks.count > 1:
            return True
        return not all(track.control.for_minibatches for track in self.tracks.values())

    def _value(self, batch: Batch) -> Tensor:
        """K on this batch."""
        assert batch.loss is not None
        total = batch.loss
        for name, entry in batch.entries.items():
            total = total + self.tracks[name].control.penalty(entry.view, entry.reading)
        return total

    def _standing_penalty(self, measurements: dict[str, Measurement]) -> Tensor | float:
        """The penalty under the duals as they are, with nothing recorded or communicated."""
        total: Tensor | float = 0.0
        for name, measurement in measurements.items():
            track, reading = self.tracks[name], measurement.reading
            view = track.view(track.state_for(measurement), reading)
            total = total + track.control.penalty(view, reading)
        return total

    def _peaks(self) -> list[float]:
        """Each block's largest learning rate so far."""
        lrs = [float(group.get("lr") or 0.0) for group in self.base.param_groups]
        return [*map(max, lrs, self.peak_lrs), *lrs[len(self.peak_lrs) :]]

    def _clock(self) -> Clock:
        groups = self.base.param_groups
        lr = max(float(group.get("lr") or 0.0) for group in groups)
        return Clock(self.steps, max([lr, *self.peak_lrs]), lr, metric.momentum(groups[0]))


def _scalar(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(f"loss must be a tensor, got {type(loss).__name__}.")
    if loss.numel() != 1:
        raise ValueError(
            f"loss must have one element, got shape {tuple(loss.shape)}. Reduce it with .mean()."
        )
    return whole(loss).reshape(()) if loss.dim() else whole(loss)
