"""Moving arrays from a file's grid, in its units of length, to `Samples` over the channel.

Rows beyond the walls are dropped, and so are halos: columns that repeat those a period away. Holes
are filled, and the file's period is repeated to fill the channel, with its origin moved to x = z =
0.
"""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.importing import holes
from torchmix.importing.axes import Reading
from torchmix.importing.contents import named, warn
from torchmix.importing.opening import File
from torchmix.support.errors import InputError

OTHER = {"y": "z", "z": "y"}
_GHOSTS = 5  # without init_height, the most rows beyond each wall that count as ghost cells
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
# For x and z: the key of its length, what messages call that, and its axis in the samples
_PERIODIC = (("lx", "channel length", -1), ("lz", "span", -3))


def on_channel(parts: dict[str, Reading], normal: str, file: File) -> Samples:
    """Resample a file's arrays at ascending t and y, and uniform x and z over the whole channel.

    `normal` is the file's wall-normal axis, "y" or "z"; an array without it, a wall's, gets one
    row. NaN is filled in. If "u" is among `parts`, they are the streamwise, wall-normal and
    spanwise velocity, in that order. Only x, y and z are scaled to the channel's units, not t or
    the values.
    """
    t, order = _times(parts)
    samples = {name: _scaled(reading, normal, file) for name, reading in parts.items()}
    grids = [[y, *axes.values()] for y, axes, _ in samples.values()]
    shared = all(all(map(np.array_equal, grid, grids[0])) for grid in grids)
    fields, lengths = [], (file.physics.lx, file.physics.lz)
    times = [] if t is None else [t.numpy()]
    for names in [list(parts)] if shared else [[name] for name in parts]:
        y, axes, _ = samples[names[0]]
        stacked = np.stack([samples[name][2][order] for name in names])
        period, cell, phases = _one_period(stacked, axes, lengths)
        holes.report(period, names)
        for name, values in zip(names, period, strict=True):
            if "u" in parts and np.isnan(values).any():
                values[:] = _filled_to_walls(values, y, list(parts).index(name), file)
            else:
                values[:] = holes.filled(values, [*times, None, y, None])
        modes = cell.spectrum(torch.tensor(period if cell.spanwise else period.squeeze(-3)))
        spectra = dict(zip(names, cell.whole.take(modes * phases, cell), strict=True))
        fields.append(Samples.of_spectra(spectra, cell.whole, torch.from_numpy(y), t))
    return fields[0] if shared else on_one_grid(fields)


def _times(parts: dict[str, Reading]) -> tuple[Tensor | None, Any]:
    """The arrays' common times, ascending, and the index that sorts them; (None, ...) if none."""
    times, *others = (part.grid.get("t", np.zeros(0)) for part in parts.values())
    if not len(times):
        return None, ...
    if times.dtype.kind not in "fiu" or not np.isfinite(times).all():
        raise InputError("t holds NaN, infinity or text: save finite times.")
    if not all(np.array_equal(times, other) for other in others):
        raise InputError("its components or walls have different times: save them at the same t.")
    t, order = torch.tensor(times.tolist(), dtype=torch.float64).sort()
    if (repeated := t[1:][t.diff() <= 1e-12 * (t[-1] - t[0])]).numel():
        raise InputError(f"the time t={repeated[0]:.8g} is repeated: keep each time once.")
    return t, order.numpy()


def _filled_to_walls(values: Any, y: Any, direction: int, file: File) -> Any:
    """Fill the holes of a velocity component (z, y, x) so that it meets the walls' conditions.

    `direction` is 0, 1 or 2 for u, v or w. The perturbation vanishes at a wall, except that u and w
    have no shear at a free-slip one.
    """
    share = (file.source.init_speed or 1) * bool(file.source.subtract_base and direction == 0)
    base = share * file.physics.velocity(torch.from_numpy(y)).detach().numpy()[:, None]
    below, above = int(y[0] > wall_tolerance(y) - 1), int(y[-1] < 1 - wall_tolerance(y))
    if file.physics.walls == "free_slip" and direction != 1:
        rows = np.arange(len(y))  # mirroring the rows in each wall gives zero shear there
        lower, upper = rows[1 - below :][::-1], rows[: len(y) - 1 + above][::-1]
        whole, below = (values - base)[:, np.r_[lower, rows, upper]], len(lower)
        heights = np.r_[-2 - y[lower], y, 2 - y[upper]]
    else:
        whole = np.pad(values - base, ((0, 0), (below, above), (0, 0)))
        whole[:, [0, -1]] = np.nan_to_num(whole[:, [0, -1]])
        heights = np.r_[[-1] * below, y, [1] * above]
    return holes.filled(whole, [None, heights, None])[:, below : below + len(y)] + base


