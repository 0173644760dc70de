"""The rules for liftings that go through cones: hulls, conjugates and polars."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.inputs import Array
from convexflow.numerics.lifting import (
    Block,
    Lifting,
    both_readings,
    minkowski_sum,
    product,
    unnamed,
)


@both_readings
def conic(lifting: Lifting) -> Lifting:
    """Write each y ∈ K as (y, t) in the cone over K, with t = 1. A function keeps its block."""
    kinds = ["cone" if b.kind == "set" and b.prox is None else b.kind for b in lifting.blocks]
    ends = [b.span.stop for b, kind in zip(lifting.blocks, kinds, strict=True) if kind != b.kind]
    if not ends:
        return lifting
    old = np.arange(lifting.variables)
    moved = old + np.searchsorted(ends, old, side="right")
    shape = (lifting.variables, lifting.variables + len(ends))
    spread = sparse.csc_array((np.ones(len(old)), (old, moved)), shape=shape)
    wider = replace(
        lifting,
        L=sparse.csc_array(lifting.L @ spread),
        E=sparse.csc_array(lifting.E @ spread),
        lower=np.insert(lifting.lower, ends, -np.inf),
        upper=np.insert(lifting.upper, ends, np.inf),
        cost=np.insert(lifting.cost, ends, 0.0),
        names=np.insert(lifting.names, ends, -1),
        blocks=tuple(
            replace(b, kind=kind, start=int(moved[b.start]))
            for b, kind in zip(lifting.blocks, kinds, strict=True)
        ),
    )
    heights = sparse.eye_array(shape[1], format="csr")[np.array(ends) + np.arange(len(ends))]
    return wider.constrained(heights, np.ones(len(ends)))


def homogeneous(lifting: Lifting) -> Lifting:
    """Return the lifting of the closed cone over C × {1}, with the height as its last variable."""
    lifting = conic(lifting)
    has_lower, has_upper = np.isfinite(lifting.lower), np.isfinite(lifting.upper)
    # u = anchor·t + v, where v keeps a sign, and v + slack = (upper − lower)·t between two bounds.
    anchor = np.where(has_lower, lifting.lower, np.where(has_upper, lifting.upper, 0.0))
    both = np.flatnonzero(has_lower & has_upper)
    signed = replace(
        lifting,
        lower=np.where(has_lower, 0.0, -np.inf),
        upper=np.where(has_upper & ~has_lower, 0.0, np.inf),
    )
    whole = product([signed, unnamed(len(both) + 1, 0.0, np.inf)])

    def padded(matrix: Any, slacks: Any, height: Array) -> Any:
        middle = sparse.csc_array((matrix.shape[0], len(both))) if slacks is None else slacks
        columns = [matrix, middle, sparse.csc_array(height[:, None])]
        return sparse.csc_array(sparse.hstack(columns, format="csc"))

    whole = replace(
        whole,
        L=padded(lifting.L, None, lifting.shift + lifting.L @ anchor),
        shift=np.zeros(lifting.size),
        E=padded(lifting.E, None, lifting.E @ anchor - lifting.e),
        e=np.zeros(len(lifting.e)),
    )
    if not len(both):
        return whole
    chosen = sparse.eye_array(lifting.variables, format="csr")[both]
    widths = (lifting.upper - lifting.lower)[both]
    return whole.constrained(
        padded(chosen, sparse.eye_array(len(both)), -widths), np.zeros(len(both))
    )


@both_readings
def hull(parts: Sequence[Lifting]) -> Lifting:
    """Return the lifting of the closed convex hull of sets, none of which is empty."""
    cones = [homogeneous(part) for part in parts]
    whole = minkowski_sum(cones)
    heights = np.zeros((1, whole.variables))
    heights[0, np.cumsum([cone.variables for cone in cones]) - 1] = 1.0
    return whole.constrained(heights, np.ones(1))


def conjugate_prox(prox: Callable[[Array, float], Array], x: Array, step: float) -> Array:
    """Return the prox of h* by Moreau's identity, with exact zeros where `prox` moves nothing."""
    w = x / step
    return step * (w - prox(w, 1 / step))


