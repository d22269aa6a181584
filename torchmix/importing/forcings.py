"""Forcings in files: the walls' speeds or densities, or a body force, in the channel's units."""

import itertools
import logging
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import pad

from torchmix.grid.interpolation import apply_in_y, hermite
from torchmix.importing import axes, components, holes, layout, naming, opening, orientation
from torchmix.importing.contents import (
    ANY_WALL,
    ON_WALLS,
    SIDES,
    TIMES,
    Contents,
    Unclear,
    ambiguity,
    named,
    real,
    role,
)
from torchmix.importing.signal import Signal
from torchmix.importing.source import Source
from torchmix.importing.units import Units
from torchmix.importing.velocities import vector_field
from torchmix.physics import Physics
from torchmix.support.errors import InputError

log = logging.getLogger(__name__)
_AT_REST = 1e-3  # of its greatest size
_AT_ZERO = 1e-7  # of its duration
_SOLENOIDAL = 0.04  # a force need not be, so a larger divergence says nothing of its axes


def read(source: Source, physics: Physics, names: tuple[str, ...]) -> Signal:
    """What the walls have, if `names` is ("u",) or ("rho",), and otherwise the force."""
    control = next((control for control in ON_WALLS if names == (ON_WALLS[control],)), "force")
    units, given = Units(source.init_height, source.init_speed), naming.parsed(source.init_names)
    with opening.opened(source, control) as contents:
        _check_times(contents)
        if control == "force":
            signal = _force(contents, units, physics, given)
        else:
            signal = _walls(contents, units, physics, given, names[0])
        speed = units.speed or 1.0
        size = {"wall": speed, "heating": 1.0, "force": speed**2 / units.half}[control]
        signal = _from_zero(signal)
        return replace(signal, t=signal.t * (speed / units.half), spectra=signal.spectra / size)


def _check_times(contents: Contents) -> None:
    lists = [contents[name].values for name in named(contents, TIMES)]
    for array in contents.values():
        lists += [points for axis, points in array.coordinates.items() if role(axis) == "t"]
    if not any(np.size(times) > 1 for times in lists):
        raise Unclear(
            "a forcing needs at least two times: save t, and the forcing at each. To hold it "
            "steady, give it twice.",
            **naming.likely(contents, (), "t") or {"t": "NAME"},
        )


def _signal(field: layout.Field, vector: orientation.Vector) -> Signal:
    """With its times in order."""
    times, *others = (part.grid["t"] for part in vector.values())
    if times.dtype.kind not in "fiu" or not np.isfinite(times).all():
        raise InputError("t holds NaN, infinity or text: save finite times.")
    if not all(np.array_equal(times, other) for other in others):
        raise InputError("its components have different times: save them at the same t.")
    t, order = torch.tensor(times.tolist(), dtype=torch.float64).sort()
    if (repeated := t[1:][t.diff() <= 1e-12 * (t[-1] - t[0])]).numel():
        raise InputError(f"the time t={repeated[0]:.8g} is repeated: keep each time once.")
    return Signal(t, field.y, field.spectra[:, order], field.lattice)


def _force(contents: Contents, units: Units, physics: Physics, given: naming.Names) -> Signal:
    kind, spanwise = components.FORCE, physics.lz is not None
    vectors = components.vectors(contents, kind, spanwise)
    units.check(contents, components.find(contents, kind).values())

    def build(vector: orientation.Vector) -> Signal:
        vector = holes.marked(vector, contents, given)
        signal = _signal(vector_field(vector, contents, kind, units, physics), vector)
        absent = 2 + spanwise - len(signal.spectra)
        return replace(signal, spectra=pad(signal.spectra, (0, 0) * 3 + (0, absent)))

    def misfit(signal: Signal) -> float:
        field = layout.Field(signal.y, signal.spectra, signal.lattice)
        return min(_SOLENOIDAL, orientation.divergence(field))

    return orientation.best(vectors, build, misfit, "is divergence-free", opening.is_ours(contents))


