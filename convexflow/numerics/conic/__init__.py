"""Sets in conic form, and checked calls to conic solvers. CVXPY and they load on first use."""

from convexflow.numerics.conic.checks import as_constraints, as_expression

__all__ = ["as_constraints", "as_expression"]
