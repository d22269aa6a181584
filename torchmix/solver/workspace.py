"""The matrices of a problem: made when first needed, shared with its relatives, never pickled."""

import threading
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from torch import Tensor

from torchmix.schemes.base import Scheme
from torchmix.support import machine, modes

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
        physics = problem.physics
        if self._scheme is None:
            setup = problem.setup
            # LAPACK rounds differently with each count of threads.
            with _BUILDING, modes.constants(), machine.threads(1):
                scheme = self._schemes.get((problem.kind, setup)) or problem.kind(setup)
                self._scheme = self._schemes.setdefault((problem.kind, setup), scheme)
        return self._scheme.following(physics)

    def density(self, scheme: Scheme) -> Tensor:
        """The coefficients of the initial density. A tensor or function is read at each call."""
        physics = scheme.physics
        profile = partial(physics.density_on, scheme.lattice)
        if not isinstance(physics.density, str):
            physics.check_repeats(scheme.lattice.repeats[0])
            return scheme.project_density(profile)
        if self._density is None:
            with modes.constants():
                self._density = scheme.project_density(profile)
        return self._density
