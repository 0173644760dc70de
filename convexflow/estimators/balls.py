"""From an estimator's `norm` to the dual ball of all its variables.

They form a table with a row for each feature, then one for the intercept, and a column for each
output. Boxes and products of balls stay what they are, since their flows are the fast ones.
"""

from typing import Any

import numpy as np
from scipy import sparse

from convexflow import norms
from convexflow.errors import InputError
from convexflow.potentials.base import Potential
from convexflow.potentials.product import dual_ball
from convexflow.sets import Box, Product
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.sets.groups import Groups
from convexflow.sets.overrides import followed

# The name of the intercept in events and plots.
INTERCEPT = "(intercept)"


def as_ball(norm: Any, features: int, outputs: int, names: Any = None) -> ClosedConvexSet:
    """Check `norm`, which is on the features or on the whole table, and return its dual ball."""
    if norm is None:
        return Box(-np.ones(features), 1.0)
    if hasattr(norm, "keys"):
        norm = norms.group(_owners(dict(norm), names))
    K = dual_ball(norm) if isinstance(norm, Potential) else norm
    if not isinstance(K, ClosedConvexSet):
        raise InputError(
            "norm must be None, a norm such as those of convexflow.norms, its dual ball, or a "
            f"mapping of groups, not {type(norm).__name__}."
        )
    is_table = K.size == features * outputs and K.shape in ((K.size,), (features, outputs))
    if K.size != features and not is_table:
        table = f", or the shape {(features, outputs)} of features by outputs" * (outputs > 1)
        raise InputError(
            f"norm acts on shape {K.shape}, but X has {features} features. "
            f"Give it an entry for each feature{table}, and none for the intercept."
        )
    if not K.contains(np.zeros(K.shape)):
        raise InputError(f"norm is the set {K!r}, which is no dual ball: it must contain 0.")
    return followed(K)


def _owners(groups: dict[Any, Any], names: Any) -> list[Any]:
    """Return the label of each column, from lists of columns by label, or labels by column.

    A column that is not named is a group of its own.
    """
    if names is None:
        raise InputError(
            "norm names columns, but X has no names. Pass a data frame whose columns are strings, "
            "or convexflow.norms.group with a label for each column."
        )
    pairs = list(groups.items())
    if any(np.ndim(each) or isinstance(each, set) for each in groups.values()):
        lists = {k: [each] if isinstance(each, str) else each for k, each in groups.items()}
        pairs = [(column, label) for label, columns in lists.items() for column in columns]
    owners, known = {}, set(names)
    for column, label in pairs:
        if column not in known or column in owners:
            fault = "is in two groups" if column in owners else "X does not have"
            raise InputError(f"norm names the column {column!r}, which {fault}.")
        owners[column] = label
    if clashes := (known - set(owners)) & set(owners.values()):
        raise InputError(f"norm has a group {min(clashes)!r}, but that column is not in any group.")
    return [owners.get(name, name) for name in names]


def whole_ball(K: ClosedConvexSet, features: int, outputs: int, free: bool) -> ClosedConvexSet:
    """Return the ball of the table. A K on the features alone holds for each output.

    With `free` the table has the row of the intercept, whose w stays 0.
    """
    copies, extra = features * outputs // K.size, outputs * free
    if copies == 1 and not extra:
        return K
    shape = (features + free, outputs) if outputs > 1 else (features + free,)
    if isinstance(K, Box):
        lower, upper = (np.pad(np.repeat(side, copies), (0, extra)) for side in (K.lower, K.upper))
        return Box(lower.reshape(shape), upper.reshape(shape))
    if (groups := describe_set(K).groups) is not None:
        return _whole_groups(groups, copies, extra)
    parts = Product(*[K] * copies, *[Box(np.zeros(extra), 0.0)] if extra else [])
    if copies == 1:
        return parts
    # The product lists one output after another, and the table one feature after another.
    order = np.arange(K.size * copies).reshape(copies, K.size).T.ravel()
    order = np.append(order, len(order) + np.arange(extra))
    ball: ClosedConvexSet = sparse.eye_array(len(order), format="csr")[order] @ parts
    return ball


def _whole_groups(groups: Groups, copies: int, extra: int) -> ClosedConvexSet:
    names = groups.labels or range(len(groups.sizes))
    labels = [[name] if copies == 1 else [(name, k) for k in range(copies)] for name in names]
    radii = {label: r for row, r in zip(labels, groups.radii, strict=True) for label in row}
    owners = [label for group in groups.owners for label in labels[group]]
    K = norms.group(owners + [INTERCEPT] * extra, radii | {INTERCEPT: 0.0}).K
    if groups.margins is None:
        return K
    return K + norms.l1(K.size, np.pad(np.repeat(groups.margins, copies), (0, extra))).K
