"""Random inputs, with the degenerate ones drawn on purpose.

Each choice is a call on a `random.Random`, and the first option is the simplest. The checks pass
a seeded generator. The strategies pass that of Hypothesis, which can then shrink the choices.
"""

import math
from random import Random

import numpy as np

from convexflow.inputs import Array, Shape, largest
from convexflow.losses import LeastSquares
from convexflow.testing.survey import Survey

# Up to _CHOSEN_ENTRIES entries are chosen one by one. More would overrun the buffer of Hypothesis.
_CHOSEN_ENTRIES = 36
# The most rows of a loss, which keeps the flows on a large set short.
_MAX_ROWS = 8


def point(random: Random, survey: Survey) -> Array:
    """Draw a point in, near or far from the surveyed set, or on its boundary."""
    if survey.boundary and random.randrange(8) == 7:
        return random.choice(survey.boundary).copy()
    anchor = random.choice([np.zeros(survey.shape), survey.center])
    reach = survey.radius * random.choice([1, 1, 1 / 2, 1 / 2, 1 / 4, 1 / 16, 4, 4, 2**-13])
    return anchor + reach * _pattern(random, survey.shape)


def direction(random: Random, survey: Survey) -> Array:
    """Draw a direction of size about 1: zero, tied, generic, or normal to the surveyed set."""
    if survey.normals and random.randrange(4) == 3:
        return random.choice(survey.normals).copy()
    return _pattern(random, survey.shape)


def loss(random: Random, survey: Survey) -> LeastSquares:
    """Draw a loss whose A is often wide, or has equal or zero rows or columns."""
    size = math.prod(survey.shape)
    rows = random.randint(1, min(size + 1, _MAX_ROWS))
    A = random.choice([integers, gaussian])(random, (rows, size))
    lines = random.choice([A, A.T])
    flaw = random.choice(["none", "none", "repeat", "zero"])
    if flaw != "none":
        lines[random.randrange(len(lines))] = lines[0] if flaw == "repeat" else 0.0
    noise = random.choice([0, 1, 1]) * survey.radius * integers(random, (rows,))
    return LeastSquares(A.reshape(rows, *survey.shape), A @ point(random, survey).ravel() + noise)


def integers(random: Random, shape: Shape) -> Array:
    """Draw entries from −2 to 2, so that many tie."""
    size = math.prod(shape)
    if size > _CHOSEN_ENTRIES:
        return _generator(random).integers(-2, 3, shape).astype(float)
    return np.reshape([random.choice([0.0, 1.0, -1.0, 2.0, -2.0]) for _ in range(size)], shape)


def gaussian(random: Random, shape: Shape) -> Array:
    """Draw entries with no structure."""
    return _generator(random).standard_normal(shape)


def _generator(random: Random) -> np.random.Generator:
    return np.random.default_rng(random.randrange(2**32))


def _tied_spectrum(random: Random, entries: Array) -> Array:
    """Return a rotated matrix whose spectrum is the diagonal given; a square one is symmetric."""
    rows, columns = entries.shape
    values = entries.diagonal()
    left, right = (np.linalg.qr(gaussian(random, (n, len(values))))[0] for n in (rows, columns))
    if rows != columns:
        return np.asarray((left * values) @ right.T)
    matrix = (left * values) @ left.T
    return np.asarray((matrix + matrix.T) / 2)


def _pattern(random: Random, shape: Shape) -> Array:
    """Draw an array of size about 1. Integers come first, so that every kind shrinks to them."""
    entries = integers(random, shape)
    kinds = ["tied", "tied", "constant", "axis", "one sign", "generic", "generic"]
    kind = random.choice(kinds + ["tied spectrum"] * 3 * (len(shape) == 2))
    if kind == "constant":
        return np.full(shape, np.clip(entries.flat[0], -1, 1))
    if kind == "axis":
        axis = np.arange(entries.size) == random.randrange(entries.size)
        return np.where(axis.reshape(shape), random.choice([1.0, -1.0]), 0.0)
    if kind == "tied spectrum":
        return _tied_spectrum(random, entries)
    if kind == "generic" or (kind == "one sign" and random.randrange(2)):
        entries = gaussian(random, shape)
        entries /= max(1.0, largest(entries) / 2)
    return random.choice([-1, 1]) * np.abs(entries) + 0.0 if kind == "one sign" else entries
