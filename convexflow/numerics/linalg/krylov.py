"""Preconditioned conjugate gradients."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from convexflow.deadline import check_time
from convexflow.inputs import Array, largest


def conjugate_gradients(
    apply: Callable[[Array], Array],
    right: Array,
    reduction: float,
    limit: int,
    precondition: Callable[[Array], Array] = np.asarray,
    *,
    measure: Callable[[Array], float] | None = None,
    on_step: Callable[[float], None] | None = None,
) -> tuple[Array, bool]:
    """Solve Hx = right from x = 0. Return x, and whether the residual r fell by `reduction`.

    It takes at most `limit` products with H, and measures r by `measure`, or by √⟨r, Pr⟩ for the
    preconditioner P. H is positive semidefinite; or `right` has a row for each of several systems,
    which need a `measure` and may be complex symmetric, as no product here conjugates.

    `on_step` gets the α of each update x += α·d, where d was the last argument of `apply`.
    """
    is_single, scale = right.ndim == 1, largest(right) or 1.0
    dot: Any = np.dot if is_single else _row_products
    divide: Any = operator.truediv if is_single else _quotients
    x, residual = np.zeros_like(right), right / scale
    direction = precondition(residual)
    energy = dot(residual, direction)
    size = measure(residual) if measure else abs(energy) ** 0.5
    goal = reduction * size
    for _ in range(limit):
        check_time()
        if not size > goal:
            break
        image = apply(direction)
        curvature = dot(direction, image)
        if is_single and curvature <= 0:
            break
        length = divide(energy, curvature)
        x += length * direction
        residual = residual - length * image
        if on_step:
            on_step(scale * length)
        smoothed = precondition(residual)
        before, energy = energy, dot(residual, smoothed)
        direction = smoothed + divide(energy, before) * direction
        size = measure(residual) if measure else abs(energy) ** 0.5
    return scale * x, bool(size <= goal)


def _row_products(first: Array, second: Array) -> Any:
    return (first * second).sum(axis=1, keepdims=True)


def _quotients(top: Array, bottom: Array) -> Any:
    """Divide, with 0 / 0 = 0: a system that is solved stays where it is."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(top / bottom)
