"""Stopped flows on every route, against the whole flows. The clock ticks once when it is read."""

import io
import itertools
import pickle
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow import deadline
from convexflow.flows import bar, plan, progress
from convexflow.flows.method import Method, Route
from convexflow.flows.methods.face_ode.spectral import integrator as face_ode
from convexflow.flows.methods.face_ode.spectral.state import Breakdown
from convexflow.flows.methods.pivots import rounding
from convexflow.flows.methods.proximal.coarse import integrator as strides
from convexflow.flows.methods.proximal.steppers.one_prox import OneProxStepper
from convexflow.flows.piece import Change, Piece
from convexflow.flows.trajectory import Constant
from convexflow.numerics.separable import walk
from tests.support.described import OnlyConstraints, OnlyFaces
from tests.support.polytopes import Cube


def data(n, d, seed=0):
    generator = np.random.default_rng(seed)
    return generator.standard_normal((n, d)), generator.standard_normal(n)


def squares(n, d, seed=0):
    return cf.LeastSquares(*data(n, d, seed))


def logistic(n, d):
    A, b = data(n, d)
    return cf.Logistic(A, b > 0)


class Clipped(cf.ClosedConvexSet):
    """The cube. The call number `fatal` of its oracle is interrupted."""

    calls, fatal = itertools.count(), ()

    def project(self, x):
        if next(Clipped.calls) in Clipped.fatal:
            raise KeyboardInterrupt
        return np.clip(x, -1, 1)


class ClippedPolytope(Clipped):
    polyhedral = True


