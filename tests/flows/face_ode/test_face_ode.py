import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import convexflow as cf
from convexflow.flows.methods.face_ode.spectral import embedding, newton
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from tests.benchmarks.peers import paper_problem, sensing_problem, smooth_lsoda
from tests.support.matrix_problems import DESIGNS, GEOMETRIES, random_flow


def rotation(d, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((d, d)))[0]


def observed(target):
    """The loss that sees every entry of a matrix."""
    return cf.LeastSquares(np.eye(target.size), target.ravel())


def psd_flow(A, b, w0, **options):
    return cf.limiting_flow(cf.PSDCone(len(w0)), cf.LeastSquares(A, b), w0, **options)


def distance(path, other, times):
    """The largest difference of the duals, relative to their largest entry."""
    w = other.dual(times)
    return np.abs(path.dual(times) - w).max() / (np.abs(w).max() or 1)


def test_eigenvalues_enter_at_their_reciprocals_and_a_tie_is_one_event():
    U = rotation(5)
    target = (U * [3, 1, 1, 0.5, -2]) @ U.T
    path = cf.limiting_flow(cf.PSDCone(5), observed(target), -np.eye(5))
    assert path.method == "face_ode" and path.at_rest
    assert_allclose(path.times, [0, 1 / 3, 1, 2], rtol=1e-9)
    assert [event.entered for event in path.events] == [(), (0,), (1, 2), (3,)]
    assert [event.rank for event in path.events] == [0, 1, 3, 4]
    assert_allclose(path.primal(path.times[2]), (U * [3, 1, 1, 0, 0]) @ U.T, atol=1e-9)
    assert_allclose(path.dual(0.75), (U * [0, -0.25, -0.25, -0.625, -2.5]) @ U.T, atol=1e-9)
    assert_allclose(path.loss(path.times), [event.loss for event in path.events])


def test_the_nuclear_norm_takes_up_singular_values_in_turn():
    U, V = rotation(3, 1), rotation(5, 2)[:, :3]
    target = (U * [4, 2, 0.5]) @ V.T
    path = cf.inverse_scale_space(cf.SpectralBall((3, 5), 2), observed(target), horizon=10)
    assert_allclose(path.times, [0, 0.5, 1, 4], rtol=1e-9)
    assert_allclose(path.primal(2), (U * [4, 2, 0]) @ V.T, atol=1e-9)
    assert_allclose(path.dual(2), (U * [2, 2, 1]) @ V.T, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["psd", "spectraplex", "nuclear ball", "nuclear norm"])
def test_diagonal_data_gives_the_exact_flow_of_the_vector_set(kind, seed):
    generator = np.random.default_rng(seed)
    rows, b = generator.integers(-2, 3, (4, 5)), generator.integers(-3, 4, 4)
    w0 = -generator.integers(1, 4, 5) / 4
    matrices, vectors = {
        "psd": (cf.PSDCone(5), cf.Orthant(5)),
        "spectraplex": (cf.Spectraplex(5, 2), cf.Simplex(5, 2)),
        "nuclear ball": (cf.NuclearBall((5, 5), 2), cf.L1Ball(5, 2)),
        "nuclear norm": (cf.SpectralBall((5, 5)), cf.L1Ball(5).polar()),
    }[kind]
    flow = cf.inverse_scale_space if kind == "nuclear norm" else cf.limiting_flow
    exact = flow(vectors, cf.LeastSquares(rows, b), w0, horizon=5)
    U = rotation(5, seed)
    A = (U * rows[:, None, :]) @ U.T
    path = flow(matrices, cf.LeastSquares(A, b), (U * w0) @ U.T, horizon=5)
    times = np.linspace(0, 5, 30)
    assert_allclose(path.dual(times), (U * exact.dual(times)[:, None, :]) @ U.T, atol=1e-6)


@pytest.mark.parametrize("problem", [paper_problem(2), sensing_problem(22, 70)], ids=["8", "22"])
def test_the_smooth_flow_is_next_to_it(problem):
    times = np.linspace(0.1, 3, 12)
    path = psd_flow(*problem, horizon=3)
    assert_allclose(path.dual(times), smooth_lsoda(*problem, times, rtol=1e-8), atol=3e-5)


