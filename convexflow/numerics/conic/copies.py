"""New ids for the CVXPY objects in a copy of a set.

CVXPY tells variables, parameters and constraints apart by a counter. One that was unpickled keeps
its number, and so passes for its original, or for a stranger in another process.
"""

import sys
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np


class Renumbering(dict[str, Any]):
    """A state whose CVXPY objects get new ids when it is unpickled or deeply copied."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _renumbered, (dict(self),)


def _renumbered(state: dict[str, Any]) -> dict[str, Any]:
    # To unpickle one of CVXPY's objects imports it.
    if cp := sys.modules.get("cvxpy"):
        for item in _held_by(state):
            if isinstance(item, cp.Expression | cp.Constraint):
                # CVXPY caches a compiled form on each node, which holds the old ids.
                for name in [name for name in vars(item) if name.endswith("_canonical_form")]:
                    del vars(item)[name]
            if isinstance(item, cp.Variable | cp.Parameter | cp.Constraint):
                item.id = cp.Variable().id
            elif isinstance(item, cp.Problem):
                cp.Problem.__init__(item, item.objective, item.constraints)
    return state


def _held_by(state: Any) -> list[Any]:
    """Return each object that is copied along with `state`, once."""
    seen, waiting = {}, [state]
    while waiting:
        item = waiting.pop()
        # Classes, functions and modules are copied by name.
        if id(item) in seen or isinstance(item, type | FunctionType | ModuleType):
            continue
        seen[id(item)] = item
        if isinstance(item, dict):
            waiting += [*item, *item.values()]
        elif isinstance(item, list | tuple | set | frozenset):
            waiting += item
        elif isinstance(item, np.ndarray) and item.dtype == object:
            waiting += item.flat
        elif isinstance(item, partial):
            waiting += [item.func, item.args, item.keywords]
        elif isinstance(item, MethodType):
            waiting.append(item.__self__)
        else:
            waiting += getattr(item, "__dict__", {}).values()
    return list(seen.values())
