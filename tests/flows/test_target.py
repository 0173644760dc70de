"""`target_loss` on every method."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow.flows import loop
from tests.support.every_path import LOGISTIC, ONES, SYMMETRIC, TALL, A

inverse, limiting = cf.inverse_scale_space, cf.limiting_flow
FLOWS = {
    "compiled": partial(inverse, cf.norms.l1(9), TALL),
    "pivots": partial(limiting, cf.Simplex(9), TALL, A[0]),
    "newton": partial(inverse, cf.norms.l1(3), LOGISTIC),
    "spectral": partial(limiting, cf.PSDCone(3), SYMMETRIC, -np.eye(3)),
    "groups": partial(inverse, cf.norms.group([*"aaabbccdd"]), TALL),
    "implicit": partial(limiting, cf.Ball(9), TALL, A[0], tol=1e-4),
    "averaging": partial(limiting, cf.Ball(9), TALL, A[0], tol=3e-3, method="averaging"),
    "smooth": partial(cf.rescaled_flow, cf.Entropy(9), TALL, -9 * ONES),
    "network": partial(cf.networks.diagonal_network, TALL, 1e-3, horizon=None),
    "factorization": partial(
        cf.networks.matrix_factorization, SYMMETRIC, 1e-2 * np.eye(3), horizon=3, tol=1e-4
    ),
}


@pytest.mark.parametrize("name", FLOWS)
def test_a_flow_ends_when_it_first_meets_the_target(name, monkeypatch):
    whole = FLOWS[name]()
    target = 0.3 * whole.loss(0) + 0.7 * whole.loss(whole.horizon)
    monkeypatch.setattr(loop, "infimum", None)
    path = FLOWS[name](target_loss=target)
    end = path.horizon
    assert path.loss(end) <= target * (1 + 1e-9) < path.loss(0.999 * end) and not path.at_rest
    assert whole.loss(0.8 * end) > target >= whole.loss(min(1.2 * end, whole.horizon))
    assert_allclose(path.times, whole.times[whole.times <= end * (1 + 1e-6)], rtol=1e-4)


def test_a_target_that_is_met_at_once_ends_at_the_start():
    assert (
        FLOWS["compiled"](target_loss=1e9).horizon == FLOWS["smooth"](target_loss=1e9).horizon == 0
    )


@pytest.mark.parametrize("name", ["compiled", "implicit", "smooth"])
def test_a_target_below_the_minimum_ends_at_rest_and_says_so(name):
    with pytest.warns(cf.AccuracyWarning, match="rest above target_loss = -1"):
        assert FLOWS[name](target_loss=-1).at_rest


def test_an_earlier_horizon_counts():
    assert FLOWS["compiled"](target_loss=0, horizon=0.01).horizon == 0.01


def test_the_target_is_a_number():
    with pytest.raises(cf.InputError, match="target_loss"):
        FLOWS["compiled"](target_loss=np.nan)
