import io
from types import SimpleNamespace

import numpy as np
import pytest

import convexflow as cf

# Matplotlib warns of a bad picture. The deprecations in its own dependencies are not ours.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


def study(mus, *errors):
    names = ("dual_error", "gradient_error", "loss_error", "primal_error")
    return SimpleNamespace(mus=mus, **dict(zip(names, errors, strict=True)))


def test_the_distances_are_sorted_and_their_slopes_given():
    mus = np.array([100.0, 1, 10])
    ax = cf.plotting.plot_convergence(study(mus, 1 / mus, mus**-0.5, 0 * mus, mus**-2))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 1], [10, 0.1], [100, 0.01]])
    endings = [text.get_text().split(": ")[1] for text in ax.get_legend().get_texts()]
    assert endings == ["slope −1.00", "slope −0.50", "zero", "slope −2.00"]


def test_a_distance_of_x_that_was_not_measured_is_left_out():
    ax = cf.plotting.plot_convergence(study([1, 2], [2, 1], [2, 1], [2, 1], [np.nan] * 2))
    assert len(ax.lines) == len(ax.get_legend().get_texts()) == 3


def test_one_mu_with_no_distance_draws_without_a_warning():
    ax = cf.plotting.plot_convergence(study([5.0], [0.0], [0.0], [0.0], [0.0]))
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert ax.get_xlim()[0] < 5 < ax.get_xlim()[1]


def test_anything_else_is_refused():
    with pytest.raises(cf.InputError, match="convergence_study"):
        cf.plotting.plot_convergence([1, 2])
