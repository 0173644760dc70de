"""The ways to read a lifting's data: with or without its rounding noise and its far bounds.

An entry of 1e-17 may be the rounding error of a zero, and a bound of 1e17 may stand for infinity.
A solver does better without them, so it tries that first. Its answer is still checked against the
data as given. The scheme is our own.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, largest
from convexflow.numerics.claims import Query
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.polyhedral.certificates import Certifier
from convexflow.numerics.polyhedral.scales import Scales

_Method = TypeVar("_Method")
# If A's longest column is > _MIXED_UNITS·(its shortest), tiny entries are first read as units, and
# only then as noise.
_MIXED_UNITS = 1e8


class OutOfReach(ConvergenceError):
    """The answer passes a bound that was left out, so no route on this reading can be right."""


@dataclass(frozen=True)
class Reading:
    """One reading of `given`: `clean` may lack its noise, and `lifting` its bounds past `reach`.

    `scales` are those of the denoised matrices. `cuts` are the cuts that `given` holds.
    """

    given: Lifting
    clean: Lifting
    reach: float
    scales: Scales
    cuts: frozenset[tuple[int, bytes]]
    _prepared: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def lifting(self) -> Lifting:
        return self.clean if self.reach == math.inf else self.scales.within(self.clean, self.reach)

    @cached_property
    def certifier(self) -> Certifier:
        scales = self.scales if self.clean.E is self.scales.lifting.E else Scales(self.given)
        size = min(scales.typical, largest(scales.sizes[scales.sizes <= self.reach]))
        return Certifier(self.given, self.clean, scales, size)

    def prepared(self, route: Callable[[Lifting], _Method]) -> _Method:
        """Return `route(lifting)`, which is built once: it holds a presolve or a scaling."""
        if route not in self._prepared:
            self._prepared[route] = route(self.lifting)
        method: _Method = self._prepared[route]
        return method

    def require_reach(self, u: Array) -> None:
        """Raise `OutOfReach` if variables, one state a column, pass a bound that was left out."""
        if self.reach < math.inf:
            lower, upper = self.clean.lower, self.clean.upper
            below, above = np.isinf(self.lifting.lower), np.isinf(self.lifting.upper)
            if ((below & (lower > u.T)) | (above & (upper < u.T))).any():
                raise OutOfReach("The answer passes a bound that was left out.")


class Readings:
    """The readings of one lifting. Each is kept for later queries.

    `cuts` has the start of the block and the generator of each cut that was added to the lifting.
    """

    def __init__(self, given: Lifting, cuts: frozenset[tuple[int, bytes]] = frozenset()) -> None:
        self.given, self._cuts, self.scales = given, cuts, Scales(given.clean())
        self._kept: dict[tuple[str, int], Reading] = {}

    def in_order(self, query: Query) -> Iterator[Reading]:
        """Yield the readings in the order in which they are likely to be what the user meant."""
        given, scales = self.given, self.scales
        # With no equalities each bound stands alone, and neither its noise nor its size spreads.
        has_bounds = len(given.e) and any(
            (np.isfinite(bound) & (bound != 0)).any() for bound in (given.lower, given.upper)
        )
        reaches = scales.reaches(query.pull) if has_bounds else []
        for denoised, clean in self._denoised(query):
            for reach in (*reaches, math.inf):
                dropped = int((scales.sizes > reach).sum()) if reach < math.inf else 0
                new = Reading(given, clean, reach, scales, self._cuts)
                yield self._kept.setdefault((denoised, dropped), new)

    def _denoised(self, query: Query) -> Iterator[tuple[str, Lifting]]:
        """Yield what was set to zero, with the lifting that results."""
        if query.loss is not None and self.given.denoised is not None:
            lengths = query.loss.A.column_norms
            if lengths.max() / _MIXED_UNITS > lengths[lengths > 0].min(initial=np.inf):
                yield "nothing", self.given
                return
        yield "entries", self.scales.lifting
        if len(self.given.e) and self.scales.denoised is not None:
            yield "entries, bounds and right sides", self.scales.denoised
