"""Whether a checkpoint fits an optimizer. Each check raises an error that names the difference."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch.optim import Optimizer

from torch_sdd import _tensors
from torch_sdd._checkpoint.schema import Kind
from torch_sdd._constraints.constraint import Constraint, measure
from torch_sdd._finish.audit.untouched import untouched
from torch_sdd._step.lagrangian import Lagrangian


def shapes_of(base: Optimizer) -> list[list[tuple[int, ...] | None]]:
    return list(map(_tensors.shapes, base.param_groups))


def kinds_of(lagrangian: Lagrangian) -> dict[str, Kind]:
    return {
        name: Kind(
            kind=c._region.kind,
            size=c.size,
            mode=pack.controller.mode,
            rule=pack.controller.rule._name,
        )
        for pack in lagrangian.packs
        for name, c in pack.constraints.items()
    }


def check_base(base: Optimizer, checkpoint: dict[str, Any], payload: Mapping[str, Any]) -> None:
    name, groups, shapes = type(base).__name__, checkpoint["param_groups"], shapes_of(base)
    numeric = [k for k, v in base.defaults.items() if v is not None and not isinstance(v, bool)]
    missing = [key for key in numeric if key not in groups[0]]
    if missing or payload.get("base", name) != name:
        source = payload.get("base", f"an optimizer without {missing}")
        raise ValueError(
            f"the checkpoint is from {source}, but the base optimizer is {name}. Wrap the same "
            "kind of optimizer, or load only the model's weights."
        )
    saved, counts = [len(group["params"]) for group in groups], [len(block) for block in shapes]
    if saved != counts:
        raise ValueError(
            f"the checkpoint's parameter groups hold {saved} tensors, but this optimizer's hold "
            f"{counts}. Build the same groups before loading."
        )
    for index, (group, block) in enumerate(zip(groups, shapes, strict=True)):
        for position, (key, shape) in enumerate(zip(group["params"], block, strict=True)):
            entry = checkpoint["state"].get(key, {})
            buffers = [entry.get(field) for field in ("exp_avg", "momentum_buffer", "square_avg")]
            found = [tuple(buffer.shape) for buffer in buffers if buffer is not None]
            for other in [payload["shapes"][index][position]] if payload else found:
                if None not in (other, shape) and other != shape:
                    raise ValueError(
                        f"parameter {position} of group {index} has shape {other} in the "
                        f"checkpoint and {shape} here. Build the same model before loading."
                    )


def check_constraints(lagrangian: Lagrangian, payload: Mapping[str, Any]) -> None:
    remedy = "Declare the constraints as when it was saved, or load only the model's weights."
    kinds, standings = kinds_of(lagrangian), lagrangian.standings()
    if payload["kinds"].keys() != kinds.keys():
        raise ValueError(
            f"the checkpoint has the constraints {sorted(payload['kinds'])}, but this optimizer "
            f"has {sorted(kinds)}. {remedy}"
        )
    for name, kind in kinds.items():
        saved, own = dict(payload["kinds"][name]), dict(kind)
        if track := payload["tracks"].get(name):
            if name in standings:
                saved["shape"], own["shape"] = track["shape"], standings[name].slot.shape
            elif (shape := _shape(name, lagrangian.constraints[name])) is not None:
                saved["shape"], own["shape"] = track["shape"], shape
        for aspect, value in own.items():
            if saved[aspect] != value:
                raise ValueError(
                    f"constraint {name!r} has {'dual rule' if aspect == 'rule' else aspect} "
                    f"{saved[aspect]!r} in the checkpoint and {value!r} here. {remedy}"
                )


def _shape(name: str, constraint: Constraint) -> tuple[int, ...] | None:
    """A constraint's shape, if it can be had now. If not, the next `augment` checks it."""
    if not constraint._required and constraint.size is None:
        # The callable may read names that the training loop has yet to set.
        with suppress(Exception), untouched(), torch.enable_grad():
            return measure({name: constraint}, {})[name].shape
    return constraint._shape
