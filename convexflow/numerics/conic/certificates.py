"""Rays and Farkas vectors of a conic form, held against its data as those of a polyhedron are.

Each sum is judged by its own terms, so a coefficient of 1e-12 is not taken for 0. A solver leaves
noise where a certificate needs zeros, so its small entries are dropped at one level after another.
Whichever version passes is a proof.
"""

import math
from collections.abc import Iterator

import numpy as np

from convexflow.inputs import EPSILON, Array, largest
from convexflow.numerics.conic.form import ConicForm
from convexflow.numerics.linalg.breakdown import dense_solve

# A certificate is exact for data that differ by PROOF_TOL of themselves.
PROOF_TOL = 1e-9
# What it proves must be _MARGIN times what its error could explain.
_MARGIN = 1e3
# The levels of noise, relative to the largest entry: from the fourth root of a rough answer's
# error, down to none.
_NOISE = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 0.0)


def denoised(v: Array) -> Iterator[Array]:
    """Yield v without its small entries, the sparsest version first and v itself last."""
    count = -1
    for level in _NOISE:
        kept = np.abs(v) > level * largest(v)
        if kept.sum() > count:
            count = int(kept.sum())
            yield np.where(kept, v, 0.0)


def violation(form: ConicForm, slack: Array, terms: Array) -> float:
    """Return how far `slack` is outside the cones, relative to the terms of each constraint."""
    worst = 0.0
    for cone, rows in form.blocks():
        size = terms[rows] if cone.is_flat else largest(terms[rows])
        worst = max(worst, largest(cone.shortfall(slack[rows]) / np.where(size > 0, size, 1.0)))
    return worst


def recession_error(form: ConicForm, d: Array) -> float:
    """Return the relative change of G for which the set is unbounded along d."""
    return violation(form, -(form.G @ d), abs(form.G) @ np.abs(d))


def proves_unbounded(form: ConicForm, w: Array, d: Array, least_slope: float = 0.0) -> bool:
    """Return whether −Gd is in the cones, with ⟨w, d⟩ > least_slope·‖d‖∞ on the entries of w."""
    if not np.isfinite(d).all():
        return False
    for ray in denoised(d):
        error, x = recession_error(form, ray), ray[: len(w)]
        rounding = EPSILON * float(np.abs(w) @ np.abs(x))
        doubt = _MARGIN * (error * largest(w) * largest(ray) + rounding)
        if error <= PROOF_TOL and w @ x > max(doubt, least_slope * largest(x)):
            return True
    return False


def in_dual_cones(form: ConicForm, y: Array) -> Array:
    """Return y, with each block that is outside its dual cone moved to it along the centre."""
    y = y.copy()
    for cone, rows in form.blocks():
        if cone.kind != "zero":
            to_dual, s = cone.to_dual(), y[rows]
            if cone.kind in ("exp", "power"):
                s = dense_solve(to_dual.toarray(), s)
            y[rows] += to_dual @ (cone.shortfall(s) * cone.center())
    return y


def farkas_error(form: ConicForm, y: Array) -> float:
    """Return the relative change of G and y for which y is in the dual cones with Gᵀy = 0.

    Every point of the set then has ⟨y, h − Gu⟩ = ⟨h, y⟩ ≥ 0.
    """
    if not all(cone.dual_holds(y[rows], PROOF_TOL) for cone, rows in form.blocks()):
        return math.inf
    terms = abs(form.G).T @ np.abs(y)
    return largest(form.G.T @ y / np.where(terms > 0, terms, 1.0))
