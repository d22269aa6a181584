"""Stand-ins for numbers in a formula: exact 0 and 1, dual numbers, and symbols that expand it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any


class _Zero:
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
        """A tensor plus, minus or times this, without Torch first raising a slow TypeError."""
        return ZERO if "mul" in function.__name__ else arguments[0]

    __radd__ = __rsub__ = __add__
    __rmul__ = __mul__


class _One:
    def __mul__(self, other: Any) -> Any:
        return other


ZERO: Any = _Zero()
ONE: Any = _One()


def named(pairs: Any = ()) -> defaultdict[Any, Any]:
    """Values by name, among which a missing one is ZERO."""
    return defaultdict(lambda: ZERO, pairs)


@dataclass
class Dual:
    """A value and its rate of change."""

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
    """Each term's factor, a number or a tensor, under the (stack, place) of each of its fields."""

    terms: dict[tuple[tuple[int, int], ...], Any]

    @classmethod
    def of(cls, terms: Iterable[tuple[Any, Any]]) -> "Polynomial":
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
    """One symbol for each field of a stack."""
    return tuple(Polynomial({((stack, place),): 1}) for place in range(fields))
