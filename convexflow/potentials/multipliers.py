"""The mirror map of h + g, for a smooth h and a g in standard form, by Newton's method.

Write g(x) = min {k(u) : Gx + Fu = e}, where k has a prox. The maximiser of ⟨w, x⟩ − h(x) − g(x) is
x = ∇h*(w + Gᵀy), at the multipliers y for which the residual

    r(y) = G∇h*(w + Gᵀy) + Fu − e,   with u = prox_tk(centre + tFᵀy),

is zero while u = centre. For a fixed centre, r is the gradient of a convex function with Hessian
G∇²h*Gᵀ + tF(∇prox)Fᵀ. Moving the centre to u is a proximal point step. Bounds that dom h implies
are dropped, so on a transport polytope there is no u, and y are the potentials of Sinkhorn.

Each solve starts from the nearest of the last few, and a far one goes by continuation in w.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs

from convexflow.accuracy import POLYHEDRAL
from convexflow.deadline import check_time
from convexflow.inputs import EPSILON, Array, largest, require_size
from convexflow.numerics.linalg.breakdown import sparse_lu
from convexflow.numerics.newton.search import line_search
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, SOLVED
from convexflow.operators import LinearMap
from convexflow.potentials.coupling import Coupling
from convexflow.potentials.description import Rows
from convexflow.potentials.jacobians import Diagonal, Jacobian, jitter


@dataclass(frozen=True)
class MultiplierSettings:
    # t = stiffness·‖G∇²h*Gᵀ‖ for unit columns of F. A move of the centre divides the error by it,
    # and it multiplies the rounding error of u.
    stiffness: float = 1e3
    # A factor is kept while each step with it divides ‖r‖ by at least 1 / contraction.
    contraction: float = 0.1
    # The line search stops at |φ′(s)| ≤ flat·|φ′(0)|, or at the first s above longest.
    flat: float = 0.25
    longest: float = 16.0
    # A prediction is given up if ‖x‖ > overshoot·(the last x, or its linear change).
    overshoot: float = 100.0
    # The iterations from a prediction, and from y = 0.
    iterations: int = 40
    first_iterations: int = 400
    # An error that `patience` fresh factors do not halve is that of the data or of an oracle. With
    # blocks, which may iterate, it may be as large as `small`.
    small: float = 1e-5
    patience: int = 4
    # The steps of a continuation. Each success triples the next, so they span the range of floats.
    max_continuations: int = 700
    # The solutions that are kept: those at the nodes and checks of two collocation steps.
    memory: int = 32
    # A prediction uses the nearest `secants` of them, as judged on about `probes` entries of w.
    secants: int = 6
    probes: int = 256
    # A step may always move w + Gᵀy by least_radius·weight: as many e-folds of an entropy.
    least_radius: float = 10.0
    # A sparse Hessian of more rows gets a sparse factor.
    max_dense_rows: int = 500


@dataclass(frozen=True)
class Core:
    """The smooth part h. `weight` is the unit of w, and ∇h* is finite at `neutral`."""

    mirror_rows: Rows
    jacobian: Callable[[Array, Array], Jacobian]
    weight: float
    neutral: Array
    # With a ridge, x is a prox of gain·w, and has the rounding of that.
    gain: float = 0.0


@dataclass(frozen=True)
class _Linearised:
    """J = ∇²h*, the inverse of the Hessian, `level` ≈ ‖GJGᵀ‖, and the rounding error of r."""

    J: Jacobian
    solve: Callable[[Array], Array]
    level: float
    noise: float


@dataclass
class Point:
    """An iterate. `size` is that of the terms of r, and `error` is relative to it."""

    w: Array
    y: Array
    centre: Array
    t: float
    x: Array
    u: Array
    r: Array
    size: float = 0.0
    error: float = math.inf
    linearised: _Linearised | None = field(default=None, repr=False)


class Multipliers:
    """The solver for one h + g. It keeps warm starts. NumPy's warnings must be off."""

    def __init__(
        self, core: Core, coupling: Coupling, settings: MultiplierSettings | None = None
    ) -> None:
        self._core, self._c, self._settings = core, coupling, settings or MultiplierSettings()
        self._known: deque[Point] = deque(maxlen=self._settings.memory)
        # Where the solution is 0, its terms give no size.
        self._least = EPSILON**2 * largest(core.mirror_rows(core.neutral[None]))
        self._slope = largest(coupling.cost)
        # The least radius of a step of y, and the entries of w that tell which solutions are near.
        self._unit = self._settings.least_radius * coupling.reach * core.weight
        self._probe = slice(None, None, (1 + len(core.neutral) // self._settings.probes) | 1)
        self._first = self._start()
        # Whether x was running away when the last continuation failed.
        self.has_diverged = False

    @property
    def is_feasible(self) -> bool:
        """Whether any point was found in dom h ∩ dom g."""
        return self._first is not None

    def solve(self, w: Array) -> Point | None:
        """Return the solution at a flat w, or None if none is found."""
        if self._first is None or not np.isfinite(w).all():
            return None
        w = w + self._c.tilt
        near = self._nearest(w)
        # A far solution would leave the rounding of its own multipliers.
        is_warm = bool(near) and largest(near[0].w - w) <= largest(self._first.w - w)
        found = self._continue(near, w) if is_warm else None
        if (found := found or self._continue([self._first], w)) is not None:
            self._known.append(found)
        return found

    def _nearest(self, w: Array) -> list[Point]:
        if not self._known:
            return []
        known, probe = list(self._known), self._probe
        distances = np.abs(np.array([point.w[probe] for point in known]) - w[probe]).max(axis=1)
        return [known[k] for k in distances.argsort(kind="stable")[: self._settings.secants]]

    def mirror_rows(self, rows: Array) -> Array:
        points = np.full(rows.shape, np.nan)
        for point, w in zip(points, rows, strict=True):
            if (found := self.solve(w)) is None:
                break
            point[:] = found.x
        return points

    def jacobian(self, w: Array) -> Jacobian:
        """Return J − JGᵀH⁻¹GJ, for the Hessian H in y."""
        if (found := self.solve(w)) is None:
            return Diagonal(np.zeros(len(w)))
        known, c = self._linearise(found, 0.0), self._c

        def apply(rows: Array) -> Array:
            moves = known.J.apply(rows)
            return moves - known.J.apply((c.GT @ known.solve(c.G @ moves.T)).T)

        return Jacobian(apply)

    def _start(self) -> Point | None:
        c, w = self._c, self._core.neutral
        y, centre = np.zeros(len(c.e)), np.zeros(len(c.lower)).clip(c.lower, c.upper)
        level = self._linearise(self._at(w, y, centre, 1.0), 1.0).level
        start = self._at(w, y, centre, self._settings.stiffness * level)
        return self._newton(start, None, self._unit, self._settings.first_iterations)

    def _predict(self, near: list[Point], w: Array) -> Point:
        """Combine the secants from the first solution to the others, and go on by the tangent.

        Only secants move a multiplier whose entries of x have underflowed.
        """
        (at, *others), c, probe = near, self._c, self._probe
        y, change, known = at.y, w - at.w, at.linearised
        assert known is not None
        if others:
            secants = np.array([point.w[probe] for point in others]) - at.w[probe]
            weights = np.linalg.lstsq(secants.T, change[probe], rcond=DOUBTFUL)[0]
            move = weights @ (np.array([point.y for point in others]) - at.y)
            # Nothing would correct an error that grew along dependent rows.
            if largest(move) <= self._settings.longest * c.reach * largest(change):
                y, change = y + move, change + c.GT @ move
        return self._at(w, y - known.solve(c.G @ known.J.apply(change[None])[0]), at.u, at.t)

    def _continue(self, near: list[Point], w: Array) -> Point | None:
        """Follow the segment from the first of some solutions to w, by prediction and Newton."""
        start, done, step = near[0], 0.0, 1.0
        for _ in range(self._settings.max_continuations):
            target = w if done + step >= 1 else start.w + (done + step) * (w - start.w)
            at, guess, found = near[0], self._predict(near, target), None
            known, change = at.linearised, target - at.w
            assert known is not None
            reach = self._settings.overshoot * max(at.size, known.level * largest(change))
            is_near = np.isfinite(guess.r).all() and largest(guess.x) <= reach
            if is_near and not self._has_passed_pole(at, guess, known):
                radius = max(self._unit, largest(change))
                found = self._newton(guess, known, radius, self._settings.iterations)
            if found is None:
                step = min(step, 1 - done) / 4
                if step * largest(w - start.w) <= SOLVED * max(largest(at.w), self._core.weight):
                    break
            elif target is w:
                return found
            else:
                near, done, step = [found, at], done + step, 3 * step
        self.has_diverged = self._settings.small * largest(at.x) > start.size
        return None

    def _at(self, w: Array, y: Array, centre: Array, t: float) -> Point:
        c = self._c
        x = self._core.mirror_rows((w + c.GT @ y)[None])[0]
        r, u, size = c.G @ x - c.e, centre, max(largest(x), c.size, self._least)
        # At w = 0, x has the rounding of the slopes of g that cancel there.
        size = max(size, self._core.gain * max(largest(w), self._settings.small * self._slope))
        if not math.isfinite(size + r.sum()):
            return Point(w, y, centre, t, x, u, np.full(len(r), np.inf))
        if len(u):
            u = c.prox(centre + t * (c.FT @ y - c.cost), t)
            r, size = r + c.F @ u, max(size, largest(u))
        return Point(w, y, centre, t, x, u, r, size)

    def _has_passed_pole(self, old: Point, new: Point, known: _Linearised) -> bool:
        """An entry that sets out away from zero and ends beyond it has gone through a pole."""
        if not (flips := new.x * old.x < 0).any():
            return False
        heading = known.J.apply((new.w - old.w + self._c.GT @ (new.y - old.y))[None])[0]
        change = np.abs(new.x - old.x)
        return bool(
            (flips & (heading * old.x > 0) & (change > self._settings.small * old.size)).any()
        )

    def _newton(
        self, at: Point, known: _Linearised | None, radius: float, iterations: int
    ) -> Point | None:
        """Return a solution. The ridge ‖r‖ / radius keeps each step of y within about radius."""
        settings, best, idle, is_stale = self._settings, at, 0, known is None
        small = settings.small if self._c.has_blocks else POLYHEDRAL.warn_above
        for _ in range(iterations):
            check_time()
            if not math.isfinite(residual := largest(at.r)):
                break
            if is_fresh := is_stale or known is None:
                known = self._linearise(at, residual / radius)
            assert known is not None
            # The point is exact for a cost of u that is off by (u − centre) / t.
            move = largest(at.u - at.centre)
            error = max(residual, move * known.level / at.t)
            at.error, at.linearised = error / (at.size or 1.0), known
            if error <= known.noise + FORMULA * at.size:
                if is_fresh or error <= SOLVED * at.size:
                    return at
                # The noise of an old factor is no evidence.
                is_stale = True
                continue
            idle = 0 if at.error < best.error / 2 else idle + is_fresh
            best = at if at.error < best.error else best
            # Where h has no curvature ∇h* is infinitely steep, and J understates the noise.
            noise = min(settings.patience * known.noise, math.sqrt(settings.small) * best.size)
            is_noise = best.error * best.size < noise
            if idle >= settings.patience and (best.error < small or is_noise):
                return best
            if residual <= max(known.noise, settings.contraction * move):
                t = settings.stiffness * known.level
                is_stale = not settings.contraction < t / at.t < 1 / settings.contraction
                at = self._at(at.w, at.y, at.u, t if is_stale else at.t)
                continue
            moved = self._search(at, known, step := -known.solve(at.r))
            # The radius follows the steps that the line search allows.
            taken, whole = largest(moved.y - at.y), largest(step)
            radius = max(2 * taken, self._unit if taken < whole / 2 else radius)
            at, is_stale = (
                moved,
                largest(moved.r) > max(settings.contraction * residual, known.noise),
            )
        return best if best.error < small else None

    def _search(self, at: Point, known: _Linearised, step: Array) -> Point:
        """Return a point along the step at which the slope of the dual objective is nearly flat."""
        unit, seen = step / (largest(step) or 1.0), {0.0: at}
        first, noise = float(unit @ at.r), known.noise * float(np.abs(unit).sum())

        def slope(length: float) -> float:
            new = seen[length] = self._at(at.w, at.y + length * step, at.centre, at.t)
            found = float(unit @ new.r)
            # r is monotone, so a fall means a formula that is used outside its domain.
            if not first - noise <= found < math.inf or self._has_passed_pole(at, new, known):
                return math.inf
            return max(found, 0.0) if length > self._settings.longest else found

        if not first < 0:
            return at
        flat = -self._settings.flat * first
        return seen[line_search(slope, (first, slope(1.0)), (-flat - noise, flat + noise))]

    def _linearise(self, at: Point, ridge: float) -> _Linearised:
        c, settings = self._c, self._settings
        v, rows = at.w + c.GT @ at.y, len(at.y)
        rounding = EPSILON * (np.abs(at.w) + c.magnitudes.T @ np.abs(at.y) + self._core.weight)
        J = self._core.jacobian(v, rounding)
        H: Any
        if isinstance(J, Diagonal) and not J.centred:
            H = c.weighted_gram(J.d)
        else:
            require_size((rows, rows), "The mirror map of this sum")
            H = J.gram(LinearMap(c.G)) if rows else np.zeros((0, 0))
        shaken = J.apply((rounding * np.sign(jitter(len(v))))[None])[0]
        noise = largest(c.magnitudes @ (np.abs(shaken) + EPSILON * np.abs(at.x)))
        # Where h* is flat, the curvature is that of a secant.
        level = max(largest(H.diagonal()), at.size / max(self._core.weight, largest(v))) or 1.0
        if len(at.u):
            argument = at.centre + at.t * (c.FT @ at.y - c.cost)
            terms = np.abs(at.u) + at.t * (abs(c.FT) @ np.abs(at.y) + np.abs(c.cost))
            P = c.prox_jacobian(argument, at.u, at.t, at.size)
            H = H + at.t * (c.F @ (P @ c.FT))
            noise += EPSILON * largest(abs(c.F) @ np.where(c.is_moving(at.u), terms, np.abs(at.u)))
        # Rows may be dependent, and a whole row may have underflowed.
        ridges = SOLVED * np.abs(H.diagonal()) + max(ridge, EPSILON * level)
        if sparse.issparse(H) and rows > settings.max_dense_rows:
            matrix = sparse.csc_array(H + sparse.diags_array(ridges))
            solve = sparse_lu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
        elif rows:
            factor = dgetrf((H.toarray() if sparse.issparse(H) else H) + np.diag(ridges))[:2]
            solve = lambda right: dgetrs(*factor, right)[0]  # noqa: E731
        else:
            solve = np.copy
        return _Linearised(J, solve, level, 4 * noise)
