"""Common norms and seminorms. Each is the support function σ_K of its dual ball, which is `.K`."""

import contextlib
import functools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from convexflow.errors import InputError
from convexflow.inputs import (
    Array,
    Shape,
    as_array,
    as_count,
    as_real,
    as_shape,
    as_vector,
    entry_name,
)
from convexflow.numerics.tolerances import ROUNDING
from convexflow.numerics.variation import Graph, Grid
from convexflow.operators import as_linear_map
from convexflow.potentials.nonsmooth import Support, as_set
from convexflow.sets import Ball, Box, Product, SpectralBall
from convexflow.sets.algebra.arranged import Arranged, grouped
from convexflow.sets.algebra.linear import Matrix
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.sorted_ball import SortedBall

__all__ = [
    "atomic",
    "graph_variation",
    "group",
    "l1",
    "nuclear",
    "sorted_l1",
    "total_variation",
    "trend",
]


def l1(d: int | Shape, weights: ArrayLike | None = None) -> Support:
    """Return the norm Σ weightsᵢ·|xᵢ|. Its inverse flow is exact.

    Parameters
    ----------
    d : int or tuple of int
        The number of entries of x, or its shape.
    weights : float or array_like, optional
        1 by default. An entry of weight 0 is free, as an intercept is.

    Returns
    -------
    Support
        Its dual ball `K` is the box |wᵢ| ≤ weightsᵢ.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.norms.l1(2, weights=[1, 10])([3, -4])
    43.0
    """
    radii = _weights(weights, as_shape(d, "d"))
    return Support(Box(-radii, radii))


def group(groups: Any, weights: Any = None) -> Support:
    """Return the norm Σ weights_g·‖x_g‖₂. Events and plots show the groups, by their labels.

    Parameters
    ----------
    groups : sequence or ndarray
        A label for each coordinate, such as a number or a name. Equal labels need not be
        neighbours. An array gives x its shape.
    weights : float, mapping or array_like, optional
        A weight for each group: by label, or in the sorted order of the labels. It is 1 by default,
        whatever the size of the group. A group of weight 0 is free.

    Returns
    -------
    Support
        Its dual ball `K` is the set where ‖w_g‖₂ ≤ weights_g for each group.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> norm = cf.norms.group(["age", "dose", "age"])
    >>> norm([3, 2, 4])
    7.0
    >>> path = cf.inverse_scale_space(norm, cf.LeastSquares(np.eye(3), [3, 2, 4]))
    >>> [(round(event.time, 9), event.entered) for event in path.events[1:]]
    [(0.2, ('age',)), (0.5, ('dose',))]
    """
    owners, shape = _labels(groups)
    labels: list[Any] = list(dict.fromkeys(owners))
    # Labels that do not compare stay in the order in which they first appear.
    with contextlib.suppress(TypeError):
        labels = sorted(labels)
    if hasattr(weights, "keys"):
        if missing := [label for label in labels if label not in weights]:
            raise InputError(f"weights has no entry for the group {missing[0]!r}. Give each one.")
        weights = [weights[label] for label in labels]
    radii = _weights(weights, (len(labels),), " Give one weight for each group.")
    numbers = {label: number for number, label in enumerate(labels)}
    indices = np.array([numbers[label] for label in owners])
    ball = functools.cache(Ball)
    balls = Product(*map(ball, np.bincount(indices).tolist(), radii.tolist()))
    return Support(grouped(balls, np.argsort(indices, kind="stable"), tuple(labels), shape))


def sorted_l1(weights: ArrayLike) -> Support:
    """Return the norm of SLOPE, Σ weightsᵢ·|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … .

    Parameters
    ----------
    weights : array_like
        One for each entry of x. They must not increase, nor be negative.

    Returns
    -------
    Support
        Its dual ball `K` is the hull of the signed permutations of `weights`.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.norms.sorted_l1([2, 1])([3, -4])
    11.0
    """
    vector = as_vector(weights, "weights")
    vector = _weights(vector, vector.shape)
    if len(rises := np.flatnonzero(np.diff(vector) > 0)):
        k = rises[0]
        raise InputError(
            f"weights must not increase, but weights[{k + 1}] = {vector[k + 1]:g} is above "
            f"weights[{k}] = {vector[k]:g}. Sort them with the largest first."
        )
    return Support(SortedBall(vector))


