"""The density that a file holds beside its velocity."""

import warnings

from torchmix.importing import axes, holes, layout, naming, orientation
from torchmix.importing.contents import Contents, named
from torchmix.importing.units import Units
from torchmix.physics import Physics
from torchmix.support.errors import InputError

_NAMES = r"rho['0]?|dens(ity)?"


def beside(
    vector: orientation.Vector,
    contents: Contents,
    snapshot: int | None,
    units: Units,
    physics: Physics,
) -> tuple[layout.Field | None, tuple[str, ...]]:
    """The density for this reading of the velocity, and what its user should be told.

    It never warns or fails, since the velocity may be all that is wanted.
    """
    found = [n for n in named(contents, _NAMES) if contents[n].values.size > 1]
    found = [n for n in found if contents[n].rank > 1 or contents[n].fault] or found
    found = ["rho"] if "rho" in found else found
    if len(found) != 1:
        key = found and naming.typed({"rho": found[0]})
        return None, (f"the density could be {' or '.join(found)}: pass {key}.",) * bool(found)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        normal = orientation.upright(vector, units, sealed=True)[1]
        said.clear()
        try:
            rho = axes.beside(contents, found[0], vector["x"])
            rho = holes.blanked(axes.at_time(rho, snapshot if rho.times > 1 else None))
            field = layout.on_channel({"rho": rho}, normal, units, (physics.lx, physics.lz))
        except InputError as error:
            return None, (str(error),)
    return field, tuple(str(warning.message) for warning in said)
