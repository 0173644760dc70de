"""A set from plain functions."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.inputs import Array, Shape, describe
from convexflow.numerics.conic.copies import Renumbering
from convexflow.sets.adapter import forward
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.overrides import Adapter


def define_set(
    shape: int | Shape,
    *,
    project: Callable[[Array], ArrayLike] | None = None,
    support_point: Callable[[Array], ArrayLike] | None = None,
    constraints: Callable[[Any], list[Any]] | None = None,
    polyhedral: bool = False,
) -> ClosedConvexSet:
    """Return the closed convex set that one or more functions describe.

    It is the subclass of `ClosedConvexSet` with these functions as its methods. It pickles if they
    do.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of a point.
    project : callable, optional
        From x to the nearest point of the set.
    support_point : callable, optional
        From w to a maximiser of ⟨w, x⟩, for a compact set.
    constraints : callable, optional
        From a CVXPY expression to the list of constraints that put it in the set.
    polyhedral : bool, default False
        Whether the set has finitely many faces. Its flows may then be exact.

    Returns
    -------
    ClosedConvexSet
        With every other oracle derived from these functions.

    Examples
    --------
    >>> import convexflow as cf
    >>> cube = cf.define_set(3, project=lambda x: x.clip(-1, 1))
    >>> round(cube.support([1, -2, 3]), 9)
    6.0
    """
    rules = {"project": project, "support_point": support_point, "constraints": constraints}
    given = {name: rule for name, rule in rules.items() if rule is not None}
    if not given:
        raise InputError("define_set needs a function: project=, support_point= or constraints=.")
    for name, rule in given.items():
        if not callable(rule):
            raise InputError(f"{name} must be a function of one argument, not {describe(rule)}.")
    if not isinstance(polyhedral, bool | np.bool_):
        raise InputError(f"polyhedral must be True or False, not {describe(polyhedral)}.")
    return _defined(shape, given, bool(polyhedral))


def _defined(shape: int | Shape, rules: dict[str, Any], polyhedral: bool) -> ClosedConvexSet:
    holder = SimpleNamespace(**rules)
    members = {name: forward(holder, name, True) for name in rules}
    members["polyhedral"] = polyhedral
    members["__reduce__"] = lambda C: (_defined, (C.shape, Renumbering(rules), C.polyhedral))
    C: ClosedConvexSet = type("DefinedSet", (ClosedConvexSet, Adapter), members)(shape)
    return C
