"""The sensors that a feedback policy reads, and the actuators that it sets.

Along x or z, n sensors or actuators sit at the midpoints of n equal parts of the periodic cell.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from torchmix.controls import CONTROLS
from torchmix.controls.forcing import Forcing
from torchmix.grid.lattice import Lattice
from torchmix.model.scalars import SCALARS
from torchmix.objectives.flow import Flow
from torchmix.problem import Problem
from torchmix.support import checks, isolation
from torchmix.support.errors import InputError
from torchmix.support.keys import Check, Keys, key

_WALLS = {"both": (0, 1), "bottom": (0,), "top": (1,)}
_THICKNESS = 0.25  # the e-folding half-width in y of a body force's Gaussian layer
_RMS_OVER_LIMIT = 0.55  # the forcing_rms that sets the default grid, over the greatest possible


def _field(name: str, value: Any) -> str:
    """Check that the key `name` names a field that a sensor can read."""
    return checks.choice(name, value, [*"uvw", *(scalar.name for scalar in SCALARS), "vorticity"])


def _several(check: Check, name: str, value: Any) -> tuple[Any, ...]:
    """Check a key that takes one value or a list of them, and return a tuple."""
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise InputError(f"{name} is empty: give one value, or a list of them.")
    return tuple(check(name, each) for each in values)


def _within(low: float, high: float, name: str, value: Any) -> float:
    """Check that the key `name` is a number from `low` to `high`."""
    if not low <= (number := checks.fixed(name, value, signed=True)) <= high:
        raise InputError(f"{name}={value} is not valid: give a number from {low} to {high}.")
    return number


_heights = partial(_several, partial(_within, -1, 1))


@lru_cache(16)
def _waves(lattice: Lattice, counts: tuple[int, int]) -> list[Tensor]:
    """The phase factors exp(i k x) and exp(i k z) of each Fourier mode at the sensors.

    `counts` are the numbers of sensors along x and z. The shapes are (mode, x) and (mode, z).
    """
    with isolation.constants():
        turns = (
            torch.from_numpy(waves / repeats)[:, None]
            * (torch.arange(count).double() + 0.5)
            / count
            for waves, repeats, count in zip(lattice.waves, lattice.repeats, counts, strict=True)
        )
        return [torch.exp(2j * math.pi * each) for each in turns]


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensors(Keys):
    """The sensors of feedback: the exact values of some fields at some points."""

    sensors: int = key(12, checks.whole(1, 4096), "how many columns of sensors span the cell in x")
    sensors_z: int = key(
        4, checks.whole(1, 4096), "how many columns of sensors span the cell in z, in 3D"
    )
    sensor_heights: tuple[float, ...] = key(
        (-0.75, -0.25, 0.25, 0.75), _heights, "the y of each sensor in a column; a wall is -1 or 1"
    )
    sensor_fields: tuple[str, ...] = key(
        ("u", "v", "rho"),
        partial(_several, _field),
        "what each sensor reads: any of u, v, w, rho and vorticity",
    )

    def shape(self, problem: Problem) -> tuple[int, ...]:
        """The shape of one flow's sensor readings: (channel, x), or (channel, z, x) in 3D.

        There is a channel for each field at each height, and the height varies fastest.
        """
        channels = len(self.sensor_fields) * len(self.sensor_heights)
        return channels, *[self.sensors_z] * problem.lattice.spanwise, self.sensors

    @isolation.eager
    def read(self, flow: Flow) -> Tensor:
        """The sensors' readings of a batch of flows, (batch, channel, [z], x), differentiably."""
        scheme, y = flow._scheme, torch.tensor(self.sensor_heights, dtype=torch.float64)
        fields = dict(zip(scheme.model.fields, scheme.spectra(flow._state, y), strict=True))
        if "vorticity" in self.sensor_fields:
            fields["vorticity"] = scheme.vorticity(flow._state, y)
        for name in {*self.sensor_fields} - fields.keys():
            lacking = (
                "two dimensions lack: drop it, or give lz" if name == "w" else "this flow lacks"
            )
            raise InputError(f"sensor_fields has {name}, which {lacking}.")
        spectra = scheme.at_rest(
            torch.cat([fields[name] for name in self.sensor_fields], 1), flow.t
        )
        along, across = map(scheme.cast, _waves(scheme.lattice, (self.sensors, self.sensors_z)))
        spectra = spectra * scheme.multiplicity
        if scheme.lattice.spanwise:
            spectra = spectra[..., None, :] * across.T
        return (spectra @ along).real


@lru_cache(16)
def _patches(count: int, edge: float, waves: int, points: int) -> Tensor:
    """The profiles along a wall of `count` actuators, at uniform points: shape (count, points).

    The profiles add up to 1. Each is a top hat whose sides are smoothed into cubic steps, which
    extend `edge` of its width either way. Its Fourier series is cut off after `waves` waves.
    """
    with isolation.constants():
        m = torch.arange(waves + 1, dtype=torch.float64)
        a = (2 * math.pi * edge / count * m).clamp(min=1e-4)
        sizes = torch.sinc(m / count) / count * (1 + (m > 0))
        sizes[1:] *= (3 * (a.sin() - a * a.cos()) / a**3)[1:] if edge else 1
        middles = (torch.arange(count, dtype=torch.float64)[:, None] + 0.5) / count
        spectra = sizes * torch.exp(-2j * math.pi * middles * m)
        return torch.fft.ifft(spectra, points, norm="forward").real.contiguous()


