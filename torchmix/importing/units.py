"""A file's units, and which of its rows lie between the walls."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np

from torchmix.importing.contents import named, warn
from torchmix.importing.opening import File
from torchmix.support.errors import InputError

_GHOSTS = 5  # the most rows beyond each wall that are taken for ghost cells unasked
_SPELLINGS = {  # applied in turn, they bring "metres per second", "m/s" and "m s^-1" to "ms-1"
    "met(er|re)s?|milli": "m",
    "centi": "c",
    "kilo": "k",
    "micro|\N{GREEK SMALL LETTER MU}": "u",
    "sec(ond)?s?": "s",
    "pix(els?)?": "px",
    r"(?:/|_|\bper\b)\s*([a-z]+)": r"\1-1",
    "\N{MINUS SIGN}": "-",
    r"[^\w-]": "",
    "^(-|1|none|unitless|dimensionless|non-?dim(ensional)?)$": "",
}


def _standard_spelling(unit: str) -> str:
    """One spelling for each unit, and "" for a number that has none."""
    unit = unicodedata.normalize("NFKC", unit).lower()
    for pattern, replacement in _SPELLINGS.items():
        unit = re.sub(pattern, replacement, unit)
    return unit


def check(file: File, components: Collection[str]) -> None:
    """Compare the units that the file states."""
    contents, source = file.contents, file.source
    for names in (named(contents, "[xyz]"), components):
        units = {n: contents[n].unit for n in names if _standard_spelling(contents[n].unit)}
        stated = ", ".join(f"{name} in {unit}" for name, unit in units.items())
        if len(set(map(_standard_spelling, units.values()))) > 1:
            raise InputError(f"it has {stated}: save them in the same unit.")
    if units and source.init_height and source.init_speed is None:
        warn(f"has {stated}, which are not rescaled: pass init_speed=, the unit of velocity.")


def heights(y: Any, file: File) -> Any:
    return (unrounded(y) - (file.source.init_height or [-1.0])[0]) / file.half - 1


def between_walls(given: Any, name: str, blank: Any, file: File) -> tuple[Any, Any]:
    """Ascending y between the walls, and which rows those are. `blank` rows hold no values."""
    y, height = heights(given, file), file.source.init_height
    outside = np.abs(y) > 1 + slack(y)
    keep = ~outside & ~(blank & (np.abs(y) > 1 - slack(y)))  # a masked wall is no loss
    rows = np.flatnonzero(keep)[np.argsort(y[keep])]
    ghosts = (y[outside] < 0).sum() == (y[outside] > 0).sum() <= min(_GHOSTS, len(rows) / 4)
    if not (height or ghosts or blank[outside].all()) or not spans(y[rows]):
        walls = f"the walls of init_height=[{height[0]:g},{height[1]:g}]" if height else "-1 and 1"
        raise InputError(
            f"{name} runs from {given.min():.6g} to {given.max():.6g}, but must come within one "
            f"spacing of {walls}, without repeats. For a file in other units, pass "
            "init_height=[bottom,top], the positions of its walls, and init_speed=, its unit of "
            "velocity. If it covers only part of the channel, extend it to the walls."
        )
    if not blank[outside].all():
        warn(
            f"has {outside.sum()} rows beyond the walls, which are dropped: if the walls are "
            "elsewhere, say where with init_height=[bottom,top]."
        )
    y, gaps = y[rows], np.diff(y[rows])
    if (wide := np.flatnonzero(gaps[1:-1] > 2.5 * np.maximum(gaps[:-2], gaps[2:]))).size:
        warn(
            f"has no rows from y={y[wide[0] + 1]:.3g} to {y[wide[0] + 2]:.3g}: the gap is "
            "filled by interpolation."
        )
    return y, rows


def unrounded(points: Any) -> Any:
    """Equally spaced points, if these are such points written with few decimals."""
    rank = points.argsort().argsort()
    spacing, start = np.polyfit(rank, points, 1)
    line = start + spacing * rank
    last_digit = next((10.0**-n for n in range(9) if (points.round(n) == points).all()), 0)
    rounded = 1e-9 * spacing < np.abs(line - points).max() < 0.75 * last_digit < 0.25 * spacing
    return line if rounded else points


def slack(y: Any) -> float:
    """How far from a wall a row may be, and still be on it."""
    return float(1e-5 + 0.02 * np.diff(np.sort(y)).min())


def spans(y: Any) -> bool:
    """Whether ascending y comes within one spacing of each wall, and does not pass it."""
    gaps = np.diff(y)
    if len(y) < 4 or gaps.min() <= 0 or max(-y[0], y[-1]) > 1 + slack(y):
        return False
    return bool(y[0] + 1 <= 1.03 * gaps[0] and 1 - y[-1] <= 1.03 * gaps[-1])
