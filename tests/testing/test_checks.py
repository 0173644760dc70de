import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import convexflow as cf
from convexflow.testing import LAWS, check_law, check_potential, check_set, parametrize_with_checks
from tests.support.faulty import Cube, WrongAtTies
from tests.support.sound import Oval, Sinh, StrictDisc


class Recorder(Cube):
    def __init__(self, d):
        super().__init__(d)
        self.seen = []

    def project(self, x):
        self.seen.append(x.tolist())
        return super().project(x)


def inputs_of(**options):
    C = Recorder(3)
    check_set(C, laws=["projection_is_idempotent"], **options)
    return C.seen


def test_a_seed_fixes_the_inputs():
    assert inputs_of(seed=3) == inputs_of(seed=3) != inputs_of(seed=4)


def test_the_thorough_profile_tries_more():
    assert len(inputs_of(profile="thorough")) > 5 * len(inputs_of())


def test_report_accounts_for_each_law_once(few_inputs):
    on_set, on_potential = check_set(Cube(2)), check_potential(Sinh(2))
    for report in (on_set, on_potential):
        assert not report.passed.keys() & report.skipped.keys()
        assert all(name in repr(report) for name in [*report.passed, *report.skipped])
        assert pickle.loads(pickle.dumps(report)) == report
    assert {*on_set.passed, *on_set.skipped, *on_potential.passed, *on_potential.skipped} == {*LAWS}


def test_an_oracle_is_not_compared_with_its_own_source():
    laws = ["moreau_decomposition", "projection_is_nearest"]
    assert check_set(Cube(2), laws=laws).skipped == {laws[0]: "support is derived from project"}
    assert check_set(Oval([1, 2]), laws=laws).skipped == {
        laws[0]: "support and project are derived from support_point",
        laws[1]: "project is derived from support_point",
    }
    assert check_set(StrictDisc([0, 0], 1), laws=laws).skipped == {}


def test_a_failing_input_is_shrunk():
    with pytest.raises(AssertionError) as caught:
        check_set(WrongAtTies(50), laws=["support_point_maximizes"])
    for line in str(caught.value).splitlines()[-3:-1]:
        assert np.count_nonzero(eval(line.partition("=")[2])) <= 2


def test_a_users_exception_is_the_cause():
    class Raises(cf.ClosedConvexSet):
        def project(self, x):
            raise KeyError("mine")

    with pytest.raises(AssertionError, match="Raised: KeyError") as caught:
        check_set(Raises(2))
    assert isinstance(caught.value.__cause__, KeyError)


def test_an_inaccurate_solve_confirms_nothing():
    class Unsure(Cube):
        def project(self, x):
            warnings.warn("only roughly", cf.AccuracyWarning, stacklevel=1)
            return 2 * x

    report = check_set(Unsure(2), laws=["projection_is_idempotent"])
    assert not report.passed
    assert "only roughly" in repr(report)


def test_tol_admits_a_rough_oracle():
    class Rough(Cube):
        def project(self, x):
            return super().project(x) * (1 - 1e-5)

    with pytest.raises(AssertionError, match="tol=1e-07"):
        check_set(Rough(2), tol=1e-7)
    assert check_set(
        Rough(2), tol=1e-4, laws=[law for law in LAWS if "projection_is" in law]
    ).passed


def test_check_law_tells_held_from_silent():
    assert check_law(cf.Ball(2), "projection_is_idempotent", x=[3, 4]) is True
    assert check_law(cf.Ball(2), "empty_set", x=[3, 4], w=[0, 0]) is False
    assert check_law(cf.Orthant(1), "flow_restarts", loss=cf.Quadratic([[2]], [1]), w=[-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check_set(cf.Entropy(2)), "must be a ClosedConvexSet"),
        (lambda: check_set(cf.Orthant), "must be a ClosedConvexSet"),
        (lambda: check_potential(cf.Orthant(2)), "must be a Potential"),
        (lambda: check_set(cf.Orthant(2), profile="slow"), "profile must be one of"),
        (lambda: check_set(cf.Orthant(2), seed=0.5), "seed must be an integer"),
        (lambda: check_set(cf.Orthant(2), tol=0), "tol must be positive"),
        (lambda: check_set(cf.Orthant(2), laws=["flow_restart"]), "mean 'flow_restarts'"),
        (lambda: check_set(cf.Orthant(2), laws=["mosco_liminf"]), "no law .* on a set"),
        (lambda: check_law(cf.Orthant(2), "bipolar", x=[1, 2]), "takes the inputs"),
        (lambda: parametrize_with_checks(cf.Orthant(2)), "must be a list"),
        (lambda: parametrize_with_checks([3]), "A ClosedConvexSet or a Potential"),
        (lambda: parametrize_with_checks([])(lambda C: None), "two arguments"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(cf.InputError, match=message):
        call()


def run_python(*arguments, folder):
    root = str(Path(cf.__file__).parents[1])
    environment = {"PYTHONPATH": root, "PYTHONDONTWRITEBYTECODE": "1", "PYTHONUTF8": "1"}
    environment |= {"OPENBLAS_NUM_THREADS": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_checks_need_neither_hypothesis_nor_pytest_and_leave_no_files(tmp_path, thorough):
    laws = None if thorough else ["fenchel_young", "flow_restarts"]
    script = (
        "import sys; sys.modules['hypothesis'] = sys.modules['pytest'] = None\n"
        "import convexflow as cf\n"
        f"print(cf.testing.check_potential(cf.Entropy(1), laws={laws}))\n"
        "cf.testing.strategies"
    )
    result = run_python("-c", script, folder=tmp_path)
    assert "fenchel_young" in result.stdout
    assert "the extra `testing`" in result.stderr
    assert not list(tmp_path.iterdir())


def test_parametrize_with_checks_passes_skips_and_fails(tmp_path, thorough):
    (tmp_path / "test_mine.py").write_text(
        "import convexflow as cf\n"
        "class InPlace(cf.ClosedConvexSet):\n"
        "    def project(self, x):\n"
        "        return x.clip(-1, 1, out=x)\n"
        "@cf.testing.parametrize_with_checks([InPlace(2), cf.Entropy(1)])\n"
        "def test_laws(mine, check):\n"
        "    check(mine)\n"
    )
    laws = "not flow" if thorough else "arguments_are_unchanged or fenchel_young or moreau"
    output = run_python("-m", "pytest", "-v", "-rs", "-k", laws, folder=tmp_path).stdout
    assert "[InPlace(shape=(2,))-arguments_are_unchanged] FAILED" in output
    assert "[Entropy(1)-fenchel_young] PASSED" in output
    assert "support is derived from project" in output
    assert "1 failed" in output
