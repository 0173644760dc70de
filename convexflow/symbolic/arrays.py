"""Arrays of fractions, held as integers over one denominator so that products need no gcd."""

import math
from fractions import Fraction
from typing import Any

import numpy as np


class RationalArray:
    """An immutable vector or matrix in lowest terms. `top` holds Python integers."""

    def __init__(self, top: Any, bottom: int = 1) -> None:
        common = math.gcd(bottom, *top.flat) * (1 if bottom > 0 else -1)
        self.top = top if common == 1 else top // common
        self.bottom = bottom // common

    @classmethod
    def of(cls, values: Any) -> "RationalArray":
        """Convert an array of integers and fractions."""
        values = np.asarray(values, dtype=object)
        bottom = math.lcm(*(value.denominator for value in values.flat))
        top = [value.numerator * (bottom // value.denominator) for value in values.flat]
        return cls(np.array(top, dtype=object).reshape(values.shape), bottom)

    def fractions(self) -> Any:
        """Return a NumPy array of `Fraction` objects."""
        values = [Fraction(value, self.bottom) for value in self.top.flat]
        return np.array(values, dtype=object).reshape(self.top.shape)

    @property
    def T(self) -> "RationalArray":
        return RationalArray(self.top.T, self.bottom)

    def __len__(self) -> int:
        return len(self.top)

    def __getitem__(self, index: Any) -> Any:
        part = self.top[index]
        if isinstance(part, np.ndarray):
            return RationalArray(part, self.bottom)
        return Fraction(part, self.bottom)

    def __add__(self, other: "RationalArray") -> "RationalArray":
        bottom = math.lcm(self.bottom, other.bottom)
        top = self.top * (bottom // self.bottom) + other.top * (bottom // other.bottom)
        return RationalArray(top, bottom)

    def __neg__(self) -> "RationalArray":
        return RationalArray(-self.top, self.bottom)

    def __sub__(self, other: "RationalArray") -> "RationalArray":
        return self + -other

    def __mul__(self, factor: Fraction | int) -> "RationalArray":
        return RationalArray(self.top * factor.numerator, self.bottom * factor.denominator)

    def __matmul__(self, other: "RationalArray") -> Any:
        used = np.flatnonzero(other.top) if other.top.ndim == 1 else slice(None)
        top, bottom = self.top[..., used] @ other.top[used], self.bottom * other.bottom
        return RationalArray(top, bottom) if np.ndim(top) else Fraction(top, bottom)

    def minus_outer(self, column: "RationalArray", row: "RationalArray") -> "RationalArray":
        """Return self − column rowᵀ: one step of elimination."""
        scale = column.bottom * row.bottom
        bottom = math.lcm(self.bottom, scale)
        top = self.top * (bottom // self.bottom)
        block = np.ix_(np.flatnonzero(column.top), np.flatnonzero(row.top))
        top[block] -= column.top[block[0]] * (bottom // scale) * row.top[block[1]]
        return RationalArray(top, bottom)


def zeros(*shape: int) -> RationalArray:
    """Return an array of zeros."""
    return RationalArray(np.zeros(shape, dtype=object))


def unit(size: int, index: int) -> RationalArray:
    """Return a vector of the standard basis."""
    top = np.zeros(size, dtype=object)
    top[index] = 1
    return RationalArray(top)


def join(parts: list[RationalArray], axis: int = 0) -> RationalArray:
    """Concatenate arrays along an axis."""
    bottom = math.lcm(*(part.bottom for part in parts))
    tops = [part.top * (bottom // part.bottom) for part in parts]
    return RationalArray(np.concatenate(tops, axis=axis), bottom)
