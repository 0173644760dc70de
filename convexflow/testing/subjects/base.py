"""What the laws may ask of any subject, be it a set or a potential."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from convexflow.errors import AccuracyWarning, ConvergenceError
from convexflow.flows.api import mirror_flow
from convexflow.flows.check import unchecked
from convexflow.flows.path import Path
from convexflow.flows.progress import inner_flows
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.losses import Quadratic
from convexflow.potentials.base import Potential
from convexflow.potentials.description import describe_potential
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.testing.law import Inapplicable, Law, require
from convexflow.testing.survey import Survey

# The `tol` of the flows. A faulty oracle bends a flow by much more, and a finer one takes longer.
FLOW_TOL = 1e-4
# Losses square the size of the set and flows divide by it, which must stay within float64.
_LARGEST_SCALE = 1e100


class Subject(ABC):
    """An object under test. `tol` is the relative error that its oracles are allowed."""

    # Room for an oracle that iterates, and for rounding that a derivation has amplified.
    default_tol = 1e-6
    noun: str
    symbol: str

    def __init__(self, target: Any, tol: float) -> None:
        self.target, self.tol = target, tol
        self._paths: dict[tuple[Any, ...], Path | Exception] = {}

    @property
    @abstractmethod
    def structure(self) -> Any:
        """The description of the target."""

    @property
    @abstractmethod
    def survey(self) -> Survey:
        """Where the points lie."""

    @property
    @abstractmethod
    def potential(self) -> Potential:
        """The potential whose mirror flow is the subject's flow."""

    @property
    @abstractmethod
    def is_empty(self) -> bool:
        """Whether there is no point to try a law on."""

    @abstractmethod
    def source(self, oracle: str) -> str:
        """Name the oracle that `oracle` is computed from: itself, unless it is derived."""

    @abstractmethod
    def start(self, w: Array) -> Array:
        """Return a start near `w` from which the flow exists for every loss."""

    @abstractmethod
    def admit(self, w: Array) -> Array:
        """Return the nearest dual point to `w` that has a face, or is a limit of such points."""

    @abstractmethod
    def on_face(self, x: Array, w: Array, step: float) -> Array:
        """Return a point that equals `x` exactly if w ∈ ∂h(x). `step` has the units of x / w."""

    @abstractmethod
    def calls(self, x: Array, w: Array) -> dict[str, tuple[Any, ...]]:
        """Return valid arguments, made from these, for each method that is the subject's own."""

    @abstractmethod
    def limit(self) -> tuple[Potential, "Subject"]:
        """Return a potential h whose rescaled flows have a limit, and the set dom h."""

    @property
    def dual_scale(self) -> float:
        """The size of a dual point."""
        return 1.0

    def accepts(self, w: Array) -> bool:
        """Return whether `w` is known to be in the closure of the valid starts."""
        return largest(self.admit(w) - w) <= 8 * EPSILON * largest(w)

    @property
    def has_exact_flow(self) -> bool:
        try:
            lifting = describe_potential(self.potential).lifting
        except Exception:  # The laws on flows meet the same error, and report it.
            return False
        return lifting is not None and lifting.is_polyhedral

    @property
    def solves_mirror_map(self) -> bool:
        """Whether `limit` gives a potential whose mirror map is a solver."""
        try:
            h, _ = self.limit()
        except Exception:  # The law meets the same error, and reports it.
            return False
        if describe_potential(h).prefers_lifting:
            return True
        C = describe_potential(h).inner_set
        return C is not None and (describe_set(C).depth > 0 or not describe_set(C).gives("project"))

    def is_direct(self, oracles: Iterable[str]) -> bool:
        """Return whether these oracles are formulas, which cost little, rather than solvers."""
        is_leaf = not (isinstance(self.target, ClosedConvexSet) and describe_set(self.target).depth)
        return is_leaf and all(map(self.structure.gives, oracles))

    def require_applicable(self, law: Law) -> None:
        """Raise `Inapplicable` for a law that would compare an oracle with itself."""
        if law.oracles and not self.independent(*law.oracles):
            derived = [oracle for oracle in law.oracles if self.source(oracle) != oracle]
            verb = "is" if len(derived) == 1 else "are"
            raise Inapplicable(
                f"{' and '.join(derived)} {verb} derived from {self.source(derived[0])}"
            )
        if (law.oracles or law.runs_flows) and self.is_empty:
            raise Inapplicable("the set is empty")
        if "loss" in law.inputs and not 1 / _LARGEST_SCALE < self.survey.scale < _LARGEST_SCALE:
            raise Inapplicable("a loss at the scale of the set is out of the range of float64")

    def require_own(self, oracle: str) -> None:
        """Raise `Inapplicable` if `oracle` is derived."""
        if self.source(oracle) != oracle:
            raise Inapplicable(f"{oracle} is derived from {self.source(oracle)}")

    def independent(self, *oracles: str) -> bool:
        """Return whether a law on these oracles can fail for a reason other than a derivation."""
        sources = {self.source(oracle) for oracle in oracles}
        return len(sources) > 1 or sources == set(oracles)

    def slack(self, *points: Array) -> float:
        """Return the error allowed in a point that was computed along with these."""
        return self.tol * max([self.survey.scale, *map(largest, points)])

    def require_close(self, fault: str, *context: Array, **pair: Array) -> None:
        """Require that two named points agree. `context` holds the inputs they came from."""
        first, second = pair.values()
        require(largest(first - second) <= self.slack(first, second, *context), fault, **pair)

    def require_acute(
        self, fault: str, move: Array, base: Array, other: Array, /, *context: Array, **shown: Any
    ) -> None:
        """Require ⟨move, other − base⟩ ≥ 0, where each of the three may be off by the slack."""
        slack = self.slack(move, base, other, *context)
        move, step = move / slack, (other - base) / slack
        require((move * step).sum() >= -(norm(move) + norm(step) + 1), fault, **shown)

    def require_firm(self, x: Array, p: Array, y: Array, q: Array) -> None:
        """Require ‖p − q‖² ≤ ⟨p − q, x − y⟩ of the images p of `x` and q of `y`."""
        fault = "The images p of x and q of the other point are too far apart."
        self.require_acute(fault, (y - q) - (x - p), p, q, x, y, other_point=y, p=p, q=q)

    @inner_flows()
    def flow(self, loss: Quadratic, w0: Array, horizon: float) -> Path:
        """Return the subject's flow. The laws share it, so it is computed only once."""
        key = (loss.A.tobytes(), loss.b.tobytes(), w0.tobytes(), horizon)
        if key not in self._paths:
            try:
                with unchecked():
                    self._paths[key] = mirror_flow(
                        self.potential, loss, w0, horizon=horizon, tol=FLOW_TOL
                    )
            except (AccuracyWarning, ConvergenceError) as shortfall:
                self._paths[key] = shortfall
        path = self._paths[key]
        if isinstance(path, Exception):
            raise path
        return path
