"""Reading a text table of a field, as programs, spreadsheets and Windows save it.

A table has a row for each point of a grid, in any order. Its text is split into columns of numbers,
the lines above them give the columns' names and units, and each column is then laid on its grid.
"""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.importing import naming
from torchmix.importing.contents import (
    ANY_WALL,
    AmbiguousFileError,
    Array,
    Contents,
    named,
    real,
    role,
    slug,
    unique_match,
    warn,
)
from torchmix.support.errors import InputError

_AXES = {"t": "t|time", "z": "z", "y": "y", "x": "x"}
_JITTER = 5e-7  # coordinates closer than this fraction of their range count as equal
_COMMENT = ("#", "%", "!", "//")
_BLANK = ("", "na", "n/a", "#n/a", "null", "none", "-", "--")
_SETTING = re.compile(r"\s*[A-Za-z][\w .]*=")  # a line such as ZONE I=24
_UNKNOWN = (
    "it is not .npz, NetCDF, HDF5, .mat or a text table of numbers: save x, y, u and v with "
    "numpy.savez, or as the columns of a CSV file. A Channelflow .asc needs its .geom beside it."
)
_SEPARATORS = ("\t", ";", "|", " ", ",")
_WORD = re.compile(r'"[^"]*"|[^\s\[("]+(?:\s*[\[(][^\])]*[\])])*')  # x, "X mm" or x [mm]
_PHRASE = re.compile(r"\S[^\[(]*(?:\s*[\[(][^\])]*[\])])*")  # Vector type [-]
_TECPLOT = re.compile(r"\bvariables\s*=(.*?)(?:\bzone\b|\bdatasetauxdata\b|$)", re.I | re.S)
_LABEL = re.compile(
    r"(?:(?:velocity|position) )?(\w+?'?|vector type)\s*"
    r"(?:(?:\(.*\)\s*)?[\[(](.*)[\])]|(/.+)|[ _]((?:[mcuµ]?m|px|pixels?|s)(?:[/_]\w+)?))?",
    re.I,
)


def read(path: Path, names: naming.Names, two_files: bool) -> Contents:
    """Read a text table, rename its columns as `names` says, and lay each on its grid.

    With `two_files`, a name that is not found is left for the other file.
    """
    columns, lines, shape = _columns(path.read_bytes(), guess=not set("xyzt") & set(names))
    return _gridded(naming.applied(columns, names, two_files), lines, shape, names)


def if_columns(contents: Contents, names: naming.Names) -> Contents:
    """Lay a binary file's arrays on their grid if they are columns, with an entry for each point.

    Any other contents are returned unchanged.
    """
    lists = {n: replace(a, values=a.values.ravel()) for n, a in contents.items() if a.rank == 1}
    x = [lists[name].values for name in named(lists, "x")]
    if not x or len(np.unique(x[0])) > len(x[0]) / 2 or any(a.rank > 1 for a in contents.values()):
        return contents
    size = len(x[0])
    columns = {
        n: a for n, a in lists.items() if a.values.size == size and a.values.dtype.kind in "fiub"
    }
    return _gridded(columns, np.arange(1, size + 1), [], names)


def _gridded(columns: Contents, lines: Any, shape: list[int], names: naming.Names) -> Contents:
    """Lay each of a table's columns that is no coordinate on the grid of its coordinates.

    `lines` has each row's line number, for messages, and `shape` any sizes that the header
    declares. A column that does not fit gets a `fault`, which is raised only if the column is
    needed.
    """
    coordinates = named(columns, r"time|t|[xyz](_?[uvw]|_f[xyz]|_rho)?")
    if not coordinates:
        with naming.explained(columns, names):
            raise AmbiguousFileError(
                f"no line names the coordinates among its {len(columns)} columns.",
                **naming.guess_names(columns, "uv"),
            )
    if "T" in coordinates and not _counts_frames(columns, coordinates):
        coordinates.remove("T")
    fields = {name: array for name, array in columns.items() if name not in coordinates}
    # On a staggered grid, each row holds one component and leaves the others blank.
    velocity = [np.isfinite(fields[name].values) for name in named(fields, "[uvw]")]
    velocity = [given for given in velocity if given.any()]
    staggered = len(velocity) > 1 and np.sum(velocity, 0).max() == 1
    lists = {name: columns[name] for name in coordinates}
    contents = dict(lists)
    for name, array in fields.items():
        try:
            axes = _axes(lists, name)
            rows = np.isfinite(array.values) | (not staggered)
            rows &= np.any([np.isfinite(a) for a in axes.values()] + [np.isfinite(array.values)], 0)
            grid = {axis: values[rows] for axis, values in axes.items()}
            contents[name] = _on_grid(replace(array, values=array.values[rows]), grid, lines[rows])
            _check_shape(shape, contents[name].values.shape)
        except InputError as error:
            contents[name] = replace(array, fault=array.fault or error)
    return contents


