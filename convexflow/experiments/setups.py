"""The random problems of Berthier and Pillaud-Vivien's simulations, and an ℓ1 recovery.

The default draw, seed 0, is not a typical one: it was chosen for its many events on the three sets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from convexflow.flows.api import inverse_scale_space, limiting_flow, rescaled_flow
from convexflow.flows.path import Path
from convexflow.inputs import Array
from convexflow.losses import LeastSquares
from convexflow.networks import diagonal_network, matrix_factorization
from convexflow.potentials import Entropy, SimplexEntropy, VonNeumann
from convexflow.sets import L1Ball, Orthant, PSDCone, Simplex

EPSILONS = (1e-20, 1e-100)
# Half the draws this small have one event or none on some set. This stream was chosen so that
# seed 0 has several on every set.
_STREAM = 254


@dataclass(frozen=True)
class Experiment:
    """A limiting flow, and `smooth(epsilon, horizon)`, the flow that tends to it."""

    name: str
    title: str
    limit: Path
    smooth: Callable[[float, float], Path]


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, _STREAM])


def _wishart_loss(measurements: Array, target: Array) -> LeastSquares:
    """Return the loss with M = (1/n) Σ aᵢ ⊗ aᵢ and q = M target."""
    A = measurements / math.sqrt(len(measurements))
    return LeastSquares(A, np.tensordot(A, target, target.ndim))


def vector_loss(seed: int, d: int = 8, n: int = 6) -> LeastSquares:
    """Return the loss of Gaussian measurements of a Gaussian vector.

    Parameters
    ----------
    seed : int
        The draw.
    d, n : int
        The numbers of coordinates and of measurements.

    Returns
    -------
    LeastSquares
    """
    draws = _generator(seed).standard_normal((n + 1, d))
    return _wishart_loss(draws[:n], draws[n])


def matrix_loss(seed: int, d: int = 8, n: int = 6) -> LeastSquares:
    """Return the loss of GOE measurements of a GOE matrix: variance 1 on the diagonal, ½ off it.

    Parameters
    ----------
    seed : int
        The draw.
    d, n : int
        The order of the matrices, and the number of measurements.

    Returns
    -------
    LeastSquares
    """
    draws = _generator(seed).standard_normal((n + 1, d, d))
    symmetric = (draws + draws.mT) / 2
    return _wishart_loss(symmetric[:n], symmetric[n])


def orthant(seed: int) -> Experiment:
    """The entropy from x = ε·1.

    Parameters
    ----------
    seed : int
        The draw. Seed 0 was chosen for its many events, and the others were not.

    Returns
    -------
    Experiment
    """
    loss = vector_loss(seed)
    (d,) = loss.shape

    def smooth(epsilon: float, horizon: float) -> Path:
        return rescaled_flow(Entropy(d), loss, np.full(d, math.log(epsilon)), horizon=horizon)

    limit = limiting_flow(Orthant(d), loss, np.full(d, -1 / math.sqrt(d)))
    return Experiment("orthant", "Non-negative orthant, d = 8, n = 6", limit, smooth)


def psd_cone(seed: int) -> Experiment:
    """The von Neumann entropy from X = ε·I.

    Parameters
    ----------
    seed : int
        The draw. Seed 0 was chosen for its many events, and the others were not.

    Returns
    -------
    Experiment
    """
    loss = matrix_loss(seed)
    d = loss.shape[0]

    def smooth(epsilon: float, horizon: float) -> Path:
        return rescaled_flow(VonNeumann(d), loss, math.log(epsilon) * np.eye(d), horizon=horizon)

    limit = limiting_flow(PSDCone(d), loss, -np.eye(d) / math.sqrt(d))
    return Experiment("psd", "Positive semidefinite cone, d = 8, n = 6", limit, smooth)


def simplex(seed: int) -> Experiment:
    """The entropy on the simplex, from ε away from its first vertex.

    Parameters
    ----------
    seed : int
        The draw. Seed 0 was chosen for its many events, and the others were not.

    Returns
    -------
    Experiment
    """
    loss = vector_loss(seed)
    (d,) = loss.shape
    others = np.arange(d) > 0

    def smooth(epsilon: float, horizon: float) -> Path:
        w0 = np.where(others, math.log(epsilon / (d - 1)), math.log1p(-epsilon))
        return rescaled_flow(SimplexEntropy(d), loss, w0, horizon=horizon)

    limit = limiting_flow(Simplex(d), loss, others / -math.sqrt(d - 1))
    return Experiment("simplex", "Probability simplex, d = 8, n = 6", limit, smooth)


def l1_recovery(seed: int) -> Experiment:
    """A sparse vector from few measurements, by a two-layer diagonal network from u = 2ε, v = 0.

    Parameters
    ----------
    seed : int
        The draw.

    Returns
    -------
    Experiment
    """
    d, n, support = 100, 40, 5
    random = _generator(seed)
    target = np.zeros(d)
    sizes = random.choice([-1, 1], support) * random.uniform(0.5, 3, support)
    target[random.choice(d, support, replace=False)] = sizes
    loss = _wishart_loss(random.standard_normal((n, d)), target)

    def smooth(epsilon: float, horizon: float) -> Path:
        # With this μ the limit is that of the unweighted ℓ1 norm.
        return diagonal_network(loss, 2 * epsilon, 0, horizon=horizon, mu=-math.log(epsilon))

    limit = inverse_scale_space(L1Ball(d).polar(), loss)
    title = f"L1 recovery of {support} entries, d = {d}, n = {n}"
    return Experiment("l1", title, limit, smooth)


def mirror_and_factorization(seed: int, horizon: float) -> tuple[Path, Path]:
    """Return both flows from X = 1e-100·I, each in the time in which X grows at the same rate.

    Parameters
    ----------
    seed : int
        The draw.
    horizon : float
        The last time, in the scale s = t / μ.

    Returns
    -------
    mirror, factorization : Path
    """
    d, epsilon = 10, EPSILONS[-1]
    loss, mu = matrix_loss(seed, d, n=20), -math.log(epsilon)
    mirror = rescaled_flow(VonNeumann(d), loss, -mu * np.eye(d), mu=mu, horizon=horizon)
    U0 = math.sqrt(epsilon) * np.eye(d)
    # A picture needs only a loose tol.
    return mirror, matrix_factorization(loss, U0, horizon=horizon, mu=mu / 4, tol=1e-4)


PAPER = (orthant, psd_cone, simplex)
