"""The end of a run: reading the constraints on the training rows, and landing on their bounds.

A controller holds the mean over steps at the bound. Where many decisions flip together, the last
step can be far from it on either side, and a batch is too small to show that.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from transformers import TrainerCallback, TrainerState, TrainingArguments

from torch_sdd import _checks
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd.huggingface import _slack as slack
from torch_sdd.huggingface._position import Position, has_size, has_verdict
from torch_sdd.huggingface._sample import DRAWS
from torch_sdd.huggingface._survey import Survey

_MOST_MOVES = DRAWS - 1  # Each is followed by a reading on rows that none has fitted.
_RESTORE = "Call trainer.restore_feasibility(tol=0), and then save_model."


class Landing(TrainerCallback):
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
        self._warnings: list[str] | None = None  # None until this run has landed.

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._warnings = None
        # The optimizer's own verdict would be a guess from batches, about earlier weights.
        transaction = self._optimizer()._transaction
        for name, constraint in transaction.lagrangian.constraints.items():
            if has_verdict(constraint):
                transaction.watchdog.withhold(name, "end", "blind")
            if has_size(constraint):
                transaction.watchdog.withhold(name, "overshoot")

    def on_step_end(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        if state.global_step >= state.max_steps:
            self._warnings = self._finish(moves=True)

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any
    ) -> None:
        """Only now is it known which weights are left. A warning that raises loses no save."""
        has_gone_back = (
            args.load_best_model_at_end
            and state.best_model_checkpoint is not None
            and state.best_global_step != state.global_step
        )
        if has_gone_back or self._warnings is None:
            self._warnings = self._finish(moves=False)
        for message in self._warnings:
            _checks.warn(message)

    def _finish(self, moves: bool) -> list[str]:
        """Returns what there is to warn of."""
        try:
            with self._survey() as survey:
                start = survey.positions
                failure = _land(survey) if moves else ""
        except Exception as error:  # Whatever it is, the run must go on to save its model.
            return [
                "The constraints may not be met: reading them on the training rows, to land on "
                f"their bounds, failed with {error!r}. Audit the model. land=False skips this step."
            ]
        if moves:
            record: dict[str, float] = {"landing/rows": survey.count}
            for name, position in survey.positions.items():
                record[f"landing/{name}/before"] = start[name].value
                record[f"landing/{name}/after"] = position.value
            self._log(record)
        return [
            _warning(name, position, survey.count, failure or _RESTORE)
            for name, position in survey.positions.items()
            if position.is_outside or position.may_be_outside
        ]


def _land(survey: Survey) -> str:
    """Each move is made whole or not at all. Returns why restoration failed, or ""."""
    for _ in range(_MOST_MOVES):
        if any(position.is_outside for position in survey.positions.values()):
            if failure := survey.restore():
                return failure
            survey.read_other_rows()
            continue
        held_back = [name for name, position in survey.positions.items() if position.is_held_back]
        if not any(slack.spend(survey, name) for name in held_back):
            break
    return ""


def _warning(name: str, position: Position, rows: int, remedy: str) -> str:
    where = f"on {rows:,} training rows"
    if position.is_outside:
        return (
            f"Constraint {name!r} is not met by the model that train() leaves: its violation is "
            f"{position.h:.3g} {where}. {remedy}"
        )
    doubt = position.doubt or f"Its violation could be {position.h + position.above:.3g}."
    return (
        f"Constraint {name!r} may not be met by the model that train() leaves, which was read "
        f"{where}. {doubt} Audit it on more rows."
    )