def test_a_falling_rank_is_located():
    flow, C, loss, w0 = random_flow(19, "psd", "sensing")
    path = flow(C, loss, w0, horizon=3)
    fall = next(event for event in path.events if event.left and not event.entered)
    assert fall.left == (fall.rank,)
    early, late = np.linalg.eigvalsh(path.primal(fall.time + np.array([-1e-4, 1e-4])))
    assert 0 < early[-fall.rank - 1] < 1e-2 and abs(late[-fall.rank - 1]) < 1e-12
    assert np.linalg.eigvalsh(path.dual(fall.time + 0.02))[-fall.rank - 1] < -1e-6


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_random_flows_agree_with_implicit_steps(geometry, design):
    seed = 10 * GEOMETRIES.index(geometry) + DESIGNS.index(design)
    flow, C, loss, w0 = random_flow(seed, geometry, design, largest_side=5)
    path = flow(C, loss, w0, horizon=3)
    other = flow(C, loss, w0, horizon=3, tol=1e-4, method="implicit")
    times = np.linspace(0, 3, 25)
    assert path.method == "face_ode"
    assert distance(path, other, times) < 3e-4
    assert path.error_bound <= 0.3 * np.abs(path.dual(times)).max() + 1e-12
    assert (np.diff(path.loss(times)) <= 1e-6 * path.loss(0) + 1e-20).all()
    for w, x in zip(path.dual(times[::6]), path.primal(times[::6]), strict=True):
        if geometry == "nuclear norm":
            w, x = x, w
        assert C.contains(x, tol=1e-5)
        slack = 1e-5 * np.abs(path.dual(times)).max() * np.abs(path.primal(times)).sum()
        assert C.support(C.project_dual(w)) <= np.vdot(w, x) + slack


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_error_follows_tol_and_stays_under_the_bound(geometry):
    flow, C, loss, w0 = random_flow(7, geometry, "skew", largest_side=5)
    best = flow(C, loss, w0, horizon=4, tol=1e-10)
    times = np.linspace(0, 4, 100)
    for tol in (1e-3, 1e-5, 1e-7):
        path = flow(C, loss, w0, horizon=4, tol=tol)
        assert distance(path, best, times) <= 3 * tol
        misses = np.linalg.norm(path.dual(times) - best.dual(times), axis=(1, 2))
        assert misses.max() <= path.error_bound


@pytest.mark.parametrize("design", ["sensing", "completion", "integer"])
@pytest.mark.parametrize("geometry", GEOMETRIES[:2] + GEOMETRIES[3:])
def test_with_no_horizon_the_loss_reaches_its_minimum(geometry, design):
    flow, C, loss, w0 = random_flow(3, geometry, design, largest_side=5)
    path = flow(C, loss, w0)
    x = cp.Variable(C.shape)
    misfit = cp.sum_squares(loss.A @ cp.vec(x, order="C") - loss.b) / 2
    least = cp.Problem(cp.Minimize(misfit), C.constraints(x)).solve("CLARABEL")
    assert path.at_rest
    assert path.loss(path.horizon) == pytest.approx(least, abs=3e-6 * (loss.c + path.loss(0)))


def test_the_flow_from_minus_the_identity_ends_at_the_least_trace():
    A, b, w0 = paper_problem(3)
    path = psd_flow(A, b, w0)
    X = cp.Variable((8, 8), PSD=True)
    fits = A.reshape(6, -1) @ cp.vec(X, order="C") == b
    cp.Problem(cp.Minimize(cp.trace(X)), [fits]).solve("CLARABEL")
    assert_allclose(path.primal(path.horizon), X.value, atol=1e-3)


@pytest.mark.parametrize("case", [(1044, "psd", "sensing"), (1055, "nuclear norm", "rank one")])
def test_nothing_drifts_long_after_rest(case):
    flow, C, loss, w0 = random_flow(*case)
    path, endless = flow(C, loss, w0, horizon=1e4), flow(C, loss, w0, horizon=1e300)
    assert_allclose(endless.dual(1e300), path.dual(1e4), atol=1e-6)
    assert endless.at_rest and endless.error_bound < 0.1


@pytest.mark.parametrize("budget", [0, 8], ids=["factored", "iterative"])
def test_a_loss_with_no_minimiser_ends_with_a_warning(budget, monkeypatch):
    monkeypatch.setattr(newton, "_break_even", lambda data, rank: budget)
    # X₁₁ = −1 and X₁₂ = 1 are approached only as X₁₁ → 0 and X₂₂ → ∞.
    A = [[[1, 0], [0, 0]], [[0, 0.5], [0.5, 0]]]
    with pytest.warns(cf.AccuracyWarning, match="no minimiser"):
        path = psd_flow(A, [-1, 1], -np.eye(2), tol=1e-7)
    assert not path.at_rest and path.loss(path.horizon) == pytest.approx(0.5, abs=1e-4)


def test_a_weak_measurement_is_not_taken_for_rest():
    path = psd_flow([np.diag([1, 0]), np.diag([0, 1e-7])], [1, 1], -np.eye(2))
    assert_allclose(path.times, [0, 1, 1e7], rtol=1e-6)
    assert path.loss(path.horizon) < 1e-12


