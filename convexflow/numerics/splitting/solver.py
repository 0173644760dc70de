"""The implicit step on the set {Lu + shift : Eu = e, u ∈ U}, where U has a quick projection.

Both flows' steps minimise a quadratic f over the equalities and U: the limiting flow's in x, and
the inverse flow's as its dual, in z. Douglas–Rachford splitting, which is ADMM, iterates

    u = Π_U(p),   ũ = prox_γf(2u − p),   p ← p + (ũ − u),

and λ = (p − u) / γ is normal to U at u. The prox is ũ = q + Gν, with (c·FᵀF + GᵀG)ν = t − Gᵀq:

    flow       Gᵀ        F    c          ν          t                         q
    limiting   [AL; E]   I    1 / (γτ)   γ(Δz, y)   (b − A·shift, e)          2u − p + γLᵀw
    inverse    [L; E]    A    τ / γ      γ(x, y)    (w + τAᵀb − shift, e)     2u − p

So one factor serves all the steps with the same c, whatever their τ.

Another loss is replaced by its `Majorant` ½κ‖Ax − b‖². Then τκ stands for τ, and the iteration runs
on (p, √(γτκ)·b), in whose norm it still lengthens no difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from convexflow.deadline import check_time
from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.losses import Datafit
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.linalg.anderson import Anderson
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.proximal.model import Piece, block_prox, composed, lifting_scales
from convexflow.numerics.splitting import lag
from convexflow.numerics.splitting.majorant import Majorant, Stall, residual
from convexflow.numerics.splitting.system import System
from convexflow.numerics.steps import Step
from convexflow.operators import LinearMap

# A free variable is scaled by _FREE, so that it all but leaves the iteration for the linear system.
_FREE = 30.0
# The usual c·‖F‖² / ‖G‖². Each gave the least error for its iterations, to a factor of 2.
# In a limiting flow, as on spectrahedra, with the mean gain of G on the equalities:
_LIMITING = 24.0
# In an inverse flow with G = I, as for low-rank matrices:
_INVERSE = 0.35
# In an inverse flow with another G, whose small singular values magnify a residual, as on pictures:
_COUPLED = 0.025
# c = usual·2^exponent, with |exponent| ≤ _MAX_EXPONENT: past that, rounding would hide one term.
_MAX_EXPONENT = 30
# c is balanced after _PATIENCE iterations, then ever more rarely, with |Δexponent| ≤ _MAX_CHANGE.
_PATIENCE, _MAX_CHANGE = 30, 3
# At iteration k a mixed point may multiply ‖r‖ by 1 + (1 + k / _FADING)⁻². With no such decay, p
# could run away.
_FADING = 10
# In a limiting flow, an error in the tilt has the weight _TILT_WEIGHT: it moves x only as far as
# the set's curvature lets it.
_TILT_WEIGHT = 0.25
# In a limiting flow the lag has one sign in step after step, so it counts _LAG_WEIGHT times.
_LAG_WEIGHT = 4.0
# A column shorter than _FAINT·(the longest) counts as none: it can hardly move the fit.
_FAINT = 1e-6
# The sizes of u and λ are taken from a solve to _GLIMPSE·accuracy.
_GLIMPSE = 30.0
_MOST_ITERATIONS = 5000


@dataclass(frozen=True)
class _Task:
    """A step's t, Lᵀw (in a limiting flow), τκ, κ and c. An error in Gᵀu is `leverage` of it in w.

    For another loss t has no term in b.
    """

    right: Array
    tilt: Array | None
    tau: float
    curvature: float
    exponent: int
    c: float
    gamma: float
    leverage: float

    @property
    def weight(self) -> float:
        return math.sqrt(self.gamma) * math.sqrt(self.tau)


@dataclass(frozen=True)
class _Iterate:
    """u = Π_U(p), the linear system's t − Gᵀq and ν, and the residual r = ũ − u with its length.

    For another loss p and r go on with b and its change, and `v` is the residual at `fitted`.
    """

    p: Array
    u: Array
    left: Array
    nu: Array
    r: Array
    length: float
    fitted: Array
    v: Array


class SplittingSolver:
    """It keeps nothing but factors between steps. A step's state is (u, λ, the exponent of c).

    For another loss the state has Ax before the exponent.

    With `prox`, the lifting is the whole space, and that prox takes the place of Π_U.
    """

    def __init__(
        self,
        lifting: Lifting,
        loss: Datafit,
        w0: Array,
        is_inverse: bool,
        prox: Callable[[Array, float], Array] | None = None,
    ) -> None:
        A, self._loss, self._w0, self._is_inverse = loss.A, loss, w0, is_inverse
        self._gain = largest(A.column_norms) or 1.0
        # The fixed variables move to the right-hand sides.
        is_fixed = lifting.lower == lifting.upper
        fixed = np.where(is_fixed, lifting.lower, 0.0)
        self._shift = lifting.shift + lifting.L @ fixed
        if is_inverse:
            lengths = np.where(A.column_norms > 0, A.column_norms / self._gain, 1.0)
            top = LinearMap(sparse.diags_array(1 / lengths) @ lifting.L).column_norms
        else:
            top = composed(A, lifting.L).column_norms
        is_free = np.isinf(lifting.lower) & np.isinf(lifting.upper)
        if prox is None:
            radii = [1.0 if b.kind == "set" else extent(b.atom) for b in lifting.blocks]
            scales, weights = lifting_scales(top, lifting, radii)
            self._pieces = [
                Piece(block.span, block_prox(block, radius, float(scales[block.start])))
                for block, radius in zip(lifting.blocks, radii, strict=True)
            ]
        else:
            scales, weights = np.ones(lifting.variables), np.ones(0)
            self._pieces = [Piece(slice(None), prox)]
        for piece in self._pieces:
            is_free[piece.span] = False
        if is_inverse:
            self._unit, self._even, self._spread = _inverse_units(A, lifting.L * scales)
        else:
            self._unit, self._even, self._spread = _limiting_units(top * scales)
        scales = np.where(is_free, _FREE, 1.0) * scales
        self._lower, self._upper = (
            np.where(is_fixed, 0.0, bound / scales) for bound in (lifting.lower, lifting.upper)
        )
        stretch = sparse.diags_array(np.where(is_fixed, 0.0, scales))
        self._L = LinearMap(lifting.L @ stretch)
        weights = self._unit * weights
        E = sparse.diags_array(weights) @ lifting.E @ stretch
        self._e = weights * (lifting.e - lifting.E @ fixed)
        b = loss.b if loss.is_quadratic else np.zeros(A.shape[0])
        if is_inverse:
            F, first, self._target = A, LinearMap(self._L.matrix.T), A.adjoint(b)
        else:
            F = LinearMap(sparse.eye_array(A.shape[0]))
            first = _transposed(composed(A, self._L.matrix))
            self._target = b - A.apply(self._shift)
        self._system = System(F, [first, LinearMap(E.T)] if len(self._e) else [first])
        diagonal = self._L.matrix.diagonal()
        is_square = self._L.shape[0] == self._L.shape[1] and not len(self._e)
        is_plain = is_square and diagonal.all() and self._L.matrix.nnz == len(diagonal)
        self._diagonal = diagonal if is_plain else None
        if is_inverse:
            gain, magnified = lag.in_inverse_flow(self._system, A, len(self._lower), self._even)
            # The error in w for a residual of 1, at c = `_even`. The usual c keeps that within 1.
            self._magnified = self._even * magnified / self._unit
            usual = _INVERSE if is_plain else _COUPLED / max(gain, 1.0)
            self._usual = usual / max(usual * self._magnified, 1.0)
            self.lag = self._magnified
        else:
            magnified = lag.in_limiting_flow(self._system, A, len(self._lower), self._even)
            gain = lag.mean_gain(self._system, A, is_free, self._even) / self._even
            self._usual = _LIMITING * (min(gain, 1.0) if gain > _FAINT**2 else 1.0)
            self._magnified = _LAG_WEIGHT * magnified / self._unit
            self.lag = 1.0

    def solve(
        self, z: Array, tau: float, accuracy: float, state: Array | None, *, may_fail: bool = False
    ) -> Step:
        """Take the step from z, to an error of about `accuracy` in each entry of w."""
        return self._solve(z, tau, accuracy, state, prefers_usual=True, may_fail=may_fail)

    def solve_first(self, tau: float, accuracy: float, state: Array | None) -> Step:
        """Take a step from z = 0 that is so short that it only minimises ℓ on the first face.

        In a limiting flow it is all but the linear problem max ⟨w0, x⟩. The usual γ, which grows
        like 1 / τ, would find its face slowly and magnify rounding. So γ starts as ‖u‖ / ‖λ‖.
        """
        z, size = np.zeros(self._loss.A.shape[0]), len(self._lower)
        if self._is_inverse:
            return self.solve(z, tau, accuracy, state)
        state = self.solve(z, tau, _GLIMPSE * accuracy, None).state if state is None else state
        assert state is not None
        ratio = norm(state[size : 2 * size]) / (norm(state[:size]) or math.inf)
        if not self._loss.is_quadratic:
            ratio /= Majorant(self._loss.terms, state[2 * size : -1]).curvature
        exponent = math.log2(max(ratio / (tau * self._even * self._usual), 1.0))
        step = self._solve(z, tau, accuracy, np.append(state[:-1], exponent), prefers_usual=False)
        assert step.state is not None
        step.state[-1] = 0.0
        return step

    def _solve(
        self, z: Array, tau: float, accuracy: float, state: Array | None,
        *, prefers_usual: bool, may_fail: bool = False,
    ) -> Step:  # fmt: skip
        loss, size = self._loss, len(self._lower)
        w = self._w0 + loss.A.adjoint(z)
        if self._is_inverse:
            top, tilt = w - self._shift + tau * self._target, None
        else:
            top, tilt = self._target, self._L.adjoint(w)
        if state is None:
            state = np.zeros(2 * size + 1 + (0 if loss.is_quadratic else len(z)))
        noise = accuracy / (tau * self._gain)
        above = None if loss.is_quadratic else Majorant(loss.terms, state[2 * size : -1], noise)
        curvature = 1.0 if above is None else above.curvature
        task = self._task(np.concatenate([top, self._e]), tilt, tau, curvature, state[-1])
        u, normal = state[:size], state[size : 2 * size]
        now = self._start(task, u, normal, above)
        mixing, check, stall = Anderson(len(now.p)), _PATIENCE, Stall(accuracy, may_fail)
        for count in range(_MOST_ITERATIONS):
            check_time()
            if above is not None:
                if not above.follows(now.fitted, now.v):
                    task = self._task(task.right, tilt, tau, above.curvature, task.exponent)
                    now = self._start(task, u, normal, above)
                    mixing.forget()
                    continue
                u, normal = now.u, (now.p[:size] - now.u) / task.gamma
                accuracy = stall.accuracy(now.length * math.sqrt(task.curvature / task.gamma))
            if self._is_solved(task, now, accuracy):
                return self._step(task, now, z)
            if count >= check:
                task, now = self._balanced(task, now, prefers_usual)
                check += check // 2
                mixing.forget()
                if not now.length < math.inf:
                    continue
            image = now.p + now.r
            p = mixing.mixed(image, now.r, now.length) if now.length else image
            trial = self._at(task, p, now.nu)
            longest = (1 + (1 + count / _FADING) ** -2) * now.length
            if p is not image and not trial.length <= longest:
                # The plain iteration never lengthens r.
                mixing.forget()
                trial = self._at(task, image, now.nu)
            now = trial
        raise ConvergenceError(
            f"{_MOST_ITERATIONS} iterations of splitting did not solve a step as well as tol asks. "
            "Raise tol, or scale the columns of A alike; and check that the set is not empty and "
            "that w0 is a valid start."
        )

    def _task(
        self, right: Array, tilt: Array | None, tau: float, curvature: float, exponent: float
    ) -> _Task:
        exponent = min(max(round(exponent), -_MAX_EXPONENT), _MAX_EXPONENT)
        ratio = self._usual * 2.0**exponent
        c, tau = self._even * ratio, tau * curvature
        gamma = tau / c if self._is_inverse else 1 / (tau * c)
        return _Task(right, tilt, tau, curvature, exponent, c, gamma, self._leverage(tau, ratio))

    def _leverage(self, tau: float, ratio: float) -> float:
        # r shifts u, and r / γ shifts λ. One is in the units of w, and the other in those of x.
        if self._is_inverse:
            return max(1 + 2 * ratio * self._spread, ratio * self._magnified)
        return tau * max(self._gain * (1 + ratio * _TILT_WEIGHT * self._spread), self._magnified)

    def _start(self, task: _Task, u: Array, normal: Array, above: Majorant | None) -> _Iterate:
        p = u + task.gamma * normal
        p = p if above is None else np.concatenate([p, task.weight * above.target])
        return self._at(task, p, np.zeros(len(task.right)))

    def _at(self, task: _Task, whole: Array, start: Array) -> _Iterate:
        A, p, b = self._loss.A, whole[: len(self._lower)], whole[len(self._lower) :]
        u = np.minimum(np.maximum(p, self._lower), self._upper)
        for piece in self._pieces:
            u[piece.span] = piece.prox(p[piece.span], task.gamma)
        # q − u
        inward = u - p if task.tilt is None else u - p + task.gamma * task.tilt
        left = task.right - self._system.gather(u + inward)
        if len(b):
            b = b / task.weight
            top = task.tau * A.adjoint(b) if self._is_inverse else b
            left[: len(top)] += top
        nu = self._system.solve(task.c, left, start)
        r = inward + self._system.spread(nu)
        if not len(b):
            return _Iterate(whole, u, left, nu, r, norm(r), b, b)
        y = (
            A.apply(nu[: A.shape[1]]) / task.gamma
            if self._is_inverse
            else b - task.c * nu[: len(b)]
        )
        v = residual(self._loss.terms, y)
        with np.errstate(all="ignore"):
            r = np.concatenate([r, task.weight * (y + v / task.curvature - b)])
        return _Iterate(whole, u, left, nu, r, norm(r), y, v)

    def _is_solved(self, task: _Task, now: _Iterate, accuracy: float) -> bool:
        allowed = accuracy / task.leverage
        if largest(now.r[: len(now.u)]) * self._unit > allowed:
            return False
        if len(now.v) and largest(self._model_error(task, now)) > accuracy:
            return False
        # A large c magnifies r through λ, but not the defect of the linear system.
        least = accuracy / self._leverage(task.tau, self._usual)
        return self._defect(task, now) <= max(allowed, least)

    def _model_error(self, task: _Task, now: _Iterate) -> Array:
        """Return the difference in w between a step with the majorant's residual and the loss's."""
        return task.tau / task.weight * self._loss.A.adjoint(now.r[len(now.u) :])

    def _defect(self, task: _Task, now: _Iterate) -> float:
        """Return the residual of the linear system, which conflicting equalities keep large."""
        return largest(now.left - self._system.apply(task.c, now.nu))

    def _balanced(self, task: _Task, now: _Iterate, prefers_usual: bool) -> tuple[_Task, _Iterate]:
        """Move c to where the two residuals of ADMM, Δu / γ and γΔλ, count alike."""
        size, move = len(now.u), self._at(task, now.p + now.r, now.nu).u - now.u
        floor = EPSILON * now.length or 1.0
        excess = math.log2((norm(move) + floor) / (norm(now.r[:size] - move) + floor))
        excess += task.exponent * prefers_usual
        change = min(max(int(excess / 2), -_MAX_CHANGE), _MAX_CHANGE)
        other = self._task(
            task.right, task.tilt, task.tau / task.curvature, task.curvature, task.exponent - change
        )
        factor = other.gamma / task.gamma
        p = np.append(now.u + factor * (now.p[:size] - now.u), math.sqrt(factor) * now.p[size:])
        return other, self._at(other, p, factor * now.nu)

    def _step(self, task: _Task, now: _Iterate, z: Array) -> Step:
        size, gamma = len(now.u), task.gamma
        p, loss = now.p[:size], self._loss
        normal = (p - now.u) / gamma
        if self._is_inverse:
            x = now.nu[: len(self._shift)] / gamma
            move = task.tau * loss.residual(x) if loss.is_quadratic else None
            # λ has the exact zeros and rank of a normal, which the linear system's x has not.
            x = x if self._diagonal is None else normal / self._diagonal
        else:
            x, move = self._L.apply(now.u) + self._shift, now.nu[: len(z)] / gamma
        # (u, λ) has no gap, and the step is exact for (u + r, λ − r / γ).
        length = now.length + self._defect(task, now) / self._unit + EPSILON * norm(p)
        gap = 2 * length * (norm(normal) + (norm(now.u) + length) / gamma)
        if move is None or len(now.v):
            # With the loss's own residual, the next step makes up for the error of this one.
            move = task.tau / task.curvature * now.v
        # The next step starts a factor of 2 nearer to the usual c.
        exponent = task.exponent - np.sign(task.exponent)
        return Step(x, z + move, gap, state=np.concatenate([now.u, normal, now.fitted, [exponent]]))


def _inverse_units(A: LinearMap, L: Any) -> tuple[float, float, float]:
    """Return the size of a column of G, the c that makes both terms alike, and their unevenness.

    A residual r is one of r / (γ‖Lᵢ‖) in xᵢ, and so of c·r‖Aᵢ‖² / ‖Lᵢ‖ in wᵢ.
    """
    unit = largest(LinearMap(L).column_norms) or 1.0
    rows = LinearMap(L.T).column_norms
    used = rows > _FAINT * unit
    balance = (norm(rows) or 1.0) / (norm(A.column_norms) or 1.0)
    spread = largest((balance * A.column_norms[used]) ** 2 / rows[used]) / unit
    return unit, balance**2, spread


def _limiting_units(columns: Array) -> tuple[float, float, float]:
    """Return the same from the norms of the columns of AL. A tilt moves a short one the most."""
    unit = largest(columns) or 1.0
    return unit, unit**2, unit / float(columns[columns > _FAINT * unit].min(initial=unit))


def _transposed(B: LinearMap) -> LinearMap:
    if B.is_dense or B.is_sparse:
        return LinearMap(B.matrix.T)
    return LinearMap(LinearOperator(B.shape[::-1], B.adjoint, B.apply, dtype=float))
