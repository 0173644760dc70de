"""A function of time as polynomials through knots: the one form in which values are stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices
from convexflow.numerics.tolerances import ROUNDING
from convexflow.operators import blocks

# The highest degree of a piece, which the format fixes.
MAX_DEGREE = 8


def lagrange(times: Array, s: Array) -> Array:
    """Return the weights Π (s − tⱼ) / (tᵢ − tⱼ), over j ≠ i, in a row for each s."""
    same = np.eye(len(times), dtype=bool)
    ratios = (s[:, None, None] - times) / (times[:, None] - times + same)
    return np.asarray(np.where(same, 1.0, ratios).prod(axis=2))


def _polynomial(times: Array, rows: Array, s: Array) -> Array:
    """Return the polynomial through `rows` at s: exactly at a knot, and where it is constant."""
    if len(times) == 1:
        return np.broadcast_to(rows, (len(s), rows.shape[1]))
    weights, nearest = lagrange(times, s), np.abs(s[:, None] - times).argmin(axis=1)
    values = np.empty((len(s), rows.shape[1]))
    for knot in np.unique(nearest):
        chosen = nearest == knot
        values[chosen] = rows[knot] + weights[chosen] @ (rows - rows[knot])
    return values


@dataclass(frozen=True, eq=False)
class Curve:
    """Each row of `pieces` has the first and the last knot of a polynomial through `rows`.

    A piece holds from its first knot to that of the next piece. With a `basis`, dense or sparse,
    the value is `origin` + row @ `basis`.
    """

    times: Array
    rows: Array
    pieces: Indices
    origin: Array | None = None
    basis: Any = None

    @property
    def width(self) -> int:
        return self.rows.shape[1] if self.origin is None else len(self.origin)

    def read(self, s: Array, *, clean: bool = False) -> Array:
        """Return a row for each time. With `clean`, what is only the basis's rounding is zero."""
        values = np.empty((len(s), self.width))
        for block in blocks(len(s), max(self.rows.shape[1], (MAX_DEGREE + 1) ** 2)):
            rows = self._rows(s[block])
            if self.origin is None:
                values[block] = rows
                continue
            values[block] = rows @ self.basis
            values[block] += self.origin
            for value, row in zip(values[block], rows, strict=True) if clean else ():
                terms = np.abs(self.origin) + np.linalg.norm(row) * self._lengths
                value[np.abs(value) <= ROUNDING * terms] = 0.0
        return values

    def _rows(self, s: Array) -> Array:
        owners = np.searchsorted(self._starts, s, side="right") - 1
        order, rows = np.argsort(owners), np.empty((len(s), self.rows.shape[1]))
        used, firsts = np.unique(owners[order], return_index=True)
        for (first, last), at in zip(self.pieces[used], np.split(order, firsts[1:]), strict=True):
            knots = slice(first, last + 1)
            rows[at] = _polynomial(self.times[knots], self.rows[knots], s[at])
        return rows

    @cached_property
    def _starts(self) -> Array:
        return self.times[self.pieces[:, 0]]

    @cached_property
    def _lengths(self) -> Array:
        if sparse.issparse(self.basis):
            return np.asarray(np.sqrt(self.basis.power(2).sum(axis=0)))
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", self.basis, self.basis)))


def joined_pieces(count: int, degree: int) -> Indices:
    """Return the pieces of steps (degree 0) or of a broken line (1), with a constant last one."""
    firsts = np.arange(count)
    return np.column_stack([firsts, np.minimum(firsts + degree, count - 1)])
