import pytest

from tests.sweeps.disguised import compare


@pytest.mark.first(12)
@pytest.mark.parametrize("index", range(60))
def test_a_disguise_changes_no_oracle_and_no_flow(index):
    assert compare(seed=0, index=index) in ("empty", "bounded", "unbounded")


def test_rows_that_no_cost_reaches_start_tied():
    assert compare(seed=7, index=324) != "empty"


def test_a_row_of_zeros_below_zero_shows_an_empty_set():
    assert compare(seed=7, index=426) == "empty"


def test_a_false_ray_does_not_send_a_flat_minimum_to_a_far_bound():
    assert compare(seed=0, index=4496) != "empty"
