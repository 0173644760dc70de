"""Both forms of the tableau's pivots carry a point through a polytope, as far as its boundary."""

import numpy as np
import pytest
from scipy.optimize import linprog

from convexflow.numerics.active_set import tableau


def follow(advance, vertices, start, goal, delay):
    """Return the active vertices, their weights, the share of the way left, and the pivots."""
    k = len(start)
    first = np.linalg.solve(vertices[:k].T, vertices[k:].T)
    active, others = np.arange(k), np.arange(k, len(vertices))
    U, V = np.empty((delay, k)), np.empty((delay, len(others)))
    values, way, left, pivots = start.copy(), goal - start, 1.0, 0
    while True:
        held, left, _ = advance(first, U, V, active, others, values, way, 0, left)
        first -= U[:held].T @ V[:held]
        pivots += held
        if held < delay:
            return active, values, left, pivots


@pytest.fixture(params=["tableau", "compiled_tableau"])
def advance(request):
    return pytest.importorskip(f"convexflow.numerics.active_set.{request.param}").advance


@pytest.mark.parametrize("reach", [0.3, 30.0])
@pytest.mark.parametrize("is_tied", [False, True])
@pytest.mark.parametrize("delay", [1, 3])
def test_the_point_goes_as_far_as_a_linear_programme_allows(advance, reach, is_tied, delay):
    rng, k = np.random.default_rng(0), 9
    points = rng.standard_normal((80, k - 1))
    points[:k] = np.eye(k, k - 1)
    vertices = np.column_stack([np.round(points) if is_tied else points, np.ones(80)])
    start = np.maximum(np.arange(k) < k - 1 if is_tied else rng.random(k), tableau.TINY)
    start /= start.sum()
    here = start @ vertices[:k]
    there = np.append(reach * rng.standard_normal(k - 1) / 3, 1.0)
    goal = np.linalg.solve(vertices[:k].T, there)

    active, values, left, pivots = follow(advance, vertices, start, goal, delay)

    equations, bounds = np.column_stack([vertices.T, here - there]), [(0, None)] * 80 + [(0, 1)]
    farthest = linprog([0] * 80 + [-1], A_eq=equations, b_eq=here, bounds=bounds).x[-1]
    assert 1 - left == pytest.approx(farthest, abs=1e-9) and (left > 0) == (reach > 1)
    np.testing.assert_allclose(values @ vertices[active], there + left * (here - there), atol=1e-11)
    assert values.min() >= 0 and pivots > delay
