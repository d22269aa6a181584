"""The velocity in a file, as a perturbation in the channel's units, and the density beside it."""

from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchmix.grid.interpolation import interpolate
from torchmix.importing import (
    axes,
    components,
    divided,
    holes,
    layout,
    naming,
    opening,
    orientation,
    scalars,
    units,
)
from torchmix.importing.axes import Reading, Vector
from torchmix.importing.components import VELOCITY
from torchmix.importing.contents import COMPONENT, Contents, Unclear, warn
from torchmix.importing.layout import Field
from torchmix.importing.opening import File
from torchmix.importing.source import Source
from torchmix.importing.velocity import Velocity
from torchmix.physics import WALLS, Physics
from torchmix.support.errors import InputError

Built = tuple[Field, str, Reading]  # a velocity, its file's wall-normal axis, and its u there


def read(source: Source, physics: Physics) -> list[Velocity]:
    """The perturbation velocity in a file. Square 2D arrays have two readings.

    In a team, each process gets only its part of a 3D field.
    """
    path, keys = Path(str(source.init)).expanduser(), vars(source) | {"init": None}
    plain = all(value is None for value in keys.values())
    if plain and (own := divided.read(path, physics.lx, physics.lz)):
        return [own]
    return [field.divided() for field in _whole(source, physics)]


def _whole(source: Source, physics: Physics) -> list[Velocity]:
    def readings(contents: Contents) -> list[Vector]:
        vectors = components.vectors(contents, VELOCITY, physics.lz is not None)
        vectors = [holes.marked(vector, file) for vector in vectors]
        return _at_time(vectors, contents, source.snapshot)

    def build(vector: Vector) -> Built:
        return *orientation.upright(vector, VELOCITY, file), vector["x"]

    def misfit(built: Built) -> float:
        return orientation.divergence(built[0])

    with opening.opened(source, "initial", physics) as file:
        vectors, names = readings(file.contents), components.find(file.contents, VELOCITY)
        units.check(file, names.values())
        if len(vectors[0]["x"].grid) == 3 or opening.is_ours(file.contents):
            virtue = "is far nearer to divergence-free"
            built = [orientation.best(vectors, build, misfit, virtue, file)]
        else:
            built = [build(vector) for vector in vectors]
        if (whole := names.get(COMPONENT)) and min(map(misfit, built)) > orientation.SOLENOIDAL:
            orientation.check_components(
                file.contents, whole, lambda c: min(misfit(build(v)) for v in readings(c))
            )
        return [_sampled(*reading, file) for reading in built]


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
        warn(f"holds {u.times} times, and the last is used: choose with snapshot=.")
    return [{d: axes.at_time(part, snapshot) for d, part in parts.items()} for parts in vectors]


def _sampled(field: Field, normal: str, along: Reading, file: File) -> Velocity:
    slip = file.physics.walls == "free_slip"
    field = _with_walls(_perturbation(field, file), slip)
    density, remarks = scalars.density(along, normal, file)
    if density and len(density.y) > len(field.y) + 1:  # its rows will serve, so they need the walls
        y = torch.cat([WALLS[:1], density.y[density.y.abs() < 1 - 1e-6], WALLS[1:]])
        density = Field(y, interpolate(density.spectra, density.y, y), density.lattice)
    y, spectra, modes = layout.joined([field, density]) if density else field
    lx, lz = modes.lengths[0], modes.lengths[1] if len(along.grid) == 3 else None
    lattice = replace(modes, lengths=(lx, lz))
    u, v, *rest = lattice.samples(spectra, lattice.points(2))
    rho, names = rest.pop() if density else None, tuple(map(file.label, scalars.held(file)))
    return Velocity(lx, y, u, v, rest[0] if rest else None, lz, rho, remarks, scalars=names)


def _perturbation(field: Field, file: File) -> Field:
    base = file.physics.velocity(field.y)
    spectra, subtract_base = (
        field.spectra / (file.source.init_speed or 1),
        file.source.subtract_base,
    )
    mean = spectra[0, :, 0].real
    share = torch.trapezoid(mean * base, field.y) / torch.trapezoid(base**2, field.y)
    if subtract_base is None and share > 0.6 and not opening.is_ours(file.contents):
        raise InputError(
            f"u seems to include the base flow (its mean is {share:.2f} U), and torchmix takes the "
            "perturbation. Pass subtract_base=true to remove U, or subtract_base=false to keep it."
        )
    if subtract_base:
        if opening.is_ours(file.contents):
            warn("is a run's own file, which has no base flow, but subtract_base=true removes U.")
        spectra[0, :, 0] -= base
    return field._replace(spectra=spectra)


def _with_walls(field: Field, slip: bool) -> Field:
    """Add the walls if the samples stop short of them: plain extrapolation amplifies noise."""
    y = field.y
    below, above = int(y[0] + 1 > 0.3 * (y[1] - y[0])), int(1 - y[-1] > 0.3 * (y[-1] - y[-2]))
    rows = (
        [_at_wall(field, -1, slip)] * below + [field.spectra] + [_at_wall(field, 1, slip)] * above
    )
    y = torch.cat([-y.new_ones(below), y, y.new_ones(above)])
    return Field(y, torch.cat(rows, -2), field.lattice)


def _at_wall(field: Field, wall: int, slip: bool) -> Tensor:
    """Zero; but with `slip`, u and w follow a cubic with no shear through the nearest rows."""
    distances, rows = (field.y - wall).abs().topk(3, largest=False)
    weights = torch.linalg.inv((distances[:, None] / distances[-1]) ** torch.tensor([0, 2, 3]))[:1]
    row = slip * weights.to(field.spectra) @ field.spectra[:, rows]
    row[1] = 0
    return row
