"""One pass over the blocks, in the order and by the means that the user chose."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim import LBFGS, SGD, Optimizer

from torch_sdd import _checks
from torch_sdd._autodiff import norms
from torch_sdd._compat import torch_private
from torch_sdd._compat.sharding import local, reject_flattened
from torch_sdd._primal.lipschitz import LipschitzStep
from torch_sdd._primal.proximal import ProxStep
from torch_sdd._rollback import keep_dict, swap
from torch_sdd._tensors import Group, map_tensors, parameters, shapes, trainable, with_prox
from torch_sdd.prox._block import apply
from torch_sdd.prox._registry import Operators, is_builtin

Stationarity = Sequence[Sequence[norms.Part]]
"""For each block, the norms of the parts of its stationarity residual."""


class Subproblem(Protocol):
    """K(x, μ) at this step's μ and ρ. After each evaluation, `.grad` holds ∇K."""

    def value(self) -> Tensor: ...
    def evaluate(self) -> Tensor: ...
    def refresh(self) -> None: ...
    def coefficients(self) -> tuple[dict[str, Tensor], dict[str, float]]: ...


class LineSearch(Protocol):
    def search(self, groups: list[Group], key: str, problem: Any) -> None: ...
    def certified(self, groups: list[Group]) -> Stationarity: ...


def block_name(index: int, group: Group) -> str:
    return str(group.get("name", f"block{index}"))


