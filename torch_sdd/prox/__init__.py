"""Proximal operators: penalties and sets for a parameter group's `"prox"` key."""

from torch_sdd.prox._matrices import LowRank, NuclearNorm, Orthonormal, SpectralBall
from torch_sdd.prox._operator import Operator
from torch_sdd.prox._penalties import L0, L1, MCP, SCAD, CappedL1, ElasticNet, GroupLasso, SquaredL2
from torch_sdd.prox._registry import register_prox
from torch_sdd.prox._sets import Annulus, Ball, Box, L1Ball, NonNegative, Simplex, Sphere, TopK

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "Annulus",
    "Ball",
    "Box",
    "CappedL1",
    "ElasticNet",
    "GroupLasso",
    "L1Ball",
    "LowRank",
    "NonNegative",
    "NuclearNorm",
    "Operator",
    "Orthonormal",
    "Simplex",
    "SpectralBall",
    "Sphere",
    "SquaredL2",
    "TopK",
    "register_prox",
]
