"""The key under which each field of the state is saved.

The keys, on the left, belong to the format and never change. To rename a field or to move it,
change its path on the right, taking its key out of `_as_named` if it is there. `Residuals` and
`Settings` are saved under their public names.
"""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any, TypeVar, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torch_sdd._autodiff.motion import Pace
from torch_sdd._duals import paper
from torch_sdd._duals.controller import Duals
from torch_sdd._duals.history import History
from torch_sdd._duals.pi import ratios
from torch_sdd._duals.pi import state as pi
from torch_sdd._solve import staged

_State = TypeVar("_State")


def _as_named(keys: str, within: str = "") -> dict[str, str]:
    """Keys whose fields have the same names. They are spelt out, so that a rename fails."""
    return {key: f"{within}.{key}" if within else key for key in keys.split()}


FIELDS: dict[type, dict[str, Any]] = {
    Duals: _as_named("multiplier dual offset rho length"),
    Pace: {"peaks": "peaks", "sampled": "rates", "motion": "motion"},
    History: {
        **_as_named("count last change waits pushes"),
        "means": (  # The rows of one matrix.
            "means.weight",
            "means.value",
            "means.variation",
            "means.autocovariance",
            "means.weight_squared",
            "means.interval",
            "means.pushes",
        ),
    },
    paper.Components: _as_named("multiplier dual"),
    paper.Stage: _as_named("rho restart held"),
    staged.Components: _as_named("multiplier dual anchor rho norm limit rises"),
    staged.Stage: _as_named(
        "stages age ending left lagged accuracy patience objective probed probed_at"
    ),
    pi.Components: {
        **_as_named("recent_force price dual anchor"),
        **_as_named("fast slow", within="filtered"),
        **_as_named("rho integral present_weight slow_rate price_rate", within="gains"),
        **_as_named("force_noise margin force_scale windup_limit outlier_limit", within="gains"),
    },
    pi.Shared: {
        **_as_named("loss_gradient peak_loss_gradient loss_shares overlap", within="scales"),
        "length": "scales.jacobian_norm",
        "latest_length": "scales.latest_jacobian_norm",
        "longest": "scales.peak_jacobian_norm",
        "gain": "scales.plant_gain",
        **_as_named("surge gain_shares top_speed disturbance", within="scales"),
        **_as_named("stiffest violated_at started_at probed_at next_probe", within="scales"),
        **_as_named("sizes measured queue next_at", within="survey"),
        **_as_named("ceiling throttle speed is_released", within="governor"),
        **_as_named("peak_violation is_spent", within="effort"),
        **_as_named("gradient_norm"),
    },
}
FIELDS[ratios.Components] = {
    **{key: f"plentiful.{path}" for key, path in FIELDS[pi.Components].items()},
    **_as_named("is_scarce is_silent"),
    **_as_named("steps last mean variation", within="numerator"),
    **_as_named("multiplier appeal gain centre denominator", within="scarce"),
}


def saved(state: Any) -> dict[str, Any]:
    """`state` under its keys, with tensors in place of numpy's arrays."""
    entries = {}
    for key, path in FIELDS[type(state)].items():
        if isinstance(path, tuple):
            value = np.array(attrgetter(*path)(state))
        else:
            value = attrgetter(path)(state)
        entries[key] = torch.from_numpy(value) if isinstance(value, np.ndarray) else value
    return entries


def loaded(kind: type[_State], entries: Mapping[str, Any], *, in_numpy: bool = False) -> _State:
    by_path: dict[str, Any] = {}
    for key, value in entries.items():
        path = FIELDS[kind][key]
        if in_numpy and isinstance(value, Tensor):
            value = value.numpy()
        by_path.update(zip(path, value, strict=True) if isinstance(path, tuple) else {path: value})
    return _built(kind, by_path)


def _built(kind: type[_State], by_path: Mapping[str, Any]) -> _State:
    fields: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for path, value in by_path.items():
        outer, _, inner = path.partition(".")
        if inner:
            nested.setdefault(outer, {})[inner] = value
        else:
            fields[outer] = value
    for outer, inner_fields in nested.items():
        fields[outer] = _built(get_type_hints(kind)[outer], inner_fields)
    return kind(**fields)
