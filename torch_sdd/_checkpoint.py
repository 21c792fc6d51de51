"""The checkpoint format.

A checkpoint is the base optimizer's own, with two more keys in its first parameter group: the
format's version, and all the dual state as one `bytes` value written by `torch.save`. That is
the one place and form that torch.distributed.checkpoint restores whatever its length, and it
keeps torch from casting the duals to the weights' precision.
"""

import io
import sys
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_sdd._constraints.declare import measure
from torch_sdd._dual.track import Track
from torch_sdd._dual.watchdog import Watchdog
from torch_sdd._iteration import Iteration
from torch_sdd._primal.backup import cloned
from torch_sdd._sharding import local

VERSION = 1
VERSION_KEY, STATE_KEY = "torch_sdd_version", "torch_sdd_state"
CODE_KEYS = ("prox", "minimizer")  # Code is the new optimizer's to supply, as a model's is.


def reserve_keys(base: Optimizer) -> None:
    """Flattened distributed checkpoints restore only the keys that the live group has."""
    base.param_groups[0].update({VERSION_KEY: VERSION, STATE_KEY: None})


def save(iteration: Iteration) -> dict[str, Any]:
    base, lagrangian = iteration.sweep.base, iteration.lagrangian
    payload = {
        "base": type(base).__name__,
        "shapes": _shapes(base),
        "kinds": {name: _kind(track) for name, track in lagrangian.tracks.items()},
        "tracks": {name: track.state for name, track in lagrangian.tracks.items()},
        "steps": lagrangian.steps,
        "peak_lrs": lagrangian.peak_lrs,
        "sampled_lrs": lagrangian.sampled_lrs,
        "search": iteration.sweep.memory,
        "stages": iteration.stage_memory,
        "latest": iteration.latest,
        "placeholder": lagrangian.state_is_placeholder,
    }
    buffer = io.BytesIO()
    torch.save(_canonical(payload), buffer)
    checkpoint = base.state_dict()
    for group in checkpoint["param_groups"]:
        group.update({key: None for key in CODE_KEYS if key in group})
    checkpoint["param_groups"][0].update({VERSION_KEY: VERSION, STATE_KEY: buffer.getvalue()})
    return checkpoint


def load(iteration: Iteration, checkpoint: dict[str, Any]) -> None:
    """Check everything first, so that a refused checkpoint changes nothing."""
    base, lagrangian = iteration.sweep.base, iteration.lagrangian
    if not checkpoint.get("param_groups") or "state" not in checkpoint:
        raise ValueError(
            f"this is not an optimizer's state_dict: its keys are {list(checkpoint)[:5]}, "
            "without 'state' and 'param_groups'."
        )
    payload = _read(checkpoint["param_groups"][0])
    _check_base(base, checkpoint, payload)
    if payload:
        _check_constraints(lagrangian.tracks, payload)
        device = base.param_groups[0]["params"][0].device
        payload = tree_map_only(Tensor, lambda tensor: tensor.to(device), payload)

    # A plain optimizer's checkpoint has no names for the blocks.
    kept = CODE_KEYS if payload else (*CODE_KEYS, "name")
    code = [{key: group[key] for key in kept if key in group} for group in base.param_groups]
    groups = [
        {key: value for key, value in group.items() if key not in (*CODE_KEYS, STATE_KEY)}
        for group in checkpoint["param_groups"]
    ]
    # torch would share the loaded tensors with the checkpoint, and later steps would change it.
    state = {key: cloned(entry) for key, entry in checkpoint["state"].items()}
    base.load_state_dict(checkpoint | {"state": state, "param_groups": groups})
    for group, own in zip(base.param_groups, code, strict=True):
        group.update(own)
    reserve_keys(base)

    for name, track in lagrangian.tracks.items():
        track.state = payload["tracks"][name] if payload else None
    lagrangian.steps = payload.get("steps", 0)
    lagrangian.peak_lrs = payload.get("peak_lrs", [])
    lagrangian.pending.take()
    iteration.sweep.memory = payload.get("search", {})
    iteration.stage_memory = payload.get("stages", {})
    iteration.latest = payload.get("latest", {})
    lagrangian.sampled_lrs = payload.get("sampled_lrs", [])
    # A partial distributed load can bring a plain optimizer's state and leave the mark behind.
    lagrangian.state_is_placeholder = payload.get("placeholder", False) and not any(
        local(leaf).any() for leaf in tree_leaves(state) if isinstance(leaf, Tensor)
    )
    iteration.watchdog = Watchdog(lagrangian.tracks)
    iteration.guard.streak = 0


