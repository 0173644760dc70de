"""The gradient flow U' = −2μ∇ℓ(UUᵀ)U, in variables that keep every singular value accurate.

Rounding U itself lifts its small singular values to 1e-16 of its largest. So, as for Lyapunov
exponents, U = Q·diag(e^ρ)·T·V, with Q's columns orthonormal, T unit upper triangular and V fixed.
With H = −2μ∇ℓ, and any upper triangular R,

    Q' = HQ − QR,    ρ' = diag R,    T' = e^(−ρ) (R − diag R) e^ρ T

is the same flow, and R + Rᵀ = 2QᵀHQ keeps Q orthonormal. An error in Q turns U without changing
its singular values, and errors in ρ and T change them by relative amounts. This holds while T is
well conditioned and ρ is about in descending order; when not, U is factored afresh.

Those equations serve implicit steps. Explicit ones take the form G' = HG of U = G·diag(e^ρ)·V
from G = Q, which costs no more than the flow of U itself, and G = QR gives the rest.

Q and ρ are those of the continuous QR method (McDonald and Higham, "Error analysis of QR algorithms
for computing Lyapunov exponents", ETNA 12, 2001). Carrying T along is our own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, MAX_ENTRIES, Array, largest, norm
from convexflow.losses import Datafit
from convexflow.networks.graded import graded_svd
from convexflow.operators import blocks

# U is factored afresh when an entry of T, or a ratio e^(ρ_j − ρ_i) with i < j, exceeds _IMBALANCE.
_IMBALANCE = 30.0
# Only a trial step that will be rejected has an exponent _OVERSHOOT above its true range.
_OVERSHOOT = 40.0
# A larger X is that of such a step too, and a product with A might overflow.
_LARGEST = 1e305
# The finest relative tolerance that SciPy's solvers take, with room to spare.
_RESOLUTION = 200 * EPSILON
# Instability is looked for at the longest step of each of _STRETCHES intervals: an eig for each.
_STRETCHES = 24
# Re λ ≤ _SPURIOUS·max|Jᵢⱼ| is the rounding of a repeated zero eigenvalue of the Jacobian J.
_SPURIOUS = 1e-6
# The imaginary step of a complex-step derivative, which has no cancellation however small it is.
_IMAGINARY = 1e-30


@dataclass(frozen=True)
class Factors:
    """U = Q·diag(e^ρ)·T·V. Leading axes are a batch."""

    Q: Array
    rho: Array
    T: Array
    V: Array

    def decomposed(self) -> "Factors":
        """Return the singular value decomposition of the same U, so with T = I."""
        left, rho, right = graded_svd(self.rho, self.T)
        return Factors(self.Q @ left, rho, np.eye(rho.shape[-1]), right @ self.V)

    def root(self) -> Array:
        """Return U without its last factor V, which does not change UUᵀ."""
        return np.asarray(self.Q * np.exp(self.rho)[..., None, :] @ self.T)


class Layout:
    """The packing of Q, ρ and T into the solver's state. Leading axes are a batch."""

    def __init__(self, d: int, rank: int) -> None:
        self.d, self.rank = d, rank
        self.above = np.triu_indices(rank, 1)

    def pack(self, Q: Array, rho: Array, T: Array) -> Array:
        return np.concatenate([Q.reshape(*rho.shape[:-1], -1), rho, T[..., *self.above]], axis=-1)

    def unpack(self, state: Array) -> tuple[Array, Array, Array]:
        batch, end = state.shape[:-1], self.d * self.rank
        T = np.zeros((*batch, self.rank, self.rank), dtype=state.dtype) + np.eye(self.rank)
        T[..., *self.above] = state[..., end + self.rank :]
        Q = state[..., :end].reshape(*batch, self.d, self.rank)
        return Q, state[..., end : end + self.rank], T

    def is_balanced(self, state: Array) -> bool:
        _, rho, T = self.unpack(state)
        disorder = (rho - np.minimum.accumulate(rho)).max()
        return bool(np.abs(T).max() <= _IMBALANCE and disorder <= np.log(_IMBALANCE))


