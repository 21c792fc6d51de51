"""One pass over the blocks, in the order and by the means that the user chose."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim import LBFGS, SGD, Optimizer

from torch_sdd import _checks
from torch_sdd._primal import certificate, gradient_norms, line_search, proximal
from torch_sdd._primal.step_rules import LipschitzStep

Group = dict[str, Any]
Stationarity = list[list[Tensor]]
"""For each block, the norms of the parts of its stationarity residual."""


class Subproblem(Protocol):
    """K(x, μ) at this step's μ and ρ. On entry to a sweep, `.grad` holds its gradient."""

    def value(self) -> Tensor:
        """K at the point of the last evaluation."""

    def evaluate(self) -> Tensor:
        """Run the closure again, and return K, which may be NaN."""

    def refresh(self) -> None:
        """Run the closure again, at a point where K must be finite."""

    def coefficients(self) -> tuple[dict[str, Tensor], dict[str, float]]:
        """Each constraint's μ and ρ."""


def block_name(index: int, group: Group) -> str:
    return str(group.get("name", f"block{index}"))


class Sweep:
    """Moves the weights, through the base optimizer, a line search or the blocks' minimizers."""

    def __init__(self, base: Any, lr: Any, order: str) -> None:
        self.order = _checks.choice("sweep", order, ("jacobi", "gauss-seidel"))
        self.step_rule = lr if isinstance(lr, LipschitzStep) else None
        self.searches = lr is None and not isinstance(base, Optimizer)
        self.base: Optimizer = _base_optimizer(base, lr)
        self.accelerate = False
        self.memory: dict[str, Any] = {}

    @property
    def solves_subproblems(self) -> bool:
        """Whether steps compare values of K, so that the problem must be a full-batch one."""
        return self.searches or isinstance(self.base, LBFGS)

    def describe(self) -> str:
        step = "line search" if self.searches else self.step_rule or type(self.base).__name__
        blocks = []
        for index, group in enumerate(self.base.param_groups):
            operator = proximal.operator_of(group)
            size = sum(p.numel() for p in group["params"])
            prox = "" if operator is None else f", {operator!r}"
            blocks.append(f"{block_name(index, group)} ({size:,} weights{prox})")
        return f"{step}, {self.order} over {', '.join(blocks)}"

    def why_closure(self) -> str | None:
        """What needs `step(closure)`, if anything does."""
        if self.order == "gauss-seidel":
            return 'sweep="gauss-seidel" takes a new gradient for each block'
        if self.searches:
            return "lr=None searches for the step size (a number for lr does not)"
        return "LBFGS evaluates the loss many times" if isinstance(self.base, LBFGS) else None

    def may_fail_midway(self) -> bool:
        """Whether user code runs after the first weight has moved."""
        for group in self.base.param_groups:
            operator = proximal.operator_of(group)
            if group.get("minimizer") or (operator and not proximal.is_builtin(operator)):
                return True
        return self.why_closure() is not None

    def check_blocks(self) -> None:
        groups = self.base.param_groups
        for index, group in enumerate(groups):
            proximal.check_block(self.base, group, index)
            minimizer = group.get("minimizer")
            if minimizer is not None and not callable(minimizer):
                raise TypeError(
                    f'"minimizer" of block {index} must be a function of (duals, rho) that '
                    f"updates the block in place, got {minimizer!r}."
                )
            if minimizer is not None and self.order == "jacobi" and len(groups) > 1:
                raise ValueError(
                    f'block {index} has a "minimizer", which sees the other blocks as they now '
                    'are. Pass sweep="gauss-seidel".'
                )

    def regulariser(self) -> list[Tensor]:
        """g_i(x_i) for each block that has a prox."""
        return [
            proximal.regulariser(operator, group["params"])
            for group in self.base.param_groups
            if (operator := proximal.operator_of(group)) is not None
        ]

    def run(self, problem: Subproblem, norms: Stationarity) -> Stationarity:
        """Update every block once. `norms` are those of the gradients on entry."""
        groups = self.base.param_groups
        if self.step_rule is not None:
            duals, rho = problem.coefficients()
            dual_norm = gradient_norms.total([dual.norm() for dual in duals.values()])
            size = self.step_rule(float(dual_norm), max(rho.values(), default=0.0))
            for group in groups:
                group["lr"] = size
        if not any(group.get("minimizer") for group in groups) and self.order == "jacobi":
            return self._descend(groups, problem, norms, "all")
        # Measured before anything moves, so that a minimizer costs no evaluation.
        found = [[_prox_residual(group)] if group.get("minimizer") else [] for group in groups]
        current = True
        for index, group in enumerate(groups):
            if group.get("minimizer"):
                group["minimizer"](*problem.coefficients())
                current = False
                continue
            if not current:
                problem.refresh()
            own = gradient_norms.norms([p.grad for p in group["params"] if p.grad is not None])
            (found[index],) = self._descend([group], problem, [own], str(index))
            current = self.searches  # A search ends with an evaluation at its new point.
        # Later blocks have changed the earlier ones' gradients.
        return _certified(groups) if current else found

    def _descend(
        self, groups: list[Group], problem: Subproblem, norms: Stationarity, key: str
    ) -> Stationarity:
        """A gradient step and a prox on `groups`, from the gradients at hand."""
        if self.searches:
            memory = self.memory.setdefault(key, {})
            line_search.search(groups, problem.value(), problem.evaluate, memory, self.accelerate)
            return _certified(groups)
        if isinstance(self.base, LBFGS):
            self.base.step(_reusing_first(problem))
            return norms
        with_prox = [k for k, group in enumerate(groups) if group.get("prox") is not None]
        for k in with_prox:
            proximal.feed_back(self.base, groups[k])
        if len(groups) == len(self.base.param_groups):
            self.base.step()
        else:
            with _only(groups, self.base):
                self.base.step()
        stationarity = list(norms)
        for k in with_prox:
            stationarity[k] = [proximal.prox_step(self.base, groups[k])]
        return stationarity