def _canonical(tree: Any) -> Any:
    """`tree` with no sharing left, so that equal states give equal bytes."""
    if isinstance(tree, Tensor):
        return tree.detach().to("cpu", copy=True).contiguous()
    if isinstance(tree, dict):
        return {sys.intern(key): _canonical(tree[key]) for key in tree}
    if isinstance(tree, list | tuple):
        return type(tree)(map(_canonical, tree))
    return sys.intern(tree) if isinstance(tree, str) else tree


def _read(group: dict[str, Any]) -> dict[str, Any]:
    """The dual state; empty for a plain optimizer's checkpoint, which is a warm start."""
    version = group.get(VERSION_KEY, VERSION)
    if version != VERSION:
        raise ValueError(
            f"the checkpoint has format version {version!r}, and this torch_sdd reads version "
            f"{VERSION}. Upgrade torch_sdd to load a newer one."
        )
    if group.get(STATE_KEY) is None:
        return {}
    try:
        return torch.load(io.BytesIO(group[STATE_KEY]), map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(
            f"the checkpoint's dual state ({STATE_KEY!r}) is damaged. Use another checkpoint, "
            "or delete that key to load the rest as a warm start."
        ) from error


def _shapes(base: Optimizer) -> list[list[tuple[int, ...]]]:
    return [[tuple(p.shape) for p in group["params"]] for group in base.param_groups]


def _kind(track: Track) -> dict[str, Any]:
    """What must match for a constraint's saved state to mean the same."""
    control = track.control
    return {
        "kind": control.region.kind,
        "size": track.constraint.size,
        "mode": control.mode,
        "dual rule": control.rule._name,
    }


def _check_base(base: Optimizer, checkpoint: dict[str, Any], payload: dict[str, Any]) -> None:
    name, groups, shapes = type(base).__name__, checkpoint["param_groups"], _shapes(base)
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
                if other != shape:
                    raise ValueError(
                        f"parameter {position} of group {index} has shape {other} in the "
                        f"checkpoint and {shape} here. Build the same model before loading."
                    )


def _check_constraints(tracks: dict[str, Track], payload: dict[str, Any]) -> None:
    remedy = "Declare the constraints as when it was saved, or load only the model's weights."
    if payload["kinds"].keys() != tracks.keys():
        raise ValueError(
            f"the checkpoint has the constraints {sorted(payload['kinds'])}, but this optimizer "
            f"has {sorted(tracks)}. {remedy}"
        )
    for name, track in tracks.items():
        saved, own = dict(payload["kinds"][name]), _kind(track)
        state = payload["tracks"][name]
        if state is not None and (shape := _known_shape(track)) is not None:
            saved["shape"], own["shape"] = state["shape"], shape
        for aspect, value in own.items():
            if saved[aspect] != value:
                raise ValueError(
                    f"constraint {name!r} has {aspect} {saved[aspect]!r} in the checkpoint and "
                    f"{value!r} here. {remedy}"
                )


def _known_shape(track: Track) -> tuple[int, ...] | None:
    """The constraint's shape, if it can be had now. If not, the next `augment` checks it."""
    constraint = track.constraint
    if track.state is not None:
        return track.state["shape"]
    if not constraint._required and constraint.size is None:
        # The callable may read names that the training loop has yet to set.
        with suppress(Exception), torch.random.fork_rng(), torch.enable_grad():
            return measure({track.name: constraint}, {})[track.name].shape
    return constraint._shape
