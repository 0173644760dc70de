"""The public names, found from the ``__all__`` lists, and the members that each class documents."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import convexflow
from convexflow.caching import cached_property

# The public modules that lie deeper than the top of the package.
_NESTED = ("testing.strategies",)
# The classes of results, by the end of their names. Their constructors are internal.
_RESULTS = ("Path", "Event", "ConvergenceStudy", "Report", "SeparablePotential")
_PROPERTIES = (property, cached_property, functools.cached_property)


def public_modules() -> list[ModuleType]:
    """Return the package, and each module in it with an ``__all__`` that it does not pass on."""
    exported = (getattr(convexflow, name) for name in convexflow.__all__)
    passed_on = {each.__module__.split(".")[1] for each in exported if callable(each)}
    inside = {found.name for found in pkgutil.iter_modules(convexflow.__path__)} - passed_on
    names = sorted(name for name in [*inside, *_NESTED] if not name.startswith("_"))
    modules = (importlib.import_module(f"convexflow.{name}") for name in names)
    return [convexflow, *(module for module in modules if vars(module).get("__all__"))]


@functools.cache
def public_names() -> dict[str, Any]:
    """Return each public object that is not a module, by a name such as ``convexflow.Ball``."""
    return {
        f"{module.__name__}.{name}": value
        for module in public_modules()
        for name in sorted(module.__all__, key=str.lower)
        if not inspect.ismodule(value := getattr(module, name))
    }


def public_bases(cls: type) -> dict[str, type]:
    """Return the public classes that `cls` inherits from, the nearest first."""
    names = {id(value): name for name, value in public_names().items()}
    return {names[id(base)]: base for base in cls.__mro__[1:] if id(base) in names}


def _own_classes(cls: type) -> list[type]:
    """Return `cls`, and those of its internal bases that no public base has a page for."""
    elsewhere = {each for base in public_bases(cls).values() for each in base.__mro__}
    ours = (base for base in cls.__mro__ if base.__module__.split(".")[0] == "convexflow")
    return [base for base in ours if base not in elsewhere]


def has_own_constructor(cls: type) -> bool:
    """Return whether users call `cls`, with arguments that are not those of a public base."""
    defines = any({"__init__", "__new__"} & set(vars(base)) for base in _own_classes(cls))
    return defines and not is_result(cls)


def is_result(cls: type) -> bool:
    """Return whether only the library makes objects of this class."""
    return cls.__name__.endswith(_RESULTS)


def own_members(cls: type) -> dict[str, Any]:
    """Return the public methods and properties that have their docstring on the page of `cls`."""
    members: dict[str, Any] = {}
    for base in _own_classes(cls):
        for name, value in vars(base).items():
            member = value.__func__ if isinstance(value, classmethod | staticmethod) else value
            is_public = name == "__call__" or not name.startswith("_")
            is_code = inspect.isfunction(member) or isinstance(member, _PROPERTIES)
            if is_public and is_code and member.__doc__:
                members.setdefault(name, member)
    return members


def public_callables() -> Iterator[tuple[str, Any]]:
    """Yield each function, constructor and method that has parameters of its own to document."""
    for name, value in public_names().items():
        if not inspect.isclass(value):
            if callable(value):
                yield name, value
            continue
        if has_own_constructor(value):
            yield name, value
        for key, member in own_members(value).items():
            if inspect.isfunction(member):
                yield f"{name}.{key}", member
