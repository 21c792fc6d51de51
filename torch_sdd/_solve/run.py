"""The loop that steps the optimizer until a rule of stopping.py holds, and its restarts."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._checks import ConstraintWarning
from torch_sdd._constraints.constraint import Constraint, Term, declare
from torch_sdd._duals.choose import Settings
from torch_sdd._duals.rules import ScaledDualDescent, UnscaledDualDescent
from torch_sdd._primal.blocks import FlatBlocks
from torch_sdd._primal.lipschitz import LipschitzStep
from torch_sdd._primal.sweeps import Sweep
from torch_sdd._progress import progress_bar
from torch_sdd._solve.certificate import Snapshot, snapshot
from torch_sdd._solve.method import FullBatchMethod
from torch_sdd._solve.problem import OutOfBudget, Problem, nudged
from torch_sdd._solve.result import SolveResult, explain
from torch_sdd._solve.staged import Staged
from torch_sdd._solve.stopping import DEFAULT_TOL, Judge, Outcome
from torch_sdd._step.pending import Batch
from torch_sdd._step.transaction import Transaction
from torch_sdd._tensors import outside_inference_mode

# A run can stick where a constraint's gradient vanishes, or where f lured it while ρ was small.
# It then starts again this far off, with a penalty this much stiffer.
_RETRIES = ((1e-2, 1e2), (1.0, 1.0))


@outside_inference_mode()
def solve(
    objective: Callable[[], Tensor],
    params: Tensor | Iterable[Tensor] | Iterable[dict[str, Any]],
    constraints: Mapping[str, Constraint | Term] | None = None,
    *,
    tol: float = DEFAULT_TOL,
    max_evaluations: int = 10_000,
    progress: bool = False,
    lr: float | LipschitzStep | None = None,
    dual: str | ScaledDualDescent | UnscaledDualDescent = "sdd",
    rho: float | Callable[[int], float] | None = None,
    anchor: bool | None = None,
    sweep: Literal["jacobi", "gauss-seidel"] = "jacobi",
) -> SolveResult:
    """Minimise f(x) + Σ g_i(x_i) subject to the constraints, to a certified local solution.

    The run has converged at a point x with multipliers λ where, in the Euclidean norm,

        |h(x)| ≤ tol   and   dist(-∇f(x) - ∇h(x)ᵀλ, ∂g(x)) ≤ tol.

    For an inequality, max(h, -λ) stands in for h, which adds complementarity. Otherwise the
    result's message gives the reason. Either way the parameters are left finite.

    Args:
        objective: f, as a function without arguments that returns one number. It must be smooth
            and give the same value at the same point.
        params: Parameters or groups, updated in place. A group's "prox" key gives its g_i.
        constraints: As for `ConstrainedOptimizer`; they take no inputs.
        tol: ε. If it is not given and float32's rounding keeps the run from reaching it, it is
            raised as far as needed, and the result says to what.
        max_evaluations: The most calls of `objective`, and the most steps.
        progress: Whether to show a progress bar, which needs tqdm.
        lr: As for `ConstrainedOptimizer`.
        dual: As for `ConstrainedOptimizer`.
        rho: As for `ConstrainedOptimizer`.
        anchor: As for `ConstrainedOptimizer`.
        sweep: As for `ConstrainedOptimizer`.
    """
    if not callable(objective):
        raise TypeError(
            f"objective must be a function, got {type(objective).__name__}. Wrap the expression, "
            "as in `lambda: x @ Q @ x`, so that it can be evaluated anew."
        )
    if tol is not DEFAULT_TOL:
        tol = _checks.number("tol", tol, above=0)
    budget = _checks.integer("max_evaluations", max_evaluations)
    blocks = _listed(params)

    declared = {} if constraints is None else constraints
    settings = Settings(dual, rho, anchor, process_group=False, on_nonfinite="raise")

    def build(stiffness: float = 1.0, may_model: bool = True) -> Transaction:
        # The optimizer writes into its groups, and these are the user's.
        own = Sweep([dict(x) if isinstance(x, dict) else x for x in blocks], lr, sweep)
        method = partial(
            FullBatchMethod,
            tol=tol,
            stiffness=stiffness,
            may_model=may_model,
            objective=lambda: problem.output,
        )
        transaction = Transaction(own, declare(declared), settings, method)
        own.check_blocks()
        return transaction

    def run_from(x: Tensor, optimizer: Transaction, project: bool = True) -> _Run:
        if project and x.isfinite().all() and not weights.contains(x):
            x = weights.project(x)
        weights.write(x)
        runs.append(_Run(optimizer, problem, tol, bar))
        return runs[-1].to_the_end()

    optimizer = build()
    weights = FlatBlocks(optimizer.base.param_groups, optimizer.sweep.operators, precise=True)
    _check_problem(optimizer.lagrangian.constraints, weights)
    problem = Problem(objective, optimizer.lagrangian, weights, budget)
    given = weights.read()
    runs: list[_Run] = []
    progress_shown = progress_bar(progress, total=budget, unit="eval", desc="solve")
    with progress_shown as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConstraintWarning)  # The message says it better.
        run = run_from(given, optimizer)
        if run.outcome == "bad start" and not weights.contains(given):
            # The nearest point of a set is on its edge, where f is often singular.
            run = run_from(given, build(), project=False)
        for distance, stiffness in _RETRIES:
            if run.deserves_a_retry():
                start = nudged(weights.project(given), distance)
                run = run.or_better(run_from(start, build(stiffness)))
        if run.outcome == "degenerate" and run.is_modelled:
            # Steps that aim straight at such constraints settle early on a poor solution.
            run = run.or_better(run_from(given, build(may_model=False)))
    optimizer.zero_grad()
    return run.finish(given, sum(each.lagrangian.steps for each in runs))


class _Stop(Exception):
    """Leaves a step before it moves anything."""


class _Run:
    """One optimizer, from one start. It has a judge, and an `end`, once a point has been read."""

    def __init__(self, optimizer: Transaction, problem: Problem, tol: float, bar: Any) -> None:
        self._optimizer, self.lagrangian = optimizer, optimizer.lagrangian
        self._problem, self._tol, self._bar = problem, tol, bar
        self._judge: Judge | None = None
        self._batch: Batch | None = None
        self._reviewed = self.is_modelled = False
        self.outcome: Outcome = "budget"
        self.end: Snapshot | None = None

    @property
    def converged(self) -> bool:
        return self.outcome in ("converged", "rounded")

    def to_the_end(self) -> "_Run":
        try:
            while self.lagrangian.steps < self._problem.budget:
                self._optimizer.step(self._closure)
                # A search ends on an evaluation. Other steps are judged by the next closure.
                self._reviewed = self._problem.is_current()
                if self._reviewed:
                    self._review()
        except (_Stop, OutOfBudget):
            pass
        except FloatingPointError:
            self.outcome = "non-finite" if self.lagrangian.steps else "bad start"
        if self._judge is not None:
            self.outcome, self.end = self._judge.conclude(self.outcome)
        return self

    def deserves_a_retry(self) -> bool:
        if self.outcome == "infeasible":
            return True
        controllers = [pack.controller for pack in self._optimizer.packs]
        is_automatic = any(isinstance(c, Staged) and c.schedule is None for c in controllers)
        if self._judge is None or not is_automatic:
            return False
        if self.outcome == "stalled":
            return self._judge.is_far_from_feasible()
        return self.converged and self._judge.passed_a_better_point()

    def or_better(self, other: "_Run") -> "_Run":
        mine, theirs = self.end, other.end
        if mine is None or theirs is None or other.outcome in ("bad start", "non-finite"):
            return self
        if self.converged:
            is_better = other.converged and theirs.objective < mine.objective
        elif self.outcome == "degenerate":
            # A certificate is worth as much of the objective as the tolerance could change.
            worth = theirs.multiplier * self._tol if other.converged else 0.0
            is_feasible = other.converged or other.outcome == "degenerate"
            is_better = is_feasible and theirs.objective < mine.objective + worth
        else:
            is_better = other.converged or theirs.violation < 0.9 * mine.violation
        return other if is_better else self

    def finish(self, given: Tensor, steps: int) -> SolveResult:
        """Put the weights at the run's end, and report on that point."""
        end, problem, tol = self.end, self._problem, float(self._tol)
        calls, budget = problem.calls, problem.budget
        if end is None or self._judge is None:
            problem.weights.write(given)
            message = f"The budget of max_evaluations={budget} ran out at the start. Raise it."
            return SolveResult(False, message, math.nan, math.nan, math.nan, {}, calls, steps, tol)
        problem.weights.write(end.x)
        if self.outcome == "rounded":
            tol = max(tol, _rounded_up(end.error))
        return SolveResult(
            converged=self.converged and not end.unmeasured,
            message=explain(self._judge, self.outcome, end, tol),
            objective=end.objective,
            violation=end.violation,
            stationarity=end.stationarity,
            multipliers=end.multipliers,
            evaluations=calls,
            steps=steps,
            tol=tol,
        )

    def _closure(self) -> Tensor:
        self._optimizer.zero_grad()
        total = self.lagrangian.augmented(self._problem.objective(), self._problem.constraints())
        total.backward(retain_graph=True)  # Its graph may share nodes with the objective's.
        self._batch = self.lagrangian.pending.latest
        if self._batch.jacobian is not None:
            self.is_modelled = True
        if not self._reviewed:
            self._reviewed = True
            self._review()
        return total.detach()

    def _review(self) -> None:
        assert self._batch is not None
        now = snapshot(self.lagrangian, self._batch, self._problem)
        if self._bar is not None:
            figures = ("objective", "violation", "stationarity")
            self._bar.set_postfix({key: getattr(now, key) for key in figures}, refresh=False)
            self._bar.update(self._problem.calls - self._bar.n)
        if self._judge is None:
            self._judge = Judge(self._problem, self._tol, self._optimizer.packs, now)
        if outcome := self._judge.review(now, self.is_modelled):
            self.outcome = outcome
            raise _Stop


