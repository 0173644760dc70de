"""The start on AᵀA gives the other loops' paths and digits, and a fault in it is caught."""

from fractions import Fraction

import numpy as np
import pytest

import convexflow as cf
from convexflow.numerics.separable import gram_walk, walk
from tests.support.certificates import certificate_error
from tests.sweeps import compiled as sweep
from tests.sweeps.compiled import problem

pytestmark = pytest.mark.skipif(not walk.IS_BUILT, reason="the compiled loops are not built")


@pytest.mark.parametrize("first", range(0, 64, 16))
def test_all_loops_give_the_same_path(first):
    loops = {sweep.compare_drawn(2, index, is_tall=True) for index in range(first, first + 16)}
    assert {"gram", "compiled"} <= loops


@pytest.mark.parametrize("geometry", sweep.GEOMETRIES)
@pytest.mark.parametrize("options", [{}, {"max_events": 6}, {"max_events": 12}, {"horizon": 0.05}])
def test_noisy_data_needs_no_other_loop(geometry, options):
    with sweep.through_gram():
        assert sweep.compare(*problem(130, 30, "gaussian", geometry), **options) == "gram"


def test_the_path_is_that_of_rational_arithmetic():
    rng = np.random.default_rng(0)
    A, b = (
        rng.integers(-20, 21, (40, 9)) + rng.integers(-40, 41, (40, 1)),
        rng.integers(99, size=40),
    )
    true = cf.symbolic.rational_flow(cf.norms.l1(9), A.T @ A, A.T @ b, np.zeros(9, dtype=int))
    with sweep.through_gram():
        path, _, loops = sweep.outcome(
            lambda: cf.inverse_scale_space(cf.norms.l1(9), cf.LeastSquares(A, b))
        )
    assert loops == "gram" and any(event.left for event in path.events)
    np.testing.assert_allclose(path.times, np.array(true.times, dtype=float), rtol=1e-12)
    w = np.array([true.dual(Fraction(s)) for s in path.times], dtype=float)[..., 0]
    assert np.linalg.norm(path.dual(path.times) - w, axis=1).max() <= 2 * path.error_estimate


@pytest.mark.parametrize("kind", ["exact fit", "correlated", "scaled"])
def test_an_active_w_stays_on_its_level_at_a_real_size(kind):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1300, 300)) + (kind == "correlated") * rng.standard_normal((1300, 1))
    b = A @ rng.standard_normal(300) + (kind != "exact fit") * rng.standard_normal(1300)
    A *= 10 ** rng.uniform(-1, 1, 300) if kind == "scaled" else 1
    h = cf.norms.l1(300)
    path, warned, loops = sweep.outcome(lambda: cf.inverse_scale_space(h, cf.LeastSquares(A, b)))
    assert loops == "gram" and path.at_rest and not warned
    assert np.abs(np.abs(path.dual(1e9 * path.horizon)) - 1).max() < 1e-12
    np.testing.assert_allclose(path.primal(path.horizon), np.linalg.lstsq(A, b)[0], atol=1e-10)
    assert certificate_error(path, h, A, b, samples=8) < 1e-8


def late(table, places, moves):
    table[3:, 1] *= 1 + 1e-9
    table[4:, 0] *= 1 + 1e-9


def off_the_minimum(table, places, moves):
    moves[3] *= 1 + 1e-9


def parked_though_it_moves(table, places, moves):
    places[3, np.flatnonzero(moves[3])[0]] = 2


def at_rest_too_soon(table, places, moves):
    table[0, 1] = np.inf
    return 1


def not_a_number(table, places, moves):
    moves[3, np.flatnonzero(moves[3])[0]] = np.nan


@pytest.mark.parametrize(
    "fault", [late, off_the_minimum, parked_though_it_moves, at_rest_too_soon, not_a_number]
)
def test_a_wrong_segment_is_refused(fault, monkeypatch):
    class Faulty(gram_walk.GramLoop):
        def run(self, row, horizon, *records):
            is_late = self.time > 0
            end = super().run(row, horizon, *records)
            return (is_late and fault(*records)) or end

    monkeypatch.setattr(gram_walk, "GramLoop", Faulty)
    with sweep.through_gram():
        assert sweep.compare(*problem(130, 30)) in ("compiled", "both")


def test_a_wrong_gram_matrix_is_found_out(monkeypatch):
    class Wrong(walk.GramWalk):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self._T[20:, :20] *= 1 + 1e-6

    monkeypatch.setattr(walk, "GramWalk", Wrong)
    with sweep.through_gram():
        assert sweep.compare(*problem(130, 30)) in ("compiled", "both")
