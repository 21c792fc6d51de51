"""Dual rules: how the buffer μ follows the residual h."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_sdd import _checks
from torch_sdd._arrays import Array, add_product, maximum, minimum
from torch_sdd._problem.regions import Penalty


class DualRule(ABC):
    _name: ClassVar[str]

    @abstractmethod
    def _update(self, dual: Array, residual: Array, rho: Penalty) -> Array:
        """The next μ."""

    def _answer(self, dual: Array, push: Array, rho: Array, level: Array) -> Array:
        """The next μ, given `push` = ρh after slack and clipping."""
        # Neither can enlarge h, but dividing a clipped push by a tiny ρ would.
        return self._update(dual, minimum(maximum(push / rho, -abs(level)), abs(level)), rho)

    def _start(self, name: str, zeros: Tensor) -> Tensor:
        """The first μ."""
        return zeros

    def _net_share(self) -> float:
        """The share of ρ that still acts on h once μ has come to rest."""
        return 1.0

    def _potential(self, dual: Array, rho: Penalty) -> Array:
        """What the rule adds to the augmented Lagrangian to make a quantity that falls."""
        return 0.0


@dataclass(frozen=True)
class ScaledDualDescent(DualRule):
    """The rule μ ← (τμ - ρh/ω) / (1 + τ), from μ = 0. `dual="sdd"` is its default form.

    Attributes:
        omega: ω, at least 4. At rest μ = -ρh/ω.
        tau: τ, at least 0: how strongly μ holds on to its last value.
    """

    _name = "sdd"

    omega: float = 4.0
    tau: float = 1.0

    def __post_init__(self) -> None:
        _checks.number("omega", self.omega, at_least=4)
        _checks.number("tau", self.tau)

    def _update(self, dual: Array, residual: Array, rho: Penalty) -> Array:
        if self.tau == 0:
            return rho * residual / -self.omega
        pulled = add_product(dual, rho, residual, -1 / (self.omega * self.tau))
        return pulled * (self.tau / (1 + self.tau))

    def _answer(self, dual: Array, push: Array, rho: Array, level: Array) -> Array:
        return (float(self.tau) * dual - push / float(self.omega)) / float(1 + self.tau)

    def _net_share(self) -> float:
        return float(1 - 1 / self.omega)  # One of numpy's would widen float32 duals.

    def _potential(self, dual: Array, rho: Penalty) -> Array:
        return self.omega / 2 * (dual * dual / rho).sum()


@dataclass(frozen=True, eq=False)
class UnscaledDualDescent(DualRule):
    """The rule μ ← μ - ϱh. It is stable only for a tiny ϱ, and warns when it diverges.

    Attributes:
        step: ϱ. None, which is what `dual="udd"` means, takes 1e-6 ρ, or 1e-6 if ρ = 0.
        start: The first μ: a number, or a tensor of the constraint's shape.
    """

    _name = "udd"

    step: float | None = None
    start: float | Tensor = 0.0

    def __post_init__(self) -> None:
        if self.step is not None:
            _checks.number("step", self.step, above=0)
        if not torch.as_tensor(self.start).isfinite().all():
            raise ValueError(f"start must be finite, got {self.start!r}")

    def _update(self, dual: Array, residual: Array, rho: Penalty) -> Array:
        if self.step is not None:
            return add_product(dual, float(self.step), residual, -1)
        return add_product(dual, (rho or 1.0) if isinstance(rho, float) else rho, residual, -1e-6)

    def _start(self, name: str, zeros: Tensor) -> Tensor:
        start = torch.as_tensor(self.start, dtype=zeros.dtype).detach().reshape(-1)
        if len(start) not in (1, len(zeros)):
            raise ValueError(
                f"start has {len(start)} entries, but constraint {name!r} has {len(zeros)} "
                "components. Give one number, or one per component."
            )
        return zeros + start.to(zeros)


@dataclass(frozen=True)
class PenaltyMethod(DualRule):
    """μ stays 0."""

    _name = "penalty"

    def _update(self, dual: Array, residual: Array, rho: Penalty) -> Array:
        return dual


@dataclass(frozen=True)
class DualAscent(DualRule):
    """The classical rule μ ← μ + ρh."""

    _name = "ascent"

    def _update(self, dual: Array, residual: Array, rho: Penalty) -> Array:
        return add_product(dual, rho, residual)


_BY_NAME: dict[str, DualRule] = {
    rule._name: rule
    for rule in (ScaledDualDescent(), UnscaledDualDescent(), PenaltyMethod(), DualAscent())
}


def resolve_rule(dual: Any, argument: str = "dual") -> DualRule:
    return (
        dual if isinstance(dual, DualRule) else _BY_NAME[_checks.choice(argument, dual, _BY_NAME)]
    )
