"""Warnings that the time step or the grid is too coarse, each with keys that should cure it.

Their words hold no measured number, so that Python shows each only once in a loop.
"""

import math
import warnings

from torchmix.adjoint.monitor import TAIL_LIMIT, Accuracy
from torchmix.physics import Physics
from torchmix.schemes import SCHEMES, resolution
from torchmix.schemes.base import Grid
from torchmix.solver.numerics import Numerics

_MARGIN = 10  # advice aims this far below the limit on tails


def warn_if_inaccurate(
    accuracy: Accuracy, physics: Physics, numerics: Numerics, grid: Grid
) -> None:
    unresolved = accuracy.tails.max() > TAIL_LIMIT
    if not (accuracy.halvings or unresolved):
        return
    kind, sizes = SCHEMES[numerics.scheme], grid.sizes
    if unresolved:
        defaults = resolution.default_sizes(kind, physics, numerics.cell)
        pairs = zip(sizes, accuracy.tails, strict=False)
        sizes = {key: _enough(sizes[key], tail, defaults[key]) for key, tail in pairs}
    keys = [f"{key}={size}" for key, size in sizes.items() if size > grid.sizes[key]]
    stable = resolution.with_step(kind, physics, sizes).dt
    if accuracy.halvings or (numerics.dt or 0) > stable:
        keys.append(f"dt={min(accuracy.dt / 2**accuracy.halvings, stable):.2g}")
    advice = f"so results may be wrong by 1% or more. Try {' '.join(keys)}."
    if accuracy.halvings:
        fault = f"The time step dt={accuracy.dt:.3g} is too long for this flow"
        warnings.warn(f"{fault}, {advice}", stacklevel=3)
    if unresolved:
        fault = f"The run is under-resolved: the flow has finer scales than {grid} modes hold"
        warnings.warn(f"{fault}, {advice}", stacklevel=3)


def _enough(size: int, tail: float, default: int) -> int:
    """The modes that an axis needs, if its spectrum goes on falling exponentially from `tail`.

    A coarse grid stunts the flow and so understates its needs: below the default, go further.
    """
    if tail * _MARGIN <= TAIL_LIMIT:
        return size
    factor = math.log(TAIL_LIMIT / _MARGIN) / math.log(min(tail, 0.05))
    size = math.ceil(2 * factor) * size // 2
    return 8 * math.ceil(max(size, min(default, 2 * size)) / 8)
