"""The partial likelihood of proportional hazards. Each sum over risk sets is a cumulative sum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.inputs import Array, Indices, Mask
from convexflow.losses.terms import Metric, Recession, Terms, floored

# With u ≥ max u − _RANGE, neither the square of e^(u − max u) nor its inverse leaves the floats.
_RANGE = 300.0


def _later(values: Array) -> Array:
    """Return Σ values[k] over k ≥ i, along the last axis."""
    return np.asarray(values[..., ::-1].cumsum(axis=-1)[..., ::-1])


@dataclass(frozen=True)
class _Nested(Metric):
    """A metric whose mix takes from each row the mean of those before it, weighted by `risks`.

    The variance over a risk set is a sum of such squares, one for each row that joins it.
    """

    order: Indices
    risks: Array

    @cached_property
    def _totals(self) -> Array:
        return self.risks.cumsum()

    def apply(self, u: Array) -> Array:
        rows = u[self.order].T
        mixed = np.zeros(rows.shape)
        means = (self.risks * rows).cumsum(axis=-1) / self._totals
        mixed[..., 1:] = rows[..., 1:] - means[..., :-1]
        return super().apply(mixed.T)

    def adjoint(self, y: Array) -> Array:
        rows, result = super().adjoint(y).T, np.empty(y.shape)
        rows[..., 0] = 0.0
        rows[..., :-1] -= self.risks[:-1] * _later(rows[..., 1:] / self._totals[:-1])
        result[self.order] = rows.T
        return result

    def whiten(self, v: Array) -> Array:
        rows = v[self.order].T
        return super().whiten((rows - self.risks * rows.cumsum(axis=-1) / self._totals).T)

    @property
    def matrix(self) -> Any:
        return self.operator


class CoxTerms(Terms):
    """Σ log(Σ e^uⱼ over the rows with tⱼ ≥ tᵢ) − uᵢ, over the events i.

    Rows are taken from the last time to the first, so that each risk set is a prefix.
    """

    cause = "some columns put the events in the order of their times, so a hazard ratio is infinite"
    is_diagonal = False

    def __init__(self, times: Array, observed: Mask) -> None:
        super().__init__(len(times))
        self._order = np.argsort(-times, kind="stable")
        self._observed, falling = observed, -times[self._order]
        # The last row of the risk set of each event, and the number of events whose set ends there.
        self._ends = falling.searchsorted(falling, side="right")[observed[self._order]] - 1
        self._deaths = np.bincount(self._ends, minlength=len(times)).astype(float)

    def _log_totals(self, u: Array) -> Array:
        return np.asarray(np.logaddexp.accumulate(u[self._order]))

    def _risks(self, u: Array) -> Array:
        return np.asarray(np.exp(np.maximum(u[self._order] - u.max(), -_RANGE)))

    def _unsorted(self, values: Array) -> Array:
        result = np.empty(self.rows)
        result[self._order] = values
        return result

    def _expected(self, u: Array, power: int = 1) -> Array:
        """Return for each row the sum, over the events, of a power of its part of the risk."""
        if np.ptp(u) <= _RANGE:
            risks = self._risks(u)
            return self._unsorted(risks**power * _later(self._deaths / risks.cumsum() ** power))
        with np.errstate(divide="ignore"):
            logs = np.log(self._deaths) - power * self._log_totals(u)
        hazards = np.logaddexp.accumulate(logs[::-1])[::-1]
        return self._unsorted(np.exp(power * u[self._order] + hazards))

    def value(self, u: Array) -> float:
        u = u - u.max()
        return float((self._log_totals(u)[self._ends] - u[self._order][self._is_event]).sum())

    @cached_property
    def _is_event(self) -> Mask:
        return np.asarray(self._observed[self._order])

    def residual(self, u: Array) -> Array:
        return np.asarray(self._observed - self._expected(u))

    def curvature(self, u: Array) -> Array:
        return np.asarray(np.maximum(self._expected(u) - self._expected(u, 2), 0.0))

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        return np.asarray(self._observed + np.abs(self._observed - v) * (1 + spread))

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        risks = self._risks(u)
        totals = risks.cumsum()
        curvature = (self._observed - v)[self._order] * np.append(0.0, totals[:-1]) / totals
        slopes = _Nested(np.ones(self.rows), self._order, risks).whiten(v)
        return _Nested(np.sqrt(floored(curvature, np.abs(slopes), damping)), self._order, risks)

    @cached_property
    def recession(self) -> Recession:
        """Each event must move up by as much as all rows at risk. A chain of pairs says that."""
        events = np.flatnonzero(self._is_event)
        ends, firsts = np.unique(self._ends, return_index=True)
        leaders, rows = events[firsts], np.arange(self.rows)
        above = ends.searchsorted(rows) + np.isin(rows, leaders)
        rows = rows[above < len(leaders)]
        units = sparse.eye_array(self.rows, format="csr")[self._order]
        pairs = units[leaders[above[rows]]] - units[rows]
        is_tied = self._is_event[rows] & ~np.isin(rows, leaders)
        return Recession(pairs[np.flatnonzero(~is_tied)], pairs[np.flatnonzero(is_tied)])