def _dual_block(block: Block, start: int) -> Block:
    """Return the polar of a cone, or the conjugate of a function."""
    if block.prox is None:
        return Block(block.atom, "polar" if block.kind == "cone" else "cone", start)
    return Block(block.atom, "set", start, prox=partial(conjugate_prox, block.prox))


@both_readings
def conjugate(lifting: Lifting) -> Lifting:
    """Return the lifting of h*, by conic duality; of σ_C for a set C that is not empty.

    h*(x) = ⟨shift, x⟩ + min ⟨e, y⟩ + ⟨upper, p⟩ − ⟨lower, m⟩ over Lᵀx − Eᵀy − p + m − g = cost,
    with p, m ≥ 0 at the finite bounds and g in the polars of the blocks.
    """
    lifting = conic(lifting)
    above, below = (np.flatnonzero(np.isfinite(bound)) for bound in (lifting.upper, lifting.lower))
    free, signed = lifting.size + len(lifting.e), len(above) + len(below)
    spans = [np.arange(block.span.start, block.span.stop) for block in lifting.blocks]
    starts = free + signed + np.cumsum([0, *map(len, spans)])
    rows = np.concatenate([above, below, *spans])
    signs = -np.ones(len(rows))
    signs[len(above) : signed] = 1.0
    units = sparse.csc_array(
        (signs, rows, np.arange(len(rows) + 1)), shape=(lifting.variables, len(rows))
    )
    variables = free + len(rows)
    lower, cost = np.full(variables, -np.inf), np.zeros(variables)
    lower[free : free + signed] = 0.0
    cost[: free + signed] = np.concatenate(
        [lifting.shift, lifting.e, lifting.upper[above], -lifting.lower[below]]
    )
    # The height of a block's polar is the block's part of h*, so it tells if the block is in use.
    names, labels = lifting.names.copy(), lifting.labels
    if labelled := [block for block in lifting.blocks if block.label is not None]:
        names[[block.span.stop - 1 for block in labelled]] = lifting.count + np.arange(
            len(labelled)
        )
        labels = (*(labels or range(lifting.count)), *(block.label for block in labelled))
    columns = [lifting.L.T.tocsc(), *([-lifting.E.T.tocsc()] if len(lifting.e) else []), units]
    return Lifting(
        L=sparse.csc_array(
            (
                np.ones(lifting.size),
                np.arange(lifting.size),
                np.minimum(np.arange(variables + 1), lifting.size),
            ),
            shape=(lifting.size, variables),
        ),
        shift=np.zeros(lifting.size),
        E=sparse.csc_array(sparse.hstack(columns, format="csc")),
        e=lifting.cost,
        lower=lower,
        upper=np.full(variables, np.inf),
        cost=cost,
        names=np.concatenate([np.full(free, -1), names[rows]]),
        count=lifting.count + len(labelled),
        labels=labels,
        coordinates=lifting.coordinates,
        blocks=tuple(
            _dual_block(block, int(start))
            for block, start in zip(lifting.blocks, starts, strict=False)
        ),
    )


@both_readings
def sublevel(lifting: Lifting, level: float) -> Lifting:
    """Return the lifting of the set {x : h(x) ≤ level}."""
    whole = product([lifting, unnamed(1, -np.inf, level)])
    whole = whole.constrained(np.append(lifting.cost, -1.0)[None], np.zeros(1))
    return replace(
        whole, L=whole.L[: lifting.size], shift=lifting.shift, cost=np.zeros(whole.variables)
    )


def polar(lifting: Lifting) -> Lifting:
    """Return the lifting of {w : σ_C(w) ≤ 1}, for a set C that is not empty."""
    return sublevel(conjugate(lifting), 1.0)


def domain(lifting: Lifting) -> Lifting:
    """Return the lifting of the set where h is finite."""
    return replace(lifting, cost=np.zeros(lifting.variables))
