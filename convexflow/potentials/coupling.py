"""A standard form as constraints on x itself, with no more multipliers than it needs."""

import math
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm as sparse_norm

from convexflow.inputs import EPSILON, Array, Mask, norm
from convexflow.numerics.lifting import Block, Lifting, traits
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.proximal.model import Prox, block_prox, block_scales
from convexflow.numerics.tolerances import ROUNDING
from convexflow.potentials.nearest import Projector
from convexflow.sets.base import ClosedConvexSet

# Up to _DENSE_ENTRIES entries, a dense product takes less than the call of a sparse one.
_DENSE_ENTRIES = 2**14


class Coupling:
    """g(x) = min {⟨cost, u⟩ − ⟨tilt, x⟩ : Gx + Fu = e, lower ≤ u ≤ upper, blocks} + a constant.

    It holds for the x within `bounds`. The rows of G and the columns of F have about unit length.
    """

    def __init__(self, form: Lifting, bounds: tuple[Array, Array]) -> None:
        G, F, e, self.tilt, kept = _substituted(form, bounds)
        lengths = sparse_norm(G, axis=1) if len(e) else np.zeros(0)
        weights = np.divide(1.0, lengths, out=np.zeros(len(e)), where=lengths > 0)
        radii = [1.0 if block.kind == "set" else extent(block.atom) for block in form.blocks]
        groups, heights = block_scales(form, radii)
        longest = np.zeros(form.variables)
        np.maximum.at(longest, groups, heights * np.sqrt(weights**2 @ F.power(2)))
        shared = 1 / np.where(longest > 0, longest, 1.0)[groups]
        scales = (heights * shared)[kept]
        F = F[:, kept] @ sparse.diags_array(scales)
        weights[lengths == 0] = 1 / np.sqrt(F.power(2).sum(axis=1))[lengths == 0]
        self.G, self.F = (sparse.csr_array(sparse.diags_array(weights) @ M) for M in (G, F))
        # A multiplier of this size moves an entry of w by about 1.
        self.reach = math.sqrt(np.diff(self.G.indptr).max(initial=1))
        self.GT, self.FT = sparse.csr_array(self.G.T), sparse.csr_array(self.F.T)
        self._is_small = len(e) * (form.size + len(scales)) <= _DENSE_ENTRIES
        if self._is_small:
            self.G, self.F = self.G.toarray(), self.F.toarray()
            self.GT, self.FT = self.G.T, self.F.T
        self.e, self.magnitudes = weights * e, abs(self.G)
        # The projection on a bounded set has the rounding error of its far points.
        spans = [
            radius / shared[block.start]
            for block, radius in zip(form.blocks, radii, strict=True)
            if block.kind == "set" and traits(block.atom).has_vertices
        ]
        self.size = float(np.abs([*self.e, *spans]).max(initial=0.0))
        self.lower, self.upper = form.lower[kept] / scales, form.upper[kept] / scales
        self.cost, places = form.cost[kept] * scales, np.cumsum(kept) - 1
        self.has_blocks = bool(form.blocks)
        self._pieces = [
            (places[block.span], _prox_of(block, radius, float(shared[block.start])))
            for block, radius in zip(form.blocks, radii, strict=True)
        ]

    def prox(self, y: Array, step: float) -> Array:
        """Return the prox of the bounds and the blocks."""
        u = y.clip(self.lower, self.upper)
        if not (math.isfinite(y.sum()) and 0 < step < math.inf):
            return np.full(len(y), np.nan)
        for places, prox in self._pieces:
            u[places] = prox(y[places], step)
        return u

    def is_moving(self, u: Array) -> Mask:
        """Return which variables no bound holds."""
        return np.asarray((self.lower < u) & (u < self.upper))

    def prox_jacobian(self, y: Array, u: Array, step: float, size: float) -> Any:
        """Return the Jacobian of the prox at y, by differences within each block."""
        diagonal, P = self.is_moving(u).astype(float), []
        for places, prox in self._pieces:
            # The prox bends on the scale of u, and its rounding is on the scale of y.
            at, bend = y[places], norm(u[places]) or size or 1.0
            length = math.sqrt(EPSILON * max(norm(at), bend)) * math.sqrt(bend)
            J = np.zeros((len(at),) * 2)
            if math.isfinite(length + at.sum()):
                moved = np.array([prox(at + row, step) for row in length * np.eye(len(at))])
                J = np.nan_to_num((moved - u[places]) / length).clip(-1.0, 1.0)
            values, vectors = np.linalg.eigh((J + J.T) / 2)
            diagonal[places] = 0.0
            J = (vectors * values.clip(0.0, 1.0)) @ vectors.T
            P.append((J.ravel(), places.repeat(len(at)), np.tile(places, len(at))))
        every = np.arange(len(u))
        data, rows, columns = map(np.concatenate, zip((diagonal, every, every), *P, strict=True))
        return sparse.csr_array((data, (rows, columns)), shape=(len(u),) * 2)

    def weighted_gram(self, d: Array) -> Any:
        """Return G·diag(d)·Gᵀ."""
        G = self.G
        if self._is_small:
            return (G * d) @ G.T
        return sparse.csr_array((G.data * d[G.indices], G.indices, G.indptr), G.shape) @ self.GT


