import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes

import convexflow as cf
from convexflow.numerics.active_set import screening, subproblem, walk
from tests.support.certificates import certificate_error
from tests.support.polytopes import Assignments, Cube


def l1_flow(A, b, **options):
    return cf.inverse_scale_space(cf.L1Ball(A.shape[1]).polar(), cf.LeastSquares(A, b), **options)


def naive_orthant_flow(A, b, w):
    """Each phase from scratch with SciPy's NNLS. It is right for data in general position."""
    times, points = [0.0], []
    while True:
        face, x = w > -1e-9, np.zeros(len(w))
        if face.any():
            x[face] = nnls(A[:, face], b)[0]
        points.append(x)
        velocity = A.T @ (b - A @ x)
        rising = ~face & (velocity > 1e-11 * np.linalg.norm(b))
        if not rising.any():
            return np.array(times), np.array(points)
        duration = (-w[rising] / velocity[rising]).min()
        w = w + duration * velocity
        times.append(times[-1] + duration)


def geometries(d, rng):
    box = cf.Box(-rng.random(d), rng.random(d))
    half_free = cf.Box(np.where(np.arange(d) < 2, -np.inf, 0.0), np.full(d, np.inf))
    product = cf.Product(cf.Simplex(d // 2), cf.Orthant(d - d // 2))
    return {
        "orthant": (cf.Indicator(cf.Orthant(d)), -rng.random(d)),
        "orthant boundary": (cf.Indicator(cf.Orthant(d)), -1.0 * (np.arange(d) % 7)),
        "simplex": (cf.Indicator(cf.Simplex(d, 5)), rng.standard_normal(d)),
        "l1 ball": (cf.Indicator(cf.L1Ball(d, 3)), rng.standard_normal(d)),
        "box": (cf.Indicator(0.3 * box), rng.standard_normal(d)),
        "box with ties": (cf.Indicator(0.3 * box), 1.0 * rng.integers(-2, 3, d)),
        "free coordinates": (cf.Indicator(half_free), -1.0 * (np.arange(d) >= 2)),
        "weighted l1": (cf.Support(box), box.project(0.1 * rng.standard_normal(d))),
        "product": (cf.Indicator(product), -rng.random(d)),
    }


NAMES = list(geometries(4, np.random.default_rng(0)))


def test_logistic_example():
    path = cf.limiting_flow(cf.Orthant(1), cf.LeastSquares([[1]], [1]), [-1])
    s = np.array([0, 0.5, 1, 7, 1e20])
    assert path.exact and path.at_rest and path.method == "exact"
    np.testing.assert_array_equal(path.times, [0, 1])
    np.testing.assert_array_equal(path.dual(s).ravel(), np.minimum(s - 1, 0))
    np.testing.assert_array_equal(path.primal(s).ravel(), s >= 1)


def test_drop_and_change_of_sign():
    A = np.array([[1, 0.2], [0, 0.1], [0, 0.2], [0, 0.1]])
    path = l1_flow(A, [0.2, 0.2, 0.4, 0.2])
    np.testing.assert_allclose(path.times, [0, 5, 20 / 3, 70 / 3], rtol=1e-13)
    changes = [(event.entered, event.left) for event in path.events]
    assert changes == [((), ()), ((0,), ()), ((1,), (0,)), ((0,), ())]
    np.testing.assert_allclose(path.primal([5, 70 / 3]), [[0.2, 0], [-0.2, 2]], atol=1e-14)


def test_diabetes_against_a_naive_flow():
    X, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    path = l1_flow(X, y)
    times, points = naive_orthant_flow(np.hstack([X, -X]), y, -np.ones(20))
    assert len(path.times) == 12
    np.testing.assert_allclose(path.times, times, rtol=1e-9)
    np.testing.assert_allclose(path.primal(times), points[:, :10] - points[:, 10:], atol=1e-7)
    np.testing.assert_allclose(path.primal(1e30), np.linalg.lstsq(X, y)[0], rtol=1e-10)
    assert np.abs(path.dual(1e30)).max() == pytest.approx(1, abs=1e-9)


def test_end_point_has_minimum_l1_norm():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((15, 40)), rng.standard_normal(15)
    x = cp.Variable(40)
    cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b]).solve(cp.CLARABEL)
    path = l1_flow(A, b)
    np.testing.assert_allclose(path.primal(path.horizon), x.value, atol=1e-6)


