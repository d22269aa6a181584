"""The scalar fields in a velocity file: which one is the density, and how it converts to rho.

With ri > 0, fluid with more rho sinks. With ri < 0 it rises, as with more temperature or buoyancy.
A scalar s becomes rho by the linear map that takes `init_density` to `density` at the two walls.
"""

import math
import warnings
from dataclasses import replace

import torch

from torchmix.grid.samples import Samples
from torchmix.importing import axes, holes, layout, naming
from torchmix.importing.axes import FORCE, VELOCITY, Reading
from torchmix.importing.contents import ANY_WALL, Array, is_coordinate, leaf, named, slug, warn
from torchmix.importing.opening import File, is_ours
from torchmix.physics import WALLS
from torchmix.support import checks, isolation
from torchmix.support.errors import InputError

_DEPARTURE = "rho_departure"
_DENSITY = rf"rho['0]?|dens(ity)?|{_DEPARTURE}"
_OTHER_SCALARS = (
    r"b|buoy(ancy)?|t|th(eta)?|(\w+_)?temp(erature)?|s|sal(t|inity)?"  # other active scalars
)
_LIGHT = r"b|t|th|.*(buoy|theta|temp).*"  # scalars that make fluid lighter
_BUOYANT = rf"{_LIGHT}|s|sal.*"  # the same, and salinity, which makes it heavier
_NOT_SCALARS = "|".join(  # vectors, flags, indices, and what follows from the velocity
    [
        *(name for kind in (VELOCITY, FORCE) for family in kind.families for name in family),
        *(VELOCITY.whole, FORCE.whole, ANY_WALL, holes.FLAGS, r"[ijkxyz]|index|velocity_.*"),
        r"p|pres(sure)?|zeta|(vort(icity)?|omega)_?[xyz]?|psi|stream_?function|speed|magnitude",
    ]
)
_SAME = 0.02  # wall values agree if within this fraction of the difference between the walls


def held(file: File) -> list[str]:
    """The names of the file's scalar fields, unless `init_names` says to ignore them."""
    if file.names.get("rho", "").lower() == "none":
        return []
    known = named(file.contents, f"{_DENSITY}|{_OTHER_SCALARS}")
    rows = {file.contents[name].values.size for name in named(file.contents, "[yz]")} - {1}

    def is_scalar(name: str, array: Array) -> bool:
        if is_coordinate(name, array):  # but a list T may be a profile of temperature
            profile = array.fault is not None or array.values.size in rows
            return leaf(name) == "T" and profile and not array.aliases
        if name in known:
            return bool(array.rank or array.fault)
        labels = [slug(label.replace("/", " ")) for label in array.aliases]
        return array.rank > 1 and not named([name, *labels], _NOT_SCALARS)

    return [name for name, array in file.contents.items() if is_scalar(name, array)]


def density(along: Reading, normal: str, file: File) -> tuple[Samples | None, tuple[str, ...]]:
    """Read a file's density as rho; return it, or None, and the warnings about it.

    `along` is the file's u, whose order of axes the density shares, and `normal` the file's
    wall-normal axis. Problems with the density are returned as text, and not raised or issued,
    since the caller may want only the velocity.
    """
    scalars, field = [name for name in held(file) if name not in _declared(file)], None
    found = _candidates(scalars, file)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        if len(found) == 1:
            try:
                field = _converted(_on_channel(found[0], along, normal, file), found[0], file)
            except InputError as error:
                warn(f"holds {file.label(found[0])}, which is not used: {error}")
            scalars = [name for name in scalars if leaf(name) != leaf(found[0])]
        if scalars:
            choice = naming.as_argument(file.names | {"rho": (found if found[1:] else scalars)[0]})
            warn(
                f"holds {', '.join(scalars)}, which {'are' if scalars[1:] else 'is'} not used: the "
                f"flow has one scalar, and {choice} chooses it."
            )
        elif file.source.init_density and not found:
            warn("holds no scalar, so init_density is unused.")
    return field, tuple(str(warning.message).removeprefix("init ") for warning in said)


def _declared(file: File) -> list[str]:
    """The names of the model's scalars other than rho for which the file has an array."""
    names = file.physics.model.scalar_names
    return [name for name in names if name != "rho" and name in file.contents]


def others(along: Reading, normal: str, file: File) -> list[Samples]:
    """Read from a file the model's scalars other than rho, resampled over the channel.

    Their values are not shifted or scaled. `along` is the file's u, whose order of axes they share,
    and `normal` the file's wall-normal axis.
    """
    return [_on_channel(name, along, normal, file) for name in _declared(file)]


def _candidates(scalars: list[str], file: File) -> list[str]:
    """The names among `scalars` with the best claim to be the density; several if they tie."""
    contents, wanted = file.contents, file.source.init_density or file.source.init_with
    found = named(scalars, _DENSITY) or named(scalars, _OTHER_SCALARS)
    found = found or (scalars if wanted else [])
    found = [name for name in found if contents[name].rank > 1 or contents[name].fault] or found
    found = [name for name in found if "/" not in name] or found
    return [name for name in (_DEPARTURE, "rho") if name in found][:1] or found


