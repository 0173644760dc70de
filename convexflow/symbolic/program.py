"""A polyhedral potential in exact numbers."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from convexflow.errors import warn_inaccurate
from convexflow.inputs import Array, Indices, largest, require_size
from convexflow.numerics.duality import conic
from convexflow.numerics.lifting import Block, Lifting
from convexflow.numerics.tolerances import FORMULA
from convexflow.symbolic.arrays import RationalArray, join
from convexflow.symbolic.polytope import Polytope
from convexflow.symbolic.reading import as_fraction, recognise

# An unrecognised entry ≤ _RESIDUE·(the largest) is what a sum like 0.1 + 0.2 − 0.3 left.
_RESIDUE = FORMULA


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


class _Reader:
    """Turns the floats of a set into fractions, and remembers one that it could only guess."""

    def __init__(self, scale: float) -> None:
        self.scale = scale
        self.guessed: float | None = None

    def __call__(self, array: Array) -> Any:
        values = np.unique(array)
        meanings = np.array([self._meaning(value) for value in values], dtype=object)
        return meanings[np.searchsorted(values, array)]

    def _meaning(self, value: np.float64) -> Fraction | float:
        meant = recognise(value) if np.isfinite(value) else float(value)
        if meant is not None:
            return meant
        if abs(value) <= _RESIDUE * self.scale:
            return Fraction(0)
        self.guessed = value
        return as_fraction(value, "geometry")


def read_program(lifting: Lifting, owner: object) -> Program:
    """Return the fractions that a polyhedral lifting stands for."""
    lifting = conic(lifting)
    rows = lifting.size + len(lifting.e)
    require_size((rows, lifting.variables), f"Exact arithmetic on {owner!r}")
    parts = [lifting.L.toarray(), lifting.shift, lifting.E.toarray(), lifting.e, lifting.cost]
    read = _Reader(max(map(largest, parts)))
    L, shift, E, e, cost = (RationalArray.of(read(part)) for part in parts)
    program = Program(L, shift, E, e, cost, read(lifting.lower), read(lifting.upper), lifting.names)
    for block in sorted(lifting.blocks, key=lambda block: -block.start):
        program = _substitute(program, block, Polytope(block.atom, read))
    if read.guessed is not None:
        warn_inaccurate(
            f"{owner!r} holds {read.guessed}, which is no short decimal or small fraction. "
            "The flow is exact for the set with that decimal, which may differ by rounding from "
            "the one that was meant."
        )
    return program


def _substitute(program: Program, block: Block, polytope: Polytope) -> Program:
    """Replace the variables of a block by the weights of the generators of its cone."""
    rays, lines = polytope.vertices, []
    if block.kind == "polar":
        rays, lines = polytope.facets, polytope.equations
    generators, count = RationalArray(np.array(rays + lines)).T, len(rays) + len(lines)
    floors: list[Any] = [Fraction(0)] * len(rays) + [-math.inf] * len(lines)
    others = np.delete(np.arange(len(program.names)), block.span)

    def columns(matrix: RationalArray) -> RationalArray:
        return join([matrix[..., others], matrix[..., block.span] @ generators], axis=-1)

    return Program(
        L=columns(program.L),
        shift=program.shift,
        E=columns(program.E),
        e=program.e,
        cost=columns(program.cost),
        lower=np.append(program.lower[others], floors),
        upper=np.append(program.upper[others], [math.inf] * count),
        names=np.append(program.names[others], [-1] * count),
    )
