"""The velocity in a file, as a perturbation in the channel's units, and the density beside it."""

import warnings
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
    units,
)
from torchmix.importing.axes import Reading, Vector
from torchmix.importing.components import VELOCITY
from torchmix.importing.contents import COMPONENT, Contents, Unclear, named, sizeable, warn
from torchmix.importing.layout import Field
from torchmix.importing.opening import File
from torchmix.importing.source import Source
from torchmix.importing.velocity import Velocity
from torchmix.physics import Physics
from torchmix.support.errors import InputError

_DENSITY = r"rho['0]?|dens(ity)?"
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
    y, spectra, modes = _with_walls(_perturbation(field, file), slip)
    lx, lz = modes.lengths[0], modes.lengths[1] if len(along.grid) == 3 else None
    lattice, (density, remarks) = replace(modes, lengths=(lx, lz)), _density(along, normal, file)
    u, v, *w = lattice.samples(spectra, lattice.points(2))
    rho = None
    if density:
        rho = interpolate(modes.take(density.spectra, density.lattice), density.y, y)
        rho = lattice.samples(rho, lattice.points(2))[0]
    return Velocity(lx, y, u, v, w[0] if w else None, lz, rho, remarks)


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


def _density(along: Reading, normal: str, file: File) -> tuple[Field | None, tuple[str, ...]]:
    """The density that goes with this reading of u, and what its user should be told.

    It never warns or fails, since the velocity may be all that is wanted.
    """
    contents = file.contents
    found = named(sizeable(contents), _DENSITY)
    found = [n for n in found if contents[n].rank > 1 or contents[n].fault] or found
    found = ["rho"] if "rho" in found else found
    if len(found) != 1:
        key = found and naming.typed({"rho": found[0]})
        return None, (f"the density could be {' or '.join(found)}: pass {key}.",) * bool(found)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            rho = axes.beside(contents, found[0], along)
            rho = axes.at_time(rho, file.source.snapshot if rho.times > 1 else None)
            field = layout.on_channel({"rho": holes.shared(rho, along)}, normal, file)
        except InputError as error:
            return None, (str(error),)
    return field, tuple(str(warning.message) for warning in said)