def _on_channel(name: str, along: Reading, normal: str, file: File) -> Samples:
    """Resample the scalar `name` over the channel, at the time of u, with its holes filled."""
    scalar = axes.beside(file.contents, name, along)
    scalar = axes.at_time(scalar, file.source.snapshot if scalar.times > 1 else None)
    return layout.on_channel({name: holes.blanked_scalar(scalar, along)}, normal, file)


def _converted(field: Samples, name: str, file: File) -> Samples:
    """Convert the file's scalar `name` to rho, by `init_density` or values that are inferred.

    Raises InputError if neither the keys, its name nor its values give its offset and scale.
    """
    physics, given, label = file.physics, file.source.init_density, file.label(name)
    if name == "rho" and is_ours(file.contents) and not (given or file.source.init_with):
        return field
    members = checks.members(physics.density_spectrum(torch.cat([WALLS, field.y]))[:, 0].real)
    with isolation.constants():
        bottom, top, *profile = members[0].tolist()
    walls = [0.5, -0.5] if math.isclose(bottom, top, abs_tol=1e-9) else [bottom, top]
    given = given or _inferred_wall_values(field, name, walls, profile, file)
    slope = (walls[0] - walls[1]) / (given[0] - given[1])
    if named([label], _BUOYANT) and not _keeps_buoyancy(label, slope, file):
        warn(
            f"has {label} as its scalar, whose buoyancy would act the wrong way at "
            f"ri={physics.numbers.ri:g}: check init_density=[bottom,top], and the sign of ri."
        )
    lattice, offset = field.lattice, walls[0] - slope * given[0]
    if name == _DEPARTURE:
        offset = lattice.samples(
            physics.density_on(lattice, field.y).detach()[0], lattice.points(2)
        )
    return replace(field, fields={"rho": slope * field.fields[name] + offset})


def _keeps_buoyancy(label: str, slope: float, file: File) -> bool:
    """Whether converting a file's scalar to rho keeps the direction of its buoyancy force.

    `slope` is the change in rho per unit of the scalar. The scalar's name, `label`, tells whether
    more of it makes fluid lighter, as for temperature, or heavier.
    """
    ri = file.physics.numbers.ri
    if named([label], _BUOYANT):
        return (-1 if named([label], _LIGHT) else 1) * slope * ri >= 0
    return slope > 0 or ri < 0  # rho itself, or a true density


def _inferred_wall_values(
    field: Samples, name: str, walls: list[float], profile: list[float], file: File
) -> list[float]:
    """Infer `init_density`: the values of a file's scalar that stand for rho at the two walls.

    `walls` and `profile` are the values of the problem's `density` at the two walls and at the rows
    of `field`. The result is `walls` if the scalar `name` is to be used as it is, and otherwise the
    scalar's own means at fixed walls. Raises InputError if neither is safe and it is no density.
    """
    label, drop = file.label(name), walls[0] - walls[1]
    rows = torch.cat([part.fields[name] for part in (field.at_heights(WALLS), field)], -2)
    rows = rows.movedim(-2, 0).flatten(1)
    means, ripples = rows.mean(1).tolist(), rows.std(1, correction=0).tolist()
    step, size = means[0] - means[1], max(means) - min(means) + max(ripples)
    fits = max(abs(means[n] - walls[n]) for n in (0, 1)) <= _SAME * abs(drop)
    if fits and _keeps_buoyancy(label, 1, file):
        return walls
    distinct = name != _DEPARTURE and abs(step) > 0.1 * size + 1e-9 * abs(means[0])
    key = "init_density=[bottom,top]"
    if distinct:
        digits = 6 - math.ceil(math.log10(abs(step)))
        found = [round(mean, digits) + 0.0 for mean in means[:2]]
        key = f"init_density=[{found[0]:.12g},{found[1]:.12g}]"
    uniform = distinct and max(ripples[:2]) <= _SAME * abs(step)
    known = uniform and file.physics.fixed and _keeps_buoyancy(label, drop / step, file)
    margin, is_density = abs(drop) / 4, named([name], _DENSITY)
    low, high = min(*profile, *walls) - margin, max(*profile, *walls) + margin
    in_range = name == _DEPARTURE or low <= min(means[2:]) <= max(means[2:]) <= high
    if known and not (named([label], _DENSITY) and in_range and drop / step > 0):
        warn(
            f"has {label} as its scalar, which is shifted and scaled to match density at the fixed "
            f"walls. To confirm these wall values, or to give others, pass '{key}'."
        )
        return found
    if is_density and in_range and not named([label], _BUOYANT):
        return walls
    advice = f"pass '{key}', the values of {label} that stand for density at the two walls."
    if distinct:
        advice += " These are its means there: correct them if the layer has mixed."
        if not _keeps_buoyancy(label, drop / step, file):
            advice += " Its layers are the other way up, so change the sign of ri too."
    elif name != _DEPARTURE:
        names = {what: n for what, n in file.names.items() if what != "rho"} | {_DEPARTURE: label}
        advice += f" If it is a departure from that profile, pass {naming.as_argument(names)} too."
    if not is_density:
        raise InputError(f"its offset and scale are not known. To use it as rho, {advice}")
    warn(f"has {label}, which is used as rho with no offset or scale. To convert it, {advice}")
    return walls
