"""The problem in the solver's own units: rows B of norm about 1, and a penalty in pieces."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dnrm2
from scipy.sparse.linalg import LinearOperator

from convexflow.caching import cached_property
from convexflow.inputs import EPSILON, Array, Indices, largest, norm
from convexflow.numerics.lifting import Block, Lifting
from convexflow.numerics.linalg.scaling import equilibrate, natural_units
from convexflow.numerics.nearby import NearbyProjection, Roughness
from convexflow.numerics.proximal.cones import cone_projection, extent, flat_projection
from convexflow.operators import LinearMap

Prox = Callable[[Array, float], Array]

# B is held dense up to _DENSE_ENTRIES entries (32 MiB).
_DENSE_ENTRIES = 2**22
# Newton's matrix is formed for m ≤ _DENSE_ROWS rows, where its m³ / 3 flops come to 1e9.
_DENSE_ROWS = 1500
# A column with ‖Bⱼ‖ ≤ _NULL_COLUMN·max‖Bₖ‖ holds only rounding errors.
_NULL_COLUMN = 1e-14
# The error of a prox is probed with steps of _PROBE·‖u‖, over which a curve bends by only _PROBE².
_PROBE = 1e-7
# The error of a prox is taken to be at most _ROUGHEST·‖y‖. A larger second difference is a kink.
_ROUGHEST = 1e-6
# The true error may be MARGIN·noise, where noise is an estimate of rounding.
MARGIN = 30.0
# It may be _MEASURED_MARGIN·noise, where noise was measured on a projection that iterates.
_MEASURED_MARGIN = 5.0
# Steps and differences on a scale below TINIEST would underflow.
TINIEST = 1e-250
# Equilibration only has to find the orders of magnitude.
_SWEEPS = 4


@dataclass(frozen=True)
class Piece:
    """Consecutive variables, and the prox of their part of the penalty."""

    span: slice
    prox: Prox


@dataclass
class Model:
    """The function h(x) = g(u) + ⟨cost, u⟩ with x = Lu + shift, and the rows Bu = target.

    The first `n` rows are those of Ax = b, divided by `sigma`; the others are equalities. g is the
    sum of the pieces and of the bounds. `precision` is the relative error of a piece's prox.
    """

    B: LinearMap
    target: Array
    n: int
    sigma: float
    column_norms: Array
    pieces: tuple[Piece, ...]
    lifting: Lifting | None = None
    # What is known of the one piece, if it is a projection that iterates.
    rough: Roughness | None = None
    # Whether that piece is the support function of the set, and not its indicator.
    is_support: bool = False
    precision: float = field(default=EPSILON, init=False)

    def slope(self, w: Array) -> Array:
        """Return the linear term on u that the tilt w and the cost give."""
        return w if self.lifting is None else self._transpose @ w - self.lifting.cost

    def point(self, u: Array) -> Array:
        """Return x."""
        return u if self.lifting is None else self.lifting.L @ u + self.lifting.shift

    def unpacked(self, guess: tuple[Array, Array], unit: float) -> tuple[Array, Array]:
        """Return u and the dual point d from a state and a shift, for a step with τσ = `unit`."""
        u, multipliers = np.split(guess[0], [self.B.shape[1]])
        return u, np.concatenate([guess[1] / unit, multipliers / (unit * self.sigma)])

    def aimed_at(self, b: Array) -> "Model":
        """Return the model for another b, when this one was made for b = 0."""
        other = copy.copy(self)
        other.target = self.target + np.pad(b / self.sigma, (0, len(self.target) - self.n))
        return other

    def equalities(self) -> "Model":
        """Return the model whose loss is the misfit of this one's equalities."""
        assert self.lifting is not None
        E = LinearMap(self.lifting.E)
        B = LinearMap(E.dense()) if _is_small(E.shape) else E
        norms = _usable(E.column_norms)
        return replace(
            self, B=B, target=self.lifting.e, n=B.shape[0], sigma=1.0, column_norms=norms
        )

    def prox(self, y: Array, step: float) -> Array:
        """Return the prox of step·g."""
        if self.lifting is None:
            return self.pieces[0].prox(y, step)
        u = np.minimum(np.maximum(y, self.lifting.lower), self.lifting.upper)
        for piece in self.pieces:
            u[piece.span] = piece.prox(y[piece.span], step)
        return u

    def noise(self, y: Array, u: Array, step: float) -> float:
        """Return the error of u = prox(y), from rounding or from an iteration. Bounds add none."""
        curved = y if self.lifting is None else y * self._in_piece
        noise = float(self.precision * dnrm2(curved) + EPSILON * dnrm2(u))
        if self.rough is None:
            return noise
        if self.is_support:
            # A point that the projection hardly moves is a member, or as good as one.
            return noise + min(step * self.rough.noise((y - u) / step), norm(u))
        return noise + self.rough.noise(u, norm(y - u))

    @property
    def margin(self) -> float:
        """A gradient g with ‖g‖ ≤ margin·noise may be all error."""
        return MARGIN if self.rough is None else _MEASURED_MARGIN

    def measure_precision(self, y: Array, u: Array, step: float) -> bool:
        """Find the error of an iterative prox from second differences; return whether it is new."""
        size = norm(y)
        if not (self.pieces and size) or self.rough is not None:
            return False
        probe = np.random.default_rng(0).standard_normal(len(y))
        probe *= max(_PROBE * norm(u), 100 * EPSILON * size) / norm(probe)
        values = np.array([self.prox(y + k * probe, step) for k in range(1, 10)])
        # Kinks spoil only a few of the differences, and the probe is too short to see a curve.
        bends = [norm(bend) for bend in np.diff(values, 2, axis=0)]
        found = min(float(np.median(bends)) / size, _ROUGHEST)
        if found <= 4 * self.precision:
            return False
        self.precision = found
        return True

    @cached_property
    def curvature_cost(self) -> float:
        """The work of `curvature` in calls of `prox`, which is infinite if B is not dense."""
        if not self._is_small:
            return np.inf
        m, size = self.B.shape
        calls = max((basis.shape[1] for basis, _ in self._bases), default=0)
        return calls + m * m * (m + size) / 1e6 / (1 + m * size / 1e5)

    def curvature(self, y: Array, u: Array, step: float) -> Array:
        """Return B J Bᵀ for the Jacobian J of the prox at y, by differences within each piece."""
        B = self.B.dense()
        G = np.zeros((len(B), len(B)))
        if self.lifting is not None:
            free = B[:, (y == u) & ~self._in_piece]
            G += free @ free.T
        for piece, (basis, image) in zip(self.pieces, self._bases, strict=True):
            at, value = y[piece.span], u[piece.span]
            # The prox bends on the scale of u, and its rounding is on the scale of y.
            size = max(norm(at), EPSILON * (norm(y) or norm(self.target) or 1.0), TINIEST)
            bend = min(size, max(norm(value), 1e-3 * norm(self.target), 1e-10 * size))
            length = np.sqrt(self.precision * size) * np.sqrt(bend)
            # A curved face shows as eigenvalues near bend / size, which the noise must not hide.
            length = max(
                length, min(10 * self.precision * size * np.sqrt(size / bend), 1e-2 * bend)
            )
            if self.rough is not None:
                length = max(length, np.sqrt(self.noise(y, u, step) * bend))
            moved = np.array([piece.prox(at + length * row, step) for row in basis.T])
            J = (moved - value) @ basis / length
            values, vectors = np.linalg.eigh((J + J.T) / 2)
            factor = image @ (vectors * np.sqrt(np.clip(values, 0.0, 1.0)))
            G += factor @ factor.T
        return G

    @property
    def _is_small(self) -> bool:
        return _is_small(self.B.shape) or (self.B.is_dense and self.B.shape[0] <= _DENSE_ROWS)

    @cached_property
    def _bases(self) -> list[tuple[Array, Array]]:
        """For each piece, orthonormal columns Q that span its part of the rows of B, and BQ."""
        factors = (np.linalg.qr(self.B.dense()[:, piece.span].T) for piece in self.pieces)
        return [(Q, R.T) for Q, R in factors]

    @cached_property
    def _in_piece(self) -> Any:
        inside = np.zeros(self.B.shape[1], dtype=bool)
        for piece in self.pieces:
            inside[piece.span] = True
        return inside

    @cached_property
    def _transpose(self) -> Any:
        assert self.lifting is not None
        return self.lifting.L.T


