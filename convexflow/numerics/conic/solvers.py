"""Calls to Clarabel and SCS, judged by residuals that are measured here."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.deadline import check_time, seconds_left
from convexflow.errors import InputError
from convexflow.inputs import EPSILON, Array, Indices, describe, largest
from convexflow.numerics.conic.cones import Cone
from convexflow.numerics.conic.form import ConicForm
from convexflow.numerics.conic.interrupts import solve_with_scs

SOLVERS = ("clarabel", "scs")
# The least residual that is asked of a solver on data of size 1: it rarely gets below.
FINEST = 1e-13
# The reported error is at least _LEAST_ERROR, whatever the residuals happen to round to.
_LEAST_ERROR = 32 * EPSILON
# The solvers' tolerance for a proof of infeasibility or unboundedness.
_CERTIFICATE = 1e-10
# The iterations of SCS when it refines an interior-point answer, which starts close.
_REFINING = 2000
# The iterations of SCS when it works alone: a first-order method needs many from a cold start.
_ALONE = 20000
# A bound hᵢ is capped at FAR·max(‖Gᵢ‖₁, 1), where it still cannot touch an answer of size 1 and
# does not swamp the residuals.
FAR = 1e3
_SCS_ORDER = ("zero", "orthant", "soc", "psd", "exp", "power")


def as_solver(value: Any) -> str:
    """Return the name of a conic solver in lower case. None stands for Clarabel."""
    name = SOLVERS[0] if value is None else value
    if not isinstance(name, str) or name.lower() not in SOLVERS:
        raise InputError(f"solver must be 'clarabel' or 'scs', not {describe(value)}.")
    return name.lower()


def clarabel_settings() -> Any:
    """Return the settings for one solve, now, on data of size 1."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds_left()
    # Clarabel's pool of threads does not survive a fork, and a child would wait for it.
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 10 * FINEST
    settings.tol_infeas_abs = settings.tol_infeas_rel = _CERTIFICATE
    return settings


def is_infeasible(status: Any) -> bool:
    """Return whether Clarabel ended on a certificate, exact or nearly so, and not on a point."""
    from clarabel import SolverStatus

    return status in (
        SolverStatus.PrimalInfeasible,
        SolverStatus.DualInfeasible,
        SolverStatus.AlmostPrimalInfeasible,
        SolverStatus.AlmostDualInfeasible,
    )


@dataclass(frozen=True)
class Solution:
    """What a solver found: variables u, slacks s = h − Gu and multipliers y.

    `error` estimates how far the data, of size 1, must move for (u, y) to be exact. It is `inf`
    unless the status is ``"solved"``, which promises nothing more than that `error`.
    """

    status: Literal["solved", "infeasible", "unbounded", "failed"]
    u: Array
    s: Array
    y: Array
    error: float = math.inf


