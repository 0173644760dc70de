"""The check of a path: that it passes sound ones, and sees a fault whatever method made it."""

import io
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import convexflow as cf
from convexflow.flows import api
from convexflow.flows.loop import Loop
from convexflow.flows.trajectory import Span, Trajectory
from tests.support.described import OnlyConstraints, OnlyVertices
from tests.support.every_path import KINDS, LOGISTIC, ONES, PLANE, SYMMETRIC, TALL, A, B, strides

inverse, limiting = cf.inverse_scale_space, cf.limiting_flow
GROUPS = cf.norms.group([*"aaabbccdd"])
FIXED_STEPS = ("explicit", "descent", "long descent", "diverged")
# One flow to rest for each face solver, ODE and stepper.
FLOWS = {
    "pivots": lambda: limiting(cf.Simplex(9), TALL, A[0]),
    "normals": lambda: inverse(cf.norms.sorted_l1(np.linspace(2, 1, 9)), TALL),
    "newton": lambda: inverse(cf.norms.l1(3), LOGISTIC),
    "spectral": lambda: limiting(cf.PSDCone(3), SYMMETRIC, -np.eye(3)),
    "groups": lambda: inverse(GROUPS, TALL),
    "implicit": lambda: inverse(GROUPS, TALL, method="implicit", tol=1e-4),
    "conic": lambda: limiting(OnlyConstraints(cf.Ball(2)), PLANE, [-1, 0.5], tol=1e-3),
    "support": lambda: limiting(
        OnlyVertices(cf.L1Ball(2)), PLANE, [-1, 0.2], method="implicit", tol=1e-4
    ),
    "coarse": lambda: inverse(
        cf.norms.l1(5000), cf.LeastSquares(sparse.eye_array(5000), np.tile(B[:4], 1250)),
        tol=1e-3, method="implicit",
    ),
    "averaging": lambda: limiting(
        cf.Box(-ONES / 9, ONES / 7), TALL, A[0], method="averaging", tol=3e-3
    ),
    "smooth": lambda: cf.mirror_flow(cf.Entropy(9) / 5, TALL, -ONES),
    "projected": lambda: limiting(cf.Orthant(9), TALL, -ONES, method="projected", tol=1e-4),
}  # fmt: skip


def _with(run, x, w):
    span = Span(0.0, None, x, w, run.trajectory.nodes)
    return replace(run, trajectory=Trajectory(run.problem, [span], run.horizon))


def _early(run):
    """Return a time by which the loss has made most of its fall, but by no means all."""
    s = run.horizon * np.geomspace(1e-8, 1, 200)
    values = run.problem.loss.misfits(run.problem.loss.A.apply(run.trajectory.primal(s).T).T)
    return s[values - values[-1] > 0.2 * (values[0] - values[-1])][-1]


def wrong_step(run):
    """One step has gone astray, and the later ones carry its error."""
    path, time = run.trajectory, _early(run)
    size = np.abs(path.dual(np.array([0, time, run.horizon]))).max()
    error = size * np.random.default_rng(0).uniform(-1, 1, len(run.problem.w0))
    return _with(run, path.primal, lambda s: path.dual(s) + np.outer(s > time, error))


def lost_event(run):
    """x stays as it is, and w goes straight on."""
    path, time, loss = run.trajectory, _early(run), run.problem.loss
    velocity = loss.A.adjoint(loss.residual(path.primal(np.array([time]))[0]))

    def w(s):
        return path.dual(s.clip(max=time)) + np.outer((s - time).clip(0), velocity)

    return replace(_with(run, lambda s: path.primal(s.clip(max=time)), w), at_rest=False)


def early_rest(run):
    time = _early(run)
    return replace(run, horizon=time, times=[t for t in run.times if t <= time], at_rest=True)


@pytest.fixture
def inject(monkeypatch):
    def injected(fault, routes=1):
        solve, plan, faults = Loop.solve, api.plan, iter([fault])
        monkeypatch.setattr(Loop, "solve", lambda loop: next(faults, lambda run: run)(solve(loop)))
        monkeypatch.setattr(api, "plan", lambda *asked: plan(*asked)[:routes])

    return injected


@pytest.mark.parametrize("fault", [wrong_step, lost_event, early_rest])
@pytest.mark.parametrize("name", FLOWS)
def test_the_driver_sees_a_fault_of_any_method(inject, name, fault):
    inject(fault)
    cause = "ends at rest where" if fault is early_rest else "departs from|not on the face"
    with pytest.warns(cf.AccuracyWarning, match=f"fails its check: .*({cause})"):
        path = FLOWS[name]()
    if fault is early_rest:
        assert not path.at_rest
    else:
        assert path.error_estimate > 1e-3 and path.error_bound == math.inf
        assert not path.check().ok


def test_a_failed_check_leads_to_the_next_route(inject):
    sound = FLOWS["groups"]()
    inject(lost_event, routes=2)
    path = FLOWS["groups"]()
    assert path.method == "implicit" and "fails its check" in path.attempts[0].outcome
    np.testing.assert_allclose(path.times, sound.times, rtol=1e-4)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in FIXED_STEPS])
def test_a_sound_path_passes(kind):
    report = KINDS[kind][1]().check()
    assert report.ok, report
    assert math.isnan(report.gap) == (kind == "factorization")


def test_the_figures_of_a_scheme_fall_with_its_step():
    def defect(step):
        options = {"method": "explicit", "step": step, "horizon": 1}
        return limiting(cf.Orthant(9), TALL, -ONES, **options).check().defect

    assert 1e-4 < defect(0.003) < defect(0.03) / 3


def test_the_report_names_the_fault():
    sound, diverged = (KINDS[kind][1]().check() for kind in ("orthant", "diverged"))
    assert "passes" in str(sound) and repr(sound).startswith("<Check: ok, defect=")
    assert "fails" in str(diverged) and "the loss rises" in str(diverged)
    assert "does not apply" in str(KINDS["factorization"][1]().check())


def test_a_loaded_path_has_no_set_to_check():
    strides().save(file := io.BytesIO())
    file.seek(0)
    with pytest.raises(cf.InputError, match="saved path does not keep"):
        cf.load(file).check()
