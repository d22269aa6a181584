"""Columns of numbers out of text, as programs, spreadsheets and Windows save it."""

import codecs
import csv
import math
import re
import warnings
from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np

from torchmix.io.contents import ANY_WALL, Array, Contents, named, role
from torchmix.support.errors import InputError

_SEPARATORS = ("\t", ";", "|", " ", ",")
_COMMENT = ("#", "%", "!", "//")
_BLANK = ("", "na", "n/a", "#n/a", "null", "none", "-", "--")
_WORD = re.compile(r'"[^"]*"|[^\s\[("]+(?:\s*[\[(][^\])]*[\])])?')  # x, "X mm" or x [mm]
_TECPLOT = re.compile(r"\bvariables\s*=(.*?)(?:\bzone\b|\bdatasetauxdata\b|$)", re.I | re.S)
_LABEL = re.compile(
    r"(?:(?:velocity|position) )?(\w+?'?)\s*"
    r"(?:[\[(](.*)[\])]|(/.+)|[ _]((?:[mcuµ]?m|px|pixels?|s)(?:[/_]\w+)?))?",
    re.I,
)
_UNKNOWN = (
    "it is not .npz, NetCDF, HDF5, .mat or a text table of numbers: save x, y, u and v with "
    "numpy.savez, or as the columns of a CSV file."
)


def columns(data: bytes) -> tuple[Contents, Any]:
    """The columns by name, and the line that each row is on."""
    lines = re.split(r"\r\n|\r|\n", _decode(data))
    body = {
        n: s for n, s in enumerate(lines, 1) if s.strip() and not s.lstrip().startswith(_COMMENT)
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
    rows = {
        n: row for n, row in rows.items() if n >= first and any(_number(c) is not None for c in row)
    }
    for n, row in rows.items():
        if any(row[width:]) or (separator == " " and len(row) < width):
            raise InputError(
                f"line {n} has {len(row)} values, and most have {width}: give every row a value "
                "for each column, with one separator and one decimal mark."
            )
        row += [""] * (width - len(row))
    cells = list(zip(*rows.values(), strict=False))[:width]
    cells_by_label = _label(lines[: first - 1], separator, cells)
    points = any("." in cell and _count([cell]) for column in cells for cell in column)
    contents: Contents = {}
    for label, column in cells_by_label:
        match = _LABEL.fullmatch(label)
        name, unit = (match[1], match[2] or match[3] or match[4] or "") if match else (label, "")
        values, fault = _numbers(column, list(rows), label, points)
        if name in contents:
            fault = f"{name} is ambiguous: several columns have that name. Keep only one."
        contents[name] = Array(values, unit=unit.strip(), fault=fault)
    if lines[0].startswith("#DaVis") and "u" in contents and "v" in contents:
        valid = (contents["u"].values != 0) | (contents["v"].values != 0)  # its mark for no vector
        contents.setdefault("isValid", Array(valid.astype(float)))
    return contents, np.array(list(rows))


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


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    return [cell.strip() for cell in line.split(separator)]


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


def _dialect(sample: list[str], least: int = 3) -> tuple[str, int, int]:
    """The separator that finds the most numbers in the most even rows, and the usual row length.

    Third is how many numbers make a row of data: two only if no row has three.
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


def _label(above: list[str], separator: str, cells: list[Any]) -> list[tuple[str, Any]]:
    """Each column with its label, from the last line above the numbers that names coordinates."""
    text = "\n".join(above)
    if tecplot := _TECPLOT.search(text):
        if re.search(r"=\s*block\b", text, re.I):
            raise InputError("it is in Tecplot's BLOCK format: export it in POINT format.")
        above = [" ".join(tecplot[1].replace(",", " ").split())]
    filled, misfit = [column for column in cells if any(column)], None
    for line in reversed(above):
        line = re.sub(r"^ *[#%!/]*( *(columns?|fields) *[:=])?", "", line, flags=re.I)
        for mark in (separator, *_SEPARATORS):
            labels = (
                [w.strip('"') for w in _WORD.findall(line)] if mark == " " else _split(line, mark)
            )
            words = [match[1] for match in map(_LABEL.fullmatch, labels) if match]
            if sum(bool(role(word)) for word in words) + len(named(words, ANY_WALL)) < 2:
                continue
            given = [label for label in labels if label]
            for names, under in ((labels, cells), (given, filled)):
                if len(names) == len(under):
                    return [pair for pair in zip(names, under, strict=True) if pair[0]]
            misfit = misfit or (given if len(given) >= 3 else None)
    if misfit and not text.startswith("#DaVis"):
        raise InputError(
            f"its header names {len(misfit)} columns ({', '.join(misfit)}), but its rows hold "
            f"{len(filled)}: name each column, and with decimal commas separate them by semicolons."
        )
    if len(filled) != 4 or re.search(r"^\W*\w+(\s*[\t;,|]\s*\w+){3}\W*\Z", text.strip(), re.M):
        raise InputError(
            f"no line names the coordinates among its {len(filled)} columns: put a header such as "
            "'x y u v' above the numbers, with a name for each column."
        )
    if not text.startswith("#DaVis"):
        warnings.warn("init has no header: its columns are read as x, y, u, v.", stacklevel=2)
    return list(zip("xyuv", filled, strict=True))


def _numbers(column: Any, lines: list[int], label: str, points: bool) -> tuple[Any, str]:
    """The values, and the first fault. Beside decimal `points`, a comma may mark thousands."""
    values, fault = np.full(len(column), math.nan), ""
    for row, cell in enumerate(column):
        if (value := _number(cell)) is not None and not (points and "," in cell):
            values[row] = value
        elif not fault and cell.lower() not in _BLANK:
            fault = (
                f"line {lines[row]} has '{cell}' for {label}: write plain numbers, with one "
                "decimal mark throughout and no thousands separators."
            )
    return values, fault
