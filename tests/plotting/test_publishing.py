"""What a figure needs before it is printed, and the views of a scale space."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import convexflow as cf

NAMES = [f"${k} of price_{k}$" for k in range(14)]
LOSS = cf.LeastSquares(pd.DataFrame(np.eye(14), columns=NAMES), np.arange(1, 15))
LIMIT = cf.limiting_flow(cf.Orthant(14), LOSS, -np.ones(14))
SMOOTH = cf.mirror_flow(cf.Entropy(14) / 10, LOSS, -np.ones(14), horizon=3)


def legends(figure):
    return [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]


@pytest.mark.parametrize(("shape", "height"), [((3, 1), 4), ((1, 3), 3), ((1, 1), 2.2)])
def test_an_overlay_is_fit_to_print_at_five_and_a_half_inches(shape, height):
    figure, axes = plt.subplots(*shape, figsize=(5.5, height), layout="constrained", squeeze=False)
    SMOOTH.plot(LIMIT.plot(axes, label="limit"), label=r"$\alpha=10^{-8}$")
    figure.draw_without_rendering()
    texts = {t.get_text(): t.get_parse_math() for each in legends(figure) for t in each.get_texts()}
    assert texts[r"$\alpha=10^{-8}$"] and not texts[NAMES[-1]]
    boxes = [each.get_window_extent() for each in legends(figure)]
    for ax in axes.flat:
        assert ax.get_xlim()[1] >= 3 and not any(box.overlaps(ax.bbox) for box in boxes)
        assert min(ax.bbox.width / 1.1, ax.bbox.height / 0.8) >= figure.dpi
    assert all(
        figure.bbox.contains(*corner) for box in boxes for corner in box.padded(-1).corners()
    )
    if len(axes.flat) == 3:
        first, last = ({line.get_color() for line in ax.lines} for ax in axes.flat[::2])
        assert not first & last


def test_the_spectrum_has_the_size_of_each_jump_at_its_time():
    path = cf.inverse_scale_space(cf.norms.l1(2), cf.SquaredDistance([10, -0.3]))
    s, heights = path.plot(view="spectrum").lines[0].get_data()
    areas, starts = heights[::2] * np.log10(s[1::2] / s[::2]), s[::2]
    assert_allclose(areas[areas > 0], [10, 0.3])
    assert_allclose(starts[areas > 0], [0.1, 1 / 0.3], rtol=0.13)


def test_pictures_show_x_at_the_times_and_are_the_default_for_a_picture():
    b = np.kron([[0, 1], [1, 3]], np.ones((2, 2)))
    path = cf.inverse_scale_space(cf.norms.total_variation((4, 4), False), cf.SquaredDistance(b))
    first, last = (ax.images[0].get_array() for ax in path.plot(times=[0, 9]))
    assert_allclose([first, last], [0 * b + b.mean() / 3, b / 3], atol=1e-12)
    assert all(ax.images for ax in path.plot()) and path.plot(panels="loss").lines
    with pytest.raises(cf.InputError, match="times does not apply"):
        path.plot(view="time", times=[1])
