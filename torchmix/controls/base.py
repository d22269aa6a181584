"""`Control`: what the solver, the search, and files and figures ask of a kind of control.

A control has shape (..., channels, columns). *Channels* are functions in y, or the two walls. The
columns are the mean, then the real and imaginary parts of each Fourier mode, and last any slack.
Its Euclidean norm is the physical one, so that the budget is a sphere.
"""

import logging
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.grid.interpolation import Profile
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.importing.source import Source
from torchmix.model import Parameters
from torchmix.model.terms.base import Symmetry
from torchmix.physics import Physics, Scales
from torchmix.processes import vectors
from torchmix.schemes.base import Scheme
from torchmix.schemes.snapshots import Picture
from torchmix.support.errors import InputError

log = logging.getLogger(__name__)
Meter = Callable[[Tensor, int], Tensor]
_AT_ONCE = 2**18  # numbers that move between grids together
_NOISE_SCALE = 4.0  # wavenumber of the Gaussian filter: about that of the optima
_NO_WAVES = 1e-5  # a share of the squared norm
_NOTABLE, _HOPELESS = 0.01, 0.99  # shares of a file's energy that projection removes


class Drive(NamedTuple):
    """What acts on a batch of flows as they run. Both functions take times `t` and the parameters.

    Attributes:
        forced: the modes that it acts on.
        source: what it adds to d(state)/dt in the equal steps between the times, if anything.
        meter: the power that it puts in, as a function of the state at `t`[n], and n; None if it
            does no work on the fluid.
    """

    forced: Tensor
    source: Callable[[Tensor, Parameters], Tensor | None]
    meter: Callable[[Tensor, Parameters], Meter] | None


def energy(control: Tensor) -> float:
    """Half the squared norm of a control."""
    return float(vectors.total(control.detach().cpu().double().flatten().square())) / 2


def with_energy(control: Tensor, target: float) -> Tensor:
    return control * (2 * target / vectors.total(control.flatten().square())).sqrt()


def to_coefficients(controls: Tensor) -> Tensor:
    mean, waves = controls[..., :1], controls[..., 1:] / math.sqrt(2)
    pairs = torch.cat([mean, torch.zeros_like(mean), waves], -1)
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def from_coefficients(coefficients: Tensor) -> Tensor:
    pairs = torch.view_as_real(coefficients).flatten(-2)
    return torch.cat([pairs[..., :1], pairs[..., 2:] * math.sqrt(2)], -1)


def random_spectra(
    lattice: Lattice, seed: int, shape: tuple[int, int], counts: tuple[int, int]
) -> Tensor:
    """White noise (*shape, mode). It is drawn for `counts` modes, so it is the same on any grid."""
    drawn, generator = replace(lattice.unshared, counts=counts), torch.Generator().manual_seed(seed)
    noise = torch.randn(*shape, drawn.size, generator=generator, dtype=torch.complex128)
    return lattice.take(noise, drawn)


def smoothing(lattice: Lattice) -> Tensor:
    """A Gaussian filter for noise, which always lets the cell's longest waves through."""
    exponent = torch.zeros(lattice.size, dtype=torch.float64)
    for k, length, repeats in zip(
        (lattice.kx, lattice.kz), lattice.lengths, lattice.repeats, strict=True
    ):
        exponent += (k / max(_NOISE_SCALE, 2 * math.pi * repeats / (length or 1))) ** 2
    return torch.exp(-exponent / 2)


def report_loss(name: object, onto: str, of: str, removed: float, keys: str) -> None:
    """Log, warn or raise, as befits the share of the file `name` that projection has `removed`."""
    message = f"init={name}: projection onto {onto} removed {100 * removed:.3g}% of the {of}"
    if removed > _HOPELESS:
        raise InputError(f"{message}: check the field, and {keys}.")
    if removed > _NOTABLE:
        warnings.warn(f"{message}: check the field, and {keys}.", stacklevel=4)
    else:
        log.info("%s.", message)