def _counts_frames(columns: Contents, coordinates: list[str]) -> bool:
    """Whether a table's column T is a time, and not a temperature.

    It is if it has about as many distinct values as there are rows at one point.
    """
    places = [np.nan_to_num(columns[name].values) for name in coordinates if name != "T"]
    repeats = np.unique(places, axis=1, return_counts=True)[1].max() if places else math.inf
    return bool(len(np.unique(columns["T"].values)) < 2 * repeats)


def _check_shape(stated: list[int], found: tuple[int, ...]) -> None:
    """Refuse a grid of shape `found` that lacks any of the sizes that the header has `stated`."""
    if Counter(stated) - Counter(found):
        raise InputError(
            f"its header declares {' x '.join(map(str, stated))} points, but its rows lie on "
            f"{' x '.join(map(str, found[::-1]))}: export it again whole, or correct the header."
        )


def _axes(columns: Contents, name: str) -> dict[str, Any]:
    """Find the coordinate columns for a table's column `name`, and return their values by axis.

    A column's own coordinates, as x_u is for u on a staggered grid, win over the common ones.
    """
    axes = {}
    for axis, pattern in _AXES.items():
        own = named(columns, f"{axis}_?{name.lower()}") if name.isalnum() else []
        if found := unique_match(axis, own or named(columns, pattern)):
            axes[axis] = real(columns, found)
    return axes


def _on_grid(column: Array, axes: dict[str, Any], lines: Any) -> Array:
    """Arrange a column on the rectangular grid of its coordinates `axes`; NaN where no row is."""
    if not axes or not len(lines):
        raise InputError("a column is empty, or has no coordinates: save x, y, u and v.")
    grid, indices = {}, []
    for axis, values in axes.items():
        if not np.isfinite(values).all():
            raise InputError(f"line {lines[~np.isfinite(values)][0]} has no {axis}: fill it in.")
        distinct = np.unique(values)
        grid[axis] = distinct[np.diff(distinct, prepend=-np.inf) > _JITTER * np.ptp(distinct)]
        indices.append(np.searchsorted(grid[axis], values, "right") - 1)
    shape = tuple(map(len, grid.values()))
    if math.prod(shape) > 4 * len(lines):
        counts = " and ".join(f"{len(points)} values of {axis}" for axis, points in grid.items())
        raise InputError(
            f"its {len(lines)} rows, with {counts}, are not a rectangular grid, or only "
            f"{len(lines) / math.prod(shape):.0%} of one is left: interpolate them onto one, for "
            "instance with scipy.interpolate.griddata."
        )
    flat = np.ravel_multi_index(indices, shape)
    if (counted := np.bincount(flat)).max() > 1:
        first, second = lines[flat == counted.argmax()][:2]
        raise InputError(
            f"lines {first} and {second} are at the same point: keep one row for each, add a "
            "column t to tell frames apart, or write the coordinates with more digits."
        )
    values = np.full(shape, np.nan)
    values.flat[flat] = column.values
    return replace(column, values=values, axes=tuple(grid), coordinates=grid)


# From text to columns of numbers