def _base_optimizer(base: Any, lr: Any) -> Optimizer:
    if isinstance(base, Optimizer):
        if lr is not None:
            raise ValueError(
                f"lr={lr!r} applies to bare parameters only. Set it on the "
                f"{type(base).__name__} that you wrap."
            )
        return base
    if isinstance(base, type | torch.nn.Module):
        raise TypeError(
            "base must be an optimizer instance, parameters or parameter groups, got "
            f"{base if isinstance(base, type) else type(base).__name__}. "
            "Pass, say, torch.optim.Adam(model.parameters())."
        )
    if lr is None or isinstance(lr, LipschitzStep):
        return SGD(base, lr=1.0)
    return SGD(base, lr=_checks.number("lr", lr, above=0))


def _certified(groups: list[Group]) -> Stationarity:
    return [[certificate.stationarity(group)] for group in groups]


def _prox_residual(group: Group) -> Tensor:
    """|x - prox(x - ∇K)|, which is 0 where the block is stationary."""
    params = [p for p in group["params"] if p.grad is not None]
    operator = proximal.operator_of(group)
    parts = [p.grad for p in params]
    if operator is not None and params:
        moved = proximal.apply(operator, [p - p.grad for p in params], 1.0)
        parts = [p - new for p, new in zip(params, moved, strict=True)]
    return gradient_norms.total(gradient_norms.norms(parts))


def _reusing_first(problem: Subproblem) -> Callable[[], Tensor]:
    """A closure for LBFGS, whose first call asks for what the step has just computed."""
    calls = iter([problem.value])
    return lambda: next(calls, problem.evaluate)()


@contextmanager
def _only(groups: list[Group], base: Optimizer) -> Iterator[None]:
    """Hide the other blocks' gradients, so that the base optimizer passes over them."""
    others = [g for g in base.param_groups if not any(g is group for group in groups)]
    hidden = [(p, p.grad) for group in others for p in group["params"]]
    for p, _ in hidden:
        p.grad = None
    try:
        yield
    finally:
        for p, grad in hidden:
            p.grad = grad
