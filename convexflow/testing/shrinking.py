"""Reduce a failing input to a short one, and write it as code."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from convexflow.inputs import Array, largest
from convexflow.losses import LeastSquares

Inputs = dict[str, Any]


def as_code(value: Array | LeastSquares) -> str:
    """Return an expression that rebuilds `value` to the last bit."""
    if isinstance(value, LeastSquares):
        return f"cf.LeastSquares({_rows(value).tolist()}, {value.b.tolist()})"
    return f"np.array({value.tolist()})"


def shrink(inputs: Inputs, fails: Callable[[Inputs], bool], trials: int) -> Inputs:
    """Return the shortest failing input that a greedy search of at most `trials` finds."""
    tried: set[tuple[str, ...]] = set()
    while True:
        for name, value in _candidates(inputs):
            candidate = inputs | {name: value}
            key = tuple(map(as_code, candidate.values()))
            if key in tried or _complexity(value) >= _complexity(inputs[name]):
                continue
            if len(tried) == trials:
                return inputs
            tried.add(key)
            if fails(candidate):
                inputs = candidate
                break
        else:
            return inputs


def _rows(loss: LeastSquares) -> Array:
    return np.reshape(loss.A, (-1, *loss.shape))


def _complexity(value: Array | LeastSquares) -> tuple[int, int, float]:
    entries = np.append(value.A, value.b) if isinstance(value, LeastSquares) else value
    return len(as_code(value)), int(np.count_nonzero(entries)), float(np.abs(entries).sum())


def _candidates(inputs: Inputs) -> Iterator[tuple[str, Any]]:
    """Yield changes to one input, with those to whole arrays before those to their parts."""
    for simplify in (_coarser, _sparser):
        for name, value in inputs.items():
            if not isinstance(value, LeastSquares):
                yield from ((name, array) for array in simplify(value))
                continue
            A, b = _rows(value), value.b
            for row in range(len(b) if len(b) > 1 else 0):
                yield name, LeastSquares(np.delete(A, row, axis=0), np.delete(b, row))
            yield from ((name, LeastSquares(array, b)) for array in simplify(A))
            yield from ((name, LeastSquares(A, array)) for array in simplify(b))


def _coarser(array: Array) -> Iterator[Array]:
    yield np.zeros_like(array)
    yield np.sign(array) + 0.0
    if array.any():
        leading = int(np.floor(np.log10(largest(array))))
        for digits in (0, 1, 2, 4, 8):
            rounded = [round(entry, digits - leading) for entry in array.ravel().tolist()]
            yield np.reshape(rounded, array.shape) + 0.0


def _sparser(array: Array) -> Iterator[Array]:
    """Clear runs of entries, long ones first, then simplify each entry on its own."""
    used = np.flatnonzero(array)
    for length in (2**power for power in reversed(range(len(used).bit_length()))):
        for start in range(0, len(used), length):
            yield _with(array, used[start : start + length], 0.0)
    for index in used:
        for entry in (1.0, np.sign(array.flat[index]), float(f"{array.flat[index]:.1g}")):
            yield _with(array, index, entry)


def _with(array: Array, where: Any, entry: float) -> Array:
    changed = array.copy()
    changed.flat[where] = entry
    return changed
