"""The flow before any control acts: a `base_state`, and the speeds that arise without a control.

Those speeds, of convection or of the base state, help to set the default grid and time step.
"""

import math
import re
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.grid.interpolation import apply_in_y, interpolate
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import COMPONENTS, Samples
from torchmix.importing import orientation, velocity
from torchmix.importing.source import Source
from torchmix.physics import WALLS, Physics, Scales
from torchmix.schemes.base import Scheme
from torchmix.schemes.snapshots import named_spectra
from torchmix.storage import arrays
from torchmix.support.errors import InputError

# The typical and peak speeds of convection over that of free fall, at Pr = 1.
_CONVECTION = {"no_slip": (0.28, 0.9), "free_slip": (0.52, 1.2)}
_TAIL = 1e-5  # the share of a base state's spectrum that the default grid's top fifth may hold
_ROWS = 512  # intervals of the Chebyshev grid on which a base state's spectrum is measured
_STEP = 1e-5  # the step in y of a centred difference
# Projection on the grid gives a warning if it changes a field at the walls by over `_OFF_WALL` of
# its largest value, or removes over `_LOST` of its mean square.
_OFF_WALL, _LOST = 1e-3, 1e-4


@dataclass(frozen=True, eq=False)
class BaseState:
    """The fields that a problem starts from in place of the laminar state, held in memory.

    If the processes of torchrun have divided `samples`, all must call its methods together.

    Attributes:
        name: How messages refer to it; usually the path of its file.
        samples: The velocity perturbation, and perhaps the density or other scalars.
    """

    name: str
    samples: Samples = field(repr=False)

    @classmethod
    def read(cls, source: Source, physics: Physics) -> "BaseState":
        """Read a base state from `source.init`: a file, or a run folder's final state."""
        name, path = str(source.init), source.init_path
        if path.is_dir() and not (path := path / arrays.FINAL).is_file():
            raise InputError(
                f"base_state={name} has no {arrays.FINAL}: give a finished run. To write one for a "
                f"run of an earlier release, repeat it with task=simulate init={name}."
            )
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fields = velocity.read(replace(source, init=str(path)), physics)
        except InputError as error:
            raise InputError(str(error).replace("init=", "base_state=", 1)) from None
        for warning in caught:
            text = re.sub("^init ", lambda _: f"base_state={name} ", str(warning.message))
            warnings.warn(text, warning.category, stacklevel=2)
        if fields[1:]:
            warnings.warn(
                f"base_state={name} has square arrays, and is read in the order of axes that is "
                "nearer to divergence-free: name them with init_names to be sure.",
                stacklevel=2,
            )
        best = min(fields, key=orientation.divergence) if fields[1:] else fields[0]
        for remark in best.remarks:
            warnings.warn(f"base_state={name} {remark}", stacklevel=2)
        return cls(name, best)

    @cached_property
    def _parts(self) -> dict[str, Tensor]:
        """The base state's Fourier coefficients, under "velocity" and under each scalar's name.

        Each has shape (component, height, Fourier mode).
        """
        scalars = {name: self.samples.spectra([name]) for name in self.samples.scalars}
        return {"velocity": self.samples.spectra()} | scalars

    def _on(self, part: str, lattice: Lattice, y: Tensor) -> Tensor:
        """Interpolate the base state to the Fourier modes of `lattice` and the heights `y`.

        `part` is "velocity" or a scalar's name. The result has shape (component, len(y), modes).
        """
        return interpolate(lattice.take(self._parts[part], self.samples.lattice), self.samples.y, y)

    def velocity_on(self, lattice: Lattice, y: Tensor) -> Tensor:
        """The base state's velocity at the heights `y`, as coefficients of the modes of `lattice`.

        The shape is (component, 1, len(y), Fourier modes).
        """
        return self._on("velocity", lattice, y)[:, None]

    def scalar_on(self, name: str, lattice: Lattice, y: Tensor) -> Tensor | None:
        """A scalar of the base state at the heights `y`, as coefficients of `lattice`'s modes.

        The shape is (1, len(y), Fourier modes). The result is None if there is no scalar `name`.
        """
        return self._on(name, lattice, y) if name in self.samples.fields else None

    @cached_property
    def _powers(self) -> tuple[Tensor, Tensor]:
        """The normalised power spectra of the velocity and of each scalar, about their means.

        The first has shape (field, Chebyshev polynomial in y), and the second (field, Fourier
        mode), with the modes of all the processes.
        """
        lattice = self.samples.lattice
        y = torch.linspace(0, math.pi, _ROWS + 1, dtype=torch.float64).cos()
        waves = torch.cos(torch.arange(_ROWS // 2)[:, None] * y.acos())
        waves[:, [0, -1]] /= 2
        series = waves @ interpolate(
            torch.eye(len(self.samples.y), dtype=y.dtype), self.samples.y, y
        )
        by_row, by_mode = [], []
        for spectra in self._parts.values():
            power = torch.stack([apply_in_y(series, x).abs().square() for x in spectra]).sum(0)
            floor, power[0, 0] = 1e-20 * power[0, 0] + 1e-300, 0
            power /= lattice.total(power.sum() + floor)
            by_row.append(lattice.total(power.sum(1)))
            by_mode.append(lattice.unshared.take(power.sum(0), lattice))
        return torch.stack(by_row), torch.stack(by_mode)

    def share(self, modes: Any) -> float:
        """The largest share of any field's variance that lies in the selected Fourier `modes`."""
        return float(self._powers[1][:, torch.as_tensor(modes)].sum(1).max())

    @cached_property
    def scales(self) -> dict[str, Any]:
        """The base state's speeds and resolution, which help to set the default grid and step.

        "ambient" is its r.m.s. speed, "peak" its largest streamwise speed, and "detail" the nx, ny
        and nz that resolve it.
        """

        def needed(waves: Tensor, powers: Tensor) -> float:
            tails = (torch.bincount(waves, power).flip(0).cumsum(0) for power in powers)
            return max(float((tail > _TAIL).sum()) for tail in tails) / 0.8

        (by_row, by_mode), lattice = self._powers, self.samples.lattice
        along, across = (
            2 * needed(torch.from_numpy(abs(w)), by_mode) for w in lattice.unshared.waves
        )
        rows = min(0.8 * needed(torch.arange(_ROWS // 2), by_row), len(self.samples.y))
        return {
            "ambient": math.sqrt(2 * self.samples.energy),
            "peak": lattice.largest(self.samples.u),
            "detail": (along, rows, across),
        }

    @cached_property
    def unevenness(self) -> float:
        """The horizontal variance of the base state's density, averaged over its sampled heights.

        It is 0 if the base state has no density.
        """
        if (rho := self._parts.get("rho")) is None:
            return 0.0
        y, waves = self.samples.y, pad(rho[..., 1:], (1, 0))
        return self.samples.lattice.mean_square(waves, torch.ones_like(y) / len(y))

    def check_fits(self, physics: Physics) -> None:
        """Raise `InputError` if the base state has other lengths than the flow, or extra fields."""
        lx, lz = self.samples.lx, self.samples.lz
        if not math.isclose(lx, physics.lx) or (lz and not math.isclose(lz, physics.lz or 0)):
            raise InputError(f"base_state={self.name} needs lx={lx:.8g} and lz={lz}: give those.")
        if extra := ", ".join(
            name for name in self.samples.fields if name not in physics.model.fields
        ):
            raise InputError(f"base_state={self.name} has {extra}, which this flow lacks.")

    def repeats(self, cell: tuple[int, int]) -> bool:
        """Whether the base state repeats `cell[0]` times along x and `cell[1]` times along z."""
        m, n = self.samples.lattice.unshared.waves
        return self.share((m % cell[0] != 0) | (n % cell[1] != 0)) < _LOST**2

    def warn_if_projected(self, scheme: Scheme, state: Tensor) -> None:
        """Warn if `state`, the base state's projection on the grid, differs notably from it."""
        lattice, weights = self.samples.lattice, pad(scheme.weights, (0, 2))
        y = torch.cat([scheme.y, WALLS])
        kept = named_spectra(scheme, state, y)
        physics, points = scheme.physics, lattice.points(2)
        fixed = physics.wall_values()
        for part, spectra in self._parts.items():
            scalar, given = part != "velocity", self._on(part, lattice, y)
            what, size = ("density" if part == "rho" else part), "variance" if scalar else "energy"
            own = torch.cat([kept[n] for n in ([part] if scalar else COMPONENTS[: len(spectra)])])
            missed = given - lattice.take(own.cpu().to(torch.complex128), scheme.lattice)
            given[..., 0] -= scalar * (given[..., 0] * weights).sum()
            lost, whole = (lattice.mean_square(x, weights) for x in (missed, given))
            lost /= whole + 1e-20
            held = part in fixed or not scalar  # otherwise the walls have no value to keep
            off, peak = (
                lattice.largest(lattice.planes(x, points)) for x in (missed[:, -2:], given)
            )
            if lost > _LOST or held * off > _OFF_WALL * peak + 1e-6:
                cause, remedy = self._cause_of_loss(part, physics, weights, y, lost)
                warnings.warn(
                    f"base_state={self.name} {cause}, so its {what} is projected. That removes "
                    f"{100 * min(lost, 1):.3g}% of its {size}"
                    + f", and changes it by up to {off:.3g} at the walls" * held
                    + f": {remedy}.",
                    stacklevel=4,
                )

    def _cause_of_loss(
        self, part: str, physics: Physics, weights: Tensor, y: Tensor, lost: float
    ) -> tuple[str, str]:
        """Diagnose why projection on the grid changes the velocity or a scalar: (cause, remedy).

        The grid is blamed only if the samples meet the wall conditions and are divergence-free. `y`
        ends with the two walls, and `lost` is the share of the mean square that is removed.
        """
        lattice = self.samples.lattice
        given = self._on(part, lattice, y)

        def largest(spectra: Tensor) -> float:
            return lattice.largest(lattice.planes(spectra, lattice.points(2)))

        def misses_walls(excess: Tensor) -> bool:
            return largest(excess) > _OFF_WALL * largest(given) + 1e-6

        finer = f"raise nx{', nz' * bool(physics.lz)} and ny, or leave them to their defaults"
        grid = "has finer detail than this grid holds", finer
        if part != "velocity":
            if (values := physics.wall_values().get(part)) is not None:
                walls = given[:, -2:].clone()
                walls[..., 0] -= values.detach() * lattice.has_mean
                if misses_walls(walls):
                    key = "density" if part == "rho" else part
                    return f"does not fit wall_{key}=fixed", f"check {key} and init_{key}"
            return grid
        above, below = (self._on(part, lattice, y + step) for step in (_STEP, -_STEP))
        slopes = (above - below) / (2 * _STEP)
        slip = physics.walls == "free_slip"
        along_walls = [n for n, name in enumerate(COMPONENTS[: len(given)]) if name != "v"]
        sheared = slip and largest(slopes[along_walls, -2:]) > 0.05 * largest(slopes) + 1e-6
        if sheared or misses_walls(given[1:2, -2:] if slip else given[:, -2:]):
            return f"does not fit walls={physics.walls}", "check the field, walls and subtract_base"
        along = [
            1j * k * x for k, x in zip((lattice.kx, lattice.kz), given[along_walls], strict=False)
        ]
        terms = torch.stack([slopes[1], *along])
        divergence, whole = (lattice.mean_square(x, weights) for x in (terms.sum(0), terms))
        if divergence > max(lost / 10, _LOST) * whole:
            return "is not divergence-free", "check its components, axes and units"
        return grid


def with_ambient(scales: Scales, physics: Physics) -> Scales:
    """Add the speeds of uncontrolled motion to the estimates that set the default grid and step.

    `scales` has the estimates for the control alone. The result also has the typical and the peak
    speed of convection or of a base state, and the resolution that a base state needs.
    """
    _, re, pe = physics.numbers
    speed = physics.free_fall * max(pe / re, 0.01) ** -0.1
    ambient, peak = (share * speed for share in _CONVECTION[physics.walls])
    if base := physics.base_state:
        scales = scales._replace(**base.scales)
        slump = math.sqrt(2 * abs(physics.numbers.ri) * base.unevenness)  # as isopycnals level out
        ambient, peak = max(ambient, slump), max(peak, 2 * slump)
    return scales._replace(ambient=max(ambient, scales.ambient), peak=max(peak, scales.peak))
