"""The routes on a polyhedral lifting, tried in turn until the claim of one passes its check.

1. The active-set method after presolve. It is first for flows, users' polytopes, and up to 60
   equalities. With a tilt it runs on the dual, until z = b − Ax.
2. HiGHS for a linear programme and Clarabel for a quadratic one, on scaled data, and then an
   active-set polish on sparse factors. It is first for oracles with more equalities.
3. The active-set method with no elimination.

A claim passes with a backward error below 1e-11, or 1e-9 for a path. If none does, the best is
returned. Bounds a million times beyond the other sizes are first left out, and put back only if the
answer passes one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import TypeVar

import numpy as np
from scipy import sparse

from convexflow.accuracy import POLYHEDRAL
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array
from convexflow.numerics.active_set.pricing import best_generator
from convexflow.numerics.active_set.solver import ActiveSet
from convexflow.numerics.claims import Infeasible, Optimum, Query, Unbounded
from convexflow.numerics.duality import conic
from convexflow.numerics.lifting import Lifting, bounded, product
from convexflow.numerics.polyhedral.certificates import EXACT, Certifier
from convexflow.numerics.polyhedral.faces import face_of
from convexflow.numerics.polyhedral.programme import Programme
from convexflow.numerics.polyhedral.readings import OutOfReach, Reading, Readings
from convexflow.numerics.polyhedral.scales import Scales
from convexflow.numerics.tolerances import SOLVED

_T = TypeVar("_T")
_Method = TypeVar("_Method")
# A polar block is cut by one inequality for each vertex that matters, and each costs a new solve.
MAX_CUTS = 5000
# Sparse solvers are faster than dense factors if equalities − free variables > _MANY_EQUALITIES.
_MANY_EQUALITIES = 60
# But a dense A with rows ≥ _ROWS_EACH·equalities would fill the sparse factors.
_ROWS_EACH = 4
# Columns whose lengths differ by more than _UNLIKE leave under 4 digits in AᵀA.
_UNLIKE = 1e6


class _Cut(Exception):
    """A polar block was violated. Its cut has been added, and the solve must start again."""


def presolved(lifting: Lifting) -> ActiveSet:
    """The route by the active-set method, after free variables are eliminated."""
    return ActiveSet(lifting, eliminate=True)


def plain(lifting: Lifting) -> ActiveSet:
    """The route by the active-set method on data that no elimination has rounded."""
    return ActiveSet(lifting, eliminate=False)


class Solver:
    """Checked solves on one lifting, which threads may share. `name` gives the set's text.

    They raise `Infeasible` or `Unbounded` only with a certificate that passed. A polar block, which
    is an inequality for each vertex of its atom, starts with none, and gains those that a solution
    violates.
    """

    def __init__(
        self, lifting: Lifting, name: Callable[[], str], most_cuts: int = MAX_CUTS
    ) -> None:
        self._most_cuts = most_cuts
        self._readings, self._name = Readings(conic(lifting)), name

    @property
    def size(self) -> float:
        """The size of the set, or 0 for a cone."""
        return self._readings.scales.typical

    def solve(self, query: Query) -> Array:
        """Return the flat point x that answers a query."""
        certifier, found = self.optimum(query)
        return certifier.image(found.u)

    def face(self, w: Array, tol: float) -> Lifting:
        """Return the lifting of the set of all maximisers of ⟨w, x⟩ − h(x)."""
        certifier, found = self.optimum(Query(w, tol))
        return face_of(certifier, w, tol, found)

    def optimum(self, query: Query) -> tuple[Certifier, Optimum]:
        """Return the variables and multipliers that answer a query, with their certifier."""

        def attempt(
            reading: Reading, method: ActiveSet | Programme
        ) -> tuple[tuple[Certifier, Optimum], float]:
            found = method.solve(query)
            self.cut(reading, found.u)
            reading.require_reach(found.u)
            return (reading.certifier, found), reading.certifier.optimum_error(query, found)

        return self.best(query, _routes(self._readings.given, query), attempt)

    def best(
        self,
        query: Query,
        routes: Sequence[Callable[[Lifting], _Method]],
        attempt: Callable[[Reading, _Method], tuple[_T, float]],
        exact: float = EXACT,
        tol: float = 0.0,
    ) -> _T:
        """Return the first result with a backward error up to `exact`, or else the best of all.

        `attempt` gives a route's result and its error. A best error above what `POLYHEDRAL` and
        `tol` accept is reported.
        """
        for _ in range(self._most_cuts):
            try:
                result, error = self._search(query, routes, attempt, exact)
            except _Cut:
                continue
            if not POLYHEDRAL.accepts(error, tol):
                POLYHEDRAL.report(
                    error,
                    f"The answer on {self._name()} meets its defining equations to only "
                    f"{error:.1e} on the best route. The data is too badly conditioned.",
                )
            if isinstance(result, Infeasible | Unbounded):
                raise result
            return result
        raise ConvergenceError(
            f"{self._most_cuts} vertices did not suffice to describe a polar set."
        )

    def _search(
        self,
        query: Query,
        routes: Sequence[Callable[[Lifting], _Method]],
        attempt: Callable[[Reading, _Method], tuple[_T, float]],
        exact: float,
    ) -> tuple[_T | Infeasible | Unbounded, float]:
        """Try each route on each reading. After a `ConvergenceError` the next route is tried."""

        def claim(reading: Reading, method: _Method) -> tuple[_T | Infeasible | Unbounded, float]:
            try:
                return attempt(reading, method)
            except Infeasible as empty:
                return empty, reading.certifier.farkas_error(empty.y)
            except Unbounded as unbounded:
                self.cut(reading, unbounded.ray)
                return unbounded, reading.certifier.ray_error(query, unbounded.ray)

        tried: list[tuple[_T | Infeasible | Unbounded, float]] = []
        failures: list[ConvergenceError] = []
        for reading in self._readings.in_order(query):
            for route in routes:
                try:
                    with np.errstate(all="ignore"):
                        tried.append(claim(reading, reading.prepared(route)))
                except OutOfReach:
                    break
                except ConvergenceError as failure:
                    failures.append(failure)
                else:
                    if tried[-1][1] <= exact:
                        return tried[-1]
        best = min(tried, key=itemgetter(1), default=None)
        if best is not None and best[1] < math.inf:
            return best
        causes = "".join(f" {text}" for text in dict.fromkeys(map(str, failures)))
        raise ConvergenceError(
            f"No route gave an answer on {self._name()} that passes its check.{causes}"
            f"{_unlike_columns(query)}",
            next((failure.path for failure in failures if failure.path is not None), None),
        )

    def cut(self, reading: Reading, u: Array) -> None:
        """Add ⟨generator, u⟩ + slack = 0 for each violated polar block, and start again if any."""
        violated = violated_cuts(reading, u)
        if not violated:
            return
        given, count = reading.given, len(violated)
        slacks = bounded(np.zeros(count), np.full(count, np.inf), L=np.zeros((0, count)))
        slacks = replace(slacks, names=np.full(count, -1), count=0)
        rows = np.hstack([np.zeros((count, given.variables)), np.eye(count)])
        for row, (start, generator) in zip(rows, violated, strict=True):
            row[start : start + len(generator)] = generator
        wider = product([given, slacks]).constrained(sparse.csc_array(rows), np.zeros(count))
        cuts = reading.cuts | {(start, (v + 0.0).tobytes()) for start, v in violated}
        self._readings = Readings(replace(wider, coordinates=given.coordinates), cuts)
        raise _Cut


def _unlike_columns(query: Query) -> str:
    """Return the likely cause of a failure, if it is that the columns of A have unlike units."""
    lengths = np.ones(1) if query.loss is None else query.loss.A.column_norms
    longest, shortest = lengths.argmax(), np.where(lengths > 0, lengths, np.inf).argmin()
    if not lengths[longest] / _UNLIKE > lengths[shortest]:
        return ""
    return (
        f" Column {longest} of A has the length {lengths[longest]:.1e}, and column {shortest} only "
        f"{lengths[shortest]:.1e}. Centre the columns, and scale them alike."
    )


def violated_cuts(reading: Reading, u: Array) -> list[tuple[int, Array]]:
    """Return the start of each polar block that `u` violates, with its worst generator."""
    found = []
    for block in reading.given.blocks:
        if block.kind == "polar":
            part, generator = u[block.span], best_generator(block, u[block.span])
            is_new = (block.start, (generator + 0.0).tobytes()) not in reading.cuts
            if is_new and part @ generator > SOLVED * (np.abs(part) @ np.abs(generator)):
                found.append((block.start, generator))
    return found


def _routes(given: Lifting, query: Query) -> Sequence[Callable[[Lifting], ActiveSet | Programme]]:
    """Return the routes for a query, the likely fastest first. `Programme` takes no blocks."""
    if given.blocks:
        return presolved, plain
    free = np.count_nonzero(np.isinf(given.lower) & np.isinf(given.upper))
    dense_rows = 0 if query.loss is None or query.loss.A.is_sparse else len(query.loss.b)
    if len(given.e) - free > _MANY_EQUALITIES and dense_rows < _ROWS_EACH * len(given.e):
        return Programme, presolved, plain
    return presolved, Programme, plain


def without_idle_bounds(lifting: Lifting, name: Callable[[], str]) -> Lifting:
    """Return the lifting of a set that is not empty, less its far bounds if it reaches none.

    A hull or a polar turns bounds into entries of E, where no later solve can set them aside.
    """
    if lifting.blocks or not len(lifting.e):
        return lifting
    scales = Scales(lifting.clean())
    for reach in scales.reaches(0.0):
        near = scales.within(lifting, reach)
        sides = (1.0, lifting.upper, near.upper), (-1.0, lifting.lower, near.lower)
        far = [(sign, j, old[j]) for sign, old, new in sides for j in np.flatnonzero(old != new)]
        if all(_largest_value(near, int(j), sign, name) < sign * bound for sign, j, bound in far):
            return near
    return lifting


def _largest_value(lifting: Lifting, j: int, sign: float, name: Callable[[], str]) -> float:
    """Return the maximum of sign·uⱼ."""
    cost = np.where(np.arange(lifting.variables) == j, -sign, 0.0)
    try:
        found = Solver(replace(lifting, cost=cost), name).optimum(
            Query(np.zeros(lifting.size), 0.0)
        )
    except (Infeasible, Unbounded):
        return math.inf
    return float(sign * found[1].u[j])
