"""A product of Euclidean balls about 0, or its sum with a box, as arrays."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices


@dataclass(frozen=True, eq=False)
class Groups:
    """The set {w : ‖w_g‖₂ ≤ radii[g] for each group g}, of flat points.

    `order` lists the coordinates group by group, with `sizes[g]` of them in group g. With `labels`,
    events and plots show the groups in place of the coordinates.

    With `margins` the set is the sum of that and the box |w| ≤ margins, which has no width where
    the radius is 0. Events then show coordinates or, if there are `tags`, those of the coordinates
    and then of the groups that are not None.
    """

    sizes: Indices
    radii: Array
    order: Indices
    labels: tuple[Hashable, ...] | None = None
    margins: Array | None = None
    tags: tuple[Hashable, ...] | None = None

    def plus_box(self, margins: Array, terms: tuple[int, int] | None = None) -> "Groups":
        """Return the sum with a box. `terms` are the numbers of the box and of the balls, for tags.

        Each coordinate of a free group becomes a group, whose radius is its margin.
        """
        is_free, owners = self._radius_of_each == 0, self.owners.copy()
        owners[is_free] = len(self.sizes) + np.arange(is_free.sum())
        kept, owners = np.unique(owners, return_inverse=True)
        radii, tags = np.append(self.radii, margins[is_free])[kept], None
        if terms is not None:
            labels = self.labels or range(len(self.sizes))
            tags = tuple((terms[0], j) if margin else None for j, margin in enumerate(margins))
            tags += tuple((terms[1], labels[g]) if g < len(labels) else None for g in kept.tolist())
        order = np.argsort(owners, kind="stable")
        return Groups(np.bincount(owners), radii, order, None, margins * ~is_free, tags)

    @property
    def has_names(self) -> bool:
        """Whether events show anything but coordinates."""
        return self.labels is not None or self.tags is not None

    def indices(self, coordinates: Indices) -> Indices:
        """Return the indices that events give to an x with these non-zero entries."""
        if self.tags is not None:
            return np.append(coordinates, len(self.order) + self.owners[coordinates])
        return coordinates if self.labels is None else self.owners[coordinates]

    def magnitudes(self, x: Array) -> Array:
        """Return the size in x of each of those indices, if there are names."""
        return self.norms(x) if self.tags is None else np.append(np.abs(x), self.norms(x))

    def named(self, indices: Collection[int]) -> tuple[Hashable, ...]:
        names = self.tags or self.labels
        assert names is not None
        return tuple(names[i] for i in sorted(indices) if names[i] is not None)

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
        """Return the nearest point, in which an entry that need not move is the same float."""
        if self.margins is None:
            return self._on_balls(x)
        excess = x - (inner := x.clip(-self.margins, self.margins))
        return np.where((part := self._on_balls(excess)) == excess, x, inner + part)

    def _on_balls(self, x: Array) -> Array:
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
        point = self.radii[self.owners] * (w / np.where(norms > 0, norms, 1.0))
        return point if self.margins is None else point + self.margins * np.sign(w)
