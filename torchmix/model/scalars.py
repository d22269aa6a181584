"""The scalars that the flow carries and diffusion spreads."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchmix.support.keys import Keys


class Walls(NamedTuple):
    """A field's condition at each wall.

    That of the velocity is "no_slip", "free_slip" or "sliding"; that of a scalar is "no_flux", or
    "fixed" at the mean value that its initial profile has there.
    """

    bottom: str
    top: str

    def both(self, condition: str) -> bool:
        return self.bottom == self.top == condition


NO_FLUX = Walls("no_flux", "no_flux")


@dataclass(frozen=True)
class Scalar(ABC):
    """A field c with dc/dt + u . grad c = lap c / Pe, to which terms may add.

    Attributes:
        name: that of the field, in terms, in files and in `Flow.field`.
        peclet: the key that has its Peclet number. J is differentiable in it.
        keys: the keys that it adds to those of `Physics`.
    """

    walls: Walls = NO_FLUX

    name: ClassVar[str]
    peclet: ClassVar[str]
    keys: ClassVar[type[Keys]] = Keys

    @classmethod
    def of(cls, physics: Any) -> Sequence["Scalar"]:
        """The scalars of this kind in a flow: by default one, unless its `peclet` key is null."""
        return [] if getattr(physics, cls.peclet) is None else [cls()]

    @abstractmethod
    def initial(self, physics: Any, y: Tensor) -> Tensor:
        """The scalar at t = 0, as complex Fourier coefficients along x, of shape (len(y), modes).

        The first mode is the mean, so a profile c(y) is `c[:, None] + 0j`.
        """

    def is_constant(self, physics: Any) -> bool:
        """Whether `initial` always gives the same values, so that they may be kept."""
        return False

    @property
    def fixed(self) -> bool:
        return self.walls.both("fixed")


class Density(Scalar):
    name, peclet = "rho", "pe"

    @classmethod
    def of(cls, physics: Any) -> Sequence[Scalar]:
        return [cls(Walls(physics.wall_density, physics.wall_density))]

    def initial(self, physics: Any, y: Tensor) -> Tensor:
        return physics.density_spectrum(y)

    def is_constant(self, physics: Any) -> bool:
        return isinstance(physics.density, str)


SCALARS: list[type[Scalar]] = [Density]
