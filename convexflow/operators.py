"""One interface over dense matrices, sparse matrices and SciPy's linear operators."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from convexflow.caching import cached_property, state_without
from convexflow.deadline import check_time
from convexflow.errors import InputError
from convexflow.foreign import as_scipy
from convexflow.inputs import (
    Array,
    Indices,
    as_real,
    frozen,
    largest,
    norm,
    own_sparse,
    require_finite,
    require_size,
)

# A matrix with more entries (32 MiB) is used in place: a copy would double the memory of a run.
COPY_LIMIT = 2**22
# _WATCHED of its entries are compared at each use, which catches a change to most of it.
_WATCHED = 256
# Work on a large matrix goes through blocks of BLOCK_ENTRIES entries (8 MiB).
BLOCK_ENTRIES = 2**20
# Columns are uneven if the shortest is below UNEVEN·(the longest). z then moves much further than
# w, and w may turn much faster than the flow's time scale.
UNEVEN = 1e-2
# Sums of squares within _SAFE_SQUARES have neither overflowed nor lost digits to underflow.
_SAFE_SQUARES = (1e-280, 1e280)
# If a column's sum stays finite with its entries times 2^_MAGNIFIED, so does its norm.
_MAGNIFIED = 34
# With rows ≥ _LONG_COLUMN, the BLAS sums a contiguous column's squares sooner than `einsum` does.
_LONG_COLUMN = 256
# The spectral norm of an m × n matrix is computed if min(m, n)²·max(m, n) ≤ _GRAM_WORK.
_GRAM_WORK = 2**24
# The columns of a large operator are measured by _PROBES products.
_PROBES = 64
# AᵀA = cI must hold to the relative error _ORTHOGONAL: the rounding of a large orthogonal factor,
# or of a fast transform.
_ORTHOGONAL = 1e-14
# Two orders of summing a product agree to _SAME·(its largest entry).
_SAME = 1e-12

_Rule = Callable[[Array], Any]


class LinearMap:
    """A matrix that is dense, sparse (held as CSC) or a `LinearOperator`. It is never changed."""

    def __init__(self, matrix: Any) -> None:
        self.is_sparse = bool(sparse.issparse(matrix))
        self.is_dense = isinstance(matrix, np.ndarray)
        converted = self.is_sparse and not isinstance(matrix, sparse.csc_array)
        self.matrix = sparse.csc_array(matrix) if converted else matrix
        self.shape: tuple[int, int] = (int(matrix.shape[0]), int(matrix.shape[1]))
        self._watched: tuple[Indices, Indices, Array] | None = None
        self._screened: tuple[Array, Array] | None = None

    def watch(self) -> None:
        """Remember a sample of the entries of a dense matrix that the caller still holds."""
        generator = np.random.default_rng(0)
        rows, columns = (generator.integers(length, size=_WATCHED) for length in self.shape)
        self._watched = rows, columns, self.matrix[rows, columns]

    def require_unchanged(self) -> None:
        """Refuse a matrix whose watched entries have changed."""
        if self._watched is not None:
            rows, columns, values = self._watched
            if not np.array_equal(self.matrix[rows, columns], values):
                raise InputError(
                    "A was changed after its loss was made. An A above 32 MiB is used in place: "
                    "make the loss and its paths again, or give the loss a copy."
                )

    def passes_screen(self, b: Array | None) -> bool:
        """Return whether one product shows that the columns of a dense A have finite norms.

        It is Aᵀb, kept for `adjoint_of_target`, unless a zero in b could hide a row.
        """
        if b is None or b.shape != self.shape[:1] or not np.abs(b).min() > 0:
            b = np.ones(self.shape[0])
        power = _MAGNIFIED + 1 - math.frexp(np.abs(b).min())[1]
        with np.errstate(all="ignore"):
            product = self.adjoint(np.ldexp(b, power))
            if np.isfinite(product).all():
                self._screened = b.copy(), np.ldexp(product, -power)
        return self._screened is not None

    def adjoint_of_target(self, b: Array) -> Array:
        """Return Aᵀb, with no pass over A if that was its screen."""
        if self._screened is not None and np.array_equal(self._screened[0], b):
            return self._screened[1].copy()
        return self.adjoint(b)

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, "_transpose")

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    def apply(self, x: Array) -> Array:
        """Return A x, for a vector or for the columns of a matrix."""
        check_time()
        if self.is_dense or self.is_sparse:
            return self.matrix @ x  # type: ignore[no-any-return]
        return self._product(self.matrix.matvec, self.matrix.matmat, x, self.shape[0])

    def adjoint(self, z: Array) -> Array:
        """Return Aᵀ z, for a vector or for the columns of a matrix."""
        check_time()
        if self.is_dense:
            return (z.T @ self.matrix).T  # type: ignore[no-any-return]
        if self.is_sparse:
            return self._transpose @ z  # type: ignore[no-any-return]
        return self._product(self.matrix.rmatvec, self.matrix.rmatmat, z, self.shape[1])

    def _product(self, on_vector: _Rule, on_block: _Rule, x: Array, length: int) -> Array:
        if x.ndim == 2 and x.size and self._takes_blocks:
            return _checked_product(on_block, x)
        return _by_columns(on_vector, x, length)

    @cached_property
    def _takes_blocks(self) -> bool:
        """Whether an operator's products with a matrix are those with each of its columns.

        By default SciPy passes a column in the shape (n, 1), which an FFT or a cumulative sum along
        the last axis takes for n signals.
        """
        A, generator = self.matrix, np.random.default_rng(0)
        rules = ((A.matvec, A.matmat, self.shape), (A.rmatvec, A.rmatmat, self.shape[::-1]))
        for on_vector, on_block, (length, width) in rules:
            for count in (1, 3):
                block = generator.standard_normal((width, count))
                true = _by_columns(on_vector, block, length)
                try:
                    found = _checked_product(on_block, block)
                except Exception:
                    return False
                if found.shape != true.shape or largest(found - true) > _SAME * largest(true):
                    return False
        return True

    def columns(self, indices: Indices) -> Array:
        """Return some columns as a new dense matrix."""
        if self.is_dense:
            # Indexing reads column by column, and `take` row by row.
            by_rows = self.matrix.flags.c_contiguous
            return np.asarray(
                self.matrix.take(indices, axis=1) if by_rows else self.matrix[:, indices]
            )
        if self.is_sparse:
            return np.asarray(self.matrix[:, indices].toarray())
        result = np.empty((self.shape[0], len(indices)))
        for block in blocks(len(indices), self.shape[1]):
            result[:, block] = self.apply(_unit_vectors(self.shape[1], indices[block]))
        return result

    @property
    def entries(self) -> float:
        """The multiplications of a product, which are not known for an operator."""
        return float(self.matrix.size) if self.is_dense or self.is_sparse else math.inf

    @property
    def is_compressed(self) -> bool:
        """Whether a `part` has far fewer entries than its dense columns."""
        return self.is_sparse

    def part(self, indices: Indices) -> "LinearMap":
        """Return some columns, in a form that has `magnitudes`."""
        part = LinearMap(self.matrix[:, indices] if self.is_sparse else self.columns(indices))
        if "column_norms" in vars(self):
            vars(part)["column_norms"] = self.column_norms[indices]
        return part

    def magnitudes(self) -> "LinearMap":
        """Return the matrix of the |entries| of a `part`."""
        return LinearMap(abs(self.matrix))

    def rows(self, block: slice) -> Array:
        """Return consecutive rows as a dense matrix, which must not be changed."""
        if self.is_dense:
            return np.asarray(self.matrix[block])
        if self.is_sparse:
            return np.asarray(self.matrix[block].toarray())
        return self.adjoint(_unit_vectors(self.shape[0], np.arange(self.shape[0])[block])).T

    def dense(self, what: str = "This operation") -> Array:
        """Return the whole matrix, which must not be changed. `what` names the need in an error."""
        if self.is_dense:
            return np.asarray(self.matrix)
        require_size(self.shape, what)
        if self.is_sparse or self.shape[1] <= self.shape[0]:
            return self.columns(np.arange(self.shape[1]))
        return np.vstack([self.rows(block) for block in blocks(*self.shape)])

    @property
    def has_exact_norms(self) -> bool:
        """Whether all columns can be measured for about the cost of a few products."""
        return self.entries < math.inf or min(self.shape) <= 4 * _PROBES

    @cached_property
    def column_norms(self) -> Array:
        """The Euclidean norm of each column; not finite for a column that is not.

        Without `has_exact_norms` it is a bound, about twice the norm, that fails with a probability
        of 1e-9: for a normal g, (Aᵀg)ⱼ has the variance ‖Aⱼ‖².
        """
        n, size = self.shape
        if not self.has_exact_norms:
            generator, total = np.random.default_rng(0), np.zeros(size)
            for _ in range(_PROBES):
                total = np.hypot(total, self.adjoint(generator.standard_normal(n)))
            return frozen(2 / math.sqrt(_PROBES) * total)
        with np.errstate(all="ignore"):
            if self.is_dense and self.matrix.flags.f_contiguous and n >= _LONG_COLUMN:
                squares = np.vecdot(self.matrix.T, self.matrix.T)
            elif self.is_dense:
                squares = np.einsum("ij,ij->j", self.matrix, self.matrix)
            elif self.is_sparse:
                return frozen(_sparse_column_norms(self.matrix))
            elif n < size:
                squares, empty = np.zeros(size), np.ones(size, dtype=bool)
                for rows in map(self.rows, blocks(n, size)):
                    squares += (rows**2).sum(axis=0)
                    empty &= ~rows.any(axis=0)
            else:
                squares = np.zeros(size)
            norms: Array = np.sqrt(squares)
            unsafe = ~((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1]))
            if not self.is_dense and n < size:
                unsafe &= ~empty
            again = np.flatnonzero(unsafe)
            for block in blocks(len(again), n):
                columns = self.columns(again[block])
                scale = np.abs(columns).max(axis=0, initial=0.0)
                unit = columns / np.where(scale > 0, scale, 1.0)
                norms[again[block]] = scale * np.linalg.norm(unit, axis=0)
        return frozen(norms)

    @cached_property
    def norm(self) -> float:
        """An upper bound on the spectral norm, which is the norm itself for a small matrix."""
        frobenius = norm(self.column_norms)
        if frobenius == 0:
            return 0.0
        if min(self.shape) ** 2 * max(self.shape) <= _GRAM_WORK:
            unit = self.dense() / frobenius
            gram = unit @ unit.T if self.shape[0] < self.shape[1] else unit.T @ unit
            return frobenius * math.sqrt(np.linalg.eigvalsh(gram)[-1])
        if not self.is_sparse:
            return frobenius
        magnitudes = abs(self.matrix)
        by_sums = math.prod(math.sqrt(largest(magnitudes.sum(axis=axis))) for axis in (0, 1))
        return min(frobenius, by_sums)


def _checked_product(rule: _Rule, x: Array) -> Array:
    """Apply a user's rule, which may change its argument or reuse its result."""
    product = as_real(rule(np.array(x, dtype=np.float64)), "A product with the LinearOperator")
    require_finite(product, "A product with the LinearOperator")
    return product.copy()


