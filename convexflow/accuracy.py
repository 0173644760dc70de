"""When an inexact result comes with a warning, and when it is refused.

Each kind of solver has one `Policy`. All errors are relative.
"""

import math
from dataclasses import dataclass

from convexflow.errors import ConvergenceError, warn_inaccurate


@dataclass(frozen=True)
class Policy:
    """A result passes in silence up to `warn_above`, and with a warning up to `refuse_above`."""

    warn_above: float
    refuse_above: float = math.inf

    def accepts(self, error: float, tol: float = 0.0) -> bool:
        """Return whether an error needs no warning. A looser `tol` from the user counts."""
        return error <= max(self.warn_above, tol)

    def report(self, error: float, message: str) -> None:
        """Warn of an error that was not accepted, or refuse the result."""
        if error > self.refuse_above:
            raise ConvergenceError(message)
        warn_inaccurate(message)


# The backward error of a polyhedral answer, which is near 1e-13 unless the data is ill conditioned.
POLYHEDRAL = Policy(1e-9, 1e-4)
# That of an exact path adds up over its events. With a tighter `tol` it warns above max(tol,
# POLYHEDRAL.warn_above).
EXACT_PATH = Policy(1e-7)
# The residual of a conic solver, which reaches about √ε. Past 1e-4 it cannot even suggest units.
CONIC = Policy(1e-7, 1e-4)
# The duality gap of a conic value. One that is approached only far out has few digits.
CONIC_VALUE = Policy(1e-7, 1e-2)
# The optimality conditions of the proximal solver, which end near 1e-13 on a well-posed problem.
PROXIMAL = Policy(1e-8, 1e-2)
# Cutting planes bound the error by √gap, so they certify no less than about √ε.
CUTTING_PLANES = Policy(1e-7, 1e-3)
# A point found as the limit of an iteration, where half of the digits may be lost.
LIMIT_POINT = Policy(1e-7)
# The change of ∇f for which the end of Newton's steps is a minimiser. It is of second order.
NEWTON = Policy(1e-8, 1e-3)
# A difference quotient of a projection, which divides that projection's error by the step.
DIFFERENCE_QUOTIENT = Policy(1e-6)
# The rounding in Ax for x = ∇h*(w), which is μ times that of w. `tol` is a promise about w only.
MIRROR_MAP = Policy(1e-5, 1e-2)
