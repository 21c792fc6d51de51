"""Writing an optimizer's residuals to TensorBoard."""

import math
import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch.distributed as dist
from torch.utils.hooks import RemovableHandle

from torch_sdd import _checks
from torch_sdd._diagnostics.residuals import Residuals
from torch_sdd._finish.audit.report import Audit
from torch_sdd._host import Array, norm, quietly
from torch_sdd._optimizer import ConstrainedOptimizer

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_BINS = 30


class TensorBoardLogger(AbstractContextManager["TensorBoardLogger"]):
    """Logs an optimizer's residuals after its steps, with no further calls.

    TensorBoard sorts its sections by name, so they are `constraints` (violations and
    tolerances), `duals` (dual norm, multiplier and ρ) and `optimization` (stationarity per
    block and the potential). A constraint of many components gets its largest multiplier and
    a histogram. Each `audit` adds its value and upper limit to `constraints`. A record that
    cannot be written brings one warning, and training goes on.

    Args:
        optimizer: The optimizer to watch.
        writer: A directory, to which only rank 0 writes; or a `SummaryWriter`, which stays
            yours to close.
        every: The number of steps between records. Each record reads from the device.
    """

    def __init__(
        self,
        optimizer: ConstrainedOptimizer,
        writer: "str | os.PathLike[str] | SummaryWriter",
        every: int = 1,
    ) -> None:
        if not isinstance(optimizer, ConstrainedOptimizer):
            raise TypeError(
                f"optimizer must be a ConstrainedOptimizer, got {type(optimizer).__name__}. "
                "Attach the logger before a framework wraps it."
            )
        if not isinstance(writer, str | os.PathLike) and not hasattr(writer, "add_scalar"):
            raise TypeError(f"writer must be a directory or a SummaryWriter, got {writer!r}")
        self._every = _checks.integer("every", every)
        self._optimizer = optimizer
        self._directory = os.fspath(writer) if isinstance(writer, str | os.PathLike) else None
        self._writer: Any = writer if self._directory is None else None
        self._laid_out = self._has_failed = False
        self._steps_before = self._last_step = 0
        self._resumed_at: int | None = None  # The step of a checkpoint that was loaded.
        listening = RemovableHandle(optimizer._audit_listeners)
        optimizer._audit_listeners[listening.id] = self._after_audit
        self._hooks = [
            listening,
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
        ]

    def flush(self) -> None:
        """Write out what has been logged so far."""
        if self._writer is not None:
            self._writer.flush()

    def close(self) -> None:
        """Stop logging, and write out what has been logged."""
        for hook in self._hooks:
            hook.remove()
        self.flush()
        if self._directory is not None and self._writer is not None:
            self._writer.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _before_step(self, *_: Any) -> None:
        self._steps_before = self._optimizer._lagrangian.steps

    def _after_step(self, *_: Any) -> None:
        step = self._optimizer._lagrangian.steps
        if step == self._steps_before:
            return
        if self._steps_before != self._last_step:
            self._resumed_at = self._steps_before
        self._last_step = step
        if not step % self._every:
            self._write(partial(self._record, step, self._optimizer.residuals()))

    def _after_audit(self, label: str, audit: Audit) -> None:
        self._write(partial(self._record_audit, label, audit))

    def _write(self, record: Callable[[], None]) -> None:
        """The step has been taken, so a log that fails is no reason to end the run."""
        try:
            if self._is_open():
                record()
                self._flush_own()
        except Exception as error:
            if not self._has_failed:
                self._has_failed = True
                message = f"TensorBoardLogger could not write a record, and goes on: {error!r}"
                _checks.warn(message, RuntimeWarning)

    def _record_audit(self, label: str, audit: Audit) -> None:
        for name, finding in audit.items():
            limit = {} if audit.confidence is None else {"upper": finding.upper}
            for key, figure in ({"value": finding.value} | limit).items():
                if math.isfinite(figure):
                    tag = f"constraints/{name}/{label}_{key}"
                    self._writer.add_scalar(tag, figure, self._optimizer._lagrangian.steps)

    def _is_open(self) -> bool:
        # Opened late, because frameworks start their processes after the logger is made.
        is_first = not (dist.is_available() and dist.is_initialized() and dist.get_rank() != 0)
        if self._writer is None and is_first:
            from torch.utils.tensorboard import SummaryWriter

            # TensorBoard takes a directory's first mark for the start of the run, and later ones
            # for restarts. This one hides nothing.
            self._writer = SummaryWriter(self._directory, purge_step=2**62)
        if self._resumed_at is not None and self._directory is not None and is_first:
            from tensorboard.compat.proto.event_pb2 import Event, SessionLog

            # What an earlier run logged after the checkpoint would be drawn over this one.
            restart = Event(session_log=SessionLog(status=SessionLog.START))
            self._writer.file_writer.add_event(restart, self._resumed_at + 1)
        self._resumed_at = None
        return self._writer is not None

    def _flush_own(self) -> None:
        if self._directory is not None:
            self.flush()  # Nobody is obliged to close a logger that took one line to set up.

    @quietly
    def _record(self, step: int, residuals: Residuals) -> None:
        standings = self._optimizer._lagrangian.standings()
        if not self._laid_out:
            self._writer.add_custom_scalars(_layout(list(standings)))
            self._laid_out = True
        scalars: dict[str, float | None] = {}
        for name, standing in standings.items():
            duals = standing.duals
            dual, multiplier = duals.dual.astype(float), duals.multiplier.astype(float)
            scalars[f"constraints/{name}/violation"] = residuals.violation[name]
            scalars[f"constraints/{name}/average_violation"] = residuals.average_violation[name]
            scalars[f"constraints/{name}/violation_tolerance"] = residuals.tol.get(name)
            scalars[f"duals/{name}/dual_norm"] = norm(dual)
            scalars[f"duals/{name}/rho"] = residuals.rho[name]
            if len(multiplier) == 1:
                scalars[f"duals/{name}/multiplier"] = multiplier.sum()
                continue
            scalars[f"duals/{name}/multiplier_max"] = abs(multiplier).max()
            scalars[f"duals/{name}/multiplier_norm"] = norm(multiplier)
            if np.isfinite(edges := _bin_edges(multiplier)).all():
                self._writer.add_histogram(f"duals/{name}/multipliers", multiplier, step, edges)
        for block, stationarity in residuals.stationarity.items():
            scalars[f"optimization/stationarity/{block}"] = stationarity
        scalars["optimization/potential"] = residuals.potential
        for tag, value in scalars.items():
            if value is not None:
                self._writer.add_scalar(tag, float(value), step)


def _bin_edges(values: Array) -> Array:
    """numpy's own would coincide, and so raise, where the values are large and all but equal."""
    low, high = values.min(), values.max()
    margin = 1e-6 * max(abs(low), abs(high)) or 0.5
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _layout(names: list[str]) -> dict[str, dict[str, list[Any]]]:
    """Charts for the Custom Scalars tab: each violation on one chart with its tolerance."""

    def charts(section: str, tags: str) -> dict[str, list[Any]]:
        return {n: ["Multiline", [f"^{section}/{re.escape(n)}/({tags})$"]] for n in names}

    return {
        "Feasibility": charts("constraints", "average_violation|violation_tolerance|.*_value"),
        "Multipliers": charts("duals", "multiplier|multiplier_max|dual_norm"),
        "Optimization": {
            "stationarity": ["Multiline", ["^optimization/stationarity/"]],
            "potential": ["Multiline", ["^optimization/potential$"]],
        },
    }
