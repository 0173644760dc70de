"""From a set of vectors to the matrices whose spectrum is in it."""

import math
from collections.abc import Iterator

import numpy as np

from convexflow.errors import InputError
from convexflow.inputs import Array, describe, largest, norm
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.tolerances import SOLVED
from convexflow.sets.algebra.base import within_limits
from convexflow.sets.algebra.moved import scaled, shifted
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.spectral.base import SpectralSet
from convexflow.sets.catalogue.spectral.frames import Block
from convexflow.sets.catalogue.spectral.named import (
    Fantope,
    NuclearBall,
    PSDCone,
    SpectralBall,
    Spectraplex,
)
from convexflow.sets.description import describe_set
from convexflow.sets.precision import point_error
from convexflow.sets.questions import recession_cone

# Two answers differ if they are _MARGIN·(the likely error of one) apart.
_MARGIN = 1e3
# The number of random samples in a test of invariance, beside the axes.
_SAMPLES = 12


class OnSpectrum(SpectralSet):
    """The matrices of one block with their spectrum in C; with `skew`, plus any skew matrix."""

    def __init__(self, C: ClosedConvexSet, block: Block, *, skew: bool = False) -> None:
        free = ((1, Block(block.shape, symmetric=False)), (-1, block)) if skew else ()
        super().__init__(block.shape, C, (block,), free)

    def __repr__(self) -> str:
        return spectral_name(self._values, self._frame[0]) + " + <skew>" * bool(self._free)

    def _after_change(self) -> None:
        require_invariant(self._values, self._frame[0])

    def _scaled(self, factor: float) -> ClosedConvexSet:
        return OnSpectrum(scaled(self._values, factor), self._frame[0], skew=bool(self._free))


def spectral_name(inner: object, block: Block) -> str:
    """Return the call that lifts a set or a potential to the spectrum of a block."""
    if block.symmetric:
        return f"on_eigenvalues({inner!r})"
    return f"on_singular_values({inner!r}, {block.shape})"


def on_spectrum(C: ClosedConvexSet, block: Block) -> ClosedConvexSet:
    """Return the matrices with their spectrum in an invariant C, as a named set if it is one."""
    if C.is_empty:
        return Empty(block.shape)
    named = None if describe_set(C).users else _named(C, block)
    return within_limits(OnSpectrum(C, block)) if named is None else named


def _named(C: ClosedConvexSet, block: Block) -> ClosedConvexSet | None:
    """Return the same set as a·S + b·I for a set S of the catalogue, which has faster flows.

    An invariant polyhedron is inside the box of its range [low, high] on one axis. It is that
    box, or its slice at one trace, if it has one vertex of it: the others are permutations.
    """
    if not describe_set(C).is_lifted_polyhedron:
        return None
    d, ones, axis = C.size, np.ones(C.size), np.eye(1, C.size)[0]
    low, high, total = -C.support(-axis), C.support(axis), C.support(ones)
    if not block.symmetric:
        if high < math.inf and C.contains(high * ones, tol=SOLVED):
            return SpectralBall(block.shape, high)
        is_cross = high < math.inf and math.isclose(total, high, rel_tol=SOLVED)
        return NuclearBall(block.shape, high) if is_cross else None
    if math.isinf(low) != math.isinf(high):
        sign, corner = (1.0, low) if math.isinf(high) else (-1.0, high)
        is_orthant = C.contains(corner * ones, tol=SOLVED) and sign * axis in recession_cone(C)
        return shifted(scaled(PSDCone(d), sign), corner * np.eye(d)) if is_orthant else None
    width = _whole(high - low)
    if not 0 < width < math.inf or total + C.support(-ones) > SOLVED * width:
        return None
    k = _whole((total - d * low) / width)
    vertex = low + width * np.clip(k - np.arange(d), 0, 1)
    if largest(C.project(vertex) - vertex) > SOLVED * width:
        return None
    if k == d - 1 > 1:
        return shifted(scaled(Spectraplex(d, width), -1.0), high * np.eye(d))
    return shifted(scaled(Spectraplex(d) if k == 1 else Fantope(d, k), width), low * np.eye(d))


def _whole(value: float) -> float:
    """Return the integer that a solved number is up to rounding, or else the number."""
    nearest = float(np.round(value))
    return nearest if math.isclose(value, nearest, rel_tol=SOLVED) else value


def samples(size: int) -> Iterator[Array]:
    """Yield fixed vectors: in general position, in both orthants of one sign, and on each axis."""
    for row in np.random.default_rng(0).standard_normal((_SAMPLES // 3, size)):
        yield from (row, np.abs(row), -np.abs(row))
    for index in range(size):
        yield from (sign * np.eye(1, size, index)[0] for sign in (1, -1))


def ordered(x: Array, like: Array, block: Block) -> Array:
    """Apply to x the permutation, and the signs, that make `like` the spectrum of a matrix."""
    signs = np.where((like < 0) & (not block.symmetric), -1.0, 1.0)
    return np.asarray((signs * x)[np.argsort(-signs * like, kind="stable")] + 0.0)


def not_invariant(inner: object, oracle: str, x: Array, block: Block) -> InputError:
    """The error for a set or a potential whose `oracle` tells x from its ordered form."""
    moves = "permuted" if block.symmetric else "permuted or change sign"
    return InputError(
        f"{spectral_name(inner, block)} needs an argument that is invariant when entries are "
        f"{moves}, but its {oracle} at {describe(x)} does not match that at "
        f"{describe(ordered(x, x, block))}."
    )


def require_invariant(C: ClosedConvexSet, block: Block) -> None:
    """Refuse a set whose support function or projection, on samples, sees the order of entries."""
    if C.is_empty:
        return
    known, points = describe_set(C), list(samples(C.size))
    if known.bounded or known.gives("support") or known.is_lifted_polyhedron:
        values = np.array([(C.support(w), C.support(ordered(w, w, block))) for w in points])
        allowed = _MARGIN * point_error(C, "support_point") * largest(values[np.isfinite(values)])
        for w, (value, other) in zip(points, values.tolist(), strict=True):
            if value != other and abs(value - other) > allowed:
                raise not_invariant(C, "support", w, block)
        if np.isfinite(values).all():
            return
    error = _MARGIN * point_error(C, "project")
    # The boundary may be at any distance. Only a formula is trusted far from the set's own scale.
    is_formula, size = known.gives("project") and known.iteration is None, extent(C)
    for scale in 1e3 ** np.arange(-2, 4) if is_formula else (1.0, 10.0):
        for x in scale * size * np.array(points):
            nearest, other = C.project(x), C.project(ordered(x, x, block))
            if norm(ordered(nearest, x, block) - other) > error * max(norm(x), norm(other)):
                raise not_invariant(C, "projection", x, block)
