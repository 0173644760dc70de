"""Sweeps on finer and finer meshes, until two of them agree to tol.

Most jumps of x cost an implicit step little or no accuracy, and no local estimate can tell which.
So the error is measured: a second sweep halves each step, and solves it more accurately. The method
is our own.

1. Below tol = 1e-2, rough sweeps choose the order, 1 or 2, and the length of the steps. Where jumps
   are dense, order 1 is the more accurate.
2. One sweep chooses its steps. The second also bisects where it meets a large jump in a long step.
3. Both may err alike at a jump near a node that they share. So each jump that could cost tol is
   crossed again, by one wider step.
4. The second is kept if the largest difference is within tol. At order 2 it may be 1.5·tol, or
   2.1·tol on a set over which x glides. Otherwise the steps are halved where the error arises, or
   everywhere if it is large and widespread, for up to twelve rounds or 1 GiB of nodes.

The sweeps cannot show an error that their solves share. Splitting lags in the modes that a blur in
A, or differences along a long signal, make slow. So a few linear solves first measure how much a
residual is magnified in w, which sets the splitting's own step and how small the residual must be.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, pairwise

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass
from convexflow.flows.methods.proximal.coarse.escape import Escape, Escaped
from convexflow.flows.methods.proximal.coarse.result import rough_pieces, whole_piece
from convexflow.flows.methods.proximal.coarse.settings import CoarseSettings
from convexflow.flows.methods.proximal.coarse.start import last_time, start
from convexflow.flows.methods.proximal.coarse.sweep import Node, Scheme, Solver, Sweep
from convexflow.flows.piece import Lowest, Piece, State
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.stopping import no_fit_soon
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.sets.description import describe_set


@dataclass(frozen=True)
class _Mesh:
    """What a coarse sweep is asked for: its order, each step's correction, and the fewest steps."""

    order: int
    aim: float
    fewest: float

    def refined(self, excess: float, settings: CoarseSettings) -> "_Mesh":
        """Return the mesh that should bring an error of `excess` times tol safely within tol."""
        by_error = settings.error_power[self.order - 1]
        by_correction = settings.correction_power[self.order - 1]
        factor = max(excess / settings.safety, 1.0) ** (1 / by_error)
        # Where the corrections set the steps, the longest need not shrink by the whole factor.
        return _Mesh(self.order, self.aim / factor**by_correction, self.fewest * factor**0.75)


@dataclass(frozen=True)
class CoarseSteps(MultiPass):
    make_solver: Callable[[Problem], Solver]
    settings: CoarseSettings = field(default_factory=CoarseSettings)

    def solve(self, problem: Problem, follow: Follow) -> Run:
        settings, solver = self.settings, self.make_solver(problem)
        escape, latest = Escape(problem, settings), problem.horizon or math.inf
        horizon, lowest = last_time(problem, solver, escape, settings)
        extensions, has_escaped = 0, False
        while True:
            first, scales, rough_start = start(problem, solver, horizon, settings)
            scheme = Scheme(problem, solver, scales, 0.0, settings, escape)
            try:
                run = _Search(scheme, first, follow, lowest).finished(rough_start)
            except Escaped as escaped:
                if escaped.time <= first[-1].s:
                    return follow(_without_fit(problem, first[-1]))
                horizon, has_escaped = (1 - settings.escape_margin) * escaped.time, True
                continue
            if run.at_rest or horizon == latest or _meets_target(run):
                return run
            if has_escaped or extensions == settings.max_extensions:
                run.remark = no_fit_soon(problem, horizon) if has_escaped else _unfinished(run)
                return run
            horizon, extensions = min(settings.extension * horizon, latest), extensions + 1


def _meets_target(run: Run) -> bool:
    loss, target = run.problem.loss, run.problem.target_loss
    x = run.trajectory.primal(np.array([run.horizon]))[0]
    return target is not None and loss.value_at(x, loss.residual(x)) <= target


def _unfinished(run: Run) -> str:
    goal = "rest" if run.problem.target_loss is None else "target_loss was reached"
    return (
        f"The path ends at s = {run.horizon:.6g}, before {goal}: its x is too rough to come "
        "nearer. Lower tol, or give a horizon."
    )


def _without_fit(problem: Problem, first: Node) -> Iterator[Piece]:
    """Tell the driver that the loss has no minimiser on the first face."""
    yield from ()
    raise NoMinimiser(problem.loss.terms.cause, first.x)


