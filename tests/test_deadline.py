"""A time limit holds in every phase of a call. The clocks count calls or readings, not seconds."""

import contextlib
import itertools
import sys
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow import deadline
from convexflow.deadline import Deadline, OutOfTime
from convexflow.flows import progress
from convexflow.numerics.active_set.walk import Walk
from tests.support.described import OnlyConstraints

pytestmark = pytest.mark.filterwarnings("ignore:.*time_limit:convexflow.AccuracyWarning")
limiting, inverse = cf.limiting_flow, cf.inverse_scale_space


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def squares(n, d):
    return cf.LeastSquares(normal(n, d), 3 * normal(n))


def logistic(n, d):
    return cf.Logistic(normal(n, d), normal(n) > 0)


def largest_three(w):
    x = np.where(np.abs(w) >= np.sort(np.abs(w))[-3], w, 0)
    return x / (np.linalg.norm(x) or 1)


def hull_of_sparse(d):
    return cf.define_set(d, support_point=largest_three)


def transport(n):
    sums = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    return cf.Orthant(n * n) & cf.Affine(sums, np.ones(2 * n))


# Each makes a set, a loss and a w0 = 0, so that nearly all the work is in the first face.
STARTS = {
    "active set": lambda: (50 * cf.Simplex(400), squares(450, 400)),
    "equalities": lambda: (transport(24), squares(600, 576)),
    "newton on bounds": lambda: (cf.Orthant(80), logistic(400, 80)),
    "proximal newton": lambda: (cf.Ball(20), logistic(100, 20)),
    "cutting planes": lambda: (hull_of_sparse(12), squares(15, 12)),
    "hull": lambda: (cf.ConvexHull(normal(600, 150)), squares(170, 150)),
    "semidefinite": lambda: (cf.PSDCone(6), squares(30, 36)),
    "intersection": lambda: (cf.PSDCone(3) & cf.Orthant((3, 3)), squares(7, 9)),
}


@pytest.fixture
def ticks(monkeypatch):
    """Make the clock tick once when it is read."""
    ticks = itertools.count()
    monkeypatch.setattr(deadline, "monotonic", partial(next, ticks))
    monkeypatch.setattr(progress, "_GRACE", 0)
    return ticks


def calls_of(flow, limit, monkeypatch):
    """Return the calls of functions that a flow makes, on a clock that counts them."""
    calls = itertools.count()
    monkeypatch.setattr(deadline, "monotonic", partial(next, calls))
    monkeypatch.setattr(progress, "_GRACE", 0)
    sys.setprofile(lambda frame, event, _: event == "call" and next(calls))
    try:
        with contextlib.suppress(cf.ConvergenceError):
            flow(time_limit=limit)
    finally:
        sys.setprofile(None)
    return next(calls)


@pytest.mark.parametrize("name", STARTS)
def test_the_first_face_is_stopped(name, monkeypatch):
    def flow():
        C, loss = STARTS[name]()
        return partial(limiting, C, loss, np.zeros(C.shape), horizon=1e-9, tol=1e-3)

    flow()()  # Imports are calls too.
    whole = calls_of(flow(), 1e12, monkeypatch)
    for fraction in (0.1, 0.3):
        assert calls_of(flow(), fraction * whole, monkeypatch) < (fraction + 0.1) * whole


@pytest.mark.parametrize("name", STARTS)
def test_a_set_whose_flow_was_stopped_still_answers(name, ticks):
    def start(C, loss, limit):
        return limiting(C, loss, np.zeros(C.shape), horizon=1e-9, tol=1e-3, time_limit=limit)

    before = next(ticks)
    expected, whole = start(*STARTS[name](), 1e12).loss(0), next(ticks) - before
    C, loss = STARTS[name]()
    with pytest.raises(cf.ConvergenceError, match=r"time_limit = 1 seconds\. It had no path yet"):
        start(C, loss, 1)
    for limit in np.geomspace(2, whole / 3, 6):
        with contextlib.suppress(cf.ConvergenceError):
            start(C, loss, limit)
    assert_allclose(start(C, loss, None).loss(0), expected, rtol=1e-6)


