"""Every parameter of a public function, constructor or method is documented, in NumPy's form."""

import inspect
import re

import pytest

import convexflow as cf
from docs.site.names import public_callables

CALLABLES = {name.removeprefix("convexflow."): value for name, value in public_callables()}


def documented(docstring):
    """Return the names under "Parameters" that have a type or a description."""
    names = set()
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.M)
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        if title in ("Parameters", "Other Parameters"):
            for entry in re.findall(
                r"^(\*{0,2}\w+(?:,\s+\*{0,2}\w+)*)(?= : \S|\n +\S)", body, re.M
            ):
                names.update(re.findall(r"\w+", entry))
    return names


def faults(function):
    """Return the parameters that are not documented, and those documented that do not exist."""
    parameters = inspect.signature(function).parameters
    taken, named = set(parameters) - {"self", "cls"}, documented(function.__doc__)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return sorted(taken - named), [] if takes_any else sorted(named - taken)


def test_every_parameter_is_documented():
    found = {name: faults(CALLABLES[name]) for name in CALLABLES}
    assert {name: lists for name, lists in found.items() if any(lists)} == {}


def test_each_kind_of_callable_is_looked_at():
    kinds = ["hull", "Ball", "Product.split", "Potential.__call__", "ClosedConvexSet.preimage"]
    assert {*kinds, "norms.l1", "testing.strategies.points"} <= CALLABLES.keys()
    # An inherited method is documented once, and the constructor of a result is internal.
    assert not {"Ball.project", "Path", "InputError"} & CALLABLES.keys()


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", ([], [])),
        ("weights : float", "weight : float", (["weights"], ["weight"])),
        ("    d : int or tuple of int\n", "", (["d"], [])),
        ("Parameters", "Attributes", (["d", "weights"], [])),
    ],
)
def test_a_fault_is_found(old, new, expected):
    def l1(d, weights=None): ...

    l1.__doc__ = ("    " + inspect.getdoc(cf.norms.l1).replace("\n", "\n    ")).replace(old, new)
    assert faults(l1) == expected
