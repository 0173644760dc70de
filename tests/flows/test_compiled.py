"""The compiled loop gives the careful loop's paths, and a fault in it does not get through."""

import pickle
import subprocess
import sys

import numpy as np
import pandas
import pytest
import sympy
from scipy.sparse.linalg import aslinearoperator

import convexflow as cf
from convexflow.numerics.separable import staircase, walk
from tests.support.certificates import certificate_error
from tests.sweeps import compiled as sweep
from tests.sweeps.compiled import problem

needs_loop = pytest.mark.skipif(not walk.IS_BUILT, reason="the compiled loop is not built")


@needs_loop
@pytest.mark.parametrize("first", range(0, 128, 16))
def test_both_loops_give_the_same_path(first):
    assert "compiled" in {sweep.compare_drawn(1, index) for index in range(first, first + 16)}


@needs_loop
@pytest.mark.parametrize("geometry", ["l1", "intercept", "orthant", "box", "half free"])
@pytest.mark.parametrize("kind", ["gaussian", "noiseless", "centred", "sparse"])
def test_common_problems_need_no_careful_loop(kind, geometry):
    with sweep.few_at_hand():
        assert sweep.compare(*problem(30, 150, kind, geometry)) == "compiled"


@needs_loop
@pytest.mark.parametrize(("n", "d"), [(150, 15_000), (900, 140), (10_500, 3)])
def test_real_sizes(n, d, monkeypatch):
    h, A, b, w0 = problem(n, d, name="intercept")
    if d == 3:
        # Vectors this long go to the BLAS in pieces.
        monkeypatch.setattr("convexflow.losses.datafit._FEW_ROWS", n)
    path, warned, loops = sweep.outcome(lambda: cf.mirror_flow(h, cf.LeastSquares(A, b), w0))
    assert path.at_rest and loops == "compiled" and not warned
    assert certificate_error(path, h, A, b, samples=8) < 1e-10


@needs_loop
@pytest.mark.parametrize("geometry", ["l1", "intercept", "orthant", "box", "tied box"])
@pytest.mark.parametrize("screened", [False, True])
def test_the_careful_loop_goes_on_from_a_late_tie(geometry, screened, monkeypatch):
    h, A, b, w0 = problem(25, 120, name=geometry)
    events = cf.mirror_flow(h, cf.LeastSquares(A, b), w0).events
    seen = {j for event in events[:12] for j in event.entered}
    j = next(j for event in events[12:] for j in event.entered if j not in seen)
    twice = np.append(np.arange(120), j)
    box = h.K if isinstance(h, cf.Support) else h.C
    h = type(h)(cf.Box(box.lower[twice], box.upper[twice]))
    starts, record = [], "convexflow.numerics.active_set.walk.Walk._find_segment"
    original = cf.numerics.active_set.walk.Walk._find_segment
    if screened:
        monkeypatch.setattr("convexflow.numerics.active_set.screening._WHOLE", 0)
        monkeypatch.setattr("convexflow.numerics.active_set.screening._WORKSPACE", 32**2)
    with sweep.few_at_hand():
        assert sweep.compare(h, A[:, twice], b, w0[twice], is_unique=False) == "both"
        monkeypatch.setattr(record, lambda self: starts.append(self._time) or original(self))
        path = cf.mirror_flow(h, cf.LeastSquares(A[:, twice], b), w0[twice])
    assert min(starts) >= path.times[5]


def late(row, table, states, velocities, places, values):
    delay = 0.01 * (table[row, 1] - table[row, 0])
    table[row, 1] += delay
    table[row + 1 :, :2] += delay
    states[row + 1 :] += delay * velocities[row]


def off_the_minimum(row, table, states, velocities, places, values):
    values[:5, row] *= 1 + 1e-8


def off_the_line(row, table, states, velocities, places, values):
    table[row:, 1] *= 1 + 1e-7
    table[row + 1 :, 0] *= 1 + 1e-7


def at_rest_too_soon(row, table, states, velocities, places, values):
    table[row, 1], states[row + 1] = np.inf, states[row]
    return row + 1


def not_a_number(row, table, states, velocities, places, values):
    states[row + 1, 0] = np.nan


@needs_loop
@pytest.mark.parametrize(
    "fault", [late, off_the_minimum, off_the_line, at_rest_too_soon, not_a_number]
)
def test_a_wrong_segment_is_refused(fault, monkeypatch):
    class Faulty(walk.Loop):
        def run(self, row, horizon, *records):
            end = super().run(row, horizon, *records)
            return fault(5, *records) or end

    monkeypatch.setattr(walk, "Loop", Faulty)
    assert sweep.compare(*problem(20, 60)) == "both"


@needs_loop
def test_an_x_past_its_bound_is_refused(monkeypatch):
    class Lax(walk.Loop):
        def __init__(self, levels, knots, *others):
            super().__init__(levels, knots + np.array([[0], [1e3], [1e3]]), *others)

    monkeypatch.setattr(walk, "Loop", Lax)
    _, A, b, _ = problem(20, 60)
    h = cf.Indicator(cf.Box(np.zeros(60), np.full(60, 0.2)))
    assert sweep.compare(h, A, b, -np.ones(60)) == "both"


