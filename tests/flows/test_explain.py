"""`explain` says what then runs."""

import numpy as np
import pytest

import convexflow as cf
from tests import test_routes as routes
from tests.support.polytopes import Cube

FLOWS = ("limiting_flow", "inverse_scale_space", "mirror_flow")


class Disc(cf.ClosedConvexSet):
    def support_point(self, w):
        return w / (np.linalg.norm(w) or 1)


class Blank(cf.ClosedConvexSet):
    pass


def section(explanation, heading):
    return str(explanation).split(f"\n{heading}\n")[1].split("\n\n")[0]


@pytest.mark.parametrize(("kind", "code", "cells"), routes.ROWS, ids=[r[1] for r in routes.ROWS])
def test_the_first_method_is_the_one_seen_to_run(kind, code, cells):
    explanation = cf.explain(routes.build(code))
    assert "project_dual" in section(explanation, "Oracles") or kind == "potential"
    for flow in FLOWS:
        if cells.get(flow, "?")[0] not in "?!":
            assert section(explanation, flow).split()[0] == cells[flow].split()[0]


@pytest.mark.parametrize(
    ("geometry", "advice"),
    [
        (Disc((2,)), "add project"),
        (Disc((2,)) * cf.Orthant(1), "Disc"),
        (cf.Euclidean(Disc((2,))), "polyhedral = True"),
        (Disc((2,)), "project with polyhedral = True"),
        (2 * Cube(2), "add project"),
        (Cube(2), "cf.norms.atomic(P)"),
        (routes.OnlyMirrorMap(2) / 3 * cf.Entropy(1), "add prox"),
        (routes.OnlyProx(2), "add mirror_map"),
        (Blank((2,)), "Override one of project"),
        (cf.Simplex(3) & cf.Ball(3), "Nothing"),
        (cf.Entropy(2), "Nothing"),
    ],
)
def test_advice(geometry, advice):
    assert advice in section(cf.explain(geometry), "For a better route")


def test_it_shows_in_a_notebook_as_it_prints(capsys):
    explanation = cf.explain(cf.Orthant(2), cf.LeastSquares(np.ones((3, 2)), np.ones(3)))
    assert repr(explanation) == str(explanation) and "3 rows" in repr(explanation)
    assert not capsys.readouterr().out


def test_bad_arguments():
    with pytest.raises(cf.InputError, match="geometry must be"):
        cf.explain(np.eye(2))
    with pytest.raises(cf.InputError, match="loss"):
        cf.explain(cf.Orthant(3), cf.LeastSquares(np.eye(2), [1, 1]))


@pytest.mark.parametrize(
    ("oracles", "advice"),
    [
        ({"constraints": lambda x: [x >= -1, x <= 1]}, "support_point alone"),
        ({"support_point": np.sign}, "cf.norms.atomic(P)"),
        ({"support_point": np.sign, "polyhedral": True}, "cf.norms.atomic(P)"),
    ],
)
def test_a_description_that_is_slow_in_high_dimension_is_told_what_to_add(oracles, advice):
    assert advice in section(cf.explain(cf.define_set(100, **oracles)), "For a better route")
