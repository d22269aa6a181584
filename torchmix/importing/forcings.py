"""Reading a forcing from a file: the walls' speeds or densities, or a body force."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import pad

from torchmix.grid.interpolation import hermite
from torchmix.grid.samples import Samples
from torchmix.importing import axes, holes, layout, naming, opening, orientation, scalars
from torchmix.importing.axes import FORCE, Vector
from torchmix.importing.contents import (
    ANY_WALL,
    ON_WALLS,
    SIDES,
    TIMES,
    AmbiguousFileError,
    Contents,
    multivalued,
    named,
    real,
    role,
    time_lists,
    unique_match,
    warn,
)
from torchmix.importing.opening import File
from torchmix.importing.source import Source
from torchmix.physics import WALLS, Physics
from torchmix.support.errors import InputError

log = logging.getLogger(__name__)
_AT_REST = 1e-3  # a forcing below this fraction of its maximum counts as zero
_AT_ZERO = 1e-7  # a first time within this fraction of the duration from 0 counts as 0


def read(source: Source, physics: Physics, control: str) -> Samples:
    """Read a forcing, in the channel's units and at ascending times from 0.

    `control` is "force", "wall" or "heating". A force has the fields fx, fy and, if the flow has a
    w, fz. A wall forcing has one field, u or rho, with rows at y = -1 and 1.
    """
    with opening.opened(source, control, physics) as file:
        _check_times(file.contents)
        forcing = _walls(file, ON_WALLS[control]) if control in ON_WALLS else _force(file)
        forcing = _from_zero(forcing)
        times = named(file.contents, TIMES)  # a lone T is the time, even as a mesh
        unused = [name for name in scalars.held(file) if [name] != times]
        if unused and len(named(file.contents, ANY_WALL)) != 1:  # else `_forced` has named them
            warn(f"also holds {', '.join(unused)}, which a forcing does not use.")
    speed = source.init_speed or 1.0
    size = {"wall": speed, "heating": 1.0, "force": speed**2 / file.half_width}[control]
    return forcing.mapped(lambda values: values / size, t=forcing.t * (speed / file.half_width))


def _check_times(contents: Contents) -> None:
    """Refuse a forcing file that does not list at least two times."""
    if not any(np.size(times) > 1 for times in time_lists(contents, named(contents, TIMES))):
        raise AmbiguousFileError(
            "a forcing needs at least two times: save t, and the forcing at each. To hold it "
            "steady, give it twice.",
            **naming.guess_names(contents, (), "t") or {"t": "NAME"},
        )


def _force(file: File) -> Samples:
    """Read a body force onto the channel's grid, with zero for a missing spanwise component."""
    components, names = file.physics.model.components, FORCE.families[0]
    vectors = axes.vectors(file.contents, FORCE, "w" in components)
    layout.check_units(file, axes.find_components(file.contents, FORCE).values())

    def build(vector: Vector) -> Samples:
        force, _ = orientation.oriented(holes.marked(vector, file), FORCE, file)
        absent = [name for name in names[: len(components)] if name not in force.fields]
        return replace(force, fields=force.fields | {n: torch.zeros_like(force.fx) for n in absent})

    def misfit(forcing: Samples) -> float:
        # A force need not be divergence-free, so a large divergence is no evidence of its axes.
        return min(orientation.SOLENOIDAL, orientation.divergence(forcing, names))

    return orientation.best(vectors, build, misfit, "is divergence-free", file)


