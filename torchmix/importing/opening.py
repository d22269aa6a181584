"""Opening the file of `init`, and seeing which control it holds."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

from torchmix.importing import assembly, components, divided, naming
from torchmix.importing.contents import ANY_SIDE, ON_WALLS, SIDES, Contents, Unclear, named, warn
from torchmix.importing.source import Source
from torchmix.physics import Physics
from torchmix.support.errors import InputError

_MEANINGS = {
    "initial": "an initial velocity",
    "wall": "a wall forcing",
    "heating": "a heating",
    "force": "a body force",
}
_looked_at: WeakKeyDictionary[Source, Contents] = WeakKeyDictionary()  # by `held`, until `opened`


@dataclass(frozen=True)
class File:
    """What a file holds, what the user says of it, and the channel that it is read for."""

    contents: Contents
    source: Source
    names: naming.Names
    physics: Physics

    @property
    def half(self) -> float:
        """The channel's half-width in the file's units."""
        bottom, top = self.source.init_height or (-1, 1)
        return (top - bottom) / 2

    def label(self, name: str) -> str:
        """What the file calls the array that `init_names` may have given this name."""
        return naming.of_arrays(self.names).get(name, name)


def is_ours(contents: Contents) -> bool:
    return "format_version" in contents


def held(source: Source) -> str:
    """The control that it holds; "initial" if it holds none or cannot be read."""
    if divided.applies(Path(str(source.init)).expanduser()):
        return "initial"
    try:
        contents = _looked_at[source] = assembly.read(source)
    except InputError:
        return "initial"
    return next(iter(_controls(contents)), "initial")


@contextmanager
def opened(source: Source, control: str, physics: Physics) -> Iterator[File]:
    """The file, which should hold this control. An error in the block names it."""
    try:
        contents = _looked_at.pop(source, None) or assembly.read(source)
        with naming.explained(contents, names := naming.parsed(source.init_names)):
            _check_holds(contents, control)
            yield File(contents, source, names, physics)
    except InputError as error:
        raise InputError(f"init={source.init}: {error}") from None


def _check_holds(contents: Contents, control: str) -> None:
    controls = _controls(contents)
    if controls and control not in controls:
        raise InputError(
            f"it holds {_MEANINGS[controls[0]]}, not {_MEANINGS[control]}: pass "
            f"control={controls[0]}."
        )
    for other in [other for other in controls if other != control]:
        warn(f"also holds {_MEANINGS[other]}, which is not used.")
    if not controls and control != "initial":
        parts, axes, wanted = ["fx", "fy"], "txy", components.FORCE.advice
        if control in ON_WALLS:
            parts, axes = [f"{ON_WALLS[control]}_{side}" for side in SIDES], "tx"
            wanted = f"t, x, {' and '.join(parts)}"
        raise Unclear(
            f"it holds {', '.join(contents)}, not {_MEANINGS[control]}: save {wanted}.",
            **naming.likely(contents, parts, axes),
        )
    if not controls and is_ours(contents) and "u" not in contents:
        raise InputError(
            "this file of a run holds no velocity: give the run's folder for t = 0, or its "
            "fields.nc (written with netcdf=true) and snapshot= for a later time."
        )


def _controls(contents: Contents) -> list[str]:
    """Those that it has arrays for, the velocity first."""
    found = []
    for control, kind in (("initial", components.VELOCITY), ("force", components.FORCE)):
        with suppress(InputError):
            if all(contents[name].rank > 1 for name in components.find(contents, kind).values()):
                found.append(control)
    begun = {control: named(contents, letter + ANY_SIDE) for control, letter in ON_WALLS.items()}
    found += [c for c, names in begun.items() if any(contents[n].values.size > 1 for n in names)]
    if found or named(contents, "u"):
        return found
    # A forcing with something missing, which its own reader can name
    begun["force"] = named(contents, "|".join(map("|".join, components.FORCE.families)))
    return [control for control, names in begun.items() if names]
