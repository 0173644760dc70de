"""About how long the routes of a flow would take, and so whether splitting is the one to take.

The estimates are in seconds of one core, and only their order of magnitude is meant.
"""

import math

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import InputError
from convexflow.flows.methods.proximal.coarse.settings import CoarseSettings
from convexflow.flows.methods.proximal.steppers.one_prox import is_isotropic
from convexflow.flows.problem import Request
from convexflow.inputs import MAX_ENTRIES
from convexflow.numerics.lifting import Lifting
from convexflow.sets.algebra.split_form import is_quick, split_form
from convexflow.sets.description import Cost, describe_set

# `method="auto"` starts no route that is known to take longer.
HOUR = 3600.0
# For x of under _SMALL entries, every route is quick and every event is looked for.
_SMALL = 64
# Newton's matrix is dear if x has at least _LARGE entries, and A at least _MANY_ROWS rows.
_LARGE, _MANY_ROWS = 256, 200
# Newton's method takes curved sets one by one, which is slow for _MANY_SETS or more.
_MANY_SETS = 48
# For tol ≥ _LOOSE, steps of order 2 are few enough to beat Newton's method on a large problem.
_LOOSE = 1e-5
# For tol ≥ _VERY_LOOSE they beat the face ODE, on a matrix with min(shape) ≥ _LONG_SIDE.
_VERY_LOOSE, _LONG_SIDE = 1e-3, 32
# Splitting may replace an exact flow of over _SLOW_EXACT seconds, and replaces the face ODE only if
# it needs under _QUICK_SPLITTING itself.
_SLOW_EXACT, _QUICK_SPLITTING = 20.0, 300.0
# Steps and iterations at tol = 1e-2, as on a picture. Each is multiplied by (1e-2 / tol)^power.
_STEPS, _STEP_POWER = 50, 0.5
_ITERATIONS, _ITERATION_POWER = 3000, 0.75
# One iteration: its calls, each variable, each entry of A, and each product in a decomposition.
_PER_CALL, _PER_VARIABLE, _PER_ENTRY, _PER_PRODUCT = 3e-4, 1e-7, 4e-9, 2e-9
# The exact flow, per cubed redundant generator. Fitted on pictures of 10² and 16² pixels.
_PER_PIVOT = 3e-7
# Newton's method, for each squared curved set: 40 s on a picture of 8² pixels.
_PER_SET_PAIR = 1e-2
# A run up to `max_events` is taken to need _FIRST_EVENTS·(the time of the whole).
_FIRST_EVENTS = 0.03


