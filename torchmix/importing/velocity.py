"""Reading a file's velocity, as a perturbation in the channel's units, and any density with it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import COMPONENTS, Samples
from torchmix.importing import axes, divided, holes, layout, naming, opening, orientation, scalars
from torchmix.importing.axes import VELOCITY, Reading, Vector
from torchmix.importing.contents import COMPONENT, AmbiguousFileError, Contents, warn
from torchmix.importing.opening import File
from torchmix.importing.source import Source
from torchmix.physics import WALLS, Physics
from torchmix.support.errors import InputError

Built = tuple[Samples, str, Reading]  # a velocity, its file's wall-normal axis, and its u there


def read(source: Source, physics: Physics, scalars_wanted: bool = True) -> list[Samples]:
    """Read the perturbation velocity in the file of `source`, with any density.

    The list has one `Samples`, or two if square 2D arrays could be (y, x) or (x, y). Their
    `remarks` are warnings on how the density was found or, unless `scalars_wanted`, that scalars
    are ignored. Under torchrun each process gets only its own z planes of a 3D field.
    """
    path, keys = source.init_path, vars(source) | {"init": None}
    plain = all(value is None for value in keys.values())
    if plain and (own := divided.read(path, physics.lx, physics.lz)):
        fields, held = [own], own.scalars
    else:
        with opening.opened(source, "initial", physics) as file:
            fields = [_completed(*reading, file).divided() for reading in _readings(file)]
            held = list(map(file.label, scalars.held(file)))
    if scalars_wanted:
        return fields
    remark = (
        f"holds {', '.join(held)}, but control=initial takes only its velocity. To start from a "
        "scalar too, give the file as base_state=, or pass control=state. To ignore scalars, pass "
        "'init_names={rho:none}'."
    )
    return [replace(field, remarks=(remark,) if held else ()) for field in fields]


def _readings(file: File) -> list[Built]:
    """Resample a file's velocity over the channel, once for each order of axes still in doubt."""

    def readings(contents: Contents) -> list[Vector]:
        vectors = axes.vectors(contents, VELOCITY, "w" in file.physics.model.fields)
        vectors = [holes.marked(vector, file) for vector in vectors]
        return _at_time(vectors, contents, file.source.snapshot)

    def build(vector: Vector) -> Built:
        return *orientation.oriented(vector, VELOCITY, file), vector["x"]

    def misfit(built: Built) -> float:
        return orientation.divergence(built[0])

    vectors, names = readings(file.contents), axes.find_components(file.contents, VELOCITY)
    layout.check_units(file, names.values())
    if len(vectors[0]["x"].grid) == 3 or opening.is_ours(file.contents):
        reason = "is far nearer to divergence-free"
        built = [orientation.best(vectors, build, misfit, reason, file)]
    else:
        built = [build(vector) for vector in vectors]
    if (whole := names.get(COMPONENT)) and min(map(misfit, built)) > orientation.SOLENOIDAL:
        orientation.check_components(
            file.contents, whole, lambda c: min(misfit(build(v)) for v in readings(c))
        )
    return built


def _at_time(vectors: list[Vector], contents: Contents, snapshot: int | None) -> list[Vector]:
    """Select the time `snapshot` from each of `vectors`; by default the last, with a warning."""
    u = vectors[0]["x"]
    if snapshot is None and u.times > 1:
        # A third component is only kept in a 3D channel, where the third axis may well be z.
        unnamed = not any(array.axes for array in contents.values())
        if (
            len(vectors[0]) == len(u.grid) == 3
            and unnamed
            and not axes.lists_times(contents, u.times)
        ):
            raise AmbiguousFileError(
                f"its arrays have an axis of {u.times} points with no coordinate: save it as z, or "
                "if it is time, pass snapshot=.",
                **naming.guess_names(contents, (), "z") or {"z": "NAME"},
            )
        warn(f"holds {u.times} times, and the last is used: choose with snapshot=.")
    return [{d: axes.at_time(part, snapshot) for d, part in parts.items()} for parts in vectors]


