"""Optimal mixing, convection and control of a layer between two walls, with exact gradients.

torchmix solves the Boussinesq equations in a periodic channel, in two or three dimensions. It
differentiates the solution by an adjoint that works with Torch's autograd. Its default flow is the
stratified plane Poiseuille flow of Marcotte & Caulfield (2018).

- `Problem` states a flow and an objective J. It is a differentiable function of the *control*: a
  tensor that stands for the initial perturbation, or for a forcing.
- `optimise` finds the best control of a given energy, and returns a `Result`.
- `simulate` runs the flow from a control, and measures its energy budget and its mixing.
- `stability` finds the fastest-growing linear modes.
- `train` fits a feedback policy. The module `torchmix.gym` has Gymnasium environments.
- `load` opens the folder of a run of the command `python -m torchmix`.
- `Objective` and `Flow` let you write your own J.
- `SphereLBFGS`, `SphereCG` and `keep_on_sphere` hold the energy fixed in your own optimiser loop.
- `InputError` is raised for a bad argument, and `DivergenceError` if a flow blows up.

Examples:
    >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
    >>> control = problem.random_control(seed=0)
    >>> J = problem(control)  # half the squared mix-norm of the density at t = 1
    >>> J.backward()  # the adjoint puts dJ/d(control) in control.grad
"""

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
