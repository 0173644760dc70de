"""Subspaces of matrices that are block diagonal in a pair of bases, and their spectra."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from convexflow.inputs import Array


@dataclass(frozen=True)
class Block:
    """The matrices left·Y·rightᵀ, for bases with orthonormal columns; None is the identity.

    The spectrum of a `symmetric` block is the eigenvalues of Y, and otherwise its singular values.
    `core`, `expand` and `part` also take CVXPY expressions, and stacks of matrices.
    """

    shape: tuple[int, int]
    symmetric: bool
    left: Array | None = None
    right: Array | None = None

    @property
    def dimension(self) -> int:
        """That of the subspace."""
        m, n = self.shape
        return m * (m + 1) // 2 if self.symmetric else m * n

    def core(self, x: Any) -> Any:
        """Return the Y of the block's matrix that is nearest to `x`."""
        if self.left is not None:
            x = self.left.T @ x @ self.right
        if not self.symmetric:
            return x
        return x / 2 + (x.mT if isinstance(x, np.ndarray) else x.T) / 2

    def expand(self, core: Any) -> Any:
        """Return left·core·rightᵀ."""
        return core if self.left is None or self.right is None else self.left @ core @ self.right.T

    def part(self, x: Any) -> Any:
        """Return the projection of `x` on the block."""
        return self.expand(self.core(x))

    def decompose(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the spectrum of `x` in the block, largest first, and its two sets of vectors."""
        core = self.core(x)
        if self.symmetric:
            values, left = np.linalg.eigh(core)
            values, left = values[::-1], left[:, ::-1]
            right = left
        else:
            left, values, right = np.linalg.svd(core, full_matrices=False)
            right = right.T
        if self.left is None or self.right is None:
            return values, left, right
        return values, self.left @ left, self.right @ right


class Spectrum:
    """The spectrum of a matrix in each block of a frame, joined in one vector, `values`."""

    def __init__(self, frame: tuple[Block, ...], x: Array) -> None:
        self._frame = frame
        self._parts = [block.decompose(x) for block in frame]
        self.values = np.concatenate([values for values, _, _ in self._parts])
        self._left, self._right = (np.hstack([part[k] for part in self._parts]) for k in (1, 2))
        self._is_symmetric = all(block.symmetric and block.left is block.right for block in frame)

    def compose(self, values: Array) -> Array:
        """Return the matrix with these vectors and other values."""
        used = values != 0
        x: Array = (self._left[:, used] * values[used]) @ self._right[:, used].T
        return x / 2 + x.T / 2 if self._is_symmetric else x

    def tied(self, slack: float) -> tuple[Array, tuple[Block, ...]]:
        """Return the values with ties made exact, and the frame with one block for each tie.

        That frame spans the matrices that share a decomposition with this one.
        """
        levels, frame = [], []
        for block, (values, left, right) in zip(self._frame, self._parts, strict=True):
            values = np.where(np.abs(values) <= slack, 0.0, values)
            cuts = [0, *(np.flatnonzero(values[:-1] - values[1:] > slack) + 1), len(values)]
            for start, stop in itertools.pairwise(cuts):
                count = stop - start
                levels.append(np.full(count, values[(start + stop) // 2]))
                if block.symmetric or levels[-1][0] != 0:
                    U = left[:, start:stop]
                    V = U if self._is_symmetric else right[:, start:stop]
                    frame.append(Block((count, count), True, U, V))
                else:
                    # The vectors of a zero singular value are not paired, and fill the block.
                    U = _complement(left[:, :start], block.left)
                    V = _complement(right[:, :start], block.right)
                    frame.append(Block((U.shape[1], V.shape[1]), False, U, V))
        return np.concatenate(levels), tuple(frame)


def _complement(vectors: Array, basis: Array | None) -> Array:
    """Return an orthonormal basis of what is orthogonal to `vectors` in the span of `basis`."""
    inside = vectors if basis is None else basis.T @ vectors
    rest = np.linalg.qr(inside, mode="complete")[0][:, vectors.shape[1] :]
    return np.asarray(rest if basis is None else basis @ rest)
