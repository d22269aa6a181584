"""`control=initial`: the initial velocity, whose kinetic energy is sum(control^2) / 2.

If the flow has a spanwise component w, the channels alternate between the motion in the vertical
plane of the wavevector and the motion normal to that plane.
"""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls.base import Control, random_spectra, report_loss, smoothing, with_energy
from torchmix.grid import sampling
from torchmix.grid.interpolation import Profile, interpolate
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.importing import velocity as velocity_files
from torchmix.importing.source import Source
from torchmix.physics import Physics, Scales
from torchmix.schemes.base import Scheme
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera, Picture, exported, named_spectra
from torchmix.schemes.spectral.weak_form import Wave, evaluate
from torchmix.storage import arrays
from torchmix.support import checks, transforms
from torchmix.support.errors import InputError
from torchmix.support.symbols import named

_NOISE_SINES, _NOISE_MODES = 12, ((1024, 1), (192, 48))  # in y; along x and z, in 2D and in 3D
_MEAN_NOISE = 0.5  # the factor on the horizontal mean of a random velocity
_ROUND_OFF = 1e-28  # the mean square that round-off leaves of a density minus itself


class InitialVelocity(Control):
    """A divergence-free initial velocity that meets the walls' conditions, as the control."""

    file, read_as = arrays.VELOCITY, "initial"
    unused = ("forcing_rms", "forcing_modes", "forcing_k", "max_power")
    scalars: ClassVar[tuple[str, ...]] = ()  # the scalar fields that it varies beside the velocity

    @classmethod
    def scales(cls, physics: Physics) -> Scales:
        return physics.scales

    @property
    def energy(self) -> float:
        return self.physics.k0

    def start(self, batch: Tensor) -> Tensor:
        return self._coefficients(batch)

    def noise(self, seed: int) -> Tensor:
        return with_energy(self._control(self.from_spectra(self._noise(seed), None))[0], 1.0)

    def _noise(self, seed: int) -> Profile:
        """A smooth, random, divergence-free velocity that vanishes at the walls.

        It is returned as a function from heights y to Fourier coefficients (component, 1, y, mode).
        """
        lattice, components = self.scheme.lattice, self.scheme.model.components
        shape, counts = (len(components) - 1, _NOISE_SINES), _NOISE_MODES[lattice.spanwise]
        n = torch.arange(1, _NOISE_SINES + 1, dtype=torch.float64) * (math.pi / 2)
        amplitude = random_spectra(lattice, seed, shape, counts)
        amplitude *= torch.exp(-((n[:, None] / 12) ** 2) / 2)
        amplitude *= smoothing(lattice)
        amplitude[0] /= torch.hypot(lattice.k, n[:, None])  # a streamfunction, of white velocity
        amplitude[..., 0] = _MEAN_NOISE * amplitude[..., 0].real

        def velocity(y: Tensor) -> Tensor:
            y = y[:, None]
            sines, window = torch.sin(n * (y + 1)), 1 - y**2
            psi, *chi = (window * sines).to(amplitude) @ amplitude
            slopes = window * n * torch.cos(n * (y + 1)) - 2 * y * sines
            psi_y = slopes.to(amplitude) @ amplitude[0]
            names = ("psi", 0), ("psi", 1), ("chi", 0)
            profiles = named(zip(names, (psi, psi_y, *chi), strict=False))
            return torch.stack(evaluate(Wave.of(lattice), components, profiles))[:, None]

        return velocity

    def _side_view(self, state: Tensor) -> dict[str, Any]:
        """The fields of a state in the plane z = 0, each on (y, x)."""
        shots = Camera(self.scheme, PICTURE_POINTS).take([(0.0, state)]).side(self.physics.lx)
        return {name: values[0] for name, values in shots.fields.items()}

    def picture(self, control: Tensor) -> Picture:
        state = self.scheme.pack(self.start(control.detach()[None]))
        return Picture(self._side_view(state)["vorticity"])

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the fields that the control sets, in the order of its spectra."""
        return *self.scheme.model.components, *self.scalars

    def _as_fields(self, control: Tensor, y: Tensor) -> dict[str, Tensor]:
        """The spectrum (y, mode) of each field that the control sets, by name."""
        return dict(zip(self.names, self._spectra(control[None], y)[:, 0], strict=True))

    @torch.no_grad()
    def velocity(self, control: Tensor) -> Samples:
        """Sample the initial fields that a control sets over the whole channel, as in its file."""
        return exported(self.scheme, partial(self._as_fields, control))

    def _weighted(self, fields: dict[str, Tensor]) -> Tensor:
        """Stack the spectra of a perturbation's fields, given by name, along a component axis.

        A density, if the control has one, is multiplied by sqrt(2 |Ri|), as it is in the control.
        """
        return torch.stack([fields[name] for name in self.names]).cpu().to(torch.complex128)

    def from_perturbation(self, source: Scheme, state: Tensor) -> Tensor:
        """The control nearest to a perturbation `state` of scheme `source` (an eigenmode)."""

        def spectra(y: Tensor) -> Tensor:
            return self._weighted(named_spectra(source, state, y))

        return self._control(self._nearest(spectra, source.lattice, source))[0]

    def write(self, path: Path, control: Tensor) -> None:
        arrays.write_samples(path, self.velocity(control))

    def _sampled(self, function: Any, what: str, names: Sequence[str]) -> tuple[Any, ...]:
        """Sample a user's function for an initial field on a grid that covers the channel.

        Returns a list with an array for each of the fields `names`, and then the coordinates x, y
        and z. `what` names the function in messages.
        """
        *span, along = sampling.periodic_axes(self.scheme.lattice.whole)
        axes = [*span, across := sampling.y_axis(self.scheme.setup.ny), along]
        values = sampling.sample(f"The {what} function", function, names, axes)
        return list(values), along.nodes(), across.nodes(), axes[0].nodes()

    def _given(self, parts: list[Any], rho: Any, where: list[Any]) -> tuple[Profile, Lattice]:
        """Check a user's initial velocity, and transform it to Fourier modes along the walls.

        `parts` has the components' arrays, or first a function. `where` is [x, y, z], each of which
        may be None. Returns a function from heights y to coefficients (component, batch, y, mode),
        and the `Lattice` of those modes.
        """
        if rho is not None:
            raise InputError(
                "rho= needs control=state. For a fixed density, pass density= instead."
            )
        components = self.scheme.model.components
        if callable(parts[0]):
            parts, *where = self._sampled(parts[0], "velocity", components)
        return _given_velocity(parts, len(components), self.scheme.lattice, *where)

    def from_samples(
        self,
        u: Any,
        v: Any = None,
        w: Any = None,
        *,
        rho: Any = None,
        x: Any = None,
        y: Any = None,
        z: Any = None,
    ) -> Tensor:
        parts = [u, v] if w is None else [u, v, w]
        controls = self._control(self._nearest(*self._given(parts, rho, [x, y, z])))
        batched = not callable(u) and np.ndim(u) > min(len(parts), self.scheme.model.dimensions)
        return controls if len(controls) > 1 or batched else controls[0]

    @classmethod
    def _profile(cls, physics: Physics, field: Samples) -> Profile:
        """Make a function that interpolates the Fourier coefficients of a file's fields in y.

        Its result has the control's components, and the file's own Fourier modes.
        """
        return field.profile

    @classmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        fields = velocity_files.read(source, physics, scalars_wanted=bool(cls.scalars))
        y, lattice = fields[0].y, fields[0].lattice
        rows = pad(y.diff(), (1, 0)) + pad(y.diff(), (0, 1))
        size = lattice.mean_square(cls._profile(physics, fields[0])(y), rows / 4) / 2
        return fields, {"k0": size} if size > 1.05 * physics.k0 else {}

    def _project_with_loss(self, field: Samples) -> tuple[Tensor, float]:
        """Project a file's field: return the control, and the fraction of energy that is lost."""
        scheme, profile = self.scheme, self._profile(self.physics, field)
        batch = self._control(self._nearest(profile, field.lattice))
        given, spectra = profile(scheme.y), self._spectra(batch, scheme.y)
        held = [name in field.fields or name in self.scalars for name in self.names]
        kept = field.lattice.take(spectra[held], scheme.lattice)
        lost, whole = (field.lattice.mean_square(x, scheme.weights) for x in (given - kept, given))
        return batch[0], lost / whole if whole > _ROUND_OFF * bool(field.scalars) else 0.0

    def project(self, fields: list[Samples], name: object) -> Tensor:
        results = [self._project_with_loss(field) for field in fields]
        flipped = len(results) == 2 and results[1][1] < results[0][1] / 2
        if len(results) == 2:
            warnings.warn(
                f"init={name} is ambiguous: its arrays are square. They are read as "
                f"{'(x, y), which is nearer to divergence-free' if flipped else '(y, x)'}.",
                stacklevel=3,
            )
        for remark in fields[flipped].remarks:
            warnings.warn(f"init={name} {remark}", stacklevel=3)
        control, removed = results[flipped]
        onto = f"this grid's divergence-free, {self.physics.walls.replace('_', '-')} fields"
        report_loss(name, onto, "energy", removed, "nx, ny, nz and wavenumber")
        return control


