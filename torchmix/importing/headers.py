"""The names, units and shape that the lines above a table's numbers declare."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from torchmix.importing.contents import ANY_WALL, Array, Contents, Unclear, named, role, slug
from torchmix.support.errors import InputError

SEPARATORS = ("\t", ";", "|", " ", ",")
_WORD = re.compile(r'"[^"]*"|[^\s\[("]+(?:\s*[\[(][^\])]*[\])])*')  # x, "X mm" or x [mm]
_PHRASE = re.compile(r"\S[^\[(]*(?:\s*[\[(][^\])]*[\])])*")  # Vector type [-]
_TECPLOT = re.compile(r"\bvariables\s*=(.*?)(?:\bzone\b|\bdatasetauxdata\b|$)", re.I | re.S)
_LABEL = re.compile(
    r"(?:(?:velocity|position) )?(\w+?'?|vector type)\s*"
    r"(?:(?:\(.*\)\s*)?[\[(](.*)[\])]|(/.+)|[ _]((?:[mcuµ]?m|px|pixels?|s)(?:[/_]\w+)?))?",
    re.I,
)


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    return [cell.strip() for cell in line.split(separator)]


def name_and_unit(label: str) -> tuple[str, str]:
    match = _LABEL.fullmatch(label)
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (label, "")


def names_coordinates(labels: list[str]) -> bool:
    words = [match[1] for match in map(_LABEL.fullmatch, labels) if match]
    return sum(bool(role(word)) for word in words) + len(named(words, ANY_WALL)) >= 2


def candidates(above: list[str], separator: str) -> Iterator[list[str]]:
    """Each way to read a line as labels, from the last line up."""
    text = "\n".join(above)
    if tecplot := _TECPLOT.search(text):
        if re.search(r"=\s*block\b", text, re.I):
            raise InputError("it is in Tecplot's BLOCK format: export it in POINT format.")
        above = [" ".join(tecplot[1].replace(",", " ").split())]
    for line in reversed(above):
        line = re.sub(r"^ *[#%!/]*( *(columns?|fields) *[:=])?", "", line, flags=re.I)
        for mark in (separator, *SEPARATORS):
            if mark != " ":
                yield split(line, mark)
                continue
            for pattern in (_WORD, _PHRASE):
                yield [word.strip('" ') for word in pattern.findall(line)]


def shape(text: str) -> list[int]:
    """The points along each axis, where a Tecplot zone or a DaVis line gives them."""
    if davis := re.match(r'#DaVis[^"\n]*\s(\d+)\s+(\d+)\s+"', text):
        return [int(size) for size in davis.groups()]
    zone = re.split(r"\bzone\b", re.sub(r'"[^"]*"', "", text), flags=re.I)[1:2]
    sizes = re.findall(r"\b[ijk]\s*=\s*(\d+)", "".join(zone), re.I)
    sizes = [int(size) for size in sizes if int(size) > 1]
    return sizes if len(sizes) > 1 else []


def by_name(arrays: list[Array]) -> Contents:
    """Columns that share a name go by their labels or numbers, and the name itself is refused."""
    names = [name_and_unit(array.aliases[0])[0] for array in arrays]
    labels = [slug(array.aliases[0]) for array in arrays]
    pairs = zip(names, arrays, strict=True)  # T may be a temperature, beside a time t
    physical = {n.lower() for n, a in pairs if n != "T" and not _is_raw(n, a)}
    contents, rivals = {}, dict[str, list[str]]()
    for name, label, array in zip(names, labels, arrays, strict=True):
        aside = name.lower() in physical and _is_raw(name, array)
        unique = labels.count(label) == 1 and label not in names and not aside
        key = label if unique else array.aliases[1]
        contents[key] = array
        if not aside:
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
            fault = Unclear(f"{name} is ambiguous: it could be {' or '.join(keys)}.", **proposal)
            result[name] = Array(contents[keys[0]].values, fault=fault)
    return result


def _is_raw(name: str, column: Array) -> bool:
    """Whether it is in pixels, or only counts the points along an axis."""
    if column.unit or not role(name):
        return column.unit.lower().startswith(("px", "pix"))
    points = np.unique(column.values)
    return bool(points[0] in (0, 1) and (np.diff(points) == 1).all())
