"""Calls the user's constraints, and checks that what comes back can be trained on."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd import _checks
from torch_sdd._autodiff import graph
from torch_sdd._autodiff.passes import ExtraPasses
from torch_sdd._compat.sharding import gathered, is_sharded, keep_gradients_sharded, whole
from torch_sdd._constraints.constraint import Constraint, measure
from torch_sdd._constraints.observation import Measurement
from torch_sdd._diagnostics.inputs import InputChecks, check_names
from torch_sdd._tensors import parameters, trainable
from torch_sdd.rates._rate import Comparison


class Reader:
    """Remembers what it has checked, so that an ordinary step checks nothing twice."""

    def __init__(
        self, constraints: dict[str, Constraint], base: Optimizer, passes: ExtraPasses
    ) -> None:
        self.constraints, self._base, self._passes = constraints, base, passes
        self._connected: set[str] = set()
        self._spelt_right: set[tuple[str, ...]] = set()
        self._owned: set[str] = set()
        self._sharded = self._has_trained = False
        self.input_checks = InputChecks(constraints)
        self._bounded = [c for c in constraints.values() if isinstance(c, Comparison)]

    def measure(self, inputs: Mapping[str, Any], step: int, trains: bool) -> dict[str, Measurement]:
        """`step` is for the bounds that follow it. In training, `intake.read` reads the faults."""
        for constraint in self._bounded:
            constraint._step = step
        measurements = measure(self.constraints, inputs, reads_faults=not trains)
        if trains and not self._has_trained:
            self._has_trained = True
            self._check_bounds()
        if tuple(inputs) not in self._spelt_right:
            check_names(self.constraints, inputs)
            self._spelt_right.add(tuple(inputs))
        self.input_checks.check(inputs, measurements, trains)
        return measurements

    def check_owned(self, measurements: Mapping[str, Measurement]) -> None:
        """`step` adds gradients to its own parameters only: another's step may be past."""
        for name in measurements.keys() - self._owned:
            params = parameters(self._base.param_groups)
            own = set(map(id, params + gathered(params)))
            others = [p for p in graph.leaves(measurements[name].value) if id(p) not in own]
            # A tensor that only asks for a derivative, as a PINN's points do, is no weight.
            if any(isinstance(p, torch.nn.Parameter) or p.grad is not None for p in others):
                _checks.warn(
                    f"Constraint {name!r} depends on weights that are not in this optimizer, and "
                    "after a plain backward() they get none of its gradient. If another optimizer "
                    "trains them, call opt.augment(loss).backward() in place of loss.backward()."
                )
            self._owned.add(name)

    def explain_spent_graph(self, error: RuntimeError, step: int) -> None:
        """Raise in other words if, after a plain `backward()`, a constraint's graph was stale."""
        if not _is_of_a_spent_graph(error):
            return
        params = trainable(self._base.param_groups)
        for name, measurement in self.measure({}, step, trains=False).items():
            try:
                self._passes.gradients(measurement.value.sum(), None, params)
            except RuntimeError as own:
                if _is_of_a_spent_graph(own):
                    raise RuntimeError(
                        f"constraint {name!r} reads a tensor from an earlier forward pass, whose "
                        "graph backward() has used up. Under nn.utils.prune or weight_norm, "
                        "module.weight is such a tensor. Call opt.augment(loss).backward() in "
                        "place of loss.backward(), or compute it anew in the constraint, as in "
                        "module.weight_orig * module.weight_mask."
                    ) from error

    def check_needs_no_inputs(self, awaits_backward: bool) -> None:
        for name, constraint in self.constraints.items():
            if constraint._required:
                wanted = ", ".join(f"{key}=..." for key in constraint._required)
                cause = (
                    "backward() was not called on the tensor that augment() returned"
                    if awaits_backward
                    else "no augment() came between the last zero_grad() or step() and this one"
                )
                raise RuntimeError(
                    f"constraint {name!r} takes inputs, but {cause}. Call "
                    f"opt.augment(loss, {wanted}).backward() in place of loss.backward()."
                )

    def check_paths(self, measurements: Mapping[str, Measurement]) -> None:
        for name, measurement in measurements.items():
            if name not in self._connected or not measurement.value.requires_grad:
                self._check_path(name, measurement)
        if self._sharded:
            keep_gradients_sharded(trainable(self._base.param_groups))

    def _check_bounds(self) -> None:
        own = set(map(id, parameters(self._base.param_groups)))
        for name, constraint in self.constraints.items():
            if not (isinstance(constraint, Comparison) and constraint._is_trained):
                continue
            bound = cast(Tensor, constraint._value)
            if not own & set(map(id, [bound, *graph.leaves(bound)])):
                _checks.warn(
                    f"The bound of constraint {name!r} requires a gradient, but is not in this "
                    "optimizer, so it will not move unless another trains it. Add it to the "
                    "parameters; or to keep it fixed, call .detach() on it."
                )

    def _check_path(self, name: str, measurement: Measurement) -> None:
        params = trainable(self._base.param_groups)
        self._sharded = any(map(is_sharded, params))
        if self._passes.depends_on(measurement.value, params):
            self._check_shards(name, measurement, params)
            self._connected.add(name)
        elif name in self._connected and not measurement.value.isfinite().all():
            return  # A bad batch, which the step will skip.
        elif measurement.weight is None or measurement.weight.any():
            raise ValueError(
                f"constraint {name!r} has no gradient path to the optimizer's parameters. "
                "Look for .detach(), no_grad, inference_mode, a hard threshold, frozen weights or "
                "another model's weights. For a value with no gradient, return "
                "Observation(smooth_stand_in, exact=value)."
            )

    def _check_shards(self, name: str, measurement: Measurement, params: list[Tensor]) -> None:
        """A shard's gradient is not averaged, so each rank must put the same force on it."""
        uneven = measurement.weight is not None or measurement.indices is not None
        if not (uneven and self.constraints[name]._required and self._passes.ranks.count > 1):
            return
        shards = [p for p in params if is_sharded(p)]
        if shards and graph.reaches(measurement.value, shards):
            raise NotImplementedError(
                f"constraint {name!r} has a weight or an index and also reads a sharded "
                "parameter directly, whose gradient would not be pooled over the ranks. Compute "
                "that term in the module's forward, and pass it to augment() as an input."
            )


def _is_of_a_spent_graph(error: RuntimeError) -> bool:
    return "a second time" in str(error) or "modified by an inplace operation" in str(error)


def scalar(loss: Any) -> Tensor:
    if type(loss) is Tensor and not loss.dim():
        return loss
    if not isinstance(loss, Tensor):
        raise TypeError(f"loss must be a tensor, got {type(loss).__name__}.")
    if loss.numel() != 1:
        raise ValueError(
            f"loss must have one element, got shape {tuple(loss.shape)}. Reduce it with .mean()."
        )
    return whole(loss).reshape(()) if loss.dim() else whole(loss)


def scalar_or_none(returned: Any, base: Optimizer) -> Tensor | None:
    """What a closure returned, if that is one number."""
    if isinstance(returned, float | int):
        device = parameters(base.param_groups)[0].device
        dtype = torch.float64 if device.type == "cpu" else torch.float32
        return torch.full((), returned, dtype=dtype, device=device)
    is_number = isinstance(returned, Tensor) and returned.numel() == 1
    return whole(returned.detach()).reshape(()) if is_number else None
