"""The faces where each variable has only bounds: a box as the dual ball, or the image of a box.

An event costs one product with Aᵀ, and Newton steps on the columns in use.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.pivots.newton.faces import Stage
from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.flows.problem import Problem, Request
from convexflow.flows.start import start_error
from convexflow.inputs import Array, Indices, largest, require_size
from convexflow.losses import Datafit
from convexflow.numerics.lifting import Lifting, bounded
from convexflow.numerics.newton.bounded import NOISE, BoundedNewton, Columns
from convexflow.numerics.newton.curvature import Curvature
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import SAME_TIME, STACKED
from convexflow.operators import LinearMap
from convexflow.sets.description import describe_set


def separable_form(request: Request) -> Lifting | None:
    """Return a standard form of h with no equalities and no blocks, if one is at hand."""
    K = request.description.support_of
    form = request.lifting if K is None else describe_set(K).lifting
    if form is None or form.blocks or len(form.e):
        return None
    if K is None:
        return form
    gains = form.L.diagonal()
    if not (form.L.nnz == np.count_nonzero(gains) == form.size == form.variables):
        return None
    low, high = np.sort([gains * form.lower, gains * form.upper], axis=0) + form.shift
    # σ_K(x) = ⟨high, p⟩ + ⟨low, m⟩ for x = p + m with p ≥ 0 ≥ m. Where low = high, p is free.
    up, down = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & (low < high))
    lower = np.append(np.where(low == high, -np.inf, 0.0)[up], np.full(len(down), -np.inf))
    upper = np.append(np.full(len(up), np.inf), np.zeros(len(down)))
    names = np.append(up, down)
    L = sparse.eye_array(form.size, format="csc")[:, names]
    both = bounded(lower, upper, L=L, names=names, coordinates=True)
    return replace(both, cost=np.append(high[up], low[down]))


class SeparableFaces:
    """The face is read off the reduced costs r = Lᵀw − cost.

    A variable may move where r = 0. It is on its upper bound where r > 0, and else on its lower.

    With a `resolution`, the events within that fraction of the time are one, and x is fitted to
    that fraction of its gradient. The stages are then no exact flow.
    """

    is_certified = False

    def __init__(self, problem: Problem, settings: PivotSettings, resolution: float = 0.0) -> None:
        form = separable_form(problem)
        assert form is not None
        self._form, self._L, spread = form, LinearMap(form.L), LinearMap(abs(form.L))
        self.take(problem.loss)
        costs = self._L.adjoint(problem.w0) - form.cost
        self._noise = STACKED * (spread.adjoint(np.abs(problem.w0)) + np.abs(form.cost))
        corner = np.where(costs > 0, form.upper, form.lower)
        # Only a wrong sign is forgiven relative to the largest entry of w0.
        leeway = STACKED * largest(problem.w0) * spread.adjoint(np.ones(form.size))
        self._tied = np.abs(costs) <= self._noise + np.where(np.isinf(corner), leeway, 0.0)
        if np.isinf(corner[~self._tied]).any():
            raise start_error(problem)
        self._costs = np.where(self._tied, 0.0, costs)
        self._values = np.where(self._tied, np.clip(0.0, form.lower, form.upper), corner)
        self._used = np.zeros(form.variables, dtype=bool)
        self._is_selection = (np.diff(form.L.indptr) == 1).all() and (form.L.data == 1).all()
        self._time, self._resolution = 0.0, resolution

    def take(self, loss: Datafit) -> None:
        """Follow this loss from here on."""
        self._loss, self._curvature = loss, Curvature()
        self._lengths = abs(self._form.L).T @ loss.A.column_norms
        self._columns: dict[int, Array] = {}

    def _part(self, ids: Indices) -> LinearMap:
        """Return those columns of AL. If they are dense, the ones of the last face are kept."""
        A, L, old = self._loss.A, self._form.L, self._columns
        if self._is_selection and A.is_compressed and len(ids):
            return A.part(L.indices[ids])
        require_size((len(ids), A.shape[0]), "The columns of a face", "Set max_events.")

        def column(j: int) -> Array:
            span = slice(L.indptr[j], L.indptr[j + 1])
            return np.asarray(A.columns(L.indices[span]) @ L.data[span])

        self._columns = {j: old[j] if j in old else column(j) for j in ids.tolist()}
        return LinearMap(np.array(list(self._columns.values())).reshape(len(ids), A.shape[0]).T)

    def _point(self, values: Array) -> Array:
        if not self._is_selection:
            return self._L.apply(values) + self._form.shift
        moved = np.flatnonzero(values != 0)
        rows, shift = self._form.L.indices[moved], self._form.shift
        return shift + np.bincount(rows, values[moved], len(shift))

    def settle(self) -> Stage:
        form, A, ids = self._form, self._loss.A, np.flatnonzero(self._tied)
        fixed = self._point(np.where(self._tied, 0.0, self._values))
        rest = A.apply(fixed) if fixed.any() else np.zeros(A.shape[0])
        bounds = form.lower[ids], form.upper[ids]
        face = Columns(
            self._part(ids), ids, self._values[ids], *bounds, self._used[ids], rest, abs(rest)
        )
        try:
            with np.errstate(over="ignore", invalid="ignore", under="ignore"):
                (newton := BoundedNewton(self._loss, face, self._curvature)).solve(self._resolution)
        except NoMinimiser as error:
            values = self._values.copy()
            values[ids] = face.values
            raise NoMinimiser(str(error), self._point(values)) from None
        self._values[ids], self._used[ids] = face.values, face.used

        slopes = A.adjoint(newton.v)
        rates = slopes[form.L.indices] if self._is_selection else self._L.adjoint(slopes)
        rates *= np.abs(rates) > NOISE * newton.size * self._lengths
        inside = ids[(face.lower < face.values) & (face.values < face.upper)]
        rates[inside] = 0.0
        is_rising, is_falling = self._values < form.upper, self._values > form.lower
        self._rates = rates
        nearing = np.flatnonzero((is_rising & (rates > 0)) | (is_falling & (rates < 0)))
        if self._resolution:
            rates[nearing[self._tied[nearing]]], nearing = 0.0, nearing[~self._tied[nearing]]
        if self._tied[nearing].any():
            if newton.v.any() and largest(newton.v) > NOISE * largest(self._loss.force):
                raise ConvergenceError("The columns of a face are too near dependence.")
            nearing = nearing[:0]
        with np.errstate(over="ignore"):
            self._nearing, self._times = nearing, -self._costs[nearing] / rates[nearing]
        self._duration = float(self._times.min(initial=math.inf))
        # A batch has the events within half the resolution of its time.
        self._duration = max(self._duration, self._resolution / 2 * self._time)
        used = frozenset(form.names[inside].tolist()) - {-1}
        x = self._point(self._values)
        return Stage(x, newton.u, newton.v, newton.size, self._duration, used, form.coordinates)

    def advance(self) -> None:
        self._time += self._duration
        self._costs += self._duration * self._rates
        self._tied &= self._rates == 0
        is_due = self._times <= self._duration + max(SAME_TIME, self._resolution / 2) * self._time
        is_due |= np.abs(self._costs[self._nearing]) <= self._noise[self._nearing]
        self._tied[self._nearing[is_due]] = True
        self._costs[self._tied] = 0.0
        self._used &= self._tied
