"""The Jacobian J = ∇²h* of a mirror map, in the forms that keep AJAᵀ cheap."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from convexflow.inputs import EPSILON, Array, largest
from convexflow.operators import LinearMap, blocks


class Jacobian:
    """A symmetric PSD map, given by its action on flat rows. Newton's method needs it roughly."""

    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self.apply = apply

    def scaled(self, factor: float) -> "Jacobian":
        """Return factor · J."""
        return Jacobian(lambda rows: factor * self.apply(rows))

    def gram(self, A: LinearMap) -> Array:
        """Return the dense matrix AJAᵀ."""
        return np.hstack([A.apply(self.apply(A.rows(block)).T) for block in blocks(*A.shape)])


class Diagonal(Jacobian):
    """The map diag(d), or with `centred` the covariance diag(d) − ddᵀ / Σd."""

    def __init__(self, d: Array, *, centred: bool = False) -> None:
        self.d, self.centred = d, centred

    def apply(self, rows: Array) -> Array:
        if self.centred:
            rows = rows - (rows @ (self.d / self.d.sum()))[:, None]
        return rows * self.d

    def scaled(self, factor: float) -> "Diagonal":
        return Diagonal(factor * self.d, centred=self.centred)

    def gram(self, A: LinearMap) -> Array:
        # Near the boundary most columns weigh less than the rounding of the others.
        weights = np.sqrt(self.d) * A.column_norms
        used = np.flatnonzero(weights > EPSILON * weights.max())
        gram = np.zeros((A.shape[0],) * 2)
        if A.is_sparse:
            half = A.matrix[:, used] @ sparse.diags_array(np.sqrt(self.d[used]))
            gram += (half @ half.T).toarray()
        elif A.is_dense or len(used) <= A.shape[0]:
            for block in blocks(len(used), A.shape[0]):
                half = A.columns(used[block]) * np.sqrt(self.d[used[block]])
                gram += half @ half.T
        else:
            return super().gram(A)
        if self.centred:
            mean = A.apply(self.d) / math.sqrt(self.d.sum())
            gram -= np.outer(mean, mean)
        return gram


class Blocks(Jacobian):
    """The block diagonal map of a product."""

    def __init__(self, parts: Sequence[Jacobian], spans: Sequence[slice]) -> None:
        self.parts = list(zip(parts, spans, strict=True))

    def apply(self, rows: Array) -> Array:
        return np.hstack([part.apply(rows[:, span]) for part, span in self.parts])

    def gram(self, A: LinearMap) -> Array:
        if not (A.is_dense or A.is_sparse):
            return super().gram(A)
        return np.asarray(sum(part.gram(LinearMap(A.matrix[:, span])) for part, span in self.parts))


def jitter(size: int) -> Array:
    """Return fixed numbers in [−1, 1] with no pattern, to stand in for rounding errors."""
    return np.sin(np.arange(1.0, size + 1) ** 2)


def by_differences(mirror_rows: Callable[[Array], Array], w: Array, rounding: Array) -> Jacobian:
    """Return the Jacobian of a mirror map by forward differences.

    The map may bend on a scale far below that of w, so that scale is measured. If rounding moves x
    by the fraction ν, the best difference is √ν times the length that changes x by itself.
    """
    pattern, probe = jitter(len(w)), largest(rounding) or EPSILON
    x, shaken, probed = mirror_rows(np.array([w, w + rounding * pattern, w + probe * pattern]))
    size = largest(x) or 1.0
    while not largest(probed - x) <= size / 100 and probe > 1e4 * EPSILON * rounding.min():
        probe /= 1e4
        probed = mirror_rows((w + probe * pattern)[None])[0]
    noise, change = (max(EPSILON, min(1.0, largest(y - x) / size)) for y in (shaken, probed))
    length = probe / change * math.sqrt(min(noise, change))

    def apply(rows: Array) -> Array:
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        moves = mirror_rows(w + length * (rows / np.where(sizes > 0, sizes, 1.0))) - x
        return np.asarray(np.where(np.isfinite(moves), moves, 0.0) / length * sizes)

    return Jacobian(apply)