class Sweep:
    """Moves the weights, through the base optimizer, a line search or the blocks' minimizers."""

    line_search: LineSearch  # It is part of the full-batch solver, which a `Transaction` brings.

    def __init__(self, base: Any, lr: Any, order: str) -> None:
        self.order = _checks.choice("sweep", order, ("jacobi", "gauss-seidel"))
        self.step_rule = lr if isinstance(lr, LipschitzStep) else None
        self.searches = lr is None and not isinstance(base, Optimizer)
        self.base: Optimizer = _base_optimizer(base, lr)
        self.operators = Operators()
        self.prox = ProxStep(self.base, self.operators)
        # The constraints without a rho; None if there are no constraints at all.
        self.automatic: list[str] | None = None
        self.state_is_placeholder = False  # Whether the base's state is there only to be loaded.
        self.may_fail_midway = False  # Whether user code runs after the first weight has moved.
        self.is_plain = False  # Whether a sweep is just the base's step.
        self._checked: list[tuple[int, ...]] = []

    @property
    def solves_subproblems(self) -> bool:
        """Whether steps compare values of K, so that the problem must be a full-batch one."""
        return self.searches or isinstance(self.base, LBFGS)

    def describe(self) -> str:
        step = "line search" if self.searches else self.step_rule or type(self.base).__name__
        blocks = []
        for index, group in enumerate(self.base.param_groups):
            operator = self.operators.of(group)
            size = sum(math.prod(shape) for shape in shapes(group) if shape is not None)
            prox = "" if operator is None else f", {operator!r}"
            blocks.append(f"{block_name(index, group)} ({size:,} weights{prox})")
        return f"{step}, {self.order} over {', '.join(blocks)}"

    def check(self, *, has_closure: bool) -> None:
        if not (has_closure or self.is_plain) and (reason := self._why_closure()):
            raise RuntimeError(
                f"{reason}, so call step(closure), with a closure that zeroes the gradients, "
                "computes the loss, calls backward and returns the value."
            )
        self.check_blocks()

    def check_blocks(self) -> None:
        """Check the blocks if they have changed, which users and frameworks do in place."""
        groups = self.base.param_groups
        marks = [(id(g["params"]), id(g.get("prox")), id(g.get("minimizer"))) for g in groups]
        if marks == self._checked:
            return
        reject_flattened(parameters(groups))
        for index, group in enumerate(groups):
            if group.get("prox") is not None:
                self.prox.check(group, index)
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
        if self.automatic is not None and any(group.get("maximize") for group in groups):
            raise ValueError(
                "base has maximize=True, which would maximise the violations too. Negate the "
                "loss instead."
            )
        minimizes = any(group.get("minimizer") for group in groups)
        if self.automatic and (self.step_rule or minimizes):
            raise ValueError(
                f"constraint {self.automatic[0]!r} has no rho, but a LipschitzStep or a block's "
                '"minimizer" works from a given one. Pass a number or a schedule as rho.'
            )
        operators = [operator for group in groups if (operator := self.operators.of(group))]
        reevaluates = minimizes or self._why_closure() is not None
        self.may_fail_midway = reevaluates or not all(map(is_builtin, operators))
        self.is_plain = not (reevaluates or operators or self.step_rule)
        if not any(None in shapes(group) for group in with_prox(groups)):
            self._checked = list(marks)  # Otherwise a lazy module has yet to show its shapes.

    def initialises_state(self) -> bool:
        """Take the empty step by which torch.distributed.checkpoint creates state, if it is one."""
        base = self.base
        if not all(_is_zero(group.get("lr")) for group in base.param_groups):
            return False
        grads = [p.grad for p in trainable(base.param_groups)]
        if any(g is None or g.is_sparse or local(g).any() for g in grads):
            return False
        if isinstance(base, LBFGS):
            raise NotImplementedError(
                "torch.distributed.checkpoint cannot restore LBFGS, whose history a new optimizer "
                "has no room for. Use torch.save(opt.state_dict(), path)."
            )
        if not self.searches:
            base.step()
            for group in with_prox(base.param_groups):
                self.prox.init_state(group)
        # Adam has now counted a step, so the first real one must start from nothing again.
        # The zeros tell a load whether real values have since been written over them.
        for entry in base.state.values():
            entry.update(map_tensors(torch.zeros_like, dict(entry)))
        self.state_is_placeholder = bool(base.state)
        return True

    def discard_placeholder(self, rollback: ExitStack) -> None:
        keep_dict(rollback, self.base.state, dict(self.base.state))
        self.base.state.clear()
        swap(rollback, self, state_is_placeholder=False)

    def regulariser(self) -> list[Tensor]:
        """g_i(x_i) for each block that has a prox."""
        return list(map(self.prox.regulariser, with_prox(self.base.param_groups)))

    def run(self, problem: Subproblem, lengths: Stationarity) -> Stationarity:
        """Update every block once. On entry `.grad` holds ∇K, whose `lengths` are given.

        Gauss-Seidel is the order of the paper's Algorithm 1, and minimizers are its Algorithm 4's.
        """
        groups = self.base.param_groups
        if self.step_rule is not None:
            duals, rho = problem.coefficients()
            dual_norm = norms.total([dual.norm() for dual in duals.values()])
            size = self.step_rule(float(dual_norm), max(rho.values(), default=0.0))
            for group in groups:
                group["lr"] = size
        if not any(group.get("minimizer") for group in groups) and self.order == "jacobi":
            return self._descend(groups, problem, lengths, "all")
        # Measured before anything moves, so that a minimizer costs no evaluation.
        found: list[Sequence[norms.Part]] = [
            [self._prox_residual(group)] if group.get("minimizer") else [] for group in groups
        ]
        is_current = True  # Whether `.grad` belongs to the weights as they are.
        for index, group in enumerate(groups):
            if group.get("minimizer"):
                group["minimizer"](*problem.coefficients())
                is_current = False
                continue
            if not is_current:
                problem.refresh()
            own = norms.of_gradients(group["params"])
            (found[index],) = self._descend([group], problem, [own], str(index))
            is_current = self.searches  # A search ends with an evaluation at its new point.
        # Later blocks have changed the earlier ones' gradients.
        return self.line_search.certified(groups) if is_current else found

    def _why_closure(self) -> str | None:
        """What needs `step(closure)`, if anything does."""
        if self.order == "gauss-seidel":
            return 'sweep="gauss-seidel" takes a new gradient for each block'
        if self.searches:
            return "lr=None searches for the step size (a number for lr does not)"
        return "LBFGS evaluates the loss many times" if isinstance(self.base, LBFGS) else None

    def _descend(
        self, groups: list[Group], problem: Subproblem, lengths: Stationarity, key: str
    ) -> Stationarity:
        """x_i ← prox_{t g_i}(x_i - t ∇_i K) for each of `groups`, from the gradients at hand."""
        if self.searches:
            self.line_search.search(groups, key, problem)
            return self.line_search.certified(groups)
        if isinstance(self.base, LBFGS):
            self.base.step(_reusing_first(problem))
            return lengths
        moves_all = len(groups) == len(self.base.param_groups)
        whole_step = partial(torch_private.step, self.base)
        base_step = whole_step if moves_all else partial(self._step_only, groups)
        after_prox = iter(self.prox.around(with_prox(groups), base_step))
        pairs = zip(groups, lengths, strict=True)
        return [own if group.get("prox") is None else next(after_prox) for group, own in pairs]

    def _step_only(self, groups: list[Group]) -> None:
        """The base's step, which passes over the other blocks since their gradients are hidden."""
        chosen = set(map(id, groups))
        with ExitStack() as stack:
            for param in parameters(g for g in self.base.param_groups if id(g) not in chosen):
                swap(stack, param, grad=None)
            self.base.step()

    def _prox_residual(self, group: Group) -> Tensor:
        """|x - prox(x - ∇K)|, which is 0 where the block is stationary."""
        params = [p for p in group["params"] if p.grad is not None]
        parts = [p.grad for p in params]
        if (operator := self.operators.of(group)) is not None and params:
            moved = apply(operator, [p - p.grad for p in params], 1.0)
            parts = [p - new for p, new in zip(params, moved, strict=True)]
        return norms.total(norms.norms(parts))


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


def _is_zero(lr: Any) -> bool:
    # torch.distributed.checkpoint puts its zero on the CPU, so no other rate need be read.
    return (not isinstance(lr, Tensor) or lr.is_cpu) and bool(lr == 0)


def _reusing_first(problem: Subproblem) -> Callable[[], Tensor]:
    """A closure for LBFGS, whose first call asks for what the step has just computed."""
    calls = iter([problem.value])
    return lambda: next(calls, problem.evaluate)()
