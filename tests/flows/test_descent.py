"""Mirror descent against the plain loop."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow.flows.methods.first_order.descent import DescentSettings
from convexflow.flows.path import solution_of
from tests.support.smooth_problems import MIRROR_MAPS, problem

UNIT = cf.LeastSquares([[1]], [1])


@pytest.mark.parametrize("name", MIRROR_MAPS)
def test_every_iterate_is_read_back_from_a_few(name, tune):
    tune(DescentSettings(max_kept=16))
    h, A, b, w0 = problem(name)
    loss, step, duals = cf.LeastSquares(A, b), 0.01, [5 * w0]
    for _ in range(300):
        duals.append(duals[-1] - step * loss.gradient(MIRROR_MAPS[name](duals[-1])))
    path = cf.rescaled_flow(h, loss, 5 * w0, mu=5, horizon=0.6, method="descent", step=step)
    order = np.random.default_rng(0).permutation(300)
    assert_allclose(5 * path.dual(order * step / 5), np.array(duals)[order], atol=1e-10)
    assert_allclose(path.primal(7.5 * step / 5), MIRROR_MAPS[name](duals[7]), atol=1e-10)
    assert_allclose(5 * path.dual(7.5 * step / 5), (duals[7] + duals[8]) / 2, atol=1e-10)
    assert len(solution_of(path).trajectory.nodes()) <= 16
    assert_allclose(pickle.loads(pickle.dumps(path)).dual(0.6), duals[-1] / 5, atol=1e-10)


def test_the_error_is_of_first_order_and_under_its_bound():
    times, errors = np.linspace(0, 10), []
    exact = -np.logaddexp(0, np.log(np.expm1(5)) - times)
    for step in (0.1, 0.01):
        path = cf.mirror_flow(cf.Entropy(1), UNIT, [-5], horizon=10, method="descent", step=step)
        errors.append(np.abs(path.dual(times)[:, 0] - exact).max())
        assert errors[-1] <= path.error_bound <= 10 * errors[-1]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.1)


def test_it_runs_to_rest():
    path = cf.mirror_flow(cf.Entropy(1), UNIT, [-5], method="descent", step=0.01)
    assert path.at_rest
    assert path.loss(path.horizon) <= 1e-6 * path.loss(0)


@pytest.mark.parametrize(("step", "horizon"), [(50, 1e4), (5000, 1e4), (2.3, None)])
def test_divergence_is_an_error_with_the_path_so_far(step, horizon):
    with pytest.raises(cf.ConvergenceError, match="diverged") as caught:
        cf.mirror_flow(cf.Entropy(1), UNIT, [-5], horizon=horizon, method="descent", step=step)
    path = caught.value.path
    assert np.isfinite(path.loss(path.horizon))


def test_oscillation_is_a_warning():
    with pytest.warns(cf.AccuracyWarning, match="did not fall"):
        cf.mirror_flow(cf.Entropy(1), UNIT, [-5], horizon=100, method="descent", step=2.3)


@pytest.mark.parametrize(
    ("h", "step", "cause"),
    [
        (cf.Entropy(1), None, "step"),
        (cf.Entropy(1), 1e-12, "limit"),
        (cf.Indicator(cf.Orthant(1)), 0.1, "descent"),
    ],
)
def test_refusals(h, step, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.mirror_flow(h, UNIT, [-1], horizon=1, method="descent", step=step)
