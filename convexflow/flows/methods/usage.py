"""What a point uses: the magnitudes whose zeros tell its face, as far as the set lets them."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from scipy.sparse.linalg import norm as sparse_norm

from convexflow.flows.methods.bdf import Node
from convexflow.flows.piece import Change
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Mask, Shape, largest, norm
from convexflow.numerics.proximal import Model
from convexflow.numerics.tolerances import FEASIBLE
from convexflow.sets.description import describe_set


@dataclass(frozen=True)
class UsageSettings:
    """The levels of zero. X is the largest magnitude so far."""

    # A magnitude that a projection made is zero up to zero·X.
    zero: float = 1e-9
    # An interior-point solver leaves zeros of max(rough_zero, rough_zero_per_tol·tol)·X.
    rough_zero: float = 1e-6
    rough_zero_per_tol: float = 3.0
    # A magnitude comes into use above margin·(the level of zero), so that noise cannot switch it.
    margin: float = 10.0
    # Variable j is not determined if |nⱼ| > null_entry in a random null vector n, which is computed
    # to null_entry².
    null_entry: float = 1e-6


class Usage:
    """Reads from a node the singular values of its matrix parts, then its other magnitudes.

    Those are the distances of a lifting's named variables from their bounds, or else the entries of
    x. `monitored` marks those whose falling to zero is a change of face, even with no jump.
    """

    def __init__(
        self, problem: Problem, settings: UsageSettings, model: Model | None = None
    ) -> None:
        self._settings = settings
        self._problem, self._scale = problem, 0.0
        self._matrices = _matrix_parts(problem)
        form = None if problem.set is None else describe_set(problem.set).spectral
        # The faces of a shifted spectral set are told by the rank of x − shift.
        shift = None if form is None or problem.is_inverse else form.shift
        self._shift = 0.0 if shift is None else shift.ravel()
        self._is_matrix = len(problem.shape) == 2 and bool(self._matrices)
        self._ranks = sum(min(shape) for _, shape in self._matrices)
        self.is_sharp, self._lifting = model is not None, model.lifting if model else None
        self._gain = model.sigma if model else problem.loss.A.norm or 1.0
        # A model has the root of the curvature in it already.
        self._gain *= problem.loss.stiffness ** (0.5 if model else 1.0)
        groups = describe_set(problem.set).groups if problem.is_inverse else None
        self._groups = groups if groups is not None and groups.has_names else None
        if self._groups is not None:
            self._lifting = None
            self._chosen = self._names = np.arange(len(self._groups.magnitudes(problem.w0)))
        elif self._lifting is None:
            outside = np.ones(problem.h.size, dtype=bool)
            for span, _ in self._matrices:
                outside[span] = False
            self._chosen = self._names = np.flatnonzero(outside)
        else:
            self._chosen = np.flatnonzero(self._lifting.names >= 0)
            self._names = self._lifting.names[self._chosen]
        curved = problem.set is not None and not problem.set.polyhedral
        self.monitored: Mask = np.full(self._ranks + len(self._names), curved and self.is_sharp)
        self.monitored[: self._ranks] = curved
        self._examined: Mask = np.zeros(0, dtype=bool)

    def read(self, node: Node) -> tuple[Array, float, float]:
        """Return the magnitudes, the level up to which they are zero, and that of clear use."""
        settings, magnitudes = self._settings, self._magnitudes(node.x, node.state)
        noise = min(node.error / node.tau, 1e-3 * norm(self._problem.loss.force)) / self._gain
        if not self.is_sharp:
            rough = max(
                settings.rough_zero, settings.rough_zero_per_tol * min(self._problem.tol, 1e-4)
            )
            zero = max(rough * self._scale, noise)
            return magnitudes, zero, settings.margin * zero
        # However inexact the solve, the zeros of a prox are off by rounding alone: that of a solve,
        # relative to the tilt of the step.
        tilt = norm(self._problem.w0) / self._gain + norm(node.z)
        zero = max(settings.zero * self._scale, min(noise, FEASIBLE * tilt / node.tau / self._gain))
        return magnitudes, zero, settings.margin * max(settings.margin * zero, noise)

    def drop_undetermined(self, changed: Mask, before: Node, after: Node) -> None:
        """Stop monitoring the lifted variables that can move between two nodes while x stays put.

        They are those in a null vector of [L; E], on the columns that are off their bounds at
        either node. The solver's choice of them is arbitrary, and so is when they meet a bound.
        """
        lifting, changed = self._lifting, changed[self._ranks :]
        if lifting is None or before.state is None or after.state is None or not changed.any():
            return
        points = np.array([before.state, after.state])[:, : lifting.variables]
        free: Mask = np.asarray(((lifting.lower < points) & (points < lifting.upper)).any(axis=0))
        free[self._chosen[changed]] = True
        for block in lifting.blocks:
            free[block.span] = False
        if np.array_equal(free, self._examined):
            return
        self._examined, null = free, np.zeros(lifting.variables)
        columns = sparse.vstack([lifting.L, lifting.E], format="csc")[:, free]
        tol = self._settings.null_entry
        null[free] = _null_vector(columns, tol**2)
        self.monitored[self._ranks :] &= np.abs(null[self._chosen]) <= tol

    def in_use(self, x: Array) -> Mask:
        """Return which magnitudes are not zero at a point that has no error but rounding."""
        return self._magnitudes(x, None) > self._settings.zero * self._scale

    def _magnitudes(self, x: Array, state: Array | None) -> Array:
        x = x - self._shift
        parts = [_singular_values(x[span].reshape(shape)) for span, shape in self._matrices]
        if self._groups is not None:
            point, rest = x, self._groups.magnitudes(x)
        elif self._lifting is None or state is None:
            point, rest = x, np.abs(x[self._chosen])
        else:
            point = state[: self._lifting.variables]
            rest = np.minimum(point - self._lifting.lower, self._lifting.upper - point)
            rest = np.where(np.isinf(rest), np.abs(point), rest)[self._chosen]
            # The variables of a lifting are scaled, so x is brought to their size.
            parts = [part * (largest(point) / (largest(x) or 1.0)) for part in parts]
        self._scale = max(self._scale, largest(point))
        return np.concatenate([*parts, rest])

    def change(self, time: float, loss: float, used: Mask, before: Mask | None = None) -> Change:
        """Return the change to the magnitudes `used`, from `before` or from the last event."""
        rank = int(used[: self._ranks].sum()) if self._matrices else None
        if before is None:
            indices = frozenset(np.flatnonzero(used).tolist())
            return Change(time, loss, indices, names=self._named, rank=rank)
        entered, left = np.flatnonzero(used & ~before), np.flatnonzero(before & ~used)
        return Change(time, loss, None, entered.tolist(), left.tolist(), self._named, rank)

    def _named(self, indices: Collection[int]) -> tuple[Hashable, ...]:
        if self._is_matrix:
            return tuple(sorted(i for i in indices if i < self._ranks))
        names = sorted({self._names.item(i - self._ranks) for i in indices if i >= self._ranks})
        if self._groups is not None:
            return self._groups.named(names)
        labels = self._problem.loss.labels
        if self._lifting is not None and not self._lifting.coordinates:
            return self._lifting.named(names)
        return tuple(names if labels is None else (labels[name] for name in names))


def _null_vector(matrix: Any, tol: float) -> Array:
    """Return the part of a random vector in the null space, or 0 if that cannot be found."""
    lengths = sparse_norm(matrix, axis=1)
    matrix = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ matrix
    vector = np.random.default_rng(0).standard_normal(matrix.shape[1])
    part, status = lsqr(matrix, matrix @ vector, atol=0, btol=tol)[:2]
    # The other codes say that the matrix is too ill-conditioned, or that the iterations ran out.
    return np.asarray(vector - part if status in (0, 1, 4) else 0 * vector)


def _singular_values(matrix: Array) -> Array:
    return np.asarray(np.linalg.svd(matrix, compute_uv=False))


def _matrix_parts(problem: Problem) -> list[tuple[slice, Shape]]:
    """Find the entries of x that form a matrix in a curved set: all, or factors of a product."""
    C = problem.set
    if C is not None and (C.polyhedral or describe_set(C).entrywise):
        return []
    if len(problem.shape) == 2:
        return [(slice(None), problem.shape)]
    if C is None:
        return []
    lifting = describe_set(C).lifting
    parts: list[tuple[slice, Shape]] = []
    for block in lifting.blocks:
        if block.kind == "set" and len(block.atom.shape) == 2:
            rows = lifting.L[:, block.span].indices
            if len(rows) == block.atom.size and (np.diff(rows) == 1).all():
                parts.append((slice(rows[0], rows[-1] + 1), block.atom.shape))
    return parts
