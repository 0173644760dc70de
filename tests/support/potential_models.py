"""Random composed potentials, each beside a CVXPY model that is written independently."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import convexflow as cf


@dataclass
class Model:
    """`value(x)` and `dual(w)` return h and h* as an expression and a list of constraints."""

    h: cf.Potential
    value: Callable
    dual: Callable


def finite(function):
    return lambda x: (function(x), [])


def indicator(constraints):
    return lambda x: (cp.Constant(0), constraints(x))


def added(f, g):
    def value(x):
        (a, first), (b, second) = f(x), g(x)
        return a + b, first + second

    return value


def convolved(f, g):
    def value(x):
        y = cp.Variable(x.shape)
        return added(lambda _: f(y), lambda _: g(x - y))(x)

    return value


def plus(f, g):
    return Model(f.h + g.h, added(f.value, g.value), convolved(f.dual, g.dual))


def convolution(f, g):
    h = cf.infimal_convolution(f.h, g.h)
    return Model(h, convolved(f.value, g.value), added(f.dual, g.dual))


def conjugate(f):
    return Model(f.h.conjugate_potential(), f.dual, f.value)


def composed(f, L):
    def dual(w):
        value, constraints = f.dual(v := cp.Variable(len(L)))
        return value, [*constraints, L.T @ v == w]

    return Model(f.h.compose(L), lambda x: f.value(L @ x), dual)


def scaled(f, a):
    def times(pair):
        return a * pair[0], pair[1]

    return Model(a * f.h, lambda x: times(f.value(x)), lambda w: times(f.dual(w / a)))


class Quartic(cf.Potential):
    """A user's potential, Σ x⁴ / 4, with a mirror map and a value only."""

    def __call__(self, x):
        return (x**4).sum() / 4

    def mirror_map(self, w):
        return np.cbrt(w)


class Absolute(cf.Potential):
    """A user's potential, ‖x‖₁ + ½‖x‖², with a prox and a value only."""

    def __call__(self, x):
        return np.abs(x).sum() + x @ x / 2

    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step, 0) / (1 + step)


def leaves(rng, d):
    """Return a potential of each kind. 0 is in the domains of each and of its conjugate."""
    weights, low, high = rng.uniform(0.3, 2, (3, d))
    points = np.vstack([rng.standard_normal((d + 2, d)), -np.ones(d) / 2, np.eye(d)])
    labels = np.arange(d) // 2
    groups = [np.flatnonzero(labels == k) for k in range(labels[-1] + 1)]

    def in_hull(x):
        mix = cp.Variable(len(points), nonneg=True)
        return [cp.sum(mix) == 1, points.T @ mix == x]

    square = finite(lambda x: cp.sum_squares(x) / 2)
    return {
        "l1": Model(
            cf.norms.l1(d, weights),
            finite(lambda x: weights @ cp.abs(x)),
            indicator(lambda w: [cp.abs(w) <= weights]),
        ),
        "group": Model(
            cf.norms.group(labels),
            finite(lambda x: sum(cp.norm(x[g]) for g in groups)),
            indicator(lambda w: [cp.norm(w[g]) <= 1 for g in groups]),
        ),
        "box": Model(
            cf.Indicator(cf.Box(-low, high)),
            indicator(lambda x: [-low <= x, x <= high]),
            finite(lambda w: high @ cp.pos(w) + low @ cp.neg(w)),
        ),
        "ball": Model(
            cf.Indicator(cf.Ball(d, 2)),
            indicator(lambda x: [cp.norm(x) <= 2]),
            finite(lambda w: 2 * cp.norm(w)),
        ),
        "hull": Model(
            cf.Indicator(cf.ConvexHull(points)),
            indicator(in_hull),
            finite(lambda w: cp.max(points @ w)),
        ),
        "square": Model(cf.Euclidean(cf.Space(d)), square, square),
        "entropy": Model(
            cf.Entropy(d),
            finite(lambda x: -cp.sum(cp.entr(x) + x)),
            finite(lambda w: cp.sum(cp.exp(w))),
        ),
        "user": Model(
            Absolute(d),
            finite(lambda x: cp.norm1(x) + cp.sum_squares(x) / 2),
            finite(lambda w: cp.sum_squares(cp.pos(cp.abs(w) - 1)) / 2),
        ),
    }


def random_model(rng, d, depth):
    if not depth:
        kinds = leaves(rng, d)
        return kinds[rng.choice(list(kinds))]
    operation = rng.choice(["plus", "plus", "convolution", "conjugate", "composed", "scaled"])
    if operation == "composed":
        # A positive column leaves the preimage of the orthant an interior.
        L = rng.standard_normal((rng.integers(d - 1, d + 2), d))
        L[:, 0] = 0.5 + np.abs(L[:, 0])
        return composed(random_model(rng, len(L), depth - 1), L)
    f = random_model(rng, d, depth - 1)
    if operation in ("conjugate", "scaled"):
        return conjugate(f) if operation == "conjugate" else scaled(f, rng.uniform(0.2, 5))
    g = random_model(rng, d, rng.integers(depth))
    return plus(f, g) if operation == "plus" else convolution(f, g)


def solve(objective, constraints):
    """Return the minimum, which may be infinite."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def value_of(function, point):
    x = cp.Variable(len(point))
    value, constraints = function(x)
    return solve(value, [*constraints, x == point])


def prox_of(function, point, step):
    x = cp.Variable(len(point))
    value, constraints = function(x)
    solve(step * value + cp.sum_squares(x - point) / 2, constraints)
    return x.value
