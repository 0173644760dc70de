"""Backward errors of points, multipliers, Farkas vectors and rays, in the data as it was given.

The error of a point is componentwise, maxᵢ |Eu − e|ᵢ / (|E||u| + |e|)ᵢ, so that no choice of units
hides it; that of multipliers y divides each reduced cost of the wrong sign by |L|ᵀ|w| + |E|ᵀ|y|.
Where those terms are themselves rounding errors, a small share of the normwise size stands in, by
a rule of our own. Variables and multipliers may be matrices, with one state in each column.
"""

import math
from typing import Any

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, Mask, largest, norm
from convexflow.numerics.active_set.pricing import best_generator
from convexflow.numerics.claims import Optimum, Query
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.polyhedral.scales import Scales, inverse
from convexflow.numerics.tolerances import FEASIBLE, SOLVED, STACKED
from convexflow.operators import LinearMap

# An answer with a backward error ≤ EXACT is exact: no route would do better by much.
EXACT = 1e-11
# _NORMWISE·(the normwise size) counts as a term of each entry. _NORMWISE·EXACT is 45ε.
_NORMWISE = 1e-3
# A dense product is the quicker if rows·columns ≤ max(_DENSE·nnz, _SMALL). Below _SMALL the
# overhead of a sparse one dominates.
_DENSE = 8
_SMALL = 2**12


