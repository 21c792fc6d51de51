"""Moving the weights onto the constraints, or leaving them exactly as they were."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._autodiff.passes import ExtraPasses
from torch_sdd._compat.ranks import Ranks
from torch_sdd._constraints.constraint import Constraint, measure
from torch_sdd._finish.audit import findings, modes
from torch_sdd._finish.audit.evaluator import Evaluator, Measure
from torch_sdd._finish.audit.loop import BatchLoop, Inputs
from torch_sdd._finish.restore.calibrate import calibrate
from torch_sdd._finish.restore.gauss_newton import GaussNewton
from torch_sdd._finish.restore.goal import Goal
from torch_sdd._finish.restore.land import land
from torch_sdd._finish.restore.result import Restoration
from torch_sdd._finish.restore.scaled import ScaledBlocks
from torch_sdd._host import Array
from torch_sdd._primal.sweeps import Sweep
from torch_sdd._progress import progress_bar


@torch.no_grad()
def attempt(
    constraints: Mapping[str, Constraint],
    sweep: Sweep,
    extra: ExtraPasses,
    inputs: Inputs,
    tol: float,
    *,
    loader: Iterable[Any] | None = None,
    confidence: float | None = None,
    training: Iterable[Any] | None = None,
    cluster: str | None = None,
    progress: bool = False,
    read: Measure | None = None,
    calibrated: list[Array] | None = None,
) -> Restoration:
    """Bring every violation under `tol`. On failure or an exception, nothing has changed.

    A successful calibration adds the fingerprints of its rows to `calibrated`.
    """
    goal = Goal(constraints, _checks.number("tol", tol))
    confidence = findings.checked_confidence(confidence)
    if training is not None and (loader is None or confidence is None):
        raise ValueError(
            "training is for calibration, which needs loader= and confidence= too. To land inside "
            "the bounds on the training rows themselves, pass them as loader."
        )
    eval_mode = loader is not None or confidence is not None
    loop = BatchLoop(constraints, inputs, loader, extra.ranks, eval_mode, cluster)
    steering = None
    if training is not None:
        steering = BatchLoop(constraints, inputs, training, extra.ranks, True, cluster, "training")
    if not constraints:
        return Restoration(True, 0.0, 0.0, 0, "There are no constraints.")
    weights = ScaledBlocks(
        sweep.base, sweep.operators, adapts=loader is not None and not confidence
    )
    if not weights.params:
        raise ValueError("restore_feasibility has nothing to move: every parameter is frozen.")
    origin = weights.read()
    _check_ranks_agree(weights, origin, extra.ranks)
    with ExitStack() as stack:
        stack.enter_context(modes.autocast(loop.casts, enabled=False))  # Passes turn it on again.
        bar = stack.enter_context(progress_bar(progress, unit="batch", desc="restoring"))
        undo = stack.enter_context(ExitStack())
        undo.callback(weights.write, origin)
        evaluator = Evaluator(constraints, read or partial(measure, constraints), loop, stack)
        solver = GaussNewton(evaluator, weights, goal, extra)
        if bar is not None:
            loop.on_batch = (steering or loop).on_batch = bar.update
            solver.on_step = lambda violation: bar.set_postfix(violation=violation)
        if confidence is None:
            result = land(solver, origin)
        else:
            result = calibrate(solver, origin, confidence, steering)
        if not result:
            return result
        result = _with_caveats(result, constraints, loop)
        undo.pop_all()
    if confidence is not None and calibrated is not None:
        calibrated.append(evaluator.fingerprints)
    return result


def _with_caveats(
    result: Restoration, constraints: Mapping[str, Constraint], loop: BatchLoop
) -> Restoration:
    notes = loop.sampling.notes()
    if loop.sampling.dropped != 0:
        _checks.warn(f"The constraints may not hold on the whole data set. {notes[0]}")
    for name, constraint in constraints.items():
        if note := findings.schedule_of(constraint):
            notes.append(f"Constraint {name!r}: {note}")
    return replace(result, message=" ".join([result.message, *notes]))


def _check_ranks_agree(weights: ScaledBlocks, origin: Tensor, ranks: Ranks) -> None:
    if ranks.count == 1:
        return
    for span in weights.pieces():
        mean = ranks.sum(origin[span] / ranks.count)
        differs = ~torch.isclose(origin[span], mean, rtol=1e-4, atol=1e-30, equal_nan=True)
        if ranks.sum(differs.sum()):
            raise RuntimeError(
                "restore_feasibility found different weights on different ranks. Wrap the model "
                "in DDP, or pass process_group=False if the ranks train separate models."
            )
