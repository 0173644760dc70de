"""Sums, compositions, conjugates and sublevel sets, against CVXPY and closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.special import logsumexp, rel_entr, softmax

import convexflow as cf
from convexflow import norms
from tests.support import potential_models as models

flow = cf.inverse_scale_space


def squares(seed, n, d):
    rng = np.random.default_rng(seed)
    return cf.LeastSquares(rng.standard_normal((n, d)), rng.standard_normal(n))


def differences(d):
    return np.diff(np.eye(d), axis=0)


def drawn(seed):
    rng = np.random.default_rng(seed)
    return models.random_model(rng, 3, 1 + seed % 2), rng


@pytest.mark.first(16)
@pytest.mark.parametrize("seed", range(120))
def test_the_oracles_of_random_compositions(seed):
    model, rng = drawn(seed)
    x, step = 2 * rng.standard_normal(3), rng.uniform(0.3, 3)
    p = model.h.prox(x, step)
    assert_allclose(p, models.prox_of(model.value, x, step), atol=1e-4)
    # Halfway to 0, both points are clear of the edges of their domains.
    p, u = p / 2, (x - p) / step / 2 * (abs(x - p).max() > 1e-9)
    assert_allclose(model.h(p), models.value_of(model.value, p), atol=1e-5)
    assert_allclose(model.h.conjugate(u), models.value_of(model.dual, u), atol=1e-5)


@pytest.mark.first(8)
@pytest.mark.parametrize("seed", range(200, 260))
def test_the_sublevel_sets_of_random_compositions(seed):
    model, rng = drawn(seed)
    x, level = 3 * rng.standard_normal(3), model.h(np.zeros(3)) + 0.5
    value, constraints = model.value(y := cp.Variable(3))
    models.solve(cp.sum_squares(y - x), [*constraints, value <= level])
    assert_allclose(model.h.sublevel(level).project(x), y.value, atol=2e-4)


@pytest.mark.first(6)
@pytest.mark.parametrize("seed", range(300, 340))
def test_the_flows_of_random_compositions(seed):
    """At each time x maximises ⟨w, x⟩ − h(x), by CVXPY's h, and w′ = −∇ℓ(x)."""
    (model, rng), loss = drawn(seed), squares(seed, 4, 3)
    y = rng.standard_normal(3)
    path = cf.mirror_flow(model.h, loss, y - model.h.prox(y, 1), horizon=1, tol=1e-4)
    for s in (0.37, 0.91):
        w, x = path.dual(s), path.primal(s)
        assert_allclose(models.prox_of(model.value, x + w, 1), x, atol=2e-2)
    moved = np.mean([loss.gradient(x) for x in path.primal((np.arange(400) + 0.5) / 400)], axis=0)
    assert_allclose(path.dual(1) - path.dual(0), -moved, atol=2e-2)


@pytest.mark.parametrize("name", models.leaves(np.random.default_rng(0), 3))
def test_entropy_plus_any_term_has_a_mirror_map(name):
    rng = np.random.default_rng(1)
    kinds, w = models.leaves(rng, 3), 2 * rng.standard_normal(3)
    model = models.plus(kinds["entropy"], kinds[name])
    value, constraints = model.value(x := cp.Variable(3))
    models.solve(value - w @ x, constraints)
    assert_allclose(model.h.mirror_map(w), x.value, atol=1e-4)


def test_a_users_smooth_potential_on_a_set():
    h, w = models.Quartic(4) + cf.Indicator(cf.Simplex(4)), np.array([1, 0.8, 0.2, -3])
    x = cp.Variable(4, nonneg=True)
    models.solve(cp.sum(x**4) / 4 - w @ x, [cp.sum(x) == 1])
    # An entry at 0 is the cube root of a rounding error.
    with pytest.warns(cf.AccuracyWarning, match=r"to only \d\.\de-0[56]"):
        assert_allclose(h.mirror_map(w), x.value, atol=1e-4)


