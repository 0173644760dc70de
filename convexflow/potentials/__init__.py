"""Mirror potentials."""

from convexflow.potentials.base import Potential
from convexflow.potentials.nonsmooth import Indicator, Support

__all__ = ["Indicator", "Potential", "Support"]
