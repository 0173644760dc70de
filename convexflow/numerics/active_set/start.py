"""The start of a flow: a vertex of the face that w0 exposes, with multipliers that prove it.

This linear programme takes two walks. One finds multipliers that give every cost its right sign,
and the other is the flow of ½‖Eu − e‖², which keeps those signs and ends on the equalities.
The method is our own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from convexflow.inputs import Array, Indices, Mask, largest, norm
from convexflow.numerics.active_set.system import Costs, System
from convexflow.numerics.active_set.walk import Walk
from convexflow.numerics.claims import Infeasible, Unbounded
from convexflow.numerics.linalg.breakdown import pivoted_qr
from convexflow.numerics.linalg.scaling import power_of_two
from convexflow.numerics.tolerances import FEASIBLE, SOLVED
from convexflow.operators import LinearMap


@dataclass(frozen=True)
class Start:
    """An optimal point `u`, its multipliers `y`, and the arguments with which a walk leaves it."""

    u: Array
    y: Array
    costs: Costs
    parked: Array
    active: Indices | None = None
    artificial: Indices | None = None


def find_start(
    equalities: System, costs: Costs, leeway: Array, coupled: Mask, priced: Mask
) -> Start:
    """Maximise ⟨costs, u⟩.

    A cost may have the wrong sign by its `leeway`. The variables that are `coupled` to a cost
    through the equalities share the rounding error of the multipliers. Only the equalities that are
    `priced`, by a cost in their group, have multipliers: those of the others are rounding alone.
    """
    wrong = _wrong_signs(equalities, costs, leeway)
    if not len(equalities.target):
        if wrong.any():
            raise Unbounded(np.sign(costs.values) * wrong)
        parked = _parked(equalities, costs)
        return Start(parked, np.zeros(0), costs, parked)

    def moved(costs: Costs, multipliers: Array, size: float) -> Costs:
        values = costs.values + equalities.top.adjoint(multipliers * priced)
        return Costs(values, costs.size + size * equalities.sizes * coupled, costs.tol)

    costs, y = replace(costs, tol=max(costs.tol, SOLVED)), np.zeros(len(equalities.target))
    if wrong.any():
        try:
            y, size = signing_multipliers(equalities, costs)
        except Unbounded:
            costs = replace(costs, size=np.maximum(costs.size, leeway / costs.tol))
            y, size = signing_multipliers(equalities, costs)
        costs = moved(costs, y, size)
    walk = Walk(equalities, costs, _parked(equalities, costs))
    last = walk.run()
    if walk.subproblem.misfit > FEASIBLE * last.scale:
        raise Infeasible(equalities.weights * last.velocity)
    basis = walk.subproblem.qr.basis
    uncovered = np.zeros(0, dtype=np.intp)
    if len(basis) < basis.shape[1]:
        complement = np.eye(basis.shape[1]) - basis.T @ basis
        uncovered = pivoted_qr(complement)[1][: basis.shape[1] - len(basis)]
    costs = moved(costs, last.state, last.travel)
    y = equalities.weights * priced * (y + last.state)
    artificial = uncovered.astype(np.intp)
    return Start(walk.point(last), y, costs, walk.subproblem.parked, last.ids, artificial)


def _wrong_signs(system: System, costs: Costs, leeway: Array) -> Mask:
    slack = np.maximum(leeway, costs.tol * costs.size)
    rising = (costs.values > slack) & (system.upper == np.inf)
    return np.asarray(rising | ((costs.values < -slack) & (system.lower == -np.inf)))


def _parked(system: System, costs: Costs) -> Array:
    """Put each variable on the bound that its cost asks for, and a tied one nearest to zero."""
    bound = np.where(costs.values > 0, system.upper, system.lower)
    decided = (np.abs(costs.values) > costs.tol * costs.size) & np.isfinite(bound)
    return np.where(decided, bound, np.clip(0.0, system.lower, system.upper))


def signing_multipliers(system: System, costs: Costs) -> tuple[Array, float]:
    """Return multipliers that give the costs their right signs, and the scale of their error.

    By Farkas's lemma: look for a ray with Eu = 0 and ⟨costs, u⟩ = 1. If there is none, the
    residual (λ, τ) of the best try has Eᵀλ + τ·costs of the right signs.
    """
    lower = np.where(np.isinf(system.lower), -np.inf, 0.0)
    upper = np.where(np.isinf(system.upper), np.inf, 0.0)
    values = np.where(np.abs(costs.values) > costs.tol * costs.size, costs.values, 0.0)
    # A huge cost of the right sign, such as a far bound of K, must not set the unit.
    gains = np.where(values > 0, upper > 0, (values < 0) & (lower < 0))
    ratios = np.divide(
        costs.size, system.sizes, out=np.zeros(len(lower)), where=gains & (system.sizes > 0)
    )
    unit = float(power_of_two(largest(ratios) or largest(values[gains]) or largest(values)))
    rows = sparse.vstack([system.top.matrix, sparse.csc_array(values[None] / unit)], format="csc")
    target = np.append(np.zeros(len(system.target)), 1.0)
    rays = replace(
        system, top=LinearMap(rows), target=target, target_size=1.0, lower=lower, upper=upper,
        rounding=costs.tol,
    )  # fmt: skip
    zeros = np.zeros(len(lower))
    walk = Walk(rays, Costs(zeros, zeros, 0.0), zeros)
    last = walk.run()
    # At the minimum τ = ‖(λ, τ)‖², which is known far better than τ is when both are small.
    if not last.velocity[-1] > walk.subproblem.misfit**2 / 2:
        raise Unbounded(walk.point(last))
    multipliers = last.velocity[:-1] * (unit / last.velocity[-1])
    return multipliers, norm(multipliers) + unit
