"""The torch.optim contract, wired to the parts that do the work."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from torch_sdd import _checkpoint, _residuals
from torch_sdd._constraints.declare import Constraint, Term, declare, report
from torch_sdd._constraints.pooling import Ranks
from torch_sdd._dual.choose import make_tracks
from torch_sdd._dual.rules import ScaledDualDescent, UnscaledDualDescent
from torch_sdd._guard import Guard
from torch_sdd._iteration import Iteration
from torch_sdd._lagrangian import Lagrangian
from torch_sdd._primal import probe
from torch_sdd._primal.restore import Restoration, restore_feasibility
from torch_sdd._primal.step_rules import LipschitzStep
from torch_sdd._primal.sweep import Sweep
from torch_sdd._residuals import Residuals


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
            "raise", or "ignore", which saves the step's one read from the device.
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
    ) -> None:
        if isinstance(base, ConstrainedOptimizer):
            raise TypeError("base is already a ConstrainedOptimizer. Give it all the constraints.")
        blocks = Sweep(base, lr, sweep)
        tracks = make_tracks(
            declare(constraints),
            dual=dual,
            rho=rho,
            anchor=anchor,
            smoothing=smoothing,
            full_batch=blocks.solves_subproblems,
        )
        blocks.accelerate = rho is None and all(t.control.schedule is None for t in tracks.values())
        unscaled = any(isinstance(t.control.rule, UnscaledDualDescent) for t in tracks.values())
        guard = Guard(on_nonfinite, unscaled)
        self._base = blocks.base
        ranks = Ranks(process_group)
        self._lagrangian = Lagrangian(self._base, tracks, ranks)
        self._iteration = Iteration(blocks, self._lagrangian, guard)
        self._iteration.check_blocks()
        _checkpoint.reserve_keys(self._base)
        # Optimizer.__init__ would replace the base's groups and state; this only adds the hooks.
        self.__setstate__({})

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
        for constraints that take no inputs. If it raises, weights and state are unchanged.

        Args:
            closure: Zeroes the gradients, computes the loss, calls `augment` and `backward`,
                and returns the value, which `step` returns in turn.
        """
        if self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks:
            return self._step_with_hooks(closure)
        return self._step(closure)

    # torch would wrap every step in its hooks and a profiler label. The base's step has the
    # label and the global hooks already, and on a small model the wrapper's cost shows.
    step.hooked = True  # type: ignore[attr-defined]

    def _step_with_hooks(self, closure: Callable[[], Any] | None) -> Any:
        args: tuple[Any, ...] = (self,)
        kwargs: dict[str, Any] = {} if closure is None else {"closure": closure}
        for before in list(self._optimizer_step_pre_hooks.values()):
            args, kwargs = before(self, args, kwargs) or (args, kwargs)
        result = self._step(*args[1:], **kwargs)
        for after in list(self._optimizer_step_post_hooks.values()):
            after(self, args, kwargs)
        return result

    def _step(self, closure: Callable[[], Any] | None = None) -> Any:
        if torch.compiler.is_compiling():
            return _uncompiled(self._iteration.step, closure)
        return self._iteration.step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and forget the batches that they came from."""
        self._lagrangian.pending.take()
        if not set_to_none or type(self._base).zero_grad is not Optimizer.zero_grad:
            self._base.zero_grad(set_to_none)
            return
        # What the base would do, less the profiler label that costs more than the work.
        for group in self._base.param_groups:
            for param in group["params"]:
                param.grad = None

    @property
    def duals(self) -> dict[str, Tensor]:
        """A copy of each constraint's buffer μ; empty before the first step.

        Under dual descent μ has the opposite sign to the Lagrange multiplier.
        """
        return self._per_constraint("dual")

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """Each constraint's estimate of λ in L = f + λ·h; empty before the first step."""
        return self._per_constraint("multiplier")

    def residuals(self) -> Residuals:
        """The violations, stationarity, ρ and potential at the latest step."""
        self._iteration.watchdog.review(self._lagrangian.steps)
        return _residuals.collect(self._iteration)

    def evaluate(self, **inputs: Any) -> dict[str, Tensor]:
        """Each constraint's value on `inputs`, on this rank alone. Changes nothing.

        An `Observation` gives its `exact` value if it has one, and 0 where its weight is 0.
        """
        constraints = self._lagrangian.constraints
        return {n: report(constraints[n], m) for n, m in self._lagrangian.measure(inputs).items()}

    def restore_feasibility(
        self, inputs: Callable[[], Mapping[str, Any]] | None = None, *, tol: float
    ) -> Restoration:
        """Move the weights as little as it takes to bring every violation under `tol`.

        On failure the weights stay as they were, with a warning, and the result is false.

        Args:
            inputs: A function that runs the model on the full data and returns the
                constraints' inputs as a dict. Not needed if they take none.
            tol: The largest violation to accept, in any component.
        """
        lagrangian = self._lagrangian
        return restore_feasibility(
            lagrangian.constraints, self.param_groups, inputs, tol, lagrangian.ranks
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a block."""
        self._base.add_param_group(param_group)
        try:
            self._iteration.check_blocks()
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state and the duals', which loads with `weights_only=True`."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state_dict = _checkpoint.save(self._iteration)
        for after in self._optimizer_state_dict_post_hooks.values():
            state_dict = after(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`, or start the duals afresh from a plain optimizer's.

        A checkpoint that does not fit raises a `ValueError` and changes nothing.
        """
        state_dict = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, state_dict) or state_dict
        _checkpoint.load(self._iteration, state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """False, so that a GradScaler unscales. Its asking is the one sign that it may skip."""
        self._lagrangian.pending.expect_skip()
        return False

    def __getstate__(self) -> dict[str, Any]:
        return {key: self.__dict__[key] for key in ("_base", "_lagrangian", "_iteration")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(self._base, LBFGS) and not hasattr(self._base, "_params"):
            # torch's own pickling drops these.
            vars(self._base).update(_params=self.param_groups[0]["params"], _numel_cache=None)
        if any(track.control.wants_probe(0) for track in self._lagrangian.tracks.values()):
            probe.allow_under_compile()

    def __repr__(self) -> str:
        lines = [f"base: {self._iteration.sweep.describe()}"]
        for name, track in self._lagrangian.tracks.items():
            rho = "automatic" if track.control.schedule is None else track.control.schedule
            lines.append(f"{name}: {track.constraint!r}, {track.control.rule._name}, rho {rho}")
        return "\n  ".join([f"{type(self).__name__}(", *lines]) + "\n)"

    def _per_constraint(self, key: str) -> dict[str, Tensor]:
        tracks = self._lagrangian.tracks
        return {name: track.shaped(key) for name, track in tracks.items() if track.state}
