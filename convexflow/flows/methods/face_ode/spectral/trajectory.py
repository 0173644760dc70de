"""The stored path: z and a factor of X at each node, and polynomials between them."""

from dataclasses import dataclass, field

import numpy as np

from convexflow.flows.methods.bdf import lagrange_weights
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.state import Node, eigh
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import Array


@dataclass
class Piece:
    """The nodes of one phase, with times from its start. X is F Fᵀ for each factor F.

    The step that ends at a node is read from the polynomial through it and `degree` before it.
    """

    start: float
    times: list[float] = field(default_factory=list)
    degrees: list[int] = field(default_factory=list)
    states: list[Array] = field(default_factory=list)
    factors: list[Array] = field(default_factory=list)

    def add(self, time: float, node: Node, degree: int) -> None:
        self.degrees.append(min(degree, len(self.times)))
        self.times.append(time)
        self.states.append(node.z)
        pair = node.split
        weights = pair.weights if pair.least_weight > 0 else np.maximum(pair.weights, 0.0)
        self.factors.append(pair.range * np.sqrt(weights))

    def first(self, count: int) -> "Piece":
        """Return a copy with only so many nodes."""
        lists = self.times[:count], self.degrees[:count], self.states[:count], self.factors[:count]
        return Piece(self.start, *lists)

    def stencil(self, time: float) -> tuple[slice, Array]:
        """Return the nodes that a time is read from, and Lagrange's weights for them."""
        time -= self.start
        last = min(int(np.searchsorted(self.times, time)), len(self.times) - 1)
        used = slice(last - self.degrees[last], last + 1)
        return used, lagrange_weights(np.array(self.times[used]), time)


class FaceTrajectory(Trajectory):
    """The phases of a run, one after another."""

    def __init__(self, problem: Problem, data: Embedding, pieces: list[Piece]) -> None:
        self._problem, self._pieces, self._layout = problem, pieces, data.layout
        self._trace, self._sign, self._shift = data.trace, data.sign, data.shift
        self._starts = np.array([piece.start for piece in pieces])

    def _stencils(self, s: Array) -> list[tuple[Piece, slice, Array]]:
        pieces = [self._pieces[k - 1] for k in np.searchsorted(self._starts, s, side="right")]
        return [(piece, *piece.stencil(time)) for piece, time in zip(pieces, s, strict=True)]

    def dual(self, s: Array) -> Array:
        states = [shares @ piece.states[used] for piece, used, shares in self._stencils(s)]
        return self._problem.dual(self._sign * np.array(states))

    def primal(self, s: Array) -> Array:
        rows = np.empty((len(s), len(self._problem.w0)))
        for row, (piece, used, shares) in zip(rows, self._stencils(s), strict=True):
            row[:] = self._sign * self._layout.point(self._blend(piece.factors[used], shares))
        return rows + (0.0 if self._shift is None else self._shift)

    def _blend(self, factors: list[Array], shares: Array) -> Array:
        """Return the member of the set, of the factors' rank, nearest to Σ share·F Fᵀ."""
        order, rank = factors[0].shape
        if not rank:
            return np.zeros((order, order))
        basis, triangle = np.linalg.qr(np.hstack(factors))
        values, vectors = eigh((triangle * np.repeat(shares, rank)) @ triangle.T)
        weights = np.maximum(values[-rank:], 0.0)
        if self._trace is not None:
            weights *= self._trace / weights.sum()
        factor = basis @ vectors[:, -rank:] * np.sqrt(weights)
        return np.asarray(factor @ factor.T)

    def nodes(self) -> Array:
        ends = [*self._starts[1:], np.inf]
        times = [piece.start + np.array(piece.times) for piece in self._pieces]
        return np.concatenate([t[t < end] for t, end in zip(times, ends, strict=True)])
