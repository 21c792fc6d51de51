"""An optimizer's `state_dict`: saving it, checking it, and loading it.

It is the base optimizer's own, with two more keys in its first parameter group: the format's
version, and all the dual state as one `bytes` value. That is the one place and form that
torch.distributed.checkpoint restores whatever its length, and it keeps torch from casting the
duals to the weights' precision.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd._autodiff.motion import Pace
from torch_sdd._checkpoint import fit, keys, schema, version1
from torch_sdd._checkpoint.schema import VERSION, Payload, Private, Track
from torch_sdd._compat.sharding import laid_out_like, local, whole
from torch_sdd._constraints.layout import Slot
from torch_sdd._diagnostics.ending import Ending
from torch_sdd._diagnostics.residuals import Residuals
from torch_sdd._diagnostics.watchdog import Watchdog
from torch_sdd._duals.controller import Duals, State
from torch_sdd._duals.history import History
from torch_sdd._duals.pack import Pack, Packed, Standing
from torch_sdd._primal.proximal import PEAK_GRADIENT, SUBGRADIENT
from torch_sdd._primal.sweeps import Sweep
from torch_sdd._step.transaction import Transaction
from torch_sdd._tensors import cloned, map_tensors, parameters, tensors

VERSION_KEY, STATE_KEY, STRIDE_KEY = "torch_sdd_version", "torch_sdd_state", "prox_stride"
CODE_KEYS = ("prox", "minimizer")  # Code is the new optimizer's to supply, as a model's is.


def reserve_keys(base: Optimizer) -> None:
    """Flattened distributed checkpoints restore only the keys that the live group has."""
    base.param_groups[0].update({VERSION_KEY: VERSION, STATE_KEY: None})


def save(transaction: Transaction) -> dict[str, Any]:
    checkpoint = transaction.base.state_dict()
    state = dual_state(transaction, checkpoint["state"])
    for group in checkpoint["param_groups"]:
        group.update({key: None for key in CODE_KEYS if key in group})
    checkpoint["param_groups"][0].update({VERSION_KEY: VERSION, STATE_KEY: state})
    return checkpoint


def dual_state(transaction: Transaction, saved: Any = None) -> bytes:
    """`saved` is what the base saves of its state, if that is not all of it."""
    lagrangian = transaction.lagrangian
    payload = Payload(
        base=type(transaction.base).__name__,
        shapes=fit.shapes_of(transaction.base),
        steps=lagrangian.steps,
        skipped=transaction.watchdog.ending.skipped if lagrangian.total_steps else 0,
        placeholder=transaction.sweep.state_is_placeholder,
        kinds=fit.kinds_of(lagrangian),
        tracks={name: _track(standing) for name, standing in lagrangian.standings().items()},
        packs=[_private(pack, pack.packed) for pack in transaction.packs if pack.packed],
        pace=keys.saved(lagrangian.pace),
        search=transaction.full_batch.memory,
        report=None if transaction.latest is None else asdict(transaction.residuals()),
        prox=_prox_state(transaction.sweep, saved),
    )
    return schema.encode(payload)


def load(transaction: Transaction, checkpoint: dict[str, Any]) -> None:
    """Check everything first, so that a refused checkpoint changes nothing."""
    base = transaction.base
    if not checkpoint.get("param_groups") or "state" not in checkpoint:
        raise ValueError(
            f"this is not an optimizer's state_dict: its keys are {list(checkpoint)[:5]}, "
            "without 'state' and 'param_groups'."
        )
    payload = _read(transaction, checkpoint)
    with _as_damage():
        install = _installer(transaction, payload)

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
    install()


def restore(transaction: Transaction, saved: Any) -> None:
    """Put back a pickled optimizer's dual state, which is a dict in format 1."""
    with _as_damage():
        is_current = isinstance(saved, bytes)
        payload = schema.decode(saved) if is_current else version1.migrated(saved, transaction)
        _installer(transaction, payload)()


def _read(transaction: Transaction, checkpoint: dict[str, Any]) -> Payload | None:
    """The dual state, checked; None for a plain optimizer's checkpoint, which is a warm start."""
    group = checkpoint["param_groups"][0]
    version, data = group.get(VERSION_KEY, VERSION), group.get(STATE_KEY)
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"the checkpoint has format version {version!r}, and this torch_sdd reads up to "
            f"version {VERSION}. Upgrade torch_sdd to load a newer one."
        )
    if data is None:
        fit.check_base(transaction.base, checkpoint, {})
        return None
    with _as_damage():
        saved: Any = version1.decode(data) if version == 1 else schema.decode(data)
        known = {key: saved[key] for key in ("base", "shapes", "kinds", "tracks")}
    fit.check_base(transaction.base, checkpoint, known)
    fit.check_constraints(transaction.lagrangian, known)
    with _as_damage():
        return version1.migrated(saved, transaction) if version == 1 else saved


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"the checkpoint's dual state ({STATE_KEY!r}) is damaged, or is not torch_sdd's. Use "
            "another checkpoint, or delete that key to load the rest as a warm start."
        ) from error


