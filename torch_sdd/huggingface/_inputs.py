"""The constraints' inputs, made from a batch and from what the model returns for it."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_sdd import _checks
from torch_sdd._constraints.constraint import Constraint
from torch_sdd.huggingface import _deployed as deployed
from torch_sdd.huggingface import _models as models
from torch_sdd.huggingface import _scaling as scaling
from torch_sdd.huggingface._watch import TrainingPass
from torch_sdd.rates._columns import IGNORED

PROVIDED = ("logits", "targets", "mask", "outputs", "model", "reference")
"""The names that stand for the trainer's own inputs. Any other is a column's."""

Reference = Callable[[nn.Module, Mapping[str, Any]], Any]


class Wanted:
    """The names that some constraints read.

    Attributes:
        names: All of them.
        required: Those that must be there, each with a constraint that needs it.
        columns: Those that the trainer does not provide.
    """

    def __init__(self, constraints: Mapping[str, Constraint], cluster: str | None = None) -> None:
        self.names = {name for constraint in constraints.values() for name in constraint._names}
        self.required = {
            wanted: f"constraint {name!r}"
            for name, constraint in constraints.items()
            for wanted in constraint._required
        }
        if any(constraint._signature.takes_all for constraint in constraints.values()):
            self.names |= {"logits", "targets", "mask"}
        if isinstance(cluster, str):
            self.names.add(cluster)
            self.required.setdefault(cluster, "cluster")
        self.columns = sorted(self.names.difference(PROVIDED))

    def missing_columns(self, present: Collection[str]) -> list[str]:
        return [name for name in self.columns if name in self.required and name not in present]

    def check_columns(self, present: Collection[str], where: str) -> None:
        for name in self.missing_columns(present):
            raise ValueError(
                f"{self.required[name]} needs the column {name!r}, but {where} has "
                f"{sorted(present)}.{_checks.suggestion(name, present)} Add that column, or name "
                f'another, as in .bind(groups="site"). The trainer provides {", ".join(PROVIDED)}.'
            )


class InputMaker:
    def __init__(
        self,
        wanted: Wanted,
        model: nn.Module,
        label_names: Collection[str],
        reference: Reference | None,
    ) -> None:
        self._wanted, self._model, self._reference = wanted, model, reference
        self._label_names, self._is_causal = label_names, models.is_causal(model)
        self._runs_model = not wanted.names.isdisjoint(("logits", "outputs", "mask"))

    def as_deployed(self, batch: Mapping[str, Any], columns: Mapping[str, Any]) -> dict[str, Any]:
        """For an audit or a restoration, which puts the model in eval mode."""
        outputs = self._model(**self._arguments(batch)) if self._runs_model else None
        return self._inputs(batch, columns, outputs)

    def in_training(
        self, batch: Mapping[str, Any], columns: Mapping[str, Any], seen: TrainingPass
    ) -> dict[str, Any]:
        """With the values of eval mode, and the graph of the pass that gave the loss."""
        outputs, names = seen.outputs, self._wanted.names
        if not names.isdisjoint(("logits", "outputs")):
            if outputs is None or ("logits" in names and models.logits_of(outputs) is None):
                outputs = seen.with_logits(self._arguments(batch))
            elif seen.items is not None and "outputs" in names:
                outputs = self._with_mean_loss(outputs, batch, seen.items)
            if "outputs" not in names:
                outputs = models.logits_of(outputs)
            if seen.differs_from_eval_mode():
                with torch.no_grad(), deployed.eval_mode(self._model):
                    values = self._model(**self._arguments(batch))
                values = values if "outputs" in names else models.logits_of(values)
                outputs = deployed.with_values(outputs, values)
        return self._inputs(batch, columns, outputs)

    def _arguments(self, batch: Mapping[str, Any]) -> Mapping[str, Any]:
        arguments = models.without_labels(self._model, batch, self._label_names)
        if "outputs" in self._wanted.names:  # Their loss may be read.
            takes = models.arguments_of(self._model)
            arguments |= {name: x for name, x in batch.items() if name in takes}
        return arguments

    def _with_mean_loss(self, outputs: Any, batch: Mapping[str, Any], items: Any) -> Any:
        """Under accumulation, the model's loss is only this micro-batch's share of the mean."""
        targets = self._targets(batch)
        if not isinstance(outputs, dict) or outputs.get("loss") is None or targets is None:
            return outputs
        if scaling.is_divided_by(outputs["loss"], items):
            outputs["loss"] = outputs["loss"] * items / (targets != IGNORED).sum()
        return outputs

    def _inputs(
        self, batch: Mapping[str, Any], columns: Mapping[str, Any], outputs: Any
    ) -> dict[str, Any]:
        wanted = self._wanted
        wanted.check_columns({*batch, *columns}, "a batch")
        logits, targets = self._aligned(models.logits_of(outputs), batch), self._targets(batch)
        provided = {
            "logits": logits,
            "targets": targets,
            "mask": self._mask(batch, logits, targets),
            "outputs": outputs,
            "model": self._model,
            "reference": None,
        }
        if self._reference is not None:
            arguments = models.without_labels(self._model, batch, self._label_names)
            reference = models.logits_of(self._reference(self._model, arguments))
            provided["reference"] = self._aligned(reference, batch)
        for name in PROVIDED:
            if provided[name] is None and name in wanted.required:
                raise ValueError(f"{wanted.required[name]} needs {name}, but {self._lack(name)}")
        shifted = {name: self._shifted(column, batch) for name, column in columns.items()}
        found = {**batch, **shifted, **provided}
        return {name: x for name, x in found.items() if name in wanted.names and x is not None}

    def _lack(self, name: str) -> str:
        if name == "targets":
            return (
                "the batch has no labels. Add a labels column, or say which it is with "
                "TrainingArguments(label_names=...)."
            )
        if name == "reference":
            return 'the reference model returns no logits. Let it return them under "logits".'
        return (
            f"{type(models.without_peft(self._model)).__name__} returns no logits. Let it return "
            'them under "logits", or let the constraint read `outputs`.'
        )

    def _shifts(self, batch: Mapping[str, Any]) -> bool:
        """A collator that gives `shift_labels` has aligned them with every position."""
        return self._is_causal and "shift_labels" not in batch

    def _aligned(self, logits: Tensor | None, batch: Mapping[str, Any]) -> Tensor | None:
        if logits is None or not self._shifts(batch):
            return logits
        # Prompt tuning puts positions of its own before the tokens.
        tokens = batch.get("labels", batch.get("input_ids", logits)).shape[1]
        return logits[:, -tokens:-1]

    def _targets(self, batch: Mapping[str, Any]) -> Any:
        if self._shifts(batch):
            tokens = batch.get("labels", batch.get("input_ids"))
            return None if tokens is None else tokens[:, 1:]
        names = ["shift_labels", "labels", *self._label_names]
        return next((batch[name] for name in names if name in batch), None)

    def _mask(self, batch: Mapping[str, Any], logits: Tensor | None, targets: Any) -> Tensor | None:
        """True for the tokens that are scored. Where a row has one output, no row is padding."""
        if logits is None:
            return None
        if logits.dim() != 3:
            is_read = "mask" in self._wanted.required
            return logits.new_ones(len(logits), dtype=torch.bool) if is_read else None
        prefix = "decoder_" if models.is_encoder_decoder(self._model) else ""
        mask = logits.new_ones(logits.shape[:2], dtype=torch.bool)
        present = batch.get(f"{prefix}attention_mask")
        if present is not None and present.dim() == 2 and self._shifts(batch):
            # Under left padding, the first token is predicted from a position that is padding.
            present = present[:, 1:] * present[:, :-1]
        if present is not None and present.shape == mask.shape:
            mask &= present.bool().to(mask.device)
        if isinstance(targets, Tensor) and targets.shape == mask.shape:
            mask &= (targets != IGNORED).to(mask.device)
        return mask

    def _shifted(self, column: Any, batch: Mapping[str, Any]) -> Any:
        """A column with an entry for each token goes with the targets."""
        tokens = batch.get("input_ids")
        if self._shifts(batch) and isinstance(column, Tensor) and tokens is not None:
            return column[:, 1:] if column.shape[:2] == tokens.shape else column
        return column