inverse, limiting, networks = cf.inverse_scale_space, cf.limiting_flow, cf.networks
SYMMETRIC = cf.LeastSquares(np.eye(9), np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]).ravel())
SPECTRAL = partial(limiting, cf.PSDCone(3), SYMMETRIC, -np.diag([1, 1.5, 2]), horizon=2, tol=1e-3)
ORTHANT = partial(limiting, cf.Orthant(6), squares(9, 6, 2), -np.ones(6))
ENTROPY = cf.Entropy(4), squares(6, 4), -3 * np.ones(4)
DENOISING = cf.LeastSquares(np.eye(6), data(6, 1)[1])
FLOWS = {
    "careful": partial(limiting, cf.Simplex(12), squares(14, 12), -np.arange(12.0)),
    "compiled": partial(inverse, cf.norms.l1(15), squares(20, 15)),
    "cuts": partial(limiting, Cube(4).polar(), squares(6, 4), [4, 3, -2, 1]),
    "newton": partial(inverse, cf.norms.l1(7), logistic(40, 7)),
    "newton on normals": partial(inverse, ClippedPolytope(3), logistic(20, 3)),
    "normals": partial(inverse, ClippedPolytope(8), squares(10, 8)),
    "face_ode": SPECTRAL,
    "groups": partial(inverse, cf.norms.group(np.arange(8) // 2), squares(10, 8), horizon=3),
    "implicit": partial(inverse, Clipped(3), squares(5, 3), horizon=2, tol=1e-3),
    "handover": SPECTRAL,
    "smooth": partial(cf.mirror_flow, *ENTROPY, horizon=5, tol=1e-9),
    "rescaled": partial(cf.rescaled_flow, *ENTROPY, horizon=1),
    "descent": partial(cf.mirror_flow, *ENTROPY, horizon=2, method="descent", step=0.01),
    "explicit": partial(ORTHANT, horizon=1, method="explicit", step=0.03),
    "fixed steps": partial(ORTHANT, horizon=1, method="projected", step=0.03),
    "network": partial(networks.diagonal_network, squares(5, 3), 1e-3, 0, horizon=1, tol=1e-4),
    "network limit": partial(networks.diagonal_network_limit, squares(50, 40), 1e-3, 0),
    # These refine whole passes.
    "projected": partial(
        limiting, OnlyFaces(cf.Orthant(3)), squares(5, 3, 2), -np.ones(3), horizon=1, tol=1e-3
    ),
    "strides": partial(inverse, cf.norms.l1(6), DENOISING, horizon=4, tol=3e-3),
    "strides to rest": partial(inverse, cf.norms.l1(6), DENOISING, tol=1e-2),
    "factorization": partial(
        networks.matrix_factorization, SYMMETRIC, 1e-2 * np.eye(3, 2), horizon=1, tol=1e-3
    ),
}
REFINED = ("projected", "strides", "strides to rest", "factorization")


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(deadline, "monotonic", partial(next, ticks))
    monkeypatch.setattr(progress, "_GRACE", np.inf)
    return ticks


@pytest.fixture(params=FLOWS)
def name(request, monkeypatch):
    """Steer small problems to the routes of large ones."""
    monkeypatch.setattr(walk, "_LONGEST_BATCH", 4)
    if request.param.startswith("strides"):
        route = Route("implicit-prox", strides.CoarseSteps(OneProxStepper), start="own")
        monkeypatch.setattr(plan, "_by_size", lambda request, method: (route,))
    if request.param == "handover":
        cross = face_ode.Phases._cross

        def breaking(run, before, end):
            if before.split.rank == 1:
                raise Breakdown("it was told to")
            return cross(run, before, end)

        monkeypatch.setattr(face_ode.Phases, "_cross", breaking)
    return request.param


@cache
def whole_and_truth(name):
    """Return the whole path, the ticks that it took, and a path that is far more accurate."""
    start = deadline.monotonic()
    whole = FLOWS[name](time_limit=1e9)
    ticks = deadline.monotonic() - start
    if name == "factorization":
        return whole, ticks, FLOWS[name](tol=1e-8)
    if name in REFINED:
        C, *others = FLOWS[name].args
        flow = partial(limiting, cf.Orthant(3)) if name == "projected" else partial(inverse, C)
        return whole, ticks, flow(*others, method="exact")
    return whole, ticks, whole


def assert_is_start(part, name, reason):
    whole, _, truth = whole_and_truth(name)
    assert type(part) is type(whole) and part.mu == whole.mu and not part.at_rest
    assert reason in part.attempts[-1].outcome
    # A handover moves w onto its face, so the whole path differs at that very time.
    s = np.linspace(0, part.horizon * (0.999 if name == "handover" else 1), 9)
    misses = np.linalg.norm((part.dual(s) - truth.dual(s)).reshape(9, -1), axis=1)
    if name in REFINED:
        assert misses.max() <= min(2 * part.error_estimate, 0.1 * np.abs(truth.dual(s)).max())
        return
    assert misses.max() <= 1e-12
    # Implicit steps read x through a prox whose step is scaled to the whole path.
    s = s[:-1] + part.horizon / 50
    assert_allclose(
        part.primal(s), whole.primal(s), atol=1e-6 if "implicit" in part.method else 1e-12
    )
    count = len(part.times)
    assert_allclose(part.times, whole.times[:count], rtol=1e-14)
    assert (whole.times[count:] >= part.horizon).all()
    changes = [[(e.entered, e.left) for e in path.events[:count]] for path in (part, whole)]
    assert changes[0] == changes[1]
    assert part.exact == whole.exact or name == "handover"
    assert part.error_estimate <= 2 * whole.error_estimate + 1e-13
    if part.exact:
        assert_allclose(part.primal(part.horizon), whole.primal(part.horizon), atol=1e-12)


def test_a_time_limit_gives_the_start_of_the_path(name):
    whole, ticks, _ = whole_and_truth(name)
    ends = []
    for share in (0, 0.3, 0.92 if name == "cuts" else 0.6):
        with pytest.warns(cf.AccuracyWarning, match="stopped by time_limit") as caught:
            part = FLOWS[name](time_limit=share * ticks)
        assert len(caught) == 1 and caught[0].filename == __file__
        assert f"s = {part.horizon:.6g}" in str(caught[0].message)
        assert_is_start(part, name, "time_limit")
        ends.append(part.horizon)
    assert ends == sorted(ends) and ends[0] < min(ends[-1], whole.horizon)
    assert_allclose(pickle.loads(pickle.dumps(part)).dual(ends[0]), part.dual(ends[0]))
    if name == "handover":
        assert [attempt.method for attempt in part.attempts] == ["face_ode", "implicit"]


def interrupted(flow, fatal):
    """Raise at one of the places where Python looks for signals. Return that, and their count."""
    places = itertools.count()

    def profile(frame, event, _):
        is_ours = frame.f_globals.get("__name__", "").startswith("convexflow")
        # An exception in a generator that is being closed would be lost.
        is_generator = frame.f_code.co_flags & 0x20
        if event in ("call", "c_return") and is_ours and not is_generator and next(places) == fatal:
            raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        flow()
    except KeyboardInterrupt as stop:
        return stop, fatal
    finally:
        sys.setprofile(None)
    return None, next(places)


def test_an_interrupt_anywhere_leaves_the_start_of_the_path(name, thorough):
    whole_and_truth(name)
    handler, places = signal.getsignal(signal.SIGINT), interrupted(FLOWS[name], -1)[1]
    assert interrupted(FLOWS[name], 2)[0].path is None
    shares = np.linspace(0.05, 0.99, 14) if thorough else [0.92 if name == "cuts" else 0.6]
    stops = [interrupted(FLOWS[name], int(share * places))[0] for share in shares]
    assert stops[-1].path is not None and "sys.last_value.path" in stops[-1].__notes__[-1]
    for stop in stops:
        assert type(stop) is KeyboardInterrupt
        if stop.path is not None:
            assert_is_start(stop.path, name, "interrupted")
    assert signal.getsignal(signal.SIGINT) is handler


def caught_interrupt(flow):
    with pytest.raises(KeyboardInterrupt) as caught:
        flow()
    return caught.value


@pytest.mark.parametrize("route", ["normals", "implicit", "newton on normals"])
def test_an_oracle_is_interrupted_in_a_thread(route, monkeypatch):
    whole_and_truth(route)
    start = next(Clipped.calls)
    FLOWS[route]()
    end = next(Clipped.calls)
    monkeypatch.setattr(Clipped, "fatal", [end + (end - start) * 2 // 3])
    with ThreadPoolExecutor(1) as pool:
        stop = pool.submit(caught_interrupt, FLOWS[route]).result()
    assert len(stop.path.times) > 1
    assert_is_start(stop.path, route, "interrupted")


def test_a_second_interrupt_gets_out(monkeypatch):
    # The check of this route's path calls the oracle.
    start = next(Clipped.calls)
    FLOWS["newton on normals"]()
    end = next(Clipped.calls)
    monkeypatch.setattr(Clipped, "fatal", range(end + (end - start) * 2 // 3, 10**9))
    second = caught_interrupt(FLOWS["newton on normals"])
    assert second.path is None and isinstance(second.__context__, KeyboardInterrupt)


def test_a_signal_in_scs_leaves_a_path(monkeypatch):
    import scs

    solve, calls = scs.SCS.solve, itertools.count()

    def stopped(*arguments):
        result = solve(*arguments)
        if next(calls) == 30:
            result["info"]["status_val"] = scs.SIGINT
        return result

    monkeypatch.setattr(scs.SCS, "solve", stopped)
    loss, handler = squares(3, 2), signal.signal(signal.SIGINT, signal.default_int_handler)
    flow = partial(limiting, loss=loss, w0=[1, 0], horizon=5, tol=1e-3)
    try:
        path = caught_interrupt(partial(flow, OnlyConstraints(cf.Ball(2)), solver="scs")).path
    finally:
        signal.signal(signal.SIGINT, handler)
    assert 0 < path.horizon < 5
    assert_allclose(path.dual(path.horizon), flow(cf.Ball(2)).dual(path.horizon), atol=2e-3)


def failing(monkeypatch, clock, count):
    """Plan a route that fails after some pieces and 100 ticks, and one that must not start."""

    class First(Method):
        def pieces(self, problem):
            for time in range(count):
                yield Piece(
                    time, x=Constant(problem.w0), w=Constant(problem.w0), changes=[Change(time, 0)]
                )
            list(itertools.islice(clock, 100))
            raise cf.ConvergenceError("It broke down.")

    class Second(Method):
        pieces = pytest.fail

    routes = Route("first", First()), Route("second", Second())
    monkeypatch.setattr(plan, "_by_size", lambda request, method: routes)


def test_no_route_starts_late(monkeypatch, clock):
    failing(monkeypatch, clock, 3)
    with pytest.warns(cf.AccuracyWarning, match="after 2 breakpoints"):
        (attempt,) = ORTHANT(time_limit=50).attempts
    assert attempt.outcome.endswith(
        "It broke down. The flow was stopped by time_limit = 50 seconds."
    )
    failing(monkeypatch, clock, 0)
    with pytest.raises(cf.ConvergenceError, match=r"time_limit = 50.*no path.*broke down"):
        ORTHANT(time_limit=50)


def test_the_second_run_of_an_exact_flow_is_stopped(monkeypatch):
    whole, ticks, _ = whole_and_truth("careful")
    monkeypatch.setattr(rounding, "_drift", lambda *_: 1e-3)
    assert FLOWS["careful"]().error_estimate < 1e-9
    with pytest.warns(cf.AccuracyWarning, match="error_estimate is 1.0e-03"):
        path = FLOWS["careful"](time_limit=ticks + 2)
    assert_allclose(path.times, whole.times)


@pytest.mark.parametrize("name", ["strides", "factorization"], indirect=True)
def test_a_first_pass_claims_no_accuracy(name):
    with pytest.warns(cf.AccuracyWarning, match="its error was not measured"):
        assert FLOWS[name](time_limit=5).error_estimate == np.inf
    with pytest.warns(cf.AccuracyWarning, match="reaches the horizon.*may miss tol"):
        FLOWS[name](time_limit=0.8 * whole_and_truth(name)[1])


@pytest.mark.parametrize(
    "option",
    [{"time_limit": -1}, {"time_limit": np.nan}, {"time_limit": "1"}, {"progress": "no"}],
)
def test_bad_options(option):
    with pytest.raises(cf.InputError, match=f"^{next(iter(option))}"):
        ORTHANT(**option)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(flow, stream=Terminal):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", stream())
        flow()
        return sys.stderr.getvalue()


def test_a_bar_appears_after_three_seconds_at_a_terminal(monkeypatch):
    flow = FLOWS["smooth"]
    assert "smooth:" in shown(flow)
    assert "smooth:" in shown(FLOWS["network"])
    assert not shown(partial(flow, progress=False))
    assert not shown(flow, io.StringIO)
    monkeypatch.setattr(bar, "_is_notebook", lambda: True)
    assert bar.has_viewer()
    monkeypatch.setattr(deadline, "monotonic", partial(next, itertools.count(0, 1e-3)))
    assert not shown(flow)


def test_no_bar_appears_in_a_worker_or_inside_another_call(monkeypatch):
    flow = FLOWS["smooth"]
    with ThreadPoolExecutor(1) as pool:
        assert not shown(lambda: pool.submit(flow).result())
    assert not shown(partial(cf.convergence_study, *ENTROPY, [2, 4], horizon=1, tol=1e-3))

    class Nested(ClippedPolytope):
        def project(self, x):
            flow(horizon=0.1)
            return np.clip(x, -1, 1)

    assert not shown(partial(inverse, Nested(1), squares(1, 1), progress=False))
    monkeypatch.setattr(bar.multiprocessing, "parent_process", object)
    assert not shown(flow)
    assert "100%" in shown(partial(flow, progress=True))
