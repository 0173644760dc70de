import numpy as np
import pytest

import convexflow as cf


def test_the_polar_of_a_set_whose_projection_is_derived():
    """The search for the boundary must end although no projection is exact."""
    C = cf.Ellipsoid(np.diag(np.arange(1, 6) / 2)) + cf.Simplex(5)
    for w in np.random.default_rng(0).standard_normal((3, 5)):
        value, point = C.polar().support(w), C.polar().support_point(w)
        assert C.support(point) == pytest.approx(1, rel=1e-7)
        assert w @ point == pytest.approx(value, rel=1e-7)
        assert C.contains(w / value, tol=1e-7) and not C.contains(1.001 * w / value)
