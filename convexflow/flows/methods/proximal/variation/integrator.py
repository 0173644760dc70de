"""Passes at rising levels, until two of them show that w and x are within tol."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass
from convexflow.flows.methods.proximal.variation.model import Model
from convexflow.flows.methods.proximal.variation.settings import VariationSettings
from convexflow.flows.methods.proximal.variation.steps import Steps
from convexflow.flows.piece import Change, Piece, State, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.trajectory import BrokenLine, Constant
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.variation import Variation
from convexflow.sets.description import describe_set


@dataclass(frozen=True)
class VariationSteps(MultiPass):
    settings: VariationSettings = field(default_factory=VariationSettings)

    def solve(self, problem: Problem, follow: Follow) -> Run:
        settings, D = self.settings, describe_set(problem.set).variation
        assert D is not None
        try:
            model = Model(problem, D, settings)
        except NoMinimiser as error:
            return follow(_raising(error))
        if model.is_still:
            x, w, changes = Constant(model.origin), Constant(problem.w0), _start(problem, model)
            return follow([Piece(0.0, None, x, w, None, changes, [StepError()], until=math.inf)])
        level = max(math.sqrt(settings.unit_tol / problem.tol) / 2, settings.min_level)
        coarse, ratio = follow(self._pieces(problem, D, model, level)), 2.0
        for _ in range(settings.max_passes - 1):
            fine = follow(self._pieces(problem, D, model, ratio * level))
            excess = self._measure(coarse, fine, model, level, ratio)
            if excess <= 1:
                break
            least, most = settings.growth
            coarse, level = fine, ratio * level
            ratio = min(max((excess / settings.safety) ** (1 / settings.order), least), most)
        return fine

    def _pieces(
        self, problem: Problem, D: Variation, model: Model, level: float
    ) -> Iterator[Piece]:
        steps = Steps(D, model, problem.tol, level, self.settings)
        w, x = BrokenLine(steps.dual_unit), BrokenLine(model.contrast, model.origin)
        changes = _start(problem, model)
        for s, dual, move in steps.nodes():
            if changes:
                w.append(0.0, 0 * dual)
                x.append(0.0, move)
            s *= steps.clock
            w.append(s, dual)
            x.append(s, move)
            if 2 * len(x.times) * move.nbytes > self.settings.max_bytes:
                raise ConvergenceError(
                    f"The {len(x.times)} steps up to s = {s:.6g} are the most that can be kept. "
                    "Raise tol, or lower the horizon."
                )
            size, state = steps.dual_unit * largest(dual), partial(_state, problem, model, move)
            yield Piece(s, None, x, w, x.nodes, changes, size=size, state=state, review=_review)
            changes = []

    def _measure(self, coarse: Run, fine: Run, model: Model, level: float, ratio: float) -> float:
        """Enter the error of the finer run, and return the larger of those of w and x over tol."""
        settings, tol, first, second = (
            self.settings,
            fine.problem.tol,
            coarse.trajectory,
            fine.trajectory,
        )
        end, origin = min(coarse.horizon, fine.horizon), model.origin
        shifts = 10 ** (np.linspace(-1, 1, 5) / (settings.steps * level))
        errors, sizes = [], []
        times = np.unique(np.append(first.nodes()[1:], end).clip(max=end))
        for s in times:
            w, x = (
                second.dual(np.array([s]))[0],
                second.primal(np.minimum(s * shifts, fine.horizon)),
            )
            in_x = _distance(first.primal(np.array([s]))[0], x)
            errors.append(np.array([norm(w - first.dual(np.array([s]))[0]), in_x]))
            sizes.append(np.array([norm(w), norm(x[-1] - origin)]))
        (in_w, in_x), (w_size, x_size) = np.transpose(errors), np.max(sizes, axis=0).tolist()
        spans = np.diff(np.log(times), prepend=math.log(times[0] / shifts[-1]))
        in_w, in_x = largest(in_w), float(spans @ in_x / spans.sum())
        # Before its first large jump, x is held against the contrast that is to come.
        x_size = max(x_size, model.contrast * math.sqrt(len(origin)))
        gain = 1 / (ratio**settings.order - 1)
        fine.ledger.measured = gain * in_w + np.finfo(np.float32).eps * w_size * (
            tol >= settings.single_tol
        )
        of_x = (gain * in_x / (settings.primal_tol * x_size)) ** 2
        accuracy = max(gain * in_w / (w_size or 1.0), of_x)
        cause = f"Its {settings.max_passes} passes did not agree more closely."
        fine.ledger.limit = Shortfall(accuracy, cause)
        return float(accuracy / tol)


def _distance(point: Array, corners: Array) -> float:
    """Return the distance from a point to a broken line."""
    offsets = corners - point
    offsets /= (unit := largest(offsets) or 1.0)
    gram = offsets @ offsets.T
    starts, ends, cross = gram.diagonal()[:-1], gram.diagonal()[1:], gram.diagonal(1)
    lengths = starts + ends - 2 * cross
    t = np.divide(starts - cross, lengths, out=np.zeros(len(cross)), where=lengths > 0).clip(0, 1)
    return unit * math.sqrt(max((starts - 2 * t * (starts - cross) + t**2 * lengths).min(), 0.0))


def _start(problem: Problem, model: Model) -> list[Change]:
    loss = problem.loss
    return [Change(0.0, loss.value_at(model.origin, loss.residual(model.origin)))]


def _state(problem: Problem, model: Model, move: Array) -> State | None:
    """The minimum is looked for only once the gradient is small."""
    if problem.horizon is not None:
        return None
    v = model.residual(move := model.contrast * move.astype(float))
    if norm(problem.loss.A.adjoint(v)) > math.sqrt(problem.tol) * norm(model.slope):
        return None
    return State(v, model.origin + move, is_gliding=True, lowest=lambda: model.lowest)


def _review(run: Run) -> None:
    run.least_jump = math.inf


def _raising(error: NoMinimiser) -> Iterator[Piece]:
    yield from ()
    raise error
