"""Calls to Clarabel and SCS, judged by residuals that are measured here."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import sparse

from convexflow.accuracy import CONIC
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


@dataclass(frozen=True)
class _Tuning:
    """One way to run Clarabel."""

    # To split a sparse matrix into cliques is faster, but the multiplier's completion loses digits.
    chordal: bool = False
    step_fraction: float = 0.99
    equilibrate: bool = True
    # Whether to divide the objective by the multiplier found so far. Clarabel leaves the product of
    # that and its regularisation, 1e-8, as a residual.
    rescale: bool = False


# These are tried in turn, until an answer needs no warning.
_TUNINGS = (
    _Tuning(chordal=True),
    _Tuning(step_fraction=0.8, rescale=True),
    _Tuning(step_fraction=0.8),
    _Tuning(equilibrate=False),
)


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
    unless the status is ``"solved"``, which promises nothing more than that `error`. `gap`
    estimates the error of the objective. The other statuses are claims, with u or y to check.
    `others` are all that were found on the way: one with a larger error may have a smaller gap.
    """

    status: Literal["solved", "infeasible", "unbounded", "failed"]
    u: Array
    s: Array
    y: Array
    error: float = math.inf
    gap: float = math.inf
    others: tuple["Solution", ...] = ()


def _best(found: list[Solution]) -> Solution:
    return min(found, key=lambda solution: (solution.error, solution.status == "failed"))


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
        given, accuracy = np.append(h, 1.0), max(accuracy, FINEST)
        h = np.minimum(given, self._caps)
        places = np.arange(len(d) + 1)
        P = sparse.csc_matrix((d, places[:-1], places), shape=(len(d), len(d)))
        if self._solver == "scs":
            found = [self._scs(P, q, h, accuracy, self._last, _ALONE)]
        else:
            found = self._tuned(P, q, h, accuracy)
        self._last = _best(found)

        def as_given(one: Solution) -> Solution:
            # A multiplier that rests on a cap proves nothing about the bound that was given.
            gap = one.gap + largest(one.y[h < given]) * max(largest(one.u), 1.0)
            return replace(one, s=one.s[:-1], y=one.y[:-1], gap=gap)

        solved = (as_given(one) for one in found if one.status == "solved")
        return replace(as_given(self._last), others=tuple(solved))

    def _tuned(self, P: Any, q: Array, h: Array, accuracy: float) -> list[Solution]:
        """Return Clarabel's answers and their refinements, up to the first that is accepted."""
        found: list[Solution] = []
        multiplier = 1.0
        for tuning in _TUNINGS:
            if tuning.rescale and multiplier == 1:
                continue
            first = self._clarabel(P, q, h, tuning, multiplier if tuning.rescale else 1.0)
            found.append(first)
            if first.status in ("infeasible", "unbounded"):
                break
            # An answer that is far from size 1 needs another unit, and not another setting.
            is_lost = first.status == "solved" and largest(first.u) > FAR**2
            if first.error > accuracy and not is_lost:
                found.append(self._scs(P, q, h, accuracy, first, _REFINING))
            if first.status == "solved" and not CONIC.accepts(found[-1].gap, accuracy):
                found.append(self._with_own_slack(P, q, h, first))
            best = _best(found)
            is_claim = best.status in ("infeasible", "unbounded")
            if is_lost or is_claim or CONIC.accepts(best.error, accuracy):
                break
            if best.status == "solved":
                multiplier = min(max(largest(best.y), 1.0), FAR**2)
        return found

    def _judged(self, P: Any, q: Array, h: Array, u: Array, s: Array, y: Array) -> Solution:
        """Measure a point with s in the cones and y in their duals."""
        if not all(np.isfinite(part).all() and largest(part) < 1 / EPSILON for part in (u, s, y)):
            return Solution("failed", u, s, y)
        excess, gradient = self._G @ u + s - h, P.data * u + q + self._transpose @ y
        # A large multiplier makes the answer sensitive to its constraint, and a far bound does not.
        primal, dual = largest(excess / np.maximum(np.abs(s), 1.0)), largest(gradient)
        error = max(primal * max(largest(y), 1.0), dual, _LEAST_ERROR)
        # The two objectives differ by ⟨s, y⟩ + ⟨u, gradient⟩ − ⟨y, excess⟩. A solver can balance
        # these terms far from the optimum, so each counts. The exact u and y may have size 1.
        gap = abs(s @ y) + abs(u) @ abs(gradient) + abs(y) @ abs(excess) + primal + dual
        return Solution("solved", u, s, y, error, float(gap))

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

    def _clarabel(self, P: Any, q: Array, h: Array, tuning: _Tuning, force: float) -> Solution:
        import clarabel

        order, G, cones = self._for_clarabel
        settings = clarabel_settings()
        settings.chordal_decomposition_enable = tuning.chordal
        settings.max_step_fraction = tuning.step_fraction
        settings.equilibrate_enable = tuning.equilibrate
        result = clarabel.DefaultSolver(P / force, q / force, G, h[order], cones, settings).solve()
        check_time()
        u, s, y = np.array(result.x), np.empty(len(h)), np.empty(len(h))
        s[order], y[order] = result.s, force * np.array(result.z)
        if result.status == clarabel.SolverStatus.PrimalInfeasible:
            return Solution("infeasible", u, s, y)
        if result.status == clarabel.SolverStatus.DualInfeasible:
            return Solution("unbounded", u, s, y)
        if is_infeasible(result.status):
            return Solution("failed", u, s, y)
        return self._judged_inside(P, q, h, u, s, y)

    def _judged_inside(self, P: Any, q: Array, h: Array, u: Array, s: Array, y: Array) -> Solution:
        """Measure an interior point, which may be the root of its gap from the answer."""
        found = self._judged(P, q, h, u, s, y)
        if found.status == "failed":
            return found
        return replace(found, error=max(found.error, math.sqrt(abs(s @ y))))

    def _with_own_slack(self, P: Any, q: Array, h: Array, found: Solution) -> Solution:
        """Clarabel's slack of a matrix can be far rougher than h − Gu, moved into the cone."""
        s, left = found.s.copy(), h - self._G @ found.u
        for cone, rows in self._blocks:
            if cone.kind == "psd":
                s[rows] = left[rows] + cone.shortfall(left[rows]) * cone.center()
        return self._judged_inside(P, q, h, found.u, s, found.y)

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
