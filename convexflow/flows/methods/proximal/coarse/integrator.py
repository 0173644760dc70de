"""Sweeps on finer and finer meshes, until two of them agree to tol.

Most jumps of x cost an implicit step little or no accuracy, and no local estimate can tell which.
So the error is measured: a second sweep halves each step, and solves it more accurately. The method
is our own.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass
from convexflow.flows.methods.bdf import Node
from convexflow.flows.methods.proximal.coarse.result import rough_pieces, whole_piece
from convexflow.flows.methods.proximal.coarse.start import start, time_of_rest
from convexflow.flows.methods.proximal.coarse.sweep import Solver, Strider, Sweep
from convexflow.flows.piece import Lowest, State
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import Array, largest, norm
from convexflow.sets.description import describe_set

# The first sweeps choose the order and the steps. Theirs is this tol, and a miss of this much of z.
_PILOT_TOL, _PILOT_AIM = 1e-2, 0.03
# By order: the difference of two sweeps, in units of tol, that leaves the finer one within tol.
# Its error is 1 / (2^order − 1) of the difference, but jumps bring order 2 down to about 1.3.
_AGREEMENT = {1: 1.0, 2: 1.5}
# Where jumps are few, they bring it down less.
_GLIDING = 2.1
# By order: the power of the step that the error goes with, and the power that the miss goes with.
_POWERS = {1: (1.0, 1.75), 2: (1.75, 2.25)}
# A new mesh aims at this share of tol.
_SAFETY = 0.75
# Up to this times tol, it is cheaper to halve the steps again where the error arises.
_NEARLY = 3.5
# ... and at any error, if that is in less than this share of the steps.
_LOCAL = 1 / 3
# Halving starts where the error is this share of tol, which all later steps inherit.
_INHERITED = 0.2
# ... and takes in this many more steps at each end, over which a wider step may have reached.
_LEAD = 3
# Solves are accurate to this share of tol in a coarse sweep. Each halving takes the second of that.
_INNER, _SHARPER = 0.6, 0.5
_MOST_ROUNDS = 12
# A step holds a jump if Ax changes this many times faster than on a step beside it.
_SUDDEN = 2.0
# A step that is wider by this much of itself at each end errs by about the second times more.
_MARGIN, _WIDER = 0.75, 1.5
# The fewest steps of a first sweep.
_FEWEST = 10


@dataclass(frozen=True)
class _Mesh:
    """What a coarse sweep is asked for: its order, a step's miss in z, and the fewest steps."""

    order: int
    aim: float
    fewest: float = _FEWEST

    def refined(self, excess: float) -> "_Mesh":
        """Return the mesh that should bring an error of `excess` times tol safely within tol."""
        by_error, by_miss = _POWERS[self.order]
        factor = max(excess / _SAFETY, 1.0) ** (1 / by_error)
        # Where the misses set the steps, the longest may stay longer than its share.
        return _Mesh(self.order, self.aim / factor**by_miss, self.fewest * factor**0.75)


@dataclass(frozen=True)
class CoarseSteps(MultiPass):
    make_solver: Callable[[Problem], Solver]

    def solve(self, problem: Problem, follow: Follow) -> Run:
        solver, lowest, horizon = self.make_solver(problem), None, problem.horizon
        if horizon is None:
            horizon, lowest = time_of_rest(problem, solver)
        first, scales, reach = start(problem, solver, horizon)
        search = _Search(Strider(problem, solver, scales, 0.0), first, follow, lowest)
        best = search.run(_PILOT_AIM * reach)
        run = search.submit(best)
        cause = f"It is below what steps of {run.method!r} can reach on this problem."
        run.ledger.limit = Shortfall(
            best.excess * problem.tol, f"{cause} {search.obstacle}".strip(), may_retry=True
        )
        return run


@dataclass(frozen=True)
class _Measured:
    """A sweep, what took its steps, and the estimated error of w at each node, in units of tol.

    That is in the largest entry. In the Euclidean norm an error of tol is about `unit`.
    """

    strider: Strider
    sweep: Sweep
    errors: Array
    unit: float = 0.0

    @property
    def excess(self) -> float:
        return float(self.errors.max())

    def is_local(self, first: int, last: int) -> bool:
        """Return whether few of the steps lie between two nodes."""
        return last - first < _LOCAL * len(self.errors)


