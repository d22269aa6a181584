"""A velocity file as a control: projected onto divergence-free fields that vanish at the walls."""

import logging
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix import checks
from torchmix import control as controls
from torchmix.errors import InputError
from torchmix.interpolation import change_cell
from torchmix.io import layout, readers
from torchmix.io.arrays import FIELDS, VELOCITY
from torchmix.io.atomic import check_version
from torchmix.physics import Physics
from torchmix.schemes.base import Scheme
from torchmix.velocity import Velocity

log = logging.getLogger(__name__)
_NOTABLE, _HOPELESS = 0.01, 0.99  # shares of the energy that projection removes


def read(
    path: str | os.PathLike[str],
    physics: Physics,
    snapshot: int | None,
    subtract_base: bool | None,
    *,
    height: Sequence[float] | None = None,
    speed: float | None = None,
) -> list[Velocity]:
    """The perturbation velocity in a file or run folder: each possible reading of it.

    `height` has the positions of the walls, and `speed` the unit of velocity, in the file's units.
    """
    walls = None if height is None else _walls(height)
    speed = None if speed is None else checks.number("init_speed", speed)
    if isinstance(snapshot, bool) or not isinstance(snapshot, Integral | None):
        raise InputError(f"snapshot={snapshot!r} is not a whole number: 0 is the first time.")
    file = Path(path).expanduser()
    file = file / VELOCITY if file.is_dir() else file
    try:
        if not file.is_file():
            raise InputError(f"{file} does not exist: give a velocity file or a finished run.")
        contents = readers.read(file)
        if "format_version" in contents:  # one of ours
            check_version(file, contents["format_version"].values.item(0))
            if "u" not in contents:
                raise InputError(
                    f"this file of a run holds no velocity: give the run's folder for t = 0, or "
                    f"its {FIELDS} (written with netcdf=true) and snapshot= for a later time."
                )
            if contents["u"].values.ndim == 2 and not contents["u"].axes:
                contents["u"] = replace(contents["u"], axes=("y", "x"))
            subtract_base = subtract_base or False
        fields = layout.arrange(contents, physics.lx, snapshot, walls, speed)
        return [_with_walls(_perturbation(field, physics, subtract_base)) for field in fields]
    except InputError as error:
        raise InputError(f"init={path}: {error}") from None


def _walls(height: Any) -> layout.Walls:
    try:
        bottom, top = (checks.number("init_height", wall, signed=True) for wall in height)
    except (TypeError, ValueError):
        bottom = top = 0.0
    if not bottom < top or isinstance(height, str):
        raise InputError(
            f"init_height={height} must be [bottom,top]: the file's y at the two walls, the "
            "smaller first. If its y points down, save it with y and v upwards."
        )
    return bottom, top


def _with_walls(field: Velocity) -> Velocity:
    """Add the no-slip walls if the samples stop short of them: extrapolation amplifies noise."""
    y = field.y
    below, above = int(y[0] + 1 > 0.3 * (y[1] - y[0])), int(1 - y[-1] > 0.3 * (y[-1] - y[-2]))
    u, v = (pad(part, (0, 0, below, above)) for part in (field.u, field.v))
    return replace(field, y=torch.cat([-y.new_ones(below), y, y.new_ones(above)]), u=u, v=v)


def _perturbation(field: Velocity, physics: Physics, subtract_base: bool | None) -> Velocity:
    base = physics.velocity(field.y)
    if subtract_base:
        return replace(field, u=field.u - base[:, None])
    share = torch.trapezoid(field.u.mean(1) * base, field.y) / torch.trapezoid(base**2, field.y)
    if subtract_base is None and share > 0.6:
        raise InputError(
            f"u seems to include the base flow (its mean is {share:.2f} U), and torchmix takes the "
            "perturbation. Pass subtract_base=true to remove U, or subtract_base=false to keep it."
        )
    return field


def _project(field: Velocity, scheme: Scheme) -> tuple[Tensor, float]:
    """The nearest control, and the share of the energy in what it leaves out."""
    batch = controls.project(scheme, field.profile)
    given = field.profile(scheme.y)
    modes = max(given.shape[-1], scheme.modes * scheme.wavenumber)
    given = change_cell(given, 1, 1, modes)
    kept = change_cell(controls.profile(scheme, batch)(scheme.y), scheme.wavenumber, 1, modes)

    def energy(spectrum: Tensor) -> float:
        power = spectrum.abs().square() * scheme.weights[:, None]
        return float(2 * power.sum() - power[..., 0].sum())

    return batch[0], energy(given - kept) / energy(given) if given.any() else 0.0


def to_control(fields: list[Velocity], scheme: Scheme, name: object) -> Tensor:
    """Project what `read` returned, and say how much that removed."""
    results = [_project(field, scheme) for field in fields]
    flipped = len(results) == 2 and results[1][1] < results[0][1] / 2
    if len(results) == 2:
        warnings.warn(
            f"init={name} is ambiguous: its arrays are square. They are read as "
            f"{'(x, y), which is nearer to divergence-free' if flipped else '(y, x)'}.",
            stacklevel=3,
        )
    control, removed = results[flipped]
    message = (
        f"init={name}: projection onto this grid's divergence-free, no-slip fields removed "
        f"{100 * removed:.3g}% of the energy"
    )
    advice = "check the field, and nx, ny and wavenumber"
    if removed > _HOPELESS:
        raise InputError(f"{message}: {advice}.")
    if removed > _NOTABLE:
        warnings.warn(f"{message}: {advice}.", stacklevel=3)
    else:
        log.info("%s.", message)
    return control