# Arrays that are given from Python, as differentiable spectra


def _coordinate(key: str, values: Any, count: int) -> Tensor:
    """Check that the argument `key` lists `count` finite points, and return them as float64."""
    values = checks.tensor(key, values).detach().cpu().double().squeeze()
    if values.shape != (count,) or not values.isfinite().all() or values[0] == values[1]:
        raise InputError(f"{key} must list the {count} distinct points of the arrays along it.")
    return values


def _period(key: str, given: Any, count: int, length: float) -> tuple[int, int, float]:
    """Check a user's uniform coordinate x or z, of `count` points, against the channel's `length`.

    Returns the number of points in one period, the number of periods in `length`, and the first
    point.
    """
    x = _coordinate(key, given, count)
    steps = round(length / float(x[1] - x[0]))
    points = count - (steps % count != 0)  # it may include the end of its period
    repeats = max(1, round(steps / points))
    if (x - x[0] - torch.arange(count) * length / (repeats * points)).abs().max() > 1e-5 * length:
        raise InputError(
            f"{key} must rise in equal steps over one period: l{key}={length:.8g}, or that divided "
            "by a whole number."
        )
    return points, repeats, float(x[0])


def _spectra(samples: Tensor, cell: Lattice, x: Any, z: Any) -> tuple[Tensor, Lattice]:
    """Fourier transform a user's samples (..., [z], y, x) along the walls.

    Returns the coefficients (..., y, mode), and the `Lattice` of their modes. If the coordinate `x`
    or `z` is None, the samples span one period of `cell` along it, from 0.
    """
    repeats, origins = list(cell.repeats), [0.0, 0.0]
    for n, (key, given, axis) in enumerate((("x", x, -1), ("z", z, -3))):
        if given is not None and (length := cell.lengths[n]):
            points, repeats[n], origins[n] = _period(key, given, samples.shape[axis], length)
            samples = samples.narrow(axis, 0, points)
    lattice = Lattice.of(samples, cell.lengths, (repeats[0], repeats[1]))
    phase = torch.exp(-1j * (lattice.kx * origins[0] + lattice.kz * origins[1]))
    return lattice.spectrum(samples) * phase, lattice


