"""Everything pickles, so that any executor gives the results of one process."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import convexflow as cf
from tests.support.smooth_problems import ElasticNet, Exponential, Lens, lens_path, problem

TIMES = np.linspace(0, 2, 7)


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        from distributed import Client, LocalCluster

        local = {"host": "127.0.0.1", "dashboard_address": None}
        # The scheduler serves HTTP even with no dashboard. This gives it a free local port.
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(
                n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **local
            ) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor()


def test_a_study_is_the_same_on_any_executor(executor):
    _, A, b, w0 = problem("Entropy")
    arguments = cf.Euclidean(Lens(4)), cf.LeastSquares(A, b), w0, [30, 10]
    here, there = (
        cf.convergence_study(*arguments, horizon=1, executor=e) for e in (None, executor)
    )
    for name in ("mus", "dual_error", "gradient_error", "loss_error"):
        assert_array_equal(getattr(there, name), getattr(here, name))


def test_a_sweep_over_a_users_set(executor):
    for seed, path in enumerate(executor.map(lens_path, range(2))):
        assert_array_equal(path.dual(TIMES), lens_path(seed).dual(TIMES))


def test_warnings_and_errors_come_back(executor):
    h, loss = Exponential(1), cf.LeastSquares([[1]], [1])
    h.domain = cf.Orthant(1)
    with pytest.warns(cf.AccuracyWarning, match="x is accurate only"):
        cf.convergence_study(h, loss, [-1], [1e11], horizon=2, executor=executor)
    with pytest.raises(cf.ConvergenceError) as caught:
        cf.convergence_study(h, loss, [-1], [1e15], horizon=2, executor=executor)
    assert caught.value.path.dual(0.5) == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("h", "options"),
    [
        (cf.Indicator(cf.Orthant(4)), {}),
        (cf.Indicator(cf.Orthant(4)), {"method": "projected", "step": 0.1}),
        (cf.Indicator(Lens(4)), {}),
        (cf.Support(cf.L1Ball(4).polar()), {}),
        (cf.Indicator(cf.PSDCone(2)), {}),
        (cf.VonNeumann(2) / 10, {}),
        (cf.Entropy(2) * Exponential(2) / 10, {}),
        (cf.Entropy(4), {"method": "descent", "step": 0.01}),
        (ElasticNet(4), {}),
    ],
    ids=repr,
)
def test_the_path_of_every_method_pickles(h, options):
    _, A, b, _ = problem("Entropy")
    w0 = -np.eye(2) if len(h.shape) == 2 else -np.ones(4)
    path = cf.mirror_flow(h, cf.LeastSquares(sparse.csr_array(A), b), w0, horizon=2, **options)
    excess = path.excess_loss(TIMES)
    other = pickle.loads(pickle.dumps(path))
    assert (repr(other), other.events) == (repr(path), path.events)
    assert_array_equal(other.dual(TIMES), path.dual(TIMES))
    assert_array_equal(other.excess_loss(TIMES), excess)


def test_a_study_pickles():
    study = cf.convergence_study(cf.Entropy(1), cf.Quadratic([[1]], [1]), [-1], [10], horizon=2)
    assert repr(pickle.loads(pickle.dumps(study))) == repr(study)
