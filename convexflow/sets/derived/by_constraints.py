"""The oracles of a set that gives CVXPY `constraints`."""

import math
from typing import Any

import numpy as np

from convexflow.accuracy import CONIC, CONIC_VALUE
from convexflow.caching import cached_property
from convexflow.errors import warn_inaccurate
from convexflow.inputs import Array, describe, largest
from convexflow.losses import Datafit
from convexflow.numerics.conic.feasibility import MEMBER_TOL, find_member
from convexflow.numerics.conic.fit import Fit
from convexflow.numerics.conic.form import ConicForm, compile_form
from convexflow.numerics.conic.solvers import FINEST
from convexflow.numerics.conic.support import Peak, SupportFunction, checked, with_interior
from convexflow.sets.algebra.base import gives
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.derived.base import Derivation
from convexflow.sets.failures import empty_error, no_face_error, unbounded_error


class ByConstraints(Derivation):
    """Each oracle is a conic program on the form of C, which CVXPY compiles once."""

    @cached_property
    def form(self) -> ConicForm:
        C = self.C
        if isinstance(C, ConicFace):
            return with_interior(C.form)
        return with_interior(compile_form(C.constraints, C.shape, type(C).__name__))

    def is_empty(self) -> bool:
        return self._member is None

    def support(self, w: Array, tol: float) -> float:
        if self.C.is_empty:
            return -math.inf
        peak = self._peak(w, tol)
        if gives(self.C, "support_point") and math.isfinite(peak.value):
            return float(np.vdot(w, self.C.support_point(w, tol=tol)))
        if math.isfinite(peak.value) and not CONIC_VALUE.accepts(peak.gap, tol):
            warn_inaccurate(
                f"support on {self.C!r} has a relative duality gap of {peak.gap:.1e}, and its "
                "error may be larger. The supremum may be approached only far out, or the "
                "constraints may be badly scaled."
            )
        return peak.value * largest(w)

    def support_point(self, w: Array, tol: float) -> Array:
        if self._member is None:
            raise empty_error(self.C)
        peak = self._peak(w, tol)
        self._report("support_point", peak.error, tol)
        point = peak.point
        if point is None and peak.face:
            point = self._member_of(with_interior(peak.face))
        if point is None:
            raise no_face_error(self.C, w)
        return point.reshape(self.C.shape).copy()

    def subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if self.C.is_empty or not w.any():
            return self.C
        peak = self._peak(w, tol)
        self._report("subdifferential", peak.error, tol)
        return Empty(self.C.shape) if peak.face is None else ConicFace(self.C, w, peak.face)

    def project_dual(self, w: Array, tol: float) -> Array:
        self._require_point()
        if not w.any():
            return w
        excess, error = self._support_function.outside(w.ravel() / largest(w))
        self._report("project_dual", error, tol)
        # The result is used as a direction, in which the solver's noise would count as signal.
        excess, noise = largest(w) * excess.reshape(w.shape), 10 * max(error, FINEST) * largest(w)
        nearest = np.where(np.abs(excess) <= noise, w, w - excess)
        return np.where((np.abs(nearest) <= noise) & (nearest != w), 0.0, nearest)

    def minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array:
        self._require_point()
        w = np.zeros(self.C.size) if tilt is None else tilt.ravel()
        fit = Fit(self.form, loss.A, loss.b, w)
        x, found = fit.solve(w, 1.0)
        if checked(found, "unbounded").solution.status == "unbounded":
            raise unbounded_error(self.C)
        self._report("minimize", max(found.solution.error, fit.relative_gap(w, found)), tol)
        return x.reshape(self.C.shape)

    @cached_property
    def _member(self) -> Array | None:
        return self._member_of(self.form)

    def _member_of(self, form: ConicForm) -> Array | None:
        """Return a flat point of the set or of a face, or None if it has none."""
        found = find_member(form)
        # A face comes from a solver's multiplier, and has its error.
        is_given = form is self.form and not isinstance(self.C, ConicFace)
        if found.violation > (MEMBER_TOL if is_given else CONIC.warn_above):
            warn_inaccurate(
                f"{self.C!r}, or a face of it, may be empty: its best point misses a constraint by "
                f"{found.violation:.1e} of its terms, and no proof was found that it has none."
            )
        if found.distance < math.inf:
            warn_inaccurate(
                f"{self.C!r}, or a face of it, is taken to be empty, but may only be far away: it "
                f"is proved to have no point of a size below {found.distance:.0e}."
            )
        return found.point

    @cached_property
    def _support_function(self) -> SupportFunction:
        return SupportFunction(self.form)

    def _peak(self, w: Array, tol: float) -> Peak:
        if not w.any():
            return Peak(0.0, self.form, self._member)
        peak = self._support_function.peak(w.ravel() / largest(w), tol)
        if peak.gap == math.inf:
            warn_inaccurate(
                f"The support of {self.C!r} is taken to be inf, but may be finite: no ray passed "
                "its check, and no bound was found. The constraints may be badly scaled."
            )
        return peak

    def _report(self, oracle: str, error: float, tol: float) -> None:
        if not CONIC.accepts(error, tol):
            CONIC_VALUE.report(
                error,
                f"{oracle} on {self.C!r} reached a relative error of only {error:.1e}: the conic "
                "solver got no further.",
            )


class ConicFace(ClosedConvexSet):
    """A face of a set in conic form: the same constraints, in the faces of their cones."""

    def __init__(self, C: ClosedConvexSet, w: Array, form: ConicForm) -> None:
        super().__init__(C.shape)
        self.form, self._name = form, f"{C!r}.subdifferential({describe(w)})"

    def _constraints(self, x: Any) -> list[Any]:
        return self.form.constraints(x)

    def __repr__(self) -> str:
        return self._name
