"""What the controls that act during the flow share: a forcing that starts from the laminar state.

A control has shape (functions of t, channels, 2 * forced modes - 1), with columns as for the
initial velocity, and its norm is the r.m.s. of the forcing. The functions of t are sines. For a
forcing that is followed as given, they are cubics that interpolate between its `times`.

With `max_power` there is one more column, whose first entry is slack. It acts on nothing, and so
turns the sphere of fixed r.m.s. into a ball.
"""

import logging
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls import sampling
from torchmix.controls.base import (
    Control,
    from_coefficients,
    reflections,
    report_loss,
    smoothing,
    to_coefficients,
    with_energy,
)
from torchmix.io import forcings
from torchmix.io.forcings import Signal
from torchmix.io.importing import Source
from torchmix.physics import Physics
from torchmix.schemes.snapshots import Snapshots
from torchmix.support import checks, team
from torchmix.support.errors import InputError
from torchmix.support.interpolation import hermite, interpolate
from torchmix.support.lattice import Lattice

log = logging.getLogger(__name__)
_NOISE_SINES, _NOISE_MODES = 64, ((256, 1), (64, 16))  # in t; along x and z, in 2D and in 3D
_FEWEST_TIMES = 129  # at which a forcing is sampled
_NEGLIGIBLE = 1e-7  # a share of a file's mean square
SAME_TIME = 1e-9
_FASTEST = 2.0  # radians in a time step, of a forcing that the step can follow


def mix(weights: Tensor, spectra: Tensor) -> Tensor:
    """Real `weights` (t, j) times complex `spectra` (batch, j, channels, modes)."""
    pairs = torch.view_as_real(spectra.resolve_conj())
    mixed = weights.to(pairs.dtype).to(pairs.device) @ pairs.flatten(2)
    return torch.view_as_complex(mixed.unflatten(2, pairs.shape[2:]))


