"""Objects that take the place of numbers in the formulas of the equations' terms.

A term's formula is plain arithmetic, so what it computes depends on what it is given. `ZERO` and
`ONE` drop needless operations, `Dual` numbers give the formula's linearisation, and `Polynomial`
symbols expand it into a sum of products of fields.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any


class _Zero:
    """The type of `ZERO`, an exact zero: adding it or multiplying by it does no arithmetic."""

    def __add__(self, other: Any) -> Any:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    def __mul__(self, other: Any) -> Any:
        return self

    def __neg__(self) -> Any:
        return self

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any, _: Any = None) -> Any:
        """Compute a tensor plus, minus or times ZERO, sparing Torch a slow TypeError first."""
        return ZERO if "mul" in function.__name__ else arguments[0]

    __radd__ = __rsub__ = __add__
    __rmul__ = __mul__


class _One:
    """The type of `ONE`, an exact one: `ONE * x` is `x` itself, with no arithmetic."""

    def __mul__(self, other: Any) -> Any:
        return other


ZERO: Any = _Zero()
ONE: Any = _One()


def named(pairs: Any = ()) -> defaultdict[Any, Any]:
    """Make a dict from (name, value) pairs, in which a missing name gives the exact zero `ZERO`."""
    return defaultdict(lambda: ZERO, pairs)


@dataclass
class Dual:
    """A dual number: a `value` and its derivative, `slope`, in some direction.

    Sums and products follow the rules of differentiation, so a formula evaluated on dual numbers
    returns its own directional derivative too.
    """

    value: Any
    slope: Any

    def __add__(self, other: "Dual") -> "Dual":
        return self if other is ZERO else Dual(self.value + other.value, self.slope + other.slope)

    def __sub__(self, other: "Dual") -> "Dual":
        return self + -other

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.slope)

    def __mul__(self, other: Any) -> Any:
        if other is ZERO:
            return ZERO
        if not isinstance(other, Dual):
            return Dual(self.value * other, self.slope * other)
        return Dual(self.value * other.value, self.value * other.slope + self.slope * other.value)

    __rmul__ = __mul__


@dataclass
class Polynomial:
    """A polynomial in symbolic fields, used to expand a formula into a sum of products.

    Attributes:
        terms: maps each product of fields to its coefficient, a number or a tensor. A product is a
            sorted tuple with a pair (stack, place) for each field in it: which array of fields it
            comes from, and its index there.
    """

    terms: dict[tuple[tuple[int, int], ...], Any]

    @classmethod
    def of(cls, terms: Iterable[tuple[Any, Any]]) -> "Polynomial":
        """Make a polynomial from (product of fields, coefficient) pairs, adding like terms."""
        total: dict[Any, Any] = {}
        for fields, factor in terms:
            total[fields] = total.get(fields, 0) + factor
        return cls(total)

    def __add__(self, other: Any) -> Any:
        return self if other is ZERO else self.of([*self.terms.items(), *other.terms.items()])

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __neg__(self) -> Any:
        return self * -1

    def __mul__(self, other: Any) -> Any:
        if other is ZERO:
            return ZERO
        terms = other.terms if isinstance(other, Polynomial) else {(): other}
        pairs = product(self.terms.items(), terms.items())
        return self.of((tuple(sorted(a + b)), x * y) for (a, x), (b, y) in pairs)

    __rmul__ = __mul__


def symbols(fields: int, stack: int = 0) -> tuple[Polynomial, ...]:
    """Make a `Polynomial` variable for each of the `fields` fields that are stacked in one array.

    `stack` numbers that array, to tell its fields from those of another in the same formula.
    """
    return tuple(Polynomial({((stack, place),): 1}) for place in range(fields))
