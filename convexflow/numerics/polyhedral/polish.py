"""From a solver's approximate minimiser to an exact one, by an active-set method on sparse factors.

With the variables outside a set F on their bounds, a step solves

    [δI  Bᵀ  Eᵀ ] [ Δu]   [d_F   ]
    [B   −I  0  ] [ Δv] = [0     ]      d = gains + Bᵀ(b − Bu) + Eᵀy,
    [E   0   −δI] [−Δy]   [e − Eu]

which is a step of the proximal method of multipliers. The matrix is quasi-definite, so it has a
factor whatever the ranks are. A step ends early where a variable meets a bound, or where the
reduced cost of one on a bound changes sign; F then changes. The rules for F are our own.
"""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.deadline import check_time
from convexflow.inputs import Array, Mask, largest
from convexflow.numerics.linalg.breakdown import sparse_lu
from convexflow.numerics.tolerances import SHORT_SUM

# The values of δ, for data of size 1. A smaller one converges along smaller singular values.
_DAMPINGS = (1e-8, 1e-11, 1e-14)
# A residual ≤ _NOISE·(its terms) is set to 0. Divided by δ, its rounding would be a step.
_NOISE = SHORT_SUM / 8
# An error ≤ _CONVERGED is the rounding of a basis solve. Degenerate pivots would not lower it.
_CONVERGED = 3e-12
# _NORMWISE·(the largest value) counts as a term of every row.
_NORMWISE = 1e-3
# A solver's answer is wrong on a few bounds. After _MAX_FACTORS changes of F the polish is lost.
_MAX_FACTORS = 400
# _PATIENCE changes in a row that lower the error by less than 1% are a cycle.
_PATIENCE = 60
# An interior point leaves dozens of variables just short of their bounds, so a first try of
# _PROJECTED_FACTORS factors moves them together.
_PROJECTED_FACTORS = 10
# Steps with one factor go on while error ≤ _PROGRESS·(the error before).
_PROGRESS = 0.7


@dataclass(frozen=True)
class Standard:
    """Minimise ½‖Bu − b‖² − ⟨gains, u⟩ with Eu = e and lower ≤ u ≤ upper. E and B are CSC."""

    E: Any
    e: Array
    lower: Array
    upper: Array
    gains: Array
    B: Any
    b: Array


def polish(problem: Standard, u: Array, y: Array) -> tuple[Array, Array]:
    """Return the variables and multipliers with the least residuals that were met."""
    best = _descend(_State(problem, u, y), projected=True)
    if best[0] > _CONVERGED:
        best = min(best, _descend(_State(problem, u, y), projected=False), key=itemgetter(0))
    return best[1:]


def _descend(state: "_State", *, projected: bool) -> tuple[float, Array, Array]:
    best, dampings, records = (np.inf, state.u, state.y), list(_DAMPINGS), []
    for count in range(_PROJECTED_FACTORS if projected else _MAX_FACTORS):
        factor, last = None, np.inf
        while True:
            check_time()
            error = state.measure()
            best = min(best, (error, state.u, state.y), key=itemgetter(0))
            if error <= _CONVERGED:
                if factor is not None and state.step(factor) and state.measure() < error:
                    return error, state.u, state.y
                return best
            if state.release(error / 2):
                break
            if error > _PROGRESS * last:
                dampings.pop(0)
                break
            factor, last = factor or state.factor(dampings[0]), error
            if not state.step(factor, projected=projected):
                break
        records.append(best[0])
        if not dampings or (count > _PATIENCE and best[0] > 0.99 * records[-_PATIENCE]):
            break
    return best