def _by_columns(rule: _Rule, x: Array, length: int) -> Array:
    """Apply a rule for vectors to a vector, or to each column of a matrix."""
    if x.ndim == 1:
        return _checked_product(rule, x)
    products = np.empty((length, x.shape[1]))
    for index, column in enumerate(x.T):
        products[:, index] = _checked_product(rule, column)
    return products


def _sparse_column_norms(matrix: Any) -> Array:
    counts = np.diff(matrix.indptr)
    norms, filled = np.zeros(len(counts)), counts > 0
    if filled.any():
        # hypot neither overflows nor underflows, but does not drop the sign of a lone entry.
        norms[filled] = np.abs(np.hypot.reduceat(matrix.data, matrix.indptr[:-1][filled]))
    return norms


def evenness(lengths: Array) -> float:
    """Return the least length of a column that is not zero, over the largest."""
    lengths = lengths[lengths > 0]
    return float(lengths.min() / lengths.max()) if len(lengths) else 1.0


def sharpness(lengths: Array) -> float:
    """Return a factor for errors in time, which a long column magnifies since it turns fast."""
    return min(max(evenness(lengths) / UNEVEN, UNEVEN), 1.0)


def isotropic_gain(A: LinearMap) -> float:
    """Return g if AᵀA = g²I, by one random vector and by the diagonal if it is known. Else 0."""
    if A.shape[0] < A.shape[1]:
        return 0.0
    probe = np.random.default_rng(0).standard_normal(A.shape[1])
    image = A.apply(probe)
    gain = largest(A.column_norms) if A.has_exact_norms else norm(image) / norm(probe)
    if not gain or (A.has_exact_norms and np.ptp(A.column_norms) > _ORTHOGONAL * gain):
        return 0.0
    return gain * (norm(A.adjoint(image / gain) / gain - probe) <= _ORTHOGONAL * norm(probe))


