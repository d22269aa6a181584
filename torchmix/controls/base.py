"""What the rest of torchmix asks of a kind of control."""

import logging
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchmix.io.importing import Source
from torchmix.optim import sphere
from torchmix.physics import Physics
from torchmix.schemes.base import Scheme
from torchmix.schemes.snapshots import Picture, Snapshots
from torchmix.support import team
from torchmix.support.errors import InputError
from torchmix.support.lattice import Lattice

log = logging.getLogger(__name__)
_AT_ONCE = 2**18  # numbers that move between grids together
_NOTABLE, _HOPELESS = 0.01, 0.99  # shares of a file's energy that projection removes
_NOISE_SCALE = 4.0  # wavenumber of the Gaussian filter: about that of the optima
_NO_WAVES = 1e-5  # a share of the squared norm


def energy(control: Tensor) -> float:
    """Half the squared norm."""
    return float(sphere.total(control.detach().cpu().double().flatten().square())) / 2


def with_energy(control: Tensor, target: float) -> Tensor:
    return control * (2 * target / sphere.total(control.flatten().square())).sqrt()


def to_coefficients(controls: Tensor) -> Tensor:
    mean, waves = controls[..., :1], controls[..., 1:] / math.sqrt(2)
    pairs = torch.cat([mean, torch.zeros_like(mean), waves], -1)
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def from_coefficients(coefficients: Tensor) -> Tensor:
    pairs = torch.view_as_real(coefficients).flatten(-2)
    return torch.cat([pairs[..., :1], pairs[..., 2:] * math.sqrt(2)], -1)


def report_loss(name: object, onto: str, of: str, removed: float, keys: str) -> None:
    message = f"init={name}: projection onto {onto} removed {100 * removed:.3g}% of the {of}"
    if removed > _HOPELESS:
        raise InputError(f"{message}: check the field, and {keys}.")
    if removed > _NOTABLE:
        warnings.warn(f"{message}: check the field, and {keys}.", stacklevel=4)
    else:
        log.info("%s.", message)


def smoothing(lattice: Lattice) -> Tensor:
    """A Gaussian filter for noise, which always lets the cell's longest waves through."""
    exponent = torch.zeros(lattice.size, dtype=torch.float64)
    for k, length, repeats in zip(
        (lattice.kx, lattice.kz), lattice.lengths, lattice.repeats, strict=True
    ):
        exponent += (k / max(_NOISE_SCALE, 2 * math.pi * repeats / (length or 1))) ** 2
    return torch.exp(-exponent / 2)


def reflections(own: Tensor, lattice: Lattice) -> list[Tensor]:
    """Spectra of a vector (component, ..., y, mode); reflected in y; in x and y; and these in z."""

    def flipped(spectra: Tensor, axes: str) -> Tensor:
        signs = [
            -spectra[n] if axis in axes else spectra[n] for n, axis in enumerate("xyz"[: len(own)])
        ]
        return torch.stack(signs)

    mirrored = flipped(own.flip(-2), "y")
    images = [own, mirrored, flipped(lattice.mirrored(mirrored).conj(), "x")]
    return images + [flipped(lattice.mirrored(image), "z") for image in images if lattice.spanwise]


class Control(ABC):
    """The meaning of real tensors of one `shape` on one scheme. A *batch* stacks several of them.

    Their Euclidean norm is the physical one, so that the budget is a sphere.
    """

    file: ClassVar[str]  # its name in a run folder
    unused: ClassVar[tuple[str, ...]]  # keys that mean nothing to it
    moves_walls: ClassVar[bool] = False
    modes: Tensor | None = None  # those that its `source` drives
    reach = math.inf  # its largest wavenumber
    end = 0.0  # when it stops acting

    def __init__(self, scheme: Scheme, dt: float, times: tuple[float, ...] = ()) -> None:
        self.scheme, self.physics, self.dt, self.times = scheme, scheme.physics, dt, times

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def energy(self) -> float:
        """Half the squared radius of the sphere."""

    @abstractmethod
    def noise(self, seed: int) -> Tensor:
        """Smooth noise of energy 1. A seed gives the same field on every grid."""

    @abstractmethod
    def start(self, batch: Tensor) -> Tensor:
        """The coefficients of the velocity at t = 0."""

    def source(self, batch: Tensor, t: Tensor, re: Tensor) -> Tensor | None:
        """What it adds to d(state)/dt in the equal steps between the times `t`, if anything."""
        return None

    def meter(self, batch: Tensor, t: Tensor, re: Tensor) -> Callable[[Tensor, int], Tensor]:
        """The power that it puts in, as a function of the state at `t`[n], and n."""
        return lambda state, _: state.new_zeros(len(batch))

    def film(self, control: Tensor, t: Any) -> Snapshots | None:
        """Its fields at these times, if it acts after the start."""
        return None

    def columns(self, share: tuple[int, int]) -> Any:
        """A name for each column that the process with this `share` has, the same for any team."""
        lattice = replace(self.scheme.lattice, share=share)
        m, n = (waves[lattice.within(self.reach)] for waves in lattice.waves)
        names = np.repeat(2 * (m * 2**20 + n), 2) + np.tile([0, 1], len(m))
        names[:2] -= 2 * share[0]  # the others' stand-ins for the mean are not the leader's
        return np.r_[names[0], names[2:], names[1:2][: 1 - self.shape[-1] % 2]]  # slack comes last

    def in_parts(self, function: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        count = max(
            1, _AT_ONCE // (self.scheme.functions * self.scheme.modes * math.prod(self.shape[:-2]))
        )
        return torch.cat([function(part) for part in batch.split(count)])

    @abstractmethod
    def transfer(self, batch: Tensor, source: Any) -> Tensor:
        """A batch of `source`'s, on this grid and cell. It is linear, so tangents move too."""

    @abstractmethod
    def images(self, control: Tensor) -> list[Tensor]:
        """Spectra (..., modes) that do not depend on the grid: its own, then its reflections'."""

    @abstractmethod
    def power(self, control: Tensor) -> Tensor:
        """Its squared norm, mode by mode, on the CPU."""

    def summary(self, control: Tensor) -> dict[str, Any]:
        """What summary.json says of it. A dominant wavenumber is 0 only if there are no waves."""
        lattice, power, found = self.scheme.lattice, self.power(control).double().numpy(), {}
        for name, waves, everyones in zip(
            ("", "spanwise_")[: 1 + lattice.spanwise],
            lattice.waves,
            lattice.unshared.waves,
            strict=False,
        ):
            most = int(abs(everyones).max()) + 1
            shares = team.total(torch.from_numpy(np.bincount(abs(waves), power, most))).numpy()
            shares[0] = _NO_WAVES * shares.sum()
            found[f"dominant_{name}wavenumber"] = int(shares.argmax())
        return found

    def is_flat(self, control: Tensor) -> bool:
        """Whether it could vary along z, and does not. Nor would its gradient, then."""
        return self.summary(control).get("dominant_spanwise_wavenumber") == 0

    @abstractmethod
    def picture(self, control: Tensor) -> Picture: ...

    @abstractmethod
    def write(self, path: Path, control: Tensor) -> None: ...

    @classmethod
    @abstractmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        """A file's fields, and the arguments of `Problem` to change to follow them as given."""

    @abstractmethod
    def project(self, fields: Any, name: object) -> Tensor:
        """The control nearest to what `read` gave. It says how much of the file `name` is lost."""

    @abstractmethod
    def from_samples(self, *samples: Any, **coordinates: Any) -> Tensor:
        """`Problem.control_from`."""
