"""The entry points: one list of laws behind a plain call and a pytest decorator."""

import contextlib
import difflib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

from convexflow.errors import InputError, OracleError
from convexflow.inputs import as_array, as_count, as_number, as_tolerance, describe
from convexflow.losses import LeastSquares, as_loss
from convexflow.potentials.base import Potential
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.overrides import followed
from convexflow.testing.law import Inapplicable, Law, Vacuous
from convexflow.testing.laws import ALL
from convexflow.testing.report import Report
from convexflow.testing.runner import PROFILES, SHORTFALLS, Profile, attempt, failure, run
from convexflow.testing.subjects.base import Subject
from convexflow.testing.subjects.potentials import PotentialSubject
from convexflow.testing.subjects.sets import SetSubject

#: The name and the statement of each law, in the order in which they are tried.
LAWS: Mapping[str, str] = MappingProxyType({law.name: law.statement for law in ALL})


def check_set(
    C: ClosedConvexSet,
    *,
    profile: str = "quick",
    seed: int = 0,
    tol: float = Subject.default_tol,
    laws: Iterable[str] | None = None,
) -> Report:
    """Check that the oracles of a set, and its flow, obey the laws of convex analysis.

    Parameters
    ----------
    C : ClosedConvexSet
    profile : {"quick", "thorough"}
        The second tries ten times as many inputs.
    seed : int
        The same seed gives the same inputs.
    tol : float
        The error allowed in an oracle, relative to the size of the set and of the input.
    laws : iterable of str, optional
        The names, from `LAWS`, of the laws to try. By default, all those on sets.

    Returns
    -------
    Report
        The laws that passed, and those that were skipped with the reason.

    Raises
    ------
    AssertionError
        At the first broken law, with its name and a shrunk input as code.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.testing.check_set(cf.Simplex(3)).passed["projection_is_nearest"]
    80
    """
    if not isinstance(C, ClosedConvexSet):
        raise InputError(f"C must be a ClosedConvexSet, not {describe(C)}.")
    return _check(_subject(C, tol), profile, seed, laws)


def check_potential(
    h: Potential,
    *,
    profile: str = "quick",
    seed: int = 0,
    tol: float = Subject.default_tol,
    laws: Iterable[str] | None = None,
) -> Report:
    """Check that the oracles of a potential, its limit and its flow obey their laws.

    The result and the error are those of `check_set`.

    Parameters
    ----------
    h : Potential
    profile, seed, tol, laws
        As in `check_set`.

    Examples
    --------
    >>> import convexflow as cf
    >>> "fenchel_young" in cf.testing.check_potential(cf.Entropy(2)).passed
    True
    """
    if not isinstance(h, Potential):
        raise InputError(f"h must be a Potential, not {describe(h)}.")
    return _check(_subject(h, tol), profile, seed, laws)


def check_law(
    target: ClosedConvexSet | Potential,
    law: str,
    *,
    tol: float = Subject.default_tol,
    **inputs: Any,
) -> bool:
    """Try one law on one input, as the message of a failed check gives them.

    Parameters
    ----------
    target : ClosedConvexSet or Potential
    law : str
        Its name in `LAWS`.
    tol : float
        As in `check_set`.
    **inputs : array_like or Quadratic
        Each input of the law, by its name.

    Returns
    -------
    bool
        True if the law held, and False if it says nothing here. If it is broken, the error is
        that of `check_set`.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.testing.check_law(cf.Ball(2), "projection_is_idempotent", x=[3, 4])
    True
    """
    subject = _subject(target, tol)
    (chosen,) = _select(subject, [law])
    if set(inputs) != set(chosen.inputs):
        raise InputError(f"{law} takes the inputs {chosen.inputs}, not {list(inputs)}.")
    for name, value in inputs.items():
        if name == "loss":
            loss = as_loss(value, target.shape, target)
            inputs[name] = LeastSquares(loss.A.dense("loss"), loss.b)
        else:
            inputs[name] = as_array(value, name, target.shape)
    outcome = attempt(chosen, subject, inputs)
    if outcome is None or isinstance(outcome, Vacuous | Inapplicable):
        return outcome is None
    raise outcome if isinstance(outcome, SHORTFALLS) else failure(chosen, subject, inputs, outcome)


def parametrize_with_checks(
    objects: Iterable[ClosedConvexSet | Potential],
    *,
    profile: str = "quick",
    seed: int = 0,
    tol: float = Subject.default_tol,
) -> Callable[[Any], Any]:
    """Return a pytest decorator that makes one test of each law on each set or potential.

    The test takes two arguments, the object and ``check``, and calls the second on the first. A
    law that says nothing about an object is a skipped test, with the reason.

    Parameters
    ----------
    objects : iterable of ClosedConvexSet or Potential
    profile, seed, tol
        As in `check_set`.

    Examples
    --------
    >>> import convexflow as cf
    >>> @cf.testing.parametrize_with_checks([cf.Simplex(3), cf.Entropy(3)])
    ... def test_laws(obj, check):
    ...     check(obj)
    """
    import inspect

    import pytest

    if not isinstance(objects, Iterable):
        raise InputError(f"objects must be a list of sets or potentials, not {describe(objects)}.")
    settings = _settings(profile, seed)

    def check(subject: Subject, law: Law, target: ClosedConvexSet | Potential) -> None:
        report = Report(describe(target))
        run(law, subject if target is subject.target else _subject(target, tol), *settings, report)
        if report.skipped:
            pytest.skip(report.skipped[law.name])

    cases = [
        pytest.param(
            subject.target,
            partial(check, subject, law),
            id=f"{describe(subject.target)[:60]}-{law.name}",
        )
        for subject in (_subject(target, tol) for target in objects)
        for law in _select(subject, None)
    ]

    def decorate(test: Any) -> Any:
        names = [name for name in inspect.signature(test).parameters if name != "self"]
        others = [name for name in names if name != "check"]
        if "check" not in names or not others:
            raise InputError(f"{test.__name__} must take two arguments: the object, and check.")
        return pytest.mark.parametrize([others[0], "check"], cases)(test)

    return decorate


def _check(subject: Subject, profile: str, seed: int, names: Iterable[str] | None) -> Report:
    settings = _settings(profile, seed)
    report = Report(describe(subject.target))
    for law in _select(subject, names):
        run(law, subject, *settings, report)
    return report


def _subject(target: object, tol: float) -> Subject:
    tol = as_tolerance(as_number(tol, "tol", positive=True), 0.0)
    if isinstance(target, ClosedConvexSet | Potential):
        # Where the overrides are refused, the laws show which of them is at fault.
        with contextlib.suppress(OracleError):
            target = followed(target)
    if isinstance(target, ClosedConvexSet):
        return SetSubject(target, tol)
    if isinstance(target, Potential):
        return PotentialSubject(target, tol)
    raise InputError(f"A ClosedConvexSet or a Potential is needed, not {describe(target)}.")


def _settings(profile: str, seed: int) -> tuple[Profile, int]:
    if not isinstance(profile, str) or profile not in PROFILES:
        raise InputError(f"profile must be one of {list(PROFILES)}, not {describe(profile)}.")
    return PROFILES[profile], as_count(seed, "seed", minimum=0)


def _select(subject: Subject, names: Iterable[str] | None) -> list[Law]:
    laws = {law.name: law for law in ALL if law.is_about(subject)}
    wanted = list(laws) if names is None else [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in laws:
            near = difflib.get_close_matches(str(name), laws, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else "convexflow.testing.LAWS lists them."
            raise InputError(f"There is no law {name!r} on a {subject.noun}. {hint}")
    return [law for name, law in laws.items() if name in wanted]
