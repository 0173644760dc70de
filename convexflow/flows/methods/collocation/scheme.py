"""Radau IIA collocation on the unit step: z' is the polynomial through its values at the nodes.

Source: `scipy.integrate.Radau`, which documents the method of order 5 after Hairer and Wanner.
"""

import numpy as np
from numpy.polynomial import legendre

from convexflow.flows.methods.radau import radau_nodes
from convexflow.inputs import Array

# A step costs mostly Python's overhead, so a high order pays: 21 at the nodes, 12 between them.
STAGES = 11


NODES = radau_nodes(STAGES)
# The defect is zero at the nodes, and peaks near the middle of each gap and at the start.
CHECKS: Array = NODES - np.diff(NODES, prepend=0.0) / 2

# From the slopes at the nodes to the Legendre series of z', and of its integral.
TO_SERIES: Array = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1)).astype(float)
_TO_INTEGRAL = legendre.legint(TO_SERIES, lbnd=-1, scl=0.5)
# Column j holds the power series of P_j(1 + 2t), whose terms are all positive beyond the step.
_BEYOND: Array = (
    np.array(
        [
            [legendre.legval(1, legendre.legder(unit, k, scl=2)) for unit in np.eye(STAGES)]
            for k in range(STAGES)
        ]
    )
    / np.cumprod([1, *range(1, STAGES)])[:, None]
)
_POWERS = np.arange(STAGES)


def slope_weights(theta: Array) -> Array:
    """Return the rows that give z' at the fractions `theta` of a step from the slopes."""
    return np.asarray(legendre.legvander(2 * theta - 1, STAGES - 1) @ TO_SERIES)


def move_weights(theta: Array) -> Array:
    """Return the rows that give (z − z at the start) / τ from the slopes."""
    weights = legendre.legvander(2 * theta - 1, STAGES) @ _TO_INTEGRAL
    return np.asarray(np.where(theta[:, None] > 0, weights, 0.0))


BUTCHER = move_weights(NODES)


def extrapolate(slopes: Array, beyond: Array) -> Array:
    """Predict the slopes at the rising fractions 1 + `beyond` of a step.

    The series is cut at its smallest term. On a plateau the later ones are only noise, which a
    long step would blow up.
    """
    series = TO_SERIES @ slopes
    values = beyond[:, None] ** _POWERS @ _BEYOND
    terms = np.abs(series[1:]).max(axis=1) * values[-1, 1:]
    kept = STAGES if (cut := int(terms.argmin())) == STAGES - 2 else cut + 1
    return np.asarray(values[:, :kept] @ series[:kept])