@pytest.mark.parametrize("size", [1e-3, 1, 1e3, 1e8])
def test_entropy_on_the_simplex_is_the_softmax_at_any_scale(size):
    h, w = cf.Entropy(5) + cf.Indicator(cf.Simplex(5)), size * np.array([1, -2, 0.5, 0.99, 0])
    assert_allclose(h.mirror_map(w), softmax(w), atol=1e-14 * max(size, 100))
    assert_allclose(h.conjugate(w), logsumexp(w) + 1, rtol=1e-12)


def transport(rows, columns):
    m, n = len(rows), len(columns)
    E = sparse.vstack([sparse.kron(np.eye(m), np.ones(n)), sparse.kron(np.ones(m), np.eye(n))])
    return cf.Orthant((m, n)) & cf.Affine(E.toarray().reshape(-1, m, n), np.r_[rows, columns])


def sinkhorn(w, rows, columns):
    plan = np.exp(w)
    for _ in range(300):
        plan *= (rows / plan.sum(axis=1))[:, None]
        plan *= columns / plan.sum(axis=0)
    return plan


def test_the_flow_of_entropy_on_a_transport_polytope_is_that_of_sinkhorn():
    rows, columns, loss = np.array([0.2, 0.3, 0.5]), np.full(4, 0.25), squares(2, 5, 12)
    h = cf.Entropy((3, 4)) + cf.Indicator(transport(rows, columns))
    path = cf.mirror_flow(h, loss, np.zeros((3, 4)), horizon=1)

    def velocity(s, w):
        return -loss.gradient(sinkhorn(w.reshape(3, 4), rows, columns).ravel())

    true = solve_ivp(velocity, (0, 1), np.zeros(12), rtol=1e-8, atol=1e-10).y[:, -1]
    assert path.method == "smooth" and path.check().ok
    assert_allclose(path.dual(1).ravel(), true, atol=1e-5)


def test_smooth_flows_on_a_users_polytope_tend_to_its_exact_limit():
    vertices = np.array([[0.0, 0], [2, 0], [0, 1]])
    C = cf.define_set(2, support_point=lambda w: vertices[(vertices @ w).argmax()], polyhedral=True)
    h, loss = cf.Entropy(2) + cf.Indicator(C), cf.LeastSquares(np.eye(2), [1, 0.3])
    study = cf.convergence_study(h, loss, [-1, -1], [10, 100], horizon=2)
    assert study.limit.exact and study.dual_error[1] < study.dual_error[0] / 5


@pytest.mark.parametrize("make", [cf.LeastSquares, lambda A, b: cf.Huber(A, b, 0.5)])
def test_a_fused_lasso_is_exact_and_names_term_and_row(make):
    D, data = differences(8), squares(3, 20, 8)
    loss = make(data.A, data.b)
    path = flow(norms.l1(8) + norms.l1(7).compose(D), loss)
    by_hand = flow(norms.l1(8).K + D.T @ norms.l1(7).K, loss)
    assert path.exact
    assert_allclose(path.times, by_hand.times, rtol=1e-9)
    used = set()
    for event in path.events:
        used = used - set(event.left) | set(event.entered)
        x = path.primal(event.time * (1 + 1e-7))
        rows = enumerate(np.flatnonzero(abs(v) > 1e-9) for v in (x, D @ x))
        assert used == {(term, row) for term, found in rows for row in found}


def test_the_events_of_a_composed_norm_are_its_rows():
    path = flow(norms.l1(5).compose(differences(6)), cf.LeastSquares(np.eye(6), [0, 0, 0, 3, 3, 4]))
    assert [event.entered for event in path.events] == [(), (2,), (4,)]


def test_a_sum_with_groups_names_them_and_survives_a_file_and_a_plot(tmp_path):
    import matplotlib.pyplot as plt

    h = norms.l1(4) + norms.group(["a", "a", "b", "b"])
    path = flow(h, cf.LeastSquares(np.eye(4), [4, 0, 0, 1]), horizon=3, tol=1e-4)
    assert_allclose(path.times, [0, 0.5, 2], atol=1e-3)
    assert [set(e.entered) for e in path.events[1:]] == [{(0, 0), (1, "a")}, {(0, 3), (1, "b")}]
    path.save(tmp_path / "path")
    assert cf.load(tmp_path / "path").events == path.events
    (top,) = path.plot(panels=["primal"]).child_axes
    assert [label.get_text()[:2] for label in top.get_xticklabels()] == ["(0", "(0"]
    plt.close("all")


