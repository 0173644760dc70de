"""Where a set lies and how large it is, so that inputs and tolerances have its scale."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import numpy as np

from convexflow.errors import AccuracyWarning, ConvexflowError, divert_inaccuracy
from convexflow.inputs import Array, Shape, largest
from convexflow.numerics.tolerances import ROUNDING
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.sets.overrides import on_trial

# A set is probed from the distances radius·_GROWTH^k, for k = 0, 1, …
_GROWTH = 16.0
# The most such distances, which reach 1e40.
_MAX_DISTANCES = 34
# A set is unbounded if the projections still follow _OUTER_DISTANCES distances after leaving it.
_OUTER_DISTANCES = 4
# A difference ≤ CANCELLATION·(its terms) has lost too many digits to give a direction.
CANCELLATION = 1e-3


@dataclass
class Survey:
    """A point of a set, its rough size, some boundary points, and normals with largest entry 1.

    It only steers the inputs. A set that it takes for unbounded may not be.
    """

    shape: Shape
    center: Array
    radius: float = 1.0
    bounded: bool = False
    boundary: list[Array] = field(default_factory=list)
    normals: list[Array] = field(default_factory=list)

    @property
    def scale(self) -> float:
        """The size of the set's points."""
        return max(self.radius, largest(self.center))

    @property
    def inner_point(self) -> Array:
        """A point well inside the set."""
        return np.asarray(np.mean([self.center, *self.boundary], axis=0))

    @property
    def inner_direction(self) -> Array:
        """A direction well inside the domain of the support function."""
        normals = np.array([np.zeros(self.shape), *self.normals])
        mean: Array = normals.mean(axis=0)
        # The opposite normals of a subspace cancel, and leave only their rounding.
        return mean if largest(mean) > ROUNDING * largest(normals) else np.zeros(self.shape)


def plain(shape: Shape) -> Survey:
    """Return the survey of the whole space."""
    return Survey(shape, np.zeros(shape))


def probes(shape: Shape, pairs: int) -> list[Array]:
    """Return fixed generic directions, each with its opposite."""
    half = np.random.default_rng(0).standard_normal((pairs, *shape))
    return [sign * u / largest(u) for u in half for sign in (1, -1)]


def survey(C: ClosedConvexSet) -> Survey:
    """Probe C. What an oracle fails to tell keeps its default: the laws report such failures."""
    found = plain(C.shape)
    with quietly():
        if not describe_set(C).gives("project"):
            _measure_by_support(C, found)
        if not found.bounded:
            found.center = on_trial(C.project, found.center)
            found.radius = max(1.0, largest(found.center))
            if not describe_set(C).cone:
                _measure_by_projection(C.project, found)
    if describe_set(C).gives("project") and not found.bounded:
        _measure_by_support(C, found)
    found.radius = float(2 ** np.round(np.log2(found.radius)))
    for index, u in enumerate(probes(C.shape, 4)):
        with quietly():
            x = found.center + (2 if index < 4 else 8) * found.radius * u
            nearest = on_trial(C.project, x)
            if largest(x - nearest) > CANCELLATION * largest(x):
                found.boundary.append(nearest)
                found.normals.append((x - nearest) / largest(x - nearest))
    return found


@contextmanager
def quietly() -> Iterator[None]:
    """Leave the block at the first error of an oracle or inaccurate result, and say nothing."""
    with suppress(ConvexflowError, AccuracyWarning), divert_inaccuracy(), np.errstate(all="ignore"):
        yield


def _measure_by_support(C: ClosedConvexSet, found: Survey) -> None:
    with quietly():
        if describe_set(C).gives("support_point"):
            points = np.array([on_trial(C.support_point, u) for u in probes(C.shape, 4)])
            found.center = points.mean(axis=0)
            _set_extent(found, largest(points - found.center))


def _measure_by_projection(project: Callable[[Array], Array], found: Survey) -> None:
    """Step away from the set until the projections stop following."""
    distance, reach, outside = found.radius, -1.0, 0
    for _ in range(_MAX_DISTANCES):
        steps = distance * np.array(probes(found.shape, 2))
        moves = np.array([on_trial(project, found.center + step) for step in steps]) - found.center
        if largest(moves) <= 2 * reach:
            _set_extent(found, largest(moves))
            return
        if largest(moves - steps) > CANCELLATION * distance:
            found.radius = found.radius if outside else distance
            outside += 1
        if outside > _OUTER_DISTANCES:
            return
        distance, reach = _GROWTH * distance, largest(moves)


def _set_extent(found: Survey, extent: float) -> None:
    found.bounded = True
    scale = largest(found.center)
    found.radius = extent if extent > CANCELLATION**3 * scale else scale or 1.0


def survey_mirror_map(mirror_map: Callable[[Array], Array], primal: Survey, dual: Survey) -> None:
    """Find a box of dual points on which a mirror map is defined and tame, and its image."""
    ones = np.ones(dual.shape)
    directions = np.array([*probes(dual.shape, 2), ones, -ones])

    def reach(radius: float) -> float:
        with quietly():
            points = dual.center + radius * directions
            return max(largest(on_trial(mirror_map, w)) for w in points)
        return np.inf

    # A barrier, such as −log x, has a mirror map with a pole at 0 and one valid side.
    if not reach(CANCELLATION**2 * dual.radius) < 100 * reach(CANCELLATION * dual.radius) + 1:
        is_square = len(dual.shape) == 2 and dual.shape[0] == dual.shape[1]
        negative = -dual.radius * (np.eye(len(ones)) if is_square else ones)
        for center in (negative, -negative):
            dual.center = center
            if reach(0.0) < np.inf:
                dual.radius /= 4 * (len(ones) if is_square else 1)
                break
        else:
            dual.center = np.zeros(dual.shape)
    # Drawn directions have entries of up to about 2.
    for radius in dual.radius / 2.0 ** np.arange(200):
        near, *others = (reach(multiple * radius) for multiple in (1, 2, 3))
        if max(near, *others) < np.inf and (max(others) <= _GROWTH * near or not near):
            dual.radius = float(radius)
            break
    primal.radius = reach(dual.radius) if 0 < reach(dual.radius) < np.inf else 1.0
    primal.center = on_trial(mirror_map, dual.center)
