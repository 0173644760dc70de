import numpy as np
import pytest
from hypothesis import HealthCheck, find, given, settings

import convexflow as cf
from convexflow.potentials.composite import standard_form
from convexflow.sets.description import describe_set
from convexflow.testing import strategies

SETTINGS = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def sample(strategy, count=150):
    drawn = []
    settings(SETTINGS, max_examples=count)(given(strategy)(lambda value: drawn.append(value)))()
    return drawn


def test_directions_expose_faces_of_each_dimension():
    drawn = sample(strategies.directions(cf.Simplex(4)))
    assert {int((w == w.max()).sum()) for w in drawn} == {1, 2, 3, 4}
    assert any(not w.any() for w in drawn)


def test_directions_reach_the_boundary_of_a_curved_domain():
    drawn = sample(strategies.directions(cf.SecondOrderCone(3)))
    assert any(w.all() and np.isclose(-w[0], np.linalg.norm(w[1:]), rtol=1e-13) for w in drawn)


def test_matrices_have_rotated_ties():
    rotated = [w for w in sample(strategies.directions((3, 3))) if (w == w.T).all() and w[0, 1] % 1]
    assert any(np.diff(np.linalg.eigvalsh(w)).min() < 1e-14 for w in rotated)


def test_points_are_inside_outside_and_on_a_small_distant_set():
    center = np.array([5.0, 7.0])
    drawn = sample(strategies.points(cf.Ball(2, radius=1e-3) + center))
    distances = np.linalg.norm(np.array(drawn) - center, axis=1) / 1e-3
    assert (distances < 0.9).any() and np.isclose(distances, 1).any() and (distances > 2).any()


def test_losses_are_rank_deficient_in_several_ways():
    matrices = [loss.A for loss in sample(strategies.losses(3))]
    assert {int(np.linalg.matrix_rank(A)) for A in matrices} == {0, 1, 2, 3}
    assert any(len(A) > 2 and A.all() and (A[:, 0] == A[:, 1]).all() for A in matrices)


def test_a_large_shape_can_be_drawn():
    assert {loss.shape for loss in sample(strategies.losses((40, 50)), 5)} == {(40, 50)}


def test_hypothesis_shrinks_a_direction():
    found = find(strategies.directions(3), lambda w: w[0] > w[1], settings=SETTINGS)
    assert set(found) <= {-1, 0, 1}


@pytest.mark.parametrize("polyhedral", [True, False])
def test_sets_have_the_size_and_kind_asked_for(polyhedral):
    drawn = sample(strategies.sets(2, depth=1, polyhedral=polyhedral), 30)
    assert {C.shape for C in drawn} == {(2,)}
    assert all(describe_set(C).lifting.is_polyhedral for C in drawn) == polyhedral
    assert len({type(C) for C in drawn}) > 4


@pytest.mark.parametrize("polyhedral", [True, False])
def test_potentials_have_the_size_and_kind_asked_for(polyhedral):
    drawn = sample(strategies.potentials(2, depth=1, polyhedral=polyhedral), 30)
    assert {h.shape for h in drawn} == {(2,)}
    assert all(standard_form(h).is_polyhedral for h in drawn) == polyhedral
    assert len({type(h) for h in drawn}) > 2