def test_noiseless_recovery_ends_on_the_true_support():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, x = rng.standard_normal((30, 70)), np.append(rng.standard_normal(6), np.zeros(64))
        path = l1_flow(A, A @ x)
        assert path.times[-1] < 1e6
        np.testing.assert_array_equal(path.primal(path.horizon) != 0, x != 0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("integers", [False, True])
def test_paths_meet_the_definition(name, integers):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        n, d = rng.integers(1, 12), rng.integers(4, 16)
        A, b = rng.standard_normal((n, d)), rng.standard_normal(n)
        if integers:
            A, b = np.round(A)[:, rng.integers(d, size=d)], np.round(2 * b)
        h, w0 = geometries(d, rng)[name]
        path = cf.mirror_flow(h, cf.LeastSquares(A, b), w0)
        assert certificate_error(path, h, A, b) < 1e-10
        assert np.all(np.diff([event.loss for event in path.events]) < 0)
        assert all(event.entered or event.left for event in path.events[1:])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("integers", [False, True])
def test_screening_changes_nothing(name, integers, monkeypatch):
    rng = np.random.default_rng(3)
    A, b = rng.standard_normal((20, 400)), 4 * rng.standard_normal(20)
    if integers:
        A, b = np.round(A / 2)[:, rng.integers(400, size=400)], np.round(b)
    h, w0 = geometries(400, rng)[name]
    whole = cf.mirror_flow(h, cf.LeastSquares(A, b), w0, max_events=150)
    monkeypatch.setattr("convexflow.numerics.separable.walk.IS_BUILT", False)
    monkeypatch.setattr(screening, "_WHOLE", 0)
    monkeypatch.setattr(screening, "_WORKSPACE", 16**2)
    for matrix in (A, sparse.csr_array(A)):
        screened = cf.mirror_flow(h, cf.LeastSquares(matrix, b), w0, max_events=150)
        np.testing.assert_allclose(screened.times, whole.times, rtol=1e-9)
        assert certificate_error(screened, h, A, b) < 1e-10


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_units_only_rescale_time(name, factor):
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((6, 9)), rng.standard_normal(6)
    h, w0 = geometries(9, rng)[name]
    times = cf.mirror_flow(h, cf.LeastSquares(A, b), w0).times
    scaled = cf.mirror_flow(h, cf.LeastSquares(factor * A, factor * b), w0)
    np.testing.assert_allclose(scaled.times * factor**2, times, rtol=1e-9)
    scaled = cf.mirror_flow(factor * h, cf.LeastSquares(A, b), factor * w0)
    np.testing.assert_allclose(scaled.times / factor, times, rtol=1e-9)


@pytest.mark.parametrize("gram", [False, True])
def test_units_of_single_columns_do_not_matter(gram):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b, w0 = rng.standard_normal((7, 12)), rng.standard_normal(7), -rng.random(12)
        times, points = naive_orthant_flow(A, b, w0)
        units = 10.0 ** rng.choice([-6, 0, 6], 12)
        B = A * units
        loss = cf.Quadratic(B.T @ B, B.T @ b) if gram else cf.LeastSquares(B, b)
        path = cf.limiting_flow(cf.Orthant(12), loss, w0 * units)
        np.testing.assert_allclose(path.times, times, rtol=1e-8)
        np.testing.assert_allclose(path.primal(path.times) * units, points, rtol=1e-7, atol=1e-9)


def test_a_badly_conditioned_fit_is_finished():
    A = np.vander(np.linspace(0, 1, 40), 12)
    b = np.random.default_rng(0).standard_normal(40)
    with pytest.warns(cf.AccuracyWarning, match="badly conditioned"):
        path = l1_flow(A, b)
    np.testing.assert_allclose(path.primal(path.horizon), np.linalg.lstsq(A, b)[0], rtol=1e-5)


def test_an_event_whose_time_rounding_decides_is_reported():
    rng = np.random.default_rng(5)
    n, d = rng.integers(3, 10), rng.integers(3, 9)
    A = rng.standard_normal((n, d))
    A[:, 1], A[:, 2] = A[:, 0] + 1e-6 * rng.standard_normal(n), A[:, 0]
    # Against exact arithmetic, w is off by 1e-5 at the last event.
    with pytest.warns(cf.AccuracyWarning, match="badly conditioned"):
        l1_flow(A, rng.standard_normal(n))


def test_huge_bounds_leave_no_rounding_error_behind():
    box = cf.Box(np.full(3, -1e12), np.full(3, 1e12))
    path = cf.limiting_flow(box, cf.LeastSquares(np.eye(3), [0.1, 0.2, 0.3]), [1, -2, 3])
    np.testing.assert_allclose(path.primal(path.horizon), [0.1, 0.2, 0.3], rtol=1e-14)


@pytest.mark.parametrize("huge", [1e6, 1e12])
def test_huge_inequalities_that_are_never_met_cost_no_accuracy(huge):
    rng = np.random.default_rng(0)
    rows, values = rng.standard_normal((14, 4)), rng.random(14)
    loss, w0 = cf.LeastSquares(rng.standard_normal((5, 4)), rng.standard_normal(5)), rows[0]
    C = cf.Polyhedron(np.vstack([np.eye(4), -np.eye(4), rows]), np.append(np.full(8, huge), values))
    assert_same_flow(*(cf.limiting_flow(D, loss, w0) for D in (C, cf.Polyhedron(rows, values))))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("weak", [0, 1e-14])
def test_a_factor_that_the_loss_hardly_sees_stays_in_its_set(scale, weak):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((4, 8)), rng.standard_normal(4) / 4
    A[:, 4:] *= weak
    w0, loss = rng.standard_normal(8), cf.LeastSquares(scale * A, scale * b)
    path = cf.limiting_flow(cf.Simplex(4) * cf.Simplex(4), loss, w0, horizon=1e3 / scale**2)
    alone = cf.limiting_flow(cf.Simplex(4), cf.LeastSquares(A[:, :4], b), w0[:4], horizon=1e3)
    np.testing.assert_allclose(path.times * scale**2, alone.times, rtol=1e-9)
    np.testing.assert_allclose(path.primal(path.times)[:, 4 + w0[4:].argmax()], 1)


def test_a_jump_between_bounds_enters_and_leaves():
    path = cf.limiting_flow(cf.Box([0], [1]), cf.LeastSquares([[1]], [2]), [-1])
    assert path.events[1] == cf.Event(0.5, (0,), (0,), 0.5)


def test_horizon_and_max_events():
    A, b = np.eye(3), [4, 2, 1]
    np.testing.assert_array_equal(l1_flow(A, b, horizon=0.5).times, [0, 0.25, 0.5])
    assert l1_flow(A, b, horizon=0).times.tolist() == [0]
    short = l1_flow(A, b, max_events=1)
    assert short.times.tolist() == [0, 0.25] and short.horizon == 0.25 and not short.at_rest
    assert short.excess_loss(0.25) == pytest.approx(2.5)
    with pytest.raises(cf.InputError, match="past the horizon"):
        short.dual(0.3)
    assert l1_flow(A, b, max_events=3).at_rest
    assert l1_flow(A, b, horizon=0.3, max_events=2).horizon == 0.3
    assert l1_flow(A, b, horizon=9).primal(100).tolist() == b


def test_tall_data():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((3000, 8)), rng.standard_normal(3000)
    path = cf.limiting_flow(cf.Orthant(8), cf.LeastSquares(A, b), -np.ones(8))
    times, points = naive_orthant_flow(A, b, -np.ones(8))
    np.testing.assert_allclose(path.times, times, rtol=1e-10)
    np.testing.assert_allclose(path.loss(times), 0.5 * ((points @ A.T - b) ** 2).sum(axis=1))


def test_a_path_keeps_no_dense_vector_for_each_event():
    rng = np.random.default_rng(0)
    loss = cf.LeastSquares(rng.standard_normal((40, 5000)), rng.standard_normal(40))
    sizes = [
        len(pickle.dumps(cf.limiting_flow(cf.L1Ball(5000).polar(), loss, w0, max_events=count)))
        for w0 in [rng.standard_normal(5000)]
        for count in (10, 110)
    ]
    assert sizes[1] - sizes[0] < 100 * 5000 * 8 / 20


def assert_same_flow(path, reference):
    np.testing.assert_allclose(path.times, reference.times, rtol=1e-8)
    s = np.append(reference.times, 2 * reference.horizon)
    np.testing.assert_allclose(path.dual(s), reference.dual(s), atol=1e-8)
    assert path.exact


@pytest.mark.parametrize("seed", range(4))
def test_birkhoff_by_oracle_and_by_equalities(seed):
    rng = np.random.default_rng(seed)
    loss = cf.LeastSquares(rng.standard_normal((12, 5, 5)), rng.standard_normal(12))
    w0 = np.eye(5) if seed % 2 else rng.standard_normal((5, 5))
    path = cf.limiting_flow(Assignments((5, 5)), loss, w0)
    assert_same_flow(path, cf.limiting_flow(cf.Birkhoff(5), loss, w0))
    assert sorted(path.events[0].entered[0]) == [0] * 20 + [1] * 5


@pytest.mark.parametrize("kind", ["birkhoff", "tied birkhoff", "cube"])
def test_exchanges_spare_pivots_on_a_face_with_many_vertices(kind, monkeypatch):
    rng = np.random.default_rng(0)
    C, twin = Assignments((7, 7)), cf.Birkhoff(7)
    A, w0 = rng.standard_normal((30, 49)), rng.standard_normal((7, 7))
    if kind == "tied birkhoff":
        A, w0 = np.round(A), np.round(w0)
    elif kind == "cube":
        C, twin, w0 = Cube(49, 0.2), cf.Box(np.full(49, -0.2), np.full(49, 0.2)), w0.ravel()
    loss, pivots = cf.LeastSquares(A, A.sum(axis=1) / 7), []
    enter = subproblem.Subproblem.enter

    def counted(*arguments, **options):
        pivots[-1] += 1
        return enter(*arguments, **options)

    true = cf.limiting_flow(twin, loss, w0)
    monkeypatch.setattr(subproblem.Subproblem, "enter", counted)
    for crowded in (4, 1000):
        monkeypatch.setattr("convexflow.numerics.active_set.walk._CROWDED", crowded)
        pivots.append(0)
        assert_same_flow(cf.limiting_flow(C, loss, w0), true)
    assert 2 * pivots[0] < pivots[1]


def test_a_vertex_that_moves_by_rounding_does_not_hide_the_next_event(monkeypatch):
    rng = np.random.default_rng(0)
    loss = cf.LeastSquares(rng.standard_normal((12, 5, 5)), rng.standard_normal(12))
    w0, direction = rng.standard_normal((5, 5)), walk.Walk._direction
    true = cf.limiting_flow(cf.Birkhoff(5), loss, w0)

    def blurred(self):
        # The error of a direction when the active vertices have a condition number of 1e4.
        exact = direction(self)
        return exact + 3e-13 * rng.standard_normal(len(exact)) * exact.any()

    monkeypatch.setattr(walk.Walk, "_direction", blurred)
    assert_same_flow(cf.limiting_flow(Assignments((5, 5)), loss, w0), true)


EXPRESSIONS = {
    "itself": lambda C: C,
    "sum": lambda C: C + cf.Simplex(4),
    "image": lambda C: np.arange(16.0).reshape(4, 4) % 3 @ C,
    "preimage": lambda C: C.preimage(np.tri(4)),
    "cut": lambda C: C & cf.Halfspace(np.ones(4), 1),
    "hull": lambda C: cf.hull(C, 3 * cf.Simplex(4)),
    "polar": lambda C: (C + np.full(4, 0.5)).polar(),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@pytest.mark.parametrize("inverse", [False, True])
def test_an_oracle_is_exact_inside_every_operation(name, inverse):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        loss = cf.LeastSquares(rng.standard_normal((5, 4)), 3 * rng.standard_normal(5))
        sets = [EXPRESSIONS[name](C) for C in (Cube(4), cf.L1Ball(4).polar())]
        w0 = rng.standard_normal(4)
        if inverse:
            paths = [cf.inverse_scale_space(K, loss, sets[1].project(w0 / 4)) for K in sets]
        else:
            paths = [cf.limiting_flow(C, loss, w0) for C in sets]
        assert_same_flow(*paths)


@pytest.mark.parametrize("name", ["itself", "image", "preimage"])
@pytest.mark.parametrize("radius", [1e-30, 1e30])
def test_the_units_of_an_oracle_do_not_matter(name, radius):
    rng = np.random.default_rng(0)
    A, b, w0 = rng.standard_normal((5, 4)), 3 * rng.standard_normal(5), rng.standard_normal(4)
    C, D = (EXPRESSIONS[name](C) for C in (Cube(4, radius), cf.L1Ball(4).polar()))
    path = cf.limiting_flow(C, cf.LeastSquares(A, radius * b), w0)
    times = cf.limiting_flow(D, cf.LeastSquares(A, b), w0).times
    np.testing.assert_allclose(path.times * radius, times, rtol=1e-9)
    path = cf.inverse_scale_space(C, cf.LeastSquares(A, b))
    times = cf.inverse_scale_space(D, cf.LeastSquares(A, b)).times
    np.testing.assert_allclose(path.times / radius, times, rtol=1e-9)


def test_many_equalities(monkeypatch):
    rng = np.random.default_rng(0)
    C = cf.Polyhedron(rng.standard_normal((90, 8)), np.ones(90))
    loss, w0 = cf.LeastSquares(rng.standard_normal((6, 8)), rng.random(6)), rng.standard_normal(8)
    path = cf.limiting_flow(C, loss, w0)
    assert certificate_error(path, cf.Indicator(C), loss.A, loss.b, samples=3) < 1e-10
    monkeypatch.setattr(subproblem, "_FEW_EQUALITIES", 1000)
    assert_same_flow(path, cf.limiting_flow(C, loss, w0))


def test_total_variation_is_the_l1_flow_of_the_jumps():
    rng = np.random.default_rng(0)
    d, b = 30, rng.standard_normal(30).cumsum()
    K = np.diff(np.eye(d), axis=0).T @ cf.L1Ball(d - 1).polar()
    path = cf.inverse_scale_space(K, cf.LeastSquares(np.eye(d), b))
    steps = np.tri(d, k=-1)[:, :-1]
    jumps = l1_flow(steps - steps.mean(axis=0), b - b.mean())
    np.testing.assert_allclose(path.times, jumps.times, rtol=1e-9)
    assert [event.entered for event in path.events] == [event.entered for event in jumps.events]
    np.testing.assert_allclose(path.primal(0), b.mean())


@pytest.mark.parametrize(
    ("flow", "C", "w0", "message"),
    [
        (
            cf.limiting_flow,
            cf.Orthant(2),
            [-1, 0.2],
            r"no face of Orthant\(2\): w0\[1\] = 0.2 is pos",
        ),
        (cf.limiting_flow, cf.Orthant(2), [-1e6, 1e-6], "exposes no face"),
        (cf.inverse_scale_space, cf.L1Ball(2).polar(), [0, -3], r"w0\[1\] = -3 is below -1"),
        (cf.inverse_scale_space, cf.Simplex(2), None, "w0 is not in K"),
        (cf.limiting_flow, cf.Empty((2,)), [0, 0], "is empty"),
        (cf.inverse_scale_space, cf.Empty((2,)), None, "is empty"),
    ],
)
def test_a_bad_start_names_its_cause(flow, C, w0, message):
    with pytest.raises(cf.AssumptionError, match=message):
        flow(C, cf.LeastSquares(np.eye(2), [1, 1]), w0)


@pytest.mark.parametrize("rows", [3, 4, 6])
def test_the_norm_whose_unit_ball_has_only_vertices_comes_to_rest(rows):
    generator = np.random.default_rng(rows)
    loss = cf.LeastSquares(generator.standard_normal((rows, 4)), generator.standard_normal(rows))
    path, truth = (cf.inverse_scale_space(K, loss) for K in (Cube(4).polar(), cf.L1Ball(4)))
    assert path.at_rest and len(path.attempts) == 1
    assert path.times == pytest.approx(truth.times, rel=1e-10)
    assert path.primal(path.times) == pytest.approx(truth.primal(truth.times), abs=1e-10)


def test_a_screened_walk_that_ends_before_any_variable_moves(monkeypatch):
    monkeypatch.setattr("convexflow.numerics.separable.walk.IS_BUILT", False)
    monkeypatch.setattr(screening, "_WHOLE", 0)
    monkeypatch.setattr(screening, "_WORKSPACE", 16**2)
    A, b = np.random.default_rng(0).standard_normal((10, 300)), np.ones(10)
    path = cf.limiting_flow(cf.Orthant(300), cf.LeastSquares(A, b), -np.ones(300), horizon=1e-3)
    np.testing.assert_allclose(path.dual(1e-3), 1e-3 * b @ A - 1)
