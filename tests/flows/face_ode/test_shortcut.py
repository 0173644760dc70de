"""The compiled step gives the paths of the general one, and a poor solve does not get through."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import convexflow as cf
from convexflow.flows.methods.face_ode.spectral import shortcut
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from tests.benchmarks.peers import sensing_problem, smooth_lsoda
from tests.support.matrix_problems import DESIGNS, GEOMETRIES, random_flow

pytestmark = pytest.mark.skipif(not shortcut.IS_BUILT, reason="the compiled step is not built")


@pytest.fixture
def nodes(tune, monkeypatch):
    """What the compiled step returns, on data of any size."""
    found, solve = [], shortcut.Shortcut.solve
    tune(SpectralSettings(cached_entries=0))
    monkeypatch.setattr(
        shortcut.Shortcut, "solve", lambda *given: found.append(solve(*given)) or found[-1]
    )
    return found


def sensing(unit=1.0, **options):
    A, b, w0 = sensing_problem(12, 50)
    loss = cf.LeastSquares(unit * A, unit * b)
    return cf.limiting_flow(cf.PSDCone(12), loss, w0, horizon=2 / unit**2, **options)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_both_steps_give_the_same_path(geometry, design, nodes, monkeypatch):
    flow, C, loss, w0 = random_flow(DESIGNS.index(design) + 2, geometry, design)
    path, s = flow(C, loss, w0, horizon=3), np.linspace(0, 3, 40)
    monkeypatch.setattr(shortcut, "IS_BUILT", False)
    true = flow(C, loss, w0, horizon=3, tol=1e-8)
    assert path.method == "face_ode"
    assert_allclose(path.dual(s), true.dual(s), atol=2e-6 * np.abs(true.dual(s)).max())
    assert [event.rank for event in path.events] == [event.rank for event in true.events]


@pytest.mark.parametrize("unit", [1e-45, 1, 1e45])
def test_it_takes_most_steps_in_any_units(unit, nodes):
    s = np.linspace(0.1, 2, 8)
    true = smooth_lsoda(*sensing_problem(12, 50), s, rtol=1e-8)
    assert_allclose(sensing(unit).dual(s / unit**2), true, atol=3e-5)
    assert sum(map(bool, nodes)) > 0.8 * len(nodes)


@pytest.mark.parametrize("geometry", ["psd", "spectraplex"])
def test_a_node_is_within_its_drift_of_a_complementary_pair(geometry, nodes):
    flow, C, loss, w0 = random_flow(7, geometry, "sensing")
    flow(C, loss, w0, horizon=3)
    assert sum(map(bool, nodes)) > 20
    for node in (trial.node for trial in nodes if trial):
        pair, U = node.split, node.split.range
        gaps = np.linalg.eigvalsh(pair.level * np.eye(len(U)) - node.W)[pair.rank :]
        assert np.linalg.norm(node.W @ U - pair.level * U) <= node.unit * node.drift + 1e-14
        assert gaps[0] > 0 and pair.least_gap == pytest.approx(gaps[0], rel=0.3)
        assert pair.spread == pytest.approx(gaps[-1], rel=0.3)
        assert_allclose(node.residual, loss.b - loss.A @ node.X.ravel(), atol=10 * node.drift)


@pytest.mark.parametrize("design", [*DESIGNS, "offset"])
def test_w_and_the_misses_are_those_of_double_precision(design, nodes, monkeypatch):
    solve = shortcut.Shortcut.solve

    def checked(self, history, t, order, last):
        if trial := solve(self, history, t, order, last):
            node, data, n = trial.node, self._data, len(last.z)
            moved, allowed = node.W - last.W, node.unit * node.drift + last.unit * last.drift
            assert np.linalg.norm(moved - data.adjoint(node.z - last.z)) <= allowed + 1e-13
            table = history.table(t, np.concatenate((node.z, node.W, node.X), axis=None))
            peaks = np.abs(table[1:, n : -node.X.size]).max(axis=1)
            assert_allclose(trial.table, table, atol=1e-12)
            assert_allclose(trial.lengths, np.linalg.norm(table[1:, :n], axis=1), atol=1e-12)
            assert_allclose(trial.peaks, peaks, atol=1e-12)
        return trial

    monkeypatch.setattr(shortcut.Shortcut, "solve", checked)
    if design == "offset":
        # A common part of all Aᵢ makes their products cancel.
        A, _, w0 = sensing_problem(12, 50)
        A += 100 * A[0]
        loss = cf.LeastSquares(A, A[:, 0, 0] + A[:, :3, :3].sum(axis=(1, 2)))
        cf.limiting_flow(cf.PSDCone(12), loss, w0, horizon=3)
    else:
        for geometry in GEOMETRIES:
            flow, C, loss, w0 = random_flow(7, geometry, design)
            flow(C, loss, w0, horizon=3)
    assert sum(map(bool, nodes)) > 20


def test_a_poor_solve_is_left_to_the_general_step(nodes, tune):
    true, s = sensing(tol=1e-8), np.linspace(0, 2, 20)
    nodes.clear()
    tune(SpectralSettings(cached_entries=0, compiled_fraction=1e12))
    assert_allclose(sensing().dual(s), true.dual(s), atol=2e-6)
    assert sum(map(bool, nodes)) < 0.2 * len(nodes)


@pytest.mark.parametrize("kind", [np.asfortranarray, sparse.csr_array, np.float32])
def test_the_layout_of_the_data_does_not_matter(kind, nodes):
    (A, b, w0), s = sensing_problem(12, 50), np.linspace(0, 2, 20)
    loss = cf.LeastSquares(kind(A.reshape(50, -1)), np.repeat(b, 2)[::2])
    path = cf.limiting_flow(cf.PSDCone(12), loss, np.asfortranarray(w0), horizon=2)
    assert sum(map(bool, nodes)) > 0.8 * len(nodes)
    assert_allclose(path.dual(s), sensing().dual(s), atol=2e-6)


def test_an_a_of_zeros_has_no_scale(nodes):
    loss = cf.LeastSquares(np.zeros((4, 3, 3)), np.ones(4))
    path = cf.limiting_flow(cf.Spectraplex(3), loss, np.diag([0.0, 1, 2]))
    assert_allclose(path.primal(0), np.diag([0, 0, 1]), atol=1e-15)
