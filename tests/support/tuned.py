"""Flows by the public functions, with other settings for their methods."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

from convexflow.flows import api


@contextmanager
def tuned(*settings):
    """Plan as usual, but pass each method the one of these settings that is of its own class."""
    by_class, usual = {type(each): each for each in settings}, api.plan

    def retuned(route):
        own = by_class.get(type(getattr(route.method, "settings", None)))
        return route if own is None else replace(route, method=replace(route.method, settings=own))

    with mock.patch.object(api, "plan", lambda *asked: tuple(map(retuned, usual(*asked)))):
        yield