def on_one_grid(parts: list[Samples]) -> Samples:
    """Merge `Samples` that have different grids, such as staggered components, onto one.

    It has the most Fourier modes of any, and the y of the first unless another has at least two
    more rows.
    """
    finest = max((part.y for part in parts), key=len)
    y = finest if len(finest) > len(parts[0].y) + 1 else parts[0].y
    along, across = map(max, zip(*(part.lattice.counts for part in parts), strict=True))
    lattice, fields = replace(parts[0].lattice, counts=(along, across)), dict[str, Tensor]()
    for part in (part.at_heights(y) for part in parts):
        if (own := part.lattice) != lattice:
            spectra = {n: lattice.take(part.spectrum(f), own) for n, f in part.fields.items()}
            part = Samples.of_spectra(spectra, lattice, y, part.t)
        fields |= part.fields
    return replace(part, fields=fields)


def _scaled(reading: Reading, normal: str, file: File) -> tuple[Any, dict[str, Any], Any]:
    """Scale one array's coordinates to half-widths, and keep the rows between the walls.

    Returns ascending y; the streamwise and spanwise points by the file's names, None for an absent
    axis; and the values ([t], z, y, x).
    """
    grid, span = reading.grid, OTHER[normal]
    order = [*{"t"}.intersection(grid), span, normal, "x"]
    values = reading.along(order)
    for axis in [axis for axis in order[-3:] if axis in grid]:
        least = 4 if normal in grid and axis != span else 2
        if len(grid[axis]) < least or not np.isfinite(grid[axis]).all():
            raise InputError(f"{axis} must list at least {least} grid points, all finite.")
    y, rows = np.zeros(1), np.zeros(1, int)
    if normal in grid:
        blank = np.moveaxis(np.isnan(values), -2, 0).reshape(len(grid[normal]), -1).all(1)
        y, rows = _between_walls(grid[normal], normal, blank, file)
    axes = {a: _unrounded(grid[a]) / file.half_width if a in grid else None for a in ("x", span)}
    return y, axes, values[..., rows, :]


# A file's units, and which of its rows lie between the walls


def _standard_spelling(unit: str) -> str:
    """Normalise the spelling of a unit, so that "m/s" equals "m s^-1"; "" if dimensionless."""
    unit = unicodedata.normalize("NFKC", unit).lower()
    for pattern, replacement in _SPELLINGS.items():
        unit = re.sub(pattern, replacement, unit)
    return unit


def check_units(file: File, components: Collection[str]) -> None:
    """Refuse a file whose coordinates, or whose `components`, state different units.

    Also warn if the components have a unit, and `init_height` is given without `init_speed`.
    """
    contents, source = file.contents, file.source
    for names in (named(contents, "[xyz]"), components):
        units = {n: contents[n].unit for n in names if _standard_spelling(contents[n].unit)}
        stated = ", ".join(f"{name} in {unit}" for name, unit in units.items())
        if len(set(map(_standard_spelling, units.values()))) > 1:
            raise InputError(f"it has {stated}: save them in the same unit.")
    if units and source.init_height and source.init_speed is None:
        warn(f"has {stated}, which are not rescaled: pass init_speed=, the unit of velocity.")


def heights(y: Any, file: File) -> Any:
    """Convert a file's wall-normal coordinate to the channel's, with the walls at -1 and 1."""
    return (_unrounded(y) - (file.source.init_height or [-1.0])[0]) / file.half_width - 1


