"""The images that the norms of pictures and of groups have as their dual balls."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import sparse

from convexflow.inputs import Indices, Shape
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.variation import Variation
from convexflow.sets.algebra.image import Image
from convexflow.sets.algebra.linear import Matrix
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import Description, describe_set
from convexflow.sets.groups import Groups


class Arranged(Image):
    """The image of a flat, symmetric set, laid out as a table: its spectrum means nothing.

    `groups` describes the image, if it is a product of balls, and `variation` if it is the dual
    ball of a total variation. Events call the coordinates of the set by their `labels`.
    """

    def __init__(
        self, L: Matrix, C: ClosedConvexSet, shape: Shape, groups: Groups | None = None,
        variation: Variation | None = None, labels: tuple[Hashable, ...] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(L, C, shape)
        self._groups, self._variation, self._labels = groups, variation, labels

    def _build_description(self) -> Description:
        return (
            super()
            ._build_description()
            .having(groups=self._groups, variation=self._variation, entrywise=True)
        )

    def _scaled(self, factor: float) -> ClosedConvexSet:
        groups = self._groups and replace(self._groups, radii=abs(factor) * self._groups.radii)
        variation = self._variation and self._variation.scaled(abs(factor))
        return Arranged(
            self._map, abs(factor) * self.C, self.shape, groups, variation, self._labels
        )

    def _lift(self) -> Lifting:
        lifting = super()._lift()
        return lifting if self._labels is None else replace(lifting, labels=self._labels)


def grouped(
    balls: ClosedConvexSet, order: Indices, labels: tuple[Hashable, ...], shape: Shape
) -> Arranged:
    """Return a product of balls, with labels, and with its k-th coordinate moved to `order[k]`."""
    groups, size = describe_set(balls).groups, len(order)
    assert groups is not None
    permutation = sparse.csc_array((np.ones(size), order, np.arange(size + 1)), shape=(size, size))
    return Arranged(Matrix(permutation), balls, shape, replace(groups, order=order, labels=labels))
