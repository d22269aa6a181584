"""The flow to be mixed: parameters, base flow and initial density (paper, section 2.1)."""

import copy
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.interpolation import interpolate, to_spectrum
from torchmix.grid.lattice import Lattice
from torchmix.model import Model, Parameters, key_groups
from torchmix.model.scalars import Density, Scalar
from torchmix.support import checks, isolation
from torchmix.support.display import brief_repr
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, TrackedKeys, key

BASE_FLOWS: dict[str, Callable[[Tensor, float], Tensor]] = {
    "poiseuille": lambda y, width: 1 - y**2,
    "couette": lambda y, width: y,
    "tanh": lambda y, width: torch.tanh(y / width),
    "rest": lambda y, width: torch.zeros_like(y),
}
DENSITIES = ("erf", "linear")
WALLS = torch.tensor([-1.0, 1.0], dtype=torch.float64, device="cpu")
_FREE_FALL_RI = -0.5  # with which the free-fall speed is 1, if the walls' densities differ by 1
_DENSITY_SAMPLES_IN_X = 2048


class Numbers(NamedTuple):
    """The Richardson, Reynolds and Peclet numbers, which every flow has."""

    ri: float
    re: float
    pe: float


class Scales(NamedTuple):
    """What the flow asks of the grid and the time step."""

    swirl: float  # the typical speed that the control drives
    slip: float = 0.0  # the greatest speed of a wall
    frequency: float = 0.0  # of the forcing, at its highest
    k: float = 0.0  # likewise
    rms: float = 0.0  # of the forcing
    density_change: float = 0.0  # the typical change that the control makes in the density
    ambient: float = 0.0  # the typical speed without it, of convection or a base state
    peak: float = 0.0  # the greatest such speed
    detail: tuple[float, float, float] = (0, 0, 0)  # the nx, ny and nz that hold a base state

    @property
    def speed(self) -> float:
        return math.hypot(self.swirl, self.ambient)


def set_by_ra_and_pr(keys: Mapping[str, Any]) -> set[str]:
    """Which of ri, re and pe follow from `ra` and `pr` in these keys, unless they are given."""
    by_ra = set(Numbers._fields) if keys["base_flow"] == "rest" else {"ri"}
    return (by_ra if keys["ra"] else set()) | ({"pe"} if keys["pr"] else set())


def _interface(name: str, value: Any) -> float:
    if abs(height := checks.fixed(name, value, signed=True)) >= 1:
        raise InputError(f"{name}={value} is not between the walls at -1 and 1.")
    return height


def _density(name: str, value: Any) -> Any:
    if not isinstance(value, Tensor | np.ndarray):
        return checks.one_of(DENSITIES, Callable, dict)(name, value)
    if value.ndim not in (1, 2) or len(value) < 2:
        raise InputError(f"{name} as a tensor must have shape (ny,) or (ny, nx), ny >= 2.")
    return checks.tensor(name, value)


def _state(name: str, value: Any) -> Any:
    """A name as text. `Problem` reads it, and checks anything else."""
    return str(value) if isinstance(value, os.PathLike | int | float) else value


