"""Linear constraints whose data came in float32 or float16, and conflicts only by that rounding.

Marginals that each sum to 1 differ by 1e-8 once they are rounded, and their transport polytope is
empty. So the right sides b are moved to those of the point x that minimises Σ excessᵢ² / |bᵢ|, for
rows of size 1. That changes all marginals by the same fraction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.errors import ConvergenceError, InputError, divert_inaccuracy
from convexflow.inputs import STORED_ROUNDINGS, Array, Shape, frozen, largest
from convexflow.losses import LeastSquares
from convexflow.sets.algebra.intersection import Intersection
from convexflow.sets.algebra.linear import Matrix
from convexflow.sets.algebra.preimage import Preimage
from convexflow.sets.algebra.product import Product
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, Singleton, whole_space

# Rows that stand alone are solved densely, so only up to rows·min(rows, columns) = _MAX_ENTRIES:
# a large system is mostly meant for `&`, and must not take long to build.
_MAX_ENTRIES = 10**6


@dataclass(frozen=True)
class Rows:
    """Ax = b, or Ax ≤ b, for data whose type has the relative rounding error `precision`."""

    A: Any
    b: Array
    is_equal: bool
    precision: float

    @property
    def peaks(self) -> Array:
        """The largest entry of each row of A, or 1 if that is 0."""
        peaks = abs(sparse.csr_array(self.A)).max(axis=1).toarray().ravel()
        return np.where(peaks > 0, peaks, 1.0)

    def as_set(self, shape: Shape, chosen: Any = slice(None)) -> ClosedConvexSet:
        b = self.b[chosen]
        values = Singleton(b) if self.is_equal else Box(-np.inf, b)
        return Preimage(Matrix(self.A[chosen]), values, shape)


def reconciled(
    systems: Sequence[Rows], exact: Sequence[ClosedConvexSet], whole: ClosedConvexSet | None
) -> list[Array] | None:
    """Return right sides with which the systems meet the `exact` polyhedra, or None to keep theirs.

    They are kept if they meet already, and if the conflict is above their rounding. `whole` is the
    intersection of all, and is needed only with `exact` sets.
    """
    try:
        # An x that passes `_moved` proves itself, and any other is dropped.
        with divert_inaccuracy(lambda warning: None):
            if exact and whole is not None:
                x = _nearest(systems, exact, whole.shape) if whole.is_empty else None
            else:
                x = _nearest_in_space(systems)
    except (ConvergenceError, InputError):
        # The set is too hard or too large for the solver, as its own oracles will say.
        return None
    sides = [] if x is None else [b for rows in systems if (b := _moved(rows, x)) is not None]
    return sides if len(sides) == len(systems) else None


def _nearest_in_space(systems: Sequence[Rows]) -> Array | None:
    """With no other set only the range of A matters, so a wide A is solved for x = Aᵀy."""
    count, size = sum(len(rows.b) for rows in systems), systems[0].A.shape[1]
    has_origin = all(not r.b.any() if r.is_equal else r.b.min() >= 0 for r in systems)
    if has_origin or count * min(count, size) > _MAX_ENTRIES:
        return None
    basis = sparse.eye_array(size, format="csr")
    if size > count:
        units = [sparse.diags_array(1 / rows.peaks) @ sparse.csr_array(rows.A) for rows in systems]
        basis = sparse.vstack(units, format="csr").T
        basis = basis if all(sparse.issparse(rows.A) for rows in systems) else basis.toarray()
    narrow, shape = [replace(rows, A=rows.A @ basis) for rows in systems], basis.shape[1:]
    if not _shared([rows.as_set(shape) for rows in narrow], shape).is_empty:
        return None
    y = _nearest(narrow, [], shape)
    return None if y is None else basis @ y


def _shared(parts: list[ClosedConvexSet], shape: Shape) -> ClosedConvexSet:
    return Intersection(parts) if len(parts) > 1 else parts[0] if parts else whole_space(shape)


def _nearest(
    systems: Sequence[Rows], exact: Sequence[ClosedConvexSet], shape: Shape
) -> Array | None:
    """Fit Ax + slack to b. A right side of 0 was not rounded, so its row must hold."""
    zeros = [rows.as_set(shape, rows.b == 0) for rows in systems if not rows.b.all()]
    b = np.concatenate([rows.b for rows in systems])
    soft, domain = np.isfinite(b) & (b != 0), _shared([*exact, *zeros], shape)
    if not soft.any() or domain.is_empty:
        return None
    A = sparse.vstack([sparse.csr_array(rows.A) for rows in systems], format="csr")[soft]
    room = np.concatenate([np.full(len(r.b), 0.0 if r.is_equal else np.inf) for r in systems])
    peaks = np.concatenate([rows.peaks for rows in systems])[soft]
    weights = 1 / (np.sqrt(peaks) * np.sqrt(np.abs(b[soft])))
    columns = sparse.hstack([sparse.diags_array(weights) @ A, sparse.eye_array(len(weights))])
    loss = LeastSquares(columns, weights * b[soft])
    return Product(domain, Box(0, room[soft])).minimize(loss)[: math.prod(shape)]


def _moved(rows: Rows, x: Array) -> Array | None:
    """Return the nearest right side that x meets, if it is within the rounding of the terms."""
    soft, image = np.isfinite(rows.b) & (rows.b != 0), rows.A @ x
    b = np.where(soft, image if rows.is_equal else np.maximum(image, rows.b), rows.b)
    # A far x excuses no conflict: no row counts as larger than the largest right side.
    peaks, sizes = rows.peaks[soft], np.abs(rows.b[soft])
    terms = sizes + np.minimum((abs(rows.A) @ np.abs(x))[soft], peaks * largest(sizes / peaks))
    is_rounding = np.abs(b[soft] - rows.b[soft]) <= STORED_ROUNDINGS * rows.precision * terms
    return frozen(b) if is_rounding.all() else None
