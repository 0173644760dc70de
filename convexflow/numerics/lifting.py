"""The standard form of a set or a potential, which the algebra passes on and solvers read."""

import functools
import itertools
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeVar, cast

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices, Shape
from convexflow.numerics.linalg.scaling import denoised_columns
from convexflow.numerics.nearby import Roughness
from convexflow.operators import as_csc

_Rule = TypeVar("_Rule", bound=Callable[..., "Lifting"])


class Traits(Protocol):
    """What solvers read of a set's description."""

    @property
    def cone(self) -> bool: ...
    @property
    def radius(self) -> float: ...
    @property
    def has_vertices(self) -> bool: ...
    @property
    def iteration(self) -> Roughness | None: ...
    def gives(self, oracle: str) -> bool: ...


class Atom(Protocol):
    """A set that a lifting knows only by its oracles."""

    @property
    def shape(self) -> Shape: ...
    @property
    def size(self) -> int: ...
    def _described(self) -> Traits: ...
    def project(self, x: Array) -> Array: ...
    def support_point(self, w: Array) -> Array: ...
    def subdifferential(self, w: Array, *, tol: float) -> "Atom": ...


def traits(atom: Atom) -> Traits:
    """Return the description of a set."""
    return atom._described()


@dataclass(frozen=True)
class Block:
    """Consecutive variables that an atom K constrains. Their own bounds are infinite.

    ``"set"`` is y ∈ K. ``"cone"`` is (y, t) in the closed cone over K × {1}. ``"polar"`` is
    σ_K(y) + t ≤ 0, the polar of that cone. `label` names the block in events. A ``"set"`` with a
    `prox` adds the function of y that has this prox. Only proximal solvers can take that.
    """

    atom: Atom
    kind: Literal["set", "cone", "polar"]
    start: int
    label: Hashable | None = None
    prox: Callable[[Array, float], Array] | None = None

    @cached_property
    def span(self) -> slice:
        return slice(self.start, self.start + self.atom.size + (self.kind != "set"))


def both_readings(rule: _Rule) -> _Rule:
    """Apply a rule to one lifting or several as given, and again to their `denoised` matrices."""

    @functools.wraps(rule)
    def apply(first: Any, *rest: Any) -> "Lifting":
        is_one = isinstance(first, Lifting)
        parts = [first] if is_one else first
        if all(part.denoised is None for part in parts):
            return rule(first, *rest)
        readings = [replace(part, denoised=None) for part in parts], [p.clean() for p in parts]
        given, clean = (rule(each[0] if is_one else each, *rest) for each in readings)
        return given.beside(clean)

    return cast(_Rule, apply)


@dataclass(frozen=True)
class Lifting:
    """The function h(x) = min {⟨cost, u⟩ : x = Lu + shift, Eu = e, lower ≤ u ≤ upper, blocks}.

    A set has no cost: h is its indicator. x is flat, and L and E are CSC arrays.

    `names` gives each variable the index by which events report it, or -1, and `count` is the
    number of indices. With `coordinates`, they are the coordinates of x. `denoised` is L and E
    as they would be had the user's matrices held zeros in place of their entries at rounding level.
    `labels`, if there are any, stand for the indices in events.
    """

    L: Any
    shift: Array
    E: Any
    e: Array
    lower: Array
    upper: Array
    cost: Array
    names: Indices
    count: int
    coordinates: bool = False
    blocks: tuple[Block, ...] = ()
    denoised: tuple[Any, Any] | None = None
    labels: tuple[Hashable, ...] | None = None

    @property
    def size(self) -> int:
        """The number of entries of x."""
        return len(self.shift)

    @property
    def variables(self) -> int:
        return len(self.lower)

    @property
    def is_polyhedral(self) -> bool:
        """Whether the active-set solver can take it: each atom gives its vertices on request."""
        return all(traits(block.atom).has_vertices for block in self.blocks)

    @property
    def is_conic(self) -> bool:
        """Whether each block is a set, so that the rules of duality apply."""
        return all(block.prox is None for block in self.blocks)

    def named(self, indices: Collection[int]) -> tuple[Hashable, ...]:
        """Return what events call these indices."""
        return tuple(i if self.labels is None else self.labels[i] for i in sorted(indices))

    def as_term(self, term: int) -> "Lifting":
        """Return the lifting with the label (term, row) on each row and on each block."""
        blocks = (
            replace(block, label=(term, row if block.label is None else block.label))
            for row, block in enumerate(self.blocks, self.count)
        )
        labels = tuple((term, row) for row in self.labels or range(self.count))
        return replace(self, labels=labels, blocks=tuple(blocks), coordinates=False)

    def clean(self) -> "Lifting":
        """Return the lifting with the `denoised` matrices as its own."""
        if self.denoised is None:
            return self
        return replace(self, L=self.denoised[0], E=self.denoised[1], denoised=None)

    def beside(self, clean: "Lifting") -> "Lifting":
        """Return the lifting with the matrices of another as its `denoised` ones."""
        return replace(self, denoised=(clean.L, clean.E))

    def image(self, matrix: Any) -> "Lifting":
        """Return the lifting of matrix @ C. Each column of the matrix has units of its own."""
        matrix = as_csc(matrix)
        L, clean = sparse.csc_array(matrix @ self.L), denoised_columns(matrix)
        result = replace(self, L=L, shift=matrix @ self.shift, coordinates=False)
        if clean is matrix and self.denoised is None:
            return result
        inner = self.clean()
        return replace(result, denoised=(sparse.csc_array(clean @ inner.L), inner.E))

    @both_readings
    def scaled(self, factor: float) -> "Lifting":
        """Return the lifting of factor * C."""
        return replace(self, L=self.L * factor, shift=self.shift * factor)

    def shifted(self, vector: Array) -> "Lifting":
        """Return the lifting of C + vector."""
        return replace(self, shift=self.shift + vector)

    @both_readings
    def constrained(self, rows: Any, values: Array) -> "Lifting":
        """Add the equalities rows @ u = values."""
        E = sparse.vstack([self.E, sparse.csc_array(rows)], format="csc")
        return replace(self, E=sparse.csc_array(E), e=np.concatenate([self.e, values]))

    def preimage(self, matrix: Any) -> "Lifting":
        """Return the lifting of {x : matrix @ x ∈ C}. Each row has units of its own."""
        rows = sparse.csc_array(matrix.T)
        result, clean = replace(self, denoised=None).pulled_back(rows.T), denoised_columns(rows)
        if clean is rows and self.denoised is None:
            return result
        return result.beside(self.clean().pulled_back(clean.T))

    def pulled_back(self, matrix: Any) -> "Lifting":
        size = matrix.shape[1]
        both = product([self, unnamed(size, -np.inf, np.inf)])
        both = both.constrained(sparse.hstack([-self.L, matrix.tocsc()]), self.shift)
        return replace(both, L=both.L[self.size :], shift=np.zeros(size), coordinates=False)


