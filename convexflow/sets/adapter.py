"""The one way in for a user's set or potential: `Contract.followed`.

A subclass of a built-in class inherits formulas and structure that go round its own methods. So
its overrides are compared with the parent's, at first use. If they agree, the object is used as
it is. If not, an adapter stands for it that has those overrides and nothing else, and from which
all else is derived. Overrides that differ and describe nothing are refused.

A method that was assigned to an instance, or to a class after its definition, has no checks around
it. The adapter gives it those.
"""

import contextlib
import functools
import inspect
import operator
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from types import MethodType
from typing import Any

from convexflow.caching import state_without
from convexflow.errors import OracleError
from convexflow.sets.changes import COMPUTED
from convexflow.sets.overrides import (
    Adapter,
    Oracles,
    followed,
    is_built_in,
    is_guard,
    is_running,
    run,
)

# From an adapter for each name, the parent and the names, to those that differ from the parent's.
Comparison = Callable[[Callable[[str], Any], Any, Collection[str]], list[str]]
# The arguments that built-in sets keep as public attributes.
_DATA = ("A", "a", "b", "center", "k", "lower", "P", "p", "radius", "upper", "x")
# The ids of the sets that have a constructor under way in this thread.
_constructing: ContextVar[tuple[int, ...]] = ContextVar("constructing", default=())


@dataclass(frozen=True)
class _Verdict:
    """What stands for `owner`, for as long as it has these `methods`."""

    owner: Any
    methods: dict[str, Any]
    stand_in: Any
    parent: Any = None


class Contract:
    """The members of `base` that a user may override, and those that describe an object.

    `descriptions` maps an override to the others that it needs to be one.
    """

    def __init__(
        self,
        base: type,
        oracles: Oracles,
        properties: tuple[str, ...],
        descriptions: Mapping[str, tuple[str, ...]],
        compare: Comparison,
    ) -> None:
        self._base, self._oracles, self._names = base, oracles, (*oracles, *properties)
        self._descriptions, self._compare = descriptions, compare
        self._members = operator.attrgetter(*self._names)
        self._inherited, self._assignable = (
            self._members(base),
            frozenset(self._names) - {"__call__"},
        )

    def is_plain(self, owner: Any) -> bool:
        """Return whether `owner` overrides no public member."""
        is_inherited = self._members(type(owner)) == self._inherited
        return bool(is_inherited and self._assignable.isdisjoint(vars(owner)))

    def followed(self, owner: Any, oracle: str = "") -> Any:
        """Return what stands for `owner` in the library, or answers its inherited `oracle`."""
        if self.is_plain(owner) or is_running(owner):
            return owner
        methods, verdict = self._overridden(owner), vars(owner).get("_verdict")
        # A copy of an object inherits a verdict that is not about it.
        if verdict is None or verdict.owner is not owner or verdict.methods != methods:
            # A probe may make more objects of its class, as a polar does. Theirs would not end.
            if is_running(type(owner)):
                return owner
            verdict = vars(owner)["_verdict"] = run(type(owner), self._judge, owner, methods)
        # An inherited method that is also overridden was called by its override.
        return (verdict.parent or owner) if oracle in methods else verdict.stand_in

    def parent(self, owner: Any) -> Any:
        """Return `owner` as an object of its built-in parent, if its overrides agree with that."""
        if self.is_plain(owner) or is_running(owner) or "_verdict" not in vars(owner):
            return None
        verdict: _Verdict = vars(owner)["_verdict"]
        return None if isinstance(verdict.stand_in, Adapter) else verdict.parent

    def _overridden(self, owner: Any) -> dict[str, Any]:
        pairs = zip(self._names, self._members(type(owner)), self._inherited, strict=True)
        methods = {name: member for name, member, inherited in pairs if member is not inherited}
        # Data under the name of a method, such as the indices of a `support`, overrides nothing.
        assigned = {name: vars(owner)[name] for name in self._assignable & vars(owner).keys()}
        return methods | {
            k: v for k, v in assigned.items() if callable(v) or k not in self._oracles
        }

    def _judge(self, owner: Any, methods: dict[str, Any]) -> _Verdict:
        is_guarded = all(
            is_guard(method) and name not in vars(owner)
            for name, method in methods.items()
            if name in self._oracles
        )
        family = next(
            c
            for c in type(owner).__mro__
            if is_built_in(c) and issubclass(c, self._base) and not self._is_by_overrides(c)
        )
        if family is self._base:
            return _Verdict(
                owner, methods, owner if is_guarded else self._adapter(owner, methods, True)
            )
        parent: Any = object.__new__(family)
        vars(parent).update(state_without(owner, *self._names, *COMPUTED))
        # A subclass may hold the parent's data, such as a radius, in a property.
        for name in set(_arguments(family)) - vars(parent).keys():
            if isinstance(getattr(type(owner), name, None), property):
                with contextlib.suppress(AttributeError):
                    vars(parent)[name] = getattr(owner, name)
        # The built-in class itself may have been patched.
        for name in self._overridden(parent).keys() & self._oracles.keys():
            vars(parent)[name] = MethodType(getattr(self._base, name), parent)
        vars(parent)["_verdict"] = _Verdict(parent, self._overridden(parent), parent)
        differing = self._compare(lambda name: self._adapter(owner, [name], False), parent, methods)
        if not differing:
            return _Verdict(owner, methods, owner if is_guarded else parent, parent)
        for name, needs in self._descriptions.items():
            if name in differing and all(need in methods for need in needs):
                return _Verdict(
                    owner, methods, self._adapter(owner, {*differing, *needs}, False), parent
                )
        choices = ", or ".join(" and ".join((k, *v)) for k, v in self._descriptions.items())
        raise OracleError(
            f"{type(owner).__name__} overrides {' and '.join(differing)}, with other answers than "
            f"{family.__name__} gives, and the rest does not follow from that. Override "
            f"{choices} to match, or leave it to {family.__name__}."
        )

    def _is_by_overrides(self, cls: type) -> bool:
        """Return whether a class is written as a user's is, wherever it is defined."""
        return any(is_guard(inspect.getattr_static(cls, name)) for name in self._oracles)

    def _adapter(self, owner: Any, names: Collection[str], is_direct: bool) -> Any:
        """Return an object of a bare subclass of the base, with these members of `owner`."""
        members: dict[str, Any] = {
            name: forward(owner, name, name in self._oracles) for name in names
        }
        members["__repr__"] = lambda _: f"{type(owner).__name__}(shape={owner.shape})"
        members["__reduce__"] = lambda _: (followed, (owner,))
        members["_user_parts"] = (owner,)
        # That a parent is polyhedral says nothing of another set.
        classes = [cls for cls in type(owner).__mro__ if not is_built_in(cls)]
        if is_direct or any("polyhedral" in vars(cls) for cls in classes):
            members["polyhedral"] = getattr(owner, "polyhedral", False)
        return type(type(owner).__name__, (self._base, Adapter), members)(owner.shape)


