"""Anderson mixing, which speeds up a fixed-point iteration p ← p + r(p)."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from convexflow.inputs import Array

# `Anderson` keeps _MEMORY differences. More cost a pass over memory each, and gain little.
_MEMORY = 10
# Its normal equations get the ridge _RIDGE·(trace + ‖r‖²): old differences are nearly dependent.
_RIDGE = 1e-6


def secant_weights(secants: Array, residual: Array, ridge: Array) -> Array:
    """Return the γ that minimises ‖r − Σ γⱼ·secantsⱼ‖² + Σ (ridgeⱼ·γⱼ)², for a positive ridge."""
    system = np.vstack([secants.T, np.diag(ridge)])
    lengths, right = np.abs(system).max(axis=0, initial=0.0), np.zeros(len(system))
    right[: len(residual)] = residual
    return np.asarray(np.linalg.lstsq(system / lengths, right)[0] / lengths)


class Anderson:
    """Fit r by the last differences Δr, and move p + r by the same combination of Δ(p + r).

    It solves normal equations that gain one row an iteration, and keeps only a few digits. With
    `secant_weights` in their place, splitting takes twice as long on a picture of 32×32.
    """

    def __init__(self, size: int) -> None:
        # The differences only propose a move, so single precision does, in units of the first ‖r‖.
        self._residuals, self._images = np.empty((2, _MEMORY, size), dtype=np.float32)
        self._gram = np.empty((_MEMORY, _MEMORY))
        self.forget()

    def forget(self) -> None:
        self._count, self._unit = 0, 0.0
        self._last: tuple[Array, Any] | None = None

    def mixed(self, image: Array, residual: Array, length: float) -> Array:
        """Return the next p, given p + r, r and ‖r‖ > 0 at the present one."""
        self._unit = self._unit or length
        scaled = (residual / self._unit).astype(np.float32)
        last, self._last = self._last, (image, scaled)
        if last is None:
            return image
        row, self._count = self._count % _MEMORY, self._count + 1
        kept = min(self._count, _MEMORY)
        self._images[row] = (image - last[0]) / self._unit
        np.subtract(scaled, last[1], out=self._residuals[row])
        differences = self._residuals[:kept]
        self._gram[row, :kept] = self._gram[:kept, row] = differences @ differences[row]
        gram = self._gram[:kept, :kept].copy()
        # Where r does not change, as on the way to a far face, the second term keeps weights small.
        gram.flat[:: kept + 1] += _RIDGE * (gram.trace() + (length / self._unit) ** 2)
        weights, failed = dposv(gram, differences @ scaled)[1:]
        if failed:
            return image
        move = weights.astype(np.float32) @ self._images[:kept]
        return np.asarray(image - np.multiply(move, self._unit, dtype=np.float64))