class Field:
    """The right side of the equations for Q, ρ and T, and its Jacobian."""

    def __init__(self, loss: Datafit, mu: float, start: Factors) -> None:
        self.loss, self.mu, self.layout = loss, mu, Layout(*start.Q.shape)
        root = start.root()
        residual = norm(loss.residual((root @ root.T).ravel()))
        # The loss falls, so this bounds 2‖H‖ for ever: the fastest that QᵀQ − I could grow.
        self.rate = 4 * mu * loss.A.norm * residual
        natural = np.log(max(norm(loss.b), residual)) - np.log(loss.A.norm) if self.rate else 0
        self.ceiling = max(start.rho.max(), natural / 2) + _OVERSHOOT
        self.identity = np.eye(self.layout.rank)
        self.strict = np.triu(np.ones_like(self.identity), 1)
        self.halves = self.strict + self.identity / 2

    def __call__(self, s: float, state: Array) -> Array:
        Q, rho, T = self.layout.unpack(state)
        root = Q * _capped_exp(rho, self.ceiling)[..., None, :] @ T
        HQ = self.H(root @ root.mT) @ Q
        # The last term pulls Q back to orthonormal, and leaves U as it is.
        R = self.halves * (2 * Q.mT @ HQ + self.rate * (Q.mT @ Q - self.identity))
        ratios = _capped_exp(rho[..., None, :] - rho[..., None], _OVERSHOOT)
        return self.layout.pack(HQ - Q @ R, R.diagonal(0, -2, -1), R * self.strict * ratios @ T)

    def linear(self, scales: Array, s: float, flat: Array) -> Array:
        """Return HG, where U is G·diag(scales)·V."""
        G = flat.reshape(self.layout.d, -1)
        X = (root := G * scales) @ root.T
        return (self.H(X) @ G).ravel() if largest(X) < _LARGEST else np.nan * flat

    def jacobian(self, s: float, state: Array) -> Array:
        """Differentiate by complex steps, which is exact to rounding."""
        size = len(state)
        columns = np.empty((size, size))
        for block in blocks(size, 8 * max(self.loss.A.shape)):
            steps = np.eye(block.stop - block.start, size, block.start) * (1j * _IMAGINARY)
            columns[block] = self(s, state + steps).imag / _IMAGINARY
        return columns.T

    def H(self, X: Array) -> Array:
        """Return H, for one X or, to first order, for a batch of complex steps from one X."""
        A = self.loss.A
        if X.ndim == 2:
            descent = A.adjoint(self.loss.residual(X.ravel())).reshape(X.shape)
            return np.asarray(self.mu * (descent + descent.T))
        change = A.adjoint(A.apply(X.imag.reshape(len(X), -1).T)).T.reshape(X.shape)
        return np.asarray(self.H(X[0].real) - 1j * self.mu * (change + change.mT))


def _capped_exp(exponent: Array, cap: float) -> Array:
    return np.asarray(np.exp(np.where(exponent.real < cap, exponent, cap)))


class FactorSteps:
    """The solver's steps, each with its interpolant and the V in force."""

    def __init__(self, start: Factors, mu: float) -> None:
        self.start, self.mu, self.layout = start, mu, Layout(*start.Q.shape)
        self.ends, self.last_explicit = [0.0], 0.0
        self.interpolants: list[tuple[Any, Array]] = []

    def nodes(self) -> Array:
        """Return the ends and the middles of the steps, which are long for their high order."""
        return np.interp(np.arange(2 * len(self.ends) - 1) / 2, range(len(self.ends)), self.ends)

    def factors(self, s: Array) -> Factors:
        """Return the factors at each of a vector of times."""
        start = self.start
        states = np.tile(self.layout.pack(start.Q, start.rho, start.T), (len(s), 1))
        V = np.tile(start.V, (len(s), 1, 1))
        indices = np.searchsorted(self.ends, s)
        for index in np.unique(indices[indices > 0]):
            chosen = indices == index
            interpolant, V[chosen] = self.interpolants[index - 1]
            states[chosen] = interpolant(s[chosen]).T
        return Factors(*self.layout.unpack(states), V)

    def primal(self, s: Array) -> Array:
        root = self.factors(s).root()
        return np.asarray(root @ root.mT).reshape(len(s), -1)

    def __call__(self, s: Array) -> Array:
        """Return the dual, log(X) / 4μ."""
        svd = self.factors(s).decomposed()
        return np.asarray(svd.Q * svd.rho[:, None] @ svd.Q.mT).reshape(len(s), -1) / (2 * self.mu)

    def weights(self, s: Array) -> Array:
        factors = self.factors(s)
        return np.asarray(factors.root() @ factors.V)


@dataclass(frozen=True)
class _Linear:
    """The state of `Layout`, from that of G, which `read` gives for a vector of times."""

    read: Any
    rho: Array
    layout: Layout

    def __call__(self, s: Array) -> Array:
        return self.state(self.read(s).T).T

    def state(self, flat: Array) -> Array:
        Q, R = np.linalg.qr(flat.reshape(*flat.shape[:-1], self.layout.d, -1))
        diagonal = R.diagonal(0, -2, -1)
        ratios = np.exp(np.minimum(self.rho - self.rho[:, None], 0.0))
        rho, T = self.rho + np.log(np.abs(diagonal)), R / diagonal[..., None] * ratios
        return self.layout.pack(Q * np.sign(diagonal)[..., None, :], rho, T)


