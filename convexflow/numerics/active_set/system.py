"""The stacked matrix S of a walk, whose columns are made on request."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices, largest
from convexflow.numerics.lifting import Block
from convexflow.operators import LinearMap, blocks


@dataclass
class Vertices:
    """The generators (v, 1) of conic blocks that oracles have given so far.

    Generator i is variable `first + i`. The walks of one problem share them.
    """

    blocks: tuple[Block, ...]
    first: int
    found: list[tuple[Block, Array]] = field(default_factory=list)
    _known: dict[tuple[int, bytes], int] = field(default_factory=dict)

    def register(self, block: Block, generator: Array) -> int:
        """Return the variable of a generator, which is new if it was not found before."""
        key = (block.start, (generator + 0.0).tobytes())
        if key not in self._known:
            self._known[key] = self.first + len(self.found)
            self.found.append((block, generator))
        return self._known[key]

    def of(self, variable: int) -> tuple[Block, Array]:
        return self.found[variable - self.first]

    def matrix(self, variables: Indices) -> Any:
        """Return some generators as the sparse columns of a matrix over the listed variables."""
        found = [self.of(variable) for variable in variables.tolist()]
        spans = [np.arange(block.span.start, block.span.stop) for block, _ in found]
        pointers = np.cumsum([0, *map(len, spans)])
        data = np.concatenate([generator for _, generator in found])
        matrix = sparse.csc_array((data, np.concatenate(spans), pointers), (self.first, len(found)))
        matrix.eliminate_zeros()
        return matrix.copy()


@dataclass(frozen=True)
class Costs:
    """Reduced costs at the start. One within `tol` of zero, relative to its `size`, is a tie."""

    values: Array
    size: Array
    tol: float


@dataclass(frozen=True)
class System:
    """S = [top; A L], to be fitted to `target` over bounded variables.

    With `hard`, the rows of `top` are equalities. Variable −1 − i is an artificial one, fixed at
    zero, whose column is unit vector i. `image_sizes` is `composed_sizes(A, L)`.
    """

    top: LinearMap
    target: Array
    # The size of the terms that `target` is a sum of.
    target_size: float
    lower: Array
    upper: Array
    vertices: Vertices
    rounding: float
    hard: bool = False
    image: tuple[LinearMap, LinearMap] | None = None
    image_sizes: Array | float = 0.0
    # Whether only SᵀS is known to rounding, and not S itself.
    from_gram: bool = False
    # For each variable, the size of the terms in the equalities that it is tied to.
    extents: Array | None = None
    # The factor by which each equality was multiplied to give its row of `top`.
    weights: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def equalities(self) -> int:
        return self.top.shape[0] if self.hard else 0

    @cached_property
    def sizes(self) -> Array:
        """About the length of each column, had none of its terms cancelled."""
        if not self.top.shape[0]:
            return np.zeros(len(self.lower)) + self.image_sizes
        return np.asarray(np.hypot(self.top.column_norms, self.image_sizes))

    def apply(self, u: Array) -> Array:
        """Return S u."""
        if self.image is None:
            return self.top.apply(u)
        A, L = self.image
        return np.concatenate([self.top.apply(u), A.apply(L.apply(u))])

    def pull(self, states: Array) -> Array:
        """Return Aᵀz for the states in the columns of a matrix: the costly half of Sᵀζ."""
        if self.image is None:
            return states[:0]
        return self.image[0].adjoint(states[self.top.shape[0] :])

    def push(self, states: Array, pulled: Array, ids: Indices | None = None) -> Array:
        """Return Sᵀζ, or some of its rows, given `pull(states)`."""
        terms = [
            matrix.adjoint(rows) if ids is None else _some_products(matrix, ids, rows)
            for matrix, rows in self.factors(states, pulled)
        ]
        return terms[0] if len(terms) == 1 else terms[0] + terms[1]

    def factors(self, states: Array, pulled: Array) -> list[tuple[LinearMap, Array]]:
        """Return the pairs (B, y) with Sᵀζ = Σ Bᵀy."""
        pairs = [] if self.image is None else [(self.image[1], pulled)]
        m = self.top.shape[0]
        return [*pairs, (self.top, states[:m])] if m or not pairs else pairs

    def columns(self, ids: Indices) -> Array:
        """Return the columns of listed variables, as the rows of a new matrix."""
        m = self.top.shape[0]
        if not m and self.image is not None and not self.image[1].is_dense:
            return _composed_columns(*self.image, ids).T
        result = np.empty((len(ids), len(self.target)))
        if m:
            result[:, :m] = self.top.columns(ids).T
        if self.image is not None:
            A, L = self.image
            for block in blocks(len(ids), max(A.shape[0], L.shape[0] * L.is_dense)):
                result[block, m:] = _composed_columns(A, L, ids[block]).T
        return result

    @cached_property
    def _block_maps(self) -> dict[int, tuple[Any, Any]]:
        """For each block, its columns of `top` and of L, with the transposes that pricing needs."""

        def part(matrix: LinearMap, block: Block) -> LinearMap:
            columns = matrix.matrix[:, block.span]
            small = sparse.issparse(columns) and np.prod(columns.shape) <= 2**14
            return LinearMap(columns.toarray() if small else columns)

        return {
            block.start: (part(self.top, block), self.image and part(self.image[1], block))
            for block in self.vertices.blocks
        }

    def block_push(self, block: Block, states: Array, pulled: Array) -> Array:
        """Return the rows of Sᵀζ that belong to a block."""
        top, L = self._block_maps[block.start]
        result: Array = top.adjoint(states[: top.shape[0]])
        return result if L is None else result + L.adjoint(pulled)

    def block_column(self, block: Block, generator: Array) -> Array:
        """Return the column of a generator."""
        top, L = self._block_maps[block.start]
        if self.image is None:
            return np.asarray(top.apply(generator))
        return np.concatenate([top.apply(generator), self.image[0].apply(L.apply(generator))])


def _some_products(matrix: LinearMap, ids: Indices, rows: Array) -> Array:
    """Return matrix[:, ids]ᵀ rows, for `rows` of two dimensions."""
    if matrix.is_dense and 8 * len(ids) > matrix.shape[1]:
        return matrix.adjoint(rows)[ids]
    single = _single_entries(matrix, ids)
    if single is None:
        return LinearMap(matrix.matrix[:, ids]).adjoint(rows)
    return np.asarray(rows[single[0]] * single[1][:, None])


def _single_entries(matrix: LinearMap, ids: Indices) -> tuple[Indices, Array] | None:
    """Return the row and the value of each column's entry, if none has more than one."""
    if not (matrix.is_sparse and matrix.matrix.nnz):
        return None
    starts = matrix.matrix.indptr[ids]
    counts = matrix.matrix.indptr[ids + 1] - starts
    if counts.max(initial=0) > 1:
        return None
    starts *= counts
    return matrix.matrix.indices[starts], matrix.matrix.data[starts] * counts


