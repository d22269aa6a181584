"""The velocity in a file or run folder, as a perturbation in the channel's units."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad

from torchmix.io import layout, readers
from torchmix.io.arrays import FIELDS, VELOCITY
from torchmix.io.atomic import check_version
from torchmix.io.velocity import Velocity
from torchmix.physics import Physics
from torchmix.support import checks
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, key


def _walls(name: str, height: Any) -> list[float]:
    try:
        bottom, top = (checks.number(name, wall, signed=True) for wall in height)
    except (TypeError, ValueError):
        bottom = top = 0.0
    if not bottom < top or isinstance(height, str):
        raise InputError(
            f"{name}={height} must be [bottom,top]: the file's y at the two walls, the "
            "smaller first. If its y points down, save it with y and v upwards."
        )
    return [bottom, top]


@dataclass(frozen=True, kw_only=True, eq=False)
class Source(Keys):
    """Starting from a file."""

    init: str | None = key(
        None,
        checks.text,
        "a run folder, a file (.npz, NetCDF, Dedalus, .mat, text table), or mode: the least stable",
    )
    snapshot: int | None = key(
        None, checks.whole(-(10**9), 10**9), "which time of init, counted from 0; null: the last"
    )
    subtract_base: bool | None = key(
        None, checks.flag, "true if init includes the base flow; null: stop if it seems to"
    )
    init_height: list[float] | None = key(
        None, _walls, "[bottom,top]: where the walls are, in the units of init; null: at -1 and 1"
    )
    init_speed: float | None = key(
        None, checks.number, "the unit of velocity, in the units of init; null: 1"
    )


def read(source: Source, physics: Physics) -> list[Velocity]:
    """The perturbation velocity in a file or run folder: each possible reading of it."""
    file, subtract_base = Path(str(source.init)).expanduser(), source.subtract_base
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
        fields = layout.arrange(
            contents, physics.lx, source.snapshot, source.init_height, source.init_speed
        )
        return [_with_walls(_perturbation(field, physics, subtract_base)) for field in fields]
    except InputError as error:
        raise InputError(f"init={source.init}: {error}") from None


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
