"""A projection that iterates is asked only about points near its set."""

import numpy as np
import pytest

import convexflow as cf
from convexflow.numerics.nearby import NearbyProjection, roughness

SETS = {
    "ball": cf.Ball(5, 2) + 1,
    "box": cf.Box(-np.arange(1.0, 6), 1),
    "rounded": cf.Simplex(5) + cf.Ball(5, 0.1),
    "small": cf.L1Ball(5, 1e-3),
}


def rough(C, error, asked):
    def project(x):
        nearest = C.project(x)
        asked.append(np.linalg.norm(x - nearest))
        # Far out it has run out of iterations.
        return (nearest + error * np.sin(x / error)) * (0.5 if asked[-1] > 1e13 * error else 1)

    return project


@pytest.mark.parametrize("name", SETS)
def test_far_points_are_projected_through_near_ones(name):
    C, asked, unit = SETS[name], [], 1e-3 if name == "small" else 1
    project = rough(C, 1e-10 * unit, asked)
    nearby = NearbyProjection(roughness(project, 5))
    asked.clear()
    for y in 1e4 * unit * np.random.default_rng(0).standard_normal((4, 5)):
        # A point over the middle of a flat face, where plain steps would crawl.
        flat = y * [1, 1, 0, 0, 0] + 0.3 * unit
        for point in (y, flat):
            assert nearby(point) == pytest.approx(C.project(point), abs=1e-4 * unit)
    assert np.quantile(asked, 0.98) < 50 * unit
    # Plain steps would take 1e4 calls to cross one flat face.
    assert len(asked) < 2000


def test_a_formula_is_left_alone_and_a_sound_projection_is_asked_far_out_for_more_digits():
    assert roughness(SETS["ball"].project, 5) is None
    assert roughness((cf.Ball(4) * cf.Orthant(1)).project, 5) is None
    sound = roughness(lambda x: SETS["box"].project(x) + 1e-9 * np.sin(1e9 * x), 5)
    assert sound.stays_near(1e-4) and not sound.stays_near(1e-9)
    assert roughness(rough(SETS["box"], 1e-9, []), 5).stays_near(1e-9)


class Dykstra:
    """The projection on an intersection. It has no cap, so a far point would take for ever."""

    def __init__(self, first, second):
        self.first, self.second, self.distances, self.iterations = first, second, [], 0

    def __call__(self, y):
        x, p, q = y, 0.0, 0.0
        while True:
            u = self.first(x + p)
            p, x = x + p - u, self.second(u + q)
            q = u + q - x
            self.iterations += 1
            assert self.iterations < 60_000
            if (x - u) @ (x - u) < 1e-16:
                self.distances.append(np.linalg.norm(y - x))
                return x


def onto_ball(x):
    return x / max(1, (x @ x) ** 0.5)


def onto_halfspace(x):
    return x - max(x.sum() - 0.5, 0) / 3


CAPPED, CUBE = cf.Box(-np.inf, np.full(3, 0.6)), cf.Box(np.full(3, -0.6), 0.6)
PAIRS = {
    "curved": (lambda x: np.minimum(x, 0.6), onto_ball, CAPPED & cf.Ball(3)),
    "flat": (lambda x: x.clip(-0.6, 0.6), onto_halfspace, CUBE & cf.Polyhedron([[1, 1, 1]], [0.5])),
    "unbounded": (
        lambda x: np.minimum(x, 0.6),
        lambda x: np.append(onto_ball(x[:2]), x[2]),
        CAPPED & (cf.Ball(2) * cf.Box([-np.inf], np.inf)),
    ),
}


@pytest.mark.parametrize("is_inverse", [False, True])
@pytest.mark.parametrize("name", PAIRS)
def test_the_flow_of_dykstras_method_asks_few_near_points_and_meets_tol(name, is_inverse):
    *parts, same = PAIRS[name]
    dykstra, loss = Dykstra(*parts), cf.LeastSquares([[1, 0.5, 0], [0, 1, 1]], [2, -1])

    def dual(C, tol):
        if is_inverse:
            return cf.inverse_scale_space(C, loss, horizon=1, tol=tol).dual([0.5, 1])
        return cf.limiting_flow(C, loss, [-1, 1, 0.5], horizon=1, tol=tol).dual([0.5, 1])

    found = dual(cf.define_set(3, project=dykstra), 1e-3)
    assert found == pytest.approx(dual(same, 1e-4), abs=1e-3)
    assert len(dykstra.distances) < 1500
    assert max(dykstra.distances) < 1000 and np.quantile(dykstra.distances, 0.8) < 10


def test_an_unbounded_direction_is_told_by_few_calls():
    asked, C = [], cf.Ball(2) * cf.Orthant(1)
    user = cf.define_set(3, project=rough(C, 1e-9, asked))
    assert user.support([3, 4, -1]) == pytest.approx(5, abs=1e-6)
    asked.clear()
    assert user.support([3, 4, 1]) == np.inf and len(asked) < 200


def test_an_inverse_flow_stays_at_the_apex_of_a_cone_whose_polar_fits_the_data():
    normal = np.array([1.0, -2.0, 0.5])
    dykstra = Dykstra(
        lambda x: np.maximum(x, 0), lambda x: x - max(x @ normal, 0) * normal / (normal @ normal)
    )
    A = np.array([[1, 0.5, 0], [0, 1, 1]])
    b = A @ (2 * normal - [0, 0, 1.5])
    cone = cf.define_set(3, project=dykstra)
    path = cf.inverse_scale_space(cone, cf.LeastSquares(A, b), horizon=1, tol=1e-4)
    assert abs(path.dual([0.5, 1])).max() < 1e-5
    assert path.primal([0, 0.5, 1]) @ A.T == pytest.approx(np.tile(b, (3, 1)), abs=1e-3)
