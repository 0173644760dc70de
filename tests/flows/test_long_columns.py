"""Implicit steps on curved sets, where the columns of A differ in length by up to a million."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow.numerics.proximal.graph import GraphSolver
from convexflow.numerics.proximal.model import prox_model
from convexflow.operators import LinearMap
from tests.sweeps import units

flow = cf.inverse_scale_space


@pytest.mark.parametrize("tau", [1e-6, 1.0, 1e3])
def test_a_step_keeps_the_digits_of_every_column(tau):
    """The step of the ℓ2 norm is built backwards, from its x and the residual that it leaves."""
    rng, lengths = np.random.default_rng(0), np.logspace(-2, 4, 6)
    A, x = rng.standard_normal((12, 6)) * lengths, rng.standard_normal(6) / lengths
    residual = rng.standard_normal(12)
    w = x / np.linalg.norm(x) - tau * A.T @ residual
    model = prox_model(cf.Support(cf.Ball(6)).prox, LinearMap(A), A @ x + residual)
    solver = GraphSolver(model)
    first = solver.solve(w, tau, 0.0)
    found = solver.solve(w, tau, 0.0, (first.state, first.shift))
    assert_allclose(A @ found.x, A @ x, atol=1e-7)
    assert_allclose(w + A.T @ found.shift, x / np.linalg.norm(x), atol=1e-7)
    assert np.linalg.norm(found.shift - tau * residual) <= 10 * found.error


# The nuclear norm with squares, a logistic and Poisson's loss; a ball; the Euclidean potential.
@pytest.mark.first(4)
@pytest.mark.parametrize("seed", [41685, 40700, 40000, 60005, 40060, 40970, 40840, 40775])
def test_a_flow_needs_no_warning(seed):
    assert units.verdict(seed, 100) == ("right", "")


PAIRS = [np.eye(6)[:, [k, k + 1]] @ cf.Ball(2) for k in (0, 2, 4)]


@pytest.mark.parametrize("K", [cf.norms.group(units.PAIRS, np.ones(3)), sum(PAIRS[1:], PAIRS[0])])
def test_a_prox_and_a_lifting_agree_with_the_ode_of_groups(K):
    case = units.draw(30020)
    loss = cf.LeastSquares(case.A, case.y)
    true = flow(cf.norms.group(units.PAIRS, np.ones(3)), loss, tol=1e-8)
    path = flow(K, loss, method="implicit")
    assert true.method == "face_ode" and path.at_rest and path.check().ok
    s = min(path.horizon, true.horizon) * np.geomspace(1e-7, 1, 500)
    assert_allclose(path.dual(s), true.dual(s), atol=1e-5)


def test_a_steep_stretch_with_kinks_of_hubers_loss_has_no_event():
    """Near s = 0.1205 the residual moves by half its length in 1e-5 of the time, at rank 2."""
    path = units.draw(41035).flow(horizon=0.13)
    assert [event.rank for event in path.events] == [0, 1, 2]


def test_a_spectral_ode_that_stops_hands_over_no_false_event():
    case = units.draw(41100)
    path = case.flow()
    assert [attempt.method for attempt in path.attempts] == ["face_ode", "implicit"]
    assert path.check().ok and not units.faults(case, path)
    assert [event.rank for event in path.events] == [0, 1, 2, 1, 2]


def test_entries_that_a_long_column_hides_still_follow_the_mirror_map():
    """Until the short columns matter, the steps are far too long for their exponentials."""
    loss = cf.LeastSquares(np.diag([1e6, 1.0]), [1.0, 1.0])
    path = cf.mirror_flow(cf.Entropy(2), loss, [-13, -60], horizon=40, method="implicit")
    s = np.linspace(1, 40, 100)
    assert_allclose(np.log(path.primal(s)[:, 1]), s - 60, rtol=1e-5)
