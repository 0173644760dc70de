"""Long signals, trends and operators, against the general exact method and closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

import convexflow as cf
from convexflow.flows import plan
from convexflow.operators import LinearMap

flow, norms = cf.inverse_scale_space, cf.norms
SIGNALS = {
    "noise": lambda rng: rng.standard_normal(60),
    "ties": lambda rng: rng.integers(3, size=60).astype(float),
    "ramp": lambda rng: np.arange(60.0) ** 2,
    "prices": lambda rng: 1e4 + rng.standard_normal(60).cumsum().round(1),
    "periodic": lambda rng: np.tile([0.0, 2, 1], 20),
    "flat": lambda rng: np.full(60, 0.1),
}


def general(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(plan, "_LONG_SIGNAL", np.inf)
        return flow(*arguments, **options)


def assert_same(path, other, tol=1e-8):
    assert path.exact and path.at_rest == other.at_rest
    assert_allclose(path.times, other.times, rtol=tol)
    s = np.append((path.times[:-1] + path.times[1:]) / 2, 0.999999 * path.horizon)
    assert_allclose(path.dual(s), other.dual(s), atol=100 * tol)
    assert_allclose(path.primal(s), other.primal(s), atol=tol * abs(other.primal(s)).max())
    losses = [[event.loss for event in each.events] for each in (path, other)]
    assert_allclose(*losses, atol=tol * (abs(losses[1][0]) + 1))
    assert path.check().ok


@pytest.mark.parametrize("kind", SIGNALS)
@pytest.mark.parametrize("limit", [{}, {"max_events": 7}, {"horizon": 0.6}])
def test_denoising_is_the_general_exact_flow(monkeypatch, kind, limit):
    loss = cf.SquaredDistance(SIGNALS[kind](np.random.default_rng(1)))
    norm = norms.total_variation(60)
    assert "denoises" in str(cf.explain(norm, loss))
    path, other = flow(norm, loss, **limit), general(monkeypatch, norm, loss, **limit)
    assert_same(path, other)
    if kind == "noise":
        assert [e.entered for e in path.events] == [e.entered for e in other.events]


def test_denoising_takes_multiples_and_a_target(monkeypatch):
    b = np.random.default_rng(2).standard_normal(50)
    norm, loss = 3 * norms.total_variation(50), cf.LeastSquares(0.5 * np.eye(50), b)
    path = flow(norm, loss, target_loss=5.0)
    assert_same(path, general(monkeypatch, norm, loss, target_loss=5.0))
    assert path.events[-1].loss <= 5 < path.events[-2].loss
    assert_allclose(pickle.loads(pickle.dumps(path)).primal(1), path.primal(1))


def test_filters_and_means_of_a_long_signal_add_up():
    b = np.random.default_rng(3).standard_normal(20000)
    path = flow(norms.total_variation(len(b)), cf.SquaredDistance(b))
    assert_allclose(path.filter(lambda s: 1), b, atol=1e-10)
    assert_allclose(path.filter(lambda s: 0.3 < s <= 2), path.bands([0.3, 2])[1], atol=1e-10)
    # w = s·(b − the mean of x).
    assert_allclose(path.average(0.7), b - path.dual(0.7) / 0.7, atol=1e-10)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("kind", ["dense", "sparse", "logistic"])
def test_summed_columns_give_the_general_exact_flow(monkeypatch, order, kind):
    rng = np.random.default_rng(order)
    A = rng.standard_normal((90, 40)) * (rng.random((90, 40)) < 0.4)
    u = A @ np.sin(np.arange(40) / 6) / 3
    loss = cf.LeastSquares(sparse.csr_array(A) if kind == "sparse" else A, u + rng.random(90))
    if kind == "logistic":
        loss = cf.Logistic(A, rng.random(90) < expit(u))
    norm = norms.trend(40, order)
    assert "sums of the columns" in str(cf.explain(norm, loss))
    path, other = flow(norm, loss, max_events=6), general(monkeypatch, norm, loss, max_events=6)
    assert_same(path, other, 1e-6)
    assert [e.entered for e in path.events] == [e.entered for e in other.events]
    s = path.horizon / 2
    assert_allclose(flow(norm, loss, path.dual(s), horizon=s).dual(s), path.dual(2 * s), atol=1e-6)


def test_a_start_outside_the_ball_of_a_signal_is_refused():
    with pytest.raises(cf.AssumptionError, match="w0 is not in K"):
        flow(norms.total_variation(40), cf.SquaredDistance(np.arange(40)), np.ones(40))


def test_a_tree_names_its_edges():
    parents = (np.arange(1, 40) - 1) // 2
    W = sparse.csr_array((np.arange(1, 40.0), (parents, np.arange(1, 40))), (40, 40))
    path = flow(norms.graph_variation(W + W.T), cf.SquaredDistance(np.arange(40) == 39))
    # The last leaf has the edge of weight 39, and the slope 1 − 1 / 40.
    assert any(event.entered == ((19, 39),) for event in path.events) and path.check().ok
    assert_allclose(path.primal(path.horizon), np.arange(40) == 39, atol=1e-12)


def test_an_operator_is_not_asked_for_all_its_columns():
    rng, d, calls = np.random.default_rng(0), 4096, []
    rows, x = rng.choice(d, 1024, replace=False), np.zeros(d)
    x[:5] = 1 + np.arange(5)

    class Sensing:
        shape = (1024, d)

        def matvec(self, u):
            calls.append(0)
            return fft.dct(u, norm="ortho")[rows]

        def rmatvec(self, r):
            calls.append(0)
            return fft.idct(np.bincount(rows, r, d), norm="ortho")

    path = flow(norms.l1(d), cf.LeastSquares(Sensing(), Sensing().matvec(x)))
    assert len(calls) < 200
    assert_allclose(path.primal(path.horizon), x, atol=1e-12)


def test_the_norms_of_a_large_operator_are_bounded_within_a_factor():
    lengths = np.append(np.geomspace(1e-150, 1e150, 2999), 0.0)
    product = lengths.__mul__
    found = LinearMap(LinearOperator((3000, 3000), product, product, dtype=float)).column_norms
    assert (lengths <= found).all() and (found <= 3.5 * lengths).all()


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.linalg.aslinearoperator])
@pytest.mark.parametrize("is_real", [False, True])
def test_complex_data_has_the_modulus(form, is_real):
    rng = np.random.default_rng(0)
    F, b, x = np.fft.fft(np.eye(6))[:4], rng.random(4) + 1j * rng.random(4), rng.random(6)
    F = F.real if is_real else F
    loss = cf.LeastSquares(form(F), b)
    assert_allclose(loss(x), np.linalg.norm(F @ x - b) ** 2 / 2)
    assert_allclose(loss.gradient(x), (F.conj().T @ (F @ x - b)).real)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.LeastSquares(type("A", (), {"matvec": 0, "shape": (1, 1)}), [1]), "no rmatvec"),
        (lambda: cf.LeastSquares(1j * np.eye(2), [1, 2, 3]), "b has 3 rows"),
        (lambda: cf.Logistic(1j * np.eye(2), [0, 1]), "complex"),
        (lambda: cf.SquaredDistance([np.nan]), r"b\[0\]"),
        (lambda: norms.total_variation((4, 4), channel_axis=2), "channel_axis is 2"),
        (lambda: norms.graph_variation([[0, 1], [0, 0]]), "not symmetric"),
        (lambda: norms.graph_variation([[0, -1], [-1, 0]]), "negative"),
        (lambda: norms.graph_variation(np.ones((2, 3))), "square"),
        (lambda: norms.trend(5, -1), "order"),
        (lambda: flow(norms.l1(1), cf.SquaredDistance([1])).bands([2, 1]), "times must rise"),
        (lambda: flow(norms.l1(1), cf.SquaredDistance([1])).filter(1), "weight must be a func"),
        (lambda: flow(norms.l1(1), cf.SquaredDistance([1])).filter(lambda s: np.nan), "weight"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cf.InputError, match=message):
        call()


def test_a_long_trend_is_checked_without_a_projection(monkeypatch):
    prices = 3e4 + 100 * np.random.default_rng(0).standard_normal(5000).cumsum()
    path = cf.inverse_scale_space(cf.norms.trend(5000), cf.SquaredDistance(prices), max_events=15)
    monkeypatch.delattr("convexflow.flows.check._Points._off_graph")
    report = path.check()
    assert report.ok and report.gap < 1e-6
