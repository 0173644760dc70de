import pickle

import mpmath
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import convexflow as cf
from convexflow.networks import matrix_factorization
from convexflow.networks.factor_ode import Field
from convexflow.networks.graded import graded_svd

MU = np.log(1e100) / 4


def rotation(d, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((d, d)))[0]


def log_logistic(start, target, t):
    """Return log x for x' = 4x(target − x), from log x(0)."""
    rate = 4 * target * t
    if target == 0:
        return -np.log(np.exp(-start) + 4 * t)
    with np.errstate(divide="ignore"):
        growth = np.log(-np.expm1(-abs(rate)) / abs(target)) + np.maximum(-rate, 0)
    return -np.logaddexp(-start - rate, growth)


@pytest.mark.covering
@pytest.mark.parametrize("targets", [(3, 1, 0.5), (2, 2, 1, 1), (1, 0, -9)])
@pytest.mark.parametrize("is_rotated", [True, False])
def test_a_target_is_learnt_as_its_closed_form_says(targets, is_rotated):
    d, s = len(targets), np.linspace(0, 3, 121)
    R = rotation(d) if is_rotated else np.eye(d)[::-1]
    loss = cf.LeastSquares(np.eye(d * d), (R * targets @ R.T).ravel())
    path = matrix_factorization(loss, 1e-50 * rotation(d, 1), horizon=3, mu=MU)
    logs = np.transpose([log_logistic(-4 * MU, target, MU * s) for target in targets])
    np.testing.assert_allclose(path.primal(s), R * np.exp(logs)[:, None] @ R.T, atol=1e-5)
    np.testing.assert_allclose(path.dual(s), R * logs[:, None] @ R.T / (4 * MU), atol=1e-6)


def test_a_later_start_overtakes_an_earlier_one():
    starts, targets, s = np.array([1e-50, 1e-250]), (1, 9), np.linspace(0, 2, 41)
    loss = cf.LeastSquares(np.eye(4), np.diag(targets).ravel())
    path = matrix_factorization(loss, np.diag(starts), horizon=2, mu=MU)
    logs = [log_logistic(2 * np.log(u), t, MU * s) for u, t in zip(starts, targets, strict=True)]
    np.testing.assert_allclose(path.U(s).diagonal(0, 1, 2).T, np.exp(np.divide(logs, 2)), rtol=1e-4)


def taylor_flow(A, b, U0, times, order=24, bits=330):
    """Integrate U' = −2∇ℓ(UUᵀ)U by Taylor series, in fixed point with 100 digits."""

    def fixed(array):
        return np.vectorize(lambda v: int(mpmath.ldexp(float(v), bits)), otypes=[object])(array)

    A, b, U, now, results = fixed(A.reshape(len(A), -1)), fixed(b), fixed(U0), 0.0, []
    for time in times:
        while now < time:
            series, pulls = [U], []
            for k in range(order):
                X = sum(series[i] @ series[k - i].T for i in range(k + 1)) >> bits
                pull = (((b if k == 0 else 0) - (A @ X.ravel() >> bits)) @ A >> bits).reshape(
                    X.shape
                )
                pulls.append(pull + pull.T)
                series.append(
                    (sum(pulls[i] @ series[k - i] for i in range(k + 1)) >> bits) // (k + 1)
                )
            last = max(np.abs(term).max() for term in series[-2:]) / np.abs(U).max()
            step = min((1e-10 / max(last, 1e-30)) ** (1 / order), time - now)
            U, length, now = 0, fixed(step).item(), min(now + step, time)
            for term in reversed(series):
                U = term + (U * length >> bits)
        with mpmath.workprec(bits):
            left, values, _ = mpmath.svd_r(mpmath.matrix(U.tolist()) / 2**bits)
            logs = mpmath.diag([2 * mpmath.log(value) for value in values])
            results.append(np.array((left * logs * left.T).tolist(), dtype=float))
    return np.array(results)


def test_a_random_instance_matches_high_precision_arithmetic():
    rng = np.random.default_rng(3)
    A, R = rng.standard_normal((8, 3, 3)) / np.sqrt(8), rotation(3)
    b, U0 = np.tensordot(A, R * [2, 1.2, 0.7] @ R.T), 1e-50 * rng.standard_normal((3, 3))
    s = np.linspace(0.25, 3, 12)
    path = matrix_factorization(cf.LeastSquares(A, b), U0, horizon=3, mu=MU)
    truth = taylor_flow(A, b, U0, MU * s) / (4 * MU)
    active = (np.linalg.eigvalsh(truth) > -0.05).sum(axis=1)
    assert active[0] == 0 and 1 in active and active[-1] >= 2
    np.testing.assert_allclose(path.dual(s), truth, atol=1e-6)


@pytest.mark.covering
@pytest.mark.parametrize("columns", [1, 2, 3, 5])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, aslinearoperator])
def test_any_shape_follows_gradient_flow_at_a_moderate_start(columns, convert):
    rng = np.random.default_rng(columns)
    A, b, U0 = (rng.standard_normal(shape) for shape in [(5, 9), 5, (3, columns)])
    loss, s = cf.LeastSquares(convert(A), b), np.linspace(0, 1, 9)
    path = pickle.loads(pickle.dumps(matrix_factorization(loss, 0.05 * U0, horizon=1)))
    values = np.linalg.svd(0.05 * U0, compute_uv=False)
    assert path.mu == pytest.approx(np.linalg.norm(np.log(values**2)) / 4)

    def field(t, y):
        U = y.reshape(3, -1)
        G = (A.T @ (A @ (U @ U.T).ravel() - b)).reshape(3, 3)
        return -((G + G.T) @ U).ravel()

    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13, "t_eval": path.mu * s}
    U = solve_ivp(field, (0, path.mu), 0.05 * U0.ravel(), **options).y.T.reshape(9, 3, -1)
    np.testing.assert_allclose(path.U(s), U, atol=1e-6)
    assert path.loss(1) == pytest.approx(loss(U[-1] @ U[-1].T), abs=1e-6)
    assert path.face(1).contains(path.primal(1)) and path.U([]).shape == (0, 3, columns)


