"""Passes with ever shorter steps, until the difference of two shows that tol is met."""

import math
from dataclasses import dataclass, field

from convexflow.errors import ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass
from convexflow.flows.methods.first_order.averaging.settings import AveragingSettings
from convexflow.flows.methods.first_order.averaging.steps import Pass
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run, distance


@dataclass(frozen=True)
class Averaging(MultiPass):
    settings: AveragingSettings = field(default_factory=AveragingSettings)

    def solve(self, problem: Problem, follow: Follow) -> Run:
        assert problem.set is not None
        if not problem.w0.any():
            raise ConvergenceError("From w0 = 0 the steps have no scale: x is a minimiser at once.")
        settings, tol, (least, most) = self.settings, problem.tol, self.settings.refinement
        mesh = min(settings.first_mesh * tol, settings.max_mesh)
        passes = [(mesh, follow(Pass(problem, mesh, settings).pieces()), math.inf)]
        mesh /= least
        while True:
            run = follow(Pass(problem, mesh, settings).pieces(), passes[-1][1].horizon)
            wider, coarse, _ = next(each for each in passes[::-1] if each[0] / least >= mesh)
            # Errors of first order are in the ratio q of the meshes. The difference is q − 1 times
            # the lesser if they are a bias, and about q times it if they are the noise of the hops.
            (difference, length), ratio = distance(coarse, run), wider / mesh
            error, run.ledger.measured = difference / ratio, length / (ratio - 1)
            # Across kinks of the gradient the order is only ½, and the difference √q − 1 times it.
            last, _, expected = passes[-1]
            if error > expected * (mesh / last) ** 0.75 and not problem.is_quadratic:
                error, run.ledger.measured = (e / (ratio**0.5 - 1) for e in (difference, length))
            is_stuck = any(m > settings.stuck_ratio * mesh and e < 2 * error for m, _, e in passes)
            if error <= tol or is_stuck:
                cause = "Shorter steps gain nothing: support_point may be inexact."
                run.ledger.limit = Shortfall(error, cause, may_retry=True)
                return run
            passes.append((mesh, run, difference / ratio))
            # Of two more passes, the first is as coarse as it can be.
            factor = error / tol / settings.safety
            mesh /= factor if factor <= most else min(max(factor / most, least), most)
