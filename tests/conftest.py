import gc
import os
from collections import defaultdict
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_limits

from convexflow.testing.runner import PROFILES
from tests.support.sampling import FEW_INPUTS, covering
from tests.support.tuned import tuned

os.environ.setdefault("MPLBACKEND", "Agg")
# For the processes that tests start. The matrices are small, and threads would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# New objects between two passes of the garbage collector. At Python's 700, it keeps walking over
# SymPy's and CVXPY's, which stay.
gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption(
        "--thorough",
        action="store_true",
        help="run every random example, seed and combination of parameters, not a sample",
    )


def pytest_configure(config):
    for line in (
        "covering: unless --thorough, run enough cases to use each value of each parameter",
        "first(count): unless --thorough, run only the first cases",
    ):
        config.addinivalue_line("markers", line)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Sample the cases of the marked tests. This follows -k, so a case named alone always runs."""
    if config.getoption("thorough"):
        return
    tests, dropped = defaultdict(list), set()
    for item in items:
        tests[item.nodeid.partition("[")[0]].append(item)
    for cases in tests.values():
        if first := cases[0].get_closest_marker("first"):
            dropped.update(cases[first.args[0] :])
        elif cases[0].get_closest_marker("covering"):
            kept = covering({case.name: case.callspec.params for case in cases})
            dropped.update(case for case in cases if case.name not in kept)
    config.hook.pytest_deselected(items=[item for item in items if item in dropped])
    items[:] = [item for item in items if item not in dropped]


@pytest.fixture(scope="session")
def thorough(request):
    return request.config.getoption("thorough")


@pytest.fixture
def few_inputs(monkeypatch, thorough):
    """Unless --thorough, try each law on only the first inputs of the quick profile."""
    if not thorough:
        monkeypatch.setitem(PROFILES, "quick", FEW_INPUTS)


@pytest.fixture
def tune():
    """`tune(settings)` gives the methods of that class those settings, for the rest of a test."""
    with ExitStack() as stack:
        yield lambda *settings: stack.enter_context(tuned(*settings))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield
