"""Check a set, a potential or a loss against the laws of convex analysis.

`check_set`, `check_potential` and `parametrize_with_checks` run one list of named laws, `LAWS`.
`convexflow.testing.strategies` offers their inputs to Hypothesis, for tests of your own.
`check_loss` tests a loss.
"""

import importlib

from convexflow.testing.checks import (
    LAWS,
    check_law,
    check_potential,
    check_set,
    parametrize_with_checks,
)
from convexflow.testing.losses import check_loss
from convexflow.testing.report import Report

__all__ = [
    "LAWS",
    "Report",
    "check_law",
    "check_loss",
    "check_potential",
    "check_set",
    "parametrize_with_checks",
]


def __getattr__(name: str) -> object:
    if name == "strategies":
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
