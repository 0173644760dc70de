"""The dual balls of composed norms. They differ from the plain expressions only in their labels."""

from dataclasses import replace

import numpy as np

from convexflow.numerics.lifting import Lifting, intersection, minkowski_sum
from convexflow.sets.algebra.image import Image
from convexflow.sets.algebra.intersection import Intersection
from convexflow.sets.algebra.sum import Sum
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import Description, describe_set


def with_group_labels(K: ClosedConvexSet) -> Lifting:
    """Return the lifting of K. If K is a product of balls, each has the label of its group."""
    lifting, groups = describe_set(K).lifting, describe_set(K).groups
    if groups is None or groups.labels is None:
        return lifting
    # Each variable is one coordinate of K.
    owners = groups.owners[abs(lifting.L).argmax(axis=0)]
    return replace(
        lifting,
        names=np.where((lifting.names >= 0) & (groups.radii[owners] > 0), owners, -1),
        count=len(groups.labels),
        labels=groups.labels,
        blocks=tuple(replace(b, label=groups.labels[owners[b.start]]) for b in lifting.blocks),
    )


def _is_table(K: ClosedConvexSet) -> bool:
    return K.polyhedral or describe_set(K).entrywise or len(K.shape) != 2


class Terms(Sum):
    """The dual ball of a sum of norms. Terms that merge have the number of the first."""

    has_labels = True

    def _build_description(self) -> Description:
        return super()._build_description().having(entrywise=all(map(_is_table, self.parts)))

    def _scaled(self, factor: float) -> ClosedConvexSet:
        return Terms([factor * part for part in self.parts])

    def _lift(self) -> Lifting:
        if len(self._merged) == 1:
            return with_group_labels(self._merged[0])
        pairs = zip(self._merged, self._families, strict=True)
        return minkowski_sum([with_group_labels(K).as_term(family[0]) for K, family in pairs])


class SharedTerms(Intersection):
    """The dual ball of an infimal convolution of norms."""

    def _build_description(self) -> Description:
        return super()._build_description().having(entrywise=all(map(_is_table, self.parts)))

    def _lift(self) -> Lifting:
        return intersection([with_group_labels(K).as_term(k) for k, K in enumerate(self.parts)])


class Rows(Image):
    """The dual ball of a norm of Lx."""

    def _build_description(self) -> Description:
        return super()._build_description().having(entrywise=_is_table(self.C))

    def _lift(self) -> Lifting:
        return with_group_labels(self.C).image(self.matrix)