@needs_loop
@pytest.mark.parametrize("size", [60, 3000])
def test_a_column_that_the_loop_is_blind_to_is_found(size, monkeypatch):
    h, A, b, w0 = problem(20, size)
    (blind,) = cf.mirror_flow(h, cf.LeastSquares(A, b), w0).events[4].entered

    class Blind(walk.Loop):
        def load(self, ids, columns, *target):
            super().load(ids, columns * (ids != blind)[:, None], *target)

    monkeypatch.setattr(walk, "Loop", Blind)
    assert sweep.compare(h, A, b, w0) == "both"


@needs_loop
@pytest.mark.parametrize("seed", range(5))
def test_the_bound_between_anchors_clears_no_column_that_leaves(seed):
    rng, size = np.random.default_rng(seed), 2000
    A, w0 = rng.standard_normal((2, size)), rng.uniform(-1, 1, size)
    times, anchors = rng.random(41).cumsum(), np.array([0, 1, 9, 20, 22, 40])
    # A straight line with a few detours of very different sizes.
    z = np.outer(times, [0.005, 0.002])
    angles = rng.uniform(0, 2 * np.pi, 3)
    z[[4, 15, 30]] += (rng.permutation([0.2, 0.02, 0.002]) * [np.cos(angles), np.sin(angles)]).T
    stairs, lengths = staircase.of_support(-np.ones(size), np.ones(size), w0), np.hypot(*A)
    equations = walk.Equations(stairs.levels, stairs.knots, w0, lengths, lengths)
    blurs, at_hand = equations.blurs(z, times, anchors), np.ones(size, dtype=bool)
    found = equations.exits(np.arange(size), z[anchors] @ A, blurs, 1.0, stairs.start, at_hand)[0]
    is_outside = np.abs(w0 + z @ A) > 1
    assert (is_outside.any(axis=0) & ~is_outside[anchors].any(axis=0)).any()
    is_near = np.abs(w0 + z[anchors] @ A).max(axis=0) + 0.2 * lengths > 1
    assert set(np.flatnonzero(is_outside.any(axis=0))) <= set(found) <= set(np.flatnonzero(is_near))
    assert not is_near.all()


@pytest.mark.parametrize("copies", [1, 30])
def test_nearly_collinear_trends_keep_their_digits(copies):
    """Like Longley's data: an intercept, and six series that all grow with the year."""
    rng, years = np.random.default_rng(0), np.arange(1947, 1963)
    series = [np.round(s * (years - 1900 + rng.normal(0, 0.3, 16))) for s in (3, 7e3, 50, 40, 2e3)]
    A = np.column_stack([np.ones(16), *series, years]).astype(int)
    b = 700 * (years - 1860) + rng.integers(-400, 400, 16)
    exact = sympy.Matrix(A)
    true = np.array((exact.T * exact).solve(exact.T * sympy.Matrix(b)), dtype=float).ravel()
    loss = cf.LeastSquares(np.tile(A, (copies, 1)), np.tile(b, copies))
    path = cf.inverse_scale_space(cf.norms.l1(7, [0, *A.std(axis=0)[1:]]), loss)
    np.testing.assert_allclose(path.primal(path.horizon), true, rtol=1e-9)


def test_events_have_labels_and_survive_pickling():
    frame = pandas.DataFrame(np.diag([1.0, 2, 3]), columns=list("abc"))
    path = cf.inverse_scale_space(cf.norms.l1(3, [0, 1, 1]), cf.LeastSquares(frame, [1, 1, 1]))
    copy = pickle.loads(pickle.dumps(path))
    assert [event.entered for event in copy.events] == [("a",), ("c",), ("b",)]
    assert [event.loss for event in copy.events] == pytest.approx([1, 0.5, 0])


@needs_loop
def test_a_long_run_comes_back_to_python():
    h, A, b, w0 = problem(1000, 1000)
    stairs, pauses = cf.numerics.separable.staircase.of_support(h.K.lower, h.K.upper, w0), []
    # With every coordinate free, all pivots are at time 0, in one batch.
    stairs.levels[1:3] = 0.0

    def pause():
        pauses.append(None)
        if len(pauses) == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        next(walk.CompiledWalk(cf.operators.LinearMap(A), b, w0, stairs).run(np.inf, np.inf, pause))


def test_explain_says_which_loop_runs(monkeypatch):
    def loop(C, A):
        explanation = cf.explain(C, cf.LeastSquares(A, np.ones(3)))
        return dict(explanation.sections["limiting_flow"])["loop"]

    assert loop(cf.Orthant(3), np.eye(3)).startswith("compiled") == walk.IS_BUILT
    assert loop(cf.Simplex(3), np.eye(3)).startswith("careful")
    assert loop(cf.Orthant(3), aslinearoperator(np.eye(3))).startswith("careful")
    monkeypatch.setattr(walk, "IS_BUILT", False)
    assert "C compiler" in loop(cf.Orthant(3), np.eye(3))


def test_the_package_runs_without_the_extension():
    script = """
import sys
sys.modules["convexflow.numerics.separable.loop"] = None
import convexflow as cf
print(cf.limiting_flow(cf.Orthant(2), cf.LeastSquares([[1, 0], [0, 1]], [2, 1]), [-1, -1]).times)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[0.  0.5 1. ]", done.stderr