def _walls(
    contents: Contents, units: Units, physics: Physics, given: naming.Names, letter: str
) -> Signal:
    walls = {f"{letter}_{side}": letter + ending for side, ending in SIDES.items()}
    names = _forced(contents, walls)
    units.check(contents, names.values())
    choices = itertools.product(
        *(_wall_readings(contents, name, letter) for name in names.values())
    )
    vectors = [
        dict(zip(names, parts, strict=True))
        for parts in choices  # walls of one shape have their axes in one order
        if len({part.stored for part in parts}) <= len({part.values.shape for part in parts})
    ] or [{wall: _wall_readings(contents, name, letter)[0] for wall, name in names.items()}]

    def build(vector: orientation.Vector) -> Signal:
        along = {axis for part in vector.values() for axis in part.grid}
        if {"y", "z"} <= along:
            raise InputError("its walls extend along both y and z: save them on (t, [z], x).")
        if len({part.times for part in vector.values()}) > 1:
            raise InputError("its walls have different times: save them at the same t.")
        normal = "z" if "y" in along else "y"
        vector = holes.marked(vector, contents, given)
        field = layout.on_channel(vector, normal, units, (physics.lx, physics.lz))
        if normal == "z":
            warnings.warn("init has walls that extend along y, which is read as z.", stacklevel=2)
        signal = _signal(field, vector)
        moving = dict(zip(vector, signal.spectra, strict=True))
        both = [moving.get(wall, torch.zeros_like(signal.spectra[0])) for wall in walls]
        y = torch.tensor([-1.0, 1.0], dtype=torch.float64)
        return replace(signal, y=y, spectra=torch.cat(both, -2)[None])

    def misfit(signal: Signal) -> float:
        return float(not _starts_at_rest(signal))

    ours = opening.is_ours(contents)
    return orientation.best(vectors, build, misfit, "starts from rest", ours)


def _forced(contents: Contents, walls: dict[str, str]) -> dict[str, str]:
    """The array of each wall, unless it is absent or a plain zero."""
    names = {}
    for wall, pattern in walls.items():
        found = [wall] if wall in contents else named(contents, pattern)
        if len(found) > 1:
            raise ambiguity(wall, found)
        if found and (contents[found[0]].values.size > 1 or real(contents, found[0]).any()):
            names[wall] = found[0]
        elif not found:
            strays = [
                name
                for name in contents
                if contents[name].values.size > 1 and not role(name.split("/")[-1])
            ]
            strays = [n for n in strays if not named([n], ANY_WALL)]
            message = f"init has no {wall}, so that wall is not forced"
            if strays:  # one of them may be a misspelling
                warnings.warn(f"{message}; {', '.join(strays)} is not used.", stacklevel=2)
            else:
                log.info("%s.", message)
    if not names:
        raise InputError(
            f"neither wall has a value at each time: save {' or '.join(walls)} on (t, x)."
        )
    return names


def _wall_readings(contents: Contents, name: str, letter: str) -> list[axes.Reading]:
    readings = axes.readings(contents, name, letter, ("t",))
    for axis in "xz":  # the file may list a y that the walls do not need
        readings = [reading for reading in readings if axis in reading.grid] or readings
    return readings


def _starts_at_rest(signal: Signal) -> bool:
    sizes = signal.spectra.abs().amax((0, 2, 3))
    return bool(sizes[0] <= _AT_REST * sizes.max())


def _from_zero(signal: Signal) -> Signal:
    """With 0 as its first time."""
    t, spectra, start = signal.t, signal.spectra, float(signal.t[0])
    if abs(start) <= min(_AT_ZERO * float(t[-1] - t[0]), float(t[1] - t[0]) / 100):
        return replace(signal, t=pad(t[1:], (1, 0)))
    if start < 0 or not _starts_at_rest(signal):
        raise InputError(
            f"t starts at {start:.8g}{', with a forcing that is not zero' * (start > 0)}, but the "
            "run starts at t = 0: shift t to start at 0, or add the forcing from then on."
        )
    # Close times on both sides of the start keep the interpolant from rounding off its corner.
    step = min(start / 4, float(t[1] - t[0]) / 16)
    before, after = (start + step * t.new_tensor(n) for n in ([-3, -2, -1, 0], [1, 2]))
    rest = spectra[:, 1:].flatten(2)
    early = apply_in_y(hermite(t, after)[0][:, 1:], rest)
    spectra = pad(torch.cat([early, rest], 1), (0, 0, 5, 0)).unflatten(2, spectra.shape[2:])
    return replace(signal, t=torch.cat([t.new_zeros(1), before, after, t[1:]]), spectra=spectra)
