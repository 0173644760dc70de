"""Polynomials that follow a function of time, found from its values alone.

A stretch is read at Chebyshev's extreme points. Those of degree 2p include those of degree p, so
the points that test one degree are the knots of the next.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from convexflow.flows.stored.archive import require_room
from convexflow.flows.stored.curve import MAX_DEGREE, Curve, lagrange
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.tolerances import SHORT_SUM

# A function may jump a few roundings before its node t, so samples end at (1 − _BEFORE)·t.
_BEFORE = SHORT_SUM
# An interval with end − start ≤ _SHORTEST·end has no room for distinct knots.
_SHORTEST = 2**10 * EPSILON
# A jump or a kink keeps one or two parts of a step open at each halving, and noise keeps them all.
_MOST_OPEN = 16
# A step is halved at most _MOST_HALVINGS times, which locates a jump in it to rounding.
_MOST_HALVINGS = 45
# Near a kink, doubling the degree only halves the error. It is then cheaper to halve the stretch.
_CONVERGING = 4.0
# A piece over several steps covers from _FEWEST_STEPS, where it starts to save knots, to
# _MOST_STEPS, whose values are held at once.
_FEWEST_STEPS = 4
_MOST_STEPS = 64

_FRACTIONS = (1 - np.cos(np.pi * np.arange(2 * MAX_DEGREE + 1) / (2 * MAX_DEGREE))) / 2


@dataclass(frozen=True)
class Piece:
    """Knots, and the largest error in their test: as a `ratio` to that allowed, and as a length."""

    times: Array
    rows: Array
    ratio: float
    distance: float = 0.0


@dataclass(frozen=True)
class Target:
    """A function from times to rows, and the `ratio` of errors to those allowed in the given rows.

    A scheme with a fixed step moves in stairs of the length `tread`. A stretch of several is
    followed only to within `leeway` stairs, and is not cut into them.
    """

    read: Callable[[Array], Array]
    ratio: Callable[[Array, Array], float]
    tread: float = 0.0
    leeway: float = 1.0


def fit(target: Target, nodes: Array, jumps: Array) -> tuple[Curve, float, float]:
    """Return a curve from the first node to the last, and its largest ratio and distance.

    The function may jump at any node. No piece reaches over one of `jumps`, which are nodes.
    """
    pieces, size = [], 0
    for first, last in pairwise(np.unique([0, *np.searchsorted(nodes, jumps), len(nodes) - 1])):
        for piece in _cover(target, nodes[first : last + 1]):
            pieces.append(piece)
            require_room(size := size + piece.rows.nbytes)
    pieces.append(Piece(nodes[-1:], target.read(nodes[-1:]), 0.0))
    ends = np.cumsum([len(piece.times) for piece in pieces])
    curve = Curve(
        np.concatenate([piece.times for piece in pieces]),
        np.concatenate([piece.rows for piece in pieces]),
        np.column_stack([[0, *ends[:-1]], ends - 1]),
    )
    return curve, max(piece.ratio for piece in pieces), max(piece.distance for piece in pieces)


def _cover(target: Target, nodes: Array) -> Iterator[Piece]:
    """Yield pieces over as many steps as they can take. After a failure, that is tried later."""
    at, span, pause = 0, 2 * _FEWEST_STEPS, 1
    while at < len(nodes) - 1:
        run = nodes[at : at + span + 1]
        if len(run) > _FEWEST_STEPS and (piece := _over_steps(target, run)).ratio <= 1:
            yield piece
            at, span, pause = at + span, min(2 * span, _MOST_STEPS), 1
        elif span > _FEWEST_STEPS:
            span //= 2
        else:
            for start, end in pairwise(nodes[at : at + pause + 1].tolist()):
                yield from _within_step(target, start, end)
            at, pause = at + pause, min(2 * pause, _MOST_STEPS)


def _over_steps(target: Target, nodes: Array) -> Piece:
    """Return one piece for several steps, tested at the start and in the middle of each."""
    if (nodes[-1] - nodes[0]) <= _SHORTEST * nodes[-1]:
        return Piece(nodes[:0], nodes[:0], np.inf)
    knots = _points(nodes[0], nodes[-1])[::2]
    times = np.concatenate([knots, nodes[1:-1], (nodes[:-1] + nodes[1:]) / 2])
    rows = target.read(times)
    stairs = target.tread if np.diff(nodes).max() > 1.5 * target.tread else 0.0
    return _lowest(target, times, rows, MAX_DEGREE, (0, 1, 2, 4, 8), stairs)[-1]


def _within_step(target: Target, start: float, end: float) -> list[Piece]:
    """Return pieces for one step, which is halved where it must be."""
    stairs = target.tread if end - start > 1.5 * target.tread else 0.0
    done, waiting = [], [(start, end)]
    for halvings in range(_MOST_HALVINGS + 1):
        found = [(_one_piece(target, low, high, stairs), low, high) for low, high in waiting]
        is_last = halvings == _MOST_HALVINGS or sum(p.ratio > 1 for p, _, _ in found) > _MOST_OPEN
        waiting = []
        for piece, low, high in found:
            if piece.ratio <= 1 or is_last:
                done.append(piece)
            else:
                waiting += [(low, (low + high) / 2), ((low + high) / 2, high)]
        if not waiting:
            break
    return sorted(done, key=lambda piece: piece.times[0])


def _points(start: float, end: float) -> Array:
    return np.asarray(start + (end * (1 - _BEFORE) - start) * _FRACTIONS)


def _one_piece(target: Target, start: float, end: float, stairs: float) -> Piece:
    """Return the piece of lowest degree that passes, or else the best."""
    if end - start <= _SHORTEST * end:
        return Piece(np.array([start]), target.read(np.array([start])), 0.0)
    times = _points(start, end)
    rows = target.read(times[::4])
    tried = _lowest(target, times[::4], rows, 4, (0, 1, 2), stairs)
    for degree, spacing in ((4, 2), (8, 1)):
        if tried[-1].ratio <= 1 or (
            degree == 8 and _CONVERGING * tried[-1].ratio > tried[-2].ratio
        ):
            break
        rows = np.insert(
            rows, range(1, len(rows)), target.read(times[spacing :: 2 * spacing]), axis=0
        )
        tried += _lowest(target, times[::spacing], rows, 2 * degree, (degree,), stairs)
    return min(tried, key=lambda piece: piece.ratio)


def _lowest(
    target: Target, times: Array, rows: Array, top: int, degrees: tuple[int, ...], stairs: float
) -> list[Piece]:
    """Try degrees until one passes. The first `top` + 1 times are the points of that degree."""
    slack: Array | float = 0.0
    if stairs:
        slopes = np.abs(np.diff(rows[: top + 1], axis=0)).sum(axis=0) / (times[top] - times[0])
        slack = target.leeway * stairs * slopes
    tried, moves = [], rows - rows[0]
    for degree in degrees:
        knots = slice(0, top + 1, top // degree) if degree else slice(1)
        errors = np.abs(lagrange(times[knots], times) @ moves[knots] - moves)
        ratio = target.ratio(np.maximum(errors - slack, 0.0), rows)
        tried.append(Piece(times[knots], rows[knots].copy(), ratio, max(map(norm, errors))))
        if ratio <= 1:
            break
    return tried