def _between_walls(given: Any, name: str, blank: Any, file: File) -> tuple[Any, Any]:
    """Select a file's rows between the walls: return their ascending y and their indices.

    `given` is the file's wall-normal coordinate, called `name`, and `blank` marks the rows that
    hold no values. Raises InputError if the rows do not reach both walls.
    """
    y, height = heights(given, file), file.source.init_height
    outside = np.abs(y) > 1 + wall_tolerance(y)
    keep = ~outside & ~(
        blank & (np.abs(y) > 1 - wall_tolerance(y))
    )  # drop a wall's row if it is blank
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


def _unrounded(points: Any) -> Any:
    """Restore equal spacing to `points` if rounding to a few decimals explains their unevenness."""
    rank = points.argsort().argsort()
    spacing, start = np.polyfit(rank, points, 1)
    line = start + spacing * rank
    last_digit = next((10.0**-n for n in range(9) if (points.round(n) == points).all()), 0)
    rounded = 1e-9 * spacing < np.abs(line - points).max() < 0.75 * last_digit < 0.25 * spacing
    return line if rounded else points


def wall_tolerance(y: Any) -> float:
    """The distance within which a row of the grid `y` counts as lying on a wall."""
    return float(1e-5 + 0.02 * np.diff(np.sort(y)).min())


def spans(y: Any) -> bool:
    """Whether ascending `y` comes within one spacing of each wall, and passes neither."""
    gaps = np.diff(y)
    if len(y) < 4 or gaps.min() <= 0 or max(-y[0], y[-1]) > 1 + wall_tolerance(y):
        return False
    return bool(y[0] + 1 <= 1.03 * gaps[0] and 1 - y[-1] <= 1.03 * gaps[-1])


# The periodic axes, x and z


def uniform(points: Any) -> bool:
    """Whether the points, in any order, are equally spaced to within 2%."""
    gaps = np.diff(np.sort(points))
    return bool(gaps.mean() > 0 and np.abs(gaps - gaps.mean()).max() <= 0.02 * gaps.mean())


def _one_period(fields: Any, axes: dict[str, Any], lengths: Any) -> tuple[Any, Lattice, Tensor]:
    """Cut `fields` (..., z, y, x) to one period in x and z, and check that it fits the channel.

    Returns the cut fields, their lattice, and the phase factor for each mode that moves the origin
    to x = z = 0. `axes` has the points along x and z by the file's names, or None for an absent
    axis. `lengths` is (lx, lz). If the period does not divide them, the error says what to pass.
    """
    repeats, origins, misfits = [1, 1], [0.0, 0.0], {}
    for n, (name, given) in enumerate(axes.items()):
        if given is None:
            continue
        (key, meaning, place), length, origin = _PERIODIC[n], lengths[n], float(given.min())
        along, step = _evenly(np.moveaxis(fields, place, 0), given, name)
        points, halo = _period(along, step, length, lenient=key == "lx"), ""
        if inner := _within_halos(along, origin / step, (length or 0) / step, points):
            halo = f"{len(along) - inner} repeated columns (halos) at the ends of {name}"
            skip, points = (len(along) - inner) // 2, inner
            along, origin = along[skip:], origin + skip * step
        repeats[n] = _repeats(points, step, length)
        if repeats[n]:
            if halo:
                warn(f"has {halo}, which are dropped.")
            _warn_of_period(along[:points], name, repeats[n], f"{meaning} {points * step:.6g}", key)
        else:
            fault = f"its {meaning} is {points * step:.8g} half-widths but {key}={length or 0:.8g}"
            fault = f"without its {halo}, {fault}" if halo else fault
            flat = "it is three-dimensional, and the channel is not"
            misfits[f"{key}={points * step:.8g}"] = fault if length else flat
        fields, origins[n] = np.moveaxis(along[:points], 0, place), origin
    if misfits:
        raise InputError(f"{'; '.join(misfits.values())}: pass {' '.join(misfits)}.")
    cell = Lattice.of(fields, lengths, (repeats[0], repeats[1]))
    return fields, cell, torch.exp(-1j * (cell.kx * origins[0] + cell.kz * origins[1]))