def _installer(transaction: Transaction, payload: Payload | None) -> Callable[[], None]:
    """Build the new state, and return the function that puts it in place."""
    base, sweep, lagrangian = transaction.base, transaction.sweep, transaction.lagrangian
    device = parameters(base.param_groups)[0].device  # The first group may be empty.
    states = [payload and _packed(pack, payload, device) for pack in transaction.packs]
    pace = keys.loaded(Pace, payload["pace"]) if payload else Pace()
    report = Residuals(**payload["report"]) if payload and payload["report"] else None
    search = map_tensors(lambda x: x.to(device), payload["search"]) if payload else {}

    def install() -> None:
        reserve_keys(base)
        _load_prox_state(sweep, payload["prox"] if payload else {})
        for pack, packed in zip(transaction.packs, states, strict=True):
            pack.packed = packed or None
        lagrangian.steps = payload["steps"] if payload else 0
        lagrangian.pace, transaction.latest, transaction.full_batch.memory = pace, report, search
        # A partial distributed load can bring a plain optimizer's state and leave the mark behind.
        sweep.state_is_placeholder = bool(payload and payload["placeholder"]) and not any(
            local(x).any() for x in tensors(list(base.state.values()))
        )
        lagrangian.pending.take()
        ending = Ending(base, payload["skipped"] if payload else 0)
        transaction.watchdog = Watchdog(lagrangian.constraints, lagrangian.standings, ending)
        transaction.guard.streak = 0

    return install


def _track(standing: Standing) -> Track:
    duals, slot = standing.duals, standing.slot
    flat = keys.saved(duals._replace(rho=duals.rho + np.zeros_like(duals.dual)))
    flat = map_tensors(lambda tensor: tensor.to(slot.dtype), flat)
    return cast(Track, {"shape": slot.shape, "indexed": slot.indexed} | flat)


def _private(pack: Pack, packed: Packed) -> Private:
    states = {name: standing.state for name, standing in pack.standings().items()}
    return Private(
        law=pack.controller.law,
        shared=keys.saved(packed.state.shared),
        rows={name: keys.saved(state.components) for name, state in states.items()},
        history={name: keys.saved(state.history) for name, state in states.items()},
    )


def _packed(pack: Pack, payload: Payload, device: torch.device) -> Packed | None:
    """A pack's state: as it was saved if the same law wrote it, and else from the duals."""
    controller, parts, shared, order = pack.controller, {}, None, []
    same_law = [private for private in payload["packs"] if private["law"] == controller.law]
    for name in (name for name in pack.constraints if name in payload["tracks"]):
        track = payload["tracks"][name]
        slot = Slot(name, tuple(track["shape"]), track["indexed"], track["dual"].dtype)
        duals = keys.loaded(Duals, {k: dict(track)[k] for k in keys.FIELDS[Duals]}, in_numpy=True)
        histories = [p["history"][name] for p in payload["packs"] if name in p["history"]]
        if not histories and controller.for_minibatches and controller.schedule is None:
            # Format 1 has none. Its automatic mode left much of the force out of the offset.
            duals = duals._replace(offset=duals.multiplier)
        components, _, history = pack.new_state(slot, duals)
        if own := next((private for private in same_law if name in private["rows"]), None):
            components = keys.loaded(controller.components_type, own["rows"][name], in_numpy=True)
        if histories:  # The readings' history means the same under any law.
            history = keys.loaded(History, histories[0], in_numpy=True)
        parts[slot] = State(components, None, history)
        if shared is None and own:
            shared = keys.loaded(controller.shared_type, own["shared"], in_numpy=True)
            order = list(own["rows"])
        elif shared is None:
            shared = controller.begin(payload["steps"], duals)
    if not parts:
        return None
    layout, state = pack.assembled(parts, shared, device)
    is_same = order == list(layout.slots)
    return Packed(layout, state if is_same else state._replace(shared=controller.grown(shared)))


def _prox_state(sweep: Sweep, saved: Any) -> dict[str, dict[str, Tensor]]:
    """What must be saved beside the base's `saved` state, from which a wrapper may drop ours."""
    entries = [] if saved is None else list(saved.values())
    is_kept = saved is None or any(SUBGRADIENT in x for x in entries if isinstance(x, Mapping))
    found = {}
    for number, param in enumerate(parameters(sweep.base.param_groups)):
        state = {} if is_kept else sweep.base.state.get(param, {})
        own = {key: whole(state[key]) for key in (SUBGRADIENT, PEAK_GRADIENT) if key in state}
        if param in sweep.prox.strides.longest:
            own[STRIDE_KEY] = sweep.prox.strides.longest[param]
        if own:
            found[str(number)] = own
    return found


def _load_prox_state(sweep: Sweep, saved: Mapping[str, Mapping[str, Tensor]]) -> None:
    base, strides = sweep.base, sweep.prox.strides
    strides.longest.clear()
    for number, param in enumerate(parameters(base.param_groups)):
        own = {key: x.to(param.device) for key, x in saved.get(str(number), {}).items()}
        if base.state.get(param, {}) is None:  # ZeroRedundancyOptimizer's mark for another rank's.
            del base.state[param]
        if STRIDE_KEY in own:
            strides.longest[param] = own.pop(STRIDE_KEY)
        if own:
            base.state[param].update(own | {SUBGRADIENT: laid_out_like(own[SUBGRADIENT], param)})
