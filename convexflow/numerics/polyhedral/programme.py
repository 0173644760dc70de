"""Large or hard programmes: HiGHS or Clarabel on scaled data, then a polish on the bounds found.

A linear programme goes to HiGHS's dual simplex method, through `scipy.optimize.linprog`.
"""

from typing import Any

import numpy as np
from scipy import sparse

from convexflow.deadline import check_time, seconds_left
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, largest
from convexflow.numerics.active_set.presolve import presolve
from convexflow.numerics.claims import Infeasible, Optimum, Query, Unbounded
from convexflow.numerics.conic.solvers import clarabel_settings, is_infeasible
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.linalg.breakdown import require_finite
from convexflow.numerics.linalg.scaling import equilibrate, power_of_two, row_peaks, scale_rows
from convexflow.numerics.polyhedral.certificates import Certifier
from convexflow.numerics.polyhedral.faces import face_of
from convexflow.numerics.polyhedral.polish import Standard, polish
from convexflow.numerics.polyhedral.scales import Scales

# Each pass of Ruiz's equilibration halves the logarithm of the imbalance.
_PASSES = 6
# The solvers work best where ‖u‖∞ ≈ _LARGEST, and most variables are near 1.
_LARGEST = 100.0
# An answer with ‖u‖∞ / _LARGEST outside (1 / _MISFIT, _MISFIT) is found again in its own units.
_MISFIT = 300.0
# The least tolerance that HiGHS takes. It is absolute, so the data is scaled to size 1 first.
_TOLERANCE = 1e-10
# The size of the costs for HiGHS, at which that tolerance is near their rounding.
_COST = 1024.0
# HiGHS's presolve eliminates free variables entry by entry, and reads no clock meanwhile. That
# costs about (free entries per row) passes over E, so it is left out above _MAX_FREE_PER_ROW.
_MAX_FREE_PER_ROW = 16


class Programme:
    """Sparse solves on one lifting with no blocks, in units where its entries are near 1."""

    def __init__(self, source: Lifting) -> None:
        self._form = form = presolve(source, eliminate=False)
        matrices = sparse.csc_array(form.L.matrix), form.shift, sparse.csc_array(form.E), form.e
        lifting = Lifting(*matrices, form.lower, form.upper, form.cost, form.kept, 0)
        self._lifting, self._scales = lifting, Scales(lifting)
        E, units = lifting.E, np.where(self._scales.variables > 0, self._scales.variables, 1.0)
        units = equilibrate(E, units, _PASSES, exponent=0.5)[0]
        weights = 1 / power_of_two(row_peaks(E, units))
        self._units, self._weights = power_of_two(units), weights
        self._E = _scaled(E, weights, self._units)

    def solve(self, query: Query) -> Optimum:
        """Answer in the variables of the lifting, or raise `Infeasible` or `Unbounded`."""
        form, source, loss = self._form, self._form.source, query.loss
        with form.postsolved():
            found = self._solve_reduced(query)
        u = form.variables(found.u)
        y = form.multipliers(found.y, source.L.T @ query.w - source.cost)
        if loss is None or found.y_loss is None:
            return Optimum(u, y)
        pull = loss.A.adjoint(loss.residual(source.L @ u + source.shift))
        pull = pull if query.tilt is None else pull + query.tilt
        return Optimum(u, y, form.multipliers(found.y_loss, source.L.T @ pull))

    def _solve_reduced(self, query: Query) -> Optimum:
        lifting, loss = self._lifting, query.loss
        gains, y = lifting.L.T @ query.w - lifting.cost, np.zeros(len(lifting.e))
        B, b = sparse.csc_array((0, lifting.variables)), np.zeros(0)
        if loss is None or gains.any():
            u, y = self._minimize(lifting, B, b, gains, 0.0)
            if loss is None:
                return Optimum(u, y)
            certifier = Certifier(lifting, lifting, self._scales, 0.0)
            lifting = face_of(certifier, query.w, query.tol, Optimum(u, y))
        A = loss.A
        B = sparse.csc_array(A.matrix if A.is_sparse else A.dense("A sparse solver")) @ lifting.L
        gains = np.zeros(len(gains)) if query.tilt is None else lifting.L.T @ query.tilt
        u, y_loss = self._minimize(lifting, B, loss.residual(lifting.shift), gains, query.pull)
        return Optimum(u, y, y_loss)

    def _minimize(
        self, lifting: Lifting, B: Any, b: Array, gains: Array, pull: float
    ) -> tuple[Array, Array]:
        """Minimise ½‖Bu − b‖² − ⟨gains, u⟩ within the bounds of `lifting`."""
        sizes = self._scales.solid
        length = np.sqrt(np.median(sizes)) * np.sqrt(sizes[-1]) if len(sizes) else pull
        for is_last in (False, True):
            length = float(power_of_two(length))
            units = self._units * length
            scaled = _scaled(sparse.csc_array(B), np.ones(len(b)), units)
            peak = largest(scaled.data)
            force = max(largest(gains * units), largest(scaled.T @ b), peak * peak)
            require_finite(force)
            root = float(power_of_two(np.sqrt(force)))
            problem = Standard(
                self._E, lifting.e * self._weights / length, lifting.lower / units,
                lifting.upper / units, gains * units / root / root, scaled / root, b / root,
            )  # fmt: skip
            if (found := _approximate(problem)) is None:
                if (y := _farkas_vector(problem)) is not None:
                    raise Infeasible(y * self._weights)
                if (ray := _ray(problem)) is not None:
                    raise Unbounded(ray * units)
                if (found := _approximate(problem, insist=True)) is None:
                    raise ConvergenceError("The constraints are too badly conditioned to solve.")
            size = largest(found[0]) / _LARGEST
            if is_last or 1 / _MISFIT < size < _MISFIT or size < _TOLERANCE:
                break
            length *= size
        assert found is not None
        u, y = polish(problem, *found)
        return u * units, y * self._weights * (root / length * root)


