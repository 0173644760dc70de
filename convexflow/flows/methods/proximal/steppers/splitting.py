"""The implicit step by splitting, on the split form of a set or on a potential's prox."""

from typing import Any

import numpy as np

from convexflow.flows.methods.proximal.steppers.proximal import FlatProx
from convexflow.flows.problem import Problem
from convexflow.numerics.lifting import bounded
from convexflow.numerics.splitting.solver import SplittingSolver
from convexflow.sets.algebra.split_form import split_form


class SplittingStepper(SplittingSolver):
    """The solver of one flow. A path keeps it, and pickles it without its factors."""

    def __init__(self, problem: Problem) -> None:
        self._problem, size = problem, problem.h.size
        if problem.set is None:
            form, prox = bounded(np.full(size, -np.inf), np.full(size, np.inf)), FlatProx(problem)
        else:
            form, prox = split_form(problem.set), None
        super().__init__(form, problem.loss, problem.w0, problem.is_inverse, prox)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._problem,)
