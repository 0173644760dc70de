"""The vertices and facets of a polytope that is known only by its `support_point`.

The inequalities ⟨a, (v, 1)⟩ ≤ 0 that hold at the vertices found so far form a cone, whose
generators the double description method keeps up to date. The oracle either confirms a generator,
or returns a new vertex that cuts it off. The method is that of Motzkin et al., as in cddlib;
driving it by an oracle is our own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from convexflow.errors import InputError
from convexflow.inputs import Array
from convexflow.numerics.lifting import Atom
from convexflow.symbolic.arrays import RationalArray, unit

# The listing takes seconds at MAX_FACES vertices or facets, and its cost grows with their cube.
MAX_FACES = 1000


@dataclass
class _Facet:
    normal: Any
    # Bit k is set if vertex k lies on the facet.
    touches: int
    is_confirmed: bool = False


class Polytope:
    """A polytope K, listed in integers.

    `vertices` generate the cone over K × {1}. `facets`, with both signs of `equations`, generate
    its polar cone. `read` turns a vector of floats into fractions.
    """

    def __init__(self, atom: Atom, read: Callable[[Array], Any]) -> None:
        self._atom, self._read = atom, read
        self.vertices: list[Any] = []
        self.equations = [unit(atom.size + 1, index).top for index in range(atom.size + 1)]
        self._facets: list[_Facet] = []
        while (vertex := self._vertex_off_equations()) is not None:
            self._add_dimension(vertex)
        while facet := next((facet for facet in self._facets if not facet.is_confirmed), None):
            vertex = self._farthest(facet.normal)
            facet.is_confirmed = facet.normal @ vertex <= 0
            if not facet.is_confirmed:
                self._add_vertex(vertex)

    @property
    def facets(self) -> list[Any]:
        return [facet.normal for facet in self._facets]

    def _farthest(self, normal: Any) -> Any:
        direction = (normal[:-1] / (np.abs(normal[:-1]).max() or 1)).astype(float)
        point = self._atom.support_point(direction.reshape(self._atom.shape))
        return RationalArray.of([*self._read(point.ravel()), 1]).top

    def _vertex_off_equations(self) -> Any:
        vertices = (self._farthest(sign * row) for row in self.equations for sign in (1, -1))
        return next((v for v in vertices if any(row @ v for row in self.equations)), None)

    def _add_dimension(self, vertex: Any) -> None:
        """Turn an equation that the vertex breaks into the facet opposite it."""
        broken = self.equations.pop(next(i for i, row in enumerate(self.equations) if row @ vertex))
        base, bit = -np.sign(broken @ vertex) * broken, 1 << len(self.vertices)
        self.equations = [_through(vertex, row, base) for row in self.equations]
        self._facets = [
            *(_Facet(_through(vertex, f.normal, base), f.touches | bit) for f in self._facets),
            _Facet(base, bit - 1),
        ]
        self.vertices.append(vertex)

    def _add_vertex(self, vertex: Any) -> None:
        """Replace the facets that the vertex sees by those that join it to their rim."""
        bit, dimension = 1 << len(self.vertices), self._atom.size - len(self.equations)
        heights = [(facet, facet.normal @ vertex) for facet in self._facets]
        hidden = [facet for facet, height in heights if height < 0]
        added = []
        for seen in (facet for facet, height in heights if height > 0):
            for other in hidden:
                ridge = seen.touches & other.touches
                if ridge.bit_count() >= dimension - 1 and self._count_through(ridge) == 2:
                    added.append(_Facet(_through(vertex, seen.normal, other.normal), ridge | bit))
        for facet, height in heights:
            facet.touches |= bit if height == 0 else 0
        self._facets = [facet for facet, height in heights if height <= 0] + added
        self.vertices.append(vertex)
        if max(len(self.vertices), len(self._facets)) > MAX_FACES:
            raise InputError(
                f"{self._atom!r} is known only by support_point, so exact arithmetic must list its "
                f"vertices and facets, and met more than {MAX_FACES}. Give it as a ConvexHull, a "
                "Polyhedron or an expression of built-in sets."
            )

    def _count_through(self, touches: int) -> int:
        return sum(facet.touches & touches == touches for facet in self._facets)


def _through(vertex: Any, normal: Any, below: Any) -> Any:
    """Tilt `normal` by a multiple of `below`, which is negative at the vertex, to vanish there."""
    tilted = (normal @ vertex) * below - (below @ vertex) * normal
    return tilted // np.gcd.reduce(tilted)
