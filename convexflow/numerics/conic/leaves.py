"""The variables and parameters in a user's CVXPY constraints.

An auxiliary variable means "for some t", once for each use of the set. One that the user keeps
would tie those uses together. CVXPY also tells variables apart by a counter, so one that was
unpickled can pass for another. Here they are told apart as objects.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import partial
from typing import Any

from convexflow.errors import OracleError

# While the library asks for constraints, the ids of the kept variables that it could not replace.
# None when a user asks, who may want to read those variables.
_taken: ContextVar[set[int] | None] = ContextVar("taken", default=None)


def nodes(trees: Iterable[Any]) -> list[Any]:
    """Return each object in some expressions or constraints once."""
    found, waiting = {}, list(trees)
    while waiting:
        node = waiting.pop()
        if id(node) not in found:
            found[id(node)] = node
            waiting += node.args
    return list(found.values())


def embedded(constraints: Callable[[Any], list[Any]], x: Any) -> list[Any]:
    """Return constraints(x), in which each use of a user's set has variables of its own."""
    if _taken.get() is not None:
        return constraints(x)
    return _told_apart(_asked(lambda: constraints(x), set()))


def _told_apart(constraints: list[Any]) -> list[Any]:
    """Give a stand-in to each parameter with the id of another, as one unpickled alone may have."""
    import cvxpy as cp

    owners: dict[int, Any] = {}
    stand_ins = {}
    for leaf in nodes(constraints):
        if isinstance(leaf, cp.Parameter) and owners.setdefault(leaf.id, leaf) is not leaf:
            value = partial(getattr, leaf, "value")
            stand_ins[id(leaf)] = cp.CallbackParam(value, leaf.shape, **_attributes(leaf))
    return [_replaced(c, stand_ins) for c in constraints] if stand_ins else constraints


def _asked(rule: Callable[[], list[Any]], taken: set[int] | None) -> list[Any]:
    token = _taken.set(taken)
    try:
        return rule()
    finally:
        _taken.reset(token)


def own_constraints(rule: Callable[[], list[Any]], arguments: list[Any], name: str) -> list[Any]:
    """Call a user's rule. Under `embedded`, replace the variables that it kept from before."""
    import cvxpy as cp

    if (taken := _taken.get()) is None:
        return rule()
    first = cp.Variable().id
    constraints = _asked(rule, None)
    new, given = range(first + 1, cp.Variable().id), set(map(id, nodes(arguments)))
    # Some atoms list variables that are not among their arguments.
    leaves = nodes([*constraints, *(v for c in constraints for v in c.variables())])
    variables = [leaf for leaf in leaves if isinstance(leaf, cp.Variable)]
    uses = Counter(variable.id for variable in variables)
    kept = [v for v in variables if id(v) not in given and (v.id not in new or uses[v.id] > 1)]
    if (copied := _with_copies(constraints, kept)) is not None:
        return copied
    for variable in kept:
        if variable.id in taken or variable.id >= first or uses[variable.id] > 1:
            raise OracleError(
                f"{name}.constraints(x) keeps the variable {variable}, which is in use elsewhere, "
                "and CVXPY cannot copy the constraints. Make the variable anew in each call."
            )
        taken.add(variable.id)
    return constraints


def _with_copies(constraints: list[Any], kept: list[Any]) -> list[Any] | None:
    """Return the constraints on new variables in place of `kept`, or None if CVXPY cannot."""
    import cvxpy as cp

    try:
        copies = {id(v): cp.Variable(v.shape, **_attributes(v)) for v in kept}
        copied = [_replaced(constraint, copies) for constraint in constraints]
    except (AssertionError, TypeError, ValueError):
        return None
    return None if any(id(v) in copies for c in copied for v in c.variables()) else copied


def _attributes(variable: Any) -> dict[str, Any]:
    return {k: v for k, v in variable.attributes.items() if v is not None and v is not False}


def _replaced(node: Any, copies: dict[int, Any]) -> Any:
    arguments = [_replaced(argument, copies) for argument in node.args]
    if all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return copies.get(id(node), node)
    return node.copy(arguments)
