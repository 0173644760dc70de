"""Fallbacks are data, each is on record, and none is silent under a named method."""

import ast
import pathlib

import numpy as np
import pytest

import convexflow as cf
from convexflow.flows.error import Shortfall
from convexflow.flows.methods.bdf import History
from convexflow.flows.methods.collocation.settings import CollocationSettings
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from convexflow.flows.methods.proximal.resolved.record import Record
from convexflow.flows.methods.proximal.steppers.conic import ConicStepper
from convexflow.flows.methods.proximal.steppers.proximal import ProximalStepper
from convexflow.flows.trajectory import lagrange_weights

LOSS = cf.LeastSquares([[1, 0.3], [0, 1]], [2, 1])
MATRIX_LOSS = cf.LeastSquares(np.eye(4) + 0.1, [2, 1, 1, 3])
METHODS = {"pivots", "face_ode", "proximal", "collocation", "first_order"}


def record(path):
    return [(attempt.method, attempt.outcome == "finished") for attempt in path.attempts]


def fail(*arguments):
    raise cf.ConvergenceError("Injected.")


def lifted_flow(**options):
    C = cf.Box([0, 0], [1, 1]) + cf.Ellipsoid(np.diag([1.0, 2.0]))
    return cf.limiting_flow(C, LOSS, [-1, -0.5], horizon=0.05, tol=1e-3, **options)


def test_every_kind_of_path_has_attempts():
    paths = [
        cf.limiting_flow(cf.Orthant(2), LOSS, [-1, -1]),
        cf.limiting_flow(cf.Orthant(2), LOSS, [-1, -1], method="projected", step=0.1, horizon=1),
        cf.rescaled_flow(cf.Entropy(2), LOSS, [-1, -1], method="descent", step=0.1, horizon=1),
        cf.networks.diagonal_network(LOSS, [0.1, 0.1], horizon=1),
        cf.networks.diagonal_network_limit(LOSS, [0.1, 0.1]),
        cf.networks.matrix_factorization(MATRIX_LOSS, 0.1 * np.eye(2), horizon=0.1),
    ]
    for path in paths:
        assert isinstance(path.attempts, tuple) and record(path) == [(path.method, True)]
    assert record(cf.symbolic.rational_flow(cf.Orthant(1), [[2]], [3], [-1])) == [("exact", True)]


@pytest.mark.parametrize(
    ("method", "limit", "h", "loss", "w0"),
    [
        ("smooth", CollocationSettings(max_steps=1), cf.Entropy(2), LOSS, [-5, -5]),
        (
            "face_ode",
            SpectralSettings(max_trials=3),
            cf.Indicator(cf.PSDCone(2)),
            MATRIX_LOSS,
            -np.eye(2),
        ),
    ],
)
def test_only_a_named_method_warns_when_it_is_replaced(tune, method, limit, h, loss, w0):
    tune(limit)
    automatic = cf.mirror_flow(h, loss, w0, horizon=3, tol=1e-3)
    with pytest.warns(cf.AccuracyWarning, match=f"method='{method}' fell short.*'implicit'"):
        named = cf.mirror_flow(h, loss, w0, horizon=3, tol=1e-3, method=method)
    assert record(named) == record(automatic) == [(method, False), ("implicit", True)]
    assert "stopped at s =" in named.attempts[0].outcome
    np.testing.assert_array_equal(named.dual(3), automatic.dual(3))


def test_a_failed_route_gives_way_to_the_next(monkeypatch):
    expected = lifted_flow()
    monkeypatch.setattr(ProximalStepper, "solve", fail)
    path = lifted_flow(method="implicit")
    assert record(path) == [("implicit", False), ("implicit-conic", True)]
    np.testing.assert_allclose(path.dual(0.05), expected.dual(0.05), atol=2e-3)
    monkeypatch.setattr(ConicStepper, "solve", fail)
    with pytest.raises(cf.ConvergenceError, match="Injected"):
        lifted_flow()


@pytest.mark.parametrize(("second", "kept"), [(0.1, "implicit-conic"), (0.3, "implicit")])
def test_of_two_inaccurate_paths_the_better_is_kept(monkeypatch, second, kept):
    def review(record, run):
        accuracy = 0.2 if run.method == "implicit" else second
        run.ledger.limit = Shortfall(accuracy, "Injected.", may_retry=True)

    monkeypatch.setattr(Record, "review", review)
    with pytest.warns(cf.AccuracyWarning, match=f"reached about {min(second, 0.2):.1e}"):
        path = lifted_flow()
    assert path.method == kept and record(path) == [("implicit", False), ("implicit-conic", False)]


def test_the_part_before_two_failures_is_kept(tune, monkeypatch):
    tune(SpectralSettings(max_trials=3))
    monkeypatch.setattr(ProximalStepper, "solve", fail)
    with pytest.raises(cf.ConvergenceError) as caught:
        cf.limiting_flow(cf.PSDCone(2), MATRIX_LOSS, -np.eye(2), horizon=3)
    path = caught.value.path
    assert 0 < path.horizon < 3 and record(path) == [("face_ode", False), ("implicit", False)]


def test_no_integrator_imports_another():
    root = pathlib.Path(cf.__file__).parent / "flows" / "methods"
    for file in root.rglob("*.py"):
        own = file.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if own != "plan" and isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}".split(".") for alias in node.names]
                assert not {n[3] for n in names if n[2:3] == ["methods"]} & (METHODS - {own}), file


def test_the_formulas_on_even_steps_are_the_classical_ones():
    history = History.of_weights(0.5, [0.0, -0.5, -1.0])
    weights, tau = history.implicit_rule(0.5, 3, 3)
    np.testing.assert_allclose([*weights, tau / 0.5], np.array([18, -9, 2, 6]) / 11)
    np.testing.assert_allclose(history.value(0.5, 2), [3, -3, 1])
    np.testing.assert_allclose(lagrange_weights(np.array([0, -0.5, -1]), 0.5), [3, -3, 1])
