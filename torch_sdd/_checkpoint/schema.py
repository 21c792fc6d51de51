"""Format 3 of the dual state: plain data, written by `torch.save` and followed by its SHA-256.

A `Track` means the same under every controller, so a later one can always go on from it. A
`Private` lets the controller that wrote it go on to the bit.
"""

import hashlib
import io
import sys
from typing import Any, TypedDict, get_type_hints

import torch
from torch import Tensor

VERSION = 3


class Kind(TypedDict):
    """What must match for a constraint's saved duals to mean the same."""

    kind: str
    size: int | None
    mode: str
    rule: str


class Track(TypedDict):
    """One constraint's `Duals`, as flat tensors."""

    shape: tuple[int, ...]
    indexed: bool
    multiplier: Tensor
    dual: Tensor
    offset: Tensor
    rho: Tensor
    length: Tensor | None


class Private(TypedDict):
    """One pack's state, by the names of its fields. Another `law` reads only `history`."""

    law: str
    shared: dict[str, Any]
    rows: dict[str, dict[str, Tensor]]
    history: dict[str, dict[str, Tensor]]


class Payload(TypedDict):
    """`tracks` has the constraints that were measured, and `report` the latest `Residuals`.

    `skipped` counts the steps not taken, which bring `total_steps` nearer; it is 0 without that.
    `prox` has the prox step's state that the base's own checkpoint lacks, by parameter number.
    """

    base: str
    shapes: list[list[tuple[int, ...] | None]]  # None for a lazy module that has yet to run.
    steps: int
    skipped: int
    placeholder: bool
    kinds: dict[str, Kind]
    tracks: dict[str, Track]
    packs: list[Private]
    pace: dict[str, Any]
    search: dict[str, Any]
    report: dict[str, Any] | None
    prox: dict[str, dict[str, Tensor]]


def encode(payload: Payload) -> bytes:
    buffer = io.BytesIO()
    torch.save(_canonical(payload), buffer)
    return buffer.getvalue() + hashlib.sha256(buffer.getvalue()).digest()


def decode(data: bytes) -> Payload:
    """Raises unless `data` is what `encode` gave, in this format or in format 2."""
    body, digest = data[:-32], data[-32:]
    if hashlib.sha256(body).digest() != digest:
        raise ValueError("its checksum is wrong")
    payload = torch.load(io.BytesIO(body), map_location="cpu", weights_only=True)
    return validated({"skipped": 0} | payload)  # Format 2 differs only in lacking that.


def validated(payload: Any) -> Payload:
    _check_keys(Payload, [payload])
    _check_keys(Kind, payload["kinds"].values())
    _check_keys(Track, payload["tracks"].values())
    _check_keys(Private, payload["packs"])
    for name, track in payload["tracks"].items():
        size = torch.Size(track["shape"]).numel()
        if any(track[key].shape != (size,) for key in ("multiplier", "dual", "offset", "rho")):
            raise ValueError(f"the duals of {name!r} do not have its shape")
    return payload


def _check_keys(schema: type, entries: Any) -> None:
    for entry in entries:
        if not isinstance(entry, dict) or entry.keys() != get_type_hints(schema).keys():
            raise ValueError(f"it has no valid {schema.__name__}")


def _canonical(tree: Any) -> Any:
    """`tree` with no sharing left, so that equal states give equal bytes."""
    if isinstance(tree, Tensor):
        return tree.detach().to("cpu", copy=True).contiguous()
    if isinstance(tree, dict):
        return {sys.intern(key): _canonical(tree[key]) for key in tree}
    if isinstance(tree, list | tuple):
        return type(tree)(map(_canonical, tree))
    if isinstance(tree, float):
        return float(tree)  # Not numpy's, which `weights_only` rejects.
    return sys.intern(tree) if isinstance(tree, str) else tree