def _heights(y: Any, count: int) -> tuple[Tensor, Tensor]:
    """Check a user's `y`, and return it in ascending order with the index that sorts the rows.

    None stands for `count` uniform points from -1 to 1.
    """
    uniform = torch.linspace(-1, 1, count, dtype=torch.float64)
    nodes, order = (uniform if y is None else _coordinate("y", y, count)).sort()
    gaps = nodes.diff()
    if gaps.min() <= 0 or ((nodes[[0, -1]] - uniform[[0, -1]]).abs() > gaps[[0, -1]]).any():
        raise InputError("y must cross the channel from -1 to 1, without repeats.")
    return nodes, order


def given_scalar(rho: Any, cell: Lattice, x: Any, y: Any, z: Any) -> tuple[Tensor, Lattice, Tensor]:
    """Check and transform a user's density ([batch], [z], y, x).

    Returns its spectra (batch, y, mode), their lattice, and the ascending heights of the rows.
    """
    rho, axes = checks.tensor("rho", rho).cpu().double(), 2 + cell.spanwise
    if rho.ndim - axes not in (0, 1) or rho.shape[-2] < 2:
        raise InputError(
            f"rho has shape {tuple(rho.shape)}: give it on ({'z, ' * cell.spanwise}y, x)."
        )
    nodes, order = _heights(y, rho.shape[-2])
    return *_spectra(rho.reshape(-1, *rho.shape[-axes:])[..., order, :], cell, x, z), nodes


