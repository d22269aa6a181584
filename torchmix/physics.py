"""`Physics`: the keys that state a flow, such as its parameters, base flow and initial density.

The defaults are those of Marcotte & Caulfield (2018), section 2.1.
"""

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
_FREE_FALL_RI = -0.5  # makes the free-fall speed 1, if the walls' densities differ by 1
_DENSITY_SAMPLES_IN_X = 2048


class Numbers(NamedTuple):
    """The Richardson, Reynolds and Peclet numbers, which every flow has."""

    ri: float
    re: float
    pe: float


class Scales(NamedTuple):
    """Estimates of a flow's speeds and scales, from which its default grid and time step follow."""

    swirl: float  # the typical speed that the control drives
    slip: float = 0.0  # the greatest speed of a wall
    frequency: float = 0.0  # the highest angular frequency in the forcing
    k: float = 0.0  # the largest horizontal wavenumber in the forcing; 0 if there is no forcing
    rms: float = 0.0  # the r.m.s. amplitude of the forcing
    density_change: float = 0.0  # the typical change that the control makes in the density
    ambient: float = 0.0  # the typical speed of convection or of a base state, with no control
    peak: float = 0.0  # the greatest speed of that uncontrolled motion
    detail: tuple[float, float, float] = (0, 0, 0)  # the nx, ny and nz that resolve a base state

    @property
    def speed(self) -> float:
        """The typical speed of the controlled and the uncontrolled motion together."""
        return math.hypot(self.swirl, self.ambient)


def set_by_ra_and_pr(keys: Mapping[str, Any]) -> set[str]:
    """The names, among ri, re and pe, whose values follow from `ra` and `pr` in `keys`."""
    by_ra = set(Numbers._fields) if keys["base_flow"] == "rest" else {"ri"}
    return (by_ra if keys["ra"] else set()) | ({"pe"} if keys["pr"] else set())


def _interface(name: str, value: Any) -> float:
    """Check the key `interface`: a height strictly between the walls."""
    if abs(height := checks.fixed(name, value, signed=True)) >= 1:
        raise InputError(f"{name}={value} is not between the walls at -1 and 1.")
    return height


def _density(name: str, value: Any) -> Any:
    """Check the key `density`: a profile's name, a function, or samples in one or two axes."""
    if not isinstance(value, Tensor | np.ndarray):
        return checks.one_of(DENSITIES, Callable, dict)(name, value)
    if value.ndim not in (1, 2) or len(value) < 2:
        raise InputError(f"{name} as a tensor must have shape (ny,) or (ny, nx), ny >= 2.")
    return checks.tensor(name, value)


def _base_state(name: str, value: Any) -> Any:
    """Convert a path or number given as `base_state` to text. `Problem` checks the rest."""
    return str(value) if isinstance(value, os.PathLike | int | float) else value


