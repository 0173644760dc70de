"""Polynomials follow a function through kinks and jumps that nobody announced."""

import numpy as np
import pytest

from convexflow.flows.stored.fit import Target, fit

NODES = np.linspace(0, 1, 41)


def fitted(function, unit=1.0):
    target = Target(lambda s: function(s / unit)[:, None], lambda errors, _: errors.max() / 1e-8)
    return fit(target, unit * NODES, np.zeros(1))


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize(
    "function",
    [lambda s: np.tanh(300 * (s - 0.5125)), lambda s: np.abs(s - 0.31), lambda s: 1.0 * (s > 0.31)],
)
def test_a_sharp_turn_is_followed(function, unit):
    curve, ratio, _ = fitted(function, unit)
    s = np.concatenate([np.linspace(0, 1, 998), 0.31 + np.array([-1e-11, 1e-11])])
    assert ratio <= 1 and np.abs(curve.read(unit * s)[:, 0] - function(s)).max() < 2e-8


def test_one_piece_covers_many_steps():
    assert len(fitted(np.exp)[0].times) < len(NODES)
