"""`cf.norms`, `cf.define_set` and flat rows, against CVXPY and plain formulas."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import convexflow as cf
from convexflow.sets.description import describe_set


def isotropic(X):
    down = cp.vstack([X[1:] - X[:-1], np.zeros((1, 4))])
    right = cp.hstack([X[:, 1:] - X[:, :-1], np.zeros((3, 1))])
    return cp.sum(cp.norm(cp.vstack([down.flatten("C"), right.flatten("C")]), axis=0))


def anisotropic(X):
    return cp.sum(cp.abs(X[1:] - X[:-1])) + cp.sum(cp.abs(X[:, 1:] - X[:, :-1]))


NORMS = {
    "l1": (cf.norms.l1(3, [1, 0, 2]), lambda x: cp.abs(x) @ [1, 0, 2]),
    "group": (
        cf.norms.group([30, 10, 30, 20, 10], [1, 0, 0.5]),
        lambda x: cp.norm(x[[1, 4]]) + 0.5 * cp.norm(x[[0, 2]]),
    ),
    "rows": (
        2 * cf.norms.group(np.array([["a", "a"], ["b", "b"]])),
        lambda X: 2 * cp.sum(cp.norm(X, axis=1)),
    ),
    "sorted": (cf.norms.sorted_l1([3, 2, 2, 0]), lambda x: cp.dotsort(cp.abs(x), [3, 2, 2, 0])),
    "nuclear": (cf.norms.nuclear((2, 3)), cp.normNuc),
    "signal": (cf.norms.total_variation(5), cp.tv),
    "isotropic": (cf.norms.total_variation((3, 4)), isotropic),
    "anisotropic": (cf.norms.total_variation((3, 4), isotropic=False), anisotropic),
}


@pytest.mark.parametrize("name", NORMS)
def test_the_value_and_the_prox_are_those_of_the_formula(name):
    norm, formula = NORMS[name]
    y, x = 3 * np.random.default_rng(0).standard_normal(norm.shape), cp.Variable(norm.shape)
    least = cp.Problem(cp.Minimize(formula(x) + cp.sum_squares(x - y) / 2)).solve("CLARABEL")
    prox = pickle.loads(pickle.dumps(norm)).prox(y, 1)
    assert norm(prox) + ((prox - y) ** 2).sum() / 2 == pytest.approx(least, rel=1e-6)
    assert norm(y) == pytest.approx(formula(cp.Constant(y)).value)


def test_the_sorted_ball_is_the_hull_of_its_vertices_however_far_the_point():
    K = cf.norms.sorted_l1([2, 1]).K
    hull = cf.ConvexHull(
        [[a * p, b * q] for a in (1, -1) for b in (1, -1) for p, q in ((1, 2), (2, 1))]
    )
    for x in 3 * np.random.default_rng(0).standard_normal((20, 2)):
        assert K.project(x) == pytest.approx(hull.project(x))
    assert K.project([1e20, -1e20]) == pytest.approx([1.5, -1.5])
    w = cp.Variable(2)
    assert cp.Problem(cp.Maximize(w @ [1, -3]), K.constraints(w)).solve() == pytest.approx(7)


def test_sorted_l1_has_an_exact_flow():
    # w = s·(3, 1) meets |w₀| = 2 at s = 2/3, and then |w₀| + |w₁| = 3 at s = 1.
    path = cf.inverse_scale_space(cf.norms.sorted_l1([2, 1]), cf.LeastSquares(np.eye(2), [3, 1]))
    assert path.exact and path.times == pytest.approx([0, 2 / 3, 1])


def test_a_product_of_norms_stands_for_the_product_of_their_balls():
    loss = cf.LeastSquares(np.eye(3), [4, 2, 1])
    path = cf.inverse_scale_space(cf.norms.l1(1) * (3 * cf.norms.l1(2)), loss)
    assert path.times == pytest.approx([0, 0.25, 1.5, 3])
    with pytest.raises(cf.InputError, match="mirror_flow"):
        cf.inverse_scale_space(cf.norms.l1(1) * cf.Entropy(2), loss)


def test_a_plot_shows_each_group_by_its_label_and_its_norm():
    norm = cf.norms.group(pd.Series(["age", "dose", "age"]), pd.Series({"dose": 1, "age": 2}))
    path = cf.inverse_scale_space(norm, cf.LeastSquares(np.eye(3), [3, 2, -4]), horizon=1)
    primal, dual, _ = path.plot()
    assert [text.get_text() for text in primal.get_legend().get_texts()] == ["age", "dose"]
    assert [line.get_ydata()[-1] for line in primal.lines] == pytest.approx([5, 2])
    assert [line.get_ydata()[-1] for line in dual.lines] == pytest.approx([2, 1])
    chosen = path.plot(panels="primal", coordinates=["dose"])
    assert chosen.get_legend().get_texts()[0].get_text() == "dose"


def test_a_picture_has_no_rank():
    loss = cf.LeastSquares(np.eye(4), [1, -1, 1, -1])
    path = cf.inverse_scale_space(cf.norms.total_variation((2, 2)), loss, horizon=2, tol=1e-3)
    assert path.primal(2) == pytest.approx(np.array([[1, -1], [1, -1]]), abs=1e-2)
    assert all(event.rank is None for event in path.events)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.norms.l1(2, [1, -1]), r"weights\[1\] = -1 is negative"),
        (lambda: cf.norms.group([0, 0, 1], [1, 1, 1]), "one weight for each group"),
        (lambda: cf.norms.group(["a", "b"], {"a": 1}), "no entry for the group 'b'"),
        (lambda: cf.norms.group([[0, 1], [2]]), "not the coordinates of each group"),
        (lambda: cf.norms.group(np.arange(4).reshape(2, 2)), "not the coordinates of each group"),
        (lambda: cf.norms.group([0, np.nan]), r"groups\[1\] is missing"),
        (lambda: cf.norms.group([]), "empty"),
        (lambda: cf.norms.group(3), "a label for each coordinate"),
        (lambda: cf.norms.sorted_l1([1, 2]), "largest first"),
        (lambda: cf.norms.total_variation((2, 2), "no"), "True or False"),
        (lambda: cf.define_set(2), "needs a function"),
        (lambda: cf.define_set(2, project=[0, 1]), "project must be a function"),
        (lambda: cf.Orthant((2, 3)) & cf.Affine(np.ones((1, 5)), [1]), "one shape"),
        (lambda: cf.Orthant((2, 3)) & cf.Orthant(6), "one shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cf.InputError, match=message):
        call()


def clip(x):
    return x.clip(-1, 1)


@pytest.mark.parametrize(
    "rules",
    [
        {"project": clip},
        {"support_point": lambda w: np.where(w < 0, -1.0, 1.0), "polyhedral": True},
        {"constraints": lambda x: [cp.abs(x) <= 1]},
    ],
)
def test_a_defined_cube_is_the_cube(rules):
    C = cf.define_set(2, **rules)
    assert C.project([3, 0.5]) == pytest.approx([1, 0.5], abs=1e-7)
    path = cf.limiting_flow(C, cf.LeastSquares(np.eye(2), [0, 2]), [-1, 1], horizon=2, tol=1e-3)
    assert path.dual(2) == pytest.approx([0, 3], abs=3e-3)
    assert path.exact == C.polyhedral


def test_a_defined_set_pickles_and_its_answers_are_checked():
    C = pickle.loads(pickle.dumps(cf.define_set((1, 2), project=clip, polyhedral=True)))
    assert C.polyhedral and C.project([[3, 0]]).tolist() == [[1, 0]]
    with pytest.raises(cf.OracleError, match="shape"):
        cf.define_set(2, project=lambda x: x[:1]).project([1, 2])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_flat_rows_stand_beside_a_matrix_set_in_either_order(form):
    sums = cf.Affine(form(np.kron(np.eye(2), np.ones(3))), [1, 2])
    cap, X = cf.Polyhedron(form(np.eye(6)[1:2]), [0.2]), np.array([[0, 9, -9], [0, 0, 0]])
    cone, nothing = cf.Orthant((2, 3)), cf.Halfspace(np.ones(6), 9)
    for C in (cone & sums & cap & nothing, cap & sums & cone, sums & nothing & (cone & cap)):
        assert C.project(X) == pytest.approx(np.array([[0.8, 0.2, 0], [2 / 3] * 3]))


def test_a_product_describes_equal_balls_once():
    balls = [cf.Ball(2) for _ in range(500)]
    lifting = describe_set(cf.Product(*balls)).lifting
    assert [block.start for block in lifting.blocks] == list(range(0, 1000, 2))
    assert sum("_description" in vars(ball) for ball in balls) == 1


def test_the_prox_of_a_matrix_norm_takes_a_step_at_the_edge_of_the_floats():
    x = np.ones((2, 3))
    np.testing.assert_allclose(cf.norms.nuclear((2, 3)).prox(x, 1e-308), x)
