"""A failure inside SciPy or LAPACK reaches the user as a `ConvergenceError` about the data."""

import numpy as np
import pytest

import convexflow as cf
from convexflow.flows.methods.face_ode.groups import integrator as groups
from convexflow.flows.methods.face_ode.spectral import integrator as spectral
from convexflow.losses import as_datafit
from convexflow.numerics.active_set.solver import ActiveSet
from convexflow.numerics.linalg.breakdown import positive_solver
from convexflow.numerics.newton import escape

A = np.random.default_rng(0).standard_normal((6, 4))


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parametrize(
    ("method", "norm"),
    [(groups, cf.norms.group([0, 0, 1, 1])), (spectral, cf.norms.nuclear((2, 2)))],
)
def test_a_face_ode_reports_lapack_in_its_own_words(method, norm, monkeypatch):
    monkeypatch.setattr(method.Phases, "pieces", raising(np.linalg.LinAlgError("dgesdd: 3")))
    first, last = cf.inverse_scale_space(norm, cf.LeastSquares(A, A[:, 0]), horizon=0.1).attempts
    assert "badly conditioned" in first.outcome and "dgesdd" not in first.outcome
    assert last.method == "implicit"


def test_a_matrix_that_rounding_has_made_indefinite():
    with pytest.raises(cf.ConvergenceError, match="badly conditioned"):
        positive_solver(np.ones((2, 2)) + 1e-20 * np.eye(2))


def test_a_search_for_a_ray_that_runs_out_of_pivots(monkeypatch):
    monkeypatch.setattr(escape, "nnls", raising(RuntimeError("Maximum number of iterations")))
    cone, free = as_datafit(cf.Logistic(A, np.arange(len(A)) % 2)).terms.recession, np.ones(4, bool)
    with pytest.raises(cf.ConvergenceError, match="nearly separable"):
        escape.has_escape(cone, A, free, free)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_a_failure_names_the_columns_if_their_units_differ(unit, monkeypatch):
    monkeypatch.setattr(ActiveSet, "flow", raising(cf.ConvergenceError("It broke down.")))
    loss = cf.LeastSquares(A * [1, 0, unit, 0.1], A[:, 0])
    with pytest.raises(cf.ConvergenceError, match="It broke down") as caught:
        cf.limiting_flow(cf.Simplex(4), loss, [0, -1, -2, -3], method="exact")
    assert ("Column 2 of A" in str(caught.value)) == (unit > 1)
    assert ("column 3 only" in str(caught.value)) == (unit > 1)