@dataclass(frozen=True, kw_only=True, eq=False)
class Physics(TrackedKeys):
    """The flow.

    In Python `ri`, `re` and `pe` may be scalar tensors, and `base_flow` a Torch function of y: a
    body force holds it steady. `density` may be a Torch function of (x, y), or samples of shape
    (ny,) or (ny, nx) at uniform y in [-1, 1] and uniform x in [0, lx).

    `ra` and `pr` set those of `ri`, `re` and `pe` that are left out or None.

    A term or a scalar may declare more keys. `among` takes those too, and makes them attributes.
    """

    ri: float | Tensor = key(
        0.1, partial(checks.variable, signed=True), "bulk Richardson number; negative: heated below"
    )
    re: float | Tensor = key(500.0, checks.variable, "Reynolds number")
    pe: float | Tensor = key(500.0, checks.variable, "Peclet number")
    ra: float | None = key(
        None, checks.fixed, "Rayleigh number: it sets ri, and with base_flow=rest, re and pe too"
    )
    pr: float | None = key(None, checks.fixed, "Prandtl number: it sets pe = pr * re")
    horizon: float = key(10.0, checks.fixed, "the target time T, at which J is measured")
    k0: float = key(0.01, checks.fixed, "kinetic energy density of the initial perturbation")
    lx: float = key(4 * math.pi, checks.fixed, "channel length, 4 pi; the walls are at y = -1, 1")
    lz: float | None = key(None, checks.fixed, "the span of the channel; null: two dimensions")
    base_flow: str | Callable[[Tensor], Tensor] = key(
        "poiseuille",
        checks.one_of(BASE_FLOWS, Callable, dict),
        "U(y): poiseuille, couette, tanh, rest, or a _target_",
    )
    shear_width: float = key(0.2, checks.fixed, "half-width of base_flow=tanh")
    density: str | Tensor | Callable[[Tensor, Tensor], Tensor] = key(
        "erf", _density, "initial density: erf, linear, or a _target_"
    )
    delta: float = key(0.025, checks.fixed, "thickness of the erf interface")
    interface: float = key(0.0, _interface, "height of the erf interface")
    walls: str = key("no_slip", checks.one_of(("no_slip", "free_slip")), "no_slip or free_slip")
    wall_density: str = key(
        "no_flux",
        checks.one_of(("no_flux", "fixed")),
        "no_flux, or fixed: each wall keeps the mean value that density has there",
    )
    base_state: Any = key(
        None, _state, "a file or run folder to start from, in place of the laminar state"
    )
    control: str = key(
        "initial",
        checks.text,
        "what is varied: initial (velocity), state (and density), wall (speeds), force or heating",
    )
    forcing_rms: float | None = key(
        None,
        checks.fixed,
        "the forcing's r.m.s. over [0, T]; null: wall 0.3, force 0.02, heating 0.2",
    )
    forcing_modes: int = key(
        8, checks.whole(1, 10**4), "the forcing is a sum of sin(j pi t / T), for j up to this"
    )
    forcing_k: float = key(8.0, checks.fixed, "the largest horizontal wavenumber in the forcing")
    max_power: float | None = key(
        None,
        checks.fixed,
        "a cap on the forcing's mean net power; with it, forcing_rms is a cap too",
    )

    __repr__ = brief_repr

    def __post_init__(self) -> None:
        omitted = {name for name in Numbers._fields if getattr(self, name) is None}
        vars(self).update({name: getattr(Physics, name) for name in omitted})
        vars(self)["_given"] -= omitted
        super().__post_init__()

    def __getattr__(self, name: str) -> Any:
        """The default of a key that a term or scalar declares, unless `among` has set it."""
        for group in key_groups():
            if name in group.keys():
                return getattr(group, name)
        raise AttributeError(f"Physics has no attribute {name}.")

    @classmethod
    def among(cls, values: dict[str, Any]) -> "Physics":
        physics = super().among(values)
        for group in key_groups():
            vars(physics).update(vars(group.among(values)))
        return physics

    @cached_property
    def model(self) -> Model:
        """The fields and terms of this flow, between walls at rest."""
        return Model.of(self)

    def _is_chosen(self, name: str) -> bool:
        """Whether the user gave a key, other than as the default in a list of every key.

        `Problem.describe` and `dataclasses.replace` make such lists.
        """
        complete = self.given >= set(Physics.keys())
        is_default = getattr(self, name) == getattr(Physics, name)
        return name in self.given and not (complete and is_default)

    @isolation.eager
    def _check_together(self) -> None:
        y = torch.linspace(-1, 1, 33, dtype=torch.float64)
        for name, sample in (("base_flow", self.velocity), ("density", self.density_spectrum)):
            if not checks.members(sample(y)).isfinite().all():
                raise InputError(f"{name} is not finite everywhere in the channel: check it.")
        for name, value in self._implied().items():
            given, cause = getattr(self, name), "pr" if name == "pe" and self.pr else "ra"
            if name in self.given and not math.isclose(given, value):
                effect = f"{cause}={getattr(self, cause):g} makes {name}={value:.6g}"
                if self._is_chosen(name):
                    raise InputError(
                        f"{effect}, which contradicts {name}={given:.10g}: drop one of the two, or "
                        "set it to null (None in Python)."
                    )
                warnings.warn(f"{effect}, in place of the listed {name}={given:g}.", stacklevel=2)
            vars(self)[name] = value

    def _implied(self) -> dict[str, float]:
        """Those of ri, re and pe that `ra` and `pr` decide."""
        if not (self.ra or self.pr):
            return {}
        if any(isinstance(number, Tensor) for number in (self.ri, self.re, self.pe)):
            raise InputError("ra and pr cannot go with tensors: give ri, re and pe in their place.")
        ri, re, pe = self.numbers
        pe = self.pr * re if self.pr else pe
        if not self.ra:
            return {"pe": pe}
        if not (self.fixed and (drop := float(self.drop.detach()))):
            raise InputError(
                "ra needs walls of two fixed densities: add wall_density=fixed density=linear, or "
                "use preset=benard."
            )
        if self.base_flow != "rest":
            return {"ri": -self.ra / (8 * re * pe * drop), "pe": pe}
        ri = ri if ri * drop < 0 and self._is_chosen("ri") else _FREE_FALL_RI / drop
        pr = self.pr or 1
        re = math.sqrt(-self.ra / (8 * ri * drop * pr))
        return {"ri": ri, "re": re, "pe": pr * re}

    @property
    def fixed(self) -> bool:
        return self.wall_density == "fixed"

    @property
    def at_walls(self) -> Tensor:
        """The mean of `density` at the bottom and at the top."""
        return self.density_spectrum(WALLS)[:, 0].real

    @property
    def drop(self) -> Tensor:
        """D: the density at the bottom less that at the top."""
        return -self.at_walls.diff()[0]

    @property
    def rayleigh(self) -> float:
        return -8 * math.prod(self.numbers) * float(self.drop.detach()) + 0.0

    def _uneven(self, wavenumber: int) -> str:
        """The name of a scalar that does not start with so many repeats along x, or ''."""
        y = torch.linspace(-1, 1, 33, dtype=torch.float64)
        for scalar in self.model.scalars if wavenumber > 1 else ():
            size = checks.members(scalar.initial(self, y)).abs()
            foreign = size[..., torch.arange(size.shape[-1]) % wavenumber != 0]
            if foreign.numel() and foreign.max() > 1e-4 * size.max():
                return "density" if isinstance(scalar, Density) else scalar.name
        return ""

    def repeats(self, wavenumber: int) -> bool:
        """Whether every scalar starts with so many repeats along the channel."""
        return not self._uneven(wavenumber)

    def check_repeats(self, wavenumber: int) -> None:
        if name := self._uneven(wavenumber):
            raise InputError(
                f"{name} does not repeat {wavenumber} times along the channel: use wavenumber=1."
            )

    def values(self, names: Sequence[str]) -> dict[str, float]:
        """The present values of some parameters, which as tensors may change between calls."""
        positive = "re", "pe", *(self.model.peclets if set(names) - {*Numbers._fields} else ())
        return {n: checks.number(n, getattr(self, n), signed=n not in positive) for n in names}

    @property
    def numbers(self) -> Numbers:
        """The present values of ri, re and pe."""
        return Numbers(**self.values(Numbers._fields))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(Numbers._fields + self.model.parameters))

    def number_tensor(self, names: Sequence[str] = Numbers._fields) -> Tensor:
        """`values` in float64 on the CPU, differentiable in those that were given as tensors."""
        given = [getattr(self, name) for name in names]
        if not any(isinstance(number, Tensor) for number in given):
            return torch.tensor(given, dtype=torch.float64, device="cpu")
        pairs = zip(given, self.values(names).values(), strict=True)
        parts = (
            x if isinstance(x, Tensor) else torch.tensor(y, dtype=torch.float64) for x, y in pairs
        )
        return torch.stack([part.cpu().double().reshape(()) for part in parts])

    def parameters(self, cast: Callable[[Tensor], Tensor] = lambda x: x) -> Parameters:
        """ri, re, pe and the model's other parameters, as `number_tensor` and `cast` give them."""
        names = self.parameter_names
        return dict(zip(names, cast(self.number_tensor(names)).unbind(), strict=True))

    def velocity(self, y: Tensor) -> Tensor:
        """The base flow U(y)."""
        if isinstance(self.base_flow, str):
            return BASE_FLOWS[self.base_flow](y, self.shear_width)
        return checks.call("base_flow", self.base_flow, y).expand_as(y)

    def shear(self, y: Tensor) -> Tensor:
        """dU/dy at interior points, by fourth-order differences over steps that suit float32."""
        step = ((1 - y.abs()) / 3).clamp(max=1e-3)
        near, far = (self.velocity(y + n * step) - self.velocity(y - n * step) for n in (1, 2))
        return ((8 * near - far) / (12 * step)).detach()

    @cached_property
    def scales(self) -> Scales:
        """Those of a perturbation of energy k0, unless it is `stirred` otherwise."""
        return Scales(math.sqrt(2 * self.k0))

    @property
    def free_fall(self) -> float:
        """The speed at which buoyancy can overturn the layer; 0 if it cannot."""
        ri = self.numbers.ri
        if ri >= 0 and not self.fixed:
            return 0.0
        y = torch.linspace(-1, 1, 33, dtype=torch.float64)
        weight = ri * checks.members(self.density_spectrum(y))[..., 0].real
        return math.sqrt(2 * float((weight - weight.cummin(-1).values).max()))

    def stirred(self, scales: Scales) -> "Physics":
        physics = copy.copy(self)
        vars(physics)["scales"] = scales
        return physics

    @property
    def rms(self) -> float:
        return self.scales.rms

    @isolation.without_grad  # callers cache the result, so a checkpoint must save nothing of it
    def frequencies(self, nx: int, k_y: float, nz: int = 0) -> tuple[float, float, float]:
        """Estimates of the fastest advection along and across the channel, and of oscillations.

        `k_y` is the grid's largest wall-normal wavenumber. The frame moves with the mean of U.
        """
        base_flow = checks.members(self.velocity(torch.linspace(-1, 1, 201, dtype=torch.float64)))
        (swirl, slip, frequency, *_), k_z = self.scales, math.pi * nz / (self.lz or 1)
        if self.lz:  # streaks grow with Re
            swirl *= math.sqrt(max(1, self.numbers.re / 500))
        stream = float((base_flow - base_flow.mean(1, True)).abs().max())
        speed = stream + max(swirl, slip) + self.scales.peak
        if not self.lz:  # so do vortices, later, until they are as fast as the flow that feeds them
            swirl = max(swirl, min(swirl * math.sqrt(self.numbers.re / 900), stream / 2.5))
        swirl = math.hypot(swirl, self.scales.ambient)
        return (
            speed * math.pi * nx / self.lx,
            2.5 * swirl * math.hypot(k_y, k_z),
            max(12 * math.sqrt(abs(self.numbers.ri)), 5 * frequency),
        )

    @isolation.eager
    def density_spectrum(self, y: Tensor) -> Tensor:
        """The initial density as a `Profile` over the whole channel."""
        column = y[:, None]
        if isinstance(self.density, Tensor):
            samples = self.density.cpu().double().reshape(len(self.density), -1)
            values = interpolate(samples, torch.linspace(-1, 1, len(samples), dtype=y.dtype), y, 4)
        elif not isinstance(self.density, str):
            x = torch.arange(_DENSITY_SAMPLES_IN_X, dtype=y.dtype) * self.lx / _DENSITY_SAMPLES_IN_X
            values = checks.call("density", self.density, x[None, :], column) + 0 * column
        elif self.density == "linear":
            values = -column / 2
        else:
            values = -torch.erf((column - self.interface) / self.delta) / 2
        return to_spectrum(values)

    def density_on(self, lattice: Lattice, y: Tensor, scalar: Scalar | None = None) -> Tensor:
        """`density`, or another scalar's initial profile, on `lattice`, in a batch of one."""
        spectrum = (scalar or Density()).initial(self, y)[None]
        return lattice.take(spectrum, Lattice((self.lx, None), (spectrum.shape[-1], 1)))

    def start_on(self, lattice: Lattice, y: Tensor, scalar: Scalar | None = None) -> Tensor:
        """The scalar that the flow starts from: that of `base_state`, or else `density_on`."""
        name = (scalar or Density).name
        given = self.base_state and self.base_state.scalar_on(name, lattice, y)
        return self.density_on(lattice, y, scalar) if given is None else given

    def wall_values(self) -> dict[str, Tensor]:
        """For each scalar between fixed walls, its values at the bottom and at the top."""
        fixed = (scalar for scalar in self.model.scalars if scalar.fixed)
        return {scalar.name: scalar.initial(self, WALLS)[:, 0].real for scalar in fixed}


def flow_key_groups() -> list[type[Keys]]:
    """The groups of the flow's keys: `Physics`, and those that terms and scalars declare."""
    return [Physics, *key_groups()]
