"""The nodes of Radau IIA collocation."""

import numpy as np
from numpy.polynomial import legendre

from convexflow.inputs import Array


def radau_nodes(stages: int) -> Array:
    """Return the roots of P_s − P_(s−1), on [0, 1]. The last one is the end of the step."""
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real / 2 + 0.5)
    return np.append(roots[:-1], 1.0)
