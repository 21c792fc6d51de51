"""Reading what format 1 saved: its dual state, and its pickled optimizers."""

import io
import math
import sys
import zipfile
from collections.abc import Mapping
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch

from torch_sdd._autodiff import norms
from torch_sdd._checkpoint.schema import Payload, Private, Track, validated
from torch_sdd._control.controller import Duals, Sample
from torch_sdd._control.rules import DualAscent, PenaltyMethod
from torch_sdd._control.schedules import ConstantPenalty
from torch_sdd._residuals import block_names
from torch_sdd._step.pack import Pack
from torch_sdd._step.transaction import Transaction

_Old = dict[str, Any]


def decode(data: bytes) -> _Old:
    """Format 1 has no checksum of its own, but it is a zip archive, whose entries have one."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # torch can be told to leave them out, and then writes the same one everywhere.
        if len({entry.CRC for entry in archive.infolist()}) > 1 and archive.testzip():
            raise ValueError("its checksum is wrong")
    old = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    old["kinds"] = {
        name: {key.removeprefix("dual "): value for key, value in kind.items()}
        for name, kind in old["kinds"].items()
    }
    return old


def migrated(old: _Old, transaction: Transaction) -> Payload:
    """Format 2. A given ρ goes on to the bit, and automatic mode from its duals."""
    states = {name: state for name, state in old["tracks"].items() if state is not None}
    tracks = {name: _track(state) for name, state in states.items()}
    packs = [
        Private(
            law="paper",
            shared={key: state[key] for key in ("rho", "restart", "held")},
            rows={name: {key: state[key] for key in ("multiplier", "dual")}},
            history={},
        )
        for name, state in states.items()
        if "restart" in state
    ]
    owners = {name: pack for pack in transaction.packs for name in pack.constraints}
    kept = {key: old[key] for key in ("base", "shapes", "steps", "placeholder", "kinds", "search")}
    pace = {"peaks": tuple(old["peak_lrs"]), "sampled": tuple(old["sampled_lrs"])}
    report = _report(old, tracks, owners, transaction) if old["latest"] else None
    return validated(
        kept | {"prox": {}} | {"tracks": tracks, "packs": packs, "pace": pace, "report": report}
    )


def _track(state: _Old) -> Track:
    dual = state["dual"]
    return Track(
        shape=tuple(state["shape"]),
        indexed=state["indexed"],
        multiplier=state["multiplier"],
        dual=dual,
        offset=dual + state.get("anchor", 0),
        rho=state["rho"] + torch.zeros_like(dual),
        length=state.get("norm"),
    )


def _report(
    old: _Old, tracks: Mapping[str, Track], owners: Mapping[str, Pack], transaction: Transaction
) -> _Old:
    """Format 1 kept what its report was made from, and format 2 keeps the report."""
    latest, violation, average, rho = old["latest"], {}, {}, {}
    potential = math.fsum(map(float, latest["regulariser"]))
    for name, track in tracks.items():
        state, region = old["tracks"][name], owners[name].constraints[name]._region
        level, weight, indices = latest["readings"][name]
        sample = Sample(level, region, (), 0, weight, None if weight is None else weight.bool())
        at = slice(None) if indices is None else indices
        stiffness = state["rho"] if isinstance(state["rho"], float) else track["rho"][at]
        duals = Duals(None, track["dual"][at], track["offset"][at], stiffness)
        potential += float(duals.penalty(sample))
        potential += float(owners[name].controller.rule._potential(duals.dual, stiffness))
        mean, mass = ("latest", "visited") if state["indexed"] else ("average", "mass")
        violation[name] = float(region.violation(level, sample.seen).max())
        average[name] = float(region.violation(state[mean], state[mass] > 0).max())
        rho[name] = float(torch.as_tensor(state["rho"], dtype=torch.float64).max())
    losses = [float(loss) for loss in latest["losses"]]
    blocks = zip(block_names(transaction.base), latest["stationarity"], strict=False)
    return {
        "step": old["steps"],
        "violation": violation,
        "average_violation": average,
        "rho": rho,
        "stationarity": {name: float(norms.total(x)) for name, x in blocks},
        "potential": potential + sum(losses) / len(losses) if losses else None,
    }


def unpickled(state: _Old) -> _Old:
    """An optimizer's pickled attributes, in the form that is pickled now."""
    lagrangian, iteration = state["_lagrangian"], state["_iteration"]
    sweep, tracks = iteration.sweep, list(lagrangian.tracks.values())
    rule = next((t.control.rule for t in tracks if t.constraint.dual is None), "sdd")
    unused = None if sweep.accelerate else 1.0
    rho = next((t.control.schedule for t in tracks if t.constraint.rho is None), unused)

    def flag(name: str) -> bool | None:
        """None unless it differed from what a constraint's ρ implied."""
        pairs = [(getattr(t.control, name, False), t.control.schedule is None) for t in tracks]
        return next((given for given, implied in pairs if given != implied), None)

    settings = {
        "dual": rule._name if isinstance(rule, PenaltyMethod | DualAscent) else rule,
        "rho": rho.rho if isinstance(rho, ConstantPenalty) else rho,
        "anchor": flag("anchored"),
        "smoothing": flag("smoothed"),
        "process_group": lagrangian.ranks.group,
        "on_nonfinite": iteration.guard.policy,
        "total_steps": None,
    }
    duals = {key: getattr(lagrangian, key) for key in ("steps", "peak_lrs", "sampled_lrs")}
    duals |= {"tracks": {t.name: t.state for t in tracks}, "latest": iteration.latest}
    duals |= {"search": sweep.memory, "placeholder": lagrangian.state_is_placeholder}
    return {
        "base": state["_base"],
        "sweep": (sweep.searches, sweep.step_rule, sweep.order),
        "constraints": lagrangian.constraints,
        "settings": settings,
        "duals": duals | {"base": "", "shapes": [], "kinds": {}},
    }


class _Relic:
    """Takes the attributes of an object whose class no longer exists."""

    def __new__(cls, *_: Any) -> "_Relic":
        return super().__new__(cls)


class _OldModules(MetaPathFinder, Loader):
    """Lets `pickle` import the private modules that format 1 named."""

    GONE = (
        "_constraints",
        "_dual",
        "_primal",
        "_evaluator",
        "_guard",
        "_iteration",
        "_lagrangian",
        "_pending",
    )
    HOMES = (
        "torch_sdd",
        "torch_sdd._problem.declare",
        "torch_sdd._problem.regions",
        "torch_sdd._control.rules",
        "torch_sdd._control.schedules",
    )

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        is_old = package == "torch_sdd" and rest.partition(".")[0] in self.GONE
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = self._find

    def _find(self, name: str) -> Any:
        if not name.lstrip("_")[:1].isupper():
            raise AttributeError(name)
        homes = (vars(import_module(home)) for home in self.HOMES)
        return next((home[name.lstrip("_")] for home in homes if name.lstrip("_") in home), _Relic)


sys.meta_path.append(_OldModules())