@pytest.mark.parametrize("flip", [False, True])
def test_a_graded_start_keeps_its_small_singular_values(flip):
    sizes = np.array([1e-80, 1, 1e-200])
    U0 = (rotation(3) * sizes).T if flip else rotation(3) * sizes
    path = matrix_factorization(cf.LeastSquares(np.eye(9), np.ones(9)), U0, horizon=1e-300)
    values = np.linalg.eigvalsh(path.dual(0)) * 2 * path.mu
    np.testing.assert_allclose(values, np.sort(np.log(sizes)), atol=1e-11)


def test_graded_svd_beyond_the_float_range():
    logs, rows = np.array([-900.0, 0, -901, -2000]), np.random.default_rng(0).normal(size=(4, 4))
    with mpmath.workdps(1000):
        matrix = mpmath.diag([mpmath.exp(v) for v in logs]) * mpmath.matrix(rows)
        truth = [float(mpmath.log(v)) for v in mpmath.svd_r(matrix, compute_uv=False)]
    np.testing.assert_allclose(graded_svd(logs, rows)[1], truth, atol=1e-11, rtol=0)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_only_rescale_the_flow(scale):
    def final(unit):
        loss = cf.LeastSquares(np.eye(4), unit * np.array([2, 1, 1, 2]))
        U0 = 1e-20 * np.sqrt(unit) * np.eye(2)
        return matrix_factorization(loss, U0, horizon=23 / unit, mu=1).primal(23 / unit) / unit

    np.testing.assert_allclose(final(scale), final(1), rtol=1e-5)


def test_a_large_flow_that_is_not_stiff_forms_no_jacobian(monkeypatch):
    monkeypatch.setattr(Field, "jacobian", lambda *_: pytest.fail("a Jacobian was formed"))
    targets, R = np.linspace(1, 2, 15), rotation(15)
    loss = cf.LeastSquares(np.eye(225), (R * targets @ R.T).ravel())
    path = matrix_factorization(loss, 0.1 * np.eye(15), horizon=1, mu=1)
    logs = [log_logistic(np.log(0.01), target, 1.0) for target in targets]
    np.testing.assert_allclose(path.primal(1), R * np.exp(logs) @ R.T, atol=1e-6)


def test_a_long_plateau_does_not_end_in_overflow():
    rng = np.random.default_rng(1)
    A = rng.standard_normal((9, 5, 5))
    A = (A + A.mT) / 2
    loss = cf.LeastSquares(A[:8] / 8**0.5, np.tensordot(A[:8] / 8**0.5, A[8]))
    path = matrix_factorization(loss, 1e-300 * np.eye(5), horizon=10)
    assert path.loss(10) == pytest.approx(loss(cf.PSDCone(5).minimize(loss)), rel=1e-6)


def test_a_tolerance_out_of_reach_warns_and_progress_shows(capsys):
    loss = cf.LeastSquares(np.eye(4), [2, 1, 1, 2])
    with pytest.warns(cf.AccuracyWarning, match="not reached"):
        matrix_factorization(loss, 1e-3 * np.eye(2), horizon=1, tol=3e-16, progress=True)
    assert "factorization" in capsys.readouterr().err


@pytest.mark.first(1)
@pytest.mark.parametrize("seed", [0, 3])
def test_a_flow_that_rounding_decides_warns(seed):
    # The first column lies along a slow direction only up to rounding, which then overtakes it.
    R = rotation(2, seed)
    loss = cf.LeastSquares(np.eye(4), (R * [1, 6] @ R.T).ravel())
    with pytest.warns(cf.AccuracyWarning, match="not reached"):
        matrix_factorization(loss, R * [1e-10, 1e-50], horizon=0.3)


@pytest.mark.parametrize(
    ("U0", "options", "error", "message"),
    [
        (np.zeros((2, 2)), {}, cf.AssumptionError, "full rank"),
        (np.full((2, 2), 1e-9), {}, cf.AssumptionError, "full rank"),
        (rotation(2), {}, cf.AssumptionError, "positive mu"),
        (1e200 * np.eye(2), {}, cf.InputError, "U0 has an entry of size"),
        (np.ones(2), {}, cf.InputError, "U0 has shape"),
        (np.eye(3), {}, cf.InputError, "loss acts on shape"),
        ([[1, 0], [0, np.nan]], {}, cf.InputError, r"U0\[1, 1\] is NaN"),
        (np.eye(2), {"mu": 0}, cf.InputError, "mu must be positive"),
        (np.eye(2), {"horizon": None}, cf.InputError, "horizon"),
    ],
)
def test_bad_input_is_named(U0, options, error, message):
    with pytest.raises(error, match=message):
        matrix_factorization(cf.LeastSquares(np.eye(4), np.ones(4)), U0, **{"horizon": 1} | options)