def forward(owner: Any, name: str, is_method: bool) -> Any:
    """Return a member for an adapter that passes on to that of `owner`."""
    if not is_method:
        return property(lambda _: run(owner, getattr, owner, name))
    takes_tol = False
    with contextlib.suppress(TypeError, ValueError):
        takes_tol = "tol" in inspect.signature(getattr(owner, name)).parameters

    def method(_: Any, *values: Any, tol: float | None = None) -> Any:
        options = {"tol": tol} if takes_tol and tol is not None else {}
        return run(owner, getattr(owner, name), *values, **options)

    return method


def watch_constructor(cls: type, base: type) -> None:
    """Wrap the constructor of a subclass of `base`, so that `note_assignment` knows it runs."""
    names = {"__init__", "__post_init__"} & vars(cls).keys()
    source = next(c for c in cls.__mro__ if "__init__" in vars(c))
    # That of a mixin is wrapped too, except in a dataclass, which has yet to write its own.
    if not issubclass(source, base) and not hasattr(cls, "__post_init__"):
        names.add("__init__")
    for name in names:
        if inspect.isfunction(method := inspect.getattr_static(cls, name)):
            setattr(cls, name, _as_constructor(method))


def _as_constructor(method: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(method)
    def constructor(self: Any, /, *values: Any, **options: Any) -> None:
        token = _constructing.set((*_constructing.get(), id(self)))
        try:
            method(self, *values, **options)
        finally:
            _constructing.reset(token)

    return constructor


def note_assignment(owner: Any, name: str) -> None:
    """Remember that an argument of a built-in parent was assigned again, after construction."""
    if name not in _DATA or name not in vars(owner) or _constructor(owner, name) is None:
        return
    # Inside its own constructor a subclass may use the name for something else.
    if id(owner) not in _constructing.get():
        vars(owner)["_reassigned"] = name


def rebuild(owner: Any) -> None:
    """Run the parent's constructor on arguments that were assigned, to renew what it derived."""
    if (name := vars(owner).get("_reassigned")) is None:
        return
    cls: Any = _constructor(owner, name)
    names = _arguments(cls)
    if all(argument in vars(owner) for argument in names):
        run(owner, cls.__init__, owner, **{argument: vars(owner)[argument] for argument in names})
    # Only the balls and the simplex of vectors read their radius at each use.
    elif name != "radius" or owner._build_description().spectral is not None:
        raise OracleError(
            f"{type(owner).__name__}.{name} was assigned, but {cls.__name__} reads it only once. "
            "Make a new set."
        )
    vars(owner).pop("_reassigned", None)


def _constructor(owner: Any, name: str) -> type | None:
    """Return the nearest built-in class of `owner` that takes the argument `name`."""
    classes = (cls for cls in type(owner).__mro__ if is_built_in(cls) and "__init__" in vars(cls))
    return next((cls for cls in classes if name in _arguments(cls)), None)


def _arguments(cls: type) -> tuple[str, ...]:
    return tuple(inspect.signature(cls).parameters)