class Certifier:
    """The checks on one lifting, for answers that were found on a reading of it.

    `clean` may have zeros in place of entries, bounds and right sides at rounding level, and those
    are forgiven. `size` is that of the data within reach, or 0.
    """

    def __init__(self, given: Lifting, clean: Lifting, scales: Scales, size: float) -> None:
        self.given, self._clean, self._scales, self._size = given, clean, scales, size
        self.L, self._E = _quick(given.L), _quick(given.E)
        self._abs_L, self._abs_E = LinearMap(abs(self.L.matrix)), LinearMap(abs(self._E.matrix))
        self._per_variable, self._per_row = inverse(scales.variables), inverse(scales.rows)
        # A value in the first range is within its bounds, and one in the second is on neither.
        self._outer = np.minimum(given.lower, clean.lower), np.maximum(given.upper, clean.upper)
        self._inner = np.maximum(given.lower, clean.lower), np.minimum(given.upper, clean.upper)

    @cached_property
    def _noise(self) -> tuple[LinearMap, LinearMap] | None:
        given, clean = self.given, self._clean
        if given.E is clean.E and given.L is clean.L:
            return None
        return LinearMap(abs(given.L - clean.L)), LinearMap(abs(given.E - clean.E))

    def image(self, u: Array) -> Array:
        """Return the point x that variables stand for."""
        x = self.L.apply(u)
        x += _like(self.given.shift, u)
        return x

    def x_terms(self, u: Array, x: Array, pull: float) -> Array:
        """Return the size of the terms in each entry of x.

        Terms far beyond x and the data within reach have cancelled, and excuse no error. Nor does
        the size of a huge set, if the objective asks for an x of the size `pull`.
        """
        terms = self._abs_L.apply(np.abs(u))
        terms += _like(np.abs(self.given.shift), u)
        size = min(self._size, max(pull, 1.0)) if pull else self._size
        most = np.maximum(np.abs(x).max(axis=0), size or pull or math.inf) / _NORMWISE
        np.minimum(terms, most, out=terms)
        return terms if pull else terms + _NORMWISE * self._size

    def point_error(self, u: Array, pull: float, *, is_projection: bool = False) -> float:
        """Return how far u is from feasible, if the objective asks for an x of size `pull`.

        An error below `EXACT` may be overstated, up to that.
        """
        given = self.given
        if ((u < _like(self._outer[0], u)) | (u > _like(self._outer[1], u))).any():
            return math.inf
        if not len(given.e):
            return 0.0 if np.isfinite(u).all() else math.inf
        sizes, e = np.abs(u), _like(given.e, u)
        miss = np.abs(self._E.apply(u) - e)
        miss -= np.abs(e - _like(self._clean.e, u))
        if self._noise is not None:
            miss -= self._noise[1].apply(sizes)
        terms = self._abs_E.apply(sizes)
        terms += np.abs(e)
        if (error := worst_ratio(miss, terms)) <= EXACT and np.isfinite(u).all():
            return error
        # The rounding of x is relative to this size, even if x is 0.
        least = min(pull, self._size) or max(pull, self._size)
        whole = np.maximum((sizes * _like(self._per_variable, u)).max(axis=0), least)
        blur = np.multiply.outer(_NORMWISE * self._scales.variables, whole)
        # A variable on a bound has no rounding error. But where all of the set's data is below the
        # rounding of a projection, so is the choice of the bounds.
        if not (is_projection and 0 < self._size < SOLVED * largest(whole)):
            blur *= np.logical_and(*self.room(u))
        return worst_ratio(miss, terms + self._abs_E.apply(blur))

    def room(self, u: Array) -> tuple[Mask, Mask]:
        """Return which variables may fall, and which may rise."""
        return u > _like(self._inner[0], u), u < _like(self._inner[1], u)

    def costs(self, w: Array, terms: Array, y: Array, *, priced: bool) -> tuple[Array, Array]:
        """Return the reduced costs Lᵀw + Eᵀy, less the cost if `priced`, and their terms' sizes.

        `terms` bounds what was added up to give w. One vector of sizes serves all states.
        """
        values, sizes = self.L.adjoint(w), self._abs_L.adjoint(terms)
        if priced and self.given.cost.any():
            values -= _like(self.given.cost, w)
            sizes += np.abs(self.given.cost)
        if len(y):
            y_terms = np.abs(y).reshape(len(y), -1).max(axis=1)
            blur = _NORMWISE * max(largest(terms), largest(y_terms * self._scales.rows))
            values += self._E.adjoint(y)
            sizes += self._abs_E.adjoint(y_terms + blur * self._per_row)
        if self._noise is not None:
            noise = self._noise[0].adjoint(np.abs(w)) + self._noise[1].adjoint(np.abs(y))
            values -= np.clip(values, -noise, noise)
        return values, sizes

    def ties(self, w: Array, tol: float) -> Array:
        """Return how far each reduced cost moves if w moves by tol times its largest entry."""
        return tol * largest(w) * np.maximum(self._spread, self._per_variable)

    @cached_property
    def _spread(self) -> Array:
        return self._abs_L.adjoint(np.ones(self.given.size))

    def sign_error(
        self, u: Array, values: Array, sizes: Array, slack: Array | float = 0.0
    ) -> float:
        """Return how far reduced costs are from showing that no move from u gains, beyond `slack`.

        For matrices, column k of u holds between columns k and k + 1 of the costs.
        """
        u, values = u.reshape(len(u), -1), values.reshape(len(u), -1)
        (falls, rises), slack = self.room(u), slack + np.zeros(len(u))
        ends = (values,) if values.shape == u.shape else (values[:, :-1], values[:, 1:])
        up, down = (_at_ends(mask, values) for mask in (rises, falls))
        gains = np.maximum((values * up).max(axis=1), -(values * down).min(axis=1))
        error = 0.0
        # A polar block is free, but for its cuts.
        for block in (block for block in self.given.blocks if block.kind == "cone"):
            span, gains[block.span] = block.span, 0.0
            # No generator of the cone gains, and the point does not lose.
            best = np.array([best_generator(block, cost) for cost in values[span].T]).T
            for moves, costs in ((best, values), *((-u[span], end) for end in ends)):
                gained = (moves * costs[span]).sum(axis=0) - slack[span] @ np.abs(moves)
                error = max(error, worst_ratio(gained, sizes[span] @ np.abs(moves)))
        return max(error, worst_ratio(gains - slack, sizes))

    def optimum_error(self, query: Query, found: Optimum) -> float:
        """Return the backward error of the whole answer to a query."""
        u, w, loss = found.u, query.w, query.loss
        error = self.point_error(u, query.pull, is_projection=query.is_projection)
        on_face: Mask | bool = True
        if w.any() or self.given.cost.any():
            values, sizes = self.costs(w, np.abs(w), found.y, priced=True)
            slack = self.ties(w, max(query.tol, STACKED))
            error = max(error, self.sign_error(u, values, sizes, 2 * slack))
            on_face = np.abs(values) <= SOLVED / 16 * sizes
            on_face |= np.logical_and(*self.room(u))
        if loss is None or found.y_loss is None or not error < math.inf:
            return error
        x, A = self.image(u), loss.A
        pull = A.adjoint(loss.residual(x))
        x_terms = self.x_terms(u, x, math.inf if query.is_projection and query.pull else query.pull)
        terms = A.column_norms * (norm(loss.b) + norm(A.column_norms * x_terms))
        if query.tilt is not None:
            pull, terms = pull + query.tilt, terms + np.abs(query.tilt)
        if not terms.any():
            return error
        rates, sizes = self.costs(pull, terms, found.y_loss, priced=False)
        if w.any():
            # The vertices of a block that are off the face may gain, so only its point is tested.
            for block in self.given.blocks:
                point, span = u[block.span], block.span
                if block.kind == "cone":
                    error = max(
                        error, worst_ratio(abs(rates[span] @ point), sizes[span] @ abs(point))
                    )
                    rates[span] = 0.0
        return max(error, self.sign_error(u, rates * on_face, sizes))

    def farkas_error(self, y: Array) -> float:
        """Return the error in E for which y shows that there is no point; `inf` if it cannot."""
        # Rows that do not hold x, such as 0 ≤ −1, have no scale beside the rounding in the others.
        apart = y * (self._scales.rows == 0)
        return min(self._farkas_error(each) for each in (y, apart))

    def _farkas_error(self, y: Array) -> float:
        nothing = np.zeros(self.given.size)
        values, sizes = self.costs(nothing, nothing, y, priced=False)
        u = np.where(values > 0, self._outer[1], self._outer[0])
        # A cost that is only rounding counts for nothing, or a far bound would magnify it.
        u = np.where(np.isinf(u) | (np.abs(values) <= EXACT * sizes), np.clip(0.0, *self._outer), u)
        gap = y @ self.given.e - values @ u
        terms = np.abs(y) @ (np.abs(self.given.e) + self._abs_E.apply(np.abs(u)))
        floor = _NORMWISE * self._scales.typical * (np.abs(y) @ self._scales.rows)
        return self.sign_error(u, values, sizes) if gap > FEASIBLE * (terms + floor) else math.inf

    def ray_error(self, query: Query, ray: Array) -> float:
        """Return the error in the data for which a ray gains for ever; `inf` if it cannot."""
        given = self.given
        ray = np.where(np.isinf(np.where(ray > 0, given.upper, given.lower)), ray, 0.0)
        sizes, x = np.abs(ray), self.L.apply(ray)
        blur = _NORMWISE * largest(ray * self._per_variable) * self._scales.variables * (ray != 0)
        miss, spread = np.abs(self._E.apply(ray)), self._abs_L.apply(sizes + blur)
        lost = np.zeros(len(x))
        if self._noise is not None:
            lost, miss = self._noise[0].apply(sizes), miss - self._noise[1].apply(sizes)
        error = worst_ratio(miss, self._abs_E.apply(sizes + blur))
        w = query.w if query.tilt is None else query.tilt
        if query.tilt is not None and query.loss is not None:
            A = query.loss.A
            fit = norm(A.apply(x)) - norm(A.column_norms * lost)
            error = max(error, worst_ratio(fit, norm(A.column_norms * spread)))
        gain = w @ x - given.cost @ ray - np.abs(w) @ lost
        # The ray's own error could give a gain of about error·terms.
        terms = np.abs(w) @ spread + np.abs(given.cost) @ sizes
        return error if gain > max(4 * error, STACKED / 16) * terms else math.inf


def _quick(matrix: Any) -> LinearMap:
    """Return a sparse matrix in the form with the quicker products."""
    is_dense = math.prod(matrix.shape) <= max(_DENSE * matrix.nnz, _SMALL)
    return LinearMap(matrix.toarray() if is_dense else matrix)


def _at_ends(mask: Mask, values: Array) -> Mask:
    """Return which columns of `values` are an end of a segment on which `mask` holds."""
    if mask.shape == values.shape:
        return mask
    # A product of two arrays is several times faster if they have one layout in memory.
    ends = np.zeros_like(values, dtype=bool)
    ends[:, :-1] = mask
    ends[:, 1:] |= ends[:, :-1].copy(order="K")
    return ends


def _like(vector: Array, states: Array) -> Array:
    return vector[:, None] if states.ndim == 2 else vector


def worst_ratio(misses: Array | float, terms: Array | float) -> float:
    """Return the largest miss that is positive, relative to its terms, and `inf` for a NaN."""
    with np.errstate(all="ignore"):
        ratios = np.divide(misses, terms)
    if math.isnan(np.max(misses, initial=0.0)) or math.isnan(np.max(terms, initial=0.0)):
        return math.inf
    return float(np.fmax.reduce(np.ravel(ratios), initial=0.0))