def _completed(field: Samples, normal: str, along: Reading, file: File) -> Samples:
    """Turn a file's velocity into a perturbation that reaches the walls, and add its scalars.

    `normal` is the file's wall-normal axis, and `along` its u as stored.
    """
    field = _with_walls(_perturbation(field, file), file.physics.walls == "free_slip")
    density, remarks = scalars.density(along, normal, file)
    if density and len(density.y) > len(field.y) + 1:  # the finer y is kept, so add the walls
        inner = density.y[density.y.abs() < 1 - 1e-6]
        density = density.at_heights(torch.cat([WALLS[:1], inner, WALLS[1:]]))
    parts = [field, *filter(None, [density]), *scalars.others(along, normal, file)]
    field = layout.on_one_grid(parts) if parts[1:] else field
    if field.lz and len(along.grid) < 3:  # a 2D file, for a 3D channel
        field = field.mapped(lambda values: values[0], z=None, lengths=(field.lx, 0.0))
    return replace(field, remarks=remarks)


def _perturbation(field: Samples, file: File) -> Samples:
    """Divide a velocity by `init_speed`, and subtract the base flow if `subtract_base` is true.

    Raises InputError if u seems to include the base flow and that key is not given.
    """
    base, subtract_base = file.physics.velocity(field.y), file.source.subtract_base
    if speed := file.source.init_speed:
        field = field.mapped(lambda values: values / speed)
    mean = field.u.mean(-1).reshape(-1, len(field.y)).mean(0)
    share = torch.trapezoid(mean * base, field.y) / torch.trapezoid(base**2, field.y)
    if subtract_base is None and share > 0.6 and not opening.is_ours(file.contents):
        raise InputError(
            f"u seems to include the base flow (its mean is {share:.2f} U), and torchmix takes the "
            "perturbation. Pass subtract_base=true to remove U, or subtract_base=false to keep it."
        )
    if not subtract_base:
        return field
    if opening.is_ours(file.contents):
        warn("is a run's own file, which has no base flow, but subtract_base=true removes U.")
    return replace(field, fields=field.fields | {"u": field.u - base[:, None]})


def _with_walls(field: Samples, slip: bool) -> Samples:
    """Add rows at the walls to a velocity whose samples stop short of them.

    The rows follow from the walls' conditions, since extrapolation would amplify noise: they are
    zero, except that with `slip` u and w have no shear.
    """
    y, fields = field.y, {}
    below, above = int(y[0] + 1 > 0.3 * (y[1] - y[0])), int(1 - y[-1] > 0.3 * (y[-1] - y[-2]))
    for name, values in field.fields.items():
        bottom, top = (_without_shear(values, y, wall) * (slip and name != "v") for wall in (-1, 1))
        fields[name] = torch.cat([bottom] * below + [values] + [top] * above, -2)
    return replace(field, fields=fields, y=torch.cat([-y.new_ones(below), y, y.new_ones(above)]))


def _without_shear(values: Tensor, y: Tensor, wall: int) -> Tensor:
    """Extrapolate to y = `wall` by the cubic through the nearest three rows with no slope there."""
    distances, rows = (y - wall).abs().topk(3, largest=False)
    weights = torch.linalg.inv((distances[:, None] / distances[-1]) ** torch.tensor([0, 2, 3]))[:1]
    return weights @ values[..., rows, :]


class Velocity:
    """A stand-in that lets pickles of earlier releases load: it turns itself into `Samples`.

    Those releases stored the fields of a `base_state` in a class of this name.
    """

    def __setstate__(self, old: dict[str, Any]) -> None:
        fields = {name: old[name] for name in (*COMPONENTS, "rho") if old.get(name) is not None}
        u, lx, lz, planes = old["u"], old["lx"], old.get("lz"), old.get("planes")
        x, z = Lattice.of(u, (lx, lz)).axes((u.shape[-1], planes or len(u)))
        grid = {"z": z if lz else None, "y": old["y"], "x": x, "lengths": (lx, lz or 0.0)}
        vars(self).update(grid, fields=fields, planes=planes)
        object.__setattr__(self, "__class__", Samples)
