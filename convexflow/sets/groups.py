"""A product of Euclidean balls about 0, as arrays."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices


@dataclass(frozen=True, eq=False)
class Groups:
    """The set {w : ‖w_g‖₂ ≤ radii[g] for each group g}, of flat points.

    `order` lists the coordinates group by group, with `sizes[g]` of them in group g. With `labels`,
    events and plots show the groups in place of the coordinates.
    """

    sizes: Indices
    radii: Array
    order: Indices
    labels: tuple[Hashable, ...] | None = None

    @cached_property
    def starts(self) -> Indices:
        """Where each group begins in `order`."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owners(self) -> Indices:
        """The group of each coordinate."""
        owners = np.empty_like(self.order)
        owners[self.order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return owners

    @cached_property
    def _radius_of_each(self) -> Array:
        return np.asarray(self.radii[self.owners])

    def members(self, chosen: Indices) -> Indices:
        """Return the coordinates of some groups, one group after another."""
        sizes = self.sizes[chosen]
        offsets = np.repeat(self.starts[chosen] - (np.cumsum(sizes) - sizes), sizes)
        return np.asarray(self.order[offsets + np.arange(len(offsets))])

    def norms(self, x: Array) -> Array:
        """Return the length of each group of a point, or of each row of a matrix of points."""
        return np.asarray(np.hypot.reduceat(np.abs(x[..., self.order]), self.starts, axis=-1))

    def project(self, x: Array) -> Array:
        # In units of the radius, a square that underflows is far inside. Else hypot, which is slow.
        with np.errstate(all="ignore"):
            squares = np.bincount(self.owners, np.square(x / self._radius_of_each))
        if np.isfinite(squares).all():
            return np.asarray(x / np.sqrt(np.maximum(squares, 1.0))[self.owners])
        norms, radii = self.norms(x)[self.owners], self._radius_of_each
        outside = norms > radii
        return np.where(outside, radii * (x / np.where(outside, norms, 1.0)), x)

    def support_point(self, w: Array) -> Array:
        norms = self.norms(w)[self.owners]
        return self.radii[self.owners] * (w / np.where(norms > 0, norms, 1.0))
