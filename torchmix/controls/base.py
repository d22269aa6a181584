"""What the rest of torchmix asks of a kind of control."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from torchmix.io.importing import Source
from torchmix.optim import sphere
from torchmix.physics import Physics
from torchmix.schemes.base import Scheme
from torchmix.schemes.snapshots import Picture


def energy(control: Tensor) -> float:
    """Half the squared norm."""
    return float(sphere.total(control.detach().cpu().double().flatten().square())) / 2


def with_energy(control: Tensor, target: float) -> Tensor:
    return control * (2 * target / sphere.total(control.flatten().square())).sqrt()


class Control(ABC):
    """The meaning of real tensors of one `shape` on one scheme. A *batch* stacks several of them.

    Their Euclidean norm is the physical one, so that the budget is a sphere.
    """

    file: ClassVar[str]  # its name in a run folder

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.physics = scheme, scheme.physics

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def energy(self) -> float:
        """Half the squared radius of the sphere."""

    @abstractmethod
    def noise(self, seed: int) -> Tensor:
        """Smooth noise of energy 1. A seed gives the same field on every grid."""

    @abstractmethod
    def start(self, batch: Tensor) -> Tensor:
        """The coefficients of the velocity at t = 0."""

    @abstractmethod
    def transfer(self, batch: Tensor, source: Any) -> Tensor:
        """A batch of `source`'s, on this grid and cell. It is linear, so tangents move too."""

    @abstractmethod
    def images(self, control: Tensor) -> list[Tensor]:
        """Spectra (..., modes) that do not depend on the grid: its own, then its reflections'."""

    @abstractmethod
    def summary(self, control: Tensor) -> dict[str, Any]:
        """What summary.json says of it: at least `dominant_wavenumber`."""

    @abstractmethod
    def picture(self, control: Tensor) -> Picture: ...

    @abstractmethod
    def write(self, path: Path, control: Tensor) -> None: ...

    @staticmethod
    @abstractmethod
    def read(source: Source, physics: Physics) -> tuple[Any, dict[str, Any]]:
        """A file's fields, and the arguments of `Problem` to change to follow them as given."""

    @abstractmethod
    def project(self, fields: Any, name: object) -> Tensor:
        """The control nearest to what `read` gave. It says how much of the file `name` is lost."""

    @abstractmethod
    def from_samples(self, *samples: Any, **coordinates: Any) -> Tensor:
        """`Problem.control_from`."""
