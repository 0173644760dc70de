"""Linear programmes, minimisers and flows by walks on a presolved lifting, not yet checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from convexflow.inputs import Array, largest, norm, require_size
from convexflow.losses import Datafit
from convexflow.numerics.active_set.equalities import Groups, weighted_equalities
from convexflow.numerics.active_set.presolve import Reduced, presolve
from convexflow.numerics.active_set.start import Start, find_start, signing_multipliers
from convexflow.numerics.active_set.system import Costs, System, Vertices, composed_sizes
from convexflow.numerics.active_set.walk import Past, Walk
from convexflow.numerics.claims import Optimum, Query
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.tolerances import ROUNDING, SHORT_SUM, SOLVED, STACKED
from convexflow.operators import LinearMap


@dataclass(frozen=True)
class Flow:
    """A walk in the variables of `form`, and the multipliers of its equalities at the start."""

    form: Reduced
    walk: Walk
    first_multipliers: Array

    def multipliers(self, states: Array) -> Array:
        """Return those of the equalities of `form` at each row of `states`, or at one state."""
        weights = self.walk.system.weights
        return np.asarray(self.first_multipliers + weights * states[..., : len(weights)])


class ActiveSet:
    """The active-set method on one lifting. It keeps no state, so threads may share it."""

    def __init__(self, lifting: Lifting, *, eliminate: bool) -> None:
        self._form = presolve(lifting, eliminate=eliminate)
        self._groups = Groups.of(self._form)

    def solve(self, query: Query) -> Optimum:
        """Answer in the variables of the lifting, or raise `Infeasible` or `Unbounded`."""
        form, loss, source = self._form, query.loss, self._form.source
        costs = source.L.T @ query.w - source.cost
        if loss is None:
            with self._form.postsolved():
                start = self._start(query.w, query.tol)[0]
            return Optimum(form.variables(start.u), form.multipliers(start.y, costs))
        if query.tilt is None:
            flow = self.flow(loss, query.w, query.tol)
            walk, segment = flow.walk, flow.walk.run(lambda segment: True)
            m = walk.system.equalities
            y, y_loss = flow.first_multipliers, walk.system.weights * segment.velocity[:m]
            pull = loss.A.adjoint(segment.velocity[m:])
        else:
            z = self._dual_point(loss, query.tilt)
            moved = loss.with_target(loss.b - z)
            terms = loss.A.column_norms * norm(z)
            flow = self.flow(moved, query.tilt + loss.A.adjoint(z), 0.0, terms)
            walk, segment = flow.walk, flow.walk.settle()
            y, y_loss = np.zeros(len(form.e)), flow.multipliers(segment.state)
            pull = query.tilt + loss.A.adjoint(z + segment.state[len(y) :])
        u, y = form.variables(walk.point(segment)), form.multipliers(y, costs)
        return Optimum(u, y, form.multipliers(y_loss, source.L.T @ pull))

    def flow(
        self,
        loss: Datafit,
        w0: Array,
        tol: float = 0.0,
        terms: Array | None = None,
        past: Callable[[Reduced], Past] | None = None,
    ) -> Flow:
        """Return the flow from w0, not yet run.

        With `tol`, costs within that of zero, relative to the largest entry of w0, start tied.
        `terms` are the sizes of what was added up to give w0, for a walk that is to `settle`.
        `past` gives the segments that are known already, in the presolved variables.
        """
        with self._form.postsolved():
            start, vertices = self._start(w0, tol, terms)
        system = self._stacked(loss, start.u, vertices)
        arguments = start.costs, start.parked, start.active, start.artificial
        known = None if past is None else past(self._form)
        return Flow(
            self._form, Walk(system, *arguments, whole=terms is not None, past=known), start.y
        )

    def _stacked(self, loss: Datafit, u: Array, vertices: Vertices) -> System:
        form, groups, A = self._form, self._groups, loss.A
        sizes = composed_sizes(A, form.L)
        fixed = A.apply(form.shift) if form.shift.any() else np.zeros(len(loss.b))
        size = norm(loss.b) + norm(A.column_norms * form.shift)
        equalities, extents = weighted_equalities(form, groups, sizes, u, size, vertices)
        extents = np.where(extents > 0, extents, np.inf)
        return replace(
            equalities,
            target=np.concatenate([equalities.target, loss.b - fixed]),
            target_size=equalities.target_size + size,
            rounding=STACKED if len(form.e) or form.solved else ROUNDING,
            extents=extents[groups.variables] if len(form.e) else None,
            hard=True,
            image=(A, form.L),
            image_sizes=sizes,
            from_gram=loss.from_gram,
        )

    def _dual_point(self, loss: Datafit, tilt: Array) -> Array:
        """Return a z for which tilt + Aᵀz exposes a face. If there is none, a ray has ALu = 0."""
        form = self._form
        if np.isfinite(form.lower).all() and np.isfinite(form.upper).all():
            return np.zeros(len(loss.b))
        system = self._stacked(loss, np.clip(0.0, form.lower, form.upper), self._vertices())
        require_size((len(system.target), len(form.kept)), "A tilted loss on this set")
        columns = sparse.csc_array(system.columns(np.arange(len(form.kept))).T)
        rows = replace(system, top=LinearMap(columns), hard=False, image=None, image_sizes=0.0)
        with self._form.postsolved():
            multipliers = signing_multipliers(rows, self._costs(tilt, SOLVED, None)[0])[0]
        return multipliers[len(form.e) :]

    def _vertices(self) -> Vertices:
        return Vertices(
            tuple(b for b in self._form.blocks if b.kind == "cone"), len(self._form.kept)
        )

    def _costs(self, w: Array, tol: float, terms: Array | None) -> tuple[Costs, Array]:
        """Return the costs of w, and by how much each may have the wrong sign."""
        form = self._form
        values, size, leeway = -form.cost, form.cost_size, np.zeros(len(form.cost))
        sizes = np.abs(w) if terms is None else np.abs(w) + terms
        if sizes.any():
            spread = LinearMap(abs(form.L.matrix))
            whole = spread.adjoint(np.full(len(w), largest(sizes)))
            values = values + form.L.adjoint(w)
            # With no tol each entry of w is taken at its word, since its units may be its own.
            # Only a wrong sign is forgiven relative to the largest entry.
            size = size + (whole if tol else spread.adjoint(sizes))
            leeway = (STACKED if terms is None else SOLVED) * whole
        least = SOLVED if form.solved else SHORT_SUM
        return Costs(values, size, max(least, tol)), leeway

    def _start(self, w: Array, tol: float, terms: Array | None = None) -> tuple[Start, Vertices]:
        form, groups, vertices = self._form, self._groups, self._vertices()
        costs, leeway = self._costs(w, tol, terms)
        # An entry of w that is only rounding error must not lower the weights.
        anchors = np.where(costs.size > leeway, costs.size, 0.0)
        nearest = np.clip(0.0, form.lower, form.upper)
        equalities = weighted_equalities(form, groups, anchors, nearest, 0.0, vertices)[0]
        coupled = groups.having(anchors > 0)[groups.variables]
        priced = groups.having(costs.size > 0)[groups.rows]
        return find_start(equalities, costs, leeway, coupled, priced), vertices
