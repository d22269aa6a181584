"""Exact 0 and 1, which drop out of arithmetic; and pairs, which carry a derivative through it."""

from dataclasses import dataclass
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
        return Dual(self.value * other.value, self.value * other.slope + self.slope * other.value)
