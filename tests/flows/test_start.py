"""A path's own w is a valid start, and the start of a path does not depend on its horizon."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow import inverse_scale_space as inverse
from convexflow import limiting_flow as limiting
from convexflow import norms

RAMP = np.arange(1.0, 5)
NORMALS = np.random.default_rng(7).standard_normal((9, 4))
IMPLICIT = {"method": "implicit"}


def noisy(shape, units=1.0):
    rng = np.random.default_rng(0)
    return cf.LeastSquares(units * rng.standard_normal((14, *shape)), 2 * rng.standard_normal(14))


def raw(shape):
    return noisy(shape, np.geomspace(1e-3, 1e3, *shape))


def logistic(shape):
    rng = np.random.default_rng(0)
    return cf.Logistic(rng.standard_normal((40, *shape)), rng.random(40) < 0.5)


def interior(shape):
    """The fit is inside the orthant, or the PSD cone, so w comes to rest at 0."""
    x = np.diag(RAMP[: shape[0]]) if len(shape) == 2 else RAMP
    A = np.random.default_rng(0).standard_normal((14, *shape))
    return cf.LeastSquares(A, np.tensordot(A, x, len(shape)))


def lens(x):
    return (x := x.clip(0)) / max(1.0, np.linalg.norm(x))


USERS_CONE = cf.define_set(4, project=lambda x: x.clip(0))
CASES = {
    "groups": (inverse, norms.group([0, 0, 1, 1, 2, 2]), noisy, np.zeros(6), {}),
    "loose groups": (inverse, norms.group([0, 0, 1, 1]), noisy, np.zeros(4), {"tol": 1e-2}),
    "logistic groups": (inverse, norms.group([0, 0, 1, 1]), logistic, np.zeros(4), {}),
    "nuclear": (inverse, norms.nuclear((3, 4)), noisy, np.zeros((3, 4)), {}),
    "loose nuclear": (inverse, norms.nuclear((3, 4)), noisy, np.zeros((3, 4)), {"tol": 1e-3}),
    "raw l1": (inverse, norms.l1(6), raw, np.zeros(6), {}),
    "raw variation": (inverse, norms.total_variation(6), raw, np.zeros(6), {}),
    "raw sorted": (inverse, norms.sorted_l1(RAMP[::-1]), raw, np.zeros(4), {}),
    "logistic l1": (inverse, norms.l1(5), logistic, np.zeros(5), {}),
    "polytope": (inverse, cf.Polyhedron(NORMALS, np.ones(9)), noisy, np.zeros(4), {}),
    "user's ball": (inverse, cf.define_set(4, project=lens), noisy, np.zeros(4), {}),
    "psd": (limiting, cf.PSDCone(3), noisy, -np.eye(3), {}),
    "psd to 0": (limiting, cf.PSDCone(3), interior, -np.eye(3), {}),
    "spectraplex": (limiting, cf.Spectraplex(3), noisy, -np.diag(RAMP[:3]), {}),
    "inside the spectraplex": (limiting, 6 * cf.Spectraplex(3), interior, -np.diag(RAMP[:3]), {}),
    "ball": (limiting, cf.Ball(4), noisy, RAMP, {}),
    "polyhedron": (limiting, cf.Polyhedron(NORMALS[:3], np.ones(3)), noisy, NORMALS[:3].sum(0), {}),
    "orthant to 0": (limiting, cf.Orthant(4), interior, -RAMP, IMPLICIT),
    "user's cone to 0": (limiting, USERS_CONE, interior, -RAMP, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_flow_restarts_from_its_own_w(name):
    flow, geometry, data, w0, options = CASES[name]
    loss = data(w0.shape)
    end = 2 * flow(geometry, loss, w0, **options).times[-1] or 1.0
    path = flow(geometry, loss, w0, horizon=end, **options)
    error = 3 * options.get("tol", 1e-6) * np.abs(path.dual(np.linspace(0, end))).max()
    for s in np.r_[path.times[1:3], path.times[-1], end * np.array([0.2, 0.45, 0.8])]:
        later = flow(geometry, loss, path.dual(s), horizon=(step := (end - s) / 2), **options)
        assert_allclose(later.dual(step), path.dual(s + step), rtol=0, atol=error)


def test_a_w_that_stays_at_zero_is_a_valid_start():
    loss = interior((3, 3))
    path = inverse(-cf.PSDCone(3), loss, horizon=1)
    assert_allclose(
        inverse(-cf.PSDCone(3), loss, path.dual(1), horizon=1).primal(1), path.primal(1), atol=1e-6
    )


def test_an_exact_flow_goes_on_from_implicit_steps():
    norm, loss = norms.l1(6), noisy((6,))
    exact, steps = inverse(norm, loss), inverse(norm, loss, **IMPLICIT)
    for s in exact.times[1:-1] * 1.01:
        later = inverse(norm, loss, steps.dual(s))
        assert later.exact
        assert_allclose(later.dual(exact.horizon - s), exact.dual(exact.horizon), atol=1e-5)


@pytest.mark.parametrize("name", ["orthant to 0", "psd to 0"])
def test_a_w_that_comes_to_rest_at_zero_can_be_saved(name, tmp_path):
    flow, geometry, data, w0, options = CASES[name]
    path = flow(geometry, data(w0.shape), w0, horizon=9, **options)
    path.save(tmp_path / "path.npz")
    s = np.linspace(0, 9)
    assert_allclose(cf.load(tmp_path / "path.npz").dual(s), path.dual(s), atol=1e-6)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("options", [{}, IMPLICIT], ids=str)
def test_a_start_beyond_tol_is_refused_in_any_units(scale, options):
    loss = noisy((4,))
    with pytest.raises(cf.AssumptionError, match=r"w0\[3\] = .* is positive"):
        limiting(cf.Orthant(4), loss, scale * np.array([-1, -1, -1, 1e-5]), **options)
    with pytest.raises(cf.AssumptionError, match=r"w0\[0\] = .* is above"):
        inverse(scale * norms.l1(4), loss, scale * np.array([1.00001, 0, 0, 0]), **options)


def test_the_move_of_a_start_counts_in_the_estimate():
    path = inverse(norms.l1(4), noisy((4,)), [1 + 1e-7, 0, 0, 0])
    assert path.exact and path.dual(0)[0] == 1 and path.error_estimate >= 0.99e-7


@pytest.mark.parametrize("horizon", [2, 1e4, None])
@pytest.mark.parametrize(
    ("h", "method"),
    [(cf.Indicator(cf.PSDCone(4)), "face_ode"), (cf.VonNeumann(4) / 30, "smooth")],
    ids=["face_ode", "smooth"],
)
def test_tol_is_relative_to_w_so_far(h, method, horizon):
    """The fit is on the boundary, so w grows like s."""
    loss, s = noisy((4, 4)), np.linspace(0, 2, 40)
    path = cf.mirror_flow(h, loss, -np.eye(4), horizon=horizon)
    s = s[s <= path.horizon]
    w = cf.mirror_flow(h, loss, -np.eye(4), horizon=2, tol=1e-8, **IMPLICIT).dual(s)
    assert path.method == method
    assert (
        abs(path.dual(s) - w).max((1, 2)) < 1e-6 * np.maximum.accumulate(abs(w).max((1, 2)))
    ).all()