class _Search:
    """The search for a mesh. `obstacle` says what ended it early."""

    def __init__(
        self, strider: Strider, first: list[Node], follow: Follow, lowest: Lowest | None
    ) -> None:
        self._strider, self._first, self._follow, self._lowest = strider, first, follow, lowest
        self._tol, self.obstacle = strider.problem.tol, ""
        # x mostly glides over a curved set, and seldom jumps.
        C, is_inverse = strider.problem.set, strider.problem.is_inverse
        is_curved = C is not None and not C.polyhedral
        self._glides = is_curved and (not is_inverse or describe_set(C).spectral is not None)

    def run(self, aim: float) -> _Measured:
        """Return the first sweep that is within tol, or else the last."""
        mesh = self._pilot(aim) if self._tol < _PILOT_TOL else _Mesh(1, aim)
        strider = replace(self._strider, inner=_INNER * min(self._tol, _PILOT_TOL))
        best = self._measured(strider, mesh)
        for _ in range(_MOST_ROUNDS - 1):
            if best.excess <= 1:
                break
            self.submit(best)
            first, last = _window(best.errors)
            is_local = best.is_local(first, last)
            # The solves may be at fault as well as the steps, so they stay as sharp.
            mesh = mesh if is_local else mesh.refined(best.excess)
            try:
                if best.excess <= _NEARLY or is_local:
                    best = self._halved(best, mesh.order, first, last)
                else:
                    best = self._measured(best.strider, mesh)
            except ConvergenceError as failure:
                self.obstacle = str(failure)
                break
        return best

    def _pilot(self, aim: float) -> _Mesh:
        """Return the mesh that promises the fewest steps, from rough sweeps of each order."""
        scales = replace(self._strider.scales, least_jump=math.inf)
        inner = _INNER * math.sqrt(self._tol * _PILOT_TOL)
        strider, promised = replace(self._strider, scales=scales, inner=inner), {}
        # Order 1 can win only where jumps are dense.
        for order in (2,) if self._glides else (1, 2):
            found = self._measured(strider, _Mesh(order, aim))
            self.submit(found)
            factor = max(found.excess / _SAFETY, 1.0) ** (1 / _POWERS[order][0])
            promised[len(found.errors) * factor] = _Mesh(order, aim).refined(found.excess)
        return promised[min(promised)]

    def _measured(self, strider: Strider, mesh: _Mesh) -> _Measured:
        """Return the second of two sweeps, the first of which chooses the steps."""
        coarse = Sweep(list(self._first), [1] * len(self._first))
        self._take(coarse, strider.adapt(coarse, mesh.aim, mesh.fewest, mesh.order))
        count = len(coarse.nodes)
        return self._halved(_Measured(strider, coarse, np.zeros(count)), mesh.order, 1, count - 1)

    def _halved(self, known: _Measured, order: int, first: int, last: int) -> _Measured:
        """Return the sweep with half the steps between two nodes, and the same steps elsewhere."""
        coarse, problem = known.sweep, known.strider.problem
        strider = replace(known.strider, inner=_SHARPER * known.strider.inner)
        fine = coarse.until(first)
        halved = strider.follow(fine, coarse, last, 2)
        self._take(
            fine, chain(halved, known.strider.follow(fine, coarse, len(coarse.nodes) - 1, 1))
        )
        # Each node of the fine sweep takes the figures of the next one that both sweeps have.
        ends = [fine.after(node.s) for node in coarse.nodes]
        parts, indices = np.diff(ends, prepend=0), np.arange(len(fine.nodes))
        shared = zip(coarse.nodes, (fine.nodes[end - 1] for end in ends), strict=True)
        changes = (problem.loss.A.adjoint(a.z - b.z) for a, b in shared)
        differences, lengths = np.array([(largest(each), norm(each)) for each in changes]).T
        size = max(strider.scales.w, *(largest(problem.dual(node.z)) for node in fine.nodes))
        allowed = size * self._tol
        errors = np.repeat(differences, parts)
        # A rough sweep does not close in on large jumps, and they would mislead it.
        if strider.scales.least_jump < math.inf:
            errors = np.maximum(errors, _unseen(strider, fine, allowed))
        errors = errors / allowed / (_GLIDING if self._glides and order > 1 else _AGREEMENT[order])
        # The halved steps start from the error at their first node. The others keep theirs.
        is_halved = (ends[first] <= indices) & (indices < ends[last])
        kept = np.maximum(errors, np.repeat(known.errors, parts))
        errors = np.where(is_halved, errors + known.errors[first], kept)
        unit = allowed * max(largest(lengths) / (largest(differences) or 1.0), 1.0)
        # Sharper solves in a few steps do not become the rule for all.
        return _Measured(
            known.strider if known.is_local(first, last) else strider, fine, errors, unit
        )

    def _take(self, sweep: Sweep, nodes: Iterable[Node]) -> None:
        """Take the steps that complete a sweep."""
        pieces = rough_pieces(self._strider.problem.loss, sweep.nodes[:], nodes)
        self._follow(pieces, self._strider.scales.horizon)

    def submit(self, found: _Measured) -> Run:
        """Give the driver a sweep with its error. It keeps the best, in case the time runs out."""
        piece = whole_piece(found.strider, found.sweep, found.excess * found.unit)
        if (lowest := self._lowest) is not None:
            last = found.sweep.nodes[-1].v
            piece.state = partial(State, last, is_gliding=True, lowest=lambda: lowest)
        return self._follow([piece], self._strider.scales.horizon)


def _window(errors: Array) -> tuple[int, int]:
    """Return the nodes between which the errors above tol arise, and which are to be halved."""
    over = np.flatnonzero(errors > 1)
    first = np.flatnonzero(errors[: over[0]] <= _INHERITED)[-1]
    return max(int(first) - _LEAD, 1), min(int(over[-1]) + _LEAD, len(errors) - 1)


def _unseen(strider: Strider, fine: Sweep, harmless: float) -> Array:
    """Return the error of each step with a jump that may matter, from a wider step around it.

    That error goes with the distance from the jump to one end of its step, and two sweeps may
    share that end. The wider step has moved both ends. The error is at most h·|Δw'|.
    """
    A, nodes = strider.problem.loss.A, fine.nodes
    steps = [(b.s - a.s, largest(A.adjoint(b.v - a.v))) for a, b in pairwise(nodes)]
    rates, errors = [0.0, *(change / h for h, change in steps), math.inf], np.zeros(len(nodes))
    for k, (h, change) in enumerate(steps[2:], 3):
        if h * change > harmless and rates[k] > _SUDDEN * min(rates[k - 1], rates[k + 1]):
            count = max(fine.after(nodes[k - 1].s - _MARGIN * h), 2)
            end = nodes[min(fine.after(nodes[k].s + _MARGIN * h), len(nodes) - 1)]
            wide = strider.step(nodes[:count], end.s, fine.orders[k], end.state)[0]
            errors[k] = largest(A.adjoint(wide.z - end.z)) / _WIDER
    return errors