class Forcing(Control):
    file = forcings.FILE
    unused = ("k0", "snapshot", "subtract_base")
    names: ClassVar[tuple[str, ...]]  # of its components, in files and figures
    pinned: ClassVar[bool] = False  # whether it must start from zero
    spread: ClassVar[float]  # its mean square over the sum of the squares of its channels

    @property
    @abstractmethod
    def channels(self) -> int: ...

    @abstractmethod
    def _heights(self, rows: int) -> Tensor:
        """The y at which it is sampled, if it may have about this many `rows`."""

    @abstractmethod
    def _to_spectra(self, channels: Tensor, y: Tensor) -> Tensor:
        """(batch, channels, forced modes) as (component, batch, y, forced modes), on the CPU."""

    @abstractmethod
    def _from_spectra(self, spectra: Callable[[Tensor], Tensor], nodes: Tensor) -> Tensor:
        """The channels nearest to such spectra, as a function of y that was known at `nodes`."""

    @cached_property
    def modes(self) -> Tensor:  # type: ignore[override]
        return torch.from_numpy(self.scheme.lattice.within(self.reach))

    @property
    def reach(self) -> float:  # type: ignore[override]
        return self.physics.forcing_k * (1 + 1e-9)

    @property
    def end(self) -> float:  # type: ignore[override]
        return self.times[-1] if self.times else self.physics.horizon

    @property
    def _slack(self) -> int:
        return int(self.physics.max_power is not None and not self.times)

    @property
    def shape(self) -> tuple[int, int, int]:
        count = len(self.times) or self.physics.forcing_modes
        return count, self.channels, 2 * len(self.modes) - 1 + self._slack

    @property
    def energy(self) -> float:
        return self.physics.rms**2 / 2

    def _coefficients(self, batch: Tensor) -> Tensor:
        columns = self.scheme.cast(batch[..., : 2 * len(self.modes) - 1])
        return to_coefficients(columns) / math.sqrt(self.spread)

    def _control(self, coefficients: Tensor) -> Tensor:
        columns = from_coefficients(self.scheme.cast(coefficients)) * math.sqrt(self.spread)
        return pad(columns, (0, self._slack))

    def _in_time(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The functions of t and their slopes, (len(t), count); past `end`, those at `end`."""
        t = t.clamp(max=self.end)
        if self.times:
            return hermite(torch.tensor(self.times, dtype=t.dtype), t)
        rates = torch.arange(1, self.shape[0] + 1, dtype=t.dtype) * (math.pi / self.end)
        angles = t[:, None] * rates
        return math.sqrt(2) * angles.sin(), math.sqrt(2) * rates * angles.cos()

    def _on(self, t: Tensor) -> Tensor:
        return t <= self.end * (1 + SAME_TIME)

    def _in_frame(self, spectra: Tensor, t: Tensor) -> Tensor:
        """Spectra (batch, t, channels, forced modes), moved to the solver's frame."""
        turn = t[:, None, None] * self.scheme.lattice.kx[self.modes] * self.scheme.frame
        return spectra * self.scheme.cast(torch.exp(1j * turn))

    def _widened(self, spectra: Tensor) -> Tensor:
        """From the forced modes to all of the scheme's."""
        wide = spectra.new_zeros(*spectra.shape[:-1], self.scheme.modes)
        wide[..., self.modes] = spectra
        return wide

    def start(self, batch: Tensor) -> Tensor:
        rest = torch.zeros(len(batch), self.scheme.functions, self.scheme.modes)
        return self.scheme.cast(rest + 0j)

    def shrunk(self, control: Tensor, factor: float) -> Tensor:
        """A weaker or stronger forcing, on the same sphere: the slack takes up the rest."""
        forcing = control[..., :-1]
        squares = 2 * self.energy, float(team.total(forcing.square().sum()))
        factor = min(factor, math.sqrt(squares[0] / squares[1]))
        control = pad(factor * forcing, (0, 1))
        control[0, 0, -1] = math.sqrt(max(0.0, squares[0] - factor**2 * squares[1])) * team.leads()
        return control

    def _spectra(self, batch: Tensor, y: Tensor) -> Tensor:
        """Of each function of t: (component, batch * function, y, all modes)."""
        return self._widened(self._to_spectra(self._coefficients(batch.detach()).flatten(0, 1), y))

    def _nearest(self, spectra: Callable[[Tensor], Tensor], lattice: Lattice, y: Tensor) -> Tensor:
        take = self.scheme.lattice.take
        return self._from_spectra(lambda at: take(spectra(at), lattice)[..., self.modes], y)

    def transfer(self, batch: Tensor, source: "Forcing") -> Tensor:
        def move(part: Tensor) -> Tensor:
            lattice, y = source.scheme.lattice, source._heights(0)
            channels = self._nearest(lambda at: source._spectra(part, at), lattice, y)
            moved = self._control(channels.unflatten(0, (len(part), -1)))
            if self._slack and source._slack:
                moved[:, 0, 0, -1] = part[:, 0, 0, -1]
            return moved

        return self.in_parts(move, batch)

    def noise(self, seed: int) -> Tensor:
        lattice, generator = self.scheme.lattice, torch.Generator().manual_seed(seed)
        drawn = replace(lattice.unshared, counts=_NOISE_MODES[lattice.spanwise])
        count, channels = min(self.shape[0], _NOISE_SINES), min(self.channels, 8)
        shape = _NOISE_SINES, 8, drawn.size
        amplitude = torch.randn(shape, generator=generator, dtype=torch.complex128)
        amplitude = lattice.take(amplitude[:count, :channels], drawn) * smoothing(lattice)
        padding = 0, 0, 0, self.channels - channels, 0, self.shape[0] - count
        return with_energy(self._control(pad(amplitude[..., self.modes], padding)), 1.0)

    def images(self, control: Tensor) -> list[Tensor]:
        y = (torch.arange(24, dtype=torch.float64) + 0.5) / 12 - 1
        heights = self._heights(0) if len(self._heights(0)) == 2 else y
        return reflections(self._spectra(control[None], heights), self.scheme.lattice)

    def power(self, control: Tensor) -> Tensor:
        squares = self._coefficients(control.detach()).cpu().abs().square().sum((0, 1))
        return self._widened(squares) * self.scheme.multiplicity.cpu()

    def _at(self, batch: Tensor, t: Tensor) -> Tensor:
        """(batch, t, channels, forced modes), in the frame of the walls."""
        return mix(self._in_time(t)[0] * self._on(t)[:, None], self._coefficients(batch))

    def summary(self, control: Tensor) -> dict[str, Any]:
        t = torch.linspace(0, min(self.end, self.physics.horizon), 2049, dtype=torch.float64)
        values, flat = self._in_time(t)[0], control.detach().cpu().double()
        flat = flat[..., : flat.shape[-1] - self._slack].flatten(1)
        squares = ((values @ team.total(flat @ flat.T)) * values).sum(1)
        rms = math.sqrt(max(0.0, float(torch.trapezoid(squares, t))) / self.physics.horizon)
        return super().summary(control) | {"forcing_rms": rms}

    def film(self, control: Tensor, t: Any, rows: int = 33) -> Snapshots:
        """Over one cell in 3D, like the flow's. Walls have the one field `u`, at y = -1 and 1."""
        lattice = self.scheme.lattice
        lattice = lattice.unshared if lattice.spanwise else lattice.whole
        signal = self._signal(control, torch.as_tensor(t, dtype=torch.float64), rows, lattice)
        points = signal.lattice.points(8, 16 if lattice.spanwise else 128)
        values = signal.lattice.samples(signal.spectra, points).float().numpy()
        x, z = (axis.numpy() for axis in signal.lattice.axes(points))
        fields = dict(zip(self.names, values, strict=False))
        return Snapshots(
            signal.t.numpy(), x, signal.y.numpy(), fields, z if lattice.spanwise else None
        )

    def _signal(self, control: Tensor, t: Tensor, rows: int, cell: Lattice) -> Signal:
        """On the fewest modes of `cell` that hold it."""
        lattice, y = self.scheme.lattice, self._heights(rows)
        waves = (
            abs(w[lattice.unshared.within(self.reach)]).max() // r
            for w, r in zip(lattice.unshared.waves, cell.repeats, strict=True)
        )
        along, across = (int(most) + 1 for most in waves)
        least = replace(cell, counts=(along, across))
        spectra = least.take(self._spectra(control[None], y), lattice)
        weights = self._in_time(t)[0] * self._on(t)[:, None]
        return Signal(t, y, mix(weights, spectra), least)

    def write(self, path: Path, control: Tensor) -> None:
        lattice, ny = self.scheme.lattice, self.scheme.setup.ny
        count = max(_FEWEST_TIMES, 16 * self.shape[0] + 1) // (1 + lattice.spanwise) | 1
        t = torch.linspace(0, self.end, count, dtype=torch.float64)
        t = torch.tensor(self.times, dtype=t.dtype) if self.times else t
        rows = 2 * ny + 1 if lattice.spanwise else max(257, 4 * ny + 1)
        forcings.write(path, self._signal(control, t, rows, lattice.whole), self.names)

    @classmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        signal = forcings.read(source, physics, cls.names)
        t, lattice = signal.t, signal.lattice
        squares = signal.spectra.abs().square().sum(0).mean(1) * (1 + (lattice.k > 0))
        by_mode = torch.trapezoid(squares, t, dim=0)
        if not (total := float(by_mode.sum())):
            return signal, {"forcing_times": tuple(t.tolist())}
        # The keys from which the default grid and step follow
        slopes = (signal.spectra.diff(dim=1).abs().square().sum(0).mean(1).sum(1) / t.diff()).sum()
        frequency = math.sqrt(2 * float(slopes) / total)
        return signal, {
            "forcing_times": tuple(t.tolist()),
            "forcing_rms": math.sqrt(max(total / float(t[-1]), float(squares.sum(1).max()) / 3)),
            "forcing_k": max(float(lattice.k[by_mode > _NEGLIGIBLE * total].max()), 1e-3),
            "forcing_modes": min(math.ceil(2 * frequency * physics.horizon / math.pi) + 1, 10**4),
        }

    def _check(self, spectra: Tensor, t: Tensor, name: str) -> None:
        """Refuse, or warn of, values (component, t, ...) that cannot be followed."""

    def _time_axis(self, end: float) -> sampling.Axis:
        steps, place = math.ceil(end / self.dt - SAME_TIME), partial(torch.mul, other=end)
        kept = max(math.ceil(_FASTEST * steps / math.pi), 0 if self.times else 2 * self.shape[0])
        count = max(_FEWEST_TIMES - 1, 2 * steps, 0 if self.times else 16 * self.shape[0])
        return sampling.Axis("t", "lower dt", place, count, kept, pinned=self.pinned)

    def followable(self, signal: Signal, name: str) -> Signal:
        """A file's forcing, without what is too fast for the time step."""
        self._check(signal.spectra, signal.t, name)
        axis, spectra = self._time_axis(float(signal.t[-1])), signal.spectra.transpose(1, 2)
        t, spectra = sampling.limited(name, axis, signal.t, spectra)
        return replace(signal, t=t, spectra=spectra.transpose(1, 2))

    def _fitted(self, signal: Signal) -> Tensor:
        def spectra(y: Tensor) -> Tensor:
            return interpolate(signal.spectra, signal.y, y)

        t, channels = signal.t, self._nearest(spectra, signal.lattice, signal.y)
        if self.times == tuple(t.tolist()):
            return self._control(pad(channels[1:], (0, 0, 0, 0, 1, 0)) if self.pinned else channels)
        count, gaps = self.shape[0], t.diff()
        if abs(t[-1] / self.end - 1) > SAME_TIME or gaps.max() > self.end / (2 * count):
            dense = torch.linspace(0, self.end, 16 * count + 1, dtype=t.dtype)
            dense = torch.cat([dense, t[t < self.end]]).unique()
            weights = hermite(t, dense.clamp(max=t[-1]))[0] * (dense <= t[-1])[:, None]
            t, channels = dense, mix(weights, channels[None])[0]
        root = (pad(t.diff(), (0, 1)) + pad(t.diff(), (1, 0))).sqrt()  # least squares over time
        fit = torch.linalg.pinv(root[:, None] * self._in_time(t)[0]) * root
        return self._control(mix(fit, channels[None])[0])

    def project(self, fields: Signal, name: object) -> Tensor:
        across = sampling.across(self.scheme.setup.ny, 4)
        y, spectra = sampling.limited(f"init={name}", across, fields.y, fields.spectra)
        fields = replace(fields, y=y, spectra=spectra)
        control = self._fitted(fields)
        kept = self._signal(control, fields.t, 0, self.scheme.lattice)
        given = interpolate(fields.spectra, fields.y, kept.y)
        missed = given - fields.lattice.take(kept.spectra, kept.lattice)[: len(given)]

        def size(spectra: Tensor) -> float:
            squares = (spectra.abs().square() * (1 + (fields.lattice.k > 0))).sum((0, 3))
            return float(torch.trapezoid(torch.trapezoid(squares, kept.y), fields.t))

        limits = "nx, nz and wavenumber" + ("" if self.times else ", forcing_k and forcing_modes")
        removed = size(missed) / size(given) if given.any() else 0.0
        report_loss(name, f"the {self.admissible}", "mean square", removed, limits)
        return control

    admissible: ClassVar[str]

    def sampling_times(self) -> tuple[float, ...]:
        return tuple(self._time_axis(self.physics.horizon).nodes().tolist())

    def from_samples(self, function: Any) -> Tensor:
        if not callable(function):
            raise InputError("control_from takes a forcing as a function: see docs/forcing.md.")
        name, lattice, y = "The forcing function", self.scheme.lattice, self._heights(0)
        walls, time = len(y) == 2, self._time_axis(self.end)
        across = [] if walls else [sampling.across(self.scheme.setup.ny)]
        names = ("u_bottom", "u_top") if walls else self.names[: 2 + lattice.spanwise]
        *span, along = sampling.along_walls(lattice.whole)
        samples = sampling.sample(name, function, names, [time, *span, *across, along])
        samples = samples.movedim(0, -2)[None] if walls else samples
        if self.times:
            self._check(samples, time.nodes(), name)
        spectra = lattice.whole.spectrum(samples)
        given = checks.members(spectra)
        seen = lattice.whole.take(lattice.take(given, lattice.whole), lattice)
        if (given - seen).norm() > 1e-3 * seen.norm():
            warnings.warn(
                f"{name} does not repeat as wavenumber= says: the rest is dropped.", stacklevel=4
            )
        return self._fitted(Signal(time.nodes(), y, spectra, lattice.whole))
