"""Optimal mixing, convection and control of a layer between two walls, with exact gradients."""

from torchmix.analysis.evolution import simulate
from torchmix.analysis.stability import stability
from torchmix.dal.optimise import optimise
from torchmix.dal.result import Result
from torchmix.feedback.scoring import train
from torchmix.objectives.costs import Objective
from torchmix.objectives.flow import Flow
from torchmix.optim import SphereCG, SphereLBFGS, keep_on_sphere
from torchmix.problem import Problem
from torchmix.support.errors import DivergenceError, InputError
from torchmix.tasks.load import load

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
    "load",
    "optimise",
    "simulate",
    "stability",
    "train",
]
