"""The velocity in a file, as a perturbation in the channel's units."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmix.grid.interpolation import interpolate
from torchmix.importing import (
    axes,
    components,
    density,
    holes,
    layout,
    naming,
    opening,
    orientation,
)
from torchmix.importing.contents import COMPONENT, Contents, Unclear
from torchmix.importing.source import Source
from torchmix.importing.units import Units
from torchmix.importing.velocity import Velocity
from torchmix.physics import Physics
from torchmix.support.errors import InputError

_SOLENOIDAL = 0.04  # a `divergence` that noise and coarse rows may explain


def read(source: Source, physics: Physics) -> list[Velocity]:
    """The perturbation velocity in a file. Square 2D arrays have two readings."""
    kind, given = components.VELOCITY, naming.parsed(source.init_names)
    units, speed = Units(source.init_height, source.init_speed), source.init_speed or 1.0

    def base(y: Any) -> Any:
        profile = physics.velocity(torch.from_numpy(y)).detach().numpy()
        return profile * speed * bool(source.subtract_base)

    walls = layout.Walls(base, getattr(physics, "walls", "no_slip") == "free_slip")

    def readings(contents: Contents) -> list[orientation.Vector]:
        vectors = components.vectors(contents, kind, physics.lz is not None)
        vectors = [holes.marked(vector, contents, given) for vector in vectors]
        return _at_time(vectors, contents, source.snapshot)

    def build(vector: orientation.Vector) -> tuple[layout.Field, orientation.Vector]:
        return vector_field(vector, contents, kind, units, physics, walls), vector

    def misfit(built: tuple[layout.Field, orientation.Vector]) -> float:
        return orientation.divergence(built[0])

    with opening.opened(source, "initial") as contents:
        ours, vectors = opening.is_ours(contents), readings(contents)
        units.check(contents, (names := components.find(contents, kind)).values())
        if deep := len(vectors[0]["x"].grid) == 3:
            virtue = "is far nearer to divergence-free"
            built = [orientation.best(vectors, build, misfit, virtue, ours)]
        else:
            built = [build(vector) for vector in vectors[: 1 if ours else None]]
        if (whole := names.get(COMPONENT)) and min(map(misfit, built)) > _SOLENOIDAL:
            orientation.check_components(
                contents, whole, lambda c: min(misfit(build(v)) for v in readings(c))
            )
        subtract_base = bool(source.subtract_base) if ours else source.subtract_base
        velocities = []
        for field, vector in built:
            rho = density.beside(vector, contents, source.snapshot, units, physics)
            velocity = _sampled(field, speed, deep, *rho)
            velocities.append(
                _with_walls(_perturbation(velocity, physics, subtract_base), walls.slip)
            )
        return velocities


def vector_field(
    vector: orientation.Vector,
    contents: Contents,
    kind: components.Kind,
    units: Units,
    physics: Physics,
    walls: layout.Walls | None = None,
) -> layout.Field:
    """One reading of a velocity or a force, in the channel's directions."""
    parts, normal = orientation.upright(vector, units, sealed=kind is components.VELOCITY)
    named = {kind.letters[direction]: part for direction, part in parts.items()}
    field = layout.on_channel(named, normal, units, (physics.lx, physics.lz), walls)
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
            raise Unclear(
                f"its arrays have an axis of {u.times} points with no coordinate: save it as z, or "
                "if it is time, pass snapshot=.",
                **naming.likely(contents, (), "z") or {"z": "NAME"},
            )
        warnings.warn(
            f"init holds {u.times} times, and the last is used: choose with snapshot=.",
            stacklevel=2,
        )
    return [{d: axes.at_time(part, snapshot) for d, part in parts.items()} for parts in vectors]


def _sampled(
    field: layout.Field,
    speed: float,
    deep: bool,
    rho: layout.Field | None,
    remarks: tuple[str, ...],
) -> Velocity:
    lx, lz = field.lattice.lengths
    lattice = field.lattice if deep else replace(field.lattice, lengths=(lx, None))
    u, v, *w = lattice.samples(field.spectra / speed, lattice.points(2))
    velocity = Velocity(lx, field.y, u, v, w[0] if w else None, lz if deep else None, None, remarks)
    if rho is None:
        return velocity
    spectra = rho.spectra if rho.y.equal(field.y) else interpolate(rho.spectra, rho.y, field.y)
    spectra = field.lattice.take(spectra, rho.lattice)
    return replace(velocity, rho=lattice.samples(spectra, lattice.points(2))[0])


def _with_walls(field: Velocity, slip: bool) -> Velocity:
    """Add the walls if the samples stop short of them: plain extrapolation amplifies noise."""
    y, rows = field.y, [field.components]
    below, above = int(y[0] + 1 > 0.3 * (y[1] - y[0])), int(1 - y[-1] > 0.3 * (y[-1] - y[-2]))
    rows = [_at_wall(field, -1, slip)] * below + rows + [_at_wall(field, 1, slip)] * above
    u, v, *w = torch.cat(rows, -2)
    y = torch.cat([-y.new_ones(below), y, y.new_ones(above)])
    rho = (
        field.rho
        if field.rho is None or len(y) == len(field.y)
        else interpolate(field.rho, field.y, y)
    )
    return replace(field, y=y, u=u, v=v, w=w[0] if w else None, rho=rho)


def _at_wall(field: Velocity, wall: int, slip: bool) -> Tensor:
    """Zero; but with `slip`, u and w follow a cubic with no shear through the nearest rows."""
    distances, rows = (field.y - wall).abs().topk(3, largest=False)
    weights = torch.linalg.inv((distances[:, None] / distances[-1]) ** torch.tensor([0, 2, 3]))[:1]
    row = slip * weights @ field.components[..., rows, :]
    row[1] = 0
    return row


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
