"""The inverse flow of Σ weights·|Dx|, for independent rows of D, as an ℓ1 flow.

Rows of the identity complete D to a triangular S. With u = Sx the norm is separable, and the loss
has the matrix AS⁻¹, whose columns are sums of those of A and are formed only where A is dense.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from convexflow.caching import cached_property, state_without
from convexflow.flows.events import Event
from convexflow.flows.piece import Reader
from convexflow.flows.problem import Problem, Request
from convexflow.flows.run import Run
from convexflow.flows.start import start_error
from convexflow.flows.trajectory import Span, Trajectory
from convexflow.inputs import Array, Indices, frozen, largest
from convexflow.losses import GeneralFit
from convexflow.losses.maps import Composite
from convexflow.losses.quadratic import as_quadratic
from convexflow.norms import l1
from convexflow.numerics.lifting import Lifting
from convexflow.operators import LinearMap
from convexflow.sets.base import POINT_TOL
from convexflow.sets.description import describe_set


def last_entries(request: Request) -> Indices | None:
    """Return where each row of D ends, if K = Dᵀ·(a box about 0) and no two rows end alike."""
    K = request.description.support_of
    if K is None or not K.polyhedral or not describe_set(K).depth:
        return None
    form = describe_set(K).lifting
    if form.blocks or len(form.e) or form.shift.any() or not 0 < form.variables <= form.size:
        return None
    L = sparse.csc_array(form.L, copy=True)
    L.eliminate_zeros()
    if (
        not np.diff(L.indptr).all()
        or not ((form.lower == -form.upper) & (form.upper < np.inf)).all()
    ):
        return None
    ends = np.maximum.reduceat(L.indices, L.indptr[:-1])
    is_tame = not _grows(L, ends)
    return ends if len(np.unique(ends)) == len(ends) and L.nnz > len(ends) and is_tame else None


def _grows(L: Any, ends: Indices) -> bool:
    """Return whether a row of D is unlike a difference, so that S⁻¹ may grow exponentially."""
    counts, sizes = np.diff(L.indptr), np.add.reduceat(np.abs(L.data), L.indptr[:-1])
    lasts = np.abs(L.data[L.indices == ends.repeat(counts)])
    is_balanced = np.add.reduceat(L.data, L.indptr[:-1]) == 0
    return not ((counts == 1) | is_balanced & np.isclose(sizes, 2.0 ** (counts - 1) * lasts)).all()


class _Inverse:
    """Products with S⁻¹, for a lower triangular S."""

    def __init__(self, S: Any) -> None:
        self.S = S

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, "_factor")

    @cached_property
    def _factor(self) -> Any:
        return splu(sparse.csc_array(self.S), "NATURAL", 0.0, options={"Equil": False})

    def apply(self, u: Array) -> Array:
        return np.asarray(self._factor.solve(u))

    def adjoint(self, w: Array) -> Array:
        return np.asarray(self._factor.solve(w, "T"))


class _Summed(Composite):
    """AS⁻¹."""

    def __init__(self, A: LinearMap, inverse: _Inverse) -> None:
        super().__init__([A], A.shape)
        self._A, self._inverse = A, inverse

    def apply(self, x: Array) -> Array:
        return self._A.apply(self._inverse.apply(x))

    def adjoint(self, z: Array) -> Array:
        return self._inverse.adjoint(self._A.adjoint(z))


@dataclass(slots=True, eq=False)
class _Mapped:
    """A reader whose rows go through a map of columns."""

    read: Reader
    product: Reader

    def __call__(self, s: Array) -> Array:
        return self.product(self.read(s).T).T


class Synthesis:
    """`inner` is the problem in u. Its dual variable p has w = Sᵀp."""

    def __init__(self, problem: Problem) -> None:
        self._problem, form, ends = (
            problem,
            describe_set(problem.set).lifting,
            last_entries(problem),
        )
        assert ends is not None
        size, loss = form.size, problem.loss
        places = sparse.eye_array(size, format="csc")[:, ends]
        is_free = np.bincount(ends, minlength=size) == 0
        self._S = LinearMap(places @ form.L.T + sparse.diags_array(1.0 * is_free))
        self._inverse = _Inverse(self._S.matrix)
        A: LinearMap = _Summed(loss.A, self._inverse)
        if loss.A.is_dense:
            A = LinearMap(frozen(self._inverse.adjoint(loss.A.matrix.T).T))
        labels = _labels(form, ends)
        if loss.is_quadratic:
            loss = replace(loss, A=A, shape=(size,), labels=labels, origin=None)
            loss = replace(loss, origin=as_quadratic(loss, 0.0))
        else:
            assert loss.origin is not None
            loss = GeneralFit(A, loss.terms, (size,), labels, loss.origin)
        weights, p = places @ form.upper, self._inverse.adjoint(problem.w0)
        start = p.clip(-weights, weights)
        if largest(self._S.adjoint(start - p)) > max(problem.tol, POINT_TOL) * largest(problem.w0):
            raise start_error(problem)
        self.inner = replace(problem, h=l1(size, weights), loss=loss, w0=frozen(start))

    def outer(self, run: Run) -> Run:
        """Return a run of the inner problem as one of the first."""
        problem, inner = self._problem, run.trajectory
        x, w = _Mapped(inner.primal, self._inverse.apply), _Mapped(inner.dual, self._S.adjoint)
        trajectory = Trajectory(problem, [Span(0.0, None, x, w, inner.nodes)], inner.nodes()[-1])
        S = abs(self._S.matrix)
        gain = math.sqrt(S.sum(axis=0).max() * S.sum(axis=1).max())
        ledger = run.ledger.magnified(problem, gain)
        return replace(
            run, problem=problem, trajectory=trajectory, ledger=ledger, events=_Named(run.events)
        )


@dataclass(frozen=True)
class _Named:
    """Events without the variables that are free, whose label is None."""

    events: Iterable[Event]

    def __iter__(self) -> Iterator[Event]:
        for event in self.events:
            entered, left = (
                tuple(name for name in names if name is not None)
                for names in (event.entered, event.left)
            )
            yield replace(event, entered=entered, left=left)


def _labels(form: Lifting, ends: Indices) -> tuple[Hashable, ...]:
    labels: list[Hashable] = [None] * form.size
    for end, name in zip(ends.tolist(), form.names.tolist(), strict=True):
        labels[end] = None if name < 0 else name if form.labels is None else form.labels[name]
    return tuple(labels)
