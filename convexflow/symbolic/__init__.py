"""Potentials from SymPy formulas, and polyhedral flows in exact arithmetic."""

from convexflow.symbolic.flow import rational_flow
from convexflow.symbolic.rational_path import RationalPath
from convexflow.symbolic.separable import SeparablePotential, potential

__all__ = ["RationalPath", "SeparablePotential", "potential", "rational_flow"]
