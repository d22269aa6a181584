"""Optimisers that minimise a cost over a tensor of fixed norm, that is, on a sphere.

A control of fixed energy is such a tensor, but nothing in this package depends on fluids.
"""

from torchmix.optim.cg import SphereCG
from torchmix.optim.hook import keep_on_sphere
from torchmix.optim.lbfgs import SphereLBFGS

__all__ = ["SphereCG", "SphereLBFGS", "keep_on_sphere"]
