"""Structure survives: each polyhedral expression has exact flows, and events in its own terms."""

import numpy as np
import pytest

import convexflow as cf
from tests.support.certificates import certificate_error
from tests.support.set_models import catalogue, expressions

POLYHEDRA = {
    name: case.C for name, case in (catalogue() | expressions()).items() if case.C.polyhedral
}


@pytest.mark.parametrize("potential", [cf.Indicator, cf.Support])
@pytest.mark.parametrize("name", POLYHEDRA)
def test_the_flow_is_exact_and_meets_its_definition(name, potential):
    C, rng = POLYHEDRA[name], np.random.default_rng(0)
    A, b = rng.standard_normal((max(C.size - 1, 1), C.size)), rng.standard_normal(C.size)
    b, y = 3 * b[: len(A)], rng.standard_normal(C.shape)
    w0 = C.project_dual(y) if potential is cf.Indicator else C.project(y)
    path = cf.mirror_flow(potential(C), cf.LeastSquares(A, b), np.where(abs(w0) > 1e-13, w0, 0))
    assert path.exact
    assert certificate_error(path, potential(C), A, b) < 1e-8


@pytest.mark.parametrize(
    ("C", "w0", "entered"),
    [
        (cf.Simplex(3), [1, 0, 0], 2),
        (2 * cf.L1Ball(3) + 0.1, [1, 0, 0], 2),
        (cf.ConvexHull([[0, 0, 0], [-1, 0, 0]], rays=[[0, -1, 0], [0, 0, 1]]), [1, 1, -1], 3),
        (cf.Polyhedron(-np.eye(3)[::-1], np.zeros(3)), [-1, -1, -1], 0),
        (cf.Simplex(2) * cf.Orthant(1), [1, -9, -1], 2),
    ],
    ids=repr,
)
def test_events_name_what_the_user_gave(C, w0, entered):
    path = cf.limiting_flow(C, cf.LeastSquares(np.eye(3), [0, 0, 5]), w0)
    assert path.events[1].entered == (entered,)
