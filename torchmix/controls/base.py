"""What files and figures ask of a kind of control."""

import logging
import warnings
from abc import abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from torchmix.controls.searched import Searched
from torchmix.grid.samples import Samples
from torchmix.importing.source import Source
from torchmix.physics import Physics
from torchmix.schemes.snapshots import Picture
from torchmix.support.errors import InputError

log = logging.getLogger(__name__)
_NOTABLE, _HOPELESS = 0.01, 0.99  # shares of a file's energy that projection removes


def report_loss(name: object, onto: str, of: str, removed: float, keys: str) -> None:
    message = f"init={name}: projection onto {onto} removed {100 * removed:.3g}% of the {of}"
    if removed > _HOPELESS:
        raise InputError(f"{message}: check the field, and {keys}.")
    if removed > _NOTABLE:
        warnings.warn(f"{message}: check the field, and {keys}.", stacklevel=4)
    else:
        log.info("%s.", message)


class Control(Searched):
    file: ClassVar[str]  # its name in a run folder
    read_as: ClassVar[str]  # what `importing` calls such a file

    @abstractmethod
    def write(self, path: Path, control: Tensor) -> None: ...

    @classmethod
    @abstractmethod
    def read(cls, source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        """A file's fields, and the arguments of `Problem` that suit their size."""

    @abstractmethod
    def project(self, fields: Any, name: object) -> Tensor:
        """The control nearest to what `read` gave. It says how much of the file `name` is lost."""

    @abstractmethod
    def from_samples(self, *samples: Any, **coordinates: Any) -> Tensor:
        """`Problem.control_from`."""

    def for_file(self, fields: Any, name: object) -> tuple[Any, dict[str, Any]]:
        """What it can take as given of a file's fields, and the arguments of `Problem` for it."""
        return fields, {}

    def for_function(self) -> dict[str, Any]:
        """The arguments of `Problem` with which it takes a function as given."""
        raise InputError(
            "A control that is a function needs control=wall, force or heating. For an initial "
            "velocity, use control_from(function)."
        )

    @abstractmethod
    def picture(self, control: Tensor) -> Picture: ...

    def film(self, control: Tensor, t: Any) -> Samples | None:
        """Its fields at these times, if it acts after the start."""
        return None
