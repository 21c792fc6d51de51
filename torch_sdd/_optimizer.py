"""The torch.optim contract, wired to the parts that do the work."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from copy import deepcopy
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sdd import _checks
from torch_sdd._checkpoint import files, version1
from torch_sdd._compat import torch_private
from torch_sdd._constraints.constraint import Constraint, Term, declare, report
from torch_sdd._diagnostics.metrics import metrics
from torch_sdd._diagnostics.residuals import Residuals
from torch_sdd._duals.choose import Settings
from torch_sdd._duals.rules import ScaledDualDescent, UnscaledDualDescent
from torch_sdd._finish.audit.evaluator import Evaluator
from torch_sdd._finish.audit.findings import checked_confidence
from torch_sdd._finish.audit.loop import BatchLoop
from torch_sdd._finish.audit.report import Audit, audit
from torch_sdd._finish.restore.chosen import Params, only
from torch_sdd._finish.restore.result import Restoration
from torch_sdd._finish.restore.run import attempt
from torch_sdd._host import Array
from torch_sdd._primal.averaging import Averaging
from torch_sdd._primal.lipschitz import LipschitzStep
from torch_sdd._primal.sweeps import Sweep
from torch_sdd._solve.method import FullBatchMethod
from torch_sdd._step.transaction import Transaction
from torch_sdd._tensors import outside_inference_mode


@torch.compiler.disable
def _uncompiled(method: Callable[..., Any], *args: Any) -> Any:
    """One wrapper for all calls: torch 2.6 recompiles the caller for each new one."""
    return method(*args)


def _shared_with_base(name: str) -> Any:
    """An attribute that is always the base optimizer's own, even after a load replaces it."""
    return property(
        lambda self: getattr(self._base, name), lambda self, value: setattr(self._base, name, value)
    )


