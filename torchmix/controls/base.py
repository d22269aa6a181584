"""`Control`, the interface of every kind of control, and helpers that the kinds share.

A control is a real tensor of shape (..., channels, columns). *Channels* are basis functions in y,
or the two walls. The *columns* are the horizontal mean, then the real and imaginary parts of each
Fourier mode, and last a slack variable, if `max_power` needs one. They are scaled so that the
Euclidean norm is the physical one: controls of a given energy or r.m.s. form a sphere.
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
Meter = Callable[[Tensor, int], Tensor]  # the input power, from a state and the index of its time
_AT_ONCE = 2**18  # the most coefficients that `transfer` moves between grids in one piece
_NOISE_SCALE = 4.0  # wavenumber of the Gaussian filter: about that of the optima
_NO_WAVES = 1e-5  # waves with less than this fraction of the squared norm count as none
_NOTABLE, _HOPELESS = 0.01, 0.99  # shares of a file's energy that projection removes


class Drive(NamedTuple):
    """A forcing as the time loop sees it, for a batch of flows.

    Both functions take the times `t` of some equal steps, and the physical parameters.

    Attributes:
        forced: the indices of the Fourier modes that are forced.
        source: returns what the forcing adds to d(state)/dt in those steps, or None if nothing.
        meter: returns the input power as a function of (the state at `t[n]`, n). It is None for a
            forcing that does no work on the fluid.
    """

    forced: Tensor
    source: Callable[[Tensor, Parameters], Tensor | None]
    meter: Callable[[Tensor, Parameters], Meter] | None


def energy(control: Tensor) -> float:
    """Half the squared norm of a control, over all processes: a velocity's kinetic energy."""
    return float(vectors.total(control.detach().cpu().double().flatten().square())) / 2


def with_energy(control: Tensor, target: float) -> Tensor:
    """Rescale a control so that half its squared norm is `target`."""
    return control * (2 * target / vectors.total(control.flatten().square())).sqrt()


def to_coefficients(controls: Tensor) -> Tensor:
    """Convert a control's real columns (..., 2 * modes - 1) to complex coefficients (..., modes).

    The columns of a wave carry a factor sqrt(2), since each mode stands for its conjugate too.
    """
    mean, waves = controls[..., :1], controls[..., 1:] / math.sqrt(2)
    pairs = torch.cat([mean, torch.zeros_like(mean), waves], -1)
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def from_coefficients(coefficients: Tensor) -> Tensor:
    """Convert complex coefficients (..., modes) to real control columns (..., 2 * modes - 1)."""
    pairs = torch.view_as_real(coefficients).flatten(-2)
    return torch.cat([pairs[..., :1], pairs[..., 2:] * math.sqrt(2)], -1)


def random_spectra(
    lattice: Lattice, seed: int, shape: tuple[int, int], counts: tuple[int, int]
) -> Tensor:
    """Complex white noise (*shape, mode) in the Fourier modes of `lattice`.

    It is drawn for a fixed `counts` of modes along (x, z), and then truncated or padded with zeros,
    so that a seed gives the same noise on any grid.
    """
    drawn, generator = replace(lattice.unshared, counts=counts), torch.Generator().manual_seed(seed)
    noise = torch.randn(*shape, drawn.size, generator=generator, dtype=torch.complex128)
    return lattice.take(noise, drawn)


def smoothing(lattice: Lattice) -> Tensor:
    """A Gaussian low-pass factor for each mode, wide enough to pass the cell's longest waves."""
    exponent = torch.zeros(lattice.size, dtype=torch.float64)
    for k, length, repeats in zip(
        (lattice.kx, lattice.kz), lattice.lengths, lattice.repeats, strict=True
    ):
        exponent += (k / max(_NOISE_SCALE, 2 * math.pi * repeats / (length or 1))) ** 2
    return torch.exp(-exponent / 2)