def _columns(data: bytes, guess: bool) -> tuple[Contents, Any, list[int]]:
    """Parse a table's bytes: its columns by name, each row's line number, and any declared shape.

    If `guess`, four columns with no header are x, y, u and v.
    """
    lines = re.split(r"\r\n|\r|\n", _decode(data))
    body = {
        n: line
        for n, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith(_COMMENT) and not _SETTING.match(line)
    }
    separator, width, least = _dialect(list(body.values())[:: len(body) // 300 + 1])
    rows = {n: _split(line, separator) for n, line in body.items()}
    pairs = pairwise(rows.items())  # a title may hold numbers too, but the header follows it
    first = next(
        (
            n
            for (n, a), (_, b) in pairs
            if len(a) >= width and _is_data(a, least) and _is_data(b, least)
        ),
        0,
    )
    if not first:
        raise InputError("it has too few rows of numbers: save one for each point of the grid.")
    # Text among the rows is passed over: a lost point or a second frame shows on the grid.
    rows = {n: row for n, row in rows.items() if n >= first and not _is_text(row, least)}
    for n, row in rows.items():
        if any(row[width:]) or (separator == " " and len(row) < width):
            raise InputError(
                f"line {n} has {len(row)} values, and most have {width}: give every row a value "
                "for each column, with one separator and one decimal mark."
            )
        row += [""] * (width - len(row))
    cells = list(zip(*rows.values(), strict=False))[:width]
    above = lines[: first - 1]
    points = any("." in cell and _count([cell]) for column in cells for cell in column)
    arrays = []
    for n, (label, column) in enumerate(_label(above, separator, cells, guess), 1):
        values, fault = _numbers(column, list(rows), label or f"column {n}", points)
        unit, aliases = _name_and_unit(label)[1], (label, str(n))
        arrays += [Array(values, unit=unit, fault=fault, aliases=aliases)] * bool(label)
    contents = _by_name(arrays)
    if lines[0].startswith("#DaVis") and "u" in contents and "v" in contents:
        valid = (contents["u"].values != 0) | (
            contents["v"].values != 0
        )  # DaVis writes a hole as 0
        contents.setdefault("isValid", Array(valid.astype(float)))
    return contents, np.array(list(rows)), _declared_shape("\n".join(above))


def _decode(data: bytes) -> str:
    """Decode a text file as UTF-8, UTF-16 or UTF-32, or failing that as Latin-1.

    Names and numbers are ASCII, so a wrong guess at a legacy code page changes neither.
    """
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if "\0" in text.rstrip("\0"):
        raise InputError(_UNKNOWN)
    unusual = {0xFEFF: None, 0x200B: None, 0x1A: None, 0: None, 0x2212: "-", 0xA0: " "}
    return text.translate(str.maketrans(unusual))


def _number(cell: str) -> float | None:
    """Parse a cell as a number, with a decimal point or comma and E or Fortran's D; else None."""
    if cell.startswith(",") or cell.endswith(",") or "_" in cell:
        return None
    try:
        return float(cell.replace(",", ".").replace("D", "e"))
    except ValueError:
        return None


def _count(row: list[str]) -> int:
    """The number of cells in a row that are numbers."""
    return sum(_number(cell) is not None for cell in row)


def _is_data(row: list[str], least: int) -> bool:
    """Whether a row has at least `least` numbers, and they are half or more of its filled cells."""
    return _count(row) >= max(least, sum(map(bool, row)) / 2)


def _is_text(row: list[str], least: int) -> bool:
    """Whether a row is prose: it has no numbers, or starts with a word and has too few of them."""
    worded = _number(row[0]) is None and row[0].lower() not in _BLANK
    return not _count(row) or (worded and not _is_data(row, least))


def _dialect(sample: list[str], least: int = 3) -> tuple[str, int, int]:
    """Detect a table's format from a `sample` of its lines.

    Returns the separator, the usual number of cells in a row, and how many numbers make a row of
    data: three, or two if no row has three. The separator is the one that finds the most rows of
    data, and then the most even ones.
    """
    found = []
    for separator in _SEPARATORS:
        if rows := [row for line in sample if _is_data(row := _split(line, separator), least)]:
            widths = Counter(map(len, rows))
            score = len(rows), -len(widths), sum(map(_count, rows))
            found.append((score, separator, widths.most_common(1)[0][0]))
    if not found and least == 2:
        raise InputError(_UNKNOWN)
    return (*max(found, key=lambda entry: entry[0])[1:], least) if found else _dialect(sample, 2)


def _label(
    above: list[str], separator: str, cells: list[Any], guess: bool
) -> list[tuple[str, Any]]:
    """Pair each column of `cells` with its label, from the lines `above` the numbers.

    The header is the last line that names coordinates, or failing that any line with a word for
    each column. Otherwise columns go by their numbers, except that four are x, y, u and v in a
    DaVis file or if `guess`.
    """
    text, filled = "\n".join(above), [column for column in cells if any(column)]
    misfit, other, davis = None, None, text.startswith("#DaVis")
    for labels in _possible_labels(above, separator):
        given, proper = [label for label in labels if label], _names_coordinates(labels)
        for names, under in ((labels, cells), (given, filled)):
            if len(names) == len(under) and proper:
                return list(zip(names, under, strict=True))
        if len(given) == len(filled) and not _count(given):
            other = other or given
        misfit = misfit or (given if proper and len(given) >= 3 else None)
    if misfit and guess and not davis:
        raise InputError(
            f"its header names {len(misfit)} columns ({', '.join(misfit)}), but its rows hold "
            f"{len(filled)}: name each column, and with decimal commas separate them by "
            "semicolons. Or give the columns' numbers, as in 'init_names={x:1,y:2,u:3,v:4}'"
        )
    listed = re.search(r"^\W*\w+(\s*[\t;,|]\s*\w+){3}\W*\Z", text.strip(), re.M)
    if len(filled) == 4 and (davis or (guess and not listed)):
        if not davis:
            warn(
                "has no header: its columns are read as x, y, u, v. To confirm this order, or to "
                "give another, pass 'init_names={x:1,y:2,u:3,v:4}'."
            )
        other = list("xyuv")
    return list(zip(other or map(str, range(1, len(filled) + 1)), filled, strict=True))


def _numbers(
    column: Any, lines: list[int], label: str, points: bool
) -> tuple[Any, InputError | None]:
    """Parse a column's cells as floats, with NaN for blanks; also return the first error, if any.

    `points` says that the table has decimal points. A cell with a comma is then an error, since the
    comma may mark thousands.
    """
    values, fault = np.full(len(column), math.nan), None
    for row, cell in enumerate(column):
        if (value := _number(cell)) is not None and not (points and "," in cell):
            values[row] = value
        elif cell.lower() in ("true", "false"):
            values[row] = cell.lower() == "true"
        elif not fault and cell.lower() not in _BLANK:
            fault = InputError(
                f"line {lines[row]} has '{cell}' for {label}: write plain numbers, with one "
                "decimal mark throughout and no thousands separators."
            )
    return values, fault


# The names, units and shape that the lines above the numbers declare


def _split(line: str, separator: str) -> list[str]:
    """Split a line of a table into cells, without their quotes and surrounding spaces."""
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    return [cell.strip() for cell in line.split(separator)]


def _name_and_unit(label: str) -> tuple[str, str]:
    """Split a column's label into a name and a unit: "x [mm]" gives ("x", "mm")."""
    match = _LABEL.fullmatch(label)
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (label, "")


def _names_coordinates(labels: list[str]) -> bool:
    """Whether at least two of a line's `labels` name a coordinate or a wall, as a header's do."""
    words = [match[1] for match in map(_LABEL.fullmatch, labels) if match]
    return sum(bool(role(word)) for word in words) + len(named(words, ANY_WALL)) >= 2


def _possible_labels(above: list[str], separator: str) -> Iterator[list[str]]:
    """Yield each way to split each line `above` the numbers into labels, from the last line up."""
    text = "\n".join(above)
    if tecplot := _TECPLOT.search(text):
        if re.search(r"=\s*block\b", text, re.I):
            raise InputError("it is in Tecplot's BLOCK format: export it in POINT format.")
        above = [" ".join(tecplot[1].replace(",", " ").split())]
    for line in reversed(above):
        line = re.sub(r"^ *[#%!/]*( *(columns?|fields) *[:=])?", "", line, flags=re.I)
        for mark in (separator, *_SEPARATORS):
            if mark != " ":
                yield _split(line, mark)
                continue
            for pattern in (_WORD, _PHRASE):
                yield [word.strip('" ') for word in pattern.findall(line)]


def _declared_shape(text: str) -> list[int]:
    """The grid sizes that a Tecplot zone or a DaVis line in a header states; else an empty list."""
    if davis := re.match(r'#DaVis[^"\n]*\s(\d+)\s+(\d+)\s+"', text):
        return [int(size) for size in davis.groups()]
    zone = re.split(r"\bzone\b", re.sub(r'"[^"]*"', "", text), flags=re.I)[1:2]
    sizes = re.findall(r"\b[ijk]\s*=\s*(\d+)", "".join(zone), re.I)
    sizes = [int(size) for size in sizes if int(size) > 1]
    return sizes if len(sizes) > 1 else []


def _by_name(arrays: list[Array]) -> Contents:
    """Key a table's columns by their names, without units.

    Columns that share a name go by their full labels or their numbers, and using the shared name
    raises an error. But a column of pixels or indices gives way to one in physical units.
    """
    names = [_name_and_unit(array.aliases[0])[0] for array in arrays]
    labels = [slug(array.aliases[0]) for array in arrays]
    pairs = zip(names, arrays, strict=True)  # T may be a temperature, beside a time t
    physical = {n.lower() for n, a in pairs if n != "T" and not _is_index_or_pixels(n, a)}
    contents, rivals = {}, dict[str, list[str]]()
    for name, label, array in zip(names, labels, arrays, strict=True):
        superseded = name.lower() in physical and _is_index_or_pixels(name, array)
        unique = labels.count(label) == 1 and label not in names and not superseded
        key = label if unique else array.aliases[1]
        contents[key] = array
        if not superseded:
            rivals.setdefault(name, []).append(key)
    proposal = {
        name.lower(): keys[0]
        for name, keys in rivals.items()
        if len(keys) > 1 and re.fullmatch("[txyzuvw]|f[xyz]", name.lower())
    }
    plain = {keys[0]: name for name, keys in rivals.items() if len(keys) == 1}
    result = {plain.get(key, key): array for key, array in contents.items()}
    for name, keys in rivals.items():
        if len(keys) > 1:
            fault = AmbiguousFileError(
                f"{name} is ambiguous: it could be {' or '.join(keys)}.", **proposal
            )
            result[name] = Array(contents[keys[0]].values, fault=fault)
    return result


def _is_index_or_pixels(name: str, column: Array) -> bool:
    """Whether a table's column is in pixels, or is an index of the points along an axis."""
    if column.unit or not role(name):
        return column.unit.lower().startswith(("px", "pix"))
    points = np.unique(column.values)
    return bool(points[0] in (0, 1) and (np.diff(points) == 1).all())