@dataclass(frozen=True)
class _Measured:
    """A sweep, what took its steps, and the estimated error of an entry of w at each node.

    The Euclidean norm of the error is about `spread` times as large.
    """

    scheme: Scheme
    sweep: Sweep
    errors: Array
    spread: float = 1.0

    @cached_property
    def allowed(self) -> Array:
        return self.scheme.allowed(self.sweep.nodes)

    @property
    def excess(self) -> float:
        return float((self.errors / self.allowed).max())

    def is_local(self, first: int, last: int) -> bool:
        """Return whether few of the steps lie between two nodes."""
        return last - first < self.scheme.settings.local_fraction * len(self.errors)


class _Search:
    """The search for a mesh. `obstacle` says what ended it early."""

    def __init__(
        self, scheme: Scheme, first: list[Node], follow: Follow, lowest: Lowest | None
    ) -> None:
        self._scheme, self._first, self._follow, self._lowest = scheme, first, follow, lowest
        self._tol, self._settings, self.obstacle = scheme.problem.tol, scheme.settings, ""
        # x mostly glides over a curved set, and seldom jumps.
        C, is_inverse = scheme.problem.set, scheme.problem.is_inverse
        is_curved = C is not None and not C.polyhedral
        self._glides = is_curved and (not is_inverse or describe_set(C).spectral is not None)

    def finished(self, rough_start: Shortfall | None) -> Run:
        """Return the run of the best sweep, with what keeps it from tol."""
        run = self.submit(best := self._best(self._settings.pilot_aim))
        cause = f"It is below what steps of {run.method!r} can reach on this problem."
        run.ledger.limit = Shortfall(
            best.excess * self._tol, f"{cause} {self.obstacle}".strip(), may_retry=True
        )
        if best.excess <= 1 and rough_start is not None:
            run.ledger.limit = rough_start
        return run

    def _best(self, aim: float) -> _Measured:
        """Return the first sweep that is within tol, or else the last."""
        settings, mesh = self._settings, _Mesh(1, aim, self._settings.min_steps)
        mesh = self._pilot(mesh) if self._tol < settings.pilot_tol else mesh
        scheme = replace(
            self._scheme, inner=settings.inner_tol * min(self._tol, settings.pilot_tol)
        )
        best = self._measured(scheme, mesh)
        for _ in range(settings.max_rounds - 1):
            if best.excess <= 1:
                break
            self.submit(best)
            first, last = _window(best, settings)
            is_local = best.is_local(first, last)
            # The solves may be at fault as well as the steps, so they stay as sharp.
            mesh = mesh if is_local else mesh.refined(best.excess, settings)
            try:
                if best.excess <= settings.max_halving_error or is_local:
                    best = self._halved(best, mesh.order, first, last)
                else:
                    best = self._measured(best.scheme, mesh)
            except ConvergenceError as failure:
                self.obstacle = str(failure)
                break
        return best

    def _pilot(self, rough: _Mesh) -> _Mesh:
        """Return the mesh that promises the fewest steps, from rough sweeps of each order."""
        settings, scales = self._settings, replace(self._scheme.scales, least_jump=math.inf)
        inner = settings.inner_tol * math.sqrt(self._tol * settings.pilot_tol)
        scheme, promised = replace(self._scheme, scales=scales, inner=inner), {}
        # Order 1 can win only where jumps are dense.
        for order in (2,) if self._glides else (1, 2):
            found = self._measured(scheme, mesh := replace(rough, order=order))
            self.submit(found)
            factor = max(found.excess / settings.safety, 1.0) ** (
                1 / settings.error_power[order - 1]
            )
            promised[len(found.errors) * factor] = mesh.refined(found.excess, settings)
        return promised[min(promised)]

    def _measured(self, scheme: Scheme, mesh: _Mesh) -> _Measured:
        """Return the second of two sweeps, the first of which chooses the steps."""
        coarse = Sweep(list(self._first), [1] * len(self._first))
        self._take(coarse, scheme.adapt(coarse, mesh.aim, mesh.fewest, mesh.order))
        count = len(coarse.nodes)
        return self._halved(_Measured(scheme, coarse, np.zeros(count)), mesh.order, 1, count - 1)

    def _halved(self, known: _Measured, order: int, first: int, last: int) -> _Measured:
        """Return the sweep with half the steps between two nodes, and the same steps elsewhere."""
        coarse, problem, settings = known.sweep, known.scheme.problem, self._settings
        scheme = replace(known.scheme, inner=settings.inner_shrink * known.scheme.inner)
        fine = coarse.until(first)
        halved = scheme.follow(fine, coarse, last, 2)
        self._take(fine, chain(halved, known.scheme.follow(fine, coarse, len(coarse.nodes) - 1, 1)))
        # Each node of the fine sweep takes the figures of the next one that both sweeps have.
        ends = [fine.after(node.s) for node in coarse.nodes]
        parts, indices = np.diff(ends, prepend=0), np.arange(len(fine.nodes))
        common = zip(coarse.nodes, (fine.nodes[end - 1] for end in ends), strict=True)
        changes = (problem.loss.A.adjoint(a.z - b.z) for a, b in common)
        differences, lengths = np.array([(largest(each), norm(each)) for each in changes]).T
        allowed = scheme.allowed(fine.nodes)
        errors = allowed * np.repeat(differences / allowed[np.subtract(ends, 1)], parts)
        # A rough sweep does not close in on large jumps, and they would mislead it.
        if scheme.scales.least_jump < math.inf:
            errors = np.maximum(errors, _unseen(scheme, fine, allowed))
        glides = self._glides and order > 1
        agreement = settings.gliding_agreement if glides else settings.agreement[order - 1]
        errors = errors / agreement
        # The halved steps start from the error at their first node. The others keep theirs.
        is_halved = (ends[first] <= indices) & (indices < ends[last])
        kept = np.maximum(errors, allowed * np.repeat(known.errors / known.allowed, parts))
        errors = np.where(is_halved, errors + known.errors[first], kept)
        spread = max(largest(lengths) / (largest(differences) or 1.0), 1.0)
        # Sharper solves in a few steps do not become the rule for all.
        return _Measured(
            known.scheme if known.is_local(first, last) else scheme, fine, errors, spread
        )

    def _take(self, sweep: Sweep, nodes: Iterable[Node]) -> None:
        """Take the steps that complete a sweep."""
        pieces = rough_pieces(self._scheme.problem.loss, sweep.nodes[:], nodes)
        self._follow(pieces, self._scheme.scales.horizon)
        # The driver stops at target_loss, but two sweeps are compared over their whole length.
        for _ in pieces:
            pass

    def submit(self, found: _Measured) -> Run:
        """Give the driver a sweep with its error. It keeps the best, in case the time runs out."""
        piece = whole_piece(found.scheme, found.sweep, found.spread * largest(found.errors))
        if (lowest := self._lowest) is not None:
            last = found.sweep.nodes[-1]
            piece.state = partial(State, last.v, last.x, is_gliding=True, lowest=lambda: lowest)
        return self._follow([piece], self._scheme.scales.horizon)


