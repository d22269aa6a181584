"""What a term of the equations declares. docs/adjoint.md explains the weak form that it joins."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any, ClassVar

from torch import Tensor

from torchmix.support.keys import Keys

Value = Any  # a tensor, a vector register of the kernels, a symbol, or ZERO
Derivatives = tuple[tuple[str, str], ...]  # a sum of them, each as (field, axis)
Quantity = str | Derivatives  # a field's name stands for the field itself
Values = Mapping[Any, Value]  # by `Quantity`. One that the model lacks reads as ZERO
Mean = Callable[[Tensor, Tensor], Tensor]  # the volume mean of the product of two fields


def derivative(field: str, axis: str) -> Derivatives:
    """The derivative of a field along "x", "y" or "z". Such derivatives may be added."""
    return ((field, axis),)


class Symmetry(Flag):
    """The symmetries that a term may break. A mirror in y also changes the sign of the scalars."""

    NONE = 0
    MIRROR_X = auto()
    MIRROR_Y = auto()
    MIRROR_Z = auto()  # without it, a two-dimensional flow has a velocity along z
    TURN_ABOUT_Y = auto()


@dataclass(frozen=True)
class Term(ABC):
    """A term that is linear, or quadratic, in the fields: its `strength` times its `forward`.

    `forward` and `adjoint` are plain arithmetic, with +, - and * alone, so that they run on tensors
    and in the fused kernels alike. A linear term sees the perturbation u, and a quadratic one the
    whole velocity u + U, in a frame that moves with the mean of U. Terms are compared by their
    dataclass fields, so a subclass whose instances differ is a frozen dataclass too.

    Attributes:
        name: how messages call it.
        keys: the keys that it adds to those of `Physics`.
        parameters: the keys that its strength depends on. J is differentiable in them.
        breaks: the symmetries that the equations lose by it.
        budget_column: the column of timeseries.csv that has its `power`; None if it does no work.
    """

    name: ClassVar[str]
    keys: ClassVar[type[Keys]] = Keys
    parameters: ClassVar[tuple[str, ...]] = ()
    breaks: ClassVar[Symmetry] = Symmetry.NONE
    budget_column: ClassVar[str | None] = None

    @classmethod
    def of(cls, physics: Any, scalars: tuple[str, ...]) -> Sequence["Term"]:
        """The terms of this kind in a flow: by default one, unless a parameter is the number 0."""
        values = (getattr(physics, name) for name in cls.parameters)
        return [cls()] if all(isinstance(value, Tensor) or value for value in values) else []

    def strength(self, *parameters: Tensor) -> Tensor | float:
        """The term's factor, as a Torch function of its `parameters`: by default their product."""
        return math.prod(parameters)

    @property
    def has_strength(self) -> bool:
        """Whether `strength` may be other than 1."""
        return bool(self.parameters) or type(self).strength is not Term.strength

    @abstractmethod
    def forward(self, flow: Values) -> Values:
        """The weak form: each quantity of the test field, with the factor that multiplies it.

        So {"v": f} adds f to dv/dt, and {derivative("rho", "x"): f} adds -df/dx to drho/dt.
        """

    @abstractmethod
    def adjoint(self, flow: Values, test: Values) -> Values:
        """The transpose of `forward`, linearised about `flow`: the factor of each field."""

    def power(self, flow: Values, shear: Tensor, mean: Mean) -> Tensor:
        """The term's part of dK/dt at unit strength, for the perturbation `flow` and dU/dy."""
        raise NotImplementedError(f"{self.name} has a budget_column, so it needs a power.")

    def fastest_growth(self, strength: float, slopes: Values, cosine: float) -> float:
        """A bound on what the term adds to the growth rate of a small wave.

        `slopes` has d/dy of the mean of u + U and of each scalar, finely sampled, and `cosine` is
        that of the angle from x to the wavevector. The default suits factors of order one.
        """
        return abs(strength)
