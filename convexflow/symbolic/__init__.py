"""Potentials from SymPy formulas, and polyhedral flows in exact arithmetic."""

from convexflow.symbolic.flow import rational_flow
from convexflow.symbolic.rational_path import RationalPath

__all__ = ["RationalPath", "rational_flow"]
