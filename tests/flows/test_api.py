import pickle

import numpy as np
import pytest

import convexflow as cf

LOSS = cf.LeastSquares(np.eye(2), [2, 1])


@pytest.fixture
def path():
    return cf.limiting_flow(cf.Orthant(2), LOSS, [-1, -1])


def test_a_path_is_read_at_a_time_or_at_an_array_of_times(path):
    assert path.dual(0.25).tolist() == [-0.5, -0.75]
    assert path.primal([0.25, 0.5, 2]).tolist() == [[0, 0], [2, 0], [2, 1]]
    assert path.loss(0) == 2.5 and isinstance(path.loss(0), float)
    assert path.excess_loss([0, 0.5, 1]).tolist() == [2.5, 0.5, 0]
    assert path.dual([]).shape == (0, 2) and path.loss([]).shape == (0,)


def test_the_loss_keeps_its_constant_and_the_excess_loss_does_not():
    path = cf.limiting_flow(cf.Orthant(2), cf.Quadratic(np.eye(2), [2, -1], 1e20), [-1, -1])
    assert path.loss(0) == 1e20 and path.excess_loss(0) == 2


def test_faces(path):
    assert path.face(0.25).project([5, 5]).tolist() == [0, 0]
    assert path.face(0.75).project([5, 5]).tolist() == [5, 0]
    assert path.face(1).project([5, -5]).tolist() == [5, 0]


def test_the_primal_minimises_the_loss_over_each_face():
    rng = np.random.default_rng(0)
    loss = cf.LeastSquares(rng.standard_normal((6, 5)), rng.standard_normal(6) / 9)
    w0 = -rng.random(5)
    paths = [cf.limiting_flow(C, loss, w0) for C in (cf.Orthant(5), cf.Simplex(5), cf.L1Ball(5))]
    for path in [*paths, cf.inverse_scale_space(cf.L1Ball(5).polar(), loss)]:
        for s in np.append(path.times, 1.01 * path.times):
            np.testing.assert_allclose(path.face(s).minimize(loss), path.primal(s), atol=1e-10)


def test_a_path_pickles_and_hands_out_copies(path):
    path.primal(2)[:] = 9
    path.dual(0)[:] = 9
    copy = pickle.loads(pickle.dumps(path))
    assert copy.primal(2).tolist() == [2, 1] and copy.dual(0).tolist() == [-1, -1]
    assert "2 breakpoints up to s = 1, at rest, exact" in repr(copy)


def test_the_table_of_events(path):
    assert path.to_frame().to_dict("list") == {
        "time": [0, 0.5, 1],
        "entered": [(), (0,), (1,)],
        "left": [(), (), ()],
        "loss": [2.5, 0.5, 0],
    }


def test_progress_is_shown_only_on_request(capsys):
    cf.limiting_flow(cf.Orthant(2), LOSS, [-1, -1], horizon=3)
    assert not capsys.readouterr().err
    cf.limiting_flow(cf.Orthant(2), LOSS, [-1, -1], horizon=3, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("s", [-1, np.nan, "1", [[0, 1], [2]]])
def test_bad_times(path, s):
    with pytest.raises(cf.InputError, match=r"^s"):
        path.dual(s)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": np.eye(2)}, "C must be a ClosedConvexSet"),
        ({"C": cf.Orthant(3)}, r"loss acts on shape \(2,\), but Orthant\(3\)"),
        ({"loss": np.sum}, "loss must be a Quadratic"),
        ({"w0": [-1, -1, -1]}, r"w0 has shape \(3,\)"),
        ({"w0": [-1, np.nan]}, r"w0\[1\] is NaN"),
        ({"horizon": -1}, "horizon must not be negative"),
        ({"horizon": np.nan}, "horizon is NaN"),
        ({"tol": 0}, "tol must be positive"),
        ({"tol": 2}, "tol is relative"),
        ({"max_events": 1.5}, "max_events must be an integer"),
        ({"method": "euler"}, "method must be one of"),
        ({"method": "smooth"}, "does not apply.*'exact'"),
        ({"step": 0.1}, "step is for"),
        ({"solver": "gurobi"}, "solver must be"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(cf.InputError, match=message):
        cf.limiting_flow(**{"C": cf.Orthant(2), "loss": LOSS, "w0": [-1, -1], **change})