class _State:
    """A point within its bounds, multipliers, and the variables F that are `free`."""

    def __init__(self, problem: Standard, u: Array, y: Array) -> None:
        self._problem, self.y = problem, y
        self._E_T, self._B_T = problem.E.T, problem.B.T
        self._abs_E, self._abs_B = abs(problem.E), abs(problem.B)
        self.u = np.clip(u, problem.lower, problem.upper)
        self.free: Mask = np.ones(len(u), dtype=bool)
        self._floor = _NORMWISE * max(largest(u), min(largest(problem.b) or 1.0, 1.0))
        self.measure()
        # The size of a reduced cost over that of a variable, which gives δ its units.
        self._ratio = (max(largest(y), largest(problem.gains)) or 1.0) / (largest(u) or 1.0)
        # At an interior point, distance × reduced cost is the same small number for all bounds.
        is_low = self.u - problem.lower <= problem.upper - self.u
        bound = np.where(is_low, problem.lower, problem.upper)
        pushed = np.where(is_low, -self._d, self._d) / self._ratio
        self.free = np.abs(self.u - bound) > np.maximum(pushed, SHORT_SUM * self._floor)
        self.u = np.where(self.free, self.u, bound)

    def measure(self) -> float:
        """Compute the residuals, and return the largest, relative to its terms."""
        problem, u, y = self._problem, self.u, self.y
        sizes = np.abs(u) + self._floor * self.free
        self._miss = problem.e - problem.E @ u
        self._row_terms = self._abs_E @ sizes + np.abs(problem.e)
        self._d = problem.gains + self._B_T @ (problem.b - problem.B @ u) + self._E_T @ y
        terms = np.abs(problem.gains) + self._abs_B.T @ (np.abs(problem.b) + self._abs_B @ sizes)
        blur = _NORMWISE * max(largest(y), largest(terms))
        self._terms = terms + self._abs_E.T @ (np.abs(y) + blur)
        # +1 for a variable on its lower bound, which a positive cost frees; −1 on the upper.
        self._side = np.where(self.free, 0.0, 1.0 * (u < problem.upper) - (u > problem.lower))
        wrong = np.where(self.free, np.abs(self._d), self._side * self._d)
        errors = np.concatenate([np.abs(self._miss), wrong])
        terms = np.concatenate([self._row_terms, self._terms])
        return float((errors[errors > 0] / terms[errors > 0]).max(initial=0.0))

    def release(self, error: float) -> bool:
        """If a reduced cost has the wrong sign by `error`, free all that have. Return whether."""
        gains = self._side * self._d
        wrong = (gains > _CONVERGED * self._terms) & (gains > error * self._terms).any()
        self.free = self.free | wrong
        return bool(wrong.any())

    def factor(self, damping: float) -> Any:
        E, B = self._problem.E[:, self.free], self._problem.B[:, self.free]
        (m, size), n = E.shape, B.shape[0]
        rows = sparse.vstack([B, E], format="csc")
        lower = sparse.diags_array(np.append(np.ones(n), np.full(m, damping / self._ratio)))
        upper = damping * self._ratio * sparse.eye_array(size)
        matrix = sparse.block_array([[upper, rows.T], [rows, -lower]])
        # Pivots off the diagonal multiply the fill. Only a small δ needs them.
        threshold = 0.0 if damping == _DAMPINGS[0] else 0.01
        options = {"diag_pivot_thresh": threshold, "options": {"SymmetricMode": True}}
        return sparse_lu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **options)

    def step(self, factor: Any, *, projected: bool = False) -> bool:
        """Step as far as F holds. Return whether that was all the way.

        A `projected` step puts every variable that would pass a bound on it.
        """
        problem, free, n = self._problem, self.free, len(self._problem.b)
        d = np.where(np.abs(self._d) > _NOISE * self._terms, self._d, 0.0)[free]
        miss = np.where(np.abs(self._miss) > _NOISE * self._row_terms, self._miss, 0.0)
        solution = factor.solve(np.concatenate([d, np.zeros(n), miss]))
        du, dy = np.zeros(len(free)), -solution[len(d) + n :]
        du[free] = solution[: len(d)]
        bound = np.where(du > 0, problem.upper, problem.lower)
        room = np.where(free, np.abs(bound - self.u), np.maximum(-self._side * self._d, 0.0))
        dd = self._E_T @ dy - self._B_T @ (problem.B @ du)
        moves = np.where(free, np.abs(du), self._side * dd)
        noise = _CONVERGED / 4 * np.where(free, self._floor, self._terms)
        shares = np.divide(room, moves, out=np.full(len(free), np.inf), where=moves > room + noise)
        share = min(shares.min(initial=1.0), 1.0)
        changed = (shares <= share) | (projected & free & (shares < 1))
        self.u = np.clip(self.u + share * du, problem.lower, problem.upper)
        self.u[changed & free] = bound[changed & free]
        self.y, self.free = self.y + share * dy, free ^ changed
        return not changed.any()
