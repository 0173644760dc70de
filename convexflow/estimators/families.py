"""The losses of the estimators: the mean loss of a flow, and the error of a held-out row.

Fitted values u have a first axis for the rows and a last one for the outputs.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit, log_softmax, softmax, xlogy

from convexflow import losses
from convexflow.errors import InputError
from convexflow.estimators.sample import Sample
from convexflow.inputs import Array


class NoFit(InputError):
    """These rows allow no model at any time."""


def scaled_rows(A: Any, factors: Array) -> Any:
    """Return diag(factors)·A, for a dense or a sparse A."""
    return sparse.diags_array(factors) @ A if sparse.issparse(A) else factors[:, None] * A


class Family(ABC):
    """`measure` names the held-out error. `cause` says why a face may have no minimiser."""

    measure: str
    cause = ""
    outputs = 1

    @abstractmethod
    def loss(self, A: Any, y: Any, shares: Array) -> losses.Loss:
        """Return the weighted mean loss. That of `Squared` takes rows that are scaled already."""

    @abstractmethod
    def errors(self, u: Array, y: Any) -> Array:
        """Return the error of each row, for a u of shape (rows, times, outputs)."""

    @abstractmethod
    def residuals(self, u: Array, y: Any) -> Array:
        """Return minus the slope of each row's loss, for a u of shape (rows, outputs)."""

    def null_model(self, y: Any, shares: Array) -> tuple[Array, float]:
        """Return the best constant u and the curvature there, if the family has a `cause`."""
        raise NotImplementedError

    def on_fold(self, train: Sample, test: Sample) -> tuple["Family", Sample, Sample]:
        """Return the family and the rows that a fold can use, or raise `NoFit`."""
        return self, train, test


class Squared(Family):
    """y is a vector, or has a column for each output. The error of a row is their mean."""

    measure = "mean squared error"

    def __init__(self, outputs: int = 1) -> None:
        self.outputs = outputs

    def loss(self, A: Any, y: Any, shares: Array) -> losses.Loss:
        return losses.LeastSquares(A, (np.sqrt(shares) * y.T).T)

    def errors(self, u: Array, y: Any) -> Array:
        return np.asarray(((u - y.reshape(len(y), 1, -1)) ** 2).mean(axis=2))

    def residuals(self, u: Array, y: Any) -> Array:
        return np.asarray(y.reshape(u.shape) - u)


class Huber(Family):
    def __init__(self, delta: float) -> None:
        self.delta, self.measure = delta, f"mean Huber loss, δ = {delta:.3g}"

    def loss(self, A: Any, y: Any, shares: Array) -> losses.Loss:
        return losses.Huber(A, y, self.delta, weights=shares)

    def errors(self, u: Array, y: Any) -> Array:
        size = np.abs(u[..., 0] - y[:, None])
        near = np.minimum(size, self.delta)
        return np.asarray(near * (size - near / 2))

    def residuals(self, u: Array, y: Any) -> Array:
        return np.asarray(np.clip(y[:, None] - u, -self.delta, self.delta))


class Poisson(Family):
    measure = "mean Poisson deviance"
    cause = "some zero counts are separable from the rest"

    def loss(self, A: Any, y: Any, shares: Array) -> losses.Loss:
        return losses.Poisson(A, y, weights=shares)

    def errors(self, u: Array, y: Any) -> Array:
        u, y = u[..., 0], y[:, None]
        return np.asarray(2 * np.maximum(xlogy(y, y) - y * u - y + np.exp(u), 0.0))

    def residuals(self, u: Array, y: Any) -> Array:
        return np.asarray(y[:, None] - np.exp(u))

    def null_model(self, y: Any, shares: Array) -> tuple[Array, float]:
        return np.log([shares @ y]), float(shares @ y)

    def on_fold(self, train: Sample, test: Sample) -> tuple[Family, Sample, Sample]:
        if not train.y.any():
            raise NoFit("its training counts are all zero")
        return self, train, test


class Classes(Family):
    """The logistic loss for two classes, and else the multinomial. y indexes the sorted labels."""

    measure = "mean log loss"
    cause = "the classes are separable, wholly or in part"

    def __init__(self, labels: Any) -> None:
        self.labels, self.outputs = labels, len(labels) if len(labels) > 2 else 1

    def loss(self, A: Any, y: Any, shares: Array) -> losses.Loss:
        if self.outputs == 1:
            return losses.Logistic(A, y, weights=shares)
        return losses.Multinomial(A, self.labels[y], weights=shares)

    def errors(self, u: Array, y: Any) -> Array:
        return -log_probabilities(u)[np.arange(len(y)), :, y]

    def residuals(self, u: Array, y: Any) -> Array:
        if self.outputs == 1:
            return np.asarray(y[:, None] - expit(u))
        return np.asarray(np.eye(self.outputs)[y] - softmax(u, axis=1))

    def null_model(self, y: Any, shares: Array) -> tuple[Array, float]:
        p = np.bincount(y, shares)
        logs = np.log(p)
        u = np.diff(logs) if self.outputs == 1 else logs - logs.mean()
        return u, float(np.mean(p * (1 - p)))

    def on_fold(self, train: Sample, test: Sample) -> tuple[Family, Sample, Sample]:
        """Leave out the held-out rows of a class that training lacks: no time does better there."""
        seen, codes = np.unique(train.y, return_inverse=True)
        if len(seen) == len(self.labels):
            return self, train, test
        test = test.take(np.flatnonzero(np.isin(test.y, seen)))
        if len(seen) < 2:
            raise NoFit("its training rows have only one class")
        if not len(test.y):
            raise NoFit("its training rows have no class of its held-out rows")
        test = replace(test, y=np.searchsorted(seen, test.y))
        return Classes(self.labels[seen]), replace(train, y=codes), test


def log_probabilities(u: Array) -> Array:
    """Return those of each class. A single output is the log odds of the second of two."""
    if u.shape[-1] == 1:
        return np.asarray(log_expit(np.concatenate([-u, u], axis=-1)))
    return np.asarray(log_softmax(u, axis=-1))
