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
from torch_sdd._sharding import is_sharded, keep_gradients_sharded, whole

# The controls' operations are so small that autograd's bookkeeping is a good part of their cost.
_without_autograd = torch._C._AutoDispatchBelowADInplaceOrView


class Lagrangian:
    """Evaluates the constraints, proposes the duals that follow, and commits them on request."""

    def __init__(self, base: Optimizer, tracks: dict[str, Track], ranks: Ranks) -> None:
        self.base = base
        self.tracks = tracks
        self.constraints: dict[str, Constraint] = {n: t.constraint for n, t in tracks.items()}
        self.ranks = ranks
        self.pending = Pending(base)
        self.steps = 0
        self.peak_lrs: list[float] = []
        self.sampled_lrs: list[float] = []  # Stand in for rates that live on an accelerator.
        self.state_is_placeholder = False  # Whether the base's state is there only to be loaded.
        self.duals_held = False  # True for a step's later evaluations: duals move once a step.
        self._connected: set[str] = set()
        self._sharded = False
        # Whether K has a value that a line search, or a user checking the paper, can rely on.
        self._is_one_function = not all(t.control.for_minibatches for t in tracks.values())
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
            total = total + force.dot(measurements[name].value)
        if batch.is_joint or self._is_one_function:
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
            batch.total = (
                self._value(batch) if batch.is_joint or self._is_one_function else batch.loss
            )
            batch.checks.append(batch.loss)
        return batch

    def commit(self, batches: list[Batch]) -> tuple[dict[str, Reading], dict[str, Undo]]:
        """Make the step's one dual update, from all its batches."""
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
                if reading.weight is not None:
                    # Each micro-batch's force is sized against the usual weight of one of them.
                    reading = reading._replace(weight=reading.weight / len(batches))
                view = track.advance(state, reading, self._clock())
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
        if self._sharded:
            keep_gradients_sharded(graph.trainable(self.base))
        states = {name: self.tracks[name].state_for(m) for name, m in measurements.items()}
        mean_loss = own_loss = None if loss is None else loss.detach()
        joint = self.ranks.count > 1 and (loss is not None or bool(measurements))
        if joint:
            mean_loss, pooled = self._pool(own_loss, measurements, in_step)
        else:
            pooled = {name: merge_repeats(m.reading) for name, m in measurements.items()}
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
                    if prober is None:
                        prober, clock = self._prober(None if in_step else loss), self._clock()
                    probe = partial(prober, measurement.value, pooled[name])
                    state = state | control.calibrate(track.view(state, reading), reading, probe)
                with _without_autograd():
                    view = track.advance(state, reading, clock)
                force = control.first_force(view, reading)
            entries[name] = Entry(reading, state, view, measurement.positive)
            forces[name] = pooled[name].to_local(force)
            if measurement.has_exact:
                checks.append(reading.level.sum())
            if reading.weight is not None:
                checks.append(reading.weight.sqrt().sum())  # NaN for a negative weight too.
        if mean_loss is not None and joint:
            checks.append(mean_loss)
        mean_loss = None if loss is None else mean_loss
        return Batch(self.steps, mean_loss, entries, checks, own_loss, joint), forces

    def _prober(self, loss: Tensor | None) -> Prober:
        lrs = [group.get("lr") for group in self.base.param_groups]
        if any(isinstance(lr, Tensor) and not lr.is_cpu for lr in lrs):
            self.sampled_lrs = [float(lr or 0.0) for lr in lrs]
        return Prober(self.base, self.ranks, self._peaks(), loss, self.state_is_placeholder)

    def _pool(
        self, loss: Tensor | None, measurements: dict[str, Measurement], in_step: bool
    ) -> tuple[Tensor | None, dict[str, Pooled]]:
        if loss is None:
            loss = torch.zeros((), device=self.base.param_groups[0]["params"][0].device)
        sizes = {name: constraint.size for name, constraint in self.constraints.items()}
        # The comparison reads from the device, so it is made at steps 0, 1, 2, 4, 8, ...
        must_agree = in_step and (self.steps & (self.steps - 1)) == 0
        return self.ranks.pool(loss, measurements, sizes, must_agree=must_agree)

    def _check_paths(self, measurements: dict[str, Measurement]) -> None:
        for name, measurement in measurements.items():
            if name in self._connected and measurement.value.requires_grad:
                continue
            weight, params = measurement.reading.weight, graph.trainable(self.base)
            self._sharded = any(map(is_sharded, params))
            if graph.depends_on(measurement.value, params):
                self._check_shards(name, measurement, params)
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

    def _check_shards(self, name: str, measurement: Measurement, params: list[Tensor]) -> None:
        """A shard's gradient is not averaged, so each rank must put the same force on it."""
        _, weight, index = measurement.reading
        uneven = self.constraints[name]._required and (weight is not None or index is not None)
        shards = [p for p in params if is_sharded(p)] if uneven and self.ranks.count > 1 else []
        if shards and graph.reaches(measurement.value, shards):
            raise NotImplementedError(
                f"constraint {name!r} has a weight or an index and also reads a sharded "
                "parameter directly, whose gradient would not be pooled over the ranks. Compute "
                "that term in the module's forward, and pass it to augment() as an input."
            )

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

    def _lrs(self) -> list[float]:
        """Each block's learning rate; as of the last probe if reading it would be a wait."""
        lrs = []
        for k, group in enumerate(self.base.param_groups):
            lr = group.get("lr")
            if isinstance(lr, Tensor) and not lr.is_cpu:
                lr = self.sampled_lrs[k] if k < len(self.sampled_lrs) else None
            lrs.append(0.0 if lr is None else float(lr))
        return lrs

    def _peaks(self) -> list[float]:
        """Each block's largest learning rate so far."""
        lrs = self._lrs()
        return [*map(max, lrs, self.peak_lrs), *lrs[len(self.peak_lrs) :]]

    def _clock(self) -> Clock:
        lr, momentum = max(self._lrs()), metric.momentum(self.base.param_groups[0])
        return Clock(self.steps, max([lr, *self.peak_lrs]), lr, momentum)


def _scalar(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(f"loss must be a tensor, got {type(loss).__name__}.")
    if loss.numel() != 1:
        raise ValueError(
            f"loss must have one element, got shape {tuple(loss.shape)}. Reduce it with .mean()."
        )
    return whole(loss).reshape(()) if loss.dim() else whole(loss)
