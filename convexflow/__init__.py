"""Define a convex set, and get its limiting dynamics for free.

The modules `estimators`, `networks`, `plotting`, `symbolic` and `testing` load on first use.
"""

import importlib as _importlib
import importlib.util as _util
import typing as _typing

from convexflow import norms
from convexflow.errors import (
    AccuracyWarning,
    AssumptionError,
    ConvergenceError,
    ConvexflowError,
    InputError,
    OracleError,
)
from convexflow.flows.api import inverse_scale_space, limiting_flow, mirror_flow, rescaled_flow
from convexflow.flows.events import Event
from convexflow.flows.explain import explain
from convexflow.flows.path import Path
from convexflow.flows.stored.path import load
from convexflow.flows.study.convergence import ConvergenceStudy, convergence_study
from convexflow.losses import (
    Cox,
    Huber,
    LeastSquares,
    Logistic,
    Loss,
    Multinomial,
    Poisson,
    Quadratic,
    SquaredDistance,
)
from convexflow.potentials import (
    Entropy,
    Euclidean,
    Indicator,
    Potential,
    ProductPotential,
    SimplexEntropy,
    Support,
    VonNeumann,
    infimal_convolution,
)
from convexflow.potentials.spectral import on_eigenvalues, on_singular_values
from convexflow.sets import (
    Affine,
    Ball,
    Birkhoff,
    Box,
    ClosedConvexSet,
    ConvexHull,
    Ellipsoid,
    Empty,
    ExponentialCone,
    Fantope,
    Halfspace,
    L1Ball,
    LpBall,
    NuclearBall,
    Orthant,
    Polyhedron,
    Product,
    PSDCone,
    SecondOrderCone,
    Simplex,
    Singleton,
    Space,
    SpectralBall,
    Spectraplex,
    hull,
)
from convexflow.sets.defined import define_set

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Affine",
    "AssumptionError",
    "Ball",
    "Birkhoff",
    "Box",
    "ClosedConvexSet",
    "ConvergenceError",
    "ConvergenceStudy",
    "ConvexHull",
    "ConvexflowError",
    "Cox",
    "Ellipsoid",
    "Empty",
    "Entropy",
    "Euclidean",
    "Event",
    "ExponentialCone",
    "Fantope",
    "Halfspace",
    "Huber",
    "Indicator",
    "InputError",
    "L1Ball",
    "LeastSquares",
    "Logistic",
    "Loss",
    "LpBall",
    "Multinomial",
    "NuclearBall",
    "OracleError",
    "Orthant",
    "PSDCone",
    "Path",
    "Poisson",
    "Polyhedron",
    "Potential",
    "Product",
    "ProductPotential",
    "Quadratic",
    "SecondOrderCone",
    "Simplex",
    "SimplexEntropy",
    "Singleton",
    "Space",
    "SpectralBall",
    "Spectraplex",
    "SquaredDistance",
    "Support",
    "VonNeumann",
    "convergence_study",
    "define_set",
    "explain",
    "hull",
    "infimal_convolution",
    "inverse_scale_space",
    "limiting_flow",
    "load",
    "mirror_flow",
    "norms",
    "on_eigenvalues",
    "on_singular_values",
    "rescaled_flow",
]

_LAZY = ("estimators", "networks", "plotting", "symbolic", "testing")

if _typing.TYPE_CHECKING:
    from convexflow import estimators as estimators
    from convexflow import networks as networks
    from convexflow import plotting as plotting
    from convexflow import symbolic as symbolic
    from convexflow import testing as testing
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY:
            return _importlib.import_module(f"convexflow.{name}")
        raise AttributeError(f"module 'convexflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    # help() reads each name listed, and `estimators` cannot be loaded without scikit-learn.
    has_sklearn = _util.find_spec("sklearn") is not None
    modules = (name for name in _LAZY if has_sklearn or name != "estimators")
    return sorted([*__all__, *modules, "__version__"])
