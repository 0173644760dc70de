"""A faulty description is named, and an exception in the user's code passes through."""

import traceback

import cvxpy as cp
import numpy as np
import pytest

import convexflow as cf
from tests.support.described import Constrained

LOSS, W0 = cf.LeastSquares(np.eye(2), [0.2, 0.3]), [-0.5, -1.0]
SOUND = {
    "project": lambda self, x: np.clip(x, 0, 1),
    "support_point": lambda self, w: 1.0 * (w > 0),
    "project_dual": lambda self, w: w,
    "argmin_on_face": lambda self, loss, w: cf.Box([0, 0], [1, 1]).argmin_on_face(loss, w),
}


def square(method, rule, **attributes):
    """Return the unit square as a user's set, with `rule` for one method of its description."""
    pair = ("project_dual", "argmin_on_face")
    methods = {name: SOUND[name] for name in pair if method in pair}
    return type("Square", (cf.ClosedConvexSet,), methods | {method: rule} | attributes)(shape=2)


@pytest.mark.parametrize("methods", [[], ["project_dual"], ["argmin_on_face"]])
def test_a_set_with_no_whole_description(methods):
    C = type("Blank", (cf.ClosedConvexSet,), {name: SOUND[name] for name in methods})(shape=2)
    for call in (lambda: C.project([1, 2]), lambda: cf.limiting_flow(C, LOSS, W0)):
        with pytest.raises(cf.OracleError, match="Blank has no description"):
            call()


@pytest.mark.parametrize("method", SOUND)
@pytest.mark.parametrize("result", [None, np.array([np.nan, 0]), np.zeros(3)])
def test_nonsense_names_the_class_the_method_and_the_input(method, result):
    C = square(method, lambda self, *arguments: result)
    with pytest.raises(cf.OracleError, match=rf"Square\.{method}\(.*\[.*\]\) returned"):
        cf.limiting_flow(C, LOSS, W0)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (lambda x: None, "return statement"),
        (lambda x: [True], "not a CVXPY constraint"),
        (lambda x: [cp.norm(x) >= 1], "not convex"),
        (lambda x: [x == cp.Variable(2, integer=True)], "integer"),
        (lambda x: [x <= cp.Parameter()], "no value"),
    ],
)
def test_nonsense_from_constraints(rule, cause):
    with pytest.raises(cf.OracleError, match=rf"Constrained\.constraints.*{cause}"):
        cf.limiting_flow(Constrained(2, rule), LOSS, W0)


@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, np.linalg.LinAlgError])
@pytest.mark.parametrize("flow", [cf.limiting_flow, cf.inverse_scale_space])
@pytest.mark.parametrize(
    ("method", "calls", "polyhedral"),
    [
        ("constraints", 0, False),
        ("support_point", 3, True),
        *((method, 20, False) for method in ("project", "support_point", "argmin_on_face")),
    ],
)
def test_an_exception_in_mid_flow_keeps_its_traceback(method, calls, polyhedral, flow, kind):
    allowed = iter(range(calls))

    def failing(self, *arguments):
        if next(allowed, None) is None:
            raise kind("mine")
        return SOUND[method](self, *arguments)

    C = square(method, failing, polyhedral=polyhedral)
    with pytest.raises(kind, match=r"^mine$") as caught:
        flow(C, LOSS, W0 if flow is cf.limiting_flow else [0.5, 0.5], horizon=9)
    assert traceback.extract_tb(caught.tb)[-1].name == "failing"


def test_what_is_also_overridden_is_used():
    class Disc(Constrained):
        def support_point(self, w):
            return np.array([0.0, 1.0])

    C = Disc(2, lambda x: [cp.norm(x) <= 1])
    assert C.support([3, 4]) == 4
