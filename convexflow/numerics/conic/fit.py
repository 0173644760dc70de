"""Least squares on a conic form, in units where the answer has size 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from convexflow.accuracy import CONIC
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.conic.certificates import proves_unbounded
from convexflow.numerics.conic.form import ConicForm
from convexflow.numerics.conic.solvers import FAR, FINEST, SOLVERS, Program, Solution
from convexflow.operators import LinearMap

# An answer of a size outside [unit / _MISFIT, unit·_MISFIT] is found again in its own size.
_MISFIT = 30.0
# Where a value cancels, its gap is relative to _CANCELLED·(the size of x), for the solver's noise.
_CANCELLED = 1e-5


@dataclass(frozen=True)
class Scaled:
    """A solution in units of `length` for u and of `force` for the gradient of the objective.

    Where the unit is too long for the answer, the solution's error was raised by `coarseness`.
    """

    solution: Solution
    length: float
    force: float
    coarseness: float = 1.0

    @property
    def residual(self) -> float:
        """The error relative to the units, and not to the answer."""
        return self.solution.error / self.coarseness

    @property
    def gap(self) -> float:
        """The estimated error of the objective."""
        return self.solution.gap * self.length * self.force

    @property
    def u(self) -> Array:
        """The variables, with exact zeros for those that are only the solver's noise."""
        u = self.solution.u
        return np.where(np.abs(u) <= FINEST, 0.0, self.length * u)


def solve_in_units(
    form: ConicForm, solve: Callable[[float], Scaled], pull: float, guess: float = 0.0
) -> Scaled:
    """Call `solve` with a unit of length, until that unit is near the size of the answer.

    `pull` is the length that the objective suggests, or 0. The constraints suggest the largest
    and the least of their constants, and a proof counts only in the unit that can show it: that
    of no point in the constraints' own, and that of no minimum in the largest.
    """
    constants = np.abs(form.h[form.h != 0])
    reach = largest(constants)
    least = min((v for v in (pull, constants.min(initial=reach)) if v), default=1.0)
    units = list(dict.fromkeys(float(v) for v in (guess, reach, pull, least) if v))
    tried: list[Scaled] = []
    growth = math.inf
    while units and len(tried) < 8:
        found = solve(units.pop(0))
        status = found.solution.status
        if status == "infeasible" and found.length == reach:
            return found
        if status == "unbounded" and found.length >= max(reach, pull):
            return found
        if status == "solved":
            # x sets the unit. An auxiliary variable may idle far out, short of a moved bound.
            size, extent = max(largest(found.u[: form.size]), least), largest(found.u)
            is_usable = found.solution.error <= CONIC.refuse_above
            if size > found.length * _MISFIT or extent > 0.9 * FAR * found.length:
                # Where the constants no longer count, an answer grows with its unit for ever.
                is_free = not pull and reach < found.length / _MISFIT
                if is_free and size > growth * found.length / 2 and is_usable:
                    return found
                units.insert(0, max(size, extent))
                found, growth = _failed(found), size / found.length
            elif max(size, min(extent, size * _MISFIT**2)) < found.length / _MISFIT:
                units.insert(0, size)
            elif is_usable:
                return found
            elif size > 2 * found.length:
                units.append(size)
        tried.append(found)
    best = min(tried, key=lambda found: found.solution.error * found.length)
    size = max(largest(best.u[: form.size]), min(pull, reach) or max(reach, least))
    coarseness = max(best.length / size, 1.0)
    error = best.solution.error * coarseness
    if error <= CONIC.refuse_above:
        return replace(best, solution=replace(best.solution, error=error), coarseness=coarseness)
    return _failed(best)


def least_length(form: ConicForm, x: Array) -> float:
    """Return the length by which to judge the gap at x, where the value itself is near 0."""
    constants = np.abs(form.h[form.h != 0])
    if not len(constants):
        return 0.0
    # Far out along an asymptote, any gap is small beside x.
    return max(float(constants.min()), _CANCELLED * min(largest(x), largest(constants)))


