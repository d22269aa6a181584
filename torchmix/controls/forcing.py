"""`Forcing`, the base class of the controls that act while the flow runs.

A forcing has the shape (functions of t, channels, columns). The functions of t are normally sines,
and the Euclidean norm is then the r.m.s. of the forcing. A file or a function that is followed as
given is instead tabulated at `times`, and interpolated by piecewise cubics.

With `max_power` there is one more column, whose first entry is a slack variable. It counts in the
norm but acts on nothing, so that on the optimiser's sphere the r.m.s. is bounded and not fixed.
"""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls.base import (
    Control,
    Drive,
    random_spectra,
    report_loss,
    smoothing,
    with_energy,
)
from torchmix.controls.series import Block, cubics, fitted_sines, interpolated, sines, weighted_sum
from torchmix.grid import sampling
from torchmix.grid.interpolation import interpolate
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.importing import forcings
from torchmix.importing.source import Source
from torchmix.model import Parameters
from torchmix.physics import Physics, Scales
from torchmix.processes import vectors
from torchmix.storage import arrays
from torchmix.support import checks, isolation, machine, transforms
from torchmix.support.errors import InputError

_NOISE_SINES, _NOISE_MODES = 64, ((256, 1), (64, 16))  # in t; along x and z, in 2D and in 3D
_RMS_SAMPLES = 4096  # about how many times the r.m.s. of a tabulated forcing is taken over
_STORED_SINES = 128  # with more sines, the backward pass recomputes their values to save memory
SAME_TIME = 1e-9  # times closer than this, relatively, are one
_FEWEST_TIMES = 129  # at which a forcing is sampled
_NEGLIGIBLE = 1e-7  # a mode with less of a file's mean square does not count towards forcing_k
_FASTEST = 2.0  # the highest frequency that a time step resolves, in radians per step
_EVERY_K = 1e9  # a forcing_k that excludes no mode
_AT_ONCE = 2**22  # spectral values of each component, that are computed together
_COPIES = 4  # writing a forcing holds this many copies of its samples at the peak


