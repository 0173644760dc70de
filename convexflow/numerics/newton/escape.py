"""Whether a loss falls for ever along a ray of a set, so that it has no minimiser there.

Newton's method then moves the fitted values by about one unit at each step, without end. It does so
for a while on data that is only nearly separable too, so the verdict rests on a ray.
"""

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from convexflow.deadline import check_time
from convexflow.errors import AssumptionError, ConvergenceError
from convexflow.inputs import Array, Mask, largest, norm
from convexflow.losses.terms import Recession, Terms
from convexflow.numerics.tolerances import FORMULA
from convexflow.operators import LinearMap

# A Newton step is long if ‖Δu‖∞ ≥ _LONG·unit, for the unit of the loss.
_LONG = 0.3
# A ray is looked for after SUSPECT long steps. A fit from a cold start takes fewer.
SUSPECT = 10
# A ray may violate its inequalities by _OVERLAP·(its largest margin). Two classes that overlap by
# less count as separable.
_OVERLAP = 1e-10
# A row that must stay fixed may move by _FIXED·(its terms): √_OVERLAP, as along a curved set.
_FIXED = 1e-5
# For columns of length 1, a singular value below _NEGLIGIBLE·σ_max is rounding.
_NEGLIGIBLE = 1e-13
# With no formula for the rays, f is compared at u + t·Δu for t = 0, _FAR and 2·_FAR.
_FAR = 1e4
# That is done once a step lowers f by at most _SPENT·unit·‖∇f(0)‖₁, or has ‖Δu‖∞ ≥ _RUNAWAY·unit,
# as where f is linear.
_SPENT, _RUNAWAY = 1e-11, 1e5
# Lawson and Hanson's method gets _PIVOTS_EACH·m pivots for m inequalities.
_PIVOTS_EACH = 30
# A turn takes in _ROWS_EACH inequalities for each variable.
_ROWS_EACH = 3


class NoMinimiser(AssumptionError):
    """The loss has no minimiser on a set. `x` is a flat point of the set, far along the way."""

    def __init__(self, message: str, x: Array | None = None) -> None:
        super().__init__(message)
        self.x = x


def is_long(terms: Terms, move: Array) -> bool:
    """Return whether a move of u is long enough to change the slope of f by much of itself."""
    return largest(move) >= _LONG * terms.unit


def margin_and_violation(cone: Recession, move: Array) -> tuple[float, float]:
    """Return the largest margin of a move of u, and how far the move is outside the cone."""
    margins = cone.margins @ move
    return margins.max(initial=0.0), max(-margins.min(initial=0.0), largest(cone.fixed @ move))


def is_escape(cone: Recession, A: LinearMap, ray: Array) -> bool:
    """Return whether f(Ax) falls for ever along a ray of x."""
    top, violation = margin_and_violation(cone, A.apply(ray))
    is_inside = top > _OVERLAP * largest(A.column_norms * ray) and violation <= _OVERLAP * top
    return bool(is_inside) and not moves_fixed_rows(cone, A, ray)


def moves_fixed_rows(cone: Recession, A: LinearMap, ray: Array) -> bool:
    """Test each row in its own units: that of a weak ridge is far shorter than the others."""
    lengths = np.where(A.column_norms > 0, A.column_norms, 1.0)
    probes = np.random.default_rng(0).standard_normal((len(ray), 2)) / lengths[:, None]
    terms = largest(A.column_norms * ray) * (abs(cone.fixed) @ np.abs(A.apply(probes)).sum(axis=1))
    return bool((np.abs(cone.fixed @ A.apply(ray)) > _FIXED * terms).any())


def has_escape(cone: Recession, B: Array, rises: Mask, falls: Mask, E: Array | None = None) -> bool:
    """Return whether f falls for ever along some Bd with Ed = 0.

    dⱼ may be positive where `rises`, and negative where `falls`. The sum c of the margins is
    positive on just those rays, so they exist if c has a projection on their cone that is not 0.
    """
    if not cone.margins.shape[0] or not B.shape[1]:
        return False
    lengths = np.linalg.norm(B, axis=0)
    lengths[lengths == 0] = largest(lengths) or 1.0
    B, count = B / lengths, cone.margins.shape[0]
    one_sided = np.flatnonzero(rises != falls)
    signs = np.zeros((len(one_sided), len(lengths)))
    signs[np.arange(len(one_sided)), one_sided] = np.where(rises[one_sided], 1.0, -1.0)
    rows = _unit_rows(np.vstack([cone.margins @ B, signs]))
    fixed = _unit_rows(np.vstack([cone.fixed @ B, *([] if E is None else [E / lengths])]))
    if len(fixed):
        triangle = np.linalg.qr(fixed, mode="r")
        rows = rows @ linalg.null_space(triangle, rcond=_NEGLIGIBLE)
        rows[np.linalg.norm(rows, axis=1) <= _OVERLAP] = 0.0
    ray = rows[:count].sum(axis=0)
    # The first projection has the rounding of c. The second keeps a true ray, and removes noise.
    for _ in range(2):
        if not (length := norm(ray)):
            return False
        ray = _onto_cone(rows, ray / length)
    values = rows @ ray
    top = values[:count].max()
    return bool(top > _OVERLAP and -values.min() <= max(_OVERLAP * top, _NEGLIGIBLE / 10))


def _onto_cone(rows: Array, ray: Array) -> Array:
    """Project a unit vector on rows·d ≥ 0. Few are active, so violated rows come in by turns."""
    chosen, point, noise = np.zeros(len(rows), dtype=bool), ray, FORMULA
    while True:
        check_time()
        values = np.where(chosen, 0.0, rows @ point)
        worst = np.argsort(values)[: _ROWS_EACH * len(ray)]
        if not len(worst := worst[values[worst] < -noise]):
            return point
        chosen[worst] = True
        part = rows[chosen]
        try:
            weights = nnls(part.T, -ray, maxiter=_PIVOTS_EACH * len(rows))[0]
        except RuntimeError as error:
            raise ConvergenceError(
                "The data is too nearly separable to tell if the loss has a minimiser. Add a ridge."
            ) from error
        point, noise = ray + weights @ part, FORMULA * (1 + weights.sum())


def _unit_rows(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1.0))


def is_spent(terms: Terms, force: Array, fall: float, move: Array) -> bool:
    """Return whether a long step, which lowers the loss by `fall`, leaves nothing to wait for."""
    is_flat = fall <= _SPENT * terms.unit * float(np.abs(force).sum())
    return is_flat or largest(move) >= _RUNAWAY * terms.unit


def keeps_falling(terms: Terms, u: Array, move: Array, tilt: float = 0.0) -> bool:
    """Return whether f(u + t·move) − t·tilt is below f(u), and no higher at a t twice as far.

    A loss that is flat beyond a point, as a squared hinge is, has a slope of 0 where it is.
    """
    if not is_long(terms, move) or not terms.residual(u) @ move + tilt > 0:
        return False
    now, far, farther = (terms.value(u + t * move) - t * tilt for t in (0.0, _FAR, 2 * _FAR))
    # A formula such as log(1 + e^u) − yu cancels, with an error that grows with u.
    noise = FORMULA * (abs(now) + _FAR * float(np.abs(terms.residual(0 * u)) @ np.abs(move)))
    return bool(far <= now + noise and farther <= far + noise)
