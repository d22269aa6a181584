"""What the solver asks of a kind of control."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchmix.physics import Physics, Scales
from torchmix.schemes.base import Scheme

Meter = Callable[[Tensor, int], Tensor]


class Drive(NamedTuple):
    """What acts on a batch of flows as they run. Both functions take times `t` and (ri, re, pe).

    Attributes:
        forced: the modes that it acts on.
        source: what it adds to d(state)/dt in the equal steps between the times, if anything.
        meter: the power that it puts in, as a function of the state at `t`[n], and n; None if it
            does no work on the fluid.
    """

    forced: Tensor
    source: Callable[[Tensor, Tensor], Tensor | None]
    meter: Callable[[Tensor, Tensor], Meter] | None


class Acting(ABC):
    """The effect of real tensors on one scheme. A *batch* stacks several of them."""

    needs: ClassVar[type | None] = None  # a protocol of `schemes/base.py`
    unused: ClassVar[tuple[str, ...]]  # keys that mean nothing to it
    slides: ClassVar[bool] = False  # whether it moves the walls

    def __init__(self, scheme: Scheme, dt: float, times: tuple[float, ...] = ()) -> None:
        self.scheme, self.physics, self.dt, self.times = scheme, scheme.physics, dt, times

    @classmethod
    def obstacle(cls, physics: Physics) -> str:
        """Why it has no meaning in this flow, and the remedy; or ''."""
        return ""

    @classmethod
    @abstractmethod
    def scales(cls, physics: Physics) -> Scales:
        """The speeds and lengths that it drives, from which the default grid and step follow."""

    @abstractmethod
    def start(self, batch: Tensor) -> Tensor:
        """The coefficients of the velocity at t = 0."""

    def dye(self, batch: Tensor) -> Tensor | None:
        """The coefficients of what it adds to the density at t = 0."""
        return None

    def drive(self, batch: Tensor) -> Drive | None:
        return None

    @property
    def end(self) -> float:
        """When it stops acting."""
        return 0.0
