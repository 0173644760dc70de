"""With a fault put into a solver, the check refuses its claim: another route answers, or none."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import convexflow as cf
from convexflow.numerics.active_set import pool, presolve, screening, subproblem, system, walk
from convexflow.numerics.active_set.solver import ActiveSet
from convexflow.numerics.claims import Infeasible, Unbounded
from convexflow.numerics.linalg import breakdown
from convexflow.numerics.polyhedral.programme import Programme
from convexflow.operators import LinearMap
from tests.support.polytopes import Cube


def wedge():
    """The triangle with the vertices (0, 0), (2, 0) and (0, 1)."""
    return cf.Polyhedron([[-1, 0], [0, -1], [1, 2]], [0, 0, 2])


def moved(solve, self, query):
    found = solve(self, query)
    return replace(found, u=0.999 * found.u)


def for_another_query(solve, self, query):
    loss = query.loss and query.loss.with_target(query.loss.b + 0.01)
    return solve(self, replace(query, w=query.w[::-1].copy(), loss=loss))


def called_empty(solve, self, query):
    raise Infeasible(np.ones(3))


def called_unbounded(solve, self, query):
    raise Unbounded(np.array([-1.0, 0, 1, 1, 0]))


def singular(solve, self, query):
    return breakdown.dense_solve(np.zeros((2, 2)), np.ones(2))


FAULTS = [moved, for_another_query, called_empty, called_unbounded, singular]
ANSWERS = [
    (lambda C: C.support([1, 1.5]), 2),
    (lambda C: C.project([2, 2.5]), [1, 0.5]),
    (lambda C: C.minimize(cf.LeastSquares(np.eye(2), [0, 0]), [2, 2.5]), [1, 0.5]),
]


def inject(monkeypatch, route, fault):
    def solve(self, query, solve=route.solve):
        # `is_empty` is asked first, and must pass for the oracle itself to be reached.
        is_feasibility = query.loss is None and not query.w.any()
        return solve(self, query) if is_feasibility else fault(solve, self, query)

    monkeypatch.setattr(route, "solve", solve)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("oracle", "answer"), ANSWERS)
def test_the_next_route_answers(monkeypatch, fault, oracle, answer):
    inject(monkeypatch, ActiveSet, fault)
    assert_allclose(oracle(wedge()), answer, rtol=1e-11)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("oracle", [oracle for oracle, _ in ANSWERS])
def test_with_no_route_left_the_call_raises(monkeypatch, fault, oracle):
    inject(monkeypatch, ActiveSet, fault)
    inject(monkeypatch, Programme, fault)
    with pytest.raises(cf.ConvergenceError, match="Polyhedron"):
        oracle(wedge())


BUGS = {
    NameError: lambda patch: patch.delattr(subproblem, "dnrm2"),
    TypeError: lambda patch: patch.setattr(subproblem, "dnrm2", None),
    IndexError: lambda patch: patch.setattr(subproblem.Subproblem, "slots", np.array([10**6])),
}


@pytest.mark.parametrize("kind", BUGS)
@pytest.mark.parametrize(
    "call",
    [
        lambda C: C.project([2, 2.5]),
        lambda C: cf.limiting_flow(C, cf.LeastSquares(np.eye(2), [2, 2.5]), [-1, -1]),
    ],
)
def test_a_bug_in_a_route_reaches_the_caller(monkeypatch, kind, call):
    C = wedge()
    assert not C.is_empty
    BUGS[kind](monkeypatch)
    with pytest.raises(kind):
        call(C)


@pytest.mark.parametrize(
    "call",
    [
        lambda: breakdown.sparse_lu(sparse.csc_array(np.ones((2, 2)))),
        lambda: breakdown.dense_solve(np.ones((2, 2)), np.ones(2)),
        lambda: breakdown.pivoted_qr(np.array([[1, np.inf]])),
    ],
)
def test_a_failure_on_the_numbers_is_a_convergence_error(call):
    with pytest.raises(cf.ConvergenceError):
        call()


def test_no_columns_are_composed_of_a_sparse_map():
    A, L = LinearMap(np.ones((3, 2))), LinearMap(sparse.eye_array(2, format="csc"))
    assert system._composed_columns(A, L, np.arange(0)).shape == (3, 0)


def test_a_small_error_is_a_warning(monkeypatch):
    def rough(solve, self, query):
        return solve(self, replace(query, loss=query.loss.with_target(np.array([2 + 1e-6, 2.5]))))

    inject(monkeypatch, ActiveSet, rough)
    inject(monkeypatch, Programme, rough)
    with pytest.warns(cf.AccuracyWarning, match="defining equations"):
        assert_allclose(wedge().project([2, 2.5]), [1, 0.5], rtol=1e-5)


def test_an_error_in_the_users_code_is_not_taken_for_a_failed_route():
    class Broken(Cube):
        def support_point(self, w):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Broken(2).project([3, 3])


def test_a_fault_in_presolve_sends_a_flow_round_it(monkeypatch):
    loss = cf.LeastSquares([[1, 2], [0, 1]], [3, -1])
    C = cf.Polyhedron([[-1, 0.5], [0.3, -1], [1, 2]], [0, 0, 2])
    truth, substitute = cf.limiting_flow(C, loss, [-1, -1]), presolve._substitute

    def faulty(form, rows, columns, solution, values):
        return substitute(form, rows, columns, 1.001 * solution, values)

    monkeypatch.setattr(presolve, "_substitute", faulty)
    path = cf.limiting_flow(cf.Polyhedron(C.A, C.b), loss, [-1, -1])
    assert len(path.times) > 1
    assert_allclose(path.times, truth.times, rtol=1e-10)


def blind_to_a_column(monkeypatch):
    def extend(self, *arguments, extend=pool.Pool._extend):
        extend(self, *arguments)
        self.side[self.ids == 0] = 0.0

    monkeypatch.setattr(pool.Pool, "_extend", extend)


def late(monkeypatch):
    def entry(self, *arguments, entry=walk.Walk._next_in_pool):
        slot, reach, rates = entry(self, *arguments)
        return slot, 1.01 * reach, rates

    monkeypatch.setattr(walk.Walk, "_next_in_pool", entry)


def at_rest_too_soon(monkeypatch):
    monkeypatch.setattr(
        subproblem.Subproblem, "is_real", lambda self, slot, rate: self.qr.count < 2
    )


def off_the_minimum(monkeypatch):
    def clean_values(self, clean=subproblem.Subproblem.clean_values):
        values, near = clean(self)
        return 1.01 * values, near

    monkeypatch.setattr(subproblem.Subproblem, "clean_values", clean_values)


@pytest.mark.parametrize("fault", [blind_to_a_column, late, at_rest_too_soon, off_the_minimum])
@pytest.mark.parametrize("screened", [False, True])
@pytest.mark.parametrize("C", [cf.Orthant(300), cf.Simplex(300, 9)], ids=repr)
def test_a_wrong_path_is_refused(monkeypatch, fault, screened, C):
    rng = np.random.default_rng(0)
    A, w0 = rng.standard_normal((20, 300)), np.append(-np.ones(299), 0)
    loss = cf.LeastSquares(A, 5 * A[:, 0] + rng.standard_normal(20))
    monkeypatch.setattr("convexflow.numerics.separable.walk.IS_BUILT", False)
    if screened:
        monkeypatch.setattr(screening, "_WHOLE", 0)
        monkeypatch.setattr(screening, "_WORKSPACE", 32**2)
    assert cf.limiting_flow(C, loss, w0).at_rest
    fault(monkeypatch)
    with pytest.raises(cf.ConvergenceError):
        cf.limiting_flow(C, loss, w0)
