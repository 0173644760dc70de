"""The laws of a loss: its value, slope and curvature must describe one convex function."""

from collections.abc import Callable

import numpy as np

from convexflow.errors import OracleError
from convexflow.inputs import EPSILON, Array, as_count, describe, largest
from convexflow.losses import Loss, as_datafit
from convexflow.losses.users import UsersTerms
from convexflow.testing.report import Report

# A curvature is checked against a difference of the slope with the step _WIDTH·(the unit of u).
_WIDTH = 1e-4
# Their relative difference may be _CURVATURE_TOL: far above the error of that quotient, and below
# any wrong formula.
_CURVATURE_TOL = 1e-3
# Newton's method and separable data take u as far as _FAR·min(unit, 1), where e^u is still finite.
_FAR = 100.0
# Two calls at one point agree to the relative error _SAME: room for sums in another order.
_SAME = 1e-12


def check_loss(loss: Loss, *, samples: int = 30, seed: int = 0) -> Report:
    """Test that `value`, `slope` and `curvature` describe one convex, differentiable function.

    Parameters
    ----------
    loss : Loss
    samples : int
        The number of points u, which are drawn around 0, on the scale over which the slope changes.
    seed : int
        That of the draws.

    Returns
    -------
    Report
        The laws that held, and those that do not apply.

    Raises
    ------
    AssertionError
        If a law is broken. It names the law, and shows the point.

    Examples
    --------
    >>> import convexflow as cf
    >>> report = cf.testing.check_loss(cf.Logistic([[1, 2], [3, 4]], [0, 1]))
    >>> report.passed["slope_is_gradient_of_convex_value"], report.skipped
    (30, {})
    """
    samples, seed = as_count(samples, "samples"), as_count(seed, "seed", minimum=0)
    report, name = Report(repr(loss)), "methods_are_usable"
    try:
        rows = as_datafit(loss).A.shape[0]
        shape = (height, rows // height) if (height := loss.A.shape[0]) < rows else (rows,)
        terms = UsersTerms(type(loss).__name__, shape, loss.value, loss.slope, loss.curvature)
        report.passed[name] = 1
        for name, law in _LAWS.items():
            for u, direction in terms.samples(seed, samples):
                law(terms, u, direction)
            report.passed[name] = samples
    except OracleError as error:
        raise AssertionError(f"{loss!r} breaks the law {name}: {error}") from None
    return report


def _is_repeatable(terms: UsersTerms, u: Array, direction: Array) -> None:
    def answers(point: Array) -> Array:
        return np.append(terms.residual(point), terms.value(point))

    first, _, again = answers(u), answers(u + direction), answers(u)
    if (np.abs(again - first) > _SAME * (np.abs(first) + largest(first[:-1]))).any():
        raise OracleError(f"two calls at u = {describe(u)} gave different results.")


def _is_finite(terms: UsersTerms, u: Array, direction: Array) -> None:
    for point in (u, direction * (_FAR * min(terms.unit, 1.0) / (largest(direction) or 1.0))):
        for what, found in (("value", terms.value(point)), ("slope", terms.residual(point))):
            if not np.isfinite(found).all():
                raise OracleError(
                    f"{what} is not finite at u = {describe(point)}. Write it so that it does not "
                    "overflow, as numpy.logaddexp and scipy.special.expit do."
                )


def _has_curvature(terms: UsersTerms, u: Array, direction: Array) -> None:
    """Compare with the slope's rise on each side, which differ where the curvature jumps."""
    width, given, v = _WIDTH * terms.unit, terms.curvature(u), terms.residual(u)
    # Where the rows are coupled, only one may move.
    moved = np.full(len(u), True) if terms.is_separable else np.arange(len(u)) == direction.argmax()
    sides = [(v - terms.residual(u + step * moved)) / step for step in (width, -width)]
    low, high = np.minimum(*sides), np.maximum(*sides)
    slack = _CURVATURE_TOL * high + 1e3 * EPSILON * (largest(v) + given * np.abs(u)) / width
    if (wrong := moved & ((given < low - slack) | (given > high + slack))).any():
        i = int(wrong.argmax())
        raise OracleError(
            f"curvature is {given[i]:.6g} in row {i}, where u = {u[i]:.6g}, but slope rises at the "
            f"rate {(low[i] + high[i]) / 2:.6g}. Mend it, or leave it out."
        )


_LAWS: dict[str, Callable[[UsersTerms, Array, Array], None]] = {
    "results_are_finite": _is_finite,
    "results_are_repeatable": _is_repeatable,
    "slope_is_gradient_of_convex_value": UsersTerms.require_consistent,
    "curvature_is_derivative_of_slope": _has_curvature,
}