class Program:
    """Minimise ½ Σ dᵢuᵢ² + ⟨q, u⟩ with h − Gu in the cones, for fixed G and data of size 1.

    An interior point with the gap ε may be √ε from the answer along a curved boundary. The
    iterates of SCS have no gap, so their residuals measure their error: a few of them, started
    from Clarabel's answer, both refine it and check it.
    """

    def __init__(self, form: ConicForm, solver: str = SOLVERS[0]) -> None:
        # SCS needs a row, and the row 0 ≤ 1 does no harm.
        self._G = sparse.csr_array(sparse.vstack([form.G, sparse.csr_array((1, form.variables))]))
        self._blocks = [*form.blocks(), (Cone("orthant", 1), slice(len(form.h), len(form.h) + 1))]
        self._transpose, self._solver = self._G.T, solver
        self._caps = FAR * np.maximum(abs(self._G).sum(axis=1), 1.0)
        for cone, rows in self._blocks:
            if cone.kind != "orthant":
                self._caps[rows] = np.inf
        self._last: Solution | None = None

    def solve(self, d: Array, q: Array, h: Array, accuracy: float = FINEST) -> Solution:
        """Return the best that the solver finds, stopping at an error of `accuracy`."""
        h, accuracy = np.minimum(np.append(h, 1.0), self._caps), max(accuracy, FINEST)
        places = np.arange(len(d) + 1)
        P = sparse.csc_matrix((d, places[:-1], places), shape=(len(d), len(d)))
        if self._solver == "scs":
            best = self._scs(P, q, h, accuracy, self._last, _ALONE)
        else:
            best = self._clarabel(P, q, h)
            if best.status in ("solved", "failed") and best.error > accuracy:
                refined = self._scs(P, q, h, accuracy, best, _REFINING)
                best = refined if refined.error < best.error or best.status == "failed" else best
        self._last = best
        return Solution(best.status, best.u, best.s[:-1], best.y[:-1], best.error)

    def _judged(self, P: Any, q: Array, h: Array, u: Array, s: Array, y: Array) -> Solution:
        """Measure a point with s in the cones and y in their duals."""
        if not all(np.isfinite(part).all() and largest(part) < 1 / EPSILON for part in (u, s, y)):
            return Solution("failed", u, s, y)
        # A large multiplier makes the answer sensitive to its constraint, and a far bound does not.
        primal = largest((self._G @ u + s - h) / np.maximum(np.abs(s), 1.0)) * max(largest(y), 1.0)
        dual = largest(P.data * u + q + self._transpose @ y)
        return Solution("solved", u, s, y, max(primal, dual, _LEAST_ERROR))

    @cached_property
    def _for_clarabel(self) -> tuple[Indices, Any, list[Any]]:
        import clarabel

        order, cones = np.arange(self._G.shape[0]), []
        for cone, rows in self._blocks:
            if cone.kind == "psd":  # Clarabel reads the triangle by columns.
                order[rows] = rows.start + np.lexsort(np.triu_indices(cone.order))
            make, *arguments = {
                "zero": (clarabel.ZeroConeT, cone.rows),
                "orthant": (clarabel.NonnegativeConeT, cone.rows),
                "soc": (clarabel.SecondOrderConeT, cone.rows),
                "psd": (clarabel.PSDTriangleConeT, cone.order),
                "exp": (clarabel.ExponentialConeT,),
                "power": (clarabel.PowerConeT, cone.power),
            }[cone.kind]
            cones.append(make(*arguments))
        return order, sparse.csc_matrix(self._G[order]), cones

    def _clarabel(self, P: Any, q: Array, h: Array) -> Solution:
        import clarabel

        order, G, cones = self._for_clarabel
        result = clarabel.DefaultSolver(P, q, G, h[order], cones, clarabel_settings()).solve()
        check_time()
        u, s, y = np.array(result.x), np.empty(len(h)), np.empty(len(h))
        s[order], y[order] = result.s, result.z
        if result.status == clarabel.SolverStatus.PrimalInfeasible:
            return Solution("infeasible", u, s, y)
        if result.status == clarabel.SolverStatus.DualInfeasible:
            return Solution("unbounded", u, s, y)
        if is_infeasible(result.status):
            return Solution("failed", u, s, y)
        found = self._judged(P, q, h, u, s, y)
        if found.status == "failed":
            return found
        return Solution("solved", u, s, y, max(found.error, math.sqrt(abs(s @ y))))

    @cached_property
    def _for_scs(self) -> tuple[Indices, Any, dict[str, Any]]:
        blocks = sorted(self._blocks, key=lambda block: _SCS_ORDER.index(block[0].kind))
        order = np.concatenate([np.arange(rows.start, rows.stop) for _, rows in blocks])
        of = {kind: [cone for cone, _ in blocks if cone.kind == kind] for kind in _SCS_ORDER}
        cones = {
            "z": sum(cone.rows for cone in of["zero"]),
            "l": sum(cone.rows for cone in of["orthant"]),
            "q": [cone.rows for cone in of["soc"]],
            "s": [cone.order for cone in of["psd"]],
            "ep": len(of["exp"]),
            "p": [cone.power for cone in of["power"]],
        }
        return order, sparse.csc_matrix(self._G[order]), cones

    def _scs(
        self, P: Any, q: Array, h: Array, accuracy: float, start: Solution | None, limit: int
    ) -> Solution:
        import scs

        order, G, cones = self._for_scs
        set_up = partial(
            scs.SCS, {"P": P, "A": G, "b": h[order], "c": q}, cones, verbose=False, max_iters=limit,
            eps_abs=accuracy, eps_rel=0.0, eps_infeas=_CERTIFICATE, normalize=False, scale=1.0,
        )  # fmt: skip
        if start is None or start.status != "solved":
            result = solve_with_scs(set_up, False)
        else:
            result = solve_with_scs(set_up, True, start.u, start.y[order], start.s[order])
        u, s, y = result["x"], np.empty(len(h)), np.empty(len(h))
        s[order], y[order] = result["s"], result["y"]
        status = result["info"]["status_val"]
        if status in (scs.SOLVED, scs.SOLVED_INACCURATE):
            return self._judged(P, q, h, u, s, y)
        proved = {scs.INFEASIBLE: "infeasible", scs.UNBOUNDED: "unbounded"}
        return Solution(proved.get(status, "failed"), u, s, y)  # type: ignore[arg-type]
