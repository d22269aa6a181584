"""A forcing as plain modes at given times."""

from dataclasses import dataclass

from torch import Tensor

from torchmix.grid.lattice import Lattice


@dataclass(frozen=True)
class Signal:
    """`spectra` (component, t, y, mode) on `lattice`. t ascends from 0, and y ascends.

    Walls have the one component u or rho, at y = -1 and 1. A force has fx, fy and, in 3D, fz.
    """

    t: Tensor
    y: Tensor
    spectra: Tensor
    lattice: Lattice
