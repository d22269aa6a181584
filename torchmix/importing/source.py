"""`Source`: the keys that name a file to start from, and say how to read it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchmix.importing import naming
from torchmix.support import checks
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, key


def _pair(name: str, values: Any) -> tuple[float, float]:
    """Return `values` as two finite floats, or (0, 0) if they are anything else."""
    try:
        bottom, top = (checks.number(name, value, signed=True) for value in values)
    except (TypeError, ValueError):
        return 0.0, 0.0
    return (0.0, 0.0) if isinstance(values, str) else (bottom, top)


def _walls(name: str, height: Any) -> list[float]:
    """Check the value of `init_height`: two numbers, the smaller first."""
    bottom, top = _pair(name, height)
    if not bottom < top:
        raise InputError(
            f"{name}={height} must be [bottom,top]: the file's y at the two walls, the "
            "smaller first. If its y points down, save it with y and v upwards, or give y the "
            "attribute positive=down."
        )
    return [bottom, top]


def _wall_values(name: str, values: Any) -> list[float]:
    """Check the value of `init_density`: two different numbers."""
    bottom, top = _pair(name, values)
    if bottom == top:
        raise InputError(
            f"{name}={values} must be [bottom,top]: two different values of the file's scalar, "
            "such as the temperatures of the two walls."
        )
    return [bottom, top]


@dataclass(frozen=True, kw_only=True, eq=False)
class Source(Keys):
    """Starting from a file.

    These keys name the file, choose among its times and arrays, and give its units. docs/files.md
    describes each.
    """

    init: str | None = key(
        None,
        checks.text,
        "a run folder, a file (.npz, NetCDF, Dedalus, .mat, text), noise, or mode (least stable)",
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
    init_names: list[str] | None = key(
        None,
        naming.check,
        "which array or column of init is which, and their axes: {u:U_mean,v:V_mean,axes:yx}",
    )
    init_density: list[float] | None = key(
        None,
        _wall_values,
        "[bottom,top]: the values of init's scalar (say T) that map to density's wall values",
    )
    init_with: str | None = key(
        None, checks.text, "a second file, with the fields or coordinates that init lacks"
    )
    init_trajectory: int | None = key(
        None,
        checks.whole(-(10**9), 10**9),
        "which of several trajectories in init, counted from 0; null: the last",
    )

    @property
    def init_path(self) -> Path:
        """The file or folder that `init` names."""
        return Path(str(self.init)).expanduser()
