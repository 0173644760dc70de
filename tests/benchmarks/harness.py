"""What every benchmark shares: the row that it reports, and how time and memory are taken."""

import time
import tracemalloc
from dataclasses import dataclass


@dataclass
class Row:
    """One line of the table. `error` is what the check of the answer measured."""

    work: str
    seconds: float
    error: float
    peak_bytes: int
    peer: str = ""
    peer_seconds: float | None = None
    target: float | None = None
    note: str = ""


def timed(function, repeats=1):
    """Return the result, and the least wall time of `repeats` calls."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return result, best


def timed_in_turns(functions, repeats):
    """Return `timed` for each function of a dict. They take turns, so a slow spell hits all."""
    best = {name: timed(function) for name, function in functions.items()}
    for _ in range(repeats - 1):
        for name, function in functions.items():
            result, seconds = timed(function)
            best[name] = result, min(seconds, best[name][1])
    return best


def peak_memory(function):
    """Return the most bytes that a call holds at once. Tracing is slow, so it is a run apart."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
