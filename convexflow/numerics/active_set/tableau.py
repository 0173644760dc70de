"""The pivots of `exchange`, on a simplex tableau held as T₀ − UᵀV with a row of U and V for each.

`compiled_tableau` does the same with no overhead for each pivot, and is used where it is built.
"""

import numpy as np
from scipy.linalg.blas import daxpy, dscal

from convexflow.inputs import Array, Indices

# A smaller pivot would leave the active columns, which have about unit length, nearly dependent.
LEAST_PIVOT = 1e-4
# A weight of 0 is held as TINY, so that a rate can be divided by it.
TINY = 1e-200


def advance(
    first: Array,
    U: Array,
    V: Array,
    active: Indices,
    others: Indices,
    values: Array,
    way: Array,
    held: int,
    left: float,
) -> tuple[int, float, int]:
    """Move the `values` by `left` times the `way`, after `held` pivots. All is changed in place.

    Return the new `held` and `left`, and a row i. It stops with nothing left, with U full, or where
    weight i is 0 and no vertex can take its place. Then V[held] is row i of the tableau.
    """
    k, i = len(values), 0
    while held < len(U):
        # The weight that falls fastest for its size is the first to reach 0.
        i = int((way / values).argmin())
        weight, fall = values.item(i), -way.item(i)
        if weight >= left * fall:
            np.maximum(values + left * way, 0.0, out=values)
            return held, 0.0, i
        np.maximum(daxpy(way, values, k, weight / fall), TINY, out=values)
        values[i], left = TINY, left - weight / fall
        # Row i is negative for the vertices beyond the facet that the point has reached.
        row = np.subtract(first[i], U[:held, i].dot(V[:held]), out=V[held])
        j = int(row.argmin())
        pivot = row.item(j)
        if not pivot <= -LEAST_PIVOT:
            break
        column = np.subtract(first[:, j], V[:held, j].dot(U[:held]), out=U[held])
        column[i] = pivot - 1.0
        daxpy(column, way, k, fall / pivot)
        # The vertex that leaves takes the column of the one that enters.
        row[j] = pivot + 1.0
        dscal(1.0 / pivot, row)
        active[i], others[j], held = others[j], active[i], held + 1
    return held, left, i