@dataclass(frozen=True, kw_only=True, eq=False)
class Physics(TrackedKeys):
    """The flow.

    `Physics` holds the keys that state a flow between walls at y = -1 and 1: its parameters, its
    geometry, its base flow U(y), its initial density, and the kind of control. `Problem` makes one
    from its own arguments, as `problem.physics`. It cannot be changed. docs/keys.md has the
    defaults.

    A term or scalar that is added to the model may declare more keys, which are attributes too.

    Attributes:
        ri: The bulk Richardson number; negative for a layer that is heated from below. `ri`, `re`
            and `pe` may be scalar tensors, in which J is then differentiable.
        re: The Reynolds number.
        pe: The Peclet number.
        ra: The Rayleigh number, or None. It sets `ri` and, with `base_flow="rest"`, `re` and `pe`
            too, where those are left out or None.
        pr: The Prandtl number, or None. It sets pe = pr * re.
        horizon: The time T at which the objective J is measured.
        k0: The kinetic energy per unit volume of the initial perturbation.
        lx: The length of the channel.
        lz: The span of the channel, or None in two dimensions.
        base_flow: U(y): "poiseuille", "couette", "tanh", "rest", or a Torch function of y. A body
            force holds it steady.
        shear_width: The half-width of the base flow "tanh".
        density: The initial density: "erf", "linear", a Torch function of (x, y), or samples of
            shape (ny,) or (ny, nx) at uniform y in [-1, 1] and uniform x in [0, lx).
        delta: The thickness of the "erf" interface.
        interface: The height of the "erf" interface.
        walls: The condition on the velocity: "no_slip" or "free_slip".
        wall_density: The condition on the density: "no_flux", or "fixed" at the mean value that
            `density` has at each wall.
        base_state: The fields to start from in place of the laminar state, or None. `Problem` takes
            a file, a run folder or a flow, and puts here what it has read.
        control: What is varied: "initial" (the velocity at t = 0), "state" (the density too), or a
            forcing: "wall" (the walls' speeds), "force" or "heating".
        forcing_rms: The r.m.s. of the forcing up to T, or None for the default of its kind.
        forcing_modes: The number of sines in time, sin(j pi t / T), that make up the forcing.
        forcing_k: The largest horizontal wavenumber in the forcing.
        max_power: A cap on the mean net power of the forcing, or None.

    Raises:
        InputError: If a value is not valid, or `ra` or `pr` contradicts `ri`, `re` or `pe`.

    Examples:
        >>> physics = torchmix.Problem(re=100, pr=7, nx=16, ny=24).physics
        >>> physics.pe
        700.0
        >>> physics.velocity(torch.tensor([-1.0, 0.0, 0.5])).tolist()
        [0.0, 1.0, 0.75]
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
        None, _base_state, "a file or run folder to start from, in place of the laminar state"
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
        """Look up the default of a key that an added term or scalar declares, if it is not set."""
        for group in key_groups():
            if name in group.keys():
                return getattr(group, name)
        raise AttributeError(f"Physics has no attribute {name}.")

    @classmethod
    def among(cls, values: dict[str, Any]) -> "Physics":
        """Make a `Physics` from a dict of keys, ignoring those that do not describe the flow.

        Args:
            values: Values by key. They may include the keys that added terms and scalars declare.

        Returns:
            The checked keys, with defaults for those left out.

        Raises:
            InputError: If a value is not valid.
        """
        physics = super().among(values)
        for group in key_groups():
            vars(physics).update(vars(group.among(values)))
        return physics

    @cached_property
    def model(self) -> Model:
        """The fields, wall conditions and terms of this flow's equations, for walls at rest."""
        return Model.of(self)

    def _is_chosen(self, name: str) -> bool:
        """Whether the user chose the value of the key `name` on purpose.

        A default value does not count if every key was given, as it is in the output of
        `Problem.describe` and by `dataclasses.replace`.
        """
        complete = self.given >= set(Physics.keys())
        is_default = getattr(self, name) == getattr(Physics, name)
        return name in self.given and not (complete and is_default)

    @isolation.eager
    def _check_together(self) -> None:
        """Check that the profiles are finite, and set ri, re and pe from `ra` and `pr`."""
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
        """The values that `ra` and `pr` imply for ri, re and pe, by name; empty without them."""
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
        """Whether the walls hold the density at fixed values, and not at zero flux."""
        return self.wall_density == "fixed"

    @property
    def at_walls(self) -> Tensor:
        """The mean of `density` along the bottom wall and along the top wall, of shape (2,)."""
        return self.density_spectrum(WALLS)[:, 0].real

    @property
    def drop(self) -> Tensor:
        """The density difference D across the layer, bottom wall less top, as a scalar tensor."""
        return -self.at_walls.diff()[0]

    @property
    def rayleigh(self) -> float:
        """The Rayleigh number on the layer's full depth, -8 Ri Re Pe D.

        D is the density at the bottom wall less that at the top wall.
        """
        return -8 * math.prod(self.numbers) * float(self.drop.detach()) + 0.0

    def _non_repeating(self, wavenumber: int) -> str:
        """The name of a scalar that does not repeat `wavenumber` times along x at t = 0, or ''."""
        y = torch.linspace(-1, 1, 33, dtype=torch.float64)
        for scalar in self.model.scalars if wavenumber > 1 else ():
            size = checks.members(scalar.initial(self, y)).abs()
            other_modes = size[..., torch.arange(size.shape[-1]) % wavenumber != 0]
            if other_modes.numel() and other_modes.max() > 1e-4 * size.max():
                return "density" if isinstance(scalar, Density) else scalar.name
        return ""

    def repeats(self, wavenumber: int) -> bool:
        """Test whether the initial density, and any other scalar, is periodic in a shorter length.

        Args:
            wavenumber: The number of repeats along the channel.

        Returns:
            True if every scalar has the period lx / `wavenumber`.
        """
        return not self._non_repeating(wavenumber)

    def check_repeats(self, wavenumber: int) -> None:
        """Check that the initial density, and any other scalar, has the period lx / `wavenumber`.

        Args:
            wavenumber: The number of repeats along the channel.

        Raises:
            InputError: If a scalar does not repeat that often.
        """
        if name := self._non_repeating(wavenumber):
            raise InputError(
                f"{name} does not repeat {wavenumber} times along the channel: use wavenumber=1."
            )

    def values(self, names: Sequence[str]) -> dict[str, float]:
        """Read the present values of some parameters, which as tensors may change between calls.

        Args:
            names: The parameters' keys, such as "re".

        Returns:
            A float for each name.

        Raises:
            InputError: If a value is not finite, or a Reynolds or Peclet number is not positive.
        """
        positive = "re", "pe", *(self.model.peclets if set(names) - {*Numbers._fields} else ())
        return {n: checks.number(n, getattr(self, n), signed=n not in positive) for n in names}

    @property
    def numbers(self) -> Numbers:
        """The present values of `ri`, `re` and `pe`, as a named tuple of floats."""
        return Numbers(**self.values(Numbers._fields))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The keys that are parameters of the equations: ri, re, pe, and those of added terms."""
        return tuple(dict.fromkeys(Numbers._fields + self.model.parameters))

    def number_tensor(self, names: Sequence[str] = Numbers._fields) -> Tensor:
        """Stack the values of some parameters in one tensor.

        Args:
            names: The parameters' keys; by default ri, re and pe.

        Returns:
            A float64 tensor on the CPU, of shape (len(names),), differentiable in the parameters
                that were given as tensors.
        """
        given = [getattr(self, name) for name in names]
        if not any(isinstance(number, Tensor) for number in given):
            return torch.tensor(given, dtype=torch.float64, device="cpu")
        pairs = zip(given, self.values(names).values(), strict=True)
        parts = (
            x if isinstance(x, Tensor) else torch.tensor(y, dtype=torch.float64) for x, y in pairs
        )
        return torch.stack([part.cpu().double().reshape(()) for part in parts])

    def parameters(self, cast: Callable[[Tensor], Tensor] = lambda x: x) -> Parameters:
        """Return all the parameters of the equations as scalar tensors, differentiably.

        Args:
            cast: A conversion to the precision and device wanted. Without it they are float64, on
                the CPU.

        Returns:
            A tensor for each of `parameter_names`.
        """
        names = self.parameter_names
        return dict(zip(names, cast(self.number_tensor(names)).unbind(), strict=True))

    def velocity(self, y: Tensor) -> Tensor:
        """Evaluate the base flow U(y).

        Args:
            y: Heights between -1 and 1.

        Returns:
            The streamwise velocity, with the shape of `y`.
        """
        if isinstance(self.base_flow, str):
            return BASE_FLOWS[self.base_flow](y, self.shear_width)
        return checks.call("base_flow", self.base_flow, y).expand_as(y)

    def shear(self, y: Tensor) -> Tensor:
        """Evaluate the shear dU/dy of the base flow, by fourth-order central differences.

        The differences span enough distance to suit a function that is computed in float32.

        Args:
            y: Heights strictly between the walls.

        Returns:
            dU/dy, with the shape of `y` and no gradient.
        """
        step = ((1 - y.abs()) / 3).clamp(max=1e-3)
        near, far = (self.velocity(y + n * step) - self.velocity(y - n * step) for n in (1, 2))
        return ((8 * near - far) / (12 * step)).detach()

    @cached_property
    def scales(self) -> Scales:
        """The estimated speeds and scales of the flow, which set the default grid and time step.

        They are those of a perturbation of energy `k0`, unless `stirred` has replaced them, as
        `Problem` does to allow for its control and for convection.
        """
        return Scales(math.sqrt(2 * self.k0))

    @property
    def free_fall(self) -> float:
        """The speed that buoyancy can give to fluid as the layer overturns; 0 if it is stable."""
        ri = self.numbers.ri
        if ri >= 0 and not self.fixed:
            return 0.0
        y = torch.linspace(-1, 1, 33, dtype=torch.float64)
        weight = ri * checks.members(self.density_spectrum(y))[..., 0].real
        return math.sqrt(2 * float((weight - weight.cummin(-1).values).max()))

    def stirred(self, scales: Scales) -> "Physics":
        """Make a copy of this flow with other estimates of its speeds and scales.

        Args:
            scales: The copy's `scales`.

        Returns:
            The copy. Its equations are the same: only the default grid and time step differ.
        """
        physics = copy.copy(self)
        vars(physics)["scales"] = scales
        return physics

    @property
    def rms(self) -> float:
        """The r.m.s. of the forcing: `forcing_rms` or its default; 0 if there is no forcing."""
        return self.scales.rms

    @isolation.without_grad  # callers cache the result, so a checkpoint must save nothing of it
    def frequencies(self, nx: int, k_y: float, nz: int = 0) -> tuple[float, float, float]:
        """Estimate the fastest rates in the flow on a given grid, which limit the time step.

        Speeds are taken in the solver's frame, which moves with the mean of the base flow.

        Args:
            nx: The number of real Fourier degrees of freedom along x.
            k_y: The largest wall-normal wavenumber of the grid.
            nz: The number of real Fourier degrees of freedom along z; 0 in two dimensions.

        Returns:
            The rates of advection along the channel, of advection across it, and of oscillation by
                buoyancy or forcing. They include empirical factors.
        """
        base_flow = checks.members(self.velocity(torch.linspace(-1, 1, 201, dtype=torch.float64)))
        (swirl, slip, frequency, *_), k_z = self.scales, math.pi * nz / (self.lz or 1)
        if self.lz:  # streaks grow with Re
            swirl *= math.sqrt(max(1, self.numbers.re / 500))
        stream = float((base_flow - base_flow.mean(1, True)).abs().max())
        speed = stream + max(swirl, slip) + self.scales.peak
        if not self.lz:  # 2D vortices grow with Re too, up to a share of the base flow's speed
            swirl = max(swirl, min(swirl * math.sqrt(self.numbers.re / 900), stream / 2.5))
        swirl = math.hypot(swirl, self.scales.ambient)
        return (
            speed * math.pi * nx / self.lx,
            2.5 * swirl * math.hypot(k_y, k_z),
            max(12 * math.sqrt(abs(self.numbers.ri)), 5 * frequency),
        )

    @isolation.eager
    def density_spectrum(self, y: Tensor) -> Tensor:
        """Evaluate the key `density` at some heights, as Fourier coefficients along x.

        Args:
            y: The heights, of shape (n,).

        Returns:
            Complex coefficients of shape (n, modes), for the period lx. The first is the mean.
        """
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
        """Evaluate the key `density` at some heights, on the Fourier modes of a grid.

        Args:
            lattice: The grid's Fourier modes.
            y: The heights, of shape (n,).
            scalar: Another scalar, whose initial profile is wanted in place of the density's.

        Returns:
            Complex coefficients of shape (1, n, modes).
        """
        spectrum = (scalar or Density()).initial(self, y)[None]
        return lattice.take(spectrum, Lattice((self.lx, None), (spectrum.shape[-1], 1)))

    def start_on(self, lattice: Lattice, y: Tensor, scalar: Scalar | None = None) -> Tensor:
        """Evaluate the density at t = 0, from `base_state` if that has one, or else `density`.

        Args:
            lattice: The grid's Fourier modes.
            y: The heights, of shape (n,).
            scalar: Another scalar, which is wanted in place of the density.

        Returns:
            Complex coefficients of shape (1, n, modes).
        """
        name = (scalar or Density).name
        given = self.base_state and self.base_state.scalar_on(name, lattice, y)
        return self.density_on(lattice, y, scalar) if given is None else given

    def wall_values(self) -> dict[str, Tensor]:
        """Find the values at which the walls hold each scalar that has fixed boundary values.

        Returns:
            A tensor (bottom, top) for each such scalar, by its name, such as "rho". It is empty if
                no scalar passes through the walls.
        """
        fixed = (scalar for scalar in self.model.scalars if scalar.fixed)
        return {scalar.name: scalar.initial(self, WALLS)[:, 0].real for scalar in fixed}


def flow_key_groups() -> list[type[Keys]]:
    """The classes that declare the flow's keys: `Physics`, and any of added terms and scalars."""
    return [Physics, *key_groups()]
