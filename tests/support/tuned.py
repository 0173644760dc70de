"""Flows by the public functions, with other settings for their methods."""

from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest import mock

from convexflow.flows import api
from convexflow.flows.methods.proximal.steppers.conic import ConicSettings, ConicStepper
from convexflow.flows.methods.proximal.steppers.support import SupportSettings, SupportStepper

STEPPERS = {ConicStepper: ConicSettings, SupportStepper: SupportSettings}


@contextmanager
def tuned(*settings):
    """Plan as usual, but pass each method and stepper those of these settings that are its own."""
    by_class, usual = {type(each): each for each in settings}, api.plan

    def retuned(route):
        method, stepper = route.method, getattr(route.method, "make_stepper", None)
        if own := by_class.get(type(getattr(method, "settings", None))):
            method = replace(method, settings=own)
        if own := by_class.get(STEPPERS.get(stepper)):
            method = replace(method, make_stepper=partial(stepper, settings=own))
        return route if method is route.method else replace(route, method=method)

    with mock.patch.object(api, "plan", lambda *asked: tuple(map(retuned, usual(*asked)))):
        yield
