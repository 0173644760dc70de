"""The choice of a route by measurement, on a clock that the methods themselves move."""

import io
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest

import convexflow as cf
from convexflow import deadline
from convexflow.flows import api
from convexflow.flows.method import Method, Route
from convexflow.flows.piece import Change, Piece, StepError
from convexflow.flows.trajectory import Constant, Polynomial
from tests.support.every_path import KINDS

ZERO, ONE = np.zeros(1), np.ones(1)


@dataclass(frozen=True)
class Timed(Method):
    """The flow w = s − 2 up to s = 1, in `seconds` / tol^power, of which `setup` come first."""

    clock: list
    seconds: float
    power: float = 0.0
    setup: float = 0.0

    def pieces(self, problem):
        for _ in range(1000):
            self.clock[0] += self.setup / 1000
            deadline.check_time()
        line, x, changes = Polynomial([0, 1], [ZERO, ONE]), Constant(ZERO), [Change(0.0, 0.5)]
        for s in np.linspace(0, 1, 1001):
            self.clock[0] += self.seconds / problem.tol**self.power / 1000
            yield Piece(s, line, x, None, self.nodes, changes, [StepError()], 2.0)
            changes = []

    def nodes(self):
        return np.linspace(0, 1, 9)


@pytest.fixture
def race(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(deadline, "monotonic", lambda: clock[0])

    def run(fine, coarse, setup=0.0, **options):
        rival = Route("coarse", Timed(clock, coarse, 1.0), power=1.0)
        first = Route("fine", Timed(clock, fine, setup=setup), rival=lambda: rival)
        monkeypatch.setattr(api, "plan", lambda *_: (rival if fine == math.inf else first,))
        loss = cf.LeastSquares([[1]], [1])
        return cf.limiting_flow(cf.Orthant(1), loss, [-2], horizon=1, **options), clock[0]

    return run


@pytest.mark.parametrize("setup", [False, True])
@pytest.mark.parametrize("fine", [0.01, 0.5, 3, 9, 11, 30, 500, 1e5])
def test_a_race_takes_little_longer_than_its_quicker_route(race, fine, setup):
    path, seconds = race(fine * (not setup), 1e-2, fine * setup, tol=1e-3)
    assert seconds < 3 * min(fine, 10) + fine / 500 and path.tol == 1e-3
    if not 3 < fine < 30:
        assert path.method == ("fine" if fine < 10 else "coarse")


def test_the_default_tol_is_kept_for_ten_minutes(race):
    path, seconds = race(500, 1e-6)
    assert (path.method, path.tol) == ("fine", 1e-6) and seconds < 510


@pytest.mark.parametrize(("fine", "setup"), [(5000, 0), (0, 5000), (math.inf, 0)])
def test_the_default_settles_for_what_it_can_afford(race, fine, setup):
    with pytest.warns(cf.AccuracyWarning, match="ran at tol = 0.0005") as caught:
        path, seconds = race(fine, 1e-2, setup)
    assert len(caught) == 1 and path.tol == 5e-4 and seconds < 120
    path.save(file := io.BytesIO())
    assert cf.load(io.BytesIO(file.getvalue())).tol == 5e-4


def test_a_coarse_route_reaches_the_default_if_it_can(race):
    assert race(math.inf, 1e-4)[0].tol == 1e-6


def test_a_given_tol_is_never_changed(race):
    assert race(5000, 1e-2, tol=1e-6)[0].tol == 1e-6


@pytest.mark.parametrize("kind", ["conic", "strides", "one prox", "face_ode", "implicit"])
def test_a_method_can_be_asked_for_by_the_name_that_a_path_gives(kind):
    path = KINDS[kind][1]()
    problem = replace(path._problem, tol=1e-2)
    assert api.plan(problem, path.method)[0].name == path.method


def test_a_name_that_does_not_apply_is_refused():
    with pytest.raises(cf.InputError, match="'averaging' does not apply"):
        cf.limiting_flow(cf.Orthant(1), cf.LeastSquares([[1]], [1]), [-1], method="averaging")


@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}])
def test_a_slow_start_leaves_half_of_the_time_limit_to_the_coarse_route(race, options):
    with warnings.catch_warnings(action="ignore", category=cf.AccuracyWarning):
        path, seconds = race(0, 1e-5, 5, time_limit=0.1, **options)
    assert (path.method, path.horizon) == ("coarse", 1) and seconds <= 0.1
