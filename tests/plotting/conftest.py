import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def close_figures():
    """A test from elsewhere may have left one open, too."""
    pyplot.close("all")
    yield
    pyplot.close("all")
