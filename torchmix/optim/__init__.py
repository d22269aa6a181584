"""Optimisers for a tensor on a sphere. They know nothing of fluids."""

from torchmix.optim.cg import SphereCG
from torchmix.optim.hook import keep_on_sphere
from torchmix.optim.lbfgs import SphereLBFGS

__all__ = ["SphereCG", "SphereLBFGS", "keep_on_sphere"]
