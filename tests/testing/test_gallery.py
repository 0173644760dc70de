"""The kit catches each faulty object, and blames no sound one."""

import numpy as np
import pytest

import convexflow as cf
from tests.support.faulty import GALLERY
from tests.support.sound import SOUND


def check(target, **options):
    is_set = isinstance(target, cf.ClosedConvexSet)
    return (cf.testing.check_set if is_set else cf.testing.check_potential)(target, **options)


def test_each_law_has_a_faulty_object():
    assert {law for _, laws in GALLERY.values() for law in laws} == set(cf.testing.LAWS)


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
def test_full_check_catches_the_fault(name):
    with pytest.raises(AssertionError, match="breaks the law"):
        check(GALLERY[name][0](), seed=1)


@pytest.mark.parametrize("name", SOUND)
def test_sound_object_passes(name):
    assert len(check(SOUND[name]()).passed) >= 4