class Control(ABC):
    """The meaning of real tensors on one scheme. A *batch* stacks several of them."""

    needs: ClassVar[type | None] = None  # a protocol of `schemes/base.py`
    unused: ClassVar[tuple[str, ...]]  # keys that mean nothing to it
    slides: ClassVar[bool] = False  # whether it moves the walls
    directions: ClassVar[str] = "xyz"  # for each component, the reflection that turns it over
    spread: ClassVar[float] = 1.0  # its mean square over the sum of the squares of its channels
    file: ClassVar[str]  # its name in a run folder
    read_as: ClassVar[str]  # what `importing` calls such a file

    def __init__(self, scheme: Scheme, dt: float, times: tuple[float, ...] = ()) -> None:
        self.scheme, self.physics, self.dt, self.times = scheme, scheme.physics, dt, times

    # For the solver

    @classmethod
    def obstacle(cls, physics: Physics) -> str:
        """Why the control has no meaning in this flow, and the remedy; or ''."""
        return ""

    @classmethod
    @abstractmethod
    def scales(cls, physics: Physics) -> Scales:
        """The speeds and lengths that the control drives, which set the default grid and step."""

    @abstractmethod
    def start(self, batch: Tensor) -> Tensor:
        """The coefficients of the velocity at t = 0."""

    def density_change(self, batch: Tensor) -> Tensor | None:
        """The coefficients of what the control adds to the density at t = 0."""
        return None

    def drive(self, batch: Tensor) -> Drive | None:
        return None

    @property
    def end(self) -> float:
        """When the control stops acting: 0 unless it is a forcing."""
        return 0.0

    @property
    def is_forcing(self) -> bool:
        """Whether the control acts after t = 0."""
        return self.end > 0

    # For the search. The defaults suit a control whose channels are those of the velocity.

    @property
    @abstractmethod
    def energy(self) -> float:
        """Half the squared radius of the sphere."""

    @abstractmethod
    def noise(self, seed: int) -> Tensor:
        """Smooth noise of energy 1. A seed gives the same field on every grid."""

    @property
    def channels(self) -> int:
        return self.scheme.functions

    def to_spectra(self, channels: Tensor, y: Tensor) -> Tensor:
        """(batch, channels, own modes) as (component, batch, y, own modes), on the CPU."""
        return self._narrowed(self.scheme.velocity(self._widened(channels), y))

    def from_spectra(self, spectra: Profile, source: Scheme | None) -> Tensor:
        """The channels nearest to such spectra. `source` is the scheme that made them, if any."""
        return self.scheme.project_velocity(spectra, source, self.held)

    @property
    def _reach(self) -> float:
        return (self.physics.scales.k or math.inf) * (1 + 1e-9)

    @cached_property
    def held(self) -> Tensor:
        """The indices of the scheme's modes that the control has."""
        return torch.from_numpy(self.scheme.lattice.within(self._reach))

    @property
    def _slack(self) -> int:
        return 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.channels, 2 * len(self.held) - 1 + self._slack

    def _coefficients(self, batch: Tensor) -> Tensor:
        columns = self.scheme.cast(batch[..., : 2 * len(self.held) - 1])
        return to_coefficients(columns) / math.sqrt(self.spread)

    def _control(self, coefficients: Tensor) -> Tensor:
        columns = from_coefficients(self.scheme.cast(coefficients)) * math.sqrt(self.spread)
        return pad(columns, (0, self._slack))

    def _widened(self, spectra: Tensor) -> Tensor:
        """Spectra on the `held` modes, with zeros for the scheme's other modes."""
        if len(self.held) == self.scheme.modes:
            return spectra
        wide = spectra.new_zeros(*spectra.shape[:-1], self.scheme.modes)
        wide[..., self.held] = spectra
        return wide

    def _narrowed(self, spectra: Tensor) -> Tensor:
        return spectra if len(self.held) == self.scheme.modes else spectra[..., self.held]

    def _spectra(self, batch: Tensor, y: Tensor) -> Tensor:
        """(component, all the leading axes, y, all modes)."""
        return self._widened(self.to_spectra(self._coefficients(batch.detach()).flatten(0, -3), y))

    def _nearest(self, spectra: Profile, lattice: Lattice, source: Scheme | None = None) -> Tensor:
        """The channels nearest to spectra on `lattice`."""
        take = self.scheme.lattice.take
        return self.from_spectra(lambda y: self._narrowed(take(spectra(y), lattice)), source)

    def transfer(self, batch: Tensor, source: "Control") -> Tensor:
        """A batch of `source`'s, on this grid and cell. It is linear, so tangents move too."""

        def move(part: Tensor) -> Tensor:
            scheme = source.scheme
            channels = self._nearest(partial(source._spectra, part), scheme.lattice, scheme)
            moved = self._control(channels.unflatten(0, part.shape[:-2]))
            if self._slack and source._slack:
                moved[:, 0, 0, -1] = part[:, 0, 0, -1]
            return moved

        size = self.scheme.functions * self.scheme.modes * math.prod(self.shape[:-2])
        return torch.cat(list(map(move, batch.split(max(1, _AT_ONCE // size)))))

    def shifts(self, control: Tensor) -> list[Tensor]:
        """The control's rates of change as it is shifted along x, and along z."""
        lattice, coefficients = self.scheme.lattice, self._coefficients(control)
        rates = (self.scheme.cast(1j * k[self.held]) for k in (lattice.kx, lattice.kz))
        return [self._control(coefficients * rate) for rate in rates][: 1 + lattice.spanwise]

    def acting(self, control: Tensor) -> Tensor:
        """The control, with zero in the entries of its slack column that are mere padding."""
        control = control.clone()
        if self._slack:
            control[..., -1].view(-1)[1:] = 0
        return control

    def images(self, control: Tensor) -> list[Tensor]:
        """Spectra that do not depend on the grid: the control's own, and those of its reflections.

        These are in y; in x and y; and in z too, as far as the model's terms keep those symmetries.
        """
        y, lattice = (torch.arange(32, dtype=torch.float64) + 0.5) / 16 - 1, self.scheme.lattice

        def flipped(spectra: Tensor, axis: str) -> Tensor:
            parts = zip(spectra, self.directions, strict=False)
            return torch.stack([-part if own == axis else part for part, own in parts])

        own = self._spectra(control[None], y)
        mirrored = flipped(own.flip(-2), "y")
        images, model = [own], self.scheme.model
        if model.keeps(Symmetry.MIRROR_Y):
            images.append(mirrored)
        if model.keeps(Symmetry.MIRROR_X | Symmetry.MIRROR_Y):
            images.append(flipped(lattice.mirrored(mirrored).conj(), "x"))
        if lattice.spanwise and model.keeps(Symmetry.MIRROR_Z):
            images += [flipped(lattice.mirrored(image), "z") for image in images]
        return images

    def squares(self, control: Tensor) -> Tensor:
        """The control's mean square, mode by mode, on the CPU."""
        squares = self._coefficients(control.detach()).cpu().abs().square().flatten(0, -2).sum(0)
        return self._widened(squares) * self.scheme.multiplicity.cpu()

    def summary(self, control: Tensor) -> dict[str, Any]:
        """The control's entries in summary.json. A dominant wavenumber is 0 only with no waves."""
        lattice, squares, found = self.scheme.lattice, self.squares(control).double().numpy(), {}
        for name, waves, everyones in zip(
            ("", "spanwise_")[: 1 + lattice.spanwise],
            lattice.waves,
            lattice.unshared.waves,
            strict=False,
        ):
            most = int(abs(everyones).max()) + 1
            shares = lattice.total(torch.from_numpy(np.bincount(abs(waves), squares, most))).numpy()
            shares[0] = _NO_WAVES * shares.sum()
            found[f"dominant_{name}wavenumber"] = int(shares.argmax())
        return found

    def is_flat(self, control: Tensor) -> bool:
        """Whether a 3D control does not vary along z. Nor would its gradient, then."""
        return self.summary(control).get("dominant_spanwise_wavenumber") == 0

    def columns(self, share: tuple[int, int]) -> Any:
        """A name for each column that the process with this `share` has, the same for any team."""
        lattice = replace(self.scheme.lattice, share=share)
        m, n = (waves[lattice.within(self._reach)] for waves in lattice.waves)
        names = np.repeat(2 * (m * 2**20 + n), 2) + np.tile([0, 1], len(m))
        names[:2] -= 2 * share[0]  # the others' stand-ins for the mean are not the leader's
        return np.r_[names[0], names[2:], names[1:2][: 1 - self.shape[-1] % 2]]  # slack comes last

    # For files and figures

    @abstractmethod
    def write(self, path: Path, control: Tensor) -> None: ...

    @classmethod
    @abstractmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        """A file's fields, and the arguments of `Problem` that suit their size."""

    @abstractmethod
    def project(self, fields: Any, name: object) -> Tensor:
        """The control nearest to what `read` gave. It says how much of the file `name` is lost."""

    @abstractmethod
    def from_samples(self, *samples: Any, **coordinates: Any) -> Tensor:
        """`Problem.control_from`."""

    def for_file(self, fields: Any, name: object) -> tuple[Any, dict[str, Any]]:
        """What a time step can follow of a file's fields, and the arguments of `Problem` for it."""
        return fields, {}

    def for_function(self) -> dict[str, Any]:
        """The arguments of `Problem` with which a function is taken as given."""
        raise InputError(
            "A control that is a function needs control=wall, force or heating. For an initial "
            "velocity, use control_from(function)."
        )

    @abstractmethod
    def picture(self, control: Tensor) -> Picture: ...

    def film(self, control: Tensor, t: Any) -> Samples | None:
        """Snapshots of a forcing at the times `t`; None for a control that acts only at t = 0."""
        return None
