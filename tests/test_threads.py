"""Threads that share an object get the results of one thread, and nothing global changes."""

import itertools
import pickle
import random
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import convexflow as cf
from convexflow.caching import cached_property
from convexflow.errors import divert_inaccuracy, warn_inaccurate
from convexflow.testing import check_law
from convexflow.threads import per_thread
from tests.support.described import OnlyConstraints, OnlyFaces, OnlySupportPoint, OnlyVertices
from tests.support.smooth_problems import ElasticNet, Exponential, Lens

RNG = np.random.default_rng(0)
POINTS, A, B = 2 * RNG.standard_normal((8, 4)), RNG.standard_normal((3, 4)), RNG.standard_normal(3)
# Seconds after which a thread that waits for another is taken to be stuck.
STUCK = 30


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def in_threads(function, items):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(function, items))


def assert_shareable(make, use, items=POINTS, atol=1e-9):
    """Compare with one thread, both while the object is shared and afterwards."""
    alone, shared = make(), make()
    expected = [use(alone, item) for item in items]
    assert_allclose(in_threads(lambda item: use(shared, item), items), expected, atol=atol)
    assert_allclose(use(shared, items[0]), expected[0], atol=atol)


SETS = {
    "projection": lambda: Lens(4),
    "constraints": lambda: OnlyConstraints(cf.Ball(4) & cf.Box(-np.ones(4), 0.5)),
    "support points": lambda: OnlySupportPoint(cf.Ball(4)),
    "vertices": lambda: OnlyVertices(cf.L1Ball(4)),
    "faces": lambda: OnlyFaces(cf.Simplex(4)),
    "rows": lambda: cf.Polyhedron(np.vstack([POINTS, -POINTS]), np.ones(16)),
    "curved hull": lambda: cf.hull(cf.Ball(4), cf.Box(np.zeros(4), 1.0)),
    "curved and vertices": lambda: OnlyVertices(cf.L1Ball(4)) & cf.Ball(4, 0.6),
}


@pytest.mark.parametrize("make", SETS.values(), ids=SETS)
def test_threads_share_a_set(make):
    assert_shareable(make, lambda C, x: [*C.project(x), C.support(x)], atol=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cf.Entropy(2) * Exponential(2),
        lambda: ElasticNet(4),
        lambda: cf.Euclidean(SETS["rows"]()),
        lambda: cf.Euclidean(SETS["vertices"]()),
    ],
)
def test_threads_share_a_potential(make):
    assert_shareable(make, lambda h, w: [*h.mirror_map(w), *h.prox(w, 0.5)])


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, aslinearoperator])
def test_threads_share_a_loss_and_a_set_in_flows(kind):
    assert_shareable(
        lambda: (cf.Simplex(4), cf.LeastSquares(kind(A), B)),
        lambda shared, w0: cf.limiting_flow(*shared, w0).dual(3),
    )


@pytest.mark.parametrize(
    ("h", "options"),
    [
        (cf.Indicator(cf.Orthant(4)), {}),
        (cf.Indicator(cf.Orthant(4)), {"method": "projected", "step": 0.1}),
        (cf.Indicator(Lens(4)), {}),
        (cf.Indicator(cf.PSDCone(2)), {}),
        (cf.Euclidean(SETS["rows"]()), {}),
        (cf.Entropy(4), {"method": "descent", "step": 0.01}),
    ],
    ids=["exact", "projected", "implicit", "face ODE", "smooth", "descent"],
)
def test_threads_read_one_path(h, options, thorough):
    w0 = -np.eye(2) if len(h.shape) == 2 else -np.ones(4)
    stored = pickle.dumps(cf.mirror_flow(h, cf.LeastSquares(A, B), w0, horizon=2, **options))
    assert_shareable(
        lambda: pickle.loads(stored),
        lambda path, s: np.r_[path.primal(s).ravel(), path.dual(s).ravel(), path.excess_loss(s)],
        np.linspace(0, 2, 12 if thorough else 6),
    )


