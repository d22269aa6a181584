"""The velocity in a file or run folder, as a perturbation in the channel's units."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.nn.functional import pad

from torchmix.io import axes, components, layout, opening, orientation
from torchmix.io.contents import Contents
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
    """The perturbation velocity in a file or run folder. Square 2D arrays have two readings."""
    with opening.opened(source, "initial") as contents:
        ours, units = opening.is_ours(contents), layout.Units(source.init_height, source.init_speed)
        vectors = components.vectors(contents, components.VELOCITY, physics.lz is not None)
        vectors = _at_time(vectors, contents, source.snapshot)
        units.check(contents, components.find(contents, components.VELOCITY).values())

        def build(vector: orientation.Vector) -> layout.Field:
            return vector_field(vector, contents, components.VELOCITY, units, physics)

        if deep := len(vectors[0]["x"].grid) == 3:
            virtue = "is far nearer to divergence-free"
            fields = [orientation.best(vectors, build, orientation.divergence, virtue, ours)]
        else:
            fields = [build(vector) for vector in vectors[: 1 if ours else None]]
        subtract_base = bool(source.subtract_base) if ours else source.subtract_base
        samples = (_sampled(field, source.init_speed or 1.0, deep) for field in fields)
        return [_with_walls(_perturbation(field, physics, subtract_base)) for field in samples]


def vector_field(
    vector: orientation.Vector,
    contents: Contents,
    kind: components.Kind,
    units: layout.Units,
    physics: Physics,
) -> layout.Field:
    """One reading of a velocity or a force, in the channel's directions."""
    parts, normal = orientation.upright(vector, units, sealed=kind is components.VELOCITY)
    named = {kind.letters[direction]: part for direction, part in parts.items()}
    field = layout.on_channel(named, normal, units, (physics.lx, physics.lz))
    if {"y", "z"} <= vector["x"].grid.keys() and (absent := set("xyz") - set(vector)):
        raise components.missing(contents, kind.letters[absent.pop()], kind)
    return field


def _at_time(
    vectors: list[orientation.Vector], contents: Contents, snapshot: int | None
) -> list[orientation.Vector]:
    u = vectors[0]["x"]
    if snapshot is None and u.times > 1:
        # A third component is only kept in a 3D channel, where the third axis may well be z.
        unnamed = not any(array.axes for array in contents.values())
        if (
            len(vectors[0]) == len(u.grid) == 3
            and unnamed
            and not axes.lists_times(contents, u.times)
        ):
            raise InputError(
                f"its arrays have an axis of {u.times} points with no coordinate: save it as z, or "
                "if it is time, pass snapshot=."
            )
        warnings.warn(
            f"init holds {u.times} times, and the last is used: choose with snapshot=.",
            stacklevel=2,
        )
    return [{d: axes.at_time(part, snapshot) for d, part in parts.items()} for parts in vectors]


def _sampled(field: layout.Field, speed: float, deep: bool) -> Velocity:
    lx, lz = field.lattice.lengths
    lattice = field.lattice if deep else replace(field.lattice, lengths=(lx, None))
    u, v, *w = lattice.samples(field.spectra / speed, lattice.points(2))
    return Velocity(lx, field.y, u, v, w[0] if w else None, lz if deep else None)


def _with_walls(field: Velocity) -> Velocity:
    """Add the no-slip walls if the samples stop short of them: extrapolation amplifies noise."""
    y = field.y
    below, above = int(y[0] + 1 > 0.3 * (y[1] - y[0])), int(1 - y[-1] > 0.3 * (y[-1] - y[-2]))
    u, v, *w = pad(field.components, (0, 0, below, above))
    y = torch.cat([-y.new_ones(below), y, y.new_ones(above)])
    return replace(field, y=y, u=u, v=v, w=w[0] if w else None)


def _perturbation(field: Velocity, physics: Physics, subtract_base: bool | None) -> Velocity:
    base = physics.velocity(field.y)
    if subtract_base:
        return replace(field, u=field.u - base[:, None])
    mean = field.u.movedim(-2, 0).flatten(1).mean(1)
    share = torch.trapezoid(mean * base, field.y) / torch.trapezoid(base**2, field.y)
    if subtract_base is None and share > 0.6:
        raise InputError(
            f"u seems to include the base flow (its mean is {share:.2f} U), and torchmix takes the "
            "perturbation. Pass subtract_base=true to remove U, or subtract_base=false to keep it."
        )
    return field