def test_norms_and_indicators_reduce_to_the_set_algebra():
    box, ball = cf.Indicator(cf.Box(-1, [1, 2])), cf.Indicator(cf.L1Ball(2))
    for h in box + ball, box.compose([[1, 1], [0, 1]]), norms.l1(2).conjugate_potential():
        assert isinstance(h, cf.Indicator) and h.C.polyhedral
    for h in (
        cf.infimal_convolution(norms.l1(2), cf.Support(cf.L1Ball(2, 1.5))),
        norms.l1(2) + cf.Indicator(cf.Orthant(2)),
        sum([norms.l1(2), 2 * norms.l1(2)]),
    ):
        assert isinstance(h, cf.Support) and flow(h, squares(4, 3, 2)).exact
    assert cf.mirror_flow(norms.l1(2) + box, squares(4, 3, 2), [0, 0]).exact


def test_the_conjugate_of_a_conjugate_is_the_potential():
    h = cf.Entropy(2) + norms.l1(2)
    assert h.conjugate_potential().conjugate_potential() is h
    assert_allclose(h.conjugate_potential()([3, 0]), np.exp(2) + np.exp(-1))


def test_bregman_divergences():
    p, q = np.array([0.2, 0.8]), np.array([0.5, 0.5])
    h = cf.Entropy(2) + 3 * cf.Euclidean(cf.Space(2)).compose([[1, 0], [0, 2]])
    assert_allclose(h.bregman(p, q), rel_entr(p, q).sum() + 1.5 * (0.09 + 0.36))
    assert cf.Entropy(2).bregman([0, 1], [0, 1]) == 0
    assert cf.Entropy(2).bregman([1, 1], [0, 1]) == np.inf
    assert_allclose(cf.Entropy(1).bregman([1 + 1e-8], [1]), 5e-17, rtol=1e-6)
    assert_allclose(norms.l1(2).bregman([-1, 1], [1, 1]), 2)


def test_a_composed_potential_pickles_and_follows_a_users_change():
    class Scaled(cf.Potential):
        def __init__(self):
            super().__init__(2)
            self.a = 1.0

        def mirror_map(self, w):
            return w / self.a

    h = (g := Scaled()) + cf.Indicator(cf.Affine([[1, 1]], [0]))
    assert_allclose(h.mirror_map([2, 0]), [1, -1])
    g.a = 2.0
    assert_allclose(h.mirror_map([2, 0]), [0.5, -0.5])
    h = cf.Entropy(2) + cf.Indicator(cf.Simplex(2))
    assert_allclose(h.mirror_map([1, 0]), pickle.loads(pickle.dumps(h)).mirror_map([1, 0]))


NEGATIVE = cf.Indicator(cf.Box(-2, [-1, -1]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: cf.Entropy(2) + NEGATIVE, cf.AssumptionError, "domain .* is empty"),
        (lambda: NEGATIVE.compose([[1], [-1]]), cf.AssumptionError, "domain .* is empty"),
        (lambda: norms.l1(2) + norms.l1(3), cf.InputError, r"shape \(2,\) and .* \(3,\)"),
        (lambda: norms.l1(2) + cf.Ball(2), cf.InputError, r"Indicator\(C\)"),
        (lambda: norms.l1(2).compose(np.eye(3)), cf.InputError, "one row for each"),
        (lambda: cf.infimal_convolution(norms.l1(2), 1), cf.InputError, "takes potentials"),
        (
            lambda: cf.infimal_convolution(norms.l1(2), cf.Support(cf.Box(2, [3, 3]))),
            cf.AssumptionError,
            "is −∞",
        ),
        (lambda: norms.l1(2).sublevel(np.nan), cf.InputError, "t "),
    ],
)
def test_what_has_no_meaning_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
