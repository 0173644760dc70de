"""The figures of a check, and how large `tol` allows them to be."""

import math
from dataclasses import dataclass

from convexflow.numerics.tolerances import SOLVED, TIE

# Errors add up over the steps, so a figure may be min(_MARGIN·tol, √tol), and at least TIE.
_MARGIN = 100.0
_FAULTS = {
    "defect": "w departs from the integral of −∇ℓ(x)",
    "gap": "x is not on the face that w exposes",
    "rise": "the loss rises",
    "rest": "it ends at rest where the loss can still fall",
}


@dataclass(frozen=True)
class Check:
    """How far a path is from the equations of its flow. `Path.check` makes it.

    Each figure is the largest over the sampled times, relative to its terms. It is NaN where it
    does not apply.

    Attributes
    ----------
    defect : float
        Of w(s) − w0 + ∫∇ℓ(x) = 0.
    gap : float
        Of h(x) + h*(w) = ⟨w, x⟩, with x and w in their domains.
    rise : float
        A rise of the loss, relative to its fall.
    rest : float
        If the path is `at_rest`, how far the gradient can still move the residual, relative to the
        residual that is left. Each column of A counts as of length 1. Else 0.
    tol : float
        That of the flow.
    exact : bool
        Whether the path is, so that its x has no error of its own.
    """

    defect: float
    gap: float
    rise: float
    rest: float
    tol: float
    exact: bool

    @property
    def ok(self) -> bool:
        """Whether every figure is within what `tol` allows."""
        return not faults(self)

    def __repr__(self) -> str:
        figures = ", ".join(f"{name}={getattr(self, name):.1e}" for name in _FAULTS)
        return f"<Check: {'ok' if self.ok else 'failed'}, {figures}>"

    def __str__(self) -> str:
        failed = faults(self)
        lines = [f"The path {'fails' if failed else 'passes'} its check at tol = {self.tol:g}."]
        for name, fault in _FAULTS.items():
            figure = getattr(self, name)
            shown = f"{figure:.1e}  (allowed: {allowed(name, self.tol, self.exact):.0e})"
            shown = "does not apply" if math.isnan(figure) else shown
            lines.append(f"  {name:<6}  {shown}" + f"  {fault}" * (name in failed))
        return "\n".join(lines)


def allowed(name: str, tol: float, is_exact: bool) -> float:
    """A loss within tol of its minimum places r only to √tol, and so does a w within tol x."""
    root = math.sqrt(max(tol, SOLVED))
    is_primal = name == "rest" or (name == "gap" and not is_exact)
    return root if is_primal else max(min(_MARGIN * tol, root), TIE)


def faults(report: Check) -> dict[str, tuple[float, str]]:
    """Return each figure that is more than `tol` allows, and what it means."""
    return {
        name: (figure, fault)
        for name, fault in _FAULTS.items()
        if (figure := getattr(report, name)) > allowed(name, report.tol, report.exact)
    }
