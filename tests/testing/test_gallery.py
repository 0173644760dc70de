"""The kit catches each faulty object, and blames no sound one."""

from functools import partial

import numpy as np
import pytest

import convexflow as cf
from convexflow.testing import runner
from tests.support.faulty import GALLERY
from tests.support.sound import SOUND


def check(target, **options):
    is_set = isinstance(target, cf.ClosedConvexSet)
    return (cf.testing.check_set if is_set else cf.testing.check_potential)(target, **options)


# No set can break these two, which hold by the way an integrator is built. Each has a function
# that spoils the dual w of a path at the times s.
FAULTY_INTEGRATORS = {
    "flow_stays_in_span": lambda dual, s: dual(s) - 1e-3 * s[:, None],
    "flow_restarts": lambda dual, s: dual(s * s / s.max()),
}


def test_each_law_is_seen_to_fail():
    caught = {law for _, laws in GALLERY.values() for law in laws}
    assert caught | set(FAULTY_INTEGRATORS) == set(cf.testing.LAWS)


@pytest.mark.parametrize("law", FAULTY_INTEGRATORS)
def test_law_catches_a_faulty_integrator(law, monkeypatch):
    true = cf.Path.dual
    spoil = FAULTY_INTEGRATORS[law]
    monkeypatch.setattr(cf.Path, "dual", lambda path, s: spoil(partial(true, path), s))
    with pytest.raises(AssertionError, match=f"(?s)breaks the law {law}.*Found"):
        check(cf.Simplex(4), laws=[law])


@pytest.mark.parametrize(
    ("name", "law"), [(name, law) for name, (_, laws) in GALLERY.items() for law in laws]
)
def test_law_catches_its_fault_with_an_input_that_can_be_pasted(name, law):
    make, _ = GALLERY[name]
    with pytest.raises(AssertionError, match=f"breaks the law {law}\\.") as caught:
        check(make(), laws=[law])
    message = str(caught.value)
    # A law that only passes on an exception has not shown that its own statement can fail.
    assert "\nFound: " in message or law == "nothing_is_nan"
    code = "\n".join(map(str.strip, message.partition("To see it again")[2].splitlines()[1:]))
    with pytest.raises(AssertionError, match=f"breaks the law {law}\\."):
        exec(code, {"cf": cf, "np": np, "C": make(), "h": make()})


@pytest.mark.parametrize("name", GALLERY)
def test_full_check_catches_the_fault(name, monkeypatch, thorough):
    make, laws = GALLERY[name]
    if not thorough:
        # The failing input is not read here, so it is not shrunk. The other laws get one input.
        count = runner.Profile.count
        monkeypatch.setattr(runner, "shrink", lambda inputs, fails, trials: inputs)
        monkeypatch.setattr(
            runner.Profile,
            "count",
            lambda profile, law, subject: count(profile, law, subject) if law.name in laws else 1,
        )
    with pytest.raises(AssertionError, match="breaks the law"):
        check(make(), seed=1)


@pytest.mark.parametrize("name", SOUND)
def test_sound_object_passes(name, few_inputs):
    assert len(check(SOUND[name]()).passed) >= 4
