"""Elimination of free variables, each of which takes an equality with it.

With E[R, F] invertible, u_F = E[R, F]⁻¹(e_R − E[R, K] u_K) for the variables K that are kept.
This turns total variation, or a cone given by few inequalities, into a problem with bounds alone.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from convexflow.caching import cached_property
from convexflow.deadline import check_time
from convexflow.inputs import Array, Indices, Mask, require_size
from convexflow.numerics.claims import Infeasible, Unbounded
from convexflow.numerics.lifting import Block, Lifting
from convexflow.numerics.linalg.breakdown import dense_solve, pivoted_qr, sparse_lu
from convexflow.numerics.linalg.scaling import (
    column_peaks,
    damp_outliers,
    power_of_two,
    row_weights,
    scale_rows,
)
from convexflow.numerics.tolerances import DOUBTFUL, ROUNDING, SOLVED
from convexflow.operators import LinearMap, as_csc

# A matrix with nnz ≤ _SPARSE·rows·columns is worth treating as sparse.
_SPARSE = 0.1
# Threshold pivoting: |pivot| ≥ _PIVOT·(the largest entry of a free variable in its row).
_PIVOT = 0.1
# Each round removes one link of every chain of copies. Longer chains are left to the solve.
_COPY_ROUNDS = 4


@dataclass(frozen=True)
class Reduced:
    """A lifting with only conic blocks, after presolve.

    `kept` and `rows` index the variables and the equalities of `source` that remain.
    """

    source: Lifting
    kept: Indices
    rows: Indices
    L: LinearMap
    shift: Array
    E: Any
    e: Array
    cost: Array
    # The size of the terms that each cost is a sum of, which its rounding error is relative to.
    cost_size: Array
    solved: bool = False

    @cached_property
    def lower(self) -> Array:
        return self.source.lower[self.kept]

    @cached_property
    def upper(self) -> Array:
        return self.source.upper[self.kept]

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(
            replace(block, start=int(np.searchsorted(self.kept, block.start)))
            for block in self.source.blocks
        )

    @cached_property
    def _pivots(self) -> tuple[Indices, Indices, Any]:
        """The rows R and the variables F that were eliminated, and a factor of E[R, F]."""
        source = self.source
        rows, columns = _others(len(source.e), self.rows), _others(source.variables, self.kept)
        return rows, columns, sparse_lu(source.E[:, columns][rows]) if len(rows) else None

    def variables(self, u: Array, *, is_ray: bool = False) -> Array:
        """Return all variables of the source, for one point or for each column of a matrix."""
        (rows, columns, factor), source = self._pivots, self.source
        whole = np.zeros((source.variables, *u.shape[1:]))
        whole[self.kept] = u
        # For a single point, a second pass makes each row's residual small beside its own terms.
        for _ in range(0 if factor is None else 3 - u.ndim):
            miss = (0.0 if is_ray else source.e[rows]) - (source.E @ whole)[rows].T
            whole[columns] += factor.solve(miss.T)
        return whole

    def multipliers(self, y: Array, costs: Array) -> Array:
        """Return those of all equalities, with costs + Eᵀy = 0 at the eliminated variables."""
        (rows, columns, factor), source = self._pivots, self.source
        whole = np.zeros((len(source.e), *y.shape[1:]))
        whole[self.rows] = y
        for _ in range(0 if factor is None else 3 - y.ndim):
            miss = costs + source.E.T @ whole if whole.any() else costs
            whole[rows] -= factor.solve(miss[columns], trans="T")
        return whole

    @contextmanager
    def postsolved(self) -> Iterator[None]:
        """Restate a Farkas vector or a ray in the variables of the source."""
        try:
            yield
        except Infeasible as claim:
            raise Infeasible(self.multipliers(claim.y, np.zeros(self.source.variables))) from None
        except Unbounded as claim:
            raise Unbounded(self.variables(claim.ray, is_ray=True)) from None


def presolve(source: Lifting, *, eliminate: bool = True) -> Reduced:
    """Eliminate the free variables that appear in an equality and in no block.

    Without `eliminate` only those go that are copies of another variable, which rounds nothing.
    """
    E = source.E
    if not E.data.all():
        E = E.copy()
        E.eliminate_zeros()
    form = Reduced(
        source, np.arange(source.variables), np.arange(len(source.e)), LinearMap(source.L),
        source.shift, E, source.e, source.cost, np.abs(source.cost),
    )  # fmt: skip
    free = np.isinf(source.lower) & np.isinf(source.upper)
    for block in source.blocks:
        free[block.span] = False
    for _ in range(_COPY_ROUNDS):
        form, before = _eliminate_copies(form, free[form.kept]), form
        if form is before:
            break
    if eliminate and len(form.e) and free[form.kept].any():
        form = _eliminate_singletons(form, free[form.kept])
    if eliminate and len(form.e) and free[form.kept].any():
        form = _eliminate_by_solve(form, free[form.kept])
    return form


def _others(count: int, taken: Indices) -> Indices:
    left = np.ones(count, dtype=bool)
    left[taken] = False
    return np.flatnonzero(left)


def _eliminate_copies(form: Reduced, free: Mask) -> Reduced:
    """Eliminate each uⱼ with an equality uⱼ = ±uₖ, so that all parts of C & D read one x."""
    pairs = np.flatnonzero(
        (np.bincount(form.E.indices, minlength=len(form.e)) == 2) & (form.e == 0)
    )
    if not (len(pairs) and free.any()):
        return form
    rows = sparse.csr_array(form.E[pairs])
    rows.sort_indices()
    ends, entries = rows.indices.reshape(-1, 2), rows.data.reshape(-1, 2)
    which, each = free[ends[:, 1]].astype(int), np.arange(len(pairs))
    columns, others = ends[each, which], ends[each, 1 - which]
    usable = np.flatnonzero(free[columns] & (np.abs(entries[:, 0]) == np.abs(entries[:, 1])))
    usable = usable[np.unique(columns[usable], return_index=True)[1]]
    usable = usable[~np.isin(others[usable], columns[usable])]
    if not len(usable):
        return form
    rest = _others(len(free), columns[usable])
    signs = entries[usable, 0] / entries[usable, 1]
    places = np.arange(len(usable)), np.searchsorted(rest, others[usable])
    solution = sparse.csc_array((signs, places), shape=(len(usable), len(rest)))
    return _substitute(form, pairs[usable], columns[usable], solution, np.zeros(len(usable)))


def _eliminate_singletons(form: Reduced, free: Mask) -> Reduced:
    """Eliminate variables that appear in one equality. It keeps the matrices sparse."""
    E = form.E
    columns = np.flatnonzero(free & (np.diff(E.indptr) == 1))
    # A pivot that is small beside another free variable's entry in its row would lose digits.
    tallest, stored = np.zeros(E.shape[0]), np.repeat(free, np.diff(E.indptr))
    np.maximum.at(tallest, E.indices[stored], np.abs(E.data[stored]))
    entries = E.indptr[columns]
    columns = columns[np.abs(E.data[entries]) >= _PIVOT * tallest[E.indices[entries]]]
    rows, first = np.unique(E.indices[E.indptr[columns]], return_index=True)
    if not len(rows):
        return form
    columns = columns[first]
    inverse = 1 / E.data[E.indptr[columns]]
    rest = _others(E.shape[1], columns)
    solution = scale_rows(E[:, rest] if len(rows) == len(form.e) else E[:, rest][rows], inverse)
    return _substitute(form, rows, columns, solution, form.e[rows] * inverse)


def _eliminate_by_solve(form: Reduced, free: Mask) -> Reduced:
    """Eliminate a largest independent set of the remaining free variables."""
    columns = np.flatnonzero(free & (np.diff(form.E.indptr) > 0))
    if not len(columns):
        return form
    part = form.E[:, columns]
    rows = np.unique(part.indices)
    require_size((len(rows), form.E.shape[1]), "Eliminating the free variables of this set")
    weights = row_weights(part[rows], np.zeros(len(columns)))
    weights = damp_outliers(weights, form.e[rows])
    E = scale_rows(form.E[rows], weights)
    part = E[:, columns]
    units = power_of_two(column_peaks(part))
    part.data /= np.repeat(units, np.diff(part.indptr))
    block = part.toarray()
    pivot_rows, pivot_columns = _pivots(block)
    check_time()
    square = block[pivot_rows].take(pivot_columns, axis=1)
    columns = columns[pivot_columns]

    rest = E[:, _others(E.shape[1], columns)][pivot_rows]
    right = np.empty((len(pivot_rows), rest.shape[1] + 1), order="F")
    rest.toarray(out=right[:, :-1])
    right[:, -1] = (form.e[rows] * weights)[pivot_rows]
    if np.count_nonzero(square) <= _SPARSE * square.size:
        solution = sparse_lu(as_csc(square)).solve(right)
    else:
        solution = dense_solve(square, right)
    sizes = np.abs(solution)
    solution[sizes <= ROUNDING * sizes.max(axis=0)] = 0.0
    solution /= units[pivot_columns, None]
    check_time()
    form = _substitute(form, rows[pivot_rows], columns, solution[:, :-1], solution[:, -1])
    return replace(form, solved=True)


def _pivots(block: Array) -> tuple[Indices, Indices]:
    """Return the rows and columns of a largest square submatrix that is safely invertible."""
    if block.shape[0] < block.shape[1]:
        columns, rows = _pivots(block.T)
        return rows, columns
    count = block.shape[1]
    factors, swaps, _ = linalg.lapack.dgetrf(block)
    if linalg.lapack.dgecon(factors[:count], np.abs(block).sum(axis=0).max())[0] > DOUBTFUL:
        order = list(range(len(block)))
        for i, j in enumerate(swaps.tolist()):
            order[i], order[j] = order[j], order[i]
        return np.sort(order[:count]), np.arange(count)
    triangle, columns = pivoted_qr(block)
    diagonal = np.abs(triangle.diagonal())
    columns = np.sort(columns[: np.count_nonzero(diagonal > SOLVED * diagonal[0])])
    rows = pivoted_qr(block[:, columns].T)[1]
    return np.sort(rows[: len(columns)]), columns


def _substitute(
    form: Reduced, rows: Indices, columns: Indices, solution: Any, values: Array
) -> Reduced:
    """Put u[columns] = values − solution @ u[rest] in place of the equalities `rows`."""
    rest, others = _others(len(form.kept), columns), _others(len(form.e), rows)
    L, L_gone = form.L.matrix, form.L.matrix[:, columns]
    E, e = sparse.csc_array((0, len(rest))), form.e[others]
    if len(others):
        kept = form.E[others]
        E = sparse.csc_array(_less_product(kept[:, rest], kept[:, columns], solution))
        e = _less_product(e, kept[:, columns], values)
    cost_size = form.cost_size[rest]
    if form.cost_size[columns].any():
        cost_size = cost_size + abs(solution).T @ form.cost_size[columns]
    return Reduced(
        source=form.source,
        kept=form.kept[rest],
        rows=form.rows[others],
        L=LinearMap(_less_product(L[:, rest], L_gone, solution)),
        shift=_less_product(form.shift, L_gone, -values) if values.any() else form.shift,
        E=E,
        e=e,
        cost=form.cost[rest] - solution.T @ form.cost[columns],
        cost_size=cost_size,
    )


def _less_product(base: Any, left: Any, right: Any) -> Any:
    """Return base − left @ right, with zero where the terms cancel.

    A later scaling would blow up the rounding error that they leave.
    """
    if not left.nnz:
        return base
    if sparse.issparse(base) and not sparse.issparse(right):
        require_size(base.shape, "Eliminating the free variables of this set")
    result = left @ right
    result *= -1.0
    taken = np.unique(base.indices) if sparse.issparse(base) else np.flatnonzero(base)
    result = result + base if len(taken) else result
    # Only a row that is a sum of several terms can cancel.
    sums = np.flatnonzero(np.bincount(np.append(left.indices, taken)) > 1)
    if not len(sums):
        return result
    if sparse.issparse(result):
        return result.multiply(abs(result) > SOLVED * (abs(left) @ abs(right) + abs(base)))
    terms = abs(left[sums]) @ abs(right) + abs(base[sums])
    result[sums] *= abs(result[sums]) > SOLVED * terms
    return result
