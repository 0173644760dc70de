"""The choice of an integrator from the structure that a potential declares."""

from collections.abc import Callable

from convexflow.errors import InputError
from convexflow.flows import descent, exact, face_ode, implicit, projected, smooth
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem

# Each method's test of whether it applies, and its integrator, in order of preference.
_METHODS: dict[str, tuple[Callable[[Problem], bool], Callable[[Problem], Path]]] = {
    "exact": (exact.applies, exact.integrate),
    "face_ode": (face_ode.applies, face_ode.integrate),
    "smooth": (smooth.applies, smooth.integrate),
    "implicit": (implicit.applies, implicit.integrate),
    "projected": (projected.applies, projected.integrate),
    "descent": (descent.applies, descent.integrate),
}
_FIXED_STEP = ("projected", "descent")


def run(problem: Problem, method: str) -> Path:
    """Integrate with the method named, or with the best one that applies."""
    if not isinstance(method, str) or method not in ("auto", *_METHODS):
        raise InputError(f"method must be one of {('auto', *_METHODS)}, not {method!r}.")
    usable = (name for name, (applies, _) in _METHODS.items() if applies(problem))
    chosen = next(usable, method) if method == "auto" else method
    if chosen == "auto" or (method != "auto" and not _METHODS[chosen][0](problem)):
        raise InputError(
            f"method={method!r} does not apply to {problem.h!r}. These do: {list(usable)}."
        )
    if problem.step is not None and chosen not in _FIXED_STEP:
        raise InputError(
            f"step is for the methods {_FIXED_STEP}, but this flow uses {chosen!r}, "
            "which needs none. Pass one of them as method, or leave step out."
        )
    return _METHODS[chosen][1](problem)
