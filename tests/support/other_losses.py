"""Small problems for each loss, with f and its slope written again, in the plainest way."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit, logsumexp, softmax

import convexflow as cf

FAMILIES = ["logistic", "poisson", "huber", "multinomial"]


class Sigmoid(cf.Loss):
    """The logistic loss as a user writes it, with no curvature."""

    def __init__(self, A, y):
        super().__init__(A)
        self.y = np.asarray(y, dtype=float)

    def value(self, u):
        return (np.logaddexp(0, u) - self.y * u).sum()

    def slope(self, u):
        return expit(u) - self.y


class CurvedSigmoid(Sigmoid):
    def curvature(self, u):
        return expit(u) * expit(-u)


@dataclass
class Case:
    """`value` and `gradient` take a flat x."""

    loss: cf.Loss
    value: object
    gradient: object
    size: int


def case(family, n=30, d=4, seed=0, wrap=lambda A: A, weights=None, A=None):
    rng = np.random.default_rng(seed)
    if family == "multinomial":
        d //= 2
    A = rng.standard_normal((n, d)) if A is None else A
    n, d = A.shape
    u = A @ rng.standard_normal(d)
    u, each = u / u.std(), np.ones(n) if weights is None else weights
    if family == "multinomial":
        y = rng.permutation(n) % 3
        chosen = np.eye(3)[y]
        return Case(
            cf.Multinomial(wrap(A), y, weights=weights),
            lambda x: each @ (logsumexp(v := A @ x.reshape(d, 3), axis=1) - v[np.arange(n), y]),
            lambda x: np.ravel(A.T * each @ (softmax(A @ x.reshape(d, 3), axis=1) - chosen)),
            3 * d,
        )
    if family == "poisson":
        y = rng.poisson(np.exp(u))
        loss = cf.Poisson(wrap(A), y, weights=weights)
        f, slope = lambda v: np.exp(v) - y * v, lambda v: np.exp(v.clip(max=9)) - y
    elif family == "huber":
        b = u + rng.standard_cauchy(n)
        loss = cf.Huber(wrap(A), b, 0.3, weights=weights)
        f, slope = (
            lambda v: np.where(abs(v - b) < 0.3, (v - b) ** 2 / 2, 0.3 * (abs(v - b) - 0.15)),
            lambda v: np.clip(v - b, -0.3, 0.3),
        )
    else:
        y = 1.0 * (rng.random(n) < expit(u))
        users = {"user": Sigmoid, "curved user": CurvedSigmoid}
        loss = users[family](A, y) if family in users else cf.Logistic(wrap(A), y, weights=weights)
        f, slope = lambda v: np.log(1 + np.exp(v)) - y * v, lambda v: expit(v) - y
    return Case(loss, lambda x: each @ f(A @ x), lambda x: A.T @ (each * slope(A @ x)), d)


def ode(gradient, mirror, w0, times):
    """Return w at the times, for w' = −gradient(mirror(w)), by SciPy's LSODA."""
    with np.errstate(all="ignore"):
        found = solve_ivp(
            lambda s, w: -gradient(mirror(w)), (0, times[-1]), np.ravel(w0), "LSODA", times,
            rtol=1e-10, atol=1e-11,
        )  # fmt: skip
    assert found.success
    return found.y.T


def l1_error(path, gradient, radii):
    """Return the largest miss of an ℓ1 flow from 0 in its equations, with w summed up anew."""
    w, error = np.zeros(len(radii)), 0.0
    for start, end in zip(path.times, [*path.times[1:], path.horizon], strict=True):
        x = path.primal(start).ravel()
        ends = np.array([w, w := w - (end - start) * gradient(x)])
        off_face = np.where(x == 0, 0, ends - radii * np.sign(x))
        misses = abs(ends) - radii, abs(off_face), abs(w - path.dual(end).ravel())
        error = max(error, *(miss.max() for miss in misses))
    return error
