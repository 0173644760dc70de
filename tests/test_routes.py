"""Which numerical kernels answer each oracle and each flow, found by watching the kernels.

`tests/routes.txt` holds the table. After a change that is meant to move a route, rewrite it with
`python -m tests.test_routes` and read the difference.
"""

import contextlib
import pathlib
import warnings

import numpy as np
import pytest

import convexflow as cf
from convexflow.numerics.active_set.solver import ActiveSet
from convexflow.numerics.conic.solvers import Program
from convexflow.numerics.hull.cutting import CuttingPlanes
from convexflow.numerics.polyhedral.solver import Solver
from convexflow.numerics.proximal import ProximalSolver
from convexflow.numerics.separable.walk import CompiledWalk
from tests.support import described

TABLE = pathlib.Path(__file__).with_name("routes.txt")
LEGEND = """\
# The kernels that each call reaches, on a new object. tests/test_routes.py checks and writes this.
#   P  the polyhedral solver    X  the proximal solver    C  a conic program    K  cutting planes
#   -  none: a formula, or a search over formulas         !  the call raises this error
#   ?  too slow to watch
# A flow shows its method first.
"""
KERNELS = {
    "P": [(Solver, "optimum"), (ActiveSet, "flow"), (CompiledWalk, "run")],
    "X": [(ProximalSolver, "solve")],
    "C": [(Program, "solve")],
    "K": [(CuttingPlanes, "solve")],
}


class OnlyProject(described.Wrapper):
    def project(self, x):
        return self.inner.project(x)


class OnlyMirrorMap(cf.Potential):
    def mirror_map(self, w):
        return np.sinh(w)


class OnlyProx(cf.Potential):
    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step, 0)


class Renamed(cf.Simplex):
    """A subclass that overrides nothing."""


class Doubled(cf.Ball):
    """A subclass whose override makes it another set."""

    def project(self, x):
        return 2 * cf.Ball(2).project(x / 2)


def build(code):
    names = {
        "simplex": cf.Simplex(2),
        "box": cf.Box([-1, -1], [1, 2]),
        "l1": cf.L1Ball(2),
        "ball": cf.Ball(2),
        "L": np.array([[2.0, 1.0], [0.0, 1.0]]),
        "I": np.eye(2),
    }
    return eval(code, {**vars(cf), **vars(described), **globals(), **names})


def numbers(subject, seed):
    x = np.random.default_rng(seed).standard_normal(subject.shape)
    return x + x.T if x.ndim == 2 and len(x) == len(x.T) else x


def loss_for(subject):
    generator = np.random.default_rng(0)
    A = np.eye(subject.size) + 0.2 * generator.standard_normal((subject.size,) * 2)
    return cf.LeastSquares(A, A @ numbers(subject, 1).ravel())


def flow(function, subject, start):
    return function(subject, loss_for(subject), start, horizon=0.01, tol=1e-2)


# Each column is a call on a subject, a direction w in its dual domain, and a point x of it.
SET_CALLS = {
    "support": lambda C, w, x: C.support(w),
    "support_point": lambda C, w, x: C.support_point(w),
    "project": lambda C, w, x: C.project(3 * numbers(C, 2)),
    "project_dual": lambda C, w, x: C.project_dual(numbers(C, 2)),
    "argmin_on_face": lambda C, w, x: C.argmin_on_face(loss_for(C), w),
    "minimize": lambda C, w, x: C.minimize(loss_for(C)),
    "contains": lambda C, w, x: C.contains(x),
    "is_empty": lambda C, w, x: C.is_empty,
    "limiting_flow": lambda C, w, x: flow(cf.limiting_flow, C, w),
    "inverse_scale_space": lambda C, w, x: flow(cf.inverse_scale_space, C, x),
}
POTENTIAL_CALLS = {
    "value": lambda h, w, x: h(x),
    "conjugate": lambda h, w, x: h.conjugate(w),
    "mirror_map": lambda h, w, x: h.mirror_map(w),
    "prox": lambda h, w, x: h.prox(x, 0.5),
    "mirror_flow": lambda h, w, x: flow(cf.mirror_flow, h, w),
}
CALLS = {"set": SET_CALLS, "potential": POTENTIAL_CALLS}


def arguments(subject):
    if isinstance(subject, cf.Potential):
        return -0.1 * np.abs(numbers(subject, 3)), subject.prox(np.abs(numbers(subject, 4)), 1.0)
    # A mean of directions in the closed domain is inside it, so it exposes a face.
    w = np.mean([subject.project_dual(numbers(subject, seed)) for seed in (3, 4, 5)], axis=0)
    return w, subject.project(np.zeros(subject.shape))


@contextlib.contextmanager
def watching():
    seen = set()

    def spy(letter, original):
        def method(*args, **kwargs):
            seen.add(letter)
            return original(*args, **kwargs)

        return method

    with pytest.MonkeyPatch.context() as patch:
        for letter, entries in KERNELS.items():
            for owner, name in entries:
                patch.setattr(owner, name, spy(letter, getattr(owner, name)))
        yield seen


def observe(code, call, w, x):
    """Return the cell of one call. What building the subject costs is not counted."""
    subject = build(code)
    with watching() as seen:
        try:
            result = call(subject, w, x)
        except cf.ConvexflowError as error:
            return f"!{type(error).__name__.removesuffix('Error')}"
    kernels = "".join(letter for letter in KERNELS if letter in seen) or "-"
    return f"{result.method} {kernels}" if isinstance(result, cf.Path) else kernels


def observe_row(kind, code, cells):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.AccuracyWarning)
        w, x = arguments(build(code))
        return {
            name: "?" if cells.get(name) == "?" else observe(code, call, w, x)
            for name, call in CALLS[kind].items()
        }


def read_table():
    """Yield each row's kind, code and cells. A new row needs only its code."""
    for line in TABLE.read_text().splitlines():
        if line and not line.startswith("#"):
            first, *cells = (cell.strip() for cell in line.split(" | "))
            if first in CALLS:
                kind, names = first, cells
            else:
                yield kind, first, dict(zip(names, cells, strict=False))


ROWS = list(read_table())


@pytest.mark.parametrize(("kind", "code", "cells"), ROWS, ids=[row[1] for row in ROWS])
def test_the_route_is_that_of_the_table(kind, code, cells):
    assert observe_row(kind, code, cells) == cells


def write_table():
    text = LEGEND
    for kind, calls in CALLS.items():
        rows = [[kind, *calls]]
        rows += [[row[1], *observe_row(*row).values()] for row in ROWS if row[0] == kind]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (" | ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        text += "\n" + "\n".join(lines) + "\n"
    TABLE.write_text(text)


if __name__ == "__main__":
    write_table()
