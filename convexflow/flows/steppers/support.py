"""The implicit step on a compact set that gives only `support_point`."""

from convexflow.flows.problem import Problem
from convexflow.inputs import Array
from convexflow.numerics.cutting import CuttingPlanes
from convexflow.numerics.steps import Step
from convexflow.sets.derived.by_support import flat_support_point


class SupportStepper:
    """Steps by cutting planes, each started from the support points that the last one used."""

    def __init__(self, problem: Problem) -> None:
        C, loss = problem.set, problem.loss
        assert C is not None
        self._problem = problem
        self._solver = CuttingPlanes(lambda w: flat_support_point(C, w), loss._map, loss.b)

    def solve(self, z: Array, tau: float, accuracy: float) -> Step:
        answer = self._solver.solve(self._problem.dual(z), tau, accuracy)
        return Step(answer.x, z + answer.y, answer.gap, answer.error)