def nuclear(shape: Shape) -> Support:
    """Return the sum of the singular values of an m×n matrix.

    Parameters
    ----------
    shape : tuple of int
        The pair (m, n).

    Returns
    -------
    Support
        Its dual ball `K` is ``SpectralBall(shape)``.

    Examples
    --------
    >>> import convexflow as cf
    >>> round(cf.norms.nuclear((2, 2))([[3, 0], [0, -4]]), 12)
    7.0
    """
    return Support(SpectralBall(shape))


def atomic(P: ClosedConvexSet) -> Support:
    """Return the norm whose unit ball is P: the least Σ μᵢ with x = Σ μᵢaᵢ, μᵢ ≥ 0 and aᵢ in P.

    P need not be symmetric, nor hold 0. This is then a gauge, infinite outside the cone of P.

    Parameters
    ----------
    P : ClosedConvexSet
        The convex hull of the atoms. For a compact one, `support_point` is all that a flow needs.

    Returns
    -------
    Support
        Its dual ball `K` is ``P.polar()``.

    Examples
    --------
    >>> import convexflow as cf
    >>> round(cf.norms.atomic(cf.ConvexHull([[1, 0], [0, 2], [-1, -1]]))([1, 2]), 12)
    2.0
    """
    return Support(as_set(P, "P").polar())


def total_variation(
    shape: int | Shape, isotropic: bool = True, channel_axis: int | None = None
) -> Support:
    """Return Σ ‖(∇x)ᵢ‖ over the pixels of a signal, a picture or a volume.

    ∇ takes the forward difference along each axis, and 0 past the edge. Constants are free.

    Parameters
    ----------
    shape : int or tuple of int
        The number of pixels along each axis.
    isotropic : bool, default True
        Whether ‖·‖ is the Euclidean norm. If not it is ℓ1, and the dual ball is a polytope.
    channel_axis : int, optional
        The axis of the colours. No difference is taken along it, and the channels share one
        Euclidean length at each pixel, or on each edge if not `isotropic`. Without it, the shape
        ``(m, n, 3)`` is a volume of three slices.

    Returns
    -------
    Support
        Its dual ball `K` is the set of ∇ᵀp, where each pᵢ has a dual norm of at most 1.

    Examples
    --------
    >>> import convexflow as cf
    >>> picture = [[0, 3], [4, 4]]
    >>> cf.norms.total_variation((2, 2))(picture), cf.norms.total_variation((2, 2), False)(picture)
    (6.0, 8.0)
    """
    shape = as_shape(shape)
    if not isinstance(isotropic, bool | np.bool_):
        raise InputError(f"isotropic must be True or False, not {isotropic!r}.")
    if channel_axis is not None:
        channel_axis = as_count(channel_axis, "channel_axis", minimum=-len(shape))
        if channel_axis >= len(shape):
            raise InputError(f"channel_axis is {channel_axis}, but shape has {len(shape)} axes.")
        channel_axis %= len(shape)
    grid = Grid(shape, channel_axis, bool(isotropic))
    # The entry of x at each pixel and channel, and the number of each pixel.
    entries: Any = np.moveaxis(grid.inner(np.arange(math.prod(shape), dtype=float)), 0, -1).astype(
        int
    )
    *lengths, channels = entries.shape
    pixels = np.arange(math.prod(lengths)).reshape(lengths)
    if not (axes := [axis for axis, length in enumerate(lengths) if length > 1]):
        return l1(shape, 0.0)
    tails, heads = (
        np.concatenate([np.delete(entries, end, axis).ravel() for axis in axes]) for end in (-1, 0)
    )
    edges, width = np.arange(len(heads)), channels
    if isotropic and len(axes) > 1:
        # The differences at one pixel are neighbours, and share a ball.
        firsts = [len(axes) * np.delete(pixels, -1, a).ravel() + k for k, a in enumerate(axes)]
        edges = (channels * np.concatenate(firsts)[:, None] + np.arange(channels)).ravel()
        width, count = channels * len(axes), pixels.size
    else:
        count = len(edges) // channels
    balls: Any = l1(count).K if width == 1 else Product(*[Ball(width)] * count)
    adjoint = _differences(heads, tails, edges, (entries.size, balls.size))
    is_signal = width == len(axes) == 1
    return Support(Arranged(Matrix(adjoint), balls, shape, variation=None if is_signal else grid))