def _is_small(shape: tuple[int, int]) -> bool:
    return shape[0] * shape[1] <= _DENSE_ENTRIES and shape[0] <= _DENSE_ROWS


def _usable(norms: Array) -> Array:
    longest = largest(norms) or 1.0
    return np.where(norms > _NULL_COLUMN * longest, norms, longest)


def prox_model(prox: Prox, A: LinearMap, b: Array) -> Model:
    """Return the model of a function whose prox maps flat points to flat points."""
    sigma = A.norm or 1.0
    B = LinearMap((A.dense() if _is_small(A.shape) else A.matrix) / sigma)
    norms = _usable(A.column_norms / sigma)
    return Model(B, b / sigma, len(b), sigma, norms, (Piece(slice(0, A.shape[1]), prox),))


def nearby_prox(rough: Roughness, is_support: bool) -> Prox:
    """Return the prox of a set's indicator or support function, by projections of near points."""
    project = NearbyProjection(rough)
    if is_support:
        # Moreau's identity, in the form that gives exact zeros where the projection moves nothing.
        return lambda y, step: step * (y / step - project(y / step))
    return lambda y, step: project(y)


def lifted_model(lifting: Lifting, A: LinearMap, b: Array) -> Model:
    """Return the model of a lifting, with its variables scaled so that B has like columns."""
    top = composed(A, lifting.L)
    radii = [1.0 if block.kind == "set" else extent(block.atom) for block in lifting.blocks]
    scales, weights = lifting_scales(top.column_norms, lifting, radii)
    stretch = sparse.diags_array(scales)
    E = sparse.csc_array(sparse.diags_array(weights) @ lifting.E @ stretch)
    top = composed(top, stretch)
    sigma = top.norm or 1.0
    height = LinearMap(E).norm if E.shape[0] else 0.0
    E, e = E / (height or 1.0), weights * lifting.e / (height or 1.0)
    scaled = replace(
        lifting,
        L=sparse.csc_array(lifting.L @ stretch),
        E=E,
        e=e,
        lower=lifting.lower / scales,
        upper=lifting.upper / scales,
        cost=lifting.cost * scales,
    )
    pieces = tuple(
        Piece(block.span, block_prox(block, radius, float(scales[block.start])))
        for block, radius in zip(lifting.blocks, radii, strict=True)
    )
    norms = np.hypot(top.column_norms / sigma, np.sqrt(E.power(2).sum(axis=0)))
    target = np.concatenate([(b - A.apply(lifting.shift)) / sigma, e])
    return Model(_stacked(top, sigma, E), target, len(b), sigma, _usable(norms), pieces, scaled)