def _window(found: _Measured, settings: CoarseSettings) -> tuple[int, int]:
    """Return the nodes between which the errors above tol arise, and which are to be halved."""
    errors, lead = found.errors, settings.lead_steps
    over = np.flatnonzero(errors > found.allowed)
    inherited = settings.inherited_error * found.allowed[over[0]]
    first = np.flatnonzero(errors[: over[0]] <= inherited)[-1]
    return max(int(first) - lead, 1), min(int(over[-1]) + lead, len(errors) - 1)


def _unseen(scheme: Scheme, fine: Sweep, harmless: Array) -> Array:
    """Return the error of each step with a jump that may matter, from a wider step around it.

    That error goes with the distance from the jump to one end of its step, and two sweeps may
    both have that end. The wider step has moved both ends. The error is at most h·|Δw'|.
    """
    A, nodes, settings = scheme.problem.loss.A, fine.nodes, scheme.settings
    steps = [(b.s - a.s, largest(A.adjoint(b.v - a.v))) for a, b in pairwise(nodes)]
    rates, errors = [0.0, *(change / h for h, change in steps), math.inf], np.zeros(len(nodes))
    for k, (h, change) in enumerate(steps[2:], 3):
        if h * change > harmless[k] and rates[k] > settings.sudden_ratio * min(
            rates[k - 1], rates[k + 1]
        ):
            count = max(fine.after(nodes[k - 1].s - settings.widening * h), 2)
            end = nodes[min(fine.after(nodes[k].s + settings.widening * h), len(nodes) - 1)]
            wide = scheme.step(nodes[:count], end.s, fine.orders[k], end.state)[0]
            errors[k] = largest(A.adjoint(wide.z - end.z)) / settings.wider_error
    return errors