def _given_velocity(
    parts: list[Any], most: int, cell: Lattice, x: Any, y: Any, z: Any
) -> tuple[Profile, Lattice]:
    """Check a user's arrays (u, v) or (u, v, w), and Fourier transform them along the walls.

    Returns a function from heights y to coefficients (component, batch, y, mode), and the `Lattice`
    of those modes. The flow has `most` components. In three dimensions, u and v alone are a field
    on (y, x).
    """
    parts = [checks.tensor(*named).cpu().double() for named in zip("uvw", parts, strict=False)]
    shapes, axes = {tuple(part.shape) for part in parts}, 2 + cell.spanwise
    given = min(len(parts), axes)  # the axes of one field
    batched = parts[0].ndim - 1 == given == axes
    misshapen = len(shapes) > 1 or parts[0].ndim != given + batched or parts[0].shape[-2] < 2
    if misshapen or len(parts) > most:
        wanted = "u, v and w, on (z, y, x)" if cell.spanwise else "u and v, on (y, x); w needs lz="
        raise InputError(f"The {len(parts)} components have shapes {shapes}: give {wanted}.")
    if len(parts) == 2:
        cell = Lattice((cell.lengths[0], None), cell.counts, (cell.repeats[0], 1))
    uniform = torch.linspace(-1, 1, parts[0].shape[-2], dtype=torch.float64)
    nodes, order = _heights(y, len(uniform))
    stacked = torch.stack(parts) if batched else torch.stack(parts)[:, None]
    values, lattice = _spectra(stacked[..., order, :], cell, x, z)
    # Where the grid was assumed, does that of `Problem.velocity` fit far better?
    repeats = (1 if x is None else lattice.repeats[0], 1 if z is None else lattice.repeats[1])
    stored = -(math.pi / 2 * (uniform + 1)).cos() if y is None else nodes
    grids = (lattice, nodes), (Lattice(lattice.lengths, lattice.counts, repeats), stored)
    transforms.inspect(partial(_refuse_misfit, *grids), values)
    return lambda at: interpolate(values, nodes, at), lattice


def _refuse_misfit(assumed: Any, rival: Any, values: Tensor) -> None:
    """Refuse velocity spectra that are far nearer to divergence-free on another grid.

    `assumed` and `rival` are each a pair (lattice, y). This catches arrays from `Problem.velocity`
    that are passed back without their coordinates.
    """

    def divergence(lattice: Lattice, y: Tensor) -> Tensor:
        along = 1j * (lattice.kx * values[0] + lattice.kz * values[-1])
        between = (along[:, 1:] + along[:, :-1]) * y.diff()[:, None] / 2
        return (between + values[1].diff(dim=1)).abs().sum()

    noise = 1e-6 * values[1].abs().sum() + 1e-12 * values.abs().sum()
    if 10 * divergence(*rival) + noise < divergence(*assumed):
        raise InputError(
            "The samples are not on a uniform grid over one cell, but seem to be on Chebyshev "
            "points or to span the channel, as those of velocity() do: pass their x=, y= and z=."
        )