def _composed_columns(A: LinearMap, L: LinearMap, ids: Indices) -> Array:
    """Return columns of A L, reading only the columns of A that they use."""
    if L.is_dense:
        return A.apply(L.matrix[:, ids])
    single = _single_entries(L, ids)
    if single is not None:
        columns = A.columns(single[0])
        columns *= single[1]
        return columns
    part = L.matrix[:, ids]
    if A.is_sparse:
        return np.asarray((A.matrix @ part).toarray())
    used = np.unique(part.indices)
    if len(used) <= 2 * len(ids):
        return np.asarray(A.columns(used) @ part[used].toarray())
    return np.hstack([A.apply(part[:, run].toarray()) for run in blocks(len(ids), L.shape[0])])


def composed_sizes(A: LinearMap, L: LinearMap) -> Array:
    """Return the length that each column of A L would have if its terms were orthogonal."""
    norms = A.column_norms
    if L.is_dense:
        scale = largest(norms) or 1.0
        runs = blocks(L.shape[1], L.shape[0])
        weights = (norms / scale)[:, None]
        parts = [LinearMap(L.matrix[:, run] * weights).column_norms for run in runs]
        return scale * np.concatenate([np.zeros(0), *parts])
    data = L.matrix.data * norms[L.matrix.indices]
    weighted = sparse.csc_array((data, L.matrix.indices, L.matrix.indptr), shape=L.shape)
    return LinearMap(weighted).column_norms