def _walls(file: File, letter: str) -> Samples:
    """Read the two walls' values of the field `letter`, "u" or "rho", as rows at y = -1 and 1."""
    walls = {f"{letter}_{side}": letter + ending for side, ending in SIDES.items()}
    names = _forced(file.contents, walls)
    layout.check_units(file, names.values())
    readings = [_wall_readings(file.contents, name, letter) for name in names.values()]
    choices = [dict(zip(names, parts, strict=True)) for parts in itertools.product(*readings)]
    vectors = [  # walls of one shape have their axes in one order
        vector
        for vector in choices
        if len({a.stored for a in vector.values()})
        <= len({a.values.shape for a in vector.values()})
    ]

    def build(vector: Vector) -> Samples:
        along = {axis for part in vector.values() for axis in part.grid}
        if {"y", "z"} <= along:
            raise InputError("its walls extend along both y and z: save them on (t, [z], x).")
        normal = "z" if "y" in along else "y"
        forced = layout.on_channel(holes.marked(vector, file), normal, file)
        if normal == "z":
            warn("has walls that extend along y, which is read as z, the spanwise axis.")
        still = torch.zeros_like(next(iter(forced.fields.values())))
        both = torch.cat([forced.fields.get(wall, still) for wall in walls], -2)
        return replace(forced, fields={letter: both}, y=WALLS)

    def misfit(forcing: Samples) -> float:
        return float(not _starts_at_rest(forcing))

    return orientation.best(vectors or choices[:1], build, misfit, "starts from rest", file)


def _forced(contents: Contents, walls: dict[str, str]) -> dict[str, str]:
    """Map each forced wall to the name of its array in the file.

    `walls` maps a name such as u_bottom to a pattern of its spellings. A wall whose array is
    absent, or a single zero, is left out.
    """
    names = {}
    strays = [n for n in multivalued(contents) if not role(n) and not named([n], ANY_WALL)]
    for wall, pattern in walls.items():
        name = unique_match(wall, named(contents, pattern))
        if not name and strays:  # one of them may be a misspelling
            warn(f"has no {wall}, so that wall is not forced; {', '.join(strays)} is not used.")
        elif not name:
            log.info("init has no %s, so that wall is not forced.", wall)
        elif contents[name].values.size > 1 or real(contents, name).any():
            names[wall] = name
    if not names:
        raise InputError(
            f"neither wall has a value at each time: save {' or '.join(walls)} on (t, x)."
        )
    return names


def _wall_readings(contents: Contents, name: str, letter: str) -> list[axes.Reading]:
    """The plausible orders of the axes of one wall's array, preferring those with x and z."""
    readings = axes.readings(contents, name, letter, ("t",))
    for axis in "xz":  # the file may list a y that the walls do not need
        readings = [reading for reading in readings if axis in reading.grid] or readings
    return readings


def _starts_at_rest(forcing: Samples) -> bool:
    """Whether a forcing is negligible at its first time, compared with its maximum."""
    sizes = forcing.spectra(forcing.fields).abs().amax((0, 2, 3))
    return bool(sizes[0] <= _AT_REST * sizes.max())


def _from_zero(forcing: Samples) -> Samples:
    """Return the forcing with 0 as its first time. One that starts later is zero until then."""
    t, start = forcing.t, float(forcing.t[0])
    if abs(start) <= min(_AT_ZERO * float(t[-1] - t[0]), float(t[1] - t[0]) / 100):
        return replace(forcing, t=pad(t[1:], (1, 0)))
    if start < 0 or not _starts_at_rest(forcing):
        raise InputError(
            f"t starts at {start:.8g}{', with a forcing that is not zero' * (start > 0)}, but the "
            "run starts at t = 0: shift t to start at 0, or add the forcing from then on."
        )
    # Close times on both sides of the start keep the interpolant from rounding off its corner.
    step = min(start / 4, float(t[1] - t[0]) / 16)
    before, after = (start + step * t.new_tensor(n) for n in ([-3, -2, -1, 0], [1, 2]))
    weights = pad(hermite(t, after)[0][:, 1:], (0, 0, 1 + len(before), 0))
    return forcing.mapped(
        lambda values: torch.cat([torch.tensordot(weights, values[1:], 1), values[1:]]),
        t=torch.cat([t.new_zeros(1), before, after, t[1:]]),
    )
