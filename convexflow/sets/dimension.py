"""The dimension of the affine hull of a set: from its structure, or else from points of it.

A dimension is a rank, and rounding can add to one. So a width is dropped at the error of the
oracles, counts from _CLEAR times that, and in between is refused unless the caller gives `tol`.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, Mask, largest, norm, require_size
from convexflow.numerics.claims import Query
from convexflow.numerics.duality import homogeneous
from convexflow.numerics.lifting import Lifting, bounded
from convexflow.numerics.linalg.scaling import natural_units
from convexflow.numerics.polyhedral.solver import Solver
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.tolerances import ROUNDING, SOLVED
from convexflow.sets.algebra.base import for_each
from convexflow.sets.algebra.image import Image
from convexflow.sets.algebra.intersection import Intersection
from convexflow.sets.algebra.moved import Moved
from convexflow.sets.algebra.product import Product
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.ball import Round
from convexflow.sets.catalogue.box import Box
from convexflow.sets.catalogue.spectral.base import SpectralSet
from convexflow.sets.description import describe_set
from convexflow.sets.precision import point_error

# A width of _CLEAR·(the likely error of a point) is no error.
_CLEAR = 1e3


def affine_dimension(C: ClosedConvexSet, tol: float | None = None) -> int:
    """Return the dimension of the affine hull of C, which is −1 if C is empty."""
    if C.is_empty:
        return -1
    if isinstance(C, Box):
        return int(np.count_nonzero(C.lower < C.upper))
    if isinstance(C, Round):
        return 0 if C.polyhedral else C.size
    if isinstance(C, Product):
        return sum(for_each(lambda part: affine_dimension(part, tol), C.parts))
    if isinstance(C, Moved) or (isinstance(C, Image) and C._inverse is not None):
        return affine_dimension(C.C, tol)
    if isinstance(C, SpectralSet):
        return _of_spectral(C, tol)
    form = describe_set(C).lifting
    if isinstance(C, Image) and not describe_set(C).is_atom:
        # If the matrix maps all of its part to 0, only rounding is left, and it has no scale.
        terms = abs(sparse.csc_array(C.matrix)) @ abs(describe_set(C.C).lifting.L)
        if largest(form.L.data) <= ROUNDING * largest(terms.data):
            return 0
    return _by_points(C, tol) if form.blocks else _of_polyhedron(C, form, tol)


def _count(C: ClosedConvexSet, widths: Array, error: float, tol: float | None) -> int:
    """Return how many of these relative widths are not zero."""
    doubtful = widths[(error < widths) & (widths < _CLEAR * error)]
    if tol is None and len(doubtful):
        raise ConvergenceError(
            f"The dimension of {C!r} is in doubt: in one direction its width is {doubtful[0]:.1e} "
            f"of its size, and its points are known to about {error:.0e}. Pass tol=, the relative "
            "width up to which it counts as flat."
        )
    return int(np.count_nonzero(widths > (error if tol is None else tol)))


def _of_spectral(C: SpectralSet, tol: float | None) -> int:
    """A block whose values can differ, or singular values can be other than 0, turns freely."""
    values, start = C._values, 0
    inner = affine_dimension(values, tol)
    total = inner + sum(sign * block.dimension for sign, block in C._free)
    if inner == 0:
        return total
    size = extent(values)
    for block in C._frame:
        count, w = min(block.shape), np.zeros(values.size)
        if block.dimension > count or not block.symmetric:
            w[start : start + 1 + block.symmetric] = [1.0, -1.0][: 1 + block.symmetric]
            width = np.array([values.support(w) / size])
            turns = _count(C, width, point_error(values, "support_point"), tol)
            total += turns * (block.dimension - count)
        start += count
    return total


def _by_points(C: ClosedConvexSet, tol: float | None) -> int:
    """Collect points of C on both sides of random directions that are normal to those so far.

    If C has any width along such a direction, the points show it. So the search ends with the
    first batch that adds nothing to their span.
    """
    known, random = describe_set(C), np.random.default_rng(0)
    by_support = known.bounded and (known.gives("support_point") or not known.gives("project"))
    error = point_error(C, "support_point" if by_support else "project")
    require_size((4 * C.size, C.size), f"The dimension of {C!r}")
    zero = np.zeros(C.shape)
    points = [(C.support_point(zero + 1) if by_support else C.project(zero)).ravel()]
    step = 0.0 if by_support else extent(C)
    span, batch = np.zeros((0, C.size)), 1
    while True:
        centre = np.mean(points, axis=0)
        for w in random.standard_normal((min(batch, C.size - len(span)) + 1, C.size)):
            w -= span.T @ (span @ w)
            for side in (w / norm(w), -w / norm(w)):
                y = (side if by_support else centre + step * side).reshape(C.shape)
                points.append((C.support_point(y) if by_support else C.project(y)).ravel())
        rows = np.array(points)
        rows /= (size := max(step, *map(norm, points)) or 1.0)
        _, values, axes = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
        widths = values / math.sqrt(len(rows))
        rank = int(np.count_nonzero(widths > (error if tol is None else tol)))
        if rank <= len(span) or rank == C.size:
            # Points within δ of two curved parts that only touch may be 2√δ apart.
            lens = 2 * math.sqrt(max(_violation(C, x.reshape(C.shape)) for x in points) / size)
            return _count(C, widths, max(error, lens), tol)
        span, batch = axes[:rank], 2 * batch


def _violation(C: ClosedConvexSet, x: Array) -> float:
    """Return how far a point that a solver found in an intersection is from the parts."""
    if not isinstance(C, Intersection) or describe_set(C).gives("project"):
        return 0.0
    return max((norm(x - part.project(x)) for part in C.parts if not C.polyhedral), default=0.0)


def _of_polyhedron(C: ClosedConvexSet, form: Lifting, tol: float | None) -> int:
    """On the variables that can leave their bounds, the rank of [E; L] less that of E."""
    free = _can_move(C, form)

    def dimension(noise: float) -> int:
        E, L = (_without(matrix, noise)[:, free] for matrix in (form.E, form.L))
        return _rank(C, sparse.vstack([E, L], format="csc"), tol) - _rank(C, E, tol)

    # A rank has no units, so an entry that is only the rounding of a product would count in it.
    found = dimension(ROUNDING if tol is None else tol)
    is_noisy = any(_without(m, ROUNDING).nnz < m.count_nonzero() for m in (form.E, form.L))
    if tol is None and is_noisy and dimension(0.0) != found:
        raise ConvergenceError(
            f"The dimension of {C!r} is in doubt: it depends on entries of its data that may be "
            "rounding errors. Pass tol=, the relative size up to which they count as zero."
        )
    return found


def _without(matrix: Any, noise: float) -> Any:
    """Return a copy without the entries up to noise·(the largest)."""
    matrix = sparse.csc_array(matrix, copy=True)
    matrix.data[np.abs(matrix.data) <= noise * largest(matrix.data)] = 0.0
    matrix.eliminate_zeros()
    return matrix


def _can_move(C: ClosedConvexSet, form: Lifting) -> Mask:
    """Return the variables that are off their bounds in the relative interior.

    In the cone over the set, any slack that can be positive can be 1, and all at once. So one
    linear programme finds them: maximise Σ min(slack, 1) (Freund, Roundy and Todd, 1985).
    """
    free = form.lower < form.upper
    held = free & (np.isfinite(form.lower) | np.isfinite(form.upper))
    if not (held.any() and len(form.e)):
        return free
    # A fixed variable goes to the right-hand side. One between two bounds has a second slack.
    e = form.e - form.E[:, ~free] @ form.lower[~free]
    inner = bounded(form.lower[free], form.upper[free], E=form.E[:, free], e=e)
    cone = homogeneous(inner)
    owners = np.flatnonzero(free)
    owners = np.append(owners, owners[np.isfinite(inner.lower) & np.isfinite(inner.upper)])
    signed = np.flatnonzero(held[owners])
    caps = cone.E[:, signed] @ sparse.diags_array(np.where(cone.upper[signed] == 0, -1.0, 1.0))
    lower, upper = (
        np.append(b, np.full(len(signed), v)) for b, v in ((cone.lower, 0), (cone.upper, 1))
    )
    programme = bounded(lower, upper, E=sparse.hstack([cone.E, caps]), e=cone.e)
    gain = np.append(np.zeros(cone.variables), np.ones(len(signed)))
    slack = Solver(programme, C.__repr__).solve(Query(gain, 0.0))[cone.variables :]
    free[owners[signed[slack < 0.5]]] = False
    return free


def _rank(C: ClosedConvexSet, matrix: Any, tol: float | None) -> int:
    """Return the rank of a sparse matrix. A row or a column with one entry is a pivot."""
    rank = 0
    while True:
        entries = sparse.coo_array(matrix)
        rows, columns = entries.coords
        if not entries.nnz:
            return rank
        alone = np.bincount(rows)[rows] == 1
        if not alone.any():
            alone = np.bincount(columns)[columns] == 1
            if not alone.any():
                break
            entries, rows, columns = entries.T, columns, rows
        pivots = np.unique(columns[alone])
        rank, kept = rank + len(pivots), ~np.isin(columns, pivots)
        matrix = sparse.coo_array((entries.data[kept], (rows[kept], columns[kept])), entries.shape)
    core = sparse.csc_array(entries)[np.unique(rows)][:, np.unique(columns)]
    require_size(core.shape, f"The dimension of {C!r}")
    dense = core.toarray() * natural_units(core, np.arange(core.shape[1]))
    for axis in (1, 0):
        dense /= np.abs(dense).max(axis=axis, keepdims=True)
    values = np.linalg.svd(dense, compute_uv=False)
    return rank + _count(C, values / values[0], SOLVED, tol)
