"""Sensors and actuators. Along x or z, n of them sit at the middles of n equal parts of a cell."""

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
_THICKNESS = 0.25  # of a force's Gaussian in y
_USUAL = 0.55  # the r.m.s. that the default grid is made for, over the greatest that can act


def _field(name: str, value: Any) -> str:
    return checks.choice(name, value, [*"uvw", *(scalar.name for scalar in SCALARS), "vorticity"])


def _several(check: Check, name: str, value: Any) -> tuple[Any, ...]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise InputError(f"{name} is empty: give one value, or a list of them.")
    return tuple(check(name, each) for each in values)


def _within(low: float, high: float, name: str, value: Any) -> float:
    if not low <= (number := checks.fixed(name, value, signed=True)) <= high:
        raise InputError(f"{name}={value} is not valid: give a number from {low} to {high}.")
    return number


_heights = partial(_several, partial(_within, -1, 1))


@lru_cache(16)
def _waves(lattice: Lattice, counts: tuple[int, int]) -> list[Tensor]:
    """Each mode at the middles of so many parts: (mode, x), and (mode, z)."""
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
    sensors_z: int = key(4, checks.whole(1, 4096), "and in z, in three dimensions")
    sensor_heights: tuple[float, ...] = key(
        (-0.75, -0.25, 0.25, 0.75), _heights, "the y of each sensor in a column; a wall is -1 or 1"
    )
    sensor_fields: tuple[str, ...] = key(
        ("u", "v", "rho"),
        partial(_several, _field),
        "what each reads: any of u, v, w, rho and vorticity",
    )

    def shape(self, problem: Problem) -> tuple[int, ...]:
        """Of one flow's readings: (channel, [z], x). Channels run over fields, then heights."""
        channels = len(self.sensor_fields) * len(self.sensor_heights)
        return channels, *[self.sensors_z] * problem.lattice.spanwise, self.sensors

    @isolation.eager
    def read(self, flow: Flow) -> Tensor:
        """(batch, *shape), differentiably."""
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
    """(count, points): patches that add up to 1, cut after so many waves, at uniform points.

    Each is a box, whose sides are cubic steps that reach `edge` of its width either way.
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

    A *command* has one number for each. It is made zero-mean if asked, divided by its largest size
    if that is over 1, and multiplied by the limit.
    """

    actuators: int = key(12, checks.whole(1, 4096), "how many actuators span the cell in x")
    actuators_z: int = key(4, checks.whole(1, 4096), "and in z, in three dimensions")
    actuator_walls: str = key("both", checks.one_of(_WALLS), "which walls act: bottom, top or both")
    actuator_heights: tuple[float, ...] = key(
        (-0.5, 0.5), _heights, "for a force, the y of each layer: exp(-(4 (y - height))^2)"
    )
    actuator_edge: float = key(
        0.5,
        partial(_within, 0, 0.5),
        "the share of its width, at each end, over which one blends into the next",
    )
    action_limit: float | None = key(
        None, checks.fixed, "the most that an actuator gives; null: forcing_rms"
    )
    zero_mean: bool = key(
        False, checks.flag, "make the actuators of each wall or layer sum to zero"
    )
    action_interval: float = key(
        0.5, checks.fixed, "the time between actions; it should divide horizon"
    )

    def suited(self, keys: dict[str, Any]) -> dict[str, Any]:
        """The arguments of a `Problem`, such that its default grid and step suit the limit."""
        if self.action_limit is None or keys.get("forcing_rms") is not None:
            return keys
        share = 1 if keys.get("control") == "force" else len(_WALLS[self.actuator_walls]) / 2
        return keys | {"forcing_rms": _USUAL * self.action_limit * math.sqrt(share)}

    @contextmanager
    def naming_action_limit(self) -> Iterator[None]:
        """Name action_limit in a refusal of the forcing_rms that `suited` derived from it."""
        try:
            yield
        except InputError as error:
            if self.action_limit is None or "forcing_rms" not in str(error):
                raise
            raise InputError(
                f"{error} forcing_rms defaults from action_limit={self.action_limit:g}."
            ) from None

    def shape(self, problem: Problem) -> tuple[int, ...]:
        """Of one flow's command: (channel, [z], x).

        The channels are the walls that act, from the bottom; or run over components, then heights.
        """
        spanwise, control = problem.lattice.spanwise, problem.physics.control
        if not issubclass(CONTROLS[control], Forcing):
            raise InputError(f"control={control} cannot act: give control=wall, force or heating.")
        channels = len(_WALLS[self.actuator_walls])
        if control == "force":
            channels = len(problem.physics.model.components) * len(self.actuator_heights)
        shape = channels, *[self.actuators_z] * spanwise, self.actuators
        if self.zero_mean and math.prod(shape[1:]) == 1:
            raise InputError("zero_mean=true leaves one actuator nothing to do: raise actuators.")
        return shape

    def limited(self, problem: Problem, command: Any) -> Tensor:
        """What each actuator gives for a batch of commands, differentiably."""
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
        """What `Problem.advance` takes, for a batch of commands, differentiably."""
        values, lattice, scheme = self.limited(problem, command), problem.lattice, problem.scheme
        for n, axis in enumerate((-1, -2)[: 1 + lattice.spanwise]):
            sizes = lattice.counts[n] - 1, lattice.dealiased[n]
            patches = scheme.cast(_patches(values.shape[axis], self.actuator_edge, *sizes))
            values = (values.movedim(axis, -1) @ patches).movedim(-1, axis)
        if problem.physics.control == "force":
            heights = scheme.y.new_tensor(self.actuator_heights)[:, None]
            layers = scheme.cast(torch.exp(-(((scheme.y - heights) / _THICKNESS) ** 2)))
            layers = layers / layers.sum(0).clamp(min=1)  # where they overlap
            return torch.einsum(
                "bch...x,hy->bc...yx", values.unflatten(1, (-1, len(layers))), layers
            )
        acting = dict(zip(_WALLS[self.actuator_walls], values.unbind(1), strict=True))
        return torch.stack([acting.get(wall, torch.zeros_like(values[:, 0])) for wall in (0, 1)], 1)
