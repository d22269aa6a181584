"""Columns of numbers out of text, as programs, spreadsheets and Windows save it."""

import codecs
import math
import re
from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np

from torchmix.importing import headers
from torchmix.importing.contents import Array, Contents, warn
from torchmix.importing.headers import SEPARATORS, split
from torchmix.support.errors import InputError

_COMMENT = ("#", "%", "!", "//")
_BLANK = ("", "na", "n/a", "#n/a", "null", "none", "-", "--")
_SETTING = re.compile(r"\s*[A-Za-z][\w .]*=")  # a line such as ZONE I=24
_UNKNOWN = (
    "it is not .npz, NetCDF, HDF5, .mat or a text table of numbers: save x, y, u and v with "
    "numpy.savez, or as the columns of a CSV file. A Channelflow .asc needs its .geom beside it."
)


def columns(data: bytes, guess: bool) -> tuple[Contents, Any, list[int]]:
    """The columns by name, the line that each row is on, and the declared shape, if any.

    If `guess`, four columns with no header are x, y, u and v.
    """
    lines = re.split(r"\r\n|\r|\n", _decode(data))
    body = {
        n: line
        for n, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith(_COMMENT) and not _SETTING.match(line)
    }
    separator, width, least = _dialect(list(body.values())[:: len(body) // 300 + 1])
    rows = {n: split(line, separator) for n, line in body.items()}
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
        unit, aliases = headers.name_and_unit(label)[1], (label, str(n))
        arrays += [Array(values, unit=unit, fault=fault, aliases=aliases)] * bool(label)
    contents = headers.by_name(arrays)
    if lines[0].startswith("#DaVis") and "u" in contents and "v" in contents:
        valid = (contents["u"].values != 0) | (contents["v"].values != 0)  # its mark for no vector
        contents.setdefault("isValid", Array(valid.astype(float)))
    return contents, np.array(list(rows)), headers.shape("\n".join(above))


def _decode(data: bytes) -> str:
    """Names and numbers are ASCII, so a wrong guess at a legacy code page changes neither."""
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
    """With a decimal point or comma, and Fortran's D for E."""
    if cell.startswith(",") or cell.endswith(",") or "_" in cell:
        return None
    try:
        return float(cell.replace(",", ".").replace("D", "e"))
    except ValueError:
        return None


def _count(row: list[str]) -> int:
    return sum(_number(cell) is not None for cell in row)


def _is_data(row: list[str], least: int) -> bool:
    return _count(row) >= max(least, sum(map(bool, row)) / 2)


def _is_text(row: list[str], least: int) -> bool:
    worded = _number(row[0]) is None and row[0].lower() not in _BLANK
    return not _count(row) or (worded and not _is_data(row, least))


def _dialect(sample: list[str], least: int = 3) -> tuple[str, int, int]:
    """The separator that finds the most numbers in the most even rows, and the usual row length.

    Third is how many numbers make a row of data: two only if no row has three.
    """
    found = []
    for separator in SEPARATORS:
        if rows := [row for line in sample if _is_data(row := split(line, separator), least)]:
            widths = Counter(map(len, rows))
            score = len(rows), -len(widths), sum(map(_count, rows))
            found.append((score, separator, widths.most_common(1)[0][0]))
    if not found and least == 2:
        raise InputError(_UNKNOWN)
    return (*max(found, key=lambda entry: entry[0])[1:], least) if found else _dialect(sample, 2)


def _label(
    above: list[str], separator: str, cells: list[Any], guess: bool
) -> list[tuple[str, Any]]:
    """Each column with its label, from the last line above the numbers that names coordinates.

    Failing that, any line with a word for each column will do; or else their numbers.
    """
    text, filled = "\n".join(above), [column for column in cells if any(column)]
    misfit, other, davis = None, None, text.startswith("#DaVis")
    for labels in headers.candidates(above, separator):
        given, proper = [label for label in labels if label], headers.names_coordinates(labels)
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
                "has no header: its columns are read as x, y, u, v. To say so, or otherwise, "
                "pass 'init_names={x:1,y:2,u:3,v:4}'."
            )
        other = list("xyuv")
    return list(zip(other or map(str, range(1, len(filled) + 1)), filled, strict=True))


def _numbers(
    column: Any, lines: list[int], label: str, points: bool
) -> tuple[Any, InputError | None]:
    """The values, and the first fault. Beside decimal `points`, a comma may mark thousands."""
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