def block_prox(block: Block, radius: float, scale: float) -> Prox:
    if (prox := block.prox) is not None:
        return lambda y, step: prox(scale * y, step * scale**2) / scale
    if block.kind == "set":
        project = flat_projection(block.atom, scale)
        return lambda y, step: project(y)
    cone = cone_projection(block.atom, radius)
    if block.kind == "cone":
        return lambda y, step: cone(y)
    return lambda y, step: y - cone(y)


def block_scales(lifting: Lifting, radii: list[float]) -> tuple[Indices, Array]:
    """Return for each variable the first of its block, and its scale within the block.

    The variables of a block share a scale, but for the height of a cone: it takes the atom's size.
    """
    groups, scales = np.arange(lifting.variables), np.ones(lifting.variables)
    for block, radius in zip(lifting.blocks, radii, strict=True):
        groups[block.span] = block.start
        if block.kind != "set":
            scales[block.span.stop - 1] = 1 / radius if block.kind == "cone" else radius
    return groups, scales


def lifting_scales(top: Array, lifting: Lifting, radii: list[float]) -> tuple[Array, Array]:
    """Return the scales of the variables and the weights of the equalities."""
    groups, scales = block_scales(lifting, radii)
    E = sparse.csc_array(lifting.E)
    scales *= natural_units(sparse.vstack([E, top[None]]) @ sparse.diags_array(scales), groups)
    return equilibrate(E, scales, _SWEEPS, groups=groups, top=top / (largest(top * scales) or 1.0))


def composed(A: LinearMap, L: Any) -> LinearMap:
    """Return A L for a sparse L."""
    if A.is_dense or A.is_sparse:
        return LinearMap(A.matrix @ L)
    if _is_small(A.shape):
        return LinearMap(A.dense() @ L)
    return LinearMap(
        LinearOperator(
            (A.shape[0], L.shape[1]), lambda u: A.apply(L @ u), lambda d: L.T @ A.adjoint(d)
        )
    )


def _stacked(top: LinearMap, sigma: float, E: Any) -> LinearMap:
    n, shape = top.shape[0], (top.shape[0] + E.shape[0], top.shape[1])
    if _is_small(shape):
        return LinearMap(np.vstack([top.dense() / sigma, E.toarray()]))
    if not E.shape[0]:
        return LinearMap(top.matrix / sigma)
    return LinearMap(
        LinearOperator(
            shape,
            lambda u: np.concatenate([top.apply(u) / sigma, E @ u]),
            lambda d: top.adjoint(d[:n]) / sigma + E.T @ d[n:],
            dtype=float,
        )
    )