class ConstrainedOptimizer(Optimizer):
    """Minimises f(x) + Σ g_i(x_i) subject to constraints h(x) = 0 and h(x) ≤ 0.

    With K = f + <μ, h> + ρ/2 |h|², a step updates each block x_i and the duals μ:

        x_i ← prox_{t g_i}(x_i - t ∇_i K)       t is `lr`; a base optimizer takes its own step
        μ   ← (τμ - ρh/ω) / (1 + τ)             `dual`, with `rho` as ρ

    The dual update reads h at the new point, which the next batch supplies. So after a step,
    `duals` holds the μ with which that step was taken.

    Args:
        base: Any torch optimizer; or parameters or groups, for the proximal gradient step
            above. Each group is a block. Its "prox" key gives g_i, its "name" labels it in
            reports, and its "minimizer", a function of (duals, rho), replaces its step.
        constraints: Names mapped to an `Equality`, an `Inequality`, a fairness constraint, or
            a callable, which is an equality.
        lr: With bare parameters only: a number, a `LipschitzStep`, or None for a line search.
        dual: "sdd", "udd", "penalty" (μ = 0), "ascent" (μ ← μ + ρh), or a rule with its
            settings.
        rho: A number, or a function of the step count, for the paper's method. None sets ρ
            automatically.
        anchor: Whether to add a slowly learnt multiplier, which brings the violation to 0 at a
            finite ρ. None: only if `rho` is None.
        smoothing: Whether to average a noisy h over batches. None: only if `rho` is None.
        sweep: "jacobi" takes every block's gradient at the old point. "gauss-seidel" takes
            each after the earlier blocks have moved, and needs `step(closure)`.
        process_group: The ranks to pool readings over. None takes the default group if there
            is one, and False never communicates.
        on_nonfinite: What a NaN or infinite batch does: "skip" the step with a warning,
            "raise", or "ignore", which saves one of the step's two reads from the device.
        total_steps: The length of the run, if it is known. Automatic mode paces itself by it,
            and the last step warns of each constraint that is not met. Training may go on.
    """

    defaults = _shared_with_base("defaults")
    param_groups = _shared_with_base("param_groups")
    state = _shared_with_base("state")

    def __init__(
        self,
        base: Optimizer | Iterable[Tensor] | Iterable[dict[str, Any]],
        constraints: Mapping[str, Constraint | Term],
        *,
        lr: float | LipschitzStep | None = None,
        dual: str | ScaledDualDescent | UnscaledDualDescent = "sdd",
        rho: float | Callable[[int], float] | None = None,
        anchor: bool | None = None,
        smoothing: bool | None = None,
        sweep: Literal["jacobi", "gauss-seidel"] = "jacobi",
        process_group: Any = None,
        on_nonfinite: Literal["skip", "raise", "ignore"] = "skip",
        total_steps: int | None = None,
    ) -> None:
        if isinstance(base, ConstrainedOptimizer):
            raise TypeError("base is already a ConstrainedOptimizer. Give it all the constraints.")
        blocks = Sweep(base, lr, sweep)
        settings = Settings(dual, rho, anchor, smoothing, process_group, on_nonfinite, total_steps)
        self._assemble(blocks, declare(constraints), settings)
        blocks.check_blocks()
        files.reserve_keys(self._base)

    def _assemble(
        self, sweep: Sweep, constraints: dict[str, Constraint], settings: Settings
    ) -> None:
        self._base = sweep.base
        self._transaction = Transaction(sweep, constraints, settings, FullBatchMethod)
        self._lagrangian = self._transaction.lagrangian
        self._averaging = Averaging(sweep.base, sweep.operators)
        self._audit_listeners: OrderedDict[int, Callable[[str, Audit], None]] = OrderedDict()
        self._calibrated: list[Array] = []  # The fingerprints of each calibration's rows.
        # Optimizer.__init__ would replace the base's groups and state; this only adds the hooks.
        super().__setstate__({})

    def augment(self, loss: Tensor, **inputs: Any) -> Tensor:
        """Evaluate the constraints, and return the tensor to call `backward` on.

        Each callable receives the `inputs` that it names. The batch counts towards the next
        step once `backward` has run through the result, so validation records nothing.
        """
        if torch.compiler.is_compiling():
            return _uncompiled(self._lagrangian.augment, loss, inputs)
        return self._lagrangian.augment(loss, inputs)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the blocks, take their prox steps, and update the duals once.

        Without a preceding `augment`, this adds the constraints' gradients itself, which works
        for constraints that take no inputs. If it raises, weights and state are unchanged; but a
        `ConstraintWarning` that you have made an error comes after a whole step.

        Args:
            closure: Zeroes the gradients, computes the loss, calls `augment` and `backward`,
                and returns the value, which `step` returns in turn.
        """
        args: tuple[Any, ...] = (self,)
        kwargs: dict[str, Any] = {} if closure is None else {"closure": closure}
        for before in torch_private.hooks(self, "step_pre"):
            args, kwargs = before(self, args, kwargs) or (args, kwargs)
        result = self._step(*args[1:], **kwargs)
        for after in torch_private.hooks(self, "step_post"):
            after(self, args, kwargs)
        return result

    # torch would wrap every step in its hooks and a profiler label. The base's step has the
    # label and the global hooks already, and on a small model the wrapper's cost shows.
    step.hooked = True  # type: ignore[attr-defined]

    def _step(self, closure: Callable[[], Any] | None = None) -> Any:
        if torch.compiler.is_compiling():
            return _uncompiled(self._transaction.step, closure)
        return self._transaction.step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and forget the batches that they came from."""
        if set_to_none and type(self._base).zero_grad is Optimizer.zero_grad:
            self._transaction.zero_grad()
        else:
            self._lagrangian.pending.drop()
            self._base.zero_grad(set_to_none)

    @property
    def duals(self) -> dict[str, Tensor]:
        """A copy of each constraint's buffer μ; empty before the first step.

        Under dual descent μ has the opposite sign to the Lagrange multiplier.
        """
        return {n: s.shaped(s.duals.dual) for n, s in self._lagrangian.standings().items()}

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """Each constraint's estimate of λ in L = f + λ·h; empty before the first step."""
        return {n: s.shaped(s.duals.multiplier) for n, s in self._lagrangian.standings().items()}

    def residuals(self) -> Residuals:
        """The violations, stationarity, ρ and potential at the latest step."""
        self._transaction.watchdog.review(self._lagrangian.steps)
        return self._transaction.residuals()

    def metrics(self) -> dict[str, float]:
        """Each constraint's recent value, violation, multiplier and ρ, as a flat dict to log.

        It is empty before the first step, and the same on every rank.
        """
        lagrangian = self._lagrangian
        return metrics(lagrangian.constraints, lagrangian.standings(), self.residuals())

    def evaluate(self, **inputs: Any) -> dict[str, Tensor]:
        """Each constraint's value on `inputs`, on this rank alone. Changes nothing.

        An `Observation` gives its `exact` value if it has one, and 0 where its weight is 0. A
        constraint that returns None is left out.
        """
        constraints, measured = self._lagrangian.constraints, self._lagrangian.measure(inputs)
        return {name: report(constraints[name], found) for name, found in measured.items()}

    def audit(
        self,
        inputs: Callable[..., Mapping[str, Any]] | None = None,
        *,
        loader: Iterable[Any] | None = None,
        confidence: float | None = None,
        name: str = "audit",
        cluster: str | None = None,
    ) -> Audit:
        """Whether each constraint is met on all of `loader`, over all ranks. Changes nothing.

        Modules run as after `train(False)`, and get their mode and buffers back afterwards.

        Args:
            inputs: A function that runs the model on a batch, and returns the constraints'
                inputs as a dict. Without `loader`, it takes no argument.
            loader: Anything that can be iterated more than once, such as a DataLoader.
            confidence: With it, the verdict is about the population that the rows were drawn
                from. They must then be rows that the model has never been fitted on.
            name: What a `TensorBoardLogger` calls this audit.
            cluster: The name of an input whose equal values mark rows that are not independent,
                such as one person's visits. The positions of a sequence need none.
        """
        lagrangian, confidence = self._lagrangian, checked_confidence(confidence)
        loop = BatchLoop(lagrangian.constraints, inputs, loader, lagrangian.ranks, cluster=cluster)
        with (
            lagrangian.reader.input_checks.pooled(),
            self._averaging.deployed(),
            ExitStack() as stack,
        ):
            evaluator = Evaluator(lagrangian.constraints, lagrangian.measure, loop, stack)
            found = audit(evaluator, confidence, self._calibrated)
        for listener in list(self._audit_listeners.values()):
            listener(name, found)
        return found

    def restore_feasibility(
        self,
        inputs: Callable[..., Mapping[str, Any]] | None = None,
        *,
        tol: float,
        loader: Iterable[Any] | None = None,
        confidence: float | None = None,
        progress: bool = False,
        training: Iterable[Any] | None = None,
        cluster: str | None = None,
        params: Params = None,
    ) -> Restoration:
        """Move the weights as little as it takes to bring every violation to `tol` or under.

        On failure the weights stay as they were, with a warning, and the result is false.

        Args:
            inputs: As for `audit`. Not needed if the constraints take none.
            tol: The largest violation to accept, in any component. With 0, inequalities end on
                or inside their bounds, and each equality within its own `tol`.
            loader: As for `audit`. One batch is in memory at a time.
            confidence: With it, success means that the constraints hold on the population, with
                this confidence. The rows of `loader` must be ones that the model has never been
                fitted on.
            progress: Whether to show a progress bar, which needs tqdm.
            training: With `confidence`, a loader of the rows that choose which way the weights
                move, such as the training rows. Those of `loader` then only choose how far.
                Without it, a quarter of them choose the way.
            cluster: As for `audit`.
            params: The weights that may move, such as a head or adapters: a module, a parameter
                or a list of them. None is all that the optimizer trains.
        """
        lagrangian = self._lagrangian
        with (
            outside_inference_mode(),
            lagrangian.reader.input_checks.pooled(),
            self._averaging.deployed(),
            only(params, lagrangian.sweep),
        ):
            result = attempt(
                lagrangian.constraints,
                lagrangian.sweep,
                lagrangian.passes,
                inputs,
                tol,
                loader=loader,
                confidence=confidence,
                training=training,
                cluster=cluster,
                progress=progress,
                read=lagrangian.measure,
                calibrated=self._calibrated,
            )
            if not result:
                _checks.warn(f"restore_feasibility failed. {result.message}")
        return result

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a block."""
        self._base.add_param_group(param_group)
        try:
            self._transaction.sweep.check_blocks()
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state and the duals', which loads with `weights_only=True`."""
        for before in torch_private.hooks(self, "state_dict_pre"):
            before(self)
        state_dict = files.save(self._transaction)
        for after in torch_private.hooks(self, "state_dict_post"):
            state_dict = after(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`, or start the duals afresh from a plain optimizer's.

        A checkpoint that does not fit raises a `ValueError` and changes nothing.
        """
        state_dict = dict(state_dict)
        for before in torch_private.hooks(self, "load_state_dict_pre"):
            state_dict = before(self, state_dict) or state_dict
        files.load(self._transaction, state_dict)
        self._averaging = Averaging(self._base, self._transaction.sweep.operators)
        for after in torch_private.hooks(self, "load_state_dict_post"):
            after(self)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """False, so that a GradScaler unscales. Its asking is the one sign that it may skip."""
        self._transaction.expect_skip()
        return False

    def __getattr__(self, name: str) -> Any:
        """The methods that frameworks look for, if the base has them."""
        if name in ("train", "eval", "consolidate_state_dict") and hasattr(self._base, name):
            return getattr(self._averaging if name in ("train", "eval") else self._base, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        """The arguments and the checkpoint's dual state, in which no private class is named."""
        sweep = self._transaction.sweep
        return {
            "base": self._base,
            "sweep": (sweep.searches, sweep.step_rule, sweep.order),
            "constraints": self._lagrangian.constraints,
            "settings": self._transaction.settings._asdict(),
            "duals": files.dual_state(self._transaction),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "settings" in state else version1.unpickled(state)
        base, (searches, step_rule, order) = state["base"], state["sweep"]
        torch_private.mend_unpickled(base)
        sweep = Sweep(base, None, order)
        sweep.searches, sweep.step_rule = searches, step_rule
        self._assemble(sweep, state["constraints"], Settings(**state["settings"]))
        files.restore(self._transaction, state["duals"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "ConstrainedOptimizer":
        group = self._transaction.settings.process_group
        memo[id(group)] = group  # A process group cannot be copied.
        memo[id(self)] = copy = object.__new__(type(self))
        copy.__setstate__(deepcopy(self.__getstate__(), memo))
        return copy

    def __repr__(self) -> str:
        lines = [f"base: {self._transaction.sweep.describe()}"]
        chosen = {n: pack.controller for pack in self._transaction.packs for n in pack.constraints}
        for name, constraint in self._lagrangian.constraints.items():
            rho = "automatic" if chosen[name].schedule is None else chosen[name].schedule
            lines.append(f"{name}: {constraint!r}, {chosen[name].rule._name}, rho {rho}")
        return "\n  ".join([f"{type(self).__name__}(", *lines]) + "\n)"
