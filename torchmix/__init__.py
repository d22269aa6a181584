"""Optimal mixing of stratified plane Poiseuille flow by direct-adjoint looping."""

from torchmix.dal.result import Result, optimise
from torchmix.diagnostics.evolution import simulate
from torchmix.errors import DivergenceError, InputError
from torchmix.flow import Flow
from torchmix.objectives import Objective
from torchmix.optim import SphereCG, SphereLBFGS, keep_on_sphere
from torchmix.problem import Problem

__version__ = "0.1.0"
__all__ = [
    "DivergenceError",
    "Flow",
    "InputError",
    "Objective",
    "Problem",
    "Result",
    "SphereCG",
    "SphereLBFGS",
    "keep_on_sphere",
    "optimise",
    "simulate",
]
