"""The check of an exact path against the equations that define the flow.

Segment k, from time sₖ to sₖ₊₁, has the variables uₖ, the point xₖ and the velocity vₖ. It needs

1. uₖ feasible;
2. vₖ = b − Axₖ and zₖ₊₁ − zₖ = (sₖ₊₁ − sₖ)·vₖ;
3. reduced costs of the right signs for uₖ at both ends, so that w exposes a face that holds xₖ.
   They are linear in between. On a last segment that never ends, their rates need those signs too.

Each residual is divided by the size of its terms, as in `numerics.polyhedral.certificates`.
"""

import math

import numpy as np
from scipy import sparse

from convexflow.accuracy import POLYHEDRAL
from convexflow.errors import ConvergenceError
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Indices, norm
from convexflow.numerics.active_set.solver import Flow
from convexflow.numerics.active_set.walk import Segment
from convexflow.numerics.claims import Query
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.polyhedral.certificates import EXACT, Certifier, worst_ratio
from convexflow.numerics.polyhedral.readings import Reading
from convexflow.numerics.polyhedral.scales import Scales
from convexflow.numerics.tolerances import STACKED
from convexflow.operators import BLOCK_ENTRIES, LinearMap, blocks

# z = ∫(b − Ax) ds may cancel, so its terms are taken as ‖z‖ + _DRIFT·∫(the terms of b − Ax) ds.
_DRIFT = 1e-4
# _BATCH segments are checked at a time, so that the work arrays are reused and stay in cache.
_BATCH = 80


def path_error(problem: Problem, reading: Reading, flow: Flow, segments: list[Segment]) -> float:
    """Return the largest backward error of the segments in the equations of the flow."""
    form, starts = flow.form, [segment.time for segment in segments]
    if segments[0].state.any() or starts != [0.0, *(segment.end for segment in segments[:-1])]:
        return math.inf
    is_verbatim = reading.lifting is reading.given and not (form.solved or form.blocks)
    has_moved = any((segment.ids >= 0).any() for segment in segments)
    if not (flow.walk.is_screened and is_verbatim and has_moved):
        return _error(problem, flow, _AllVariables(problem, reading, flow), segments, 0.0)[0]
    # The screen has held each idle column against each event, and presolve has solved no system.
    error, z_terms = _error(problem, flow, _MovedVariables(problem, flow, segments), segments, 0.0)
    if segments[-1].end < math.inf:
        return error
    whole = _AllVariables(problem, reading, flow)
    return max(error, _error(problem, flow, whole, segments[-1:], z_terms)[0])


