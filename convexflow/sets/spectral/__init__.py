"""Matrix sets that constrain only eigenvalues or singular values."""

from convexflow.sets.spectral.catalogue import (
    Fantope,
    NuclearBall,
    PSDCone,
    SpectralBall,
    Spectraplex,
)

__all__ = ["Fantope", "NuclearBall", "PSDCone", "SpectralBall", "Spectraplex"]