def _failed(found: Scaled) -> Scaled:
    return replace(found, solution=replace(found.solution, status="failed", error=math.inf))


def unit_matrix(A: LinearMap) -> tuple[sparse.csc_array, float]:
    """Return A divided by its largest column norm, as a sparse array, and that norm."""
    size = largest(A.column_norms) or 1.0
    return sparse.csc_array(A.matrix if A.is_sparse else A.dense("A conic solver")) / size, size


def maximize(form: ConicForm, w: Array) -> Scaled:
    """Maximise ⟨w, u⟩, for a w whose largest entry is 1 or 0."""
    return maxima(form, w)[0]


def maxima(form: ConicForm, w: Array) -> list[Scaled]:
    """Return the result of `maximize`, and then each solution that was found on the way."""
    program, q = Program(form), -form.padded(w)
    tried: list[Scaled] = []

    def solve(length: float) -> Scaled:
        solution = program.solve(np.zeros(len(q)), q, form.h / length)
        tried.extend(Scaled(other, length, 1.0) for other in solution.others)
        return Scaled(solution, length, 1.0)

    return [solve_in_units(form, solve, 0.0), *tried]


class Fit:
    """Minimise τ·½‖Ax − b‖² − ⟨w, x⟩ over a form, for one w and τ after another."""

    def __init__(
        self, form: ConicForm, A: LinearMap, b: Array, w: Array, solver: str = SOLVERS[0]
    ) -> None:
        """Set up the program for tilts whose entries have about the sizes of those of `w`."""
        matrix, self.gain = unit_matrix(A)
        sizes = np.maximum(A.column_norms / self.gain, np.abs(w) / (largest(w) or 1.0))
        form, self._units = form.in_units(1 / np.where(sizes > 0, sizes, 1.0))
        matrix = matrix @ sparse.diags_array(self._units)
        # The fitted values are variables of their own, so AᵀA is never formed.
        n, spare = len(b), form.variables - form.size
        rows = sparse.hstack([matrix, sparse.csc_array((n, spare)), -sparse.eye_array(n)])
        self._form, self._target = form.with_equalities(rows, np.zeros(n)), b / self.gain
        self._program = Program(self._form, solver)
        self._length = 0.0

    def solve(self, w: Array, tau: float, accuracy: float = 0.0) -> tuple[Array, Scaled]:
        """Return x and the whole solution, with an error of about `accuracy` in the gradient."""
        form, n, weight = self._form, len(self._target), tau * self.gain * self.gain
        q, d = -form.padded(w * self._units), np.zeros(form.variables)
        q[-n:] = -weight * self._target

        def solve(length: float) -> Scaled:
            force = max(largest(q), weight * length)
            d[-n:] = weight * length / force
            solution = self._program.solve(d, q / force, form.h / length, accuracy / force)
            return Scaled(solution, length, force)

        pull = largest(self._target) or largest(w) / weight
        found = solve_in_units(form, solve, pull if math.isfinite(pull) else 0.0, self._length)
        self._length = found.length
        if found.solution.status == "unbounded":
            # A ray must keep the fitted values.
            ray = form.padded(found.solution.u[:-n])
            found = found if proves_unbounded(form, w * self._units, ray) else _failed(found)
        return found.u[: form.size] * self._units, found

    def relative_gap(self, w: Array, found: Scaled) -> float:
        """Return the duality gap of a solve with τ = 1, relative to the terms of the objective."""
        x, fitted = found.u[: self._form.size], found.u[-len(self._target) :]
        tilt, least = w * self._units, least_length(self._form, x)
        size = self.gain * max(norm(self._target), norm(fitted), least)
        terms = max(size * size, abs(float(tilt @ x)), largest(tilt) * least)
        return found.gap / terms if 0 < terms < math.inf else 0.0
