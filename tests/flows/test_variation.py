"""The steps on a large total variation, against the exact flow, closed forms and sharp steps."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

import convexflow as cf

flow, norms, ROUTE = cf.inverse_scale_space, cf.norms, "implicit-variation"


def scene(m, seed=0):
    i, j = np.mgrid[:m, :m] / m
    noise = 0.05 * np.random.default_rng(seed).standard_normal((m, m))
    return (np.hypot(i - 0.4, j - 0.4) < 0.25) + 0.5 * (j > 0.7) + noise


def assert_near(path, true, tol):
    """w is within tol in the mean, and so is its estimate. x is within √tol at most times."""
    s = np.geomspace(path.horizon / 30, path.horizon, 25)
    errors, moves = (
        np.linalg.norm((read(s) - other(s)).reshape(25, -1), axis=1)
        for read, other in ((path.dual, true.dual), (path.primal, true.primal))
    )
    size = np.linalg.norm(true.dual(s[-1]))
    assert path.method == ROUTE and errors.max() <= 1.5 * tol * size
    assert errors.max() / 3 <= path.error_estimate <= 1.1 * tol * size
    assert np.median(moves) <= np.sqrt(tol) / 2 * np.linalg.norm(
        true.primal(s[-1]) - true.primal(0)
    )
    assert_allclose(path.primal(0), true.primal(0), atol=1e-3 * abs(true.primal(s[-1])).max())


def losses(b):
    rng, size = np.random.default_rng(1), b.size
    seen = sparse.eye_array(size, format="csr")[np.flatnonzero(rng.random(size) < 0.6)]
    blur = np.array(
        [ndimage.gaussian_filter(e, 0.7).ravel() for e in np.eye(size).reshape(-1, *b.shape)]
    )
    return {
        "denoise": cf.SquaredDistance(b),
        # A ridge makes x unique where no pixel is seen.
        "inpaint": cf.LeastSquares(seen, seen @ b.ravel()) + 0.05 * cf.SquaredDistance(0 * b),
        "blur": cf.LeastSquares(blur, blur @ b.ravel()),
        "counts": cf.Poisson(sparse.eye_array(size), rng.poisson(np.exp(1 + b.ravel()))),
        "huber": cf.Huber(sparse.eye_array(size), b.ravel(), 0.3),
    }


@pytest.mark.parametrize("kind", ["denoise", "inpaint", "blur", "counts", "huber"])
def test_it_follows_the_exact_flow(kind):
    norm, loss = norms.total_variation((8, 8), isotropic=False), losses(scene(8))[kind]
    true = flow(norm, loss, max_events=14)
    assert true.exact
    assert_near(flow(norm, loss, horizon=true.horizon, tol=1e-2, method=ROUTE), true, 1e-2)


def test_it_follows_the_exact_flow_on_a_graph_of_two_components():
    rng = np.random.default_rng(0)
    T = np.triu(rng.uniform(0.2, 3, (30, 30)) * (rng.random((30, 30)) < 0.25), 1)
    T[:12, 12:] = 0
    norm, loss = norms.graph_variation(T + T.T), cf.SquaredDistance(rng.standard_normal(30))
    true = flow(norm, loss, horizon=8)
    assert_near(flow(norm, loss, horizon=8, tol=1e-2, method=ROUTE), true, 1e-2)


@pytest.mark.parametrize(
    ("shape", "axis", "isotropic"),
    [((3, 3), None, True), ((2, 3, 2), -1, True), ((2, 2, 2), 0, False), ((2, 2, 2), None, True)],
)
def test_it_follows_sharp_steps_in_colour_and_in_volumes(shape, axis, isotropic):
    b = np.random.default_rng(0).standard_normal(shape)
    norm, loss = norms.total_variation(shape, isotropic, axis), cf.SquaredDistance(b)
    true = flow(norm, loss, horizon=3, tol=1e-3)
    assert true.method != ROUTE
    assert_near(flow(norm, loss, horizon=3, tol=1e-2, method=ROUTE), true, 1e-2)


@pytest.mark.parametrize(
    ("unit", "level", "weight"), [(1, 0, 1), (1e60, 1e66, 1e-30), (1e-9, 0, 7)]
)
def test_an_edge_appears_whole_at_its_time_in_any_units(unit, level, weight):
    """Two halves of m × m pixels at ±1 are an eigenfunction, which enters at s = 2 / m."""
    b = level + unit * np.sign(np.arange(40) - 19.5) * np.ones((40, 1))
    time, norm = weight / unit / 20, weight * norms.total_variation(b.shape)
    path = flow(norm, cf.SquaredDistance(b), horizon=3 * time, tol=1e-2)
    assert path.method == ROUTE and path.check().ok
    assert_allclose(path.primal([0.8 * time, 1.5 * time]), [0 * b + level, b], 0, 0.05 * unit)


def test_it_comes_to_rest_or_says_that_it_cannot_tell():
    b, norm = scene(32), norms.total_variation((32, 32))
    path = flow(norm, cf.SquaredDistance(b), tol=1e-2)
    assert path.at_rest and abs(path.primal(path.horizon) - b).std() < 0.02 * b.std()
    assert flow(norm, cf.SquaredDistance(0 * b + 3), tol=1e-2).at_rest

    def blur(x):
        return ndimage.gaussian_filter(x.reshape(b.shape), 2).ravel()

    loss = cf.LeastSquares(LinearOperator((b.size,) * 2, blur, blur, dtype=float), blur(b))
    with pytest.raises(cf.ConvergenceError, match="Give a target_loss"):
        flow(norm, loss, tol=1e-2)


def test_a_picture_is_filtered_saved_and_drawn():
    b = np.stack([scene(32, seed) for seed in range(3)])
    norm = norms.total_variation(b.shape, channel_axis=0)
    path = flow(norm, cf.SquaredDistance(b), horizon=5, tol=1e-2)
    assert_allclose(path.filter(lambda s: 1), path.primal(5), atol=1e-9)
    assert_allclose(path.filter(lambda s: s < 1), path.primal(1), atol=5e-3)
    path.save(file := io.BytesIO())
    for other in cf.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(path)):
        assert_allclose(other.primal([0.1, 3]), path.primal([0.1, 3]), atol=1e-12)
        assert_allclose(other.average(2), path.average(2), atol=1e-9)
        assert [ax.images[0].get_array().shape for ax in other.plot()] == [(32, 32, 3)] * 5


def test_the_forward_flow_shrinks_an_eigenfunction_at_a_constant_speed():
    b = np.repeat([-1.0, 1.0], 4)
    forward = cf.limiting_flow(norms.total_variation(8).K, cf.SquaredDistance(0 * b), b)
    assert_allclose(forward.dual([1, 3]), np.outer([0.75, 0.25], b), atol=1e-12)