class Costs:
    """The estimates for one request. Each is made when it is asked for."""

    def __init__(self, request: Request) -> None:
        self._request, self._size = request, request.h.size
        self._A = None if request.loss is None or self._size < _SMALL else request.loss.A

    @property
    def is_large(self) -> bool:
        """Whether size can matter at all."""
        return self._A is not None

    @cached_property
    def is_one_prox(self) -> bool:
        """Whether an implicit step is one call of a prox that has a formula."""
        if self._A is None or not is_isotropic(self._A) or self._is_coupled:
            return False
        return self._request.description.cost("prox") is Cost.FORMULA

    def splits(self, route: str) -> bool:
        """Return whether splitting should replace the routes of this value of `method`."""
        request, A = self._request, self._A
        if A is None or request.max_events is not None or request.horizon == 0 or request.solver:
            return False
        is_wanted = False
        if route == "exact":
            is_slow = request.tol >= _LOOSE and self._likely_exact > _SLOW_EXACT
            is_wanted = self.seconds(route) > HOUR or (
                is_slow and self._splitting(request.tol) < self._likely_exact
            )
        elif route == "face_ode":
            shape = request.h.shape
            is_wide = len(shape) == 2 and min(shape) >= _LONG_SIDE and A.shape[0] >= _MANY_ROWS
            is_loose = request.tol >= _VERY_LOOSE and request.horizon is not None
            is_wanted = is_wide and is_loose and self._splitting(request.tol) < _QUICK_SPLITTING
        elif route == "implicit":
            is_wanted = self.curved_sets > 0 or self.seconds(route) > HOUR
            if request.tol >= _LOOSE and self._size >= _LARGE:
                is_wanted |= A.shape[0] >= _MANY_ROWS or self._is_coupled
        return is_wanted and self._can_split

    def seconds(self, route: str) -> float:
        """Return the time that a route is known to need: 0 if unknown, inf if memory would fail."""
        request = self._request
        if self._A is None or route not in ("exact", "implicit", "splitting"):
            return 0.0
        if route == "splitting":
            return self._splitting(request.tol)
        fraction = 1.0 if request.max_events is None else _FIRST_EVENTS
        seconds = _PER_PIVOT * self._redundancy**3
        if route == "implicit":
            return fraction * max(seconds, _PER_SET_PAIR * self.curved_sets**2)
        if self._redundancy * (self._size + self._redundancy) > MAX_ENTRIES / 2:
            return math.inf
        # In denoising, each entry has an event on the way to rest.
        is_whole = request.horizon is None and request.max_events is None
        if is_whole and self._likely_exact > HOUR and self.is_one_prox:
            return self._likely_exact
        return fraction * seconds

    def refusal(self, route: str) -> InputError:
        """Return the error for a flow that no route can finish in an hour, with what would."""
        request, seconds = self._request, self.seconds(route)
        need = "too much memory" if seconds == math.inf else f"about {seconds / HOUR:.0f} hours"
        tols = [10.0**-k for k in range(8, 0, -1) if self._splitting(10.0**-k) <= _QUICK_SPLITTING]
        remedies = []
        if tols and self._can_split:
            wanted = f"tol={max(tols[0], request.tol):.0e} or more"
            counted = "" if request.max_events is None else ", and a horizon in place of max_events"
            counted += ", and no solver" if request.solver else ""
            remedies.append(f"Pass {wanted}{counted}: then the steps pass over small jumps.")
        elif self._can_split:
            remedies.append("No tol would do: make the problem smaller.")
        method = "exact" if route == "exact" else "implicit"
        remedies.append(f"method={method!r} starts it as it is.")
        return InputError(
            f"At tol={request.tol:.0e}, the {method} flow on {self._size} entries would need "
            f"{need}. {' '.join(remedies)}"
        )

    @cached_property
    def _form(self) -> Lifting | None:
        return None if self._request.set is None else split_form(self._request.set)

    @property
    def _can_split(self) -> bool:
        if self._form is None:
            return self._request.description.gives("prox")
        return is_quick(self._form)

    @property
    def _is_coupled(self) -> bool:
        """Whether a matrix or an equality ties the blocks of the set together."""
        form = self._form
        return form is not None and bool(
            len(form.e) or not form.L.nnz == form.variables == form.size
        )

    @property
    def curved_sets(self) -> int:
        """About how many curved sets are tied together, if they are many."""
        C = self._request.set
        if self._A is None or C is None or C.polyhedral or describe_set(C).terms < _MANY_SETS:
            return 0
        return describe_set(C).terms if self._is_coupled else 0

    @property
    def _redundancy(self) -> int:
        """The generators of a polyhedral K beyond a basis: on a graph, its independent cycles.

        The exact flow holds a dense equality for each, and pivots through their ties.
        """
        C = self._request.set
        if C is None or not (self._request.is_inverse and C.polyhedral and describe_set(C).depth):
            return 0
        assert self._form is not None
        return min(max(self._form.variables - len(self._form.e) - self._size, 0), self._size)

    @property
    def _likely_exact(self) -> float:
        """The exact flow's time if it has as many events as it can, each a pass over its factor."""
        loss = self._request.loss
        assert loss is not None
        events = min(self._size, int(np.count_nonzero(loss.b)))
        return _PER_PIVOT * self._redundancy**3 + _PER_PRODUCT * len(loss.b) * events**2

    def _splitting(self, tol: float) -> float:
        A, form, sharper = self._A, self._form, max(1e-2 / tol, 1.0)
        assert A is not None
        variables, steps = (
            self._size if form is None else form.variables,
            _STEPS * sharper**_STEP_POWER,
        )
        if steps * (2 * A.shape[0] + self._size + 2 * variables) > CoarseSettings.max_entries:
            return math.inf
        shapes = [] if form is None else [block.atom.shape for block in form.blocks]
        each = _PER_CALL + _PER_VARIABLE * (variables + self._size)
        each += _PER_PRODUCT * sum(math.prod(s) * min(s) for s in shapes if len(s) == 2)
        each += _PER_ENTRY * (A.matrix.size if A.is_sparse or A.is_dense else 100 * max(A.shape))
        count = 3 * steps if self.is_one_prox else _ITERATIONS * sharper**_ITERATION_POWER
        return float(each * count)
