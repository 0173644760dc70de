"""Mirror potentials: the base class, the catalogue, and their algebra."""

from convexflow.potentials.algebra import infimal_convolution
from convexflow.potentials.base import Potential
from convexflow.potentials.entropy import Entropy, SimplexEntropy, VonNeumann
from convexflow.potentials.euclidean import Euclidean
from convexflow.potentials.nonsmooth import Indicator, Support
from convexflow.potentials.product import ProductPotential

__all__ = [
    "Entropy",
    "Euclidean",
    "Indicator",
    "Potential",
    "ProductPotential",
    "SimplexEntropy",
    "Support",
    "VonNeumann",
    "infimal_convolution",
]
