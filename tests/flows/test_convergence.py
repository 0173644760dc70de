"""The distances of the main theorem."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from tests.support.smooth_problems import MIRROR_MAPS, Exponential, Lens, problem

UNIT = cf.LeastSquares([[1]], [1])


def table(study):
    return np.array([study.dual_error, study.gradient_error, study.loss_error])


def test_the_logistic_distances_in_closed_form():
    # With x = expit(t) and t = μ(s − 1), each side of the jump gives an integral of expit.
    mus, log2 = np.array([1e2, 1e4, 1e7]), np.log(2)
    study = cf.convergence_study(cf.Entropy(1), UNIT, [-1], mus, horizon=2)
    expected = [log2 / mus, np.sqrt((2 * log2 - 1) / mus), log2 / mus - log2 / mus**2]
    assert_allclose(table(study), expected, rtol=1e-5)


def test_against_a_fine_grid():
    h, A, b, w0 = problem("Entropy", seed=3)
    loss, times = cf.LeastSquares(A, b), (np.arange(100_000) + 0.5) * 2e-5
    study = cf.convergence_study(h, loss, w0, [20], horizon=2)
    paths = cf.mirror_flow(h / 20, loss, w0, horizon=2), study.limit
    dual, primal, value = (
        np.subtract(*(getattr(path, read)(times) for path in paths))
        for read in ("dual", "primal", "loss")
    )
    expected = [
        np.linalg.norm(dual, axis=1).max(),
        np.sqrt(2 * np.mean(((primal @ A.T @ A) ** 2).sum(axis=1) * times)),
        2 * np.mean(np.abs(value) * times),
    ]
    assert_allclose(table(study)[:, 0], expected, rtol=1e-3)


@pytest.mark.parametrize("name", [*MIRROR_MAPS, "Lens"])
def test_the_three_distances_fall(name):
    h, A, b, w0 = problem("Entropy" if name == "Lens" else name, d=3)
    h = cf.Euclidean(Lens(3)) if name == "Lens" else h
    study = cf.convergence_study(h, cf.LeastSquares(A, b), w0, [10, 100, 1000], horizon=3)
    assert (table(study)[:, 1:] < table(study)[:, :-1] / 2).all()
    assert len(repr(study).splitlines()) == 5


@pytest.mark.parametrize("has_domain", [True, False])
def test_a_users_potential(has_domain):
    h = Exponential(1)
    if has_domain:
        h.domain = cf.Orthant(1)
    study = cf.convergence_study(h, UNIT, [-1], [100], horizon=2)
    assert study.dual_error[0] == pytest.approx(np.log(2) / 100, rel=1e-5)


def test_the_plot():
    ax = cf.convergence_study(cf.Entropy(1), UNIT, [-1], [10, 100], horizon=2).plot()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_the_assumptions_on_the_start():
    def study(A, w0, h=None):
        h = h or cf.Entropy(2)
        return cf.convergence_study(h, cf.LeastSquares([A], [1]), w0, [10], horizon=1)

    study([1, 1], [0, 0])
    study([1, -1], [0, -1])
    with pytest.raises(cf.AssumptionError, match="Span M"):
        study([1, -1], [0, 0])
    with pytest.raises(cf.AssumptionError, match="Span M"):
        study([[1, 0], [0, 0]], [[-1, 0], [0, 0]], cf.VonNeumann(2))
    with pytest.raises(cf.AssumptionError, match=r"w0\[1\]"):
        study([1, 1], [-1, 1])
    with pytest.raises(cf.AssumptionError, match="conjugate"):
        study([1, 1], [0, 0], cf.Support(cf.Ball(2)))


def test_distances_below_the_accuracy_of_the_limit_are_reported():
    h, A, b, w0 = problem("VonNeumann", d=2)
    with pytest.warns(cf.AccuracyWarning, match="smaller tol"):
        cf.convergence_study(h, cf.LeastSquares(A, b), w0, [1e6], horizon=2, tol=1e-3)


@pytest.mark.parametrize(
    "change",
    [{"mus": []}, {"mus": [1, 0]}, {"horizon": None}, {"horizon": 0}, {"executor": 4}, {"h": 1}],
)
def test_bad_arguments(change):
    arguments = {"h": cf.Entropy(1), "loss": UNIT, "w0": [-1], "mus": [10], "horizon": 1}
    with pytest.raises(cf.InputError, match=next(iter(change))):
        cf.convergence_study(**arguments | change)
