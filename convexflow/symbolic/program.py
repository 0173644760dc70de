"""A polyhedral potential in exact numbers."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from convexflow.errors import warn_inaccurate
from convexflow.inputs import EPSILON, Indices, largest, require_size
from convexflow.numerics.lifting import Lifting
from convexflow.symbolic.arrays import RationalArray
from convexflow.symbolic.reading import as_fraction, recognise

# An unrecognised entry this small next to the largest is what a sum like 0.1 + 0.2 − 0.3 left.
_RESIDUE = 4 * EPSILON


@dataclass(frozen=True)
class Program:
    """h(x) = min {⟨cost, u⟩ : x = Lu + shift, Eu = e, lower ≤ u ≤ upper}, as in `Lifting`.

    The bounds are NumPy arrays of fractions and infinite floats.
    """

    L: RationalArray
    shift: RationalArray
    E: RationalArray
    e: RationalArray
    cost: RationalArray
    lower: Any
    upper: Any
    names: Indices


def read_program(lifting: Lifting, owner: object) -> Program:
    """Return the fractions that a lifting with no blocks stands for."""
    rows = lifting.size + len(lifting.e)
    require_size((rows, lifting.variables), f"Exact arithmetic on {owner!r}")
    parts = [lifting.L.toarray(), lifting.shift, lifting.E.toarray(), lifting.e, lifting.cost]
    parts += [lifting.lower, lifting.upper]
    values = np.unique(np.concatenate([part.ravel() for part in parts]))
    residue = _RESIDUE * largest(values[np.isfinite(values)])
    meanings = np.empty(len(values), dtype=object)
    unknown = []
    for index, value in enumerate(values):
        meant = recognise(value) if np.isfinite(value) else float(value)
        if meant is None and abs(value) <= residue:
            meant = Fraction(0)
        elif meant is None:
            meant = as_fraction(value, "geometry")
            unknown.append(value)
        meanings[index] = meant
    if unknown:
        warn_inaccurate(
            f"{owner!r} holds {unknown[0]}, which is no short decimal or small fraction. "
            "The flow is exact for the set with that decimal, which may differ by rounding from "
            "the one that was meant."
        )
    *arrays, lower, upper = (meanings[np.searchsorted(values, part)] for part in parts)
    L, shift, E, e, cost = map(RationalArray.of, arrays)
    return Program(L, shift, E, e, cost, lower, upper, lifting.names)