def test_two_instances_compute_a_cached_value_at_once():
    both_inside = threading.Barrier(2, timeout=STUCK)

    class Meeting:
        @cached_property
        def place(self):
            return both_inside.wait()

    meetings = [Meeting(), Meeting()]
    places = in_threads(lambda meeting: meeting.place, meetings)
    assert sorted(places) == [0, 1] and [meeting.place for meeting in meetings] == places


def test_threads_that_race_for_a_cached_value_get_the_same_one():
    both_inside = threading.Barrier(2, timeout=STUCK)

    class Meeting:
        @cached_property
        def place(self):
            return both_inside.wait()

    assert len(set(in_threads(lambda meeting: meeting.place, [Meeting()] * 2))) == 1


def test_each_thread_keeps_its_own_warm_start():
    class Holder:
        @per_thread
        def start(self):
            return []

    holder = Holder()
    assert holder.start is holder.start is not Holder().start
    assert in_threads(lambda each: each.start, [holder])[0] is not holder.start


class Caches:
    """Adds an attribute to its owner while it is pickled, as another thread may."""

    def __init__(self, owner):
        self.owner = owner

    def __reduce__(self):
        vars(self.owner)["cached_meanwhile"] = 1
        return int, ()


def test_an_object_pickles_while_a_value_is_cached_on_it():
    path = cf.limiting_flow(cf.Orthant(4), cf.LeastSquares(A, B), -np.ones(4))
    for owner in (path, Exponential(2), Lens(4)):
        vars(owner).update(first=Caches(owner), second=2)
        assert pickle.loads(pickle.dumps(owner)).second == 2


def test_a_diverted_warning_is_that_of_one_thread():
    caught = []
    with pytest.warns(cf.AccuracyWarning) as shown, divert_inaccuracy(caught.append):
        in_threads(warn_inaccurate, ["there"])
        warn_inaccurate("here")
    assert [str(one.message) for one in shown] == ["there"]
    assert list(map(str, caught)) == ["here"]


def global_state():
    return (
        list(warnings.filters),
        signal.getsignal(signal.SIGINT),
        random.getstate(),
        pickle.dumps(np.random.get_state()),  # noqa: NPY002
        np.geterr(),
        np.get_printoptions(),
        dict(dict.items(matplotlib.rcParams)),
    )


def test_nothing_global_changes_even_for_a_moment(monkeypatch):
    def work():
        check_law(Lens(4), "projection_is_idempotent", x=POINTS[0])
        OnlyConstraints(cf.Ball(4)).project(POINTS[0])
        cf.convergence_study(cf.Entropy(4), cf.LeastSquares(A, B), -np.ones(4), [10], horizon=1)
        cf.limiting_flow(cf.Orthant(4), cf.LeastSquares(A, B), -np.ones(4)).plot(
            ax=Figure().subplots()
        )

    work()  # Other packages add filters when they are first imported.
    before, callers, enter = global_state(), [], warnings.catch_warnings.__enter__

    def spy(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
    work()
    assert global_state() == before
    assert not [name for name in callers if name.startswith("convexflow")]


def test_factorisations_that_take_turns_give_what_each_gives_alone():
    turn = threading.Barrier(2, timeout=60)

    def factorised(scale, turns=0):
        calls = itertools.count()

        def product(x):
            if next(calls) < turns:
                turn.wait()
            return x

        A = LinearOperator((4, 4), matvec=product, rmatvec=lambda z: z, dtype=float)
        loss = cf.LeastSquares(A, scale * np.array([2, 1, 1, 2]))
        path = cf.networks.matrix_factorization(loss, 1e-5 * np.eye(2), horizon=1, tol=1e-4)
        assert next(calls) > turns
        return path.U(1)

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(factorised, [1, 3], [200, 200]))
    assert_array_equal(together, [factorised(1), factorised(3)])


def test_threads_compile_constraints_at_once():
    def nearest(radius):
        return OnlyConstraints(cf.L1Ball(4, radius)).project(np.full(4, 9.0))

    radii = np.arange(1.0, 13.0)
    found = in_threads(nearest, radii)
    assert_allclose(found, np.outer(radii / 4, np.ones(4)), rtol=1e-9)
    assert_array_equal(found, list(map(nearest, radii)))
