"""Warnings that the time step or the grid is too coarse, each with keys that should cure it.

Their words hold no measured number, so that Python shows each only once in a loop.
"""

import math
from typing import NamedTuple

from torchmix.adjoint.monitor import TAIL_LIMIT, Accuracy
from torchmix.physics import Physics
from torchmix.schemes import SCHEMES, resolution
from torchmix.schemes.base import Grid
from torchmix.solver.numerics import Numerics

_AIM = TAIL_LIMIT / 10  # the tail that an advised grid should have


class Shortfall(NamedTuple):
    """How often the step `dt` must be halved, and by what factors nx, ny and nz must grow."""

    dt: float
    halvings: int
    factors: tuple[float, ...]  # empty if the grid is fine enough

    @classmethod
    def of(cls, accuracy: Accuracy) -> "Shortfall":
        """The factors suppose that each spectrum goes on falling exponentially."""
        tails = accuracy.tails.tolist()
        factors = (math.log(_AIM, min(max(tail, _AIM), 0.05)) for tail in tails)
        rounded = (math.ceil(2 * factor) / 2 for factor in factors)
        return cls(
            accuracy.dt, accuracy.halvings, tuple(rounded) if max(tails) > TAIL_LIMIT else ()
        )

    def warnings(self, physics: Physics, numerics: Numerics, grid: Grid) -> list[str]:
        kind, sizes, faults = SCHEMES[numerics.scheme], grid.sizes, []
        defaults = resolution.default_sizes(kind, physics, numerics.cell)
        for (key, size), factor in zip(grid.sizes.items(), self.factors, strict=False):
            blameless = self.halvings and size >= defaults[key]  # an unstable step makes tails too
            if factor > 1 and not blameless:
                # A coarse grid stunts the flow, so below the default, go further.
                needed = factor * size
                sizes[key] = 8 * math.ceil(max(needed, min(defaults[key], 2 * needed)) / 8)
        keys = [f"{key}={size}" for key, size in sizes.items() if size > grid.sizes[key]]
        stable = resolution.with_step(kind, physics, sizes).dt
        if self.halvings or (numerics.dt or 0) > stable:
            keys.append(f"dt={min(self.dt / 2**self.halvings, stable):.2g}")
        if self.halvings:
            faults.append(f"The time step dt={self.dt:.3g} is too long for this flow")
        if sizes != grid.sizes:
            faults.append(f"The run is under-resolved: {grid} modes are too few for this flow")
        advice = f"so results may be wrong by 1% or more. Try {' '.join(keys)}."
        return [f"{fault}, {advice}" for fault in faults]
