"""The matrices of a problem: made when first needed, shared with its relatives, never pickled."""

import threading
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from torch import Tensor

from torchmix.schemes.base import Scheme
from torchmix.support import machine, modes
from torchmix.support.interpolation import change_cell

if TYPE_CHECKING:
    from torchmix.problem import Problem

_BUILDING = threading.RLock()


class Workspace:
    """It holds constants only, so what a problem was used for never changes what it returns."""

    def __init__(self, relative: "Workspace | None" = None) -> None:
        self._schemes: Any = relative._schemes if relative else WeakValueDictionary()
        self._scheme: Scheme | None = None
        self._density: Tensor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, ()

    @modes.eager
    def scheme(self, problem: "Problem") -> Scheme:
        """The scheme, with the base flow as it is now."""
        physics, grid = problem.physics, problem.grid
        if self._scheme is None:
            where = problem.wavenumber, problem.dtype, problem.device
            key = problem.kind, physics.lx, physics.delta, grid.nx, grid.ny, *where
            # LAPACK rounds differently with each count of threads.
            with _BUILDING, modes.constants(), machine.threads(1):
                scheme = self._schemes.get(key) or problem.kind(physics, grid, *where)
                self._scheme = self._schemes.setdefault(key, scheme)
        return self._scheme.following(physics)

    def density(self, scheme: Scheme) -> Tensor:
        """The coefficients of the initial density. A tensor or function is read at each call."""
        physics = scheme.physics

        def profile(y: Tensor) -> Tensor:
            return change_cell(
                physics.density_spectrum(y)[None], 1, scheme.wavenumber, scheme.modes
            )

        if not isinstance(physics.density, str):
            physics.check_repeats(scheme.wavenumber)
            return scheme.project_density(profile)
        if self._density is None:
            with modes.constants():
                self._density = scheme.project_density(profile)
        return self._density