def bounded(
    lower: Array,
    upper: Array,
    *,
    L: Any = None,
    E: Any = None,
    e: Array | None = None,
    names: Indices | None = None,
    coordinates: bool | None = None,
) -> Lifting:
    """Return the lifting of {Lu : Eu = e, lower ≤ u ≤ upper}; by default, of the box itself."""
    variables = len(lower)
    matrix = sparse.eye_array(variables, format="csc") if L is None else sparse.csc_array(L)
    names = np.arange(variables) if names is None else names
    return Lifting(
        L=matrix,
        shift=np.zeros(matrix.shape[0]),
        E=sparse.csc_array((0, variables) if E is None else E),
        e=np.zeros(0) if e is None else e,
        lower=lower,
        upper=upper,
        cost=np.zeros(variables),
        names=names,
        count=int(names.max(initial=-1)) + 1,
        coordinates=L is None if coordinates is None else coordinates,
    )


def unnamed(size: int, lower: float, upper: float) -> Lifting:
    return bounded(np.full(size, lower), np.full(size, upper), names=np.full(size, -1))


def atomic(*atoms: Atom) -> Lifting:
    """Return the lifting of a set that declares no structure, or of a product of such sets."""
    *starts, size = itertools.accumulate((atom.size for atom in atoms), initial=0)
    blocks = (Block(atom, "set", start) for atom, start in zip(atoms, starts, strict=True))
    return replace(unnamed(size, -np.inf, np.inf), blocks=tuple(blocks))


@both_readings
def product(parts: Sequence[Lifting]) -> Lifting:
    """Return the lifting of a Cartesian product, or of a sum of functions of separate parts."""
    starts = np.cumsum([0, *(part.variables for part in parts)])
    firsts = np.cumsum([0, *(part.count for part in parts)])
    labels = None
    if any(part.labels for part in parts):
        each = (p.labels or range(k, k + p.count) for p, k in zip(parts, firsts, strict=False))
        labels = tuple(itertools.chain.from_iterable(each))
    return Lifting(
        L=_block_diagonal([part.L for part in parts]),
        shift=np.concatenate([part.shift for part in parts]),
        E=_block_diagonal([part.E for part in parts]),
        e=np.concatenate([part.e for part in parts]),
        lower=np.concatenate([part.lower for part in parts]),
        upper=np.concatenate([part.upper for part in parts]),
        cost=np.concatenate([part.cost for part in parts]),
        names=np.concatenate(
            [np.where(p.names < 0, -1, p.names + k) for p, k in zip(parts, firsts, strict=False)]
        ),
        count=int(firsts[-1]),
        coordinates=all(part.coordinates and part.count == part.size for part in parts),
        blocks=tuple(
            Block(block.atom, block.kind, block.start + int(start), block.label, block.prox)
            for part, start in zip(parts, starts, strict=False)
            for block in part.blocks
        ),
        labels=labels,
    )


def _block_diagonal(matrices: Sequence[Any]) -> Any:
    rows = np.cumsum([0, *(matrix.shape[0] for matrix in matrices)])
    lengths = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])
    indices = [matrix.indices + row for matrix, row in zip(matrices, rows, strict=False)]
    data = np.concatenate([matrix.data for matrix in matrices])
    return sparse.csc_array(
        (data, np.concatenate(indices), np.cumsum(lengths)), shape=(rows[-1], len(lengths) - 1)
    )


@both_readings
def minkowski_sum(parts: Sequence[Lifting]) -> Lifting:
    """Return the lifting of a sum of sets."""
    L = sparse.csc_array(sparse.hstack([part.L for part in parts], format="csc"))
    shift = np.sum([part.shift for part in parts], axis=0)
    return replace(product(parts), L=L, shift=shift, coordinates=False)


@both_readings
def intersection(parts: Sequence[Lifting]) -> Lifting:
    """Return the lifting of an intersection: the parts' points are set equal."""
    whole, size = product(parts), parts[0].size
    others = len(parts) - 1
    copies = sparse.vstack([whole.L[:size]] * others)
    whole = whole.constrained(
        whole.L[size:] - copies, np.tile(parts[0].shift, others) - whole.shift[size:]
    )
    return replace(whole, L=whole.L[:size], shift=parts[0].shift, coordinates=False)