@dataclass(frozen=True, kw_only=True, eq=False)
class Actuators(Keys):
    """The actuators of feedback: equal patches of the walls or, for a force, of layers.

    A policy's *command* has one number for each actuator. On each wall or layer, its mean is
    removed if `zero_mean` is set, and it is scaled down if any magnitude exceeds 1. It is then
    multiplied by `action_limit`.
    """

    actuators: int = key(12, checks.whole(1, 4096), "how many actuators span the cell in x")
    actuators_z: int = key(4, checks.whole(1, 4096), "how many actuators span the cell in z, in 3D")
    actuator_walls: str = key("both", checks.one_of(_WALLS), "which walls act: bottom, top or both")
    actuator_heights: tuple[float, ...] = key(
        (-0.5, 0.5), _heights, "for a force, the y of each layer: exp(-(4 (y - height))^2)"
    )
    actuator_edge: float = key(
        0.5,
        partial(_within, 0, 0.5),
        "the fraction of an actuator's width, at each end, that blends into the next",
    )
    action_limit: float | None = key(
        None, checks.fixed, "the greatest output of an actuator; null: forcing_rms"
    )
    zero_mean: bool = key(
        False, checks.flag, "make the actuators of each wall or layer sum to zero"
    )
    action_interval: float = key(
        0.5, checks.fixed, "the time between actions; it should divide horizon"
    )

    def suited(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Add to the `keys` of a `Problem` a `forcing_rms` that corresponds to `action_limit`.

        The default grid and time step follow from `forcing_rms`. One that the user gave is kept.
        """
        if self.action_limit is None or keys.get("forcing_rms") is not None:
            return keys
        share = 1 if keys.get("control") == "force" else len(_WALLS[self.actuator_walls]) / 2
        return keys | {"forcing_rms": _RMS_OVER_LIMIT * self.action_limit * math.sqrt(share)}

    @contextmanager
    def naming_action_limit(self) -> Iterator[None]:
        """Make an `InputError` about `forcing_rms` say that it defaults from `action_limit`."""
        try:
            yield
        except InputError as error:
            if self.action_limit is None or "forcing_rms" not in str(error):
                raise
            raise InputError(
                f"{error} forcing_rms defaults from action_limit={self.action_limit:g}."
            ) from None

    def shape(self, problem: Problem) -> tuple[int, ...]:
        """The shape of one flow's command to the actuators: (channel, x), or (channel, z, x).

        The channels are the walls that act, bottom first. A body force has a channel for each
        component at each height, and the height varies fastest.
        """
        spanwise, control = problem.lattice.spanwise, problem.physics.control
        if not issubclass(CONTROLS[control], Forcing):
            raise InputError(
                f"control={control} cannot act after t = 0, as feedback must: give control=wall, "
                "force or heating."
            )
        channels = len(_WALLS[self.actuator_walls])
        if control == "force":
            channels = len(problem.physics.model.components) * len(self.actuator_heights)
        shape = channels, *[self.actuators_z] * spanwise, self.actuators
        if self.zero_mean and math.prod(shape[1:]) == 1:
            raise InputError("zero_mean=true holds a single actuator at zero: raise actuators.")
        return shape

    def limited(self, problem: Problem, command: Any) -> Tensor:
        """Each actuator's output for a batch of commands, within `action_limit`, differentiably.

        The commands and the result both have shape (batch, channel, [z], x).
        """
        command, shape = checks.tensor("The command", command), self.shape(problem)
        if command.shape[1:] != shape:
            raise InputError(
                f"The command has shape {tuple(command.shape)}, but the actuators take a batch of "
                f"{shape}: a channel for each wall or layer, then the actuators along it."
            )
        command, along = command.to(problem.device, problem.dtype), tuple(range(2, command.ndim))
        if self.zero_mean:
            command = command - command.mean(along, True)
        limit = self.action_limit or problem.physics.rms
        return limit * command / command.abs().amax(along, True).clamp(min=1)

    @isolation.eager
    def action(self, problem: Problem, command: Any) -> Tensor:
        """Turn a batch of commands into the forcing that `Problem.advance` takes, differentiably.

        The result is sampled on the grid: (batch, 2, [z], x) for the bottom and top walls, or
        (batch, component, [z], y, x) for a body force.
        """
        values, lattice, scheme = self.limited(problem, command), problem.lattice, problem.scheme
        for n, axis in enumerate((-1, -2)[: 1 + lattice.spanwise]):
            sizes = lattice.counts[n] - 1, lattice.dealiased[n]
            patches = scheme.cast(_patches(values.shape[axis], self.actuator_edge, *sizes))
            values = (values.movedim(axis, -1) @ patches).movedim(-1, axis)
        if problem.physics.control == "force":
            heights = scheme.y.new_tensor(self.actuator_heights)[:, None]
            layers = scheme.cast(torch.exp(-(((scheme.y - heights) / _THICKNESS) ** 2)))
            layers = layers / layers.sum(0).clamp(min=1)  # overlapping layers sum to at most 1
            return torch.einsum(
                "bch...x,hy->bc...yx", values.unflatten(1, (-1, len(layers))), layers
            )
        acting = dict(zip(_WALLS[self.actuator_walls], values.unbind(1), strict=True))
        return torch.stack([acting.get(wall, torch.zeros_like(values[:, 0])) for wall in (0, 1)], 1)
