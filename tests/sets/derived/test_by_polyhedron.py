import cvxpy as cp
import numpy as np
import pytest

import convexflow as cf


def instance(seed):
    """An intersection, which has no closed forms, and the same set in CVXPY."""
    rng = np.random.default_rng(seed)
    rows, values, points = rng.integers(-2, 3, (5, 4)), rng.integers(0, 3, 5), rng.random((4, 2))
    C = cf.Polyhedron(rows, values) & (points @ cf.L1Ball(2) + cf.Orthant(4))
    x, u = cp.Variable(4), cp.Variable(2)
    return rng, C, x, [rows @ x <= values, x >= points @ u, cp.norm1(u) <= 1]


def solve(objective, constraints):
    return cp.Problem(objective, constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", range(10))
def test_oracles_against_cvxpy(seed):
    rng, C, x, inside = instance(seed)
    y, w = rng.standard_normal(4), 1.0 * rng.integers(-1, 2, 4)
    loss = cf.LeastSquares(rng.standard_normal((3, 4)), rng.standard_normal(3))
    misfit = cp.Minimize(cp.sum_squares(loss.A @ x - loss.b) / 2)

    solve(cp.Minimize(cp.sum_squares(x - y)), inside)
    np.testing.assert_allclose(C.project(y), x.value, atol=1e-4)
    assert C.project(y) in C and y - C.project(y) in C.normal_cone(C.project(y))
    assert loss(C.minimize(loss)) == pytest.approx(solve(misfit, inside), abs=1e-6)
    assert C.support(w) == pytest.approx(solve(cp.Maximize(w @ x), inside), abs=1e-6)

    w = C.project_dual(w)
    best = solve(misfit, [*inside, w @ x >= C.support(w) - 1e-9])
    assert loss(C.argmin_on_face(loss, w)) == pytest.approx(best, abs=1e-4)
    assert loss(C.subdifferential(1e-30 * w).minimize(loss)) == pytest.approx(best, abs=1e-4)


def test_an_empty_set_and_a_direction_with_no_face():
    empty = cf.Polyhedron([[1, 1], [-1, 0], [0, -1]], [-1e-30, 0, 0])
    assert empty.is_empty and empty.support([1, 0]) == -np.inf and [0, 0] not in empty
    with pytest.raises(cf.AssumptionError, match="is empty"):
        empty.project([0, 0])
    wedge = cf.Polyhedron([[1, -1], [-1, -1]], [0, 0])
    assert wedge.subdifferential([0, 1]).is_empty
    with pytest.raises(cf.AssumptionError, match="exposes no face"):
        wedge.support_point([2, -1])