@pytest.mark.parametrize("scales", [(1e30, 1, 1), (1e-30, 1, 1), (1, 1e-30, 1), (1, 1e30, 1e-30)])
def test_units_only_rescale_time(scales):
    (A, b, w0), (a, c, w) = paper_problem(3), scales
    path, times, stretch = psd_flow(A, b, w0, horizon=2), np.linspace(0, 2, 9), w / a / c
    scaled = psd_flow(a * A, c * b, w * w0, horizon=2 * stretch)
    assert_allclose(scaled.times / stretch, path.times, rtol=1e-5)
    assert_allclose(scaled.dual(times * stretch) / w, path.dual(times), atol=2e-6)


def test_the_units_of_each_row_and_column_do_not_matter():
    A, b, w0 = paper_problem(3)
    units = np.array([1e3, 1, 1, 1e-3, 1, 1, 1e-6, 1])
    D, times = np.outer(units, units), np.linspace(0, 2, 9)
    path, scaled = psd_flow(A, b, w0, horizon=2), psd_flow(A * D, b, w0 * D, horizon=2)
    assert_allclose(scaled.dual(times) / D, path.dual(times), atol=2e-6)
    assert_allclose(scaled.primal(2) * D, path.primal(2), atol=1e-4)


@pytest.mark.parametrize("store", [np.asfortranarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_solvers_for_large_problems_give_the_same_path(geometry, store, monkeypatch):
    flow, C, loss, w0 = random_flow(1, geometry, "skew", largest_side=6)
    expected = flow(C, loss, w0, horizon=1, tol=1e-5)
    monkeypatch.setattr(embedding, "BLOCK_ENTRIES", 0)
    monkeypatch.setattr(newton, "BLOCK_ENTRIES", 0)
    path = flow(C, cf.LeastSquares(store(loss.A), loss.b), w0, horizon=1, tol=1e-5)
    assert distance(path, expected, np.linspace(0, 1, 20)) < 2e-5


def test_few_measurements_of_a_large_matrix():
    problem, times = sensing_problem(40, 12), np.linspace(0.05, 1, 5)
    expected = smooth_lsoda(*problem, times, rtol=1e-8)
    assert_allclose(psd_flow(*problem, horizon=1).dual(times), expected, atol=3e-5)


def test_a_large_dense_matrix_is_not_copied():
    A, b, w0 = sensing_problem(90, 540)
    tracemalloc.start()
    path = psd_flow(A, b, w0, max_events=2, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(path.times) == 3 and peak < A.nbytes / 2


def test_stopping_early():
    A, b, w0 = paper_problem(3)
    whole = psd_flow(A, b, w0, horizon=2)
    for count in range(3):
        path = psd_flow(A, b, w0, max_events=count)
        assert path.horizon == path.times[-1] == pytest.approx(whole.times[count], rel=1e-5)
        assert path.loss(path.horizon) == pytest.approx(whole.events[count].loss, rel=1e-3)
    still = pickle.loads(pickle.dumps(psd_flow(A, b, w0, horizon=0)))
    assert_allclose(still.dual(0), w0)


def test_an_event_at_the_horizon_is_taken():
    path = cf.limiting_flow(cf.PSDCone(2), observed(np.diag([2.0, 1])), -np.eye(2), horizon=1)
    assert_allclose(path.primal(1), np.diag([2, 1]), atol=1e-12)


def test_from_zero_the_primal_jumps_to_the_minimum_and_the_skew_part_drifts():
    target = np.array([[1.0, 3], [-3, -2]])
    path = cf.limiting_flow(cf.PSDCone(2), observed(target), np.zeros((2, 2)), horizon=2)
    assert path.at_rest and path.events[0].entered == (0,)
    assert_allclose(path.primal(0), np.diag([1, 0]), atol=1e-9)
    assert_allclose(path.dual(2), [[0, 6], [-6, -4]], atol=1e-9)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("horizon", [None, 2])
@pytest.mark.parametrize("size", [0, 1])
def test_a_loss_with_nothing_to_fit(geometry, horizon, size):
    flow, C, loss, w0 = random_flow(0, geometry, "skew")
    path = flow(C, cf.LeastSquares(0 * loss.A, size * loss.b), w0, horizon=horizon)
    assert path.at_rest and len(path.times) == 1
    assert_allclose(path.dual(path.horizon), w0)


def test_a_start_outside_is_refused():
    with pytest.raises(cf.AssumptionError, match="exposes no face"):
        cf.limiting_flow(cf.PSDCone(2), observed(np.eye(2)), [[-1, 2], [2, -1]])
    with pytest.raises(cf.AssumptionError, match="not in K"):
        cf.inverse_scale_space(cf.SpectralBall((2, 2)), observed(np.eye(2)), np.ones((2, 2)))


def test_other_spectral_flows_take_implicit_steps():
    loss, w0 = observed(np.diag([2.0, 1, 0])), np.diag([0.0, 1, 2])
    assert cf.limiting_flow(cf.Fantope(3, 2), loss, w0, horizon=0.1).method == "implicit"
    assert cf.limiting_flow(cf.Fantope(3, 1), loss, w0, horizon=0.1).method == "face_ode"
    assert cf.limiting_flow(3 * cf.Spectraplex(3), loss, w0, horizon=0.1).method == "face_ode"


def test_a_tol_below_rounding_gets_a_warning():
    with pytest.warns(cf.AccuracyWarning, match="reached about.*below the rounding"):
        psd_flow(*paper_problem(3), horizon=0.1, tol=1e-16)


@pytest.mark.parametrize("limit", [{"max_trials": 10}, {"max_face_order": 1}])
def test_after_a_breakdown_implicit_steps_finish_the_path(limit, tune):
    problem, times = paper_problem(3), np.linspace(0, 1, 20)
    expected = psd_flow(*problem, horizon=1)
    tune(SpectralSettings(**limit))
    path = psd_flow(*problem, horizon=1, tol=1e-4)
    assert path.horizon == 1 and distance(path, expected, times) < 3e-4
    assert path.method == "face_ode+implicit"
    assert_allclose(path.times, expected.times, rtol=1e-2)
    assert [event.rank for event in path.events] == [0, 1, 2]


@pytest.mark.parametrize("budget", [1, 3, 100])
@pytest.mark.parametrize("C", [cf.PSDCone(12), cf.Spectraplex(12)], ids=["cone", "trace"])
def test_iterations_and_factorisations_give_the_same_path(C, budget, tune, monkeypatch):
    A, b, _ = sensing_problem(12, 40)
    problem = C, cf.LeastSquares(A, b / 6), -np.diag(np.linspace(0.1, 0.2, 12))
    expected = cf.limiting_flow(*problem, horizon=5, tol=1e-8)
    # Within a phase, a budget of 1 or 3 runs out as the steps grow.
    tune(SpectralSettings(cached_entries=0))
    monkeypatch.setattr(newton, "_break_even", lambda data, rank: budget)
    path = cf.limiting_flow(*problem, horizon=5)
    assert path.method == "face_ode" and len(path.times) == len(expected.times) > 2
    assert distance(path, expected, np.linspace(0, 5, 30)) < 1e-6


def test_products_by_triangles_give_the_same_path(tune):
    rng = np.random.default_rng(0)
    loss = cf.LeastSquares(rng.standard_normal((8, 5, 5)), rng.standard_normal(8))
    plain = cf.limiting_flow(cf.PSDCone(5), loss, -np.eye(5), horizon=2)
    tune(SpectralSettings(cached_entries=0))
    path = cf.limiting_flow(cf.PSDCone(5), loss, -np.eye(5), horizon=2)
    assert path.method == "face_ode" and len(path.times) == len(plain.times) > 1
    np.testing.assert_allclose(path.dual([1, 2]), plain.dual([1, 2]), atol=1e-6)


def test_the_trace_stays_fixed_where_all_other_unknowns_are_eliminated():
    rng = np.random.default_rng(0)
    A, w0 = rng.standard_normal((5, 70, 70)), rng.standard_normal((70, 70))
    problem = cf.Spectraplex(70, 0.01), cf.LeastSquares(A, rng.standard_normal(5)), w0
    path, true = (cf.limiting_flow(*problem, horizon=3, tol=tol) for tol in (1e-2, 1e-5))
    assert path.method == "face_ode" and distance(path, true, np.linspace(0, 3, 10)) < 1e-2


def test_the_bound_has_the_true_norm_of_a_though_the_steps_have_a_rough_one(tune):
    problem = sensing_problem(6, 20)
    exact = psd_flow(*problem, horizon=2)
    tune(SpectralSettings(exact_norm_rows=0, power_iterations=1))
    path = pickle.loads(pickle.dumps(psd_flow(*problem, horizon=2)))
    assert path.error_bound == pytest.approx(exact.error_bound, rel=0.02)


@pytest.mark.parametrize(("seed", "ranks"), [(340, [0, 1, 2, 3, 4, 5]), (492, list(range(7)))])
def test_a_gap_that_closes_like_a_root_ends_its_phase(seed, ranks):
    """A step past that point finds no X of the old rank, so ranks would fall and the loss rise."""
    generator = np.random.default_rng(seed)
    d = int(generator.integers(6, 15))
    n = int(generator.integers(2 * d, 5 * d))
    u, U = generator.standard_normal((n, d)), generator.standard_normal((d, 4)) / 4
    A = u[:, :, None] * u[:, None] / np.sqrt(n)
    b = np.tensordot(A, U @ U.T) + 0.02 * generator.standard_normal(n)
    for tol in np.geomspace(1e-5, 1e-3, 21):
        events = psd_flow(A, b, -np.eye(d), horizon=40, tol=tol).events
        assert (np.diff([event.loss for event in events]) < 0).all()
        assert [event.rank for event in events] == ranks
