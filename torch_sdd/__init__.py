"""Train PyTorch models under constraints, with dual descent and no tuning."""

from torch_sdd import fairness, prox
from torch_sdd._constraints.declare import Equality, Inequality
from torch_sdd._constraints.observation import Observation
from torch_sdd._dual.rules import ScaledDualDescent, UnscaledDualDescent
from torch_sdd._dual.schedules import DoublingPenalty, GeometricPenalty
from torch_sdd._dual.watchdog import ConstraintWarning
from torch_sdd._monitor import TensorBoardLogger
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd._primal.restore import Restoration
from torch_sdd._primal.step_rules import LipschitzStep
from torch_sdd._residuals import Residuals
from torch_sdd._solve.result import SolveResult
from torch_sdd._solve.run import solve
from torch_sdd.prox import register_prox

__version__ = "1.0.0"

__all__ = [
    "ConstrainedOptimizer",
    "ConstraintWarning",
    "DoublingPenalty",
    "Equality",
    "GeometricPenalty",
    "Inequality",
    "LipschitzStep",
    "Observation",
    "Residuals",
    "Restoration",
    "ScaledDualDescent",
    "SolveResult",
    "TensorBoardLogger",
    "UnscaledDualDescent",
    "fairness",
    "prox",
    "register_prox",
    "solve",
]
