"""What the controls that act during the flow share: a forcing that starts from the laminar state.

A control has shape (functions of t, channels, columns), and its norm is the r.m.s. of the forcing.
The functions of t are sines. For a forcing that is taken as given, they are cubics that
interpolate between its `times`.

With `max_power` there is one more column, whose first entry is slack. It acts on nothing, and so
turns the sphere of fixed r.m.s. into a ball.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls.acting import Drive
from torchmix.controls.searched import Searched, smoothing, with_energy
from torchmix.controls.series import Block, cubics, mix, sines
from torchmix.physics import Physics, Scales
from torchmix.processes import team
from torchmix.support import checks, isolation, transforms
from torchmix.support.errors import InputError

_NOISE_SINES, _NOISE_MODES = 64, ((256, 1), (64, 16))  # in t; along x and z, in 2D and in 3D
_RMS_SAMPLES = 4096  # in time, unless the forcing has over a quarter as many of its own
_STORED_SINES = 128  # of more, the backward pass recomputes the value of each at each time step
SAME_TIME = 1e-9  # times closer than this, relatively, are one


class Timed(Searched):
    """A subclass gives `default_rms`, `speeds`, `source`, `_from_action` and perhaps `meter`."""

    unused: ClassVar[tuple[str, ...]] = ("k0", "snapshot", "subtract_base", "init_density")
    default_rms: ClassVar[float]
    meter: Any = None  # (batch, t, numbers), as in `Drive`

    @staticmethod
    @abstractmethod
    def speeds(physics: Physics, rms: float) -> tuple[float, float]:
        """The `swirl` and `slip` of its `Scales`."""

    @abstractmethod
    def source(self, batch: Tensor, t: Tensor, numbers: Tensor) -> Tensor | None:
        """As in `Drive`."""

    @abstractmethod
    def _from_action(self, samples: Tensor) -> Tensor:
        """The channels (batch, channels, own modes) of an action, whose shape it checks."""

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
        """The functions of t, a block of times after another; past `end`, as they are at `end`."""
        t = t.clamp(max=self.end)
        return cubics(self.times, t) if self.times else sines(self.shape[0], self.end, t)

    def _on(self, t: Tensor) -> Tensor:
        return t <= self.end * (1 + SAME_TIME)

    def _in_frame(self, spectra: Tensor, t: Tensor) -> Tensor:
        """Spectra (batch, t, channels, own modes), moved to the solver's frame."""
        turn = t[:, None, None] * self.scheme.lattice.kx[self.held] * self.scheme.frame
        return spectra * self.scheme.cast(torch.exp(1j * turn))

    def _sampled(self, batch: Tensor, t: Tensor, rates: bool = False) -> list[Tensor]:
        """The forcing, and with `rates` its time derivative; past `end`, as they are at `end`.

        Each is (batch, t, channels, own modes), in the frame of the walls.
        """

        def sample() -> list[Tensor]:
            parts = []
            for used, *matrices in self._in_time(t):
                terms = self._coefficients(batch[:, used])
                parts.append([mix(matrix, terms) for matrix in matrices[: 1 + rates]])
            return [torch.cat(blocks, 1) for blocks in zip(*parts, strict=True)]

        many = not self.times and batch.shape[1] > _STORED_SINES
        if many and batch.requires_grad and not transforms.transformed():
            return isolation.checkpointed(sample, batch)
        return sample()

    def _at(self, batch: Tensor, t: Tensor) -> Tensor:
        """(batch, t, channels, own modes), in the frame of the walls; zero past `end`."""
        return self._sampled(batch, t)[0] * self.scheme.cast(self._on(t))[:, None, None]

    def action(self, samples: Tensor) -> Tensor:
        """What `Problem.advance` takes, as (batch, channels, own modes)."""
        action = self._from_action(self.scheme.cast(samples))
        size = team.total(torch.linalg.vector_norm(action.detach()))
        if not math.isfinite(checks.members(size).max()):
            raise InputError("The action holds NaN or infinity.")
        return action

    def through(self, actions: Tensor) -> Tensor:
        """The batch with these actions, (batch, time, channels, own modes), at its `times`."""
        return self._control(actions)

    def shrunk(self, control: Tensor, factor: float) -> Tensor:
        """A weaker or stronger forcing, on the same sphere: the slack takes up the rest."""
        forcing = control[..., :-1]
        squares = 2 * self.energy, float(team.total(forcing.square().sum()))
        factor = min(factor, math.sqrt(squares[0] / squares[1]))
        control = pad(factor * forcing, (0, 1))
        control[0, 0, -1] = math.sqrt(max(0.0, squares[0] - factor**2 * squares[1])) * team.leads()
        return control

    def noise(self, seed: int) -> Tensor:
        lattice, generator = self.scheme.lattice, torch.Generator().manual_seed(seed)
        drawn = replace(lattice.unshared, counts=_NOISE_MODES[lattice.spanwise])
        count, channels = min(self.shape[0], _NOISE_SINES), min(self.channels, 8)
        shape = _NOISE_SINES, 8, drawn.size
        amplitude = torch.randn(shape, generator=generator, dtype=torch.complex128)
        amplitude = lattice.take(amplitude[:count, :channels], drawn) * smoothing(lattice)
        padding = 0, 0, 0, self.channels - channels, 0, self.shape[0] - count
        return with_energy(self._control(pad(amplitude[..., self.held], padding)), 1.0)

    def _rms(self, control: Tensor) -> float:
        """The forcing's r.m.s. over [0, horizon]."""
        flat, horizon = control.detach().cpu().double(), self.physics.horizon
        flat = flat[..., : flat.shape[-1] - self._slack].flatten(1)
        if not self.times:  # the sines are orthonormal
            return math.sqrt(team.total(flat.square().sum()))
        nodes, parts = flat.new_tensor(self.times), max(4, _RMS_SAMPLES // len(self.times))
        t = nodes[:-1, None] + nodes.diff()[:, None] * torch.arange(parts) / parts
        t = torch.cat([t[t < horizon], nodes[-1:].clamp(max=horizon)])
        squares = torch.cat(
            [
                ((values @ (flat[used] @ flat[used].T)) * values).sum(1)
                for used, values, _ in self._in_time(t)
            ]
        )
        return math.sqrt(max(0.0, float(team.total(torch.trapezoid(squares, t)))) / horizon)

    def summary(self, control: Tensor) -> dict[str, Any]:
        return super().summary(control) | {"forcing_rms": self._rms(control)}
