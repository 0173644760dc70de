"""The lifting that a splitting method wants: the largest blocks that have a quick projection.

The usual lifting takes every polyhedron apart, and has a block for each ball of a product. Here
an ℓ1 ball stays whole, like parts form one array, and `constraints` become their cones.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from convexflow.numerics import lifting
from convexflow.numerics.conic.cones import Cone
from convexflow.numerics.conic.form import ConicForm
from convexflow.numerics.lifting import Block, Lifting
from convexflow.sets.algebra.image import Image
from convexflow.sets.algebra.intersection import Intersection
from convexflow.sets.algebra.moved import Moved
from convexflow.sets.algebra.preimage import Preimage
from convexflow.sets.algebra.product import Product
from convexflow.sets.algebra.split_atoms import Cones, Eigenvalues, SingularBall
from convexflow.sets.algebra.sum import Sum
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box
from convexflow.sets.catalogue.second_order_cone import SecondOrderCone
from convexflow.sets.derived.by_constraints import ByConstraints
from convexflow.sets.derived.registry import derivation
from convexflow.sets.description import Cost, describe_set
from convexflow.sets.plan import basis


def split_form(C: ClosedConvexSet) -> Lifting:
    """Return a lifting of C for splitting. It names no variable."""
    if isinstance(C, Product):
        return _of_product(C)
    if isinstance(C, Intersection):
        return lifting.intersection([split_form(part) for part in C.parts])
    if isinstance(C, Sum):
        return lifting.minkowski_sum([split_form(part) for part in C.parts])
    if isinstance(C, Moved):
        return split_form(C.C).scaled(C.factor).shifted(C.shift.ravel())
    if isinstance(C, Image):
        return split_form(C.C).image(C.matrix)
    if isinstance(C, Preimage):
        return split_form(C.C).preimage(C.matrix)
    known = describe_set(C)
    form = known.spectral
    if form is not None and form.shift is None and form.sign > 0 and form.upper > 0:
        if not form.singular:
            return lifting.atomic(Eigenvalues(C.shape, form.upper, form.total))
        if form.total is None and form.upper < np.inf:
            return lifting.atomic(SingularBall(C, form.upper))
    if known.cost("project") is Cost.FORMULA and not isinstance(C, Box):
        return lifting.atomic(C)
    if known.is_atom and basis(C) == "constraints":
        derived = derivation(C, "constraints")
        assert isinstance(derived, ByConstraints)
        return _of_cones(derived.form) or known.lifting
    return known.lifting


def is_quick(form: Lifting) -> bool:
    """Return whether each block has a projection of its own, and needs no solver for it."""
    return all(lifting.traits(block.atom).gives("project") for block in form.blocks)


def _of_product(C: Product) -> Lifting:
    """Gather the parts of each kind that has a rule for many at once."""
    kinds: dict[object, list[int]] = {}
    for index, part in enumerate(C.parts):
        if type(part) is SecondOrderCone:
            kind: object = ("cones", part.size)
        else:
            kind = "balls" if describe_set(part).radius else "boxes" if type(part) is Box else index
        kinds.setdefault(kind, []).append(index)
    if list(kinds) == ["balls"]:
        return lifting.atomic(C)
    starts = np.cumsum([0, *(part.size for part in C.parts)])
    order = np.concatenate(
        [np.arange(starts[k], starts[k + 1]) for ks in kinds.values() for k in ks]
    )
    whole = lifting.product([_of_alike([C.parts[k] for k in ks]) for ks in kinds.values()])
    return whole.image(sparse.eye_array(C.size, format="csc")[:, order])


def _of_alike(parts: list[ClosedConvexSet]) -> Lifting:
    if len(parts) == 1:
        return split_form(parts[0])
    if boxes := [part for part in parts if isinstance(part, Box)]:
        lower, upper = ([box.lower.ravel() for box in boxes], [box.upper.ravel() for box in boxes])
        return lifting.bounded(np.concatenate(lower), np.concatenate(upper))
    if isinstance(parts[0], SecondOrderCone):
        return lifting.atomic(Cones(Cone("soc", parts[0].size), len(parts)))
    return lifting.atomic(Product(*parts))


def _of_cones(form: ConicForm) -> Lifting | None:
    """Return {u : Gu + s = h, s in the cones}, or None if a cone has no closed-form projection."""
    counts = Counter(cone for cone in form.cones if not cone.is_flat)
    if any(cone.kind not in ("soc", "psd") for cone in counts):
        return None
    rows: dict[Cone | str, list[int]] = {"zero": [], "orthant": [], **{cone: [] for cone in counts}}
    for cone, span in form.blocks():
        rows[cone.kind if cone.is_flat else cone] += range(span.start, span.stop)
    slacks = [row for kind, chosen in rows.items() if kind != "zero" for row in chosen]
    size, start = form.variables + len(slacks), form.variables + len(rows["orthant"])
    lower, blocks = np.full(size, -np.inf), []
    lower[form.variables : start] = 0.0
    for cone, count in counts.items():
        blocks.append(Block(Cones(cone, count), "set", start))
        start += cone.rows * count
    E = sparse.hstack([form.G, sparse.eye_array(len(form.h), format="csc")[:, slacks]])
    L = sparse.eye_array(form.size, size)
    flat = lifting.bounded(lower, np.full(size, np.inf), L=L, E=E, e=form.h)
    return replace(flat, blocks=tuple(blocks))
