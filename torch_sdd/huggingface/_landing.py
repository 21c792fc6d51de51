"""The end of a run: reading the constraints on the training rows, and landing on their bounds.

A controller holds the mean over steps at the bound. Where many decisions flip together, the last
step can be far from it on either side, and a batch is too small to show that.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from transformers import TrainerCallback, TrainerState

from torch_sdd import _checks
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd.huggingface import _slack as slack
from torch_sdd.huggingface._position import Position, has_verdict
from torch_sdd.huggingface._survey import Positions, Survey, TooManyPasses

_ROUNDS = 3  # Of spending slack, each along a new gradient.
_RESTORE = "Call trainer.restore_feasibility(tol=0), and then save_model."
_LOOSEN = "Train for longer, or loosen the bound."


class Landing(TrainerCallback):  # type: ignore[misc]
    """It lands after the last step, before that is evaluated and saved.

    A run that stops early, or goes back to its best checkpoint, has saved its model already. That
    is only checked, so that it stays what the checkpoint holds, and a resumed run is unchanged.

    It must be the first callback: a log cancels any that is due, and others close their writers.
    """

    def __init__(
        self,
        optimizer: Callable[[], ConstrainedOptimizer],
        survey: Callable[[], AbstractContextManager[Survey]],
        log: Callable[[dict[str, float]], None],
    ) -> None:
        self._optimizer, self._survey, self._log = optimizer, survey, log
        self._has_landed = False

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._has_landed = False
        # The optimizer's own verdict would be a guess from batches, about earlier weights.
        for watch in self._optimizer()._transaction.watchdog._watches.values():
            if has_verdict(watch.constraint):
                watch._given |= {"end", "blind"}

    def on_step_end(self, args: Any, state: TrainerState, *_: Any, **__: Any) -> None:
        if state.global_step >= state.max_steps:
            self._has_landed = True
            self._finish(moves=True)

    def on_train_end(self, args: Any, state: TrainerState, *_: Any, **__: Any) -> None:
        has_gone_back = (
            args.load_best_model_at_end
            and state.best_model_checkpoint is not None
            and state.best_global_step != state.global_step
        )
        if has_gone_back or not self._has_landed:
            self._finish(moves=False)

    def _finish(self, moves: bool) -> None:
        descent = None
        try:
            with self._survey() as survey:
                descent = _Descent(survey)
                if moves:
                    descent.land()
        except _checks.ConstraintWarning:
            raise
        except Exception as error:  # Whatever it is, the run must go on to save its model.
            what = "checked" if descent is None else "landed on their bounds"
            _checks.warn(
                f"The constraints could not be {what} at the end of the run, and may not be met. "
                f"{type(error).__name__}: {error} Audit the model. land=False skips this step."
            )
        if descent is None:
            return
        if moves:
            self._log(descent.record())
        remedy = descent.failure or _RESTORE
        for name, position in descent.positions.items():
            _warn_unless_met(name, position, descent.survey.count, remedy)


class _Descent:
    """The moves of one landing. Each is made whole or not at all.

    Attributes:
        positions: Those at the present weights.
        failure: Why restoration failed; "" if it did not.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey, self.failure, self._distance = survey, "", 0.0
        self._start = survey.read_enough()
        self.positions: Positions = self._start

    def land(self) -> None:
        if any(position.is_outside for position in self.positions.values()):
            self._restore()
        for _ in range(0 if self.failure else _ROUNDS):
            if not any(position.is_held_back for position in self.positions.values()):
                break
            if (step := slack.spend(self.survey, self.positions)) is None:
                break
            self.positions, length = step
            self._distance += length

    def record(self) -> dict[str, float]:
        record = {"landing/rows": self.survey.count, "landing/distance": self._distance}
        for name, position in self.positions.items():
            record[f"landing/{name}/before"] = self._start[name].value
            record[f"landing/{name}/after"] = position.value
        return record

    def _restore(self) -> None:
        try:
            done = self.survey.restore(self.positions)
        except TooManyPasses as error:
            self.failure = f"{error} {_LOOSEN}"
            return
        if done:
            self._distance += done.distance
            self.positions = self.survey.read()
        else:
            self.failure = f"Restoration failed. {done.message}"


def _warn_unless_met(name: str, position: Position, rows: int, remedy: str) -> None:
    where = f"on {rows:,} training rows"
    if position.is_outside:
        _checks.warn(
            f"Constraint {name!r} is not met by the model that train() leaves: its violation is "
            f"{position.h:.3g} {where}. {remedy}"
        )
    elif position.may_be_outside:
        doubt = position.doubt or f"Its violation could be {position.h + position.above:.3g}."
        _checks.warn(
            f"Constraint {name!r} may not be met by the model that train() leaves, which was read "
            f"{where}. {doubt} Audit it on more rows."
        )
