"""Trainer's contract, wired to the parts that do the work."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from torch import Tensor, nn
from transformers import Trainer

from torch_sdd import _checks
from torch_sdd._constraints.constraint import Constraint, Term, declare
from torch_sdd._finish.audit import modes
from torch_sdd._finish.audit.evaluator import Unreadable
from torch_sdd._finish.audit.findings import Finding
from torch_sdd._finish.audit.report import Audit
from torch_sdd._finish.restore.chosen import Params
from torch_sdd._finish.restore.result import Restoration
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd._rollback import swap
from torch_sdd.huggingface import _datasets as datasets
from torch_sdd.huggingface import _deployed as deployed
from torch_sdd.huggingface import _models as models
from torch_sdd.huggingface import _refusals as refusals
from torch_sdd.huggingface import _scaling as scaling
from torch_sdd.huggingface._columns import COLUMNS, ColumnCollator
from torch_sdd.huggingface._dropout import Dropout
from torch_sdd.huggingface._inputs import InputMaker, Wanted
from torch_sdd.huggingface._landing import Landing
from torch_sdd.huggingface._reference import GivenReference, StartingModel
from torch_sdd.huggingface._sample import Sample
from torch_sdd.huggingface._survey import Readers, Survey
from torch_sdd.huggingface._watch import TrainingPass

if TYPE_CHECKING:
    _Trainer: Any = Trainer
else:
    _Trainer = object

_MOST_STEERING_ROWS = 10_000  # Calibration reads them about ten times.
_PUT_FIRST = "Put the mixin first, as in `class Mine(ConstrainedMixin, MyTrainer)`."


class ConstrainedMixin(_Trainer):  # type: ignore[misc]
    """Adds constraints to a subclass of Trainer: `class Mine(ConstrainedMixin, SFTTrainer)`.

    The subclass keeps its arguments, its loss, its optimizer and its schedule.

    Args:
        constraints: As for `ConstrainedOptimizer`. They may name `logits`, `targets`, `mask`,
            `outputs`, `model`, `reference`, or any column of the data set. They are read on the
            model as it is in eval mode.
        reference_model: The model whose logits are `reference`. None is the model as it is now,
            with its adapters off if it has any.
        rho: As for `ConstrainedOptimizer`.
        keep_dropout: Whether the loss keeps its dropout while a constraint on the model's outputs
            binds. A step with dropout takes one more forward pass, to read the constraints.
        land: Whether a run ends by reading the constraints on a sample of the training rows, and
            moving the weights onto any bound that it has missed. With a given `rho`, FSDP or
            DeepSpeed it never does.

    Attributes:
        constrained_optimizer: The `ConstrainedOptimizer` of the latest run; None before the first.
    """

    optimizer: Any
    _signature_columns: list[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if Trainer in cls.__mro__[: cls.__mro__.index(ConstrainedMixin)]:
            raise TypeError(f"{cls.__name__} would ignore its constraints. {_PUT_FIRST}")

    def __init__(
        self,
        *args: Any,
        constraints: Mapping[str, Constraint | Term],
        reference_model: nn.Module | None = None,
        rho: float | Callable[[int], float] | None = None,
        keep_dropout: bool = False,
        land: bool = True,
        **kwargs: Any,
    ) -> None:
        if not isinstance(land, bool):
            raise TypeError(f"land must be True or False, got {land!r}")
        self._constraints, self._rho = declare(constraints), rho
        self._wanted, self._keeps_dropout = Wanted(self._constraints), keep_dropout
        self._reference: GivenReference | StartingModel | None = None
        self.constrained_optimizer: ConstrainedOptimizer | None = None
        if reference_model is not None and "reference" not in self._wanted.names:
            _checks.warn("No constraint reads `reference`, so reference_model has no effect.")
        super().__init__(*args, **kwargs)
        refusals.check_optimizer(self.optimizer, self.args.optim)
        if "reference" in self._wanted.names:
            self._reference = self._make_reference(reference_model)

        self._set_signature_columns_if_needed()
        self._for_model = {*self._signature_columns, *models.arguments_of(self.model)}
        self.data_collator, self._signature_columns = self._keeping(self._wanted)
        settings = self.accelerator.dataloader_config
        if self._wanted.missing_columns(self._for_model) and settings.dispatch_batches is None:
            settings.dispatch_batches = False  # Accelerate cannot send text from rank to rank.
        self._check_dataset(self.train_dataset, "train_dataset")
        self._check_dataset(self.eval_dataset, "eval_dataset")
        if land and self._can_land():
            # A subclass's `log` may use up figures that belong to the last step's record.
            landing = Landing(self._finisher, self._survey, partial(Trainer.log, self))
            self.callback_handler.callbacks.insert(0, landing)

    def audit(
        self,
        dataset: Any = None,
        *,
        confidence: float | None = None,
        name: str = "audit",
        cluster: str | None = None,
    ) -> Audit:
        """Whether each constraint is met on all of `dataset`, over all ranks. Changes nothing.

        Args:
            dataset: Rows like those of `train_dataset`. None is `eval_dataset`; if that is a
                dict, give one of its keys.
            confidence: As for `ConstrainedOptimizer.audit`.
            name: As for `ConstrainedOptimizer.audit`.
            cluster: A column whose equal values mark rows that are not independent.
        """
        loader = self._loader(dataset, "dataset", self.args.per_device_eval_batch_size, cluster)
        return self._finisher().audit(
            self._reader(cluster), loader=loader, confidence=confidence, name=name, cluster=cluster
        )

    def restore_feasibility(
        self,
        dataset: Any = None,
        *,
        tol: float,
        confidence: float | None = None,
        progress: bool = False,
        training: Any = None,
        cluster: str | None = None,
        params: Params = None,
    ) -> Restoration:
        """Move the weights inside the bounds, as `ConstrainedOptimizer.restore_feasibility` does.

        It reads batches of the training size, and checkpoints the layers that training did. It
        does not save the model.

        Args:
            dataset: The rows to land on; None is `train_dataset`. With `confidence`, they must be
                rows that the model has never been fitted on.
            tol: The largest violation to accept.
            confidence: With it, success means that the constraints hold on the population.
            progress: Whether to show a progress bar.
            training: With `confidence`, the data set that chooses which way the weights move.
                None is `train_dataset`, or 10,000 of its rows, unless it is a stream.
            cluster: As for `audit`.
            params: The weights that may move, such as `model.classifier`. None is all that train.
        """
        if dataset is None and confidence is not None:
            raise ValueError(
                "confidence needs a dataset of rows that the model was never fitted on. Set some "
                "aside, and pass them first, as in restore_feasibility(calibration, ...)."
            )
        if confidence is not None and training is None and datasets.is_indexed(self.train_dataset):
            training = datasets.sample(self.train_dataset, _MOST_STEERING_ROWS)
        size = self.args.per_device_train_batch_size
        dataset = self.train_dataset if dataset is None else dataset
        if training is not None:
            training = self._loader(training, "training", size, cluster)
        with deployed.checkpointing_in_eval_mode(self.model):
            return self._finisher().restore_feasibility(
                self._reader(cluster),
                tol=tol,
                loader=self._loader(dataset, "dataset", size, cluster),
                confidence=confidence,
                progress=progress,
                training=training,
                cluster=cluster,
                params=params,
            )

    def create_optimizer(self, *args: Any, **kwargs: Any) -> ConstrainedOptimizer:
        """Trainer's own optimizer, wrapped. Each run starts its duals afresh, unless it resumes."""
        earlier = self.optimizer
        while isinstance(earlier, AcceleratedOptimizer):
            earlier = earlier.optimizer
        if isinstance(earlier, ConstrainedOptimizer):
            self.optimizer = earlier._base
        super().create_optimizer(*args, **kwargs)
        self.optimizer = self.constrained_optimizer = ConstrainedOptimizer(
            self.optimizer,
            self._constraints,
            rho=self._rho,
            total_steps=self.state.max_steps or None,
        )
        self._dropout = Dropout(self.model, self._constraints)
        return self.optimizer

    def training_step(
        self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None
    ) -> Tensor:
        """Trainer's own step, whose loss is augmented on its way into `backward`.

        So any `compute_loss` works, however it scales for accumulation, and logs stay its own.
        """
        if self.constrained_optimizer is None:
            raise RuntimeError(
                f"create_optimizer has been overridden without super(). {_PUT_FIRST}"
            )
        items = scaling.traced(num_items_in_batch)
        with ExitStack() as stack:
            if not self._keeps_dropout:
                self._dropout.turn_off_if_binding(stack, self.constrained_optimizer)
            seen = TrainingPass(stack, model, self.model, self.args.device, self.args.torch_compile)
            backward = partial(self._backward, self.accelerator.backward, inputs, seen, items)
            swap(stack, self.accelerator, backward=backward)
            return super().training_step(model, inputs, items)

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """An evaluation's metrics gain an audit of its rows."""
        output = super().evaluation_loop(dataloader, description, *args, **kwargs)
        if description == "Evaluation" and self._constraints:
            output.metrics.update(self._scores(dataloader, kwargs.get("metric_key_prefix", "eval")))
        return output

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """A record of the training loss gains the optimizer's `metrics`."""
        if "loss" in logs and self.constrained_optimizer is not None:
            logs.update(self.constrained_optimizer.metrics())
        super().log(logs, *args, **kwargs)

    def call_model_init(self, *args: Any, **kwargs: Any) -> nn.Module:
        """A new model is its own reference."""
        model = super().call_model_init(*args, **kwargs)
        self.constrained_optimizer = None
        if isinstance(self._reference, StartingModel):
            self._reference = StartingModel(model)
        return model

    def _load_from_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_checkpoint(*args, **kwargs)
        if isinstance(self._reference, StartingModel) and self._reference.equals(self.model):
            _checks.warn(
                "The reference is the model that this trainer was given, and that equals the "
                "checkpoint. To resume, give the trainer the original model, or reference_model=."
            )

    def _prepare_inputs(self, inputs: Any) -> Any:
        prepared = super()._prepare_inputs(inputs)  # A copy.
        prepared.pop(COLUMNS, None)
        return prepared

    def _backward(
        self,
        backward: Callable[..., None],
        batch: Any,
        seen: TrainingPass,
        items: Any,
        loss: Tensor,
        **kwargs: Any,
    ) -> None:
        """Trainer has scaled `loss` for accumulation, and the constraints are scaled alike."""
        assert self.constrained_optimizer is not None
        # A model works out its problem_type from its first labels.
        refusals.check_divergences(self.model, self._constraints)
        factor = scaling.factor_to_mean(self, loss, items, model_got_items=seen.items is not None)
        with self.accelerator.autocast():
            inputs = self._maker(self._wanted).in_training(*self._split(batch), seen)
        seen.release()
        with deployed.eval_mode_in_calls(self.model):
            total = self.constrained_optimizer.augment(loss * factor, **inputs) / factor
        del inputs
        backward(total, **kwargs)

    def _scores(self, loader: Any, prefix: str) -> dict[str, float]:
        """An audit as metrics. As under Trainer, a NaN in an evaluation does not end the run."""
        try:
            report = self._finisher().audit(self._reader(), loader=loader, name=prefix)
        except Unreadable as error:
            _checks.warn(f"An evaluation could not be audited: {error}")
            unknown = Finding(math.nan, math.nan, math.nan, "undecided")
            report = Audit(dict.fromkeys(self._constraints, unknown))
        scores = {}
        for name, finding in report.items():
            key = f"{prefix}_constraints/{name}"
            scores[f"{key}/value"] = report._summary(name).value
            scores[f"{key}/violation"] = 0.0 if finding.value < 0 else finding.value
            scores[f"{key}/met"] = float(bool(finding))
        return scores

    def _split(self, batch: Any) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        """The model's inputs and the constraints' columns, on the device."""
        return self._prepare_inputs(batch), self._prepare_input(batch.get(COLUMNS, {}))

    def _maker(self, wanted: Wanted) -> InputMaker:
        return InputMaker(wanted, self.model, self.label_names, self._reference)

    def _reader(self, cluster: str | None = None) -> Callable[[Any], Mapping[str, Any]]:
        refusals.check_divergences(self.model, self._constraints)
        maker = self._maker(Wanted(self._constraints, cluster))

        def inputs(batch: Any) -> Mapping[str, Any]:
            with self.accelerator.autocast():
                return maker.as_deployed(*self._split(batch))

        return inputs

    def _can_land(self) -> bool:
        constraints = self._constraints.values()
        is_automatic = self._rho is None and all(c.rho is None for c in constraints)
        is_sharded = self.is_fsdp_enabled or self.is_deepspeed_enabled
        has_rows = self.train_dataset is not None
        return bool(constraints) and is_automatic and has_rows and not is_sharded

    def _loss(self, batch: Any) -> Tensor:
        """The training loss, with no constraint's term."""
        _, items = self.get_batch_samples(iter([batch]), 1, self.args.device)
        with self.compute_loss_context_manager():
            inputs = self._prepare_inputs(batch)
            return self.compute_loss(self.model, inputs, num_items_in_batch=items)

    @contextmanager
    def _survey(self) -> Iterator[Survey]:
        """Of the training rows, at the end of a run."""
        optimizer, size = self._finisher(), self.args.per_device_train_batch_size
        trained_on = self.state.global_step * self.get_total_train_batch_size(self.args)
        sample = Sample(self.train_dataset, trained_on, optimizer._lagrangian.ranks)
        readers = Readers(partial(self._batches, batch_size=size), self._reader(), self._loss)
        progress = self.is_world_process_zero() and not self.args.disable_tqdm
        survey = Survey(optimizer, sample, readers, progress)
        with ExitStack() as stack:
            if (figures := getattr(self, "_metrics", None)) is not None:
                swap(stack, self, _metrics=deepcopy(figures))  # TRL's loss adds to its next log.
            modes.deploy(stack, self.model, for_gradients=True)  # A loss may ask for the mode.
            stack.enter_context(deployed.checkpointing_in_eval_mode(self.model))
            stack.enter_context(survey.open())
            yield survey

    def _finisher(self) -> ConstrainedOptimizer:
        """Before any training, an optimizer that will never step."""
        if self.constrained_optimizer is not None:
            return self.constrained_optimizer
        return ConstrainedOptimizer(torch.optim.SGD(self.model.parameters()), self._constraints)

    def _keeping(self, wanted: Wanted) -> tuple[Any, list[str]]:
        """The collator, and the list of columns that Trainer keeps, with which `wanted` arrive."""
        collator = self.data_collator
        if isinstance(collator, ColumnCollator):
            collator = collator.collator
        if wanted.columns:
            collator = ColumnCollator(collator, wanted.columns, self._for_model)
        return collator, list(dict.fromkeys([*self._signature_columns, *wanted.columns]))

    def _loader(self, dataset: Any, argument: str, batch_size: int, cluster: str | None) -> Any:
        """For a data set that the user has passed as `argument`."""
        dataset = self._dataset(dataset, argument)
        with self._reading(batch_size, cluster):
            self._check_dataset(dataset, argument)
            return self.get_test_dataloader(dataset)

    def _batches(self, training_rows: Any, batch_size: int) -> Any:
        with self._reading(batch_size, None):
            return self.get_test_dataloader(training_rows)

    @contextmanager
    def _reading(self, batch_size: int, cluster: str | None) -> Iterator[None]:
        """Meanwhile Trainer's loader for predictions keeps the columns, and drops no row."""
        collator, columns = self._keeping(Wanted(self._constraints, cluster))
        with ExitStack() as stack:
            swap(stack, self, data_collator=collator, _signature_columns=columns)
            swap(stack, self.args, per_device_eval_batch_size=batch_size)
            swap(stack, self.args, dataloader_drop_last=False)
            yield

    def _dataset(self, given: Any, argument: str) -> Any:
        if given is None or isinstance(given, str):
            return datasets.chosen(self.eval_dataset, given)
        datasets.check_kind(given, argument)
        if given is self.train_dataset or getattr(self, "_skip_prepare_dataset", True):
            return given
        # TRL's SFTTrainer takes raw text, which it tokenizes like this for `evaluate`.
        packing = self.args.packing if self.args.eval_packing is None else self.args.eval_packing
        return self._prepare_dataset(
            given, self.processing_class, self.args, packing, self._formatting_func, argument
        )

    def _check_dataset(self, dataset: Any, argument: str) -> None:
        if isinstance(dataset, dict):
            for name, part in dataset.items():
                self._check_dataset(part, f"{argument}[{name!r}]")
        else:
            collate = self._get_collator_with_removed_columns(self.data_collator)
            datasets.check(dataset, argument, self._constraints, collate, self._for_model)

    def _make_reference(self, given: nn.Module | None) -> GivenReference | StartingModel:
        if given is not None:
            reference = GivenReference(given, self.model)
            if self.place_model_on_device or self.is_fsdp_enabled or self.is_deepspeed_enabled:
                self._move_model_to_device(given, self.args.device)
            return reference
        start = StartingModel(self.model)
        if start.weights and (self.is_fsdp_enabled or self.is_deepspeed_enabled):
            raise NotImplementedError(
                "a sharded model cannot be run with the weights that it began with. Pass "
                "reference_model=, or train adapters only."
            )
        return start


class ConstrainedTrainer(ConstrainedMixin, Trainer):  # type: ignore[misc]
    """Hugging Face's Trainer, under constraints.

    It takes Trainer's arguments, and those of `ConstrainedMixin` by name.
    """