def extend(steps: FactorSteps, loss: Datafit, horizon: float, accuracy: float) -> Iterator[float]:
    """Yield the ends of steps to the horizon, with a local error of `accuracy` in the state.

    A Jacobian costs an evaluation for each unknown, and BDF needs dozens of them. So as many steps
    as there are unknowns are explicit, and BDF takes over only a flow that needs more, if its
    Jacobian fits in memory. LSODA would switch by itself, but before SciPy 1.17 all threads share
    its state, and its failures warn.
    """
    from scipy.integrate import BDF, DOP853

    factors, layout, s, step = steps.start, steps.layout, 0.0, 0.0
    field, state = Field(loss, steps.mu, factors), layout.pack(factors.Q, factors.rho, factors.T)
    explicit_steps = len(state) if len(state) ** 2 <= MAX_ENTRIES else math.inf

    def jacobian(*_: Any) -> Array:
        # Not at BDF's trial point: one from an overshoot is so large that any step seems solved.
        return field.jacobian(s, state)

    while s < horizon:
        begun, state = s, layout.pack(factors.Q, factors.rho, factors.T)
        first = min(horizon - s, max(accuracy / (field.rate or 1.0), _RESOLUTION * s))
        options: dict[str, Any] = {"first_step": first, "rtol": _RESOLUTION, "atol": accuracy}
        if is_explicit := len(steps.ends) <= explicit_steps:
            options["first_step"] = min(max(step, first), horizon - s)
            rate = partial(field.linear, np.exp(factors.rho))
            solver = DOP853(rate, s, factors.Q.ravel(), horizon, **options)
        else:
            solver = BDF(field, s, state, horizon, jac=jacobian, **options)
        is_balanced = True
        while s < horizon and is_balanced and _has_stepped(solver):
            s, step, read = solver.t, solver.step_size, solver.dense_output()
            if is_explicit:
                state = (read := _Linear(read, factors.rho, layout)).state(solver.y)
                growth = largest(layout.unpack(state)[1] - factors.rho)
                is_balanced = max(growth, math.log(largest(solver.y))) <= math.log(_IMBALANCE)
                is_balanced &= len(steps.ends) < explicit_steps
                steps.last_explicit = s
            else:
                is_balanced = layout.is_balanced(state := solver.y.copy())
            # In this order the steps are whole wherever an interrupt comes.
            steps.interpolants.append((read, factors.V))
            steps.ends.append(s)
            yield s
        if s == begun:
            raise ConvergenceError(
                f"The factorisation could not be integrated past s = {s:.6g}: it changes faster "
                "than the rounding of the time can follow."
            )
        factors = Factors(*layout.unpack(state), factors.V).decomposed()


def _has_stepped(solver: Any) -> bool:
    """Take a step, and return whether it is one to keep."""
    with np.errstate(all="ignore"):
        solver.step()
    return bool(solver.status != "failed" and np.isfinite(solver.y).all())


def unresolved_instability(steps: FactorSteps, loss: Datafit) -> float | None:
    """Return a time at which a step τ had τ·Re λ > 1, for an eigenvalue λ of the Jacobian.

    Long implicit steps damp a perturbation that is below their tolerance, even one that should
    grow, so finer runs can agree on a wrong flow. Entries that are exactly zero have none.
    """
    field, nodes = Field(loss, steps.mu, steps.start), np.array(steps.ends)
    lengths, implicit = np.diff(nodes), np.flatnonzero(nodes[1:] > steps.last_explicit)
    for stretch in filter(len, np.array_split(implicit, _STRETCHES)):
        step = stretch[lengths[stretch].argmax()]
        s = nodes[step] + lengths[step] / 2
        # The curvature of the loss only stabilises, so nothing grows faster than 2‖H‖.
        X = steps.primal(np.array([s])).reshape(field.layout.d, -1)
        if 2 * np.linalg.norm(field.H(X), 2) * lengths[step] <= 1:
            continue
        state = steps.interpolants[step][0](s)
        jacobian = field.jacobian(s, state)[np.ix_(state != 0, state != 0)]
        growth = np.linalg.eigvals(jacobian).real.max()
        if growth * lengths[step] > 1 and growth > _SPURIOUS * largest(jacobian):
            return float(s)
    return None
