"""The two errors of a path, summed over its steps, and whether they meet `tol`.

Flows do not move apart, so local errors at most add up. They also fade, which is not counted. The
bound, from docs/internals/error-bound.md, has over a step e⁺ = (e² + 2∫gap)^½ + ∫‖defect‖ in z.

The estimate adds errors as vectors where their directions are known, and as noise where not.
Implicit steps and the spectral ODE enter each step's predictor error, what two straight lines miss
at a jump, and the inner solver's error. Collocation and the ODE on groups enter their defects, and
steps of first order their length times the change of w′. A method with passes enters the distance
of two.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from convexflow.flows.piece import StepError
from convexflow.flows.problem import Problem
from convexflow.flows.start import dual_extent
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, TIE
from convexflow.operators import LinearMap
from convexflow.sets.description import describe_set

# A sum of local errors may be PESSIMISM times the true error, so only a larger one shows a fault.
PESSIMISM = 100.0
# A bound that is read takes ‖A‖ from a dense Gram matrix if that needs at most _GRAM_WORK products.
_GRAM_WORK = 2**33


@dataclass(frozen=True)
class Shortfall:
    """w is accurate only to `accuracy`, relative to its size.

    If `may_retry`, the next route is tried: the cause is not rounding, which all routes share. If
    `is_refused`, the run is too far off to be returned with a warning.
    """

    accuracy: float
    cause: str
    may_retry: bool = False
    is_refused: bool = False

    def message(self, tol: float) -> str:
        reached = (
            f": the flow reached about {self.accuracy:.1e}" if self.accuracy < math.inf else ""
        )
        return f"tol = {tol:g} was not reached{reached}. {self.cause}"


class Ledger:
    """The errors of one run, whose start was moved by `offset` to make it valid.

    Attributes
    ----------
    size : float
        The largest entry of w so far.
    drift : float
        The bound on the error in z.
    measured : float or None
        The error of w as two runs have shown it, which takes the place of the sum.
    limit : Shortfall or None
        The accuracy that the method knows it has not passed.
    """

    def __init__(self, problem: Problem, offset: float = 0.0) -> None:
        self._problem, self._offset, self._is_empty = problem, offset, True
        self.size = 0.0
        self.measured: float | None = None
        self.limit: Shortfall | None = None
        self._sum: Array | None = None
        self._largest_sum = self._scatter = self._peak = self._rounding = 0.0
        # `_at_node` is the bound at the last node alone.
        self._at_node = self.drift = 0.0

    def add(self, error: StepError) -> None:
        if error.local is not None:
            # Along a smooth curve these often cancel.
            self._sum = error.local if self._sum is None else self._sum + error.local
            self._largest_sum = max(self._largest_sum, norm(self._sum))
        self._scatter = math.hypot(self._scatter, error.scatter)
        self._peak = max(self._peak, error.peak)
        self._rounding = max(self._rounding, error.rounding)
        self._at_node = math.hypot(self._at_node, error.root_gap) + error.defect
        drift = self._at_node + error.chord
        self.drift = math.inf if math.isnan(drift) else max(self.drift, drift)
        self._is_empty = False

    def refute(self, error: float) -> None:
        """Enter an error that the check has seen and the method has not. That voids its bound."""
        self.measured, self.drift = max(self._steps(), error), math.inf

    def then(self, offset: float, later: "Ledger") -> "Ledger":
        """Return the errors of this run and of one that starts `offset` from its end."""
        both = Ledger(self._problem, self._offset + offset + later._offset)
        both.add(
            StepError(
                peak=self._steps() + later._steps(),
                rounding=self._rounding + later._rounding,
                root_gap=self.drift + later.drift,
            )
        )
        both.size, both.limit = max(self.size, later.size), later.limit
        return both

    def magnified(self, problem: Problem, gain: float) -> "Ledger":
        """Return the errors of a flow with the same z, whose w is at most `gain` times this."""
        other = Ledger(problem, gain * self._offset)
        other.add(
            StepError(
                peak=gain * self._steps(), rounding=gain * self._rounding, root_gap=self.drift
            )
        )
        other.size, other.limit = self.size, self.limit
        return other

    def _steps(self) -> float:
        if self.measured is not None:
            return self.measured
        return math.inf if self._is_empty else self._largest_sum + self._scatter + self._peak

    @property
    def estimate(self) -> float:
        """The likely largest ‖w − true w‖₂."""
        return self._steps() + self._offset + self._rounding

    @property
    def bound(self) -> float | Callable[[], float]:
        """A bound on the same, or what computes it."""
        if self._is_empty or self.drift == math.inf or not self._problem.loss.is_quadratic:
            return math.inf
        return partial(_bound, self._problem.loss.A, self.drift, self._offset + self._rounding)

    def capped_estimate(self) -> float:
        """Return the lesser of the estimate and the bound."""
        estimate, bound = self.estimate, self.bound
        # ‖A‖ is at least the length of a column, so it is seldom needed here.
        if not callable(bound) or estimate <= self.drift * largest(self._columns):
            return estimate
        return min(estimate, bound())

    @property
    def _columns(self) -> Array:
        return self._problem.loss.A.column_norms

    def shortfall(self) -> Shortfall | None:
        """Hold what is known of the error against tol. A fixed step sets its own accuracy."""
        problem, estimate = self._problem, self.estimate
        if problem.step is not None:
            return None
        if self.limit is not None and (self.limit.is_refused or self.limit.accuracy > problem.tol):
            return self.limit
        # The estimate is a length over d entries, and tol is for one entry.
        scale = self.size * math.sqrt(len(problem.w0))
        if estimate <= max(PESSIMISM * problem.tol, TIE) * scale or not scale:
            return None
        return Shortfall(
            estimate / scale,
            f"The steps may have missed tol: error_estimate is {estimate:.1e}, and the largest "
            f"entry of w is {self.size:.3g}. Scale the columns of A alike, or compare with a flow "
            "at a smaller tol.",
        )


def is_noise(problem: Problem, trajectory: Trajectory, ledger: Ledger) -> bool:
    """Return whether the true w stays at 0, so that the computed one has no relative error.

    A w that is no larger than its error does not show that. The flow must also start from a
    gradient that is zero to tol, and its error must be small beside a dual ball that has a size.
    """
    error, loss, K = ledger.estimate, problem.loss, problem.description.support_of
    if problem.w0.any() or not ledger.size <= PESSIMISM * error < math.inf:
        return False
    level = max(problem.tol, DOUBTFUL)
    velocity = loss.A.adjoint(loss.residual(trajectory.primal(np.zeros(1))[0]))
    if (np.abs(velocity) > level * norm(loss.force) * loss.A.column_norms).any():
        return False
    return K is None or not error or describe_set(K).cone or error <= level * dual_extent(problem)


def _bound(A: LinearMap, drift: float, constant: float) -> float:
    return spectral_norm(A) * drift + constant


def spectral_norm(A: LinearMap) -> float:
    """Bound ‖A‖, more sharply than `A.norm` does on a large dense matrix."""
    frobenius, (short, long) = norm(A.column_norms), sorted(A.shape)
    if A.norm < frobenius or not (A.is_dense and frobenius) or short**2 * long > _GRAM_WORK:
        return A.norm
    unit = A.dense() / frobenius
    gram = unit @ unit.T if A.shape[0] == short else unit.T @ unit
    return frobenius * math.sqrt(np.linalg.eigvalsh(gram)[-1])


def rounding_of_dual(problem: Problem, z_size: float) -> float:
    """Return the rounding error of w0 + Aᵀz, in a z of that length."""
    return 2 * FORMULA * (norm(problem.w0) + problem.loss.A.norm * z_size)
