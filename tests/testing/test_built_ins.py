"""The laws on the library's own sets and potentials.

--thorough tries about four times the inputs. CONVEXFLOW_PROFILE=thorough tries many more inputs and
expressions still, and CONVEXFLOW_SEED others.
"""

import os
from random import Random

import numpy as np
import pytest

import convexflow as cf
from convexflow.testing.expressions import build, build_potential, expression, potential_expression
from convexflow.testing.runner import PROFILES, Profile
from tests.support.built_ins import POTENTIALS, SETS
from tests.support.sampling import FEW_INPUTS

OPTIONS = {
    "profile": os.environ.get("CONVEXFLOW_PROFILE", "quick"),
    "seed": int(os.environ.get("CONVEXFLOW_SEED", "0")),
}
EXPRESSIONS = 4 if OPTIONS["profile"] == "quick" else 60


@pytest.fixture(autouse=True)
def shorten_the_quick_profile(monkeypatch, thorough):
    monkeypatch.setitem(PROFILES, "quick", Profile(40, 6, 2, 1, 0) if thorough else FEW_INPUTS)


def make(code):
    return eval(code, {"cf": cf, "np": np})


@pytest.mark.parametrize("code", SETS)
def test_set(code):
    report = cf.testing.check_set(make(code), **OPTIONS)
    assert len(report.passed) >= (4 if "Empty" in code else 25), report


@pytest.mark.parametrize("code", POTENTIALS)
def test_potential(code):
    report = cf.testing.check_potential(make(code), **OPTIONS)
    assert len(report.passed) >= 19, report


@pytest.mark.first(2 if OPTIONS["profile"] == "quick" else EXPRESSIONS)
@pytest.mark.parametrize("index", range(EXPRESSIONS))
def test_random_expression(index):
    random = Random(f"{OPTIONS['seed']} {index}")
    code = expression(random, random.randint(2, 4), 1 + index % 2, polyhedral=index % 3 > 0)
    print(code)
    assert "flow_restarts" in cf.testing.check_set(build(code), **OPTIONS).passed


@pytest.mark.first(3 if OPTIONS["profile"] == "quick" else EXPRESSIONS)
@pytest.mark.parametrize("index", range(3 * EXPRESSIONS))
def test_random_composed_potential(index):
    random = Random(f"{OPTIONS['seed']} {index}")
    code = potential_expression(random, random.randint(2, 3), 1, polyhedral=index % 3 == 0)
    print(code)
    assert "biconjugation" in cf.testing.check_potential(build_potential(code), **OPTIONS).passed


def test_every_public_class_is_checked():
    bases = (cf.ClosedConvexSet, cf.Potential)
    classes = {
        name
        for name, value in vars(cf).items()
        if isinstance(value, type) and issubclass(value, bases) and value not in bases
    }
    assert {name for name in classes if f"cf.{name}(" not in " ".join(SETS + POTENTIALS)} == set()
