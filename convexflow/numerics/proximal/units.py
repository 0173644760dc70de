"""The units of the variables of a lifting, read from the entries that tie them together."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from convexflow.inputs import Array, Indices

# Units within this factor of each other are left as they are.
_ALIKE = 100.0
# The fits of the logarithms. Each trusts less the entries that the last one missed.
_FITS = 8


def natural_units(matrix: Any, groups: Indices) -> Array:
    """Return a factor for each column, shared within a group, that brings the entries near 1.

    Scaling by the largest entries has many fixed points, and keeps a height of size 1 next to a
    point of size 1e6. A fit of the logarithms gives the same matrix whatever the units were.
    """
    entries = sparse.coo_array(matrix)
    entries.eliminate_zeros()
    logs, count = np.log(np.abs(entries.data)), entries.nnz
    owners = groups[entries.col]
    unknowns = np.column_stack([owners, len(groups) + entries.row]).ravel()
    incidence = sparse.csr_array(
        (np.ones(2 * count), unknowns, 2 * np.arange(count + 1)), (count, sum(entries.shape))
    )
    trust, fit = np.ones(count), np.zeros(incidence.shape[1])
    for _ in range(_FITS):
        if count:
            weighted = sparse.diags_array(trust) @ incidence
            fit = lsqr(weighted, -trust * logs, atol=1e-8, btol=1e-8, x0=fit)[0]
        if not count or np.ptp(fit[owners]) <= np.log(_ALIKE):
            return np.ones(len(groups))
        trust = 1 / np.maximum(np.abs(incidence @ fit + logs), 1.0)
    return np.asarray(np.exp(fit[groups]))