def _prox_of(block: Block, radius: float, scale: float) -> Prox:
    """Return the prox of a block. On a user's polytope it keeps the face of the last point."""
    plain = block_prox(block, radius, scale)
    if block.kind != "set" or not traits(block.atom).has_vertices:
        return plain
    projector = Projector(cast(ClosedConvexSet, block.atom))

    def prox(y: Array, step: float) -> Array:
        points = projector(scale * y[None])
        return plain(y, step) if points is None else points[0] / scale

    return prox


def _substituted(form: Lifting, bounds: tuple[Array, Array]) -> tuple[Any, Any, Array, Array, Mask]:
    """Return G, F, e, the tilt, and which variables are left.

    A row with one variable gives it in terms of x, which then replaces it in the other rows. If
    `bounds` imply those of the variable, it goes, and so does its row.
    """
    G = sparse.eye_array(form.size + len(form.e), form.size, format="csr")
    F = sparse.csr_array(sparse.vstack([-form.L, form.E]))
    kept, tilt = form.lower < form.upper, np.zeros(form.size)
    e = np.append(form.shift, form.e) - F @ np.where(kept, 0.0, form.lower)
    F, is_open = F @ sparse.diags_array(kept.astype(float)), kept.copy()
    in_block = np.zeros(form.variables, dtype=bool)
    for block in form.blocks:
        in_block[block.span] = True
    while True:
        F = sparse.csr_array(F)
        F.eliminate_zeros()
        rows = np.flatnonzero(np.diff(F.indptr) == 1)
        rows = rows[is_open[F.indices[F.indptr[rows]]]]
        chosen, firsts = np.unique(F.indices[F.indptr[rows]], return_index=True)
        if not len(chosen):
            used = (np.diff(G.indptr) > 0) | (np.diff(F.indptr) > 0)
            return G[used], F[used], e[used], tilt, kept
        rows, is_open[chosen] = rows[firsts], False
        # u[chosen] = offset − slope·x.
        pivots = F.data[F.indptr[rows]]
        slope, offset = sparse.diags_array(1 / pivots) @ G[rows], e[rows] / pivots
        rising, falling = slope.maximum(0), slope.minimum(0)
        least = offset - rising @ bounds[1] - falling @ bounds[0]
        most = offset - rising @ bounds[0] - falling @ bounds[1]
        goes = (form.lower[chosen] <= least) & (most <= form.upper[chosen]) & ~in_block[chosen]
        tilt += slope.T @ (goes * form.cost[chosen])
        others, stays = np.ones(len(e)), np.ones(len(e), dtype=bool)
        others[rows], stays[rows[goes]], kept[chosen[goes]] = 0.0, False, False
        uses = sparse.diags_array(others) @ F[:, chosen]
        new = G - uses @ slope
        G = sparse.csr_array(new.multiply(abs(new) > ROUNDING * abs(G)))[stays]
        F = (F - uses @ sparse.eye_array(form.variables, format="csr")[chosen])[stays]
        e = (e - uses @ offset)[stays]
        G.eliminate_zeros()