class Forcing(Control):
    """Base class of the controls that force the flow as it runs, and leave its start unchanged.

    A subclass gives the class constants and the abstract methods, and a `meter` of its input power
    if it does work on the fluid.
    """

    unused: ClassVar[tuple[str, ...]] = ("k0", "snapshot", "subtract_base", "init_density")
    file = arrays.FORCING
    names: ClassVar[tuple[str, ...]]  # of its components, in files and figures
    admissible: ClassVar[str]  # what it is projected on, in words
    starts_from_zero: ClassVar[bool] = False  # whether it must start from zero
    default_rms: ClassVar[float]
    meter: Any = None  # or a method (batch, t, parameters) -> `Meter` of the input power

    @staticmethod
    @abstractmethod
    def speeds(physics: Physics, rms: float) -> tuple[float, float]:
        """Estimate the typical flow speed and the peak wall speed for a forcing of this r.m.s."""

    @abstractmethod
    def source(self, batch: Tensor, t: Tensor, parameters: Parameters) -> Tensor | None:
        """What a batch of forcings adds to d(state)/dt in the equal steps between the times `t`.

        It is None once the forcing has ended.
        """

    @abstractmethod
    def _from_action(self, samples: Tensor) -> Tensor:
        """Convert a forcing sampled at one instant to coefficients (batch, channel, mode).

        Raises InputError if the samples have the wrong shape.
        """

    @classmethod
    def scales(cls, physics: Physics) -> Scales:
        rms = physics.forcing_rms or cls.default_rms
        frequency = physics.forcing_modes * math.pi / physics.horizon
        return Scales(*cls.speeds(physics, rms), frequency, physics.forcing_k, rms)

    def drive(self, batch: Tensor) -> Drive:
        return Drive(
            self.held, partial(self.source, batch), self.meter and partial(self.meter, batch)
        )

    def start(self, batch: Tensor) -> Tensor:
        rest = torch.zeros(len(batch), self.scheme.functions, self.scheme.modes)
        return self.scheme.cast(rest + 0j)

    @property
    def end(self) -> float:
        return self.times[-1] if self.times else self.physics.horizon

    @property
    def _slack(self) -> int:
        return int(self.physics.max_power is not None and not self.times)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.times) or self.physics.forcing_modes, *super().shape

    @property
    def energy(self) -> float:
        return self.physics.rms**2 / 2

    def _in_time(self, t: Tensor) -> Iterator[Block]:
        """Yield the forcing's basis functions in time, evaluated at successive blocks of `t`.

        They are sines, or interpolating cubics if the forcing is tabulated. A time after the
        forcing's end counts as that end.
        """
        t = t.clamp(max=self.end)
        return cubics(self.times, t) if self.times else sines(self.shape[0], self.end, t)

    def _acts_at(self, t: Tensor) -> Tensor:
        """Whether the forcing still acts at each of the times `t`."""
        return t <= self.end * (1 + SAME_TIME)

    def _in_frame(self, spectra: Tensor, t: Tensor) -> Tensor:
        """Shift spectra (batch, t, channel, mode) along x, into the solver's moving frame.

        They are given in the laboratory frame. The solver's frame moves at the mean speed of the
        base flow.
        """
        turn = t[:, None, None] * self.scheme.lattice.kx[self.held] * self.scheme.frame
        return spectra * self.scheme.cast(torch.exp(1j * turn))

    def _sampled(self, batch: Tensor, t: Tensor, rates: bool = False) -> list[Tensor]:
        """Evaluate a batch of forcings at the times `t`, which are clamped to `end`.

        Returns a list: the values and, with `rates`, their time derivatives. Each has the shape
        (batch, t, channel, held mode), in the frame of the walls.
        """

        def sample() -> list[Tensor]:
            parts = []
            for used, *matrices in self._in_time(t):
                terms = self._coefficients(batch[:, used])
                parts.append([weighted_sum(matrix, terms) for matrix in matrices[: 1 + rates]])
            return [torch.cat(blocks, 1) for blocks in zip(*parts, strict=True)]

        many = not self.times and batch.shape[1] > _STORED_SINES
        if many and batch.requires_grad and not transforms.transformed():
            return isolation.checkpointed(sample, batch)
        return sample()

    def _at(self, batch: Tensor, t: Tensor) -> Tensor:
        """Forcings (batch, t, channel, mode) at times `t`, in the walls' frame; 0 after `end`."""
        return self._sampled(batch, t)[0] * self.scheme.cast(self._acts_at(t))[:, None, None]

    def action(self, samples: Tensor) -> Tensor:
        """Convert a forcing at one instant, as `Problem.advance` takes it, to coefficients.

        The result is complex, of shape (batch, channel, mode). Raises InputError if the samples
        have the wrong shape or are not finite.
        """
        action = self._from_action(self.scheme.cast(samples))
        size = self.scheme.sum_modes(torch.linalg.vector_norm(action.detach())[None])
        if not math.isfinite(checks.members(size).max()):
            raise InputError("The action holds NaN or infinity.")
        return action

    def from_actions(self, actions: Tensor) -> Tensor:
        """The batch of controls that takes the values `actions` at this forcing's `times`.

        `actions` are complex coefficients of shape (batch, time, channel, held mode).
        """
        return self._control(actions)

    def rescaled(self, control: Tensor, factor: float) -> Tensor:
        """Scale a forcing by `factor` under `max_power`, keeping the control tensor's norm fixed.

        The slack variable, which does not act on the flow, is set so that the norm is
        `forcing_rms`. The factor is limited so that the forcing's own r.m.s. does not exceed that.
        """
        forcing = control[..., :-1]
        squares = 2 * self.energy, vectors.dot(forcing, forcing)
        factor = min(factor, math.sqrt(squares[0] / squares[1]))
        control = pad(factor * forcing, (0, 1))
        slack = math.sqrt(max(0.0, squares[0] - factor**2 * squares[1]))
        control[0, 0, -1] = slack * self.scheme.lattice.has_mean
        return control

    def noise(self, seed: int) -> Tensor:
        lattice = self.scheme.lattice
        count, channels = min(self.shape[0], _NOISE_SINES), min(self.channels, 8)
        white = random_spectra(lattice, seed, (_NOISE_SINES, 8), _NOISE_MODES[lattice.spanwise])
        amplitude = white[:count, :channels] * smoothing(lattice)
        padding = 0, 0, 0, self.channels - channels, 0, self.shape[0] - count
        return with_energy(self._control(pad(amplitude[..., self.held], padding)), 1.0)

    def _rms(self, control: Tensor) -> float:
        """The forcing's r.m.s. over [0, horizon]."""
        flat, horizon = control.detach().cpu().double(), self.physics.horizon
        flat = flat[..., : flat.shape[-1] - self._slack].flatten(1)
        if not self.times:  # the sines are orthonormal
            return vectors.norm(flat)
        nodes, parts = flat.new_tensor(self.times), max(4, _RMS_SAMPLES // len(self.times))
        t = nodes[:-1, None] + nodes.diff()[:, None] * torch.arange(parts) / parts
        t = torch.cat([t[t < horizon], nodes[-1:].clamp(max=horizon)])
        squares = torch.cat(
            [
                ((values @ (flat[used] @ flat[used].T)) * values).sum(1)
                for used, values, _ in self._in_time(t)
            ]
        )
        return math.sqrt(max(0.0, float(vectors.total(torch.trapezoid(squares, t)))) / horizon)

    def summary(self, control: Tensor) -> dict[str, Any]:
        return super().summary(control) | {"forcing_rms": self._rms(control)}

    # As samples: in files, in figures, and from a user's function

    @property
    def arrays(self) -> tuple[str, ...]:
        """The names of the arrays that a user's forcing function returns, such as (fx, fy)."""
        return self.names[: len(self.scheme.model.components)]

    def heights(self, rows: int = 0) -> Tensor:
        """The y at which the forcing is sampled: `rows` Chebyshev points, or the two walls."""
        rows = rows or 2 * self.scheme.setup.ny + 1
        return -torch.linspace(0, torch.pi, rows, dtype=torch.float64).cos()

    def film(self, control: Tensor, t: Any, rows: int = 33) -> Samples:
        """Snapshots of a forcing at the times `t`, over the channel in 2D and one cell in 3D.

        A wall forcing has one field, with rows at y = -1 and 1.
        """
        lattice, t = self.scheme.lattice, torch.as_tensor(t, dtype=torch.float64)
        least = self._smallest_lattice(lattice.unshared if lattice.spanwise else lattice.whole)
        points = least.points(8, 16 if lattice.spanwise else 128)
        return self._samples(control, t, self.heights(rows), least, points).as_snapshots()

    def _smallest_lattice(self, cell: Lattice) -> Lattice:
        """The smallest grid of Fourier modes that holds the forcing, with the period of `cell`."""
        lattice = self.scheme.lattice.unshared
        waves = (
            abs(w[lattice.within(self._max_wavenumber)]).max() // r
            for w, r in zip(lattice.waves, cell.repeats, strict=True)
        )
        along, across = (int(most) + 1 for most in waves)
        return replace(cell, counts=(along, across))

    def _spectra_at(self, control: Tensor, t: Tensor, y: Tensor, lattice: Lattice) -> Tensor:
        """Evaluate a forcing at `t` and `y`, as spectra (component, t, y, mode) on `lattice`."""
        parts = control.split(max(1, _AT_ONCE // (len(y) * self.scheme.lattice.unshared.size)))
        spectra = torch.cat(
            [lattice.take(self._spectra(part[None], y), self.scheme.lattice) for part in parts], 1
        )
        values = torch.cat(
            [weighted_sum(b.values, spectra[:, b.used]) for b in self._in_time(t)], 1
        )
        return values.mul_(self._acts_at(t)[:, None, None])

    def _samples(
        self, control: Tensor, t: Tensor, y: Tensor, lattice: Lattice, points: tuple[int, int]
    ) -> Samples:
        """Evaluate a forcing at `t` and `y`, on `points` along (x, z) in the cell of `lattice`."""
        spectra = dict(zip(self.names, self._spectra_at(control, t, y, lattice), strict=False))
        return Samples.of_spectra(spectra, lattice, y, t, points)

    @property
    def _file_rows(self) -> int:
        """The number of heights at which forcing.npz samples a body force."""
        ny = self.scheme.setup.ny
        return 2 * ny + 1 if self.scheme.lattice.spanwise else max(257, 4 * ny + 1)

    def _file_times(self) -> Tensor:
        """The times in forcing.npz: the forcing's own `times`, or uniform ones for sines."""
        if self.times:
            return torch.tensor(self.times, dtype=torch.float64)
        count = max(_FEWEST_TIMES, 16 * self.shape[0] + 1) // (1 + self.scheme.lattice.spanwise) | 1
        return torch.linspace(0, self.end, count, dtype=torch.float64)

    def bytes_to_write(self, times: int) -> int:
        """Estimate the peak bytes of memory for writing a forcing with `times` time samples."""
        points = math.prod(self._smallest_lattice(self.scheme.lattice.whole).points(2, 8))
        fields = len(self.names[: len(self.scheme.model.components)])
        return _COPIES * 8 * fields * times * len(self.heights(self._file_rows)) * points

    def check_file_fits(self) -> None:
        """Raise an error before the run if writing forcing.npz after it would run out of memory."""
        times = len(self._file_times())
        keys = {"forcing_modes": self.shape[0], "forcing_k": self.physics.forcing_k}
        keys = {"times in init": times} if self.times else keys
        machine.check_fits(
            self.file, self.bytes_to_write(times), keys | {"ny": self.scheme.setup.ny}
        )

    def _for_writing(self, control: Tensor) -> Samples:
        """Sample a forcing on the grid of forcing.npz."""
        least, y = self._smallest_lattice(self.scheme.lattice.whole), self.heights(self._file_rows)
        return self._samples(control, self._file_times(), y, least, least.points(2, 8))

    def write(self, path: Path, control: Tensor) -> None:
        arrays.write_samples(path, self._for_writing(control))

    @classmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        forcing = forcings.read(source, physics, cls.read_as)
        t, lattice, spectra = forcing.t, forcing.lattice, forcing.spectra(cls.names)
        squares = spectra.abs().square().sum(0).mean(1) * (1 + (lattice.k > 0))
        by_mode = torch.trapezoid(squares, t, dim=0)
        if not (total := float(by_mode.sum())):
            return forcing, {"forcing_times": tuple(t.tolist())}
        # The keys from which the default grid and step follow
        slopes = (spectra.diff(dim=1).abs().square().sum(0).mean(1).sum(1) / t.diff()).sum()
        frequency = math.sqrt(2 * float(slopes) / total)
        return forcing, {
            "forcing_times": tuple(t.tolist()),
            "forcing_rms": math.sqrt(max(total / float(t[-1]), float(squares.sum(1).max()) / 3)),
            "forcing_k": max(float(lattice.k[by_mode > _NEGLIGIBLE * total].max()), 1e-3),
            "forcing_modes": min(math.ceil(2 * frequency * physics.horizon / math.pi) + 1, 10**4),
        }

    def _check(self, spectra: Tensor, t: Tensor, name: str) -> None:
        """Refuse, or warn of, a forcing (component, t, ...) that starts or stops abruptly."""

    def _time_axis(self, end: float, sines: int = 0) -> sampling.Axis:
        """The uniform grid of times in [0, `end`] on which a user's forcing is sampled.

        It is fine enough for the time step, and for a fit by this number of `sines`.
        """
        steps, place = math.ceil(end / self.dt - SAME_TIME), partial(torch.mul, other=end)
        kept = max(math.ceil(_FASTEST * steps / math.pi), 2 * sines)
        count = max(_FEWEST_TIMES - 1, 2 * steps, 16 * sines)
        return sampling.Axis(
            "t", "lower dt", place, count, kept, starts_from_zero=self.starts_from_zero
        )

    def for_file(self, fields: Samples, name: object) -> tuple[Samples, dict[str, Any]]:
        self._check(spectra := fields.spectra(self.names), fields.t, f"init={name}")
        axis = self._time_axis(float(fields.t[-1]))
        t, spectra = sampling.band_limited(f"init={name}", axis, fields.t, spectra.transpose(1, 2))
        if t is not fields.t:
            smoothed = dict(zip(self.names, spectra.transpose(1, 2), strict=False))
            fields = Samples.of_spectra(smoothed, fields.lattice, fields.y, t)
        return fields, {"forcing_times": tuple(t.tolist())}

    def for_function(self) -> dict[str, Any]:
        with isolation.constants():  # Torch 2.5 has no tolist under torch.func
            times = tuple(self._time_axis(self.physics.horizon).nodes().tolist())
        return {"forcing_times": times, "forcing_k": _EVERY_K}

    def _fitted(self, spectra: Tensor, t: Tensor, y: Tensor, lattice: Lattice) -> Tensor:
        """Fit a control to a forcing that is given at the times `t` and the heights `y`.

        `spectra` is (component, t, y, mode), in the Fourier modes of `lattice`.
        """
        channels = self._nearest(partial(interpolate, spectra, y), lattice, self.scheme)
        if self.times:
            if not (times := t.new_tensor(self.times)).equal(t):
                channels = interpolated(t, channels, times)
            return self._control(
                pad(channels[1:], (0, 0, 0, 0, 1, 0)) if self.starts_from_zero else channels
            )
        count, gaps = self.shape[0], t.diff()
        if abs(t[-1] / self.end - 1) > SAME_TIME or gaps.max() > self.end / (2 * count):
            dense = torch.linspace(0, self.end, 16 * count + 1, dtype=t.dtype)
            dense = torch.cat([dense, t[t < self.end]]).unique()
            t, channels = dense, interpolated(t, channels, dense)
        return self._control(fitted_sines(count, t, channels))

    def project(self, fields: Samples, name: object) -> Tensor:
        t, lattice, across = fields.t, fields.lattice, sampling.y_axis(self.scheme.setup.ny, 4)
        y, spectra = sampling.band_limited(
            f"init={name}", across, fields.y, fields.spectra(self.names)
        )
        control = self._fitted(spectra, t, y, lattice)
        rows, least = self.heights(), self._smallest_lattice(self.scheme.lattice)
        given = interpolate(spectra, y, rows)
        missed = (
            given - lattice.take(self._spectra_at(control, t, rows, least), least)[: len(given)]
        )

        def size(spectra: Tensor) -> float:
            squares = (spectra.abs().square() * (1 + (lattice.k > 0))).sum((0, 3))
            return float(torch.trapezoid(torch.trapezoid(squares, rows), t))

        limits = "nx, nz and wavenumber" + ("" if self.times else ", forcing_k and forcing_modes")
        removed = size(missed) / size(given) if given.any() else 0.0
        report_loss(name, f"the {self.admissible}", "mean square", removed, limits)
        return control

    def from_samples(self, function: Any) -> Tensor:
        if not callable(function):
            raise InputError("control_from takes a forcing as a function: see docs/forcing.md.")
        name, lattice, y = "The forcing function", self.scheme.lattice, self.heights()
        walls, time = len(y) == 2, self._time_axis(self.end, 0 if self.times else self.shape[0])
        across = [] if walls else [sampling.y_axis(self.scheme.setup.ny)]
        *span, along = sampling.periodic_axes(lattice.whole)
        samples = sampling.sample(name, function, self.arrays, [time, *span, *across, along])
        samples = samples.movedim(0, -2)[None] if walls else samples
        if self.times:
            self._check(samples, time.nodes(), name)
        spectra = lattice.whole.spectrum(samples)
        given = checks.members(spectra)
        seen = lattice.whole.take(lattice.take(given, lattice.whole), lattice)
        if (given - seen).norm() > 1e-3 * seen.norm():
            warnings.warn(
                f"{name} does not repeat along the channel as often as wavenumber= says, so only "
                "the part that does is used: check the function's period, or drop that key.",
                stacklevel=4,
            )
        return self._fitted(spectra, time.nodes(), y, lattice.whole)