def _listed(params: Any) -> list[Any]:
    if isinstance(params, Tensor):
        return [params]
    if not isinstance(params, Iterable) or isinstance(params, Mapping | set | torch.nn.Module):
        raise TypeError(
            f"params must be a list of tensors or of parameter groups, got "
            f"{type(params).__name__}. Pass, say, [x, y] or model.parameters()."
        )
    blocks = list(params)
    for index, block in enumerate(blocks):
        # A generator could serve only the first of several optimizers.
        if isinstance(block, dict) and isinstance(block.get("params"), Iterator):
            blocks[index] = block | {"params": list(block["params"])}
    return blocks


def _check_problem(constraints: Mapping[str, Constraint], weights: FlatBlocks) -> None:
    if not weights.size:
        raise ValueError("params has nothing to optimise. Create them with requires_grad=True.")
    for name, constraint in constraints.items():
        if constraint._required:
            raise TypeError(
                f"constraint {name!r} takes the inputs {constraint._required}, but solve passes "
                "none. Let it read the parameters itself, as in `lambda: x.sum() - 1`."
            )


def _rounded_up(error: float) -> float:
    """The next of 1, 2 and 5 times a power of ten."""
    power = math.floor(math.log10(error))
    return min(x for digit in (1, 2, 5, 10) if (x := float(f"{digit}e{power}")) >= error)