def graph_variation(weights: Any) -> Support:
    """Return Σ weightsᵢⱼ·|xᵢ − xⱼ| over the edges i < j of a graph.

    A constant on each connected component is free. Events name the edges, as pairs (i, j).

    Parameters
    ----------
    weights : array_like or sparse matrix
        The symmetric d×d matrix of weights, none negative, with 0 where there is no edge. Its
        diagonal does not matter.

    Returns
    -------
    Support

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.norms.graph_variation([[0, 2, 1], [2, 0, 0], [1, 0, 0]])([1, 0, 4])
    5.0
    """
    matrix, shape = as_linear_map(weights, "weights")
    if matrix.entries == math.inf or matrix.shape != (*shape, *shape):
        raise InputError(
            f"weights must be a square matrix, not one of shape {(matrix.shape[0], *shape)}."
        )
    W = sparse.csr_array(matrix.matrix)
    if W.min() < 0:
        name = entry_name("weights", int(W.argmin()), W.shape)
        raise InputError(f"{name} = {W.min():g} is negative. A weight must be 0 or more.")
    if (apart := abs(W - W.T) - ROUNDING * (W + W.T)).max() > 0:
        name = entry_name("weights", int(apart.argmax()), W.shape)
        raise InputError(f"weights is not symmetric at {name}. For one triangle T, give T + T.T.")
    upper = sparse.triu(W, 1, "csr").tocoo()
    if not upper.nnz:
        return l1(shape, 0.0)
    adjoint = _differences(upper.col, upper.row, np.arange(upper.nnz), (*shape, upper.nnz))
    edges = tuple(zip(upper.row.tolist(), upper.col.tolist(), strict=True))
    graph, box = Graph(adjoint.T, upper.data), Box(-upper.data, upper.data)
    return Support(Arranged(Matrix(adjoint), box, shape, variation=graph, labels=edges))


def trend(d: int, order: int = 1) -> Support:
    """Return the ℓ1 norm of the differences of order + 1, as in trend filtering.

    The flow's x is a polynomial of degree `order` between its knots. Events name the differences.

    Parameters
    ----------
    d : int
        The number of samples.
    order : int, default 1
        0 gives the total variation of a signal, and 1 a broken line.

    Returns
    -------
    Support

    Examples
    --------
    >>> import convexflow as cf
    >>> round(cf.norms.trend(4)([0, 1, 2, 7]), 12)
    4.0
    """
    d, count = as_count(d, "d"), as_count(order, "order", minimum=0) + 1
    if count >= d:
        return l1(d, 0.0)
    stencil = [(-1.0) ** (count - k) * math.comb(count, k) for k in range(count + 1)]
    D = sparse.diags_array(stencil, offsets=range(count + 1), shape=(d - count, d), format="csr")
    return Support(Arranged(Matrix(D.T), l1(d - count).K, (d,)))


def _differences(heads: Any, tails: Any, edges: Any, shape: tuple[int, ...]) -> Any:
    """Return Dᵀ, for the D whose row edges[k] is x[heads[k]] − x[tails[k]]."""
    places = np.concatenate([heads, tails]), np.tile(edges, 2)
    return sparse.csc_array((np.repeat([1.0, -1.0], len(edges)), places), shape=shape)


def _weights(value: ArrayLike | None, shape: Shape, remedy: str = "") -> Array:
    given = as_real(1.0 if value is None else value, "weights")
    try:
        weights = as_array(given if given.ndim else np.full(shape, given), "weights", shape)
    except InputError as error:
        raise InputError(f"{error}{remedy}") from None
    if weights.min() < 0:
        name = entry_name("weights", int(weights.argmin()), given.shape)
        raise InputError(f"{name} = {weights.min():g} is negative. A weight must be 0 or more.")
    return weights


def _labels(groups: Any) -> tuple[list[Hashable], Shape]:
    """Return the label of each coordinate, as a plain Python value, and the shape of x."""
    need = "groups must hold a label for each coordinate, as in [0, 0, 1] or ['a', 'b', 'a']"
    if isinstance(groups, list | tuple | range):
        labels, shape = list(groups), (len(groups),)
    elif (array := np.asarray(groups)).ndim:
        labels, shape = array.ravel().tolist(), array.shape
    else:
        raise InputError(f"{need}, not a {type(groups).__name__}.")
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if not labels:
        raise InputError(f"{need}, but it is empty.")
    is_nested = not all(isinstance(label, Hashable) for label in labels)
    if is_nested or (len(shape) > 1 and 1 < len(labels) == len(set(labels))):
        raise InputError(f"{need}, and not the coordinates of each group.")
    for index, label in enumerate(labels):
        # NaN is not equal to itself, and the NA of pandas does not say.
        if label is None or (label == label) is not True:
            raise InputError(f"{entry_name('groups', index, shape)} is missing: {need}.")
    return labels, shape
