"""The scalar fields that a flow advects and diffuses, such as the density, and wall conditions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchmix.support.keys import Keys


class Walls(NamedTuple):
    """A field's boundary condition at each wall.

    The velocity's is "no_slip", "free_slip" or "sliding". A scalar's is "no_flux", or "fixed" at
    the mean value that its initial profile has there.
    """

    bottom: str
    top: str

    def both(self, condition: str) -> bool:
        """Whether both walls have this boundary `condition`."""
        return self.bottom == self.top == condition


NO_FLUX = Walls("no_flux", "no_flux")


@dataclass(frozen=True)
class Scalar(ABC):
    """The base class of a field c that obeys dc/dt + u . grad c = lap c / Pe, plus any terms.

    To add one, subclass this and list the subclass in `SCALARS`.

    Attributes:
        walls: Its boundary conditions.
        name: The field's name in terms, in files and in `Flow.field`.
        peclet: The key that holds its Peclet number. J is differentiable in it.
        keys: The keys that it adds to those of `Physics`.
    """

    walls: Walls = NO_FLUX

    name: ClassVar[str]
    peclet: ClassVar[str]
    keys: ClassVar[type[Keys]] = Keys

    @classmethod
    def of(cls, physics: Any) -> Sequence["Scalar"]:
        """Make the scalars of this class that the flow `physics` carries.

        By default that is one, or none if the key that holds its Peclet number is None.
        """
        return [] if getattr(physics, cls.peclet) is None else [cls()]

    @abstractmethod
    def initial(self, physics: Any, y: Tensor) -> Tensor:
        """The scalar at t = 0, as complex Fourier coefficients along x, of shape (len(y), modes).

        The first mode is the mean, so a profile c(y) is `c[:, None] + 0j`.
        """

    def is_constant(self, physics: Any) -> bool:
        """Whether the scalar's initial profile is the same at every call, so may be cached."""
        return False

    @property
    def fixed(self) -> bool:
        """Whether both walls hold the scalar at fixed values."""
        return self.walls.both("fixed")


class Density(Scalar):
    """The density rho, whose initial profile and wall conditions are keys of `Physics`."""

    name, peclet = "rho", "pe"

    @classmethod
    def of(cls, physics: Any) -> Sequence[Scalar]:
        return [cls(Walls(physics.wall_density, physics.wall_density))]

    def initial(self, physics: Any, y: Tensor) -> Tensor:
        return physics.density_spectrum(y)

    def is_constant(self, physics: Any) -> bool:
        return isinstance(physics.density, str)


SCALARS: list[type[Scalar]] = [Density]