def test_the_search_for_the_minimum_is_stopped_with_a_path(monkeypatch):
    calls = []

    def support_point(w):
        calls.append(w)
        return largest_three(w)

    monkeypatch.setattr(deadline, "monotonic", calls.__len__)
    C, w0 = cf.define_set(100, support_point=support_point), normal(100)
    path = limiting(C, squares(30, 100), w0, tol=1e-6, time_limit=1000)
    assert 1000 <= len(calls) < 1100 and not path.at_rest
    assert_allclose(path.primal(0), largest_three(w0), atol=1e-5)


def test_a_path_that_loses_digits_later_keeps_its_start(ticks):
    """Third differences, whose elimination has a condition number of 1e7."""
    D, b = np.diff(np.eye(400), 3, axis=0), np.random.default_rng(0).random(400) - 0.5
    path = inverse(D.T @ cf.Box(-1, np.ones(397)), cf.LeastSquares(np.eye(400), b), time_limit=3000)
    grid = np.linspace(0, 1, 400)
    assert len(path.times) > 1 and not path.at_rest
    assert_allclose(path.primal(0), np.polyval(np.polyfit(grid, b, 2), grid), atol=1e-6)


@pytest.mark.parametrize("solver", ["highs", "clarabel", "scs"])
def test_a_compiled_solver_gets_the_time_left_and_its_late_answer_is_dropped(solver, monkeypatch):
    import clarabel
    import scs

    owner, name, limit_of = {
        "highs": (scipy.optimize, "linprog", lambda *_, options, **more: options["time_limit"]),
        "clarabel": (clarabel, "DefaultSolver", lambda *data: data[-1].time_limit),
        "scs": (scs, "SCS", lambda *_, time_limit_secs, **more: time_limit_secs),
    }[solver]
    limits, real = [], getattr(owner, name)

    def slow(*arguments, **options):
        limits.append(limit_of(*arguments, **options))
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, slow)
    monkeypatch.setattr(deadline, "monotonic", lambda: 100.0 * len(limits))
    monkeypatch.setattr(progress, "_GRACE", 0)
    if solver == "highs":
        flow = partial(inverse, cf.Polyhedron(normal(90, 3), np.ones(90)), squares(3, 3))
    else:
        flow = partial(limiting, OnlyConstraints(cf.Ball(3)), squares(3, 3), [1, 0, 0])
        flow = partial(flow, solver=solver)
    with pytest.raises(cf.ConvergenceError, match="time_limit = 50 seconds"):
        flow(time_limit=50)
    assert limits == [50]


def test_highs_does_not_presolve_dense_inequalities(monkeypatch):
    presolves, linprog = [], scipy.optimize.linprog

    def spy(*arguments, options, **more):
        presolves.append(options["presolve"])
        return linprog(*arguments, options=options, **more)

    monkeypatch.setattr(scipy.optimize, "linprog", spy)
    G, w = normal(150, 30), normal(30)
    expected = -linprog(-w, G, np.ones(150), bounds=(None, None)).fun
    assert_allclose(cf.Polyhedron(G, np.ones(150)).support(w), expected)
    assert presolves and not any(presolves)
    assert_allclose(transport(40).support(np.eye(40).ravel()), 40)
    assert presolves[-1]


def test_a_flow_inside_an_oracle_obeys_the_outer_limit_and_keeps_its_own(ticks):
    inner = []

    def project(x, limit):
        flow = partial(cf.mirror_flow, cf.Entropy(1), squares(1, 1), [0], method="descent")
        inner.append(flow(horizon=10, step=1e-4, time_limit=limit))
        return np.clip(x, -1, 1)

    for limit in (1e9, 30):
        K = cf.define_set(2, project=partial(project, limit=limit))
        with contextlib.suppress(cf.ConvergenceError):
            inverse(K, squares(2, 2), horizon=1, time_limit=300)
        assert bool(inner) == (limit == 30)


def test_a_deadline_ends_with_its_work(ticks):
    with pytest.raises(OutOfTime):
        Deadline(0).run(deadline.check_time)
    assert deadline.seconds_left() == np.inf


def test_a_pivot_on_nan_is_an_error_and_no_endless_loop(ticks, monkeypatch):
    monkeypatch.setattr(Walk, "_direction", lambda walk: walk.subproblem.velocity * np.nan)
    with pytest.raises(cf.ConvergenceError, match="overflows float64 in a pivot"):
        limiting(cf.Simplex(3), squares(4, 3), [0, -1, -2], method="exact", time_limit=1000)
