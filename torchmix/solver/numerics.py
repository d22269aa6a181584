"""The declarations of the keys that choose the objective (`Goal`) and the grid (`Numerics`)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from torchmix.objectives.costs import OBJECTIVES, Cost, Objective
from torchmix.schemes import SCHEMES
from torchmix.schemes.resolution import MAX_NX, MAX_NY, MIN_NX, MIN_NY, Cell
from torchmix.schemes.spectral import kernels
from torchmix.support import checks
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, key

DTYPES = {"float64": torch.float64, "float32": torch.float32}


def _dtype(name: str, value: Any) -> str:
    """Check the key `dtype`, and convert a Torch dtype to its name, such as "float32"."""
    return checks.choice(name, str(value).removeprefix("torch."), DTYPES)


@dataclass(frozen=True, kw_only=True, eq=False)
class Goal(Keys):
    """What is optimised.

    `Goal` holds the keys of `Problem` that choose J, and whether to maximise or minimise it.
    """

    objective: str | Objective | Cost = key(
        "mixnorm",
        checks.one_of(OBJECTIVES, Objective, Callable, dict),
        "min: mixnorm, variance; max: energy, gain, background, dissipation, nusselt; a _target_",
    )
    sense: str | None = key(
        None, checks.one_of(("min", "max")), "min or max; null: the objective's own"
    )
    index: float = key(
        1.0,
        partial(checks.fixed, zero=True),
        "Sobolev index s >= 0 of mixnorm: J is half the squared H^-s norm of the density",
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Numerics(Keys):
    """The discretisation.

    `Numerics` holds the keys of `Problem` that say how the equations are solved: the scheme, grid,
    time step, precision and device. A size or step that is None is chosen to suit the flow.
    """

    scheme: str = key("spectral", checks.one_of(SCHEMES), "spectral, or staggered (the paper's)")
    nx: int | None = key(
        None,
        checks.whole(MIN_NX, MAX_NX),
        "real Fourier degrees of freedom over the whole of lx; null: from the physics",
    )
    ny: int | None = key(
        None, checks.whole(MIN_NY, MAX_NY), "degrees of freedom in y; null: from the physics"
    )
    nz: int | None = key(
        None,
        checks.whole(MIN_NX, MAX_NX),
        "real Fourier degrees of freedom over the whole of lz; null: from the physics",
    )
    dt: float | None = key(
        None, checks.fixed, "longest time step; null: from the grid, and halved if need be"
    )
    dtype: str = key("float64", _dtype, "precision of the finest grid: float64 or float32")
    wavenumber: int = key(
        1,
        checks.whole(1, MAX_NX // 16),
        "keep to fields that repeat this many times along the channel",
    )
    spanwise_wavenumber: int = key(
        1,
        checks.whole(1, MAX_NX // 16),
        "keep to fields that repeat this many times across the span, in 3D",
    )
    kernels: str = key(
        "auto",
        checks.one_of(("auto", "fused", "torch")),
        "fused (compiled, for the spectral scheme on a CPU), torch, or auto: fused if it applies",
        "machine",
    )
    device: str = key("cpu", checks.text, "any Torch device", "machine")
    memory_gb: float | None = key(
        None,
        checks.number,
        "what a gradient may store, shared among a sweep's workers; null: 2 each, or what it must",
        "machine",
    )

    def _check_together(self) -> None:
        if self.kernels == "fused" and (obstacle := self._unfit() or kernels.obstacle()):
            raise InputError(f"kernels=fused cannot be used, as {obstacle}: use kernels=auto.")

    def _unfit(self) -> str:
        """Why the compiled kernels cannot serve this scheme or device; '' if they can."""
        if self.scheme != "spectral":
            return f"scheme={self.scheme} has no such kernels"
        return "" if self.device.startswith("cpu") else f"device={self.device} is not a CPU"

    @property
    def cell(self) -> Cell:
        """How often every field repeats along x and z: (`wavenumber`, `spanwise_wavenumber`)."""
        return self.wavenumber, self.spanwise_wavenumber

    @property
    def fused(self) -> bool:
        """Whether the time steps use the compiled (fused) kernels, and not plain Torch."""
        return self.kernels != "torch" and not self._unfit() and kernels.usable()
