"""The curves of a path: its coordinates, the spectra of its matrices, or its groups' norms."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from convexflow.errors import InputError
from convexflow.flows.display import short_name
from convexflow.flows.stored.record import Part, Subject
from convexflow.inputs import Array, Indices, describe, entry_name, largest
from convexflow.operators import blocks
from convexflow.sets.groups import Groups

MATRIX_VIEWS = ("auto", "entries", "eigenvalues", "singular values")

# X counts as symmetric if max|X − Xᵀ| ≤ _SYMMETRY_TOL·max|X|: a conic solver's error.
_SYMMETRY_TOL = 1e-6
# A block of rows costs one pass over A, so blocks have _BLOCK_GROWTH times their usual size.
_BLOCK_GROWTH = 8
# A curve of size ≤ _FLAT·(the largest) lies on the axis and needs no colour.
_FLAT = 1e-6


class Series:
    """The curves of a path, numbered through its parts. Those of part k start at `firsts[k]`."""

    def __init__(self, subject: Subject, points: Array, matrices: str) -> None:
        """`points` are some flat values of x, which tell whether a matrix is symmetric."""
        self._groups = None
        if subject.groups is not None:
            sizes, order = np.bincount(subject.groups), np.argsort(subject.groups, kind="stable")
            self._groups = Groups(sizes, np.ones(len(sizes)), order)
        self.labels = subject.group_labels or subject.labels
        self.parts = [replace(part, view=_view(part, points, matrices)) for part in subject.parts]
        self.firsts = np.cumsum([0, *map(_count, self.parts)])
        self.count = int(self.firsts[-1]) if self._groups is None else len(self._groups.sizes)

    def values(self, rows: Array) -> Array:
        """Return a column for each curve, from flat points in rows."""
        if self._groups is not None:
            return self._groups.norms(rows)
        if all(part.view == "entries" for part in self.parts):
            return rows
        return np.hstack([_values(part, rows) for part in self.parts])

    def name(self, curve: int, letter: str = "x") -> str:
        """Return the name of a curve in the legend."""
        if self._groups is not None and self.labels is not None:
            return short_name(self.labels[curve])
        number = int(np.searchsorted(self.firsts, curve, side="right")) - 1
        part, index = self.parts[number], curve - int(self.firsts[number])
        if part.view == "entries" and self.labels is not None:
            return short_name(self.labels[part.start + index])
        if part.view == "entries" and len(part.shape) == 1:
            return f"{letter}[{part.start + index}]"
        if part.view == "entries":
            name = entry_name(letter, index, part.shape)
        else:
            name = f"{'λ' if part.view == 'eigenvalues' else 'σ'}[{index}]"
        return name if len(self.parts) == 1 else f"{name} of part {number}"

    def title(self, variable: str) -> str:
        """Return the label of the axis that shows `variable`."""
        if self._groups is not None:
            return f"{variable}\n(norms of the groups)"
        views = list(dict.fromkeys(part.view for part in self.parts))
        return variable if views == ["entries"] else f"{variable}\n({', '.join(views)})"

    def lookup(self, coordinates: Sequence[Hashable]) -> Indices:
        """Return the numbers of the curves that the user names."""
        found, labels, count = [], self.labels or (), self.count
        for name in coordinates if np.ndim(np.array(coordinates, dtype=object)) else [coordinates]:
            if len(labels) == count and name in labels:
                found.append(labels.index(name))
            elif isinstance(name, int | np.integer) and -count <= name < count:
                found.append(int(name) % count)
            else:
                raise InputError(
                    f"coordinates has {describe(name)}, which is neither a column name nor the "
                    f"index of one of the {count} curves."
                )
        return np.array(found, dtype=np.intp)

    def read(
        self, rows_at: Callable[[Array], Array], times: Array, curves: Indices, size: int
    ) -> tuple[Array, Array]:
        """Return the given curves at each time, and the least and greatest of all the others."""
        distinct, places = np.unique(times, return_inverse=True)
        others = np.ones(self.count, dtype=bool)
        others[curves] = False
        chosen, band = np.empty((len(distinct), len(curves))), np.empty((len(distinct), 2))
        for block in blocks(len(distinct), size // _BLOCK_GROWTH):
            values = self.values(rows_at(distinct[block]))
            chosen[block] = values[:, curves]
            band[block, 0] = values.min(axis=1, where=others, initial=np.inf)
            band[block, 1] = values.max(axis=1, where=others, initial=-np.inf)
        return chosen[places], band[places]


def _count(part: Part) -> int:
    """Return the number of curves of a part."""
    return math.prod(part.shape) if part.view == "entries" else min(part.shape)


def _entries(part: Part, rows: Array) -> Array:
    return rows[:, part.start : part.start + math.prod(part.shape)]


def _values(part: Part, rows: Array) -> Array:
    """Return a column for each curve of a part, from flat points in rows."""
    if part.view == "entries":
        return _entries(part, rows)
    matrices = _entries(part, rows).reshape(-1, *part.shape)
    if part.view == "singular values":
        return np.asarray(np.linalg.svd(matrices, compute_uv=False))
    # x and w share eigenvectors in the same order, so the k-th largest of each go together.
    return np.asarray(np.linalg.eigvalsh((matrices + matrices.mT) / 2)[:, ::-1], dtype=float)


def _view(part: Part, points: Array, matrices: str) -> str:
    if len(part.shape) != 2 or min(part.shape) == 1:
        return "entries"
    square = part.shape[0] == part.shape[1]
    if matrices != "auto":
        return "singular values" if matrices == "eigenvalues" and not square else matrices
    if part.view != "spectrum":
        return part.view
    stack = _entries(part, points).reshape(-1, *part.shape)
    symmetric = square and largest(stack - stack.mT) <= _SYMMETRY_TOL * largest(stack)
    return "eigenvalues" if symmetric else "singular values"


def rank(primal: Array, dual: Array) -> tuple[Indices, Indices]:
    """Return all curves, by falling max|xᵢ|, and those of them that are not flat."""
    sizes = np.abs(primal).max(axis=0)
    sizes[sizes <= _FLAT * sizes.max()] = 0.0
    # Curves that stay at zero follow in an order that spreads them over the range of the dual.
    order = np.argsort(dual[-1])
    spread = np.empty(len(order))
    spread[order] = np.arange(len(order)) * (np.sqrt(5) - 1) / 2 % 1
    ranking = np.lexsort((spread, -np.ptp(primal, axis=0) * (sizes > 0), -sizes))
    return ranking, ranking[: np.count_nonzero(sizes)]
