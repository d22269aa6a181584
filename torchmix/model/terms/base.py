"""`Term`, the base class of a term of the equations, such as advection or buoyancy.

A term is stated in weak form, as the factors that multiply a test field and its derivatives.
docs/adjoint.md explains that form.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any, ClassVar

from torch import Tensor

from torchmix.support.keys import Keys

Value = Any  # a tensor, a SIMD register of the compiled kernels, a symbol, or an exact zero
Derivatives = tuple[tuple[str, str], ...]  # a sum of first derivatives, each as (field, axis)
Quantity = str | Derivatives  # a field's name stands for the field itself
Values = Mapping[Any, Value]  # by `Quantity`; a field that the model lacks reads as zero
Mean = Callable[[Tensor, Tensor], Tensor]  # the volume mean of the product of two fields


def derivative(field: str, axis: str) -> Derivatives:
    """Make the dict key that stands for the derivative of `field` along "x", "y" or "z".

    Two such keys, joined by +, stand for the sum of their derivatives.
    """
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
    """A term of the equations that is linear or quadratic in the fields: `strength` * `forward`.

    `forward` and `adjoint` are plain arithmetic, with +, - and * alone, so that they run on tensors
    and in the compiled kernels alike. A linear term sees the perturbation u, and a quadratic one
    the whole velocity u + U, in a frame that moves with the mean of U. Terms are compared by their
    dataclass fields, so a subclass whose instances differ is a frozen dataclass too.

    Attributes:
        name: The term's name in messages.
        keys: The keys that it adds to those of `Physics`.
        parameters: The keys that its strength depends on. J is differentiable in them.
        breaks: The symmetries that the equations lose by it.
        budget_column: The column of timeseries.csv for its `power`; None if it does no work.
    """

    name: ClassVar[str]
    keys: ClassVar[type[Keys]] = Keys
    parameters: ClassVar[tuple[str, ...]] = ()
    breaks: ClassVar[Symmetry] = Symmetry.NONE
    budget_column: ClassVar[str | None] = None

    @classmethod
    def of(cls, physics: Any, scalars: tuple[str, ...]) -> Sequence["Term"]:
        """Make the terms of this class that the equations of the flow `physics` include.

        By default that is one, or none if one of its parameters is None or a plain 0. A tensor that
        is 0 keeps the term.
        """
        values = (getattr(physics, name) for name in cls.parameters)
        return [cls()] if all(isinstance(value, Tensor) or value for value in values) else []

    def strength(self, *parameters: Tensor) -> Tensor | float:
        """The number that multiplies the term, from its `parameters`: by default their product."""
        return math.prod(parameters)

    @property
    def has_strength(self) -> bool:
        """Whether the term is multiplied by a number, its `strength`, that may differ from 1."""
        return bool(self.parameters) or type(self).strength is not Term.strength

    @abstractmethod
    def forward(self, flow: Values) -> Values:
        """The term's weak form: the factor that multiplies each test field or derivative of one.

        `flow` holds the fields by name. A result {"v": f} adds f to dv/dt, and
        {derivative("rho", "x"): f} adds -df/dx to drho/dt.
        """

    @abstractmethod
    def adjoint(self, flow: Values, test: Values) -> Values:
        """Apply the transpose of `forward`, linearised about `flow`, to the adjoint fields `test`.

        The result is the derivative of the weak form with respect to each field, by its name.
        """

    def power(self, flow: Values, shear: Tensor, mean: Mean) -> Tensor:
        """The term's part of dK/dt at unit strength, where K is the perturbation's kinetic energy.

        `flow` holds the fields, `shear` is dU/dy, and `mean(a, b)` is the volume mean of a * b.
        """
        raise NotImplementedError(f"{self.name} has a budget_column, so it needs a power.")

    def fastest_growth(self, strength: float, slopes: Values, cosine: float) -> float:
        """Bound what the term adds to the growth rate of a linear wave.

        `slopes` holds d/dy of the horizontal mean of u + U and of each scalar, finely sampled.
        `cosine` is the cosine of the angle from x to the wavevector. The default bound, |strength|,
        suits a term whose factors are of order one.
        """
        return abs(strength)
