"""Train PyTorch models under constraints, with dual descent and no tuning."""

from torch_sdd import fairness, prox, rates
from torch_sdd._audit.report import Audit, Finding
from torch_sdd._checks import ConstraintWarning
from torch_sdd._control.rules import ScaledDualDescent, UnscaledDualDescent
from torch_sdd._control.schedules import DoublingPenalty, GeometricPenalty
from torch_sdd._monitor import TensorBoardLogger
from torch_sdd._optimizer import ConstrainedOptimizer
from torch_sdd._problem.declare import Equality, Inequality
from torch_sdd._problem.for_all import ForAll
from torch_sdd._problem.observation import Observation
from torch_sdd._residuals import Residuals
from torch_sdd._restore.run import Restoration
from torch_sdd._solve.result import SolveResult
from torch_sdd._solve.run import solve
from torch_sdd._step.step_rules import LipschitzStep
from torch_sdd.prox import register_prox

__version__ = "1.1.0"

__all__ = [
    "Audit",
    "ConstrainedOptimizer",
    "ConstraintWarning",
    "DoublingPenalty",
    "Equality",
    "Finding",
    "ForAll",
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
    "rates",
    "register_prox",
    "solve",
]

# Pickles then name each class by its public path, which no later release will move.
for _public in (*map(globals().get, __all__), *map(vars(prox).get, prox.__all__)):
    if isinstance(_public, type):
        _public.__module__ = "torch_sdd" if _public.__name__ in __all__ else "torch_sdd.prox"