def _evenly(fields: Any, points: Any, name: str) -> tuple[Any, float]:
    """Sort `fields` by the `points` of their first axis, and return them with the spacing.

    Missing columns are inserted as NaN. Points that are otherwise not uniform are refused.
    """
    order = np.argsort(points)
    gaps = np.diff(points[order])
    steps = (gaps / (np.sort(gaps)[(len(gaps) - 1) // 2] or np.inf)).round().astype(int)
    step = float(gaps.sum() / max(1, steps.sum()))
    if steps.min() < 1 or steps.mean() > 1.5 or np.abs(gaps - steps * step).max() > 0.02 * step:
        raise InputError(f"{name} is not uniform: resample the field on equally spaced {name}.")
    even = np.full((steps.sum() + 1, *fields.shape[1:]), np.nan)
    even[np.r_[0, steps.cumsum()]] = fields[order]
    return even, step


def _size(values: Any) -> float:
    """The largest absolute value, ignoring NaN; 0 if there is none."""
    return float(np.nanmax(np.abs(values), initial=0))


def _same(first: Any, second: Any, scale: float) -> bool:
    """Whether two arrays agree to 1e-5 of `scale` wherever both have values, and share some."""
    return bool(np.isfinite(jump := first - second).any()) and _size(jump) <= 1e-5 * scale


def _within_halos(fields: Any, start: float, length: float, points: int) -> int:
    """Detect halo (ghost) columns on a periodic first axis, and count the points in one period.

    Returns 0 if `fields` has no halos. `start`, the first coordinate, and `length`, the channel's,
    are in grid spacings. `points` is the period that the axis would have if it had no halos.
    """
    count, scale, fit = len(fields), _size(fields), round(length)
    periods = [
        p
        for p in range(2, count - 1)
        if _size(fields[p] - fields[0]) <= 1e-5 * scale
        and _same(fields[p:], fields[:-p], _size(np.diff(fields[p:], axis=0)))
        and _size(np.diff(fields[p:], axis=0)) > 1e-5 * scale
    ]
    if not _repeats(points, 1, length) and 1 < fit < count - 1 and _repeats(fit, 1, length) == 1:
        # Halos that were never filled in still show, as equal margins around [0, length).
        margin = int(np.ceil(-start - 0.25))
        level = _size(np.diff(fields, axis=0)) <= 1e-5 * scale
        if fit in periods or level or count - fit - 2 * margin in (0, 1):
            return fit
    return periods[-1] if periods and all(points % p for p in periods) else 0


def _repeats(points: int, step: float, length: float | None) -> int:
    """How many times a period of `points * step` fits in `length`; 0 unless a whole number."""
    if not length:
        return 0
    count = round(length / (points * step))
    return count if abs(count * points * step / length - 1) < min(1e-3, 0.25 / points) else 0


def _period(fields: Any, step: float, length: float | None, lenient: bool) -> int:
    """The number of points in a period of the first axis: all, or all but a repeated end point.

    If `lenient`, a last point that is one `length` from the first is taken for that end point
    whatever its values are.
    """
    count, steps = len(fields), np.diff(fields, axis=0)
    fit = _repeats(count - 1, step, length)
    closed = _same(fields[-1], fields[0], _size(fields)) and bool(_size(steps) or fit)
    if not closed and fit == 1:
        jump = np.nansum(np.square(fields[-1] - fields[0]))
        closed = lenient or jump < np.nansum(np.square(steps)) / len(steps) / 4
    return count - 1 if closed and _repeats(count, step, length) != 1 else count


def _warn_of_period(period: Any, name: str, repeats: int, size: str, key: str) -> None:
    """Warn if a file's period is repeated to fill the channel, or if its two ends do not join."""
    if repeats > 1:
        warn(f"has {size}, so it is repeated {repeats} times to fill {key}.")
    steps = np.nansum(np.square(period - np.roll(period, 1, 0)).reshape(len(period), -1), 1)
    if steps[0] > 4 * steps[1:].max(initial=0):
        warn(
            f"is not periodic in {name}, and the jump between its ends will cause spurious "
            "oscillations: taper it to zero there, or cut it to a whole period."
        )