def _error(
    problem: Problem,
    flow: Flow,
    view: "_AllVariables | _MovedVariables",
    segments: list[Segment],
    z_terms: float,
) -> tuple[float, float]:
    """Return the error, and the size of the terms of z at the end, given that at the start."""
    certifier, A, system = view.certifier, view.A, flow.walk.system
    m, lengths = system.equalities, A.column_norms
    slack, pull = certifier.ties(problem.w0, 2 * STACKED), Query(problem.w0, 0.0, problem.loss).pull
    error = 0.0
    width = max(2 * max(certifier.given.variables, *A.shape), BLOCK_ENTRIES // _BATCH)
    for run in blocks(len(segments), width):
        batch, after = segments[run], segments[run.stop : run.stop + 1]
        starts, ends = np.array([(each.time, each.end) for each in batch]).T
        rests = ends[-1] == math.inf
        ends[-1] = starts[-1] if rests else ends[-1]
        durations, velocities = ends - starts, np.array([each.velocity for each in batch])
        last = after[0].state if after else batch[-1].state + durations[-1] * velocities[-1]
        states = np.array([*(each.state for each in batch), last])
        z, v = states[:, m:], velocities[:, m:]

        u, x = view.points(batch)
        error = max(error, certifier.point_error(u, pull))

        v_terms = view.b_terms + _row_norms(certifier.x_terms(u, x, pull).T * lengths)
        error = max(error, worst_ratio(_row_norms(v - (view.b - A.apply(x).T)), v_terms))
        sizes = _row_norms(z[1:]) + _DRIFT * np.cumsum(durations * v_terms)
        sizes = np.maximum(np.maximum.accumulate(sizes), z_terms)
        defects = _row_norms(np.diff(z, axis=0) - durations[:, None] * v)
        error = max(error, worst_ratio(defects, sizes + _DRIFT * ends * _row_norms(v)))

        z_terms, w = sizes[-1], np.add(A.adjoint(z.T), view.w0[:, None], order="C")
        y = view.multipliers(flow.multipliers(states).T, w, priced=True)
        costs = certifier.costs(w, np.abs(view.w0) + lengths * z_terms, y, priced=True)
        error = max(error, certifier.sign_error(u, *costs, slack))
        if rests and lengths.any():
            drift = A.adjoint(view.b - A.apply(x[:, -1]))
            # Any multipliers may certify rest. Those of rows that do not hold x have no scale to
            # excuse their rounding, so they are also tried without it.
            found = velocities[-1, :m]
            errors = []
            for each in (found, found * (np.abs(found) > system.rounding * batch[-1].scale)):
                y = view.multipliers(system.weights * each, drift, priced=False)
                rates = certifier.costs(drift, lengths * v_terms[-1], y, priced=False)
                errors.append(certifier.sign_error(u[:, -1], *rates))
                if errors[-1] <= EXACT:
                    break
            error = max(error, min(errors))
    return error, z_terms


def _row_norms(rows: Array) -> Array:
    """Return the length of each row, or NaN for one that is not finite."""
    norms = LinearMap(rows.T).column_norms
    return np.where(np.isinf(norms), np.nan, norms)


class _AllVariables:
    """The segments in all the variables of the lifting as it was given."""

    def __init__(self, problem: Problem, reading: Reading, flow: Flow) -> None:
        self._reading, self._flow, self.certifier = reading, flow, reading.certifier
        self.A, self.b, self.w0 = problem.loss.A, problem.loss.b, problem.w0
        self.b_terms, self._pull = norm(self.b), Query(self.w0, 0.0, problem.loss).pull

    def points(self, batch: list[Segment]) -> tuple[Array, Array]:
        """Return u and x, with a column for each segment."""
        form = self._flow.form
        reduced = self._flow.walk.points(batch)
        if len(form.kept) == form.source.variables:
            self._reading.require_reach(reduced)
            return reduced, self.certifier.image(reduced)
        u = form.variables(reduced)
        self._reading.require_reach(u)
        x = self.certifier.image(u)
        # The path gives x from the presolved variables.
        difference = form.L.apply(reduced)
        difference += form.shift[:, None]
        difference -= x
        excess = np.abs(difference, out=difference).max(axis=0) / POLYHEDRAL.warn_above - self._pull
        if (excess > 0).any() and (excess > self.certifier.x_terms(u, x, 0.0).max(axis=0)).any():
            raise ConvergenceError(
                "The equalities of the set are too badly conditioned to solve for its variables."
            )
        return u, x

    def multipliers(self, y: Array, w: Array, *, priced: bool) -> Array:
        """Return those of all equalities, given those that presolve has kept."""
        source = self._flow.form.source
        if len(y) == len(source.e):
            return y
        costs = source.L.T @ w
        if priced and source.cost.any():
            costs -= source.cost[:, None]
        return self._flow.form.multipliers(y, costs)


class _MovedVariables:
    """The segments in the variables that were ever active. The others are constants."""

    def __init__(self, problem: Problem, flow: Flow, segments: list[Segment]) -> None:
        form, self._walk, A = flow.form, flow.walk, problem.loss.A
        moved = np.zeros(len(form.kept) + 1, dtype=bool)
        moved[np.maximum(np.concatenate([segment.ids for segment in segments]), -1)] = True
        moved[[variable for variable, _, _ in flow.walk.subproblem.changes]] = True
        self._ids: Indices = np.flatnonzero(moved[:-1])
        ids, idle = self._ids, np.where(moved[:-1], 0.0, flow.walk.first_parked)
        fixed, e = form.shift, form.e
        if idle.any():
            fixed, e = fixed + form.L.apply(idle), e - form.E @ idle
        L = form.L.matrix[:, ids]
        used, rows = np.unique(L.indices, return_inverse=True)
        L = sparse.csc_array((L.data, rows, L.indptr), shape=(len(used), len(ids)))
        E = form.E[:, ids] if len(e) else sparse.csc_array((0, len(ids)))
        bounds = form.lower[ids], form.upper[ids]
        lifting = Lifting(L, np.zeros(len(used)), E, e, *bounds, form.cost[ids], ids, 0)
        self.certifier = Certifier(lifting, lifting, scales := Scales(lifting), scales.typical)
        self.A = LinearMap(A.matrix[:, used] if A.is_sparse else A.columns(used))
        self.b = problem.loss.residual(fixed) if fixed.any() else problem.loss.b
        self.b_terms = norm(problem.loss.b) + norm(A.column_norms * fixed)
        self.w0 = problem.w0[used]

    def points(self, batch: list[Segment]) -> tuple[Array, Array]:
        u = self._walk.points(batch, self._ids)
        return u, self.certifier.image(u)

    def multipliers(self, y: Array, w: Array, *, priced: bool) -> Array:
        return y
