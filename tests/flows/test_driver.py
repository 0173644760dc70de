"""What the driver does for any method, on scripted pieces of a flow on the half line."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

import convexflow as cf
from convexflow.flows.error import Ledger
from convexflow.flows.events import EventLog
from convexflow.flows.method import Method, Route
from convexflow.flows.methods.collocation.stepper import Stepper
from convexflow.flows.piece import Change, Piece, State, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Constant, Polynomial
from convexflow.losses import as_datafit
from tests.support.splitting import by_route

UNIT = cf.LeastSquares([[1.0]], [1.0])
ZERO, ONE = np.zeros(1), np.ones(1)


@dataclass(frozen=True)
class Scripted(Method):
    """x = 0 up to s = 1, and x = 1 from there on, in steps of length ½ without end."""

    error: float = 0.0

    def pieces(self, problem):
        errors, line = [StepError(scatter=self.error)], Polynomial([0, 1], [ZERO, ONE])
        start = [Change(0.0, 0.5, frozenset())]
        yield Piece(0.0, line, Constant(ZERO), changes=start, errors=[StepError()], size=1.0)
        yield Piece(0.5, line, Constant(ZERO), errors=errors, state=partial(State, ONE))
        yield Piece(1.0, line, Constant(ZERO), is_open=True)
        changes, s = [Change(1.0, 0.0, frozenset([0]))], 1.0
        while True:
            one = Constant(ONE)
            yield Piece(s, one, one, changes=changes, state=partial(State, ZERO))
            changes, s = [], s + 0.5


def scripted(error=0.0, w0=-1.0, **options):
    route = Route("scripted", Scripted(error))
    return by_route(route, cf.Indicator(cf.Orthant(1)), UNIT, [w0], **options)


@pytest.mark.parametrize(
    ("options", "horizon", "events", "at_rest"),
    [
        ({}, 1, 2, True),
        ({"horizon": 0.7}, 0.7, 1, False),
        ({"horizon": 1}, 1, 2, False),
        ({"horizon": 3.2}, 3.2, 2, False),
        ({"horizon": 9, "max_events": 1}, 1, 2, False),
        ({"max_events": 0}, 0, 1, False),
    ],
)
def test_the_driver_ends_a_method_that_never_does(options, horizon, events, at_rest):
    path = scripted(**options)
    assert (path.horizon, len(path.events), path.at_rest) == (horizon, events, at_rest)
    assert path.dual(horizon) == pytest.approx(min(horizon, 1) - 1)
    assert path.primal(horizon) == (horizon >= 1)


def test_the_driver_checks_the_start():
    with pytest.raises(cf.AssumptionError, match=r"w0.* is positive"):
        scripted(w0=0.5)


def test_any_estimate_is_held_against_tol():
    assert scripted(1e-5).error_estimate == 1e-5
    with pytest.warns(cf.AccuracyWarning, match="tol = 1e-06 was not reached") as caught:
        path = scripted(1e-2)
    assert len(caught) == 1 and path.attempts[0].outcome == str(caught[0].message)


def test_the_estimate_of_a_smooth_flow_is_held_against_tol(monkeypatch):
    monkeypatch.setattr(Stepper, "_estimate", lambda *_: 0.1)
    with pytest.warns(cf.AccuracyWarning, match="error_estimate is 1.0e-01"):
        cf.mirror_flow(cf.Entropy(1), UNIT, [-1], horizon=1)


def test_the_ledger_applies_the_inequality_step_by_step():
    ledger = Ledger(Problem(cf.Entropy(1), as_datafit(cf.LeastSquares([[2]], [1])), ZERO), 0.25)
    ledger.add(StepError(ONE, scatter=3, root_gap=2, defect=1))
    ledger.add(StepError(-3 * ONE, scatter=4, peak=0.5, root_gap=4, defect=1, chord=2))
    assert ledger.estimate == 2 + 5 + 0.5 + 0.25
    assert ledger.bound() == pytest.approx(2 * (math.hypot(3, 4) + 1 + 2) + 0.25)
    ledger.add(StepError())
    assert ledger.bound == math.inf


def test_a_tie_revises_its_event_or_takes_it_back():
    log = EventLog("abc")
    for time, used in [(0, [0]), (1, [0, 1]), (1, [1, 2]), (2, [1]), (2, [1, 2]), (3, [1, 2])]:
        log.add([Change(time, 0.0, frozenset(used), is_jump=False)])
    events = [(event.time, event.entered, event.left) for event in log.first(len(log.times))]
    assert events == [(0, ("a",), ()), (1, ("b", "c"), ("a",))]
