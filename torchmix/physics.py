"""The flow to be mixed: parameters, base flow and initial density (paper, section 2.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix import checks
from torchmix.errors import InputError
from torchmix.interpolation import interpolate, to_spectrum

BASE_FLOWS: dict[str, Callable[[Tensor, float], Tensor]] = {
    "poiseuille": lambda y, width: 1 - y**2,
    "couette": lambda y, width: y,
    "tanh": lambda y, width: torch.tanh(y / width),
    "rest": lambda y, width: torch.zeros_like(y),
}
DENSITIES = ("erf", "linear")
_DENSITY_SAMPLES_IN_X = 2048


class Numbers(NamedTuple):
    """The three numbers in the equations of motion."""

    ri: float
    re: float
    pe: float


def _call(key: str, function: Callable[..., Any], *where: Tensor) -> Tensor:
    """A user's function in float64. A module may insist on its own dtype, or on equal shapes."""
    weight = next(function.parameters(), None) if isinstance(function, torch.nn.Module) else None
    device, errors = "cpu" if weight is None else weight.device, []
    for points in (where, torch.broadcast_tensors(*where)):
        for dtype in (torch.float64, torch.float32):
            try:
                values = function(*(axis.to(dtype).to(device) for axis in points))
                return checks.tensor(key, values).cpu().double()
            except (RuntimeError, TypeError) as error:
                errors.append(error)
    raise InputError(f"{key} failed ({errors[0]}): check that function.") from errors[0]


@dataclass(frozen=True, kw_only=True, eq=False)
class Physics:
    """Everything that defines the flow, and nothing about how it is computed.

    Attributes:
        ri, re, pe: bulk Richardson, Reynolds and Peclet numbers; floats or scalar tensors.
        horizon: the target time T.
        k0: kinetic energy density of the initial perturbation, mean(|u0|^2) / 2.
        lx: channel length. The walls are at y = -1 and 1.
        delta, interface: thickness and height of the interface of `density="erf"`.
        base_flow: U(y), a name or a Torch function of y. A body force holds it steady.
        shear_width: half-width of `base_flow="tanh"`.
        density: a name, a Torch function of (x, y), or samples of shape (ny,) or (ny, nx) at
            uniform y in [-1, 1] and uniform x in [0, lx).
    """

    ri: float | Tensor = 0.1
    re: float | Tensor = 500.0
    pe: float | Tensor = 500.0
    horizon: float = 10.0
    k0: float = 0.01
    lx: float = 4 * math.pi
    delta: float = 0.025
    interface: float = 0.0
    base_flow: str | Callable[[Tensor], Tensor] = "poiseuille"
    shear_width: float = 0.2
    density: str | Tensor | Callable[[Tensor, Tensor], Tensor] = "erf"

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {}
        for key in ("ri", "re", "pe", "horizon", "k0", "lx", "delta", "shear_width", "interface"):
            value = getattr(self, key)
            plain = checks.number(key, value, zero=key == "ri", signed=key == "interface")
            if isinstance(value, Tensor) and key in Numbers._fields:
                continue
            if isinstance(value, Tensor) and value.requires_grad:
                raise InputError(
                    f"{key} cannot require grad: only ri, re, pe, density and base_flow can."
                )
            clean[key] = plain
        if abs(clean["interface"]) >= 1:
            raise InputError(f"interface={self.interface} is not between the walls at -1 and 1.")
        if not callable(self.base_flow):
            clean["base_flow"] = checks.choice("base_flow", self.base_flow, BASE_FLOWS)
        if isinstance(self.density, np.ndarray):
            object.__setattr__(self, "density", torch.tensor(self.density.copy()))
        if isinstance(self.density, Tensor):
            if self.density.ndim not in (1, 2) or len(self.density) < 2:
                raise InputError("density as a tensor must have shape (ny,) or (ny, nx), ny >= 2.")
        elif not callable(self.density):
            clean["density"] = checks.choice("density", self.density, DENSITIES)
        for key, value in clean.items():
            object.__setattr__(self, key, value)
        y = torch.linspace(-1, 1, 33, dtype=torch.float64)
        for key, sample in (("base_flow", self.velocity), ("density", self.density_spectrum)):
            if not sample(y).isfinite().all():
                raise InputError(f"{key} is not finite everywhere in the channel: check it.")

    @classmethod
    def keys(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    def check_repeats(self, wavenumber: int) -> None:
        """Refuse a `wavenumber` that would cut part of the initial density away."""
        size = self.density_spectrum(torch.linspace(-1, 1, 33, dtype=torch.float64)).detach().abs()
        foreign = size[:, torch.arange(size.shape[1]) % wavenumber != 0]
        if foreign.numel() and foreign.max() > 1e-4 * size.max():
            raise InputError(
                f"density does not repeat {wavenumber} times along the channel: use wavenumber=1."
            )

    @property
    def numbers(self) -> Numbers:
        """The present values of ri, re and pe, which as tensors may change between calls."""
        return Numbers(
            checks.number("ri", self.ri, signed=True),
            checks.number("re", self.re),
            checks.number("pe", self.pe),
        )

    def number_tensor(self) -> Tensor:
        """`numbers` in float64, differentiable in those that were given as tensors."""
        pairs = zip((self.ri, self.re, self.pe), self.numbers, strict=True)
        parts = (
            x if isinstance(x, Tensor) else torch.tensor(y, dtype=torch.float64) for x, y in pairs
        )
        return torch.stack([part.cpu().double().reshape(()) for part in parts])

    def velocity(self, y: Tensor) -> Tensor:
        """The base flow U(y)."""
        if isinstance(self.base_flow, str):
            return BASE_FLOWS[self.base_flow](y, self.shear_width)
        return _call("base_flow", self.base_flow, y).expand_as(y)

    def shear(self, y: Tensor) -> Tensor:
        """dU/dy at interior points, by fourth-order differences over steps that suit float32."""
        step = ((1 - y.abs()) / 3).clamp(max=1e-3)
        near, far = (self.velocity(y + n * step) - self.velocity(y - n * step) for n in (1, 2))
        return ((8 * near - far) / (12 * step)).detach()

    def frequencies(self, nx: int, k_y: float) -> tuple[float, float, float]:
        """Estimates of the fastest advection along and across the channel, and of buoyancy waves.

        `k_y` is the grid's largest wall-normal wavenumber. The frame moves with the mean of U.
        """
        base_flow = self.velocity(torch.linspace(-1, 1, 201, dtype=torch.float64)).detach()
        swirl = math.sqrt(2 * self.k0)
        speed = float((base_flow - base_flow.mean()).abs().max()) + swirl
        return (
            speed * math.pi * nx / self.lx,
            2.5 * swirl * k_y,
            12 * math.sqrt(abs(self.numbers.ri)),
        )

    def density_spectrum(self, y: Tensor) -> Tensor:
        """The initial density as a `Profile` over the whole channel."""
        column = y[:, None]
        if isinstance(self.density, Tensor):
            samples = self.density.cpu().double().reshape(len(self.density), -1)
            values = interpolate(samples, torch.linspace(-1, 1, len(samples), dtype=y.dtype), y, 4)
        elif callable(self.density):
            x = torch.arange(_DENSITY_SAMPLES_IN_X, dtype=y.dtype) * self.lx / _DENSITY_SAMPLES_IN_X
            values = _call("density", self.density, x[None, :], column) + 0 * column
        elif self.density == "linear":
            values = -column / 2
        else:
            values = -torch.erf((column - self.interface) / self.delta) / 2
        return to_spectrum(values)
