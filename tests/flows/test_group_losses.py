"""The ODE of group and sparse group norms, for any loss and on uneven columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import convexflow as cf
from tests.sweeps.units import draw, faults

flow, LABELS = cf.inverse_scale_space, np.arange(9) // 3


def loss_of(kind, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, 9)) + 0.5 * rng.standard_normal((60, 1))
    u = A @ [1, -0.1, 0, 0, 0, 0, 0.5, 0.4, -0.6] / 2
    return {
        "squares": cf.LeastSquares(A[:7], u[:7]),
        "logistic": cf.Logistic(A, rng.random(60) < expit(u)),
        "poisson": cf.Poisson(A, rng.poisson(np.exp(u))),
        "huber": cf.Huber(A, u + rng.standard_cauchy(60) / 5, 0.3),
        "classes": cf.Multinomial(A[:, :3], rng.integers(3, size=60)),
    }[kind]


NORMS = {
    "groups": cf.norms.group(LABELS),
    "a free group": cf.norms.group(LABELS, [1, 0, 2]),
    "sparse groups": cf.norms.l1(9) + cf.norms.group(LABELS),
    "uneven terms": cf.norms.group(LABELS, [1, 0, 0.1]) + cf.norms.l1(9, np.arange(9) % 4),
}


@pytest.mark.covering
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("kind", ["squares", "logistic", "poisson", "huber", "classes"])
def test_it_agrees_with_implicit_steps(norm, kind):
    norm, loss, s = NORMS[norm], loss_of(kind), np.linspace(0, 1.5, 31)
    path, other = flow(norm, loss, horizon=1.5), flow(norm, loss, horizon=1.5, method="implicit")
    assert path.method == "face_ode" and path.check().ok
    assert_allclose(path.dual(s), other.dual(s), atol=1e-5)
    assert_allclose(path.loss(s), other.loss(s), rtol=1e-3, atol=1e-4)


def test_a_sparse_group_has_true_zeros_and_the_events_of_its_closed_form():
    """Alone, an entry needs w = 2. Beside it, the second comes in at its ℓ1 weight."""
    norm = cf.norms.l1(3) + cf.norms.group(["a", "a", "a"])
    path = flow(norm, cf.SquaredDistance([4, 1, 0]), horizon=2)
    assert_allclose(path.times, [0, 0.5, 1], rtol=1e-6)
    assert [event.entered for event in path.events] == [(), ((0, 0), (1, "a")), ((0, 1),)]
    assert path.primal(0.9)[1] == 0 and not path.primal([0.9, 2])[:, 2].any()
    assert_allclose(path.entry_times(), [0.5, 1, np.inf], rtol=1e-6)
    assert_allclose(norm.prox([4.0, -5, 0.5], 1.0), [2.4, -3.2, 0], rtol=1e-14)


@pytest.mark.parametrize("seed", [30020, 30140, 30205, 30400, 30410])
def test_columns_a_million_apart_need_no_warning(seed):
    path = draw(seed).flow()
    assert path.method == "face_ode" and not faults(draw(seed), path)


def test_the_estimate_sees_a_late_fast_turn():
    path, fine = draw(30140).flow(), draw(30140).flow(tol=1e-8)
    s = cf.flows.path.solution_of(path).trajectory.nodes().clip(max=fine.horizon)
    assert abs(path.dual(s) - fine.dual(s)).max() < 2 * path.error_estimate < 1e-4


def test_a_face_that_turns_until_it_separates_ends_the_path():
    A = np.random.default_rng(0).standard_normal((40, 3)) * [1, 0.3, 3]
    with pytest.warns(cf.AccuracyWarning, match="separable"):
        path = flow(cf.norms.group([0, 0, 0]), cf.Logistic(A, A @ [1, 2, 0.1] > 0))
    assert path.separated and path.method == "face_ode" and path.horizon > path.times[1]


def test_a_short_path_on_tall_data_does_not_fit_all_columns(monkeypatch):
    """Each slope of pure noise is 1 / √rows, which alone would look like rest at this tol."""
    monkeypatch.delattr("convexflow.flows.stopping.Newton")
    rng = np.random.default_rng(0)
    loss = cf.Logistic(rng.standard_normal((40000, 60)), rng.random(40000) < 0.5)
    path = flow(cf.norms.group(np.arange(60) // 3), loss, max_events=2, tol=1e-4)
    assert len(path.times) == 3 and not path.at_rest
