"""Column generation: the next vertex to enter, from a block's support-point oracle.

The largest reduced cost is convex and piecewise linear in time, so Newton's method finds its first
root, and that vertex, in a few calls.
"""

from operator import itemgetter

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, norm
from convexflow.numerics.active_set.system import Costs, System
from convexflow.numerics.lifting import Block
from convexflow.numerics.tolerances import ROUNDING, SAME_TIME

# Newton's method meets each vertex once at most, and in practice a handful of them.
_MAX_CALLS = 1000
_ONE = np.ones(1)


def best_generator(block: Block, costs: Array) -> Array:
    """Return the (v, 1) with the largest reduced cost."""
    vertex = block.atom.support_point(costs[:-1].reshape(block.atom.shape))
    return np.concatenate((vertex, _ONE), axis=None)


def best_vertex(system: System, costs: Costs, state: Array) -> int:
    """Return the generator with the largest reduced cost at a state."""
    pulled, found = system.pull(state), []
    for block in system.vertices.blocks:
        now = system.block_push(block, state, pulled) + costs.values[block.span]
        generator = best_generator(block, now)
        found.append((now.dot(generator), block, generator))
    return system.vertices.register(*max(found, key=itemgetter(0))[1:])


def next_vertices(
    system: System, costs: Costs, state: Array, direction: Array, reach: float, travel: float
) -> list[int]:
    """Return generators, among them the first whose cost reaches zero along a unit direction.

    The largest cost is convex and piecewise linear in the distance, so Newton's method from `reach`
    ends on its first root. A generator that ties already may move by rounding alone, as the active
    ones do. So it comes beside the best of the others, and the walk decides.
    """
    states = np.array([state, direction]).T
    pulled = system.pull(states)
    best, tied = [], []
    for block in system.vertices.blocks:
        now, rates = system.block_push(block, states, pulled).T
        now = now + costs.values[block.span]
        for _ in range(_MAX_CALLS):
            generator = best_generator(block, rates if reach == np.inf else now + reach * rates)
            size = norm(system.sizes[block.span] * generator)
            room, rate = -now.dot(generator), rates.dot(generator)
            if rate <= system.rounding * size or room >= reach * rate * (1 - SAME_TIME / 16):
                break
            slack = costs.tol * costs.size[block.span].dot(np.abs(generator))
            if room <= slack + ROUNDING * travel * size:
                tied.append((block, generator))
                break
            best, reach = [(block, generator)], room / rate
        else:
            raise ConvergenceError(
                f"{block.atom!r} gave {_MAX_CALLS} vertices in the search for one event. "
                "Is it a polytope, as polyhedral = True says?"
            )
    return [system.vertices.register(*found) for found in tied + best]
