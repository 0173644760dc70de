"""The public losses ℓ(x) = f(Ax), and `Datafit`, through which every solver sees one."""

from convexflow.losses.base import Loss, as_datafit, as_loss
from convexflow.losses.datafit import Datafit, GeneralFit
from convexflow.losses.families import Cox, Huber, Logistic, Multinomial, Poisson
from convexflow.losses.quadratic import LeastSquares, Quadratic, SquaredDistance, distance_to

__all__ = [
    "Cox",
    "Datafit",
    "GeneralFit",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Loss",
    "Multinomial",
    "Poisson",
    "Quadratic",
    "SquaredDistance",
    "as_datafit",
    "as_loss",
    "distance_to",
]
