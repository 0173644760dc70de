"""Random inputs, with the degenerate ones drawn on purpose.

Each choice is a call on a `random.Random`, and the first option is the simplest. The checks pass
a seeded generator. The strategies pass that of Hypothesis, which can then shrink the choices.
"""

import math
from collections.abc import Callable
from random import Random

import numpy as np

from convexflow.inputs import Array, Shape, largest
from convexflow.losses import LeastSquares
from convexflow.testing.survey import Survey

# Up to this many entries are chosen one by one. More would overrun the buffer of Hypothesis.
_CHOSEN_ENTRIES = 36
# The most rows of a loss, which keeps the flows on a large set short.
_MAX_ROWS = 8


def point(random: Random, survey: Survey) -> Array:
    """Draw a point in, near or far from the surveyed set, or on its boundary."""
    if survey.boundary and random.randrange(8) == 7:
        return random.choice(survey.boundary).copy()
    anchor = random.choice([np.zeros(survey.shape), survey.center])
    reach = survey.radius * random.choice([1, 1 / 2, 1 / 4, 1 / 16, 4])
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


def _constant(random: Random, shape: Shape) -> Array:
    return np.full(shape, random.choice([0.0, 1.0, -1.0]))


def _axis(random: Random, shape: Shape) -> Array:
    array = np.zeros(shape)
    array.flat[random.randrange(array.size)] = random.choice([1.0, -1.0])
    return array


def _one_sign(random: Random, shape: Shape) -> Array:
    entries = random.choice([integers, gaussian])(random, shape)
    return np.asarray(random.choice([-1.0, 1.0]) * np.abs(entries) + 0.0)


def _tied_spectrum(random: Random, shape: Shape) -> Array:
    """Draw a rotated matrix with integer singular values; a square one is symmetric."""
    left, right = (np.linalg.qr(gaussian(random, (length, min(shape))))[0] for length in shape)
    values = integers(random, (min(shape),))
    if shape[0] != shape[1]:
        return np.asarray((left * values) @ right.T)
    matrix = (left * values) @ left.T
    return np.asarray((matrix + matrix.T) / 2)


def _pattern(random: Random, shape: Shape) -> Array:
    kinds: list[Callable[[Random, Shape], Array]]
    kinds = [_constant, _axis, integers, integers, _one_sign, gaussian, gaussian]
    array = random.choice(kinds + [_tied_spectrum] * 3 * (len(shape) == 2))(random, shape)
    # Keep the size near 1 without breaking a tie.
    return array / 2 if largest(array) > 2 else array