def report_loss(name: object, onto: str, of: str, removed: float, keys: str) -> None:
    """Tell the user what fraction of the file `name` was `removed` by projecting it on a control.

    A small loss is logged, over 1% is a warning, and over 99% raises InputError. In the message,
    `onto` describes the space, `of` the quantity that is lost, and `keys` the keys to check.
    """
    message = f"init={name}: projection onto {onto} removed {100 * removed:.3g}% of the {of}"
    if removed > _HOPELESS:
        raise InputError(f"{message}: check the field, and {keys}.")
    if removed > _NOTABLE:
        warnings.warn(f"{message}: check the field, and {keys}.", stacklevel=4)
    else:
        log.info("%s.", message)


class Control(ABC):
    """A kind of control on one discretisation: how a real tensor starts or forces the flow.

    An instance holds no control itself. Its methods take one, of shape `shape`, or a *batch* of
    them stacked on a first axis. They serve the solver, the optimisation, and files and figures.

    Attributes:
        scheme: the discretisation.
        physics: the flow's parameters.
        dt: the time step.
        times: the times at which a forcing is tabulated; empty if it is a sum of sines.
    """

    needs: ClassVar[type | None] = None  # the protocol of `schemes/base.py` that it requires
    unused: ClassVar[tuple[str, ...]]  # the keys that have no effect with this control
    slides: ClassVar[bool] = False  # whether it moves the walls
    directions: ClassVar[str] = "xyz"  # for each component, the reflection that changes its sign
    spread: ClassVar[float] = 1.0  # its mean square over the sum of the squares of its channels
    file: ClassVar[str]  # the name of its file in a run folder
    read_as: ClassVar[str]  # the kind of file that it reads, as `importing.opening` names it

    def __init__(self, scheme: Scheme, dt: float, times: tuple[float, ...] = ()) -> None:
        self.scheme, self.physics, self.dt, self.times = scheme, scheme.physics, dt, times

    # For the solver

    @classmethod
    def obstacle(cls, physics: Physics) -> str:
        """Why this kind of control cannot be used with `physics`, and the remedy; "" if it can."""
        return ""

    @classmethod
    @abstractmethod
    def scales(cls, physics: Physics) -> Scales:
        """The speeds and lengths that the control drives, which set the default grid and step."""

    @abstractmethod
    def start(self, batch: Tensor) -> Tensor:
        """The velocity coefficients (batch, function in y, mode) at t = 0 for these controls."""

    def density_change(self, batch: Tensor) -> Tensor | None:
        """The coefficients of what a batch of controls adds to the initial density, or None."""
        return None

    def drive(self, batch: Tensor) -> Drive | None:
        """The forcing that a batch of controls applies as the flow runs; None if there is none."""
        return None

    @property
    def end(self) -> float:
        """The time at which the control stops acting: 0 unless it is a forcing."""
        return 0.0

    @property
    def is_forcing(self) -> bool:
        """Whether the control acts after t = 0."""
        return self.end > 0

    # For the search. The defaults suit a control whose channels are those of the velocity.

    @property
    @abstractmethod
    def energy(self) -> float:
        """Half the squared norm that the optimisation holds fixed: k0, or forcing_rms^2 / 2."""

    @abstractmethod
    def noise(self, seed: int) -> Tensor:
        """A smooth random control of energy 1. A seed gives the same field on every grid."""

    @property
    def channels(self) -> int:
        """The length of a control's second-last axis: its functions in y, or the two walls."""
        return self.scheme.functions

    def to_spectra(self, channels: Tensor, y: Tensor) -> Tensor:
        """Evaluate a control's complex coefficients (batch, channel, mode) at the heights `y`.

        The result is (component, batch, y, mode), on the CPU. Both have only the Fourier modes that
        the control may contain, which `held` lists.
        """
        return self._narrowed(self.scheme.velocity(self._widened(channels), y))

    def from_spectra(self, spectra: Profile, source: Scheme | None) -> Tensor:
        """Project a field on the control's basis in y, giving coefficients (batch, channel, mode).

        `spectra(y)` gives the field's Fourier coefficients (component, batch, y, mode), in the
        modes that the control may contain. `source` is the scheme that the field came from, if any.
        """
        return self.scheme.project_velocity(spectra, source, self.held)

    @property
    def _max_wavenumber(self) -> float:
        """The largest wavenumber that the control may have, with a margin for round-off."""
        return (self.physics.scales.k or math.inf) * (1 + 1e-9)

    @cached_property
    def held(self) -> Tensor:
        """The indices of the scheme's Fourier modes that the control may contain.

        An initial condition has all of them, and a forcing those with wavenumbers up to
        `forcing_k`.
        """
        return torch.from_numpy(self.scheme.lattice.within(self._max_wavenumber))

    @property
    def _slack(self) -> int:
        """The number of columns, 0 or 1, that a control has for a slack variable.

        A forcing made of sines has one under `max_power`. It counts in the fixed norm but does not
        act on the flow, so that the forcing's r.m.s. may fall below `forcing_rms`.
        """
        return 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one control on this process."""
        return self.channels, 2 * len(self.held) - 1 + self._slack

    def _coefficients(self, batch: Tensor) -> Tensor:
        """Convert real control tensors to complex Fourier coefficients (..., channel, mode)."""
        columns = self.scheme.cast(batch[..., : 2 * len(self.held) - 1])
        return to_coefficients(columns) / math.sqrt(self.spread)

    def _control(self, coefficients: Tensor) -> Tensor:
        """Convert complex Fourier coefficients (..., channel, mode) to real control tensors.

        The slack variable of `max_power`, if there is one, is set to zero.
        """
        columns = from_coefficients(self.scheme.cast(coefficients)) * math.sqrt(self.spread)
        return pad(columns, (0, self._slack))

    def _widened(self, spectra: Tensor) -> Tensor:
        """Pad spectra with zeros, from the control's Fourier modes to all of the scheme's."""
        if len(self.held) == self.scheme.modes:
            return spectra
        wide = spectra.new_zeros(*spectra.shape[:-1], self.scheme.modes)
        wide[..., self.held] = spectra
        return wide

    def _narrowed(self, spectra: Tensor) -> Tensor:
        """Restrict spectra from all the scheme's Fourier modes to those that the control has."""
        return spectra if len(self.held) == self.scheme.modes else spectra[..., self.held]

    def _spectra(self, batch: Tensor, y: Tensor) -> Tensor:
        """Evaluate controls at the heights `y`, as spectra (component, batch, y, all modes).

        All the leading axes of `batch`, including a forcing's functions of time, are merged.
        """
        return self._widened(self.to_spectra(self._coefficients(batch.detach()).flatten(0, -3), y))

    def _nearest(self, spectra: Profile, lattice: Lattice, source: Scheme | None = None) -> Tensor:
        """Project a field from another grid on the control's basis, as (batch, channel, mode).

        `spectra(y)` gives the field's coefficients (component, batch, y, mode) in the Fourier modes
        of `lattice`. `source` is the scheme that the field came from, if any.
        """
        take = self.scheme.lattice.take
        return self.from_spectra(lambda y: self._narrowed(take(spectra(y), lattice)), source)

    def transfer(self, batch: Tensor, source: "Control") -> Tensor:
        """Project a batch of controls from the grid and cell of `source` to those of this one.

        The map is linear, so it serves for search directions too.
        """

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
        """The derivatives of a control with respect to translation along x and, in 3D, z."""
        lattice, coefficients = self.scheme.lattice, self._coefficients(control)
        rates = (self.scheme.cast(1j * k[self.held]) for k in (lattice.kx, lattice.kz))
        return [self._control(coefficients * rate) for rate in rates][: 1 + lattice.spanwise]

    def without_padding(self, control: Tensor) -> Tensor:
        """Copy a control, with zeros in the entries of its tensor that are not variables.

        Under `max_power` a forcing has an extra last column. Its first entry is a slack variable,
        and the others are padding. Any other control is copied unchanged.
        """
        control = control.clone()
        if self._slack:
            control[..., -1].view(-1)[1:] = 0
        return control

    def images(self, control: Tensor) -> list[Tensor]:
        """The spectra of a control and of its mirror images, at the same 32 heights on any grid.

        The control itself comes first. Then come its reflections in y, in both x and y, and in 3D
        all of those reflected in z, as far as the equations have these symmetries.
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
        """A control's spectrum: its squared coefficients, summed for each Fourier mode (CPU).

        A wave counts with its conjugate. The total is the control's squared norm without any slack
        variable, or twice that for a forcing at the walls.
        """
        squares = self._coefficients(control.detach()).cpu().abs().square().flatten(0, -2).sum(0)
        return self._widened(squares) * self.scheme.multiplicity.cpu()

    def summary(self, control: Tensor) -> dict[str, Any]:
        """The control's entries in summary.json, such as its dominant wavenumbers.

        A dominant wavenumber counts wavelengths in the channel. It is 0 only if the control has
        next to no waves along that axis.
        """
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
        """Whether a 3D control is uniform along z, in which case its gradient is uniform too."""
        return self.summary(control).get("dominant_spanwise_wavenumber") == 0

    def columns(self, share: tuple[int, int]) -> Any:
        """An integer label for each column of a control on the process with this (rank, count).

        A label depends only on the mode and on the real or imaginary part. So a checkpoint can be
        redistributed among another number of processes.
        """
        lattice = replace(self.scheme.lattice, share=share)
        m, n = (waves[lattice.within(self._max_wavenumber)] for waves in lattice.waves)
        names = np.repeat(2 * (m * 2**20 + n), 2) + np.tile([0, 1], len(m))
        names[:2] -= 2 * share[0]  # only rank 0 has the mean: label the others' fillers apart
        return np.r_[names[0], names[2:], names[1:2][: 1 - self.shape[-1] % 2]]  # slack comes last

    # For files and figures

    @abstractmethod
    def write(self, path: Path, control: Tensor) -> None:
        """Write a control to an .npz file, as fields on a grid."""

    @classmethod
    @abstractmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        """Read the file that `source` names, before any grid is chosen.

        Returns its fields, for `project`, and the arguments of `Problem` that make the default grid
        and time step suit their amplitude and scales.
        """

    @abstractmethod
    def project(self, fields: Any, name: object) -> Tensor:
        """Project a file's fields, as `read` returns them, on the space of controls.

        The user is told what fraction of the file `name` the projection removes.
        """

    @abstractmethod
    def from_samples(self, *samples: Any, **coordinates: Any) -> Tensor:
        """The control nearest to a user's arrays or function; implements `Problem.control_from`."""

    def for_file(self, fields: Any, name: object) -> tuple[Any, dict[str, Any]]:
        """Prepare a forcing from a file to be interpolated in time, and not fitted by sines.

        `fields` is what `read` returned. Returns those fields, without variation in time that is
        too fast for the time step, and the arguments of `Problem` to change. An initial condition
        needs neither change.
        """
        return fields, {}

    def for_function(self) -> dict[str, Any]:
        """The arguments of `Problem` that let it apply a forcing given as a Python function.

        With them the forcing is tabulated in time and keeps all its Fourier modes, instead of being
        fitted by sines. Raises InputError for a control that is not a forcing.
        """
        raise InputError(
            "A control that is a function needs control=wall, force or heating. For an initial "
            "velocity, use control_from(function)."
        )

    @abstractmethod
    def picture(self, control: Tensor) -> Picture:
        """A two-dimensional view of a control, for figures."""

    def film(self, control: Tensor, t: Any) -> Samples | None:
        """Snapshots of a forcing at the times `t`; None for a control that acts only at t = 0."""
        return None
