"""The paper's limiting scheme, against a naive transcription of its formulas."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.special import expit

import convexflow as cf
from convexflow.experiments.setups import matrix_loss, vector_loss
from convexflow.flows.progress import Watch

UNIT = cf.LeastSquares([[1]], [1])
VERTEX = (np.arange(8) > 0) / -np.sqrt(7)


def flow(C, loss, w0, step, horizon, **options):
    return cf.limiting_flow(C, loss, w0, method="explicit", step=step, horizon=horizon, **options)


def on_orthant(A, b, w):
    x = np.zeros(len(w))
    if (zero := w > -1e-12).any():
        x[zero] = nnls(A[:, zero], b)[0]
    return x


def on_simplex(A, b, w, gap):
    """Try each support among the largest entries of w."""
    top, points = np.flatnonzero(w >= w.max() - gap), []
    for size in range(len(top)):
        for first, *others in itertools.combinations(top, size + 1):
            x = np.zeros(len(w))
            x[others] = np.linalg.lstsq(A[:, others] - A[:, [first]], b - A[:, first])[0]
            x[first] = 1 - x.sum()
            points += [x] * bool(x.min() >= 0)
    return min(points, key=lambda x: np.linalg.norm(A @ x - b))


def clip_eigenvalues(W, low, high):
    values, vectors = np.linalg.eigh(W)
    return (vectors * np.clip(values, low, high)) @ vectors.T


def on_psd_cone(A, b, W):
    """X = USUᵀ with U a basis of the kernel of W, and S ⪰ 0 by projected gradient steps."""
    values, vectors = np.linalg.eigh(W)
    U = vectors[:, values > -1e-12]
    B, S = U.T @ A.reshape(-1, *W.shape) @ U, np.zeros((U.shape[1],) * 2)
    for _ in range(5000 if S.size else 0):
        gradient = np.tensordot(np.tensordot(B, S) - b, B, 1)
        S, before = clip_eigenvalues(S - gradient / (B**2).sum(), 0, None), S
        if np.abs(S - before).max() < 1e-14:
            break
    return U @ S @ U.T


def assert_same_steps(path, loss, w, step, project, argmin):
    A, b = np.reshape(loss.A, (len(loss.b), -1)), loss.b
    for k in range(round(path.horizon / step) + 1):
        x = argmin(A, b, w)
        assert_allclose(path.dual(k * step), w, rtol=0, atol=1e-9)
        assert_allclose(path.primal(k * step), x, rtol=0, atol=1e-8)
        w = project(w - step * (A.T @ (A @ x.ravel() - b)).reshape(w.shape))
    assert (path.method, path.error_bound, path.exact) == ("explicit", np.inf, False)


def test_step_for_step_on_the_orthant():
    loss, w0 = vector_loss(0), np.full(8, -(8**-0.5))
    # tol plays no part on a cone.
    path = flow(cf.Orthant(8), loss, w0, 0.025, 2.5, tol=0.1)
    assert_same_steps(path, loss, w0, 0.025, lambda v: np.minimum(v, 0), on_orthant)
    assert len(path.times) > 4


def test_step_for_step_on_the_psd_cone():
    loss, w0 = matrix_loss(0), -np.eye(8) / np.sqrt(8)
    path = flow(cf.PSDCone(8), loss, w0, 0.005, 0.14)
    assert_same_steps(path, loss, w0, 0.005, lambda V: clip_eigenvalues(V, None, 0), on_psd_cone)
    assert [event.rank for event in path.events] == [0, 1, 2]


def test_step_for_step_on_the_simplex_where_x_hops():
    loss = vector_loss(0)
    with pytest.warns(cf.AccuracyWarning, match=r"loss rose.*no error control.*tol=0\.0"):
        path = flow(cf.Simplex(8), loss, VERTEX, 0.01, 1)
    assert_same_steps(path, loss, VERTEX, 0.01, lambda v: v, lambda *args: on_simplex(*args, 0))
    assert (path.primal(np.linspace(0, 1, 101)).max(axis=1) == 1).all()
    # The projected scheme takes such steps again, so it is another scheme.
    other = cf.limiting_flow(
        cf.Simplex(8), loss, VERTEX, method="projected", step=0.01, horizon=0.3
    )
    assert other.primal(0.3).max() < 0.99


def test_step_for_step_on_the_simplex_where_tol_holds_the_ties():
    loss, sizes = vector_loss(0), []

    def argmin(A, b, w):
        sizes.append(np.abs(w).max())
        return on_simplex(A, b, w, 0.02 * max(sizes))

    path = flow(cf.Simplex(8), loss, VERTEX, 0.01, 0.6, tol=0.02)
    assert_same_steps(path, loss, VERTEX, 0.01, lambda v: v, argmin)
    assert np.count_nonzero(path.primal(0.6)) > 2


@pytest.mark.filterwarnings("ignore:The loss rose")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("C", "tol"),
    [(cf.Orthant(8), 1e-6), (cf.Simplex(8), 1e-6), (cf.Simplex(8), 0.1), (cf.Ball(8), 1e-6)],
    ids=repr,
)
def test_the_estimate_has_the_size_of_the_error(C, tol, seed):
    loss, s = vector_loss(seed), np.linspace(0, 0.8, 161)
    path = flow(C, loss, VERTEX, 0.02, 0.8, tol=tol)
    truth = cf.limiting_flow(C, loss, VERTEX, horizon=0.8)
    error = np.linalg.norm(path.dual(s) - truth.dual(s), axis=1).max()
    assert error / 2 <= path.error_estimate <= max(100 * error, 1e-9)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_x_stays_put_when_all_of_w_is_rounding(unit):
    A = np.random.default_rng(0).standard_normal((5, 3))
    loss = cf.LeastSquares(A, unit * A @ [1, 2, 3])
    path = flow(cf.Orthant(3), loss, -unit * np.ones(3), 0.1, 4)
    assert_allclose(path.primal(np.linspace(3, 4, 11)) / unit, [[1, 2, 3]] * 11, rtol=1e-9)


def test_events_and_the_ends_of_a_path():
    loss = cf.LeastSquares(np.eye(2), [4, 1.1])
    path = flow(cf.Orthant(2), loss, [-1, -1], 0.1, 1.25)
    assert_allclose(path.times, [0, 0.3, 1])
    assert [event.entered for event in path.events] == [(), (0,), (1,)]
    assert path.horizon == 1.25 and not path.at_rest
    assert_allclose(path.primal([0.29, 0.3]), [[0, 0], [4, 0]])
    assert_allclose(pickle.loads(pickle.dumps(path)).dual(0.25), [-0.1, -0.725])
    # The step that covers the horizon is whole, and its event comes too late.
    cut = flow(cf.Orthant(2), loss, [-1, -1], 0.1, 0.25)
    assert len(cut.times) == 1 and cut.dual(0.25) == pytest.approx(path.dual(0.25))
    assert flow(cf.Orthant(2), loss, [-1, -1], 0.1, 9, max_events=1).horizon == path.times[1]
    assert_allclose(flow(cf.Orthant(2), loss, [-1, -1], 0.1, 0).dual(0), [-1, -1])


def test_progress_is_told_of_each_step(monkeypatch):
    reached = []
    monkeypatch.setattr(Watch, "advance", lambda watch, s: reached.append(s))
    flow(cf.Orthant(1), UNIT, [-1], 0.25, 1)
    assert reached == [0, 0.25, 0.5, 0.75, 1]


def test_another_loss():
    path = flow(cf.Orthant(1), cf.Logistic(np.ones((3, 1)), [1, 1, 0]), [-1], 0.3, 2.4)
    assert_allclose(path.times, [0, 2.1])
    assert expit(path.primal(2.4)) == pytest.approx([2 / 3])
    with pytest.warns(cf.AccuracyWarning, match="separable"):
        path = flow(cf.Orthant(1), cf.Logistic([[1], [-1]], [1, 0]), [-1], 0.3, 2)
    assert path.horizon == pytest.approx(0.9)


def test_a_step_that_finds_no_face_leaves_the_path_so_far():
    class Ray(cf.ClosedConvexSet):
        def project_dual(self, w):
            return np.minimum(w, 0)

        def argmin_on_face(self, loss, w):
            if w[0] == 0:
                raise cf.AssumptionError("No face.")
            return np.zeros(1)

    with pytest.raises(cf.ConvergenceError, match=r"no x at s = 1\.2") as caught:
        flow(Ray(shape=1), UNIT, [-1], 0.3, 2)
    assert caught.value.path.dual(0.9) == pytest.approx([-0.1])


def test_what_it_refuses():
    for step, horizon in [(None, 1), (0.1, None), (0.1, np.inf)]:
        with pytest.raises(cf.InputError, match="no error control"):
            flow(cf.Orthant(1), UNIT, [-1], step, horizon)
    with pytest.raises(cf.InputError, match="steps away"):
        flow(cf.Orthant(1), UNIT, [-1], 1e-300, 1)
    with pytest.raises(cf.AssumptionError, match="exposes no face"):
        flow(cf.Orthant(1), UNIT, [1], 0.1, 1)
    for h in (cf.Support(cf.Ball(1)), cf.Entropy(1)):
        with pytest.raises(cf.InputError, match="does not apply"):
            cf.mirror_flow(h, UNIT, [0], method="explicit", step=0.1, horizon=1)
    # A step alone does not choose it.
    with pytest.raises(cf.InputError, match="step is for"):
        cf.limiting_flow(cf.Orthant(1), UNIT, [-1], step=0.1, horizon=1)
