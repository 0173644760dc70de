"""Every public name and signature of the release keeps working. Additions are allowed.

`tests/public_api.txt` is the output of this file, run as a script on the release.
"""

import ast
import importlib
import inspect
import pathlib
import re

import numpy as np
import pytest
import sympy

import convexflow as cf
from convexflow.__main__ import _parser
from tests.support.built_ins import POTENTIALS, SETS

PINNED = pathlib.Path(__file__).with_name("public_api.txt")
MODULES = ("", ".networks", ".plotting", ".symbolic", ".testing", ".testing.strategies")
# The reference calls the constructors of these results internal.
RESULTS = ("Path", "Event", "ConvergenceStudy", "Report", "SeparablePotential")
OPERATORS = re.compile(r"__(call|contains|neg|array_ufunc|r?(add|sub|mul|matmul|truediv|and))__")


def samples():
    """Return objects of the public classes, for the attributes that only an instance has."""
    loss, x = cf.LeastSquares([[1]], [1]), sympy.Symbol("x")
    path = cf.limiting_flow(cf.Orthant(1), loss, [-1])
    return [
        *(eval(code, {"cf": cf, "np": np}) for code in SETS + POTENTIALS),
        path,
        cf.testing.check_set(cf.Orthant(1), laws=["empty_set"]),
        path.events[0],
        cf.ConvergenceError("message"),
        cf.convergence_study(cf.Entropy(1), loss, [-1], [10], horizon=0.1),
        cf.networks.diagonal_network_limit(loss, 1e-9, 0),
        cf.networks.matrix_factorization(loss, [[0.1]], horizon=0.1),
        cf.symbolic.potential(x**2, x, 1),
        cf.symbolic.rational_flow(cf.Orthant(1), [[2]], [3], [-1]),
    ]


def signature(function, *, is_method=False):
    """Return the parameters as text, without annotations or self."""
    parameters = list(inspect.signature(function).parameters.values())[is_method:]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def class_entries(name, cls, instances):
    is_error = issubclass(cls, BaseException)
    if cls.__name__.endswith(RESULTS):
        yield name, "class"
    else:
        yield (
            name,
            signature(cls.__init__, is_method=True)
            if inspect.isfunction(cls.__init__)
            else "(*args)",
        )
    for base in cls.__mro__[1:-1]:
        if base.__name__ in cf.__all__ or base.__module__ == "builtins":
            yield f"{name} < {base.__name__}", "base"
    own = {key for each in instances if type(each) is cls for key in vars(each)}
    for key in sorted({*dir(cls), *own} - set(dir(Exception) if is_error else ())):
        if not key.startswith("_") or OPERATORS.fullmatch(key):
            member = inspect.getattr_static(cls, key, None)
            if not inspect.isfunction(member):
                yield f"{name}.{key}", "attribute"
            elif key.startswith("_") and key != "__call__":
                yield f"{name}.{key}", "operator"
            else:
                yield f"{name}.{key}", signature(member, is_method=True)


def entries(instances):
    """Yield each public name, with its signature or its kind."""
    for suffix in MODULES:
        module = importlib.import_module(f"convexflow{suffix}")
        for key in module.__all__:
            name, value = f"cf{suffix}.{key}", getattr(module, key)
            if isinstance(value, type):
                yield from class_entries(name, value, instances)
            else:
                yield name, signature(value) if callable(value) else "attribute"
    yield "cf.__version__", "attribute" if isinstance(cf.__version__, str) else "other"
    for law in cf.testing.LAWS:
        yield f"cf.testing.LAWS[{law!r}]", "law"
    for action in _parser()._actions:
        for flag in action.option_strings:
            takes = "no value" if action.nargs == 0 else "a value"
            yield f"python -m convexflow {flag}", f"takes {takes}, default {action.default}"


def parameters(text):
    """Return the positional names, the keywords, the defaults, and which of * and ** are taken."""
    tree = ast.parse(f"def f{text}: pass").body[0].args
    positional = [a.arg for a in tree.posonlyargs + tree.args]
    defaults = dict.fromkeys(positional) | dict(
        zip(positional[::-1], tree.defaults[::-1], strict=False)
    )
    defaults |= {a.arg: d for a, d in zip(tree.kwonlyargs, tree.kw_defaults, strict=True)}
    stars = {star for star, taken in (("*", tree.vararg), ("**", tree.kwarg)) if taken}
    keywords = {a.arg for a in tree.args + tree.kwonlyargs}
    return positional, keywords, {k: d and ast.unparse(d) for k, d in defaults.items()}, stars


def is_compatible(old, new):
    """Return whether every call that `old` took means the same to `new`."""
    if not (old.startswith("(") and new.startswith("(")):
        return old == new
    (positional, keywords, defaults, stars), now = parameters(old), parameters(new)
    return (
        (now[0] if "*" in stars else now[0][: len(positional)]) == positional
        and keywords <= now[1]
        and all(now[2][name] == value for name, value in defaults.items() if value is not None)
        and all(value is not None for name, value in now[2].items() if name not in defaults)
        and stars <= now[3]
    )


def breaks(instances):
    now = dict(entries(instances))
    # Two defaults were changed on purpose. The first changes no result, and no output to a pipe.
    text = PINNED.read_text(encoding="utf-8").replace("progress=False", "progress='auto'")
    # tol=None is 1e-6 on every flow that finishes in ten minutes.
    text = re.sub(r"((flow|space|network|limit|factorization): .*)tol=1e-06", r"\1tol=None", text)
    pinned = (line.split(": ", 1) for line in text.splitlines())
    return [name for name, old in pinned if not is_compatible(old, now.get(name, "missing"))]


@pytest.fixture(scope="module")
def instances():
    return samples()


def test_the_release_keeps_working(instances):
    assert breaks(instances) == []


def test_a_removal_is_found(instances, monkeypatch):
    monkeypatch.delattr(cf.Quadratic, "gradient")
    monkeypatch.delattr(cf.Loss, "gradient")
    monkeypatch.delattr(next(each for each in instances if type(each) is cf.Path), "at_rest")
    monkeypatch.setattr(cf, "__all__", [name for name in cf.__all__ if name != "hull"])
    lost = {"cf.Quadratic.gradient", "cf.LeastSquares.gradient", "cf.Path.at_rest", "cf.hull"}
    assert set(breaks(instances)) == lost


def test_a_changed_default_is_found(instances, monkeypatch):
    monkeypatch.setitem(inspect.unwrap(cf.limiting_flow).__kwdefaults__, "tol", 1e-5)
    assert breaks(instances) == ["cf.limiting_flow"]


@pytest.mark.parametrize(
    ("new", "is_allowed"),
    [
        ("(x, y=1, *, tol=None, more=0)", True),
        ("(x, y=1, tol=None)", True),
        ("(x=0, y=1, *, tol=None, **options)", True),
        ("(x, y=1, *, tol=None, more)", False),
        ("(x, more=0, y=1, *, tol=None)", False),
        ("(x, y, *, tol=None)", False),
        ("(x, *, y=1, tol=None)", False),
        ("(x, /, y=1, *, tol=None)", False),
        ("(z, y=1, *, tol=None)", False),
        ("(x, y=1)", False),
        ("attribute", False),
    ],
)
def test_only_additions_are_allowed(new, is_allowed):
    assert is_compatible("(x, y=1, *, tol=None)", new) == is_allowed


if __name__ == "__main__":
    print(*(": ".join(entry) for entry in entries(samples())), sep="\n")
