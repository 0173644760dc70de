"""Weights for the equalities.

They do not change the solution, but rounding is judged across all rows at once, so the rows must be
of one scale with each other and with whatever stands beside them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from convexflow.inputs import Array, Indices, Mask, largest, norm
from convexflow.numerics.active_set.presolve import Reduced
from convexflow.numerics.active_set.pricing import best_generator
from convexflow.numerics.active_set.system import System, Vertices
from convexflow.numerics.lifting import Block
from convexflow.numerics.linalg.scaling import damp_outliers, power_of_two, row_weights, scale_rows
from convexflow.numerics.tolerances import STACKED
from convexflow.operators import LinearMap


@dataclass(frozen=True)
class Groups:
    """The group of each equality and each variable. No equality or block joins two groups."""

    rows: Indices
    variables: Indices
    count: int

    @classmethod
    def of(cls, form: Reduced) -> "Groups":
        m, size = form.E.shape
        if not m:
            return cls(np.zeros(0, dtype=np.intp), np.zeros(size, dtype=np.intp), 1)
        nodes = m + np.arange(size)
        for block in form.blocks:
            nodes[block.span] = m + block.start
        edges = (form.E.indices, np.repeat(nodes, np.diff(form.E.indptr)))
        graph = sparse.coo_array((np.ones(form.E.nnz, dtype=bool), edges), (m + size, m + size))
        count, labels = connected_components(graph, directed=False)
        return cls(labels[:m], labels[nodes], count)

    def having(self, chosen: Mask) -> Mask:
        """Return which groups hold one of the chosen variables."""
        return np.bincount(self.variables[chosen], minlength=self.count) > 0

    def extents(self, terms: Array) -> Array:
        """Return each group's largest entry of a vector over the equalities."""
        result = np.zeros(self.count)
        np.maximum.at(result, self.rows, terms)
        return result


def weighted_equalities(
    form: Reduced, groups: Groups, anchors: Array, u: Array, beside: float, vertices: Vertices
) -> tuple[System, Array]:
    """Return the system of the equalities alone, and the size of each group's terms at `u`.

    A row is weighted to match the anchors of its variables. A group with no anchor is brought to
    the size of the others, and of `beside`.
    """
    weights, extents = np.ones(0), np.zeros(groups.count)
    if len(form.e):
        anchored = groups.having(anchors > 0)
        links = [_link(block, len(anchors)) for block in vertices.blocks]
        rows = sparse.vstack([form.E, *links], format="csc") if links else form.E
        weights = damp_outliers(row_weights(rows, anchors)[: len(form.e)], form.e)
        extents = groups.extents(weights * (np.abs(form.e) + abs(form.E) @ np.abs(u)))
        common = max(largest(extents[anchored]), beside) or 1.0
        factors = np.where(
            anchored | (extents == 0), 1.0, power_of_two(common) / power_of_two(extents)
        )
        weights, extents = weights * factors[groups.rows], extents * factors
    target = form.e * weights
    top = LinearMap(scale_rows(form.E, weights))
    bounds = form.lower, form.upper
    return System(top, target, norm(target), *bounds, vertices, STACKED, weights=weights), extents


def _link(block: Block, variables: int) -> Any:
    """Return a row that ties the scale of a block's t to that of its y, as the vertices do."""
    probe = np.random.default_rng(0).standard_normal(block.atom.size + 1)
    radius = max(largest(best_generator(block, sign * probe)[:-1]) for sign in (1, -1))
    row = np.zeros((1, variables))
    row[0, block.span] = np.append(np.ones(block.atom.size), radius or 1.0)
    return sparse.csc_array(row)