def _scaled(matrix: Any, weights: Array, units: Array) -> Any:
    data = matrix.data * weights[matrix.indices] * np.repeat(units, np.diff(matrix.indptr))
    return sparse.csc_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def _approximate(problem: Standard, *, insist: bool = False) -> tuple[Array, Array] | None:
    """Return a minimiser and its multipliers. With `insist` there is known to be one."""
    return (_interior_point if problem.B.count_nonzero() else _simplex)(problem, insist)


def _solved(problem: Standard) -> tuple[Array, Array] | None:
    found = _approximate(problem)
    return None if found is None else polish(problem, *found)


def _farkas_vector(problem: Standard) -> Array | None:
    """Return the multipliers of min ‖Eu − e‖₁, if that is not 0."""
    m, size = problem.E.shape
    identity = sparse.eye_array(m, format="csc")
    found = _solved(
        _linear(
            sparse.hstack([problem.E, identity, -identity], format="csc"),
            problem.e,
            np.append(problem.lower, np.zeros(2 * m)),
            np.append(problem.upper, np.full(2 * m, np.inf)),
            np.append(np.zeros(size), -np.ones(2 * m)),
        )
    )
    is_proof = found is not None and largest(found[0][size:]) > _TOLERANCE and found[1].any()
    return found[1] if found is not None and is_proof else None


def _ray(problem: Standard) -> Array | None:
    """Return the direction in the unit cube that gains the most, with Eu = 0 and Bu = 0."""
    B = scale_rows(problem.B, 1 / power_of_two(row_peaks(problem.B, np.ones(len(problem.gains)))))
    rows = sparse.vstack([problem.E, B], format="csc")
    bounds = -1.0 * np.isinf(problem.lower), 1.0 * np.isinf(problem.upper)
    gains = problem.gains / power_of_two(largest(problem.gains[bounds[0] < bounds[1]]))
    found = _solved(_linear(rows, np.zeros(rows.shape[0]), *bounds, gains))
    return found[0] if found is not None and gains @ found[0] > 0 else None


def _linear(E: Any, e: Array, lower: Array, upper: Array, gains: Array) -> Standard:
    return Standard(E, e, lower, upper, gains, sparse.csc_array((0, len(gains))), np.zeros(0))


def _simplex(problem: Standard, insist: bool) -> tuple[Array, Array] | None:
    from scipy.optimize import linprog

    rows = {"A_eq": problem.E, "b_eq": problem.e} if len(problem.e) else {}
    options = {"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE}
    free = np.isinf(problem.lower) & np.isinf(problem.upper)
    is_sparse = np.diff(problem.E.indptr)[free].sum() <= _MAX_FREE_PER_ROW * len(problem.e)
    options = {"presolve": False} if insist else {**options, "presolve": bool(is_sparse)}
    bounds = np.column_stack([problem.lower, problem.upper])
    costs = -_COST * problem.gains
    require_finite(costs, problem.E.data, problem.e)
    options = {**options, "time_limit": seconds_left()}
    result = linprog(costs, **rows, bounds=bounds, method="highs-ds", options=options)
    check_time()
    return (result.x, result.eqlin.marginals / _COST) if result.status == 0 else None


def _interior_point(problem: Standard, insist: bool) -> tuple[Array, Array] | None:
    """Solve with v = Bu − b as further variables, so that BᵀB is never formed."""
    import clarabel

    (m, size), n = problem.E.shape, len(problem.b)
    identity, fixed = sparse.eye_array(size, format="csr"), problem.lower == problem.upper
    above, below = (np.isfinite(bound) & ~fixed for bound in (problem.upper, problem.lower))
    G = sparse.block_array(
        [
            [problem.E, None],
            [problem.B, -sparse.eye_array(n)],
            *(
                [sign * identity[rows], None]
                for sign, rows in ((1, fixed), (1, above), (-1, below))
            ),
        ]
    )
    h = [problem.e, problem.b, problem.lower[fixed], problem.upper[above], -problem.lower[below]]
    zeros = m + n + int(fixed.sum())
    cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(G.shape[0] - zeros)]
    P = sparse.diags_array(np.append(np.zeros(size), np.ones(n)))
    settings = clarabel_settings()
    if insist:
        settings.tol_infeas_abs = settings.tol_infeas_rel = 0.0
        settings.reduced_tol_infeas_abs = settings.reduced_tol_infeas_rel = 0.0
    data = sparse.csc_matrix(P), np.append(-problem.gains, np.zeros(n)), sparse.csc_matrix(G)
    result = clarabel.DefaultSolver(*data, np.concatenate(h), cones, settings).solve()
    check_time()
    u, y = np.array(result.x)[:size], -np.array(result.z)[:m]
    is_point = not is_infeasible(result.status) and np.isfinite(np.append(u, y)).all()
    return (u, y) if is_point else None
