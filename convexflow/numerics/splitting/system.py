"""The linear system (c·FᵀF + GᵀG)ν = r of a splitting step, for one c after another."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices
from convexflow.numerics.linalg.breakdown import positive_solver, sparse_lu
from convexflow.numerics.linalg.krylov import conjugate_gradients
from convexflow.operators import LinearMap

Solve = Callable[[Array], Array]

# The diagonal is multiplied by 1 + _RIDGE, since equalities may repeat each other.
_RIDGE = 1e-12
# A matrix of order n ≤ _DENSE_ORDER (32 MiB) is held dense if most rows have over _DENSE_FILL·n
# entries. A few full rows do not fill a sparse factor.
_DENSE_ORDER, _DENSE_FILL = 2048, 0.1
# In a larger one, a row of over _LONG_ROW entries would fill it, and is left to conjugate
# gradients.
_LONG_ROW = 64
# A sparse factor stays sparse if the mean bandwidth is at most _MESH_BANDWIDTH·√n, as on a 2-D
# mesh.
_MESH_BANDWIDTH = 6.0
# Diagonal blocks of order ≤ _SMALL_BLOCK are inverted if Mᵢᵢ·(M⁻¹)ᵢᵢ ≤ _INVERTIBLE for all i.
_SMALL_BLOCK, _INVERTIBLE = 16, 1e6
# Conjugate gradients end at _REDUCTION·(the residual of the last ν), or after _MOST_STEPS steps.
_REDUCTION, _MOST_STEPS = 1e-2, 200
# The last _KEPT factors are kept, as the solver moves c up and down by powers of two.
_KEPT = 4
# A product with _FEW_ENTRIES entries takes about as long as the call.
_FEW_ENTRIES = 2**13


class System:
    """A Cholesky or sparse factor where the matrix can be held, and else conjugate gradients.

    F and G are given as blocks of columns, side by side, and F may have fewer columns than G.
    Conjugate gradients are preconditioned by the short sparse rows and the diagonal of the rest.
    """

    def __init__(self, F: LinearMap, G: list[LinearMap]) -> None:
        if any(part.is_sparse for part in G) and all(map(_suits_sparse, G)):
            G = [LinearMap(sparse.hstack([sparse.csc_array(part.matrix) for part in G], "csc"))]
        self._F, self._G = F, G
        self._cuts = np.cumsum([part.shape[1] for part in G])[:-1]
        self.order = sum(part.shape[1] for part in G)
        (first, first_whole), (second, second_whole) = self._gram([F]), self._gram(G)
        self._first, self._second, self._is_direct = first, second, first_whole and second_whole
        if self.order > _DENSE_ORDER and _fills_in(abs(first) + abs(second)):
            self._first, self._second = (sparse.diags_array(g.diagonal()) for g in (first, second))
            self._is_direct = False
        self._factor = lru_cache(_KEPT)(self._factorise)

    def spread(self, nu: Array) -> Array:
        """Return Gν."""
        if len(self._G) == 1:
            return self._G[0].apply(nu)
        return self._G[0].apply(nu[: self._cuts[0]]) + self._G[1].apply(nu[self._cuts[0] :])

    def gather(self, u: Array) -> Array:
        """Return Gᵀu."""
        if len(self._G) == 1:
            return self._G[0].adjoint(u)
        return np.concatenate([part.adjoint(u) for part in self._G])

    def apply(self, c: float, nu: Array) -> Array:
        product, width = self.gather(self.spread(nu)), self._F.shape[1]
        product[:width] += c * self._F.adjoint(self._F.apply(nu[:width]))
        return product

    def solve(self, c: float, right: Array, start: Array) -> Array:
        """Return ν; by conjugate gradients, a ν that is much nearer than `start`."""
        factor = self._factor(c)
        if self._is_direct:
            return factor(right)
        residual = right - self.apply(c, start)
        product = partial(self.apply, c)
        return start + conjugate_gradients(product, residual, _REDUCTION, _MOST_STEPS, factor)[0]

    def _gram(self, parts: list[LinearMap]) -> tuple[Any, bool]:
        """Return the Gram matrix or a sparse stand-in, padded to the order, and which it is."""
        is_small = self.order <= _DENSE_ORDER
        if all(part.is_sparse for part in parts):
            rows = sparse.csr_array(sparse.hstack([part.matrix for part in parts]))
            is_long = (np.diff(rows.indptr) > _LONG_ROW) & (not is_small)
            short, long = rows[~is_long], rows[is_long]
            gram = short.T @ short + sparse.diags_array(long.power(2).sum(axis=0))
            is_whole = not is_long.any()
        elif is_small and parts[0].shape[0] * self.order <= 4 * _DENSE_ORDER**2:
            dense = np.hstack([part.dense() for part in parts])
            gram, is_whole = dense.T @ dense, True
        else:
            grams = [
                self._gram([part])[0][: part.shape[1], : part.shape[1]]
                if part.is_sparse
                else sparse.diags_array(part.column_norms**2)
                for part in parts
            ]
            gram, is_whole = sparse.block_diag(grams), False
        padded = sparse.csc_array(gram)
        padded.resize(self.order, self.order)
        return padded, is_whole

    def _factorise(self, c: float) -> Solve:
        matrix = sparse.csc_array(c * self._first + self._second)
        diagonal = matrix.diagonal()
        raised = np.where(diagonal > 0, _RIDGE * diagonal, diagonal.max() or 1.0)
        if matrix.count_nonzero() == np.count_nonzero(diagonal):
            return lambda right: right / (diagonal + raised)
        matrix = sparse.csc_array(matrix + sparse.diags_array(raised))
        is_full = np.median(np.diff(matrix.indptr)) > _DENSE_FILL * self.order
        if self.order <= _DENSE_ORDER and is_full:
            return positive_solver(matrix.toarray())
        lu = sparse_lu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        # The matrix is symmetric, and SuperLU solves with the transpose in two thirds of the time.
        solve: Solve = partial(lu.solve, trans="T")
        return self._by_inverse(solve, diagonal) or solve

    @cached_property
    def _components(self) -> tuple[Any, Indices] | None:
        """The pattern of the inverse, and each unknown's place in its block, if all are small."""
        labels = connected_components(abs(self._first) + abs(self._second), directed=False)[1]
        sizes = np.bincount(labels)
        if sizes.max() > _SMALL_BLOCK:
            return None
        places = np.argsort(np.argsort(labels, kind="stable")) - (sizes.cumsum() - sizes)[labels]
        members = sparse.csr_array((np.ones(self.order), (np.arange(self.order), labels)))
        return sparse.coo_array(members @ members.T), places

    def _by_inverse(self, solve: Solve, diagonal: Array) -> Solve | None:
        """Return the product with the inverse of small blocks: ten times as fast as a solve."""
        if self._components is None:
            return None
        pattern, places = self._components
        columns = solve(np.eye(places.max() + 1)[places])
        inverse = sparse.csr_array((columns[pattern.row, places[pattern.col]], pattern.coords))
        return inverse.dot if (inverse.diagonal() * diagonal).max() <= _INVERTIBLE else None


def _suits_sparse(part: LinearMap) -> bool:
    if not part.is_dense:
        return part.is_sparse
    return bool(np.count_nonzero(part.matrix) <= max(_FEW_ENTRIES, _DENSE_FILL * part.matrix.size))


def _fills_in(pattern: Any) -> bool:
    """Return whether a factor may be far denser than the matrix, by the envelope that holds it."""
    order = pattern.shape[0]
    pattern = sparse.csr_array(pattern + sparse.eye_array(order))
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    firsts = np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    return bool((places - firsts).mean() > _MESH_BANDWIDTH * math.sqrt(order))