def as_csc(matrix: Any) -> Any:
    """Return `sparse.csc_array(matrix)`, several times faster for a dense one."""
    if not isinstance(matrix, np.ndarray):
        return sparse.csc_array(matrix)
    stored = np.ascontiguousarray(matrix.T != 0)
    rows = np.flatnonzero(stored) % max(len(matrix), 1)
    pointers = np.append(0, np.cumsum(stored.sum(axis=1)))
    return sparse.csc_array((matrix.T[stored], rows, pointers), shape=matrix.shape)


def blocks(count: int, width: int) -> list[slice]:
    """Cut `count` items of `width` entries each into runs of about `BLOCK_ENTRIES` entries."""
    length = max(1, BLOCK_ENTRIES // max(width, 1))
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def _unit_vectors(size: int, indices: Indices) -> Array:
    units = np.zeros((size, len(indices)))
    units[indices, np.arange(len(indices))] = 1.0
    return units


def as_linear_map(
    value: Any, name: str, *, borrow: bool = False, target: Any = None
) -> tuple[LinearMap, tuple[int, ...]]:
    """Check a matrix of shape ``(n, *shape)``; return it as ``(n, size)``, and `shape`.

    With `borrow`, a matrix past `COPY_LIMIT` is not copied. `target` is a b, not yet checked, whose
    Aᵀb may be needed.
    """
    value = as_scipy(value, name)
    if not (isinstance(value, LinearOperator) or sparse.issparse(value)):
        value = as_real(value, name)
    if np.dtype(value.dtype).kind == "c":
        raise InputError(f"{name} is complex, which only the A of LeastSquares may be.")
    if len(value.shape) < 2:
        raise InputError(f"{name} has shape {value.shape}, but a matrix is needed.")
    if 0 in value.shape:
        raise InputError(f"{name} is empty: its shape is {value.shape}.")
    shape = tuple(int(length) for length in value.shape[1:])
    if isinstance(value, LinearOperator):
        return _checked_operator(value, name), shape
    require_size((math.prod(shape),), f"A point for {name}")
    value = own_sparse(value) if sparse.issparse(value) else value
    matrix = value.reshape(value.shape[0], -1) if len(shape) > 1 else value
    if sparse.issparse(matrix):
        matrix = sparse.csc_array(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    elif borrow and matrix.size > COPY_LIMIT and matrix.flags.forc:
        matrix = frozen(matrix.view())
    else:
        require_size(matrix.shape, f"A copy of {name}")
        matrix = frozen(matrix.copy(order="K"))
    linear = LinearMap(matrix)
    if linear.is_dense and not matrix.flags.owndata:
        linear.watch()
    # A product is the quicker pass, and a tall A may get its norms from AᵀA.
    is_tall = linear.is_dense and matrix.size > COPY_LIMIT and len(matrix) > matrix.shape[1]
    if is_tall and linear.passes_screen(None if target is None else as_real(target, "b")):
        return linear, shape
    bad = np.flatnonzero(~np.isfinite(linear.column_norms))
    if len(bad):
        column = linear.columns(bad[:1])[:, 0]
        row = int(np.argmin(np.isfinite(column)))
        where = ", ".join(str(i) for i in (row, *np.unravel_index(bad[0], shape)))
        cause = "NaN" if np.isnan(column[row]) else "infinite"
        raise InputError(f"{name}[{where}] is {cause}; {name} must be finite.")
    return linear, shape


def _checked_operator(operator: Any, name: str) -> LinearMap:
    """Check on one pair of vectors that the operator has a transpose, and the right one."""
    linear = LinearMap(operator)
    generator = np.random.default_rng(0)
    z, x = (generator.standard_normal(length) for length in linear.shape)
    try:
        image, back = linear.apply(x), linear.adjoint(z)
    except NotImplementedError:
        raise InputError(f"{name} is a LinearOperator with no rmatvec. Add one.") from None
    except InputError as error:
        raise InputError(f"{name} is not a real, finite matrix. {error}") from None
    # Loose enough for an operator that computes in float32.
    if abs(image @ z - x @ back) > 1e-5 * (norm(image) + norm(back)):
        raise InputError(f"{name} is a LinearOperator whose rmatvec is not its transpose.")
    return linear
