"""The public losses of classification, counts, survival and robust regression."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.inputs import Array, Mask, as_number, as_real, as_vector, filled_in, frozen
from convexflow.losses.base import Loss
from convexflow.losses.formulas import HuberTerms, LogisticTerms, MultinomialTerms, PoissonTerms
from convexflow.losses.maps import paired_labels, repeated
from convexflow.losses.survival import CoxTerms
from convexflow.losses.terms import Shifted, Terms


def _require_rows(length: int, name: str, rows: int) -> None:
    if length != rows:
        raise InputError(f"{name} has {length} entries, but A has {rows} rows.")


def _per_row(value: ArrayLike, name: str, rows: int) -> Array:
    vector = as_vector(value, name)
    _require_rows(len(vector), name, rows)
    return frozen(vector)


def _refuse(wrong: Mask, values: Array, name: str, rule: str) -> None:
    if wrong.any():
        raise InputError(f"{name}[{wrong.argmax()}] is {values[wrong.argmax()]:g}, but {rule}")


def _weights(value: ArrayLike | None, rows: int) -> Array:
    if value is None:
        return frozen(np.ones(rows))
    weights = _per_row(value, "weights", rows)
    _refuse(weights < 0, weights, "weights", "weights must not be negative.")
    if not weights.any():
        raise InputError("weights are all zero, so no row counts. Give some a positive weight.")
    return weights


def _with_offset(terms: Terms, value: ArrayLike | None) -> Terms:
    if value is None:
        return terms
    offset = as_real(value, "offset")
    offset = _per_row(offset if offset.ndim else np.full(terms.rows, offset), "offset", terms.rows)
    with np.errstate(all="ignore"):
        _refuse(~np.isfinite(terms.residual(offset)), offset, "offset", "the loss overflows there.")
    return Shifted(terms, offset)


class Logistic(Loss):
    """The loss Σ log(1 + e^uᵢ) − yᵢuᵢ at u = Ax, with no factor 1/n.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        Of shape ``(n, *shape)``. For an intercept, give it a column of ones.
    y : array_like
        n labels, all in {0, 1} or all in {−1, 1}.
    weights : array_like, optional
        A factor for each row, none negative.
    offset : float or array_like, optional
        A known part of each u, which is then Ax + offset.

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.Logistic([[1], [1], [1]], [1, 1, 0])
    >>> path = cf.inverse_scale_space(cf.norms.l1(1), loss)
    >>> path.times, path.primal(2).round(4)  # log 2
    (array([0., 2.]), array([0.6931]))
    """

    def __init__(
        self, A: Any, y: ArrayLike, *, weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:  # fmt: skip
        super().__init__(A)
        rule = "the labels must all be in {0, 1}, or all in {-1, 1}. Multinomial takes any labels."
        try:
            labels = _per_row(y, "y", rows := self._map.shape[0])
        except InputError:
            if any(isinstance(label, str) for label in np.asarray(y, dtype=object).flat):
                raise InputError(f"y holds text, but {rule}") from None
            raise
        low = -1.0 if (labels == -1).any() else 0.0
        _refuse((labels != 1) & (labels != low), labels, "y", rule)
        terms = LogisticTerms(np.where(labels == 1, 1.0, -1.0), _weights(weights, rows))
        self._formula = _with_offset(terms, offset)


class Poisson(Loss):
    """The loss Σ e^uᵢ − yᵢuᵢ at u = Ax, with no factor 1/n.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        Of shape ``(n, *shape)``.
    y : array_like
        n counts or rates, none negative.
    weights : array_like, optional
        A factor for each row, none negative.
    offset : float or array_like, optional
        A known part of each u, which is then Ax + offset. For rates it is the log of the exposure.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> np.exp(cf.Orthant(1).minimize(cf.Poisson([[1], [1]], [2, 4]))).round(9)
    array([3.])
    """

    def __init__(
        self, A: Any, y: ArrayLike, *, weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:  # fmt: skip
        super().__init__(A)
        counts = _per_row(y, "y", rows := self._map.shape[0])
        _refuse(counts < 0, counts, "y", "counts must not be negative.")
        self._formula = _with_offset(PoissonTerms(counts, _weights(weights, rows)), offset)


class Huber(Loss):
    """The loss Σ ½rᵢ² up to |rᵢ| = delta, and delta·(|rᵢ| − delta / 2) beyond, for r = Ax − b.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        Of shape ``(n, *shape)``.
    b : array_like
        Of n entries.
    delta : float
        Positive, in the units of `b`.
    weights : array_like, optional
        A factor for each row, none negative.
    offset : float or array_like, optional
        A known part of each u, which is then Ax + offset.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Orthant(1).minimize(cf.Huber([[1], [1], [1]], [1, 2, 100], 1.0)).round(9)
    array([2.])
    """

    def __init__(
        self, A: Any, b: ArrayLike, delta: float, *, weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:  # fmt: skip
        super().__init__(A)
        target = _per_row(b, "b", rows := self._map.shape[0])
        width = as_number(delta, "delta", positive=True)
        self._formula = _with_offset(HuberTerms(target, width, _weights(weights, rows)), offset)


class Cox(Loss):
    """Cox's negative partial log-likelihood at u = Ax, with Breslow's rule for ties.

    It is Σ log(Σⱼ e^uⱼ) − uᵢ over the events i, where j runs over the rows with timesⱼ ≥ timesᵢ. A
    constant added to u changes nothing, so A needs no column of ones.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        Of shape ``(n, *shape)``.
    times : array_like
        n durations, none negative. Only their order matters.
    observed : array_like
        True or 1 where the time is that of an event, and False or 0 where it was censored.
    offset : float or array_like, optional
        A known part of each u, which is then Ax + offset.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> loss = cf.Cox([[1], [0], [1], [0]], [1, 2, 3, 4], [True, True, True, False])
    >>> np.exp(cf.Space(1).minimize(loss)).round(4)  # the hazard ratio
    array([2.5616])
    """

    def __init__(
        self, A: Any, times: ArrayLike, observed: ArrayLike, *, offset: ArrayLike | None = None
    ) -> None:
        super().__init__(A)
        if np.asarray(times).dtype.kind in "Mm":
            raise InputError("times holds dates or spans of time. Give numbers, such as days.")
        durations = _per_row(times, "times", rows := self._map.shape[0])
        _refuse(durations < 0, durations, "times", "a duration must not be negative.")
        flags = _per_row(observed, "observed", rows)
        rule = "each must be 1 or True for an event, or 0 or False for a censored time."
        _refuse((flags != 0) & (flags != 1), flags, "observed", rule)
        if not flags.any():
            raise InputError("observed has no event, so the likelihood says nothing about x.")
        self._formula = _with_offset(CoxTerms(durations, flags == 1), offset)


class Multinomial(Loss):
    """The loss Σ logsumexp(uᵢ) − uᵢ[yᵢ] over the rows of u = Ax, with no factor 1/n.

    x has a column for each class. The loss stays as it is if one vector is added to all of them.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        Of shape ``(n, d)``. With a data frame, a coordinate is named ``(column, class)``.
    y : array_like
        n labels, such as numbers or strings, of at least two classes.
    weights : array_like, optional
        A factor for each row, none negative.

    Attributes
    ----------
    classes : ndarray
        The labels in sorted order, which is that of the columns of x.

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.Multinomial([[1, 0], [1, 1], [1, 2]], ["low", "mid", "high"])
    >>> loss.shape, loss.classes.tolist()
    ((2, 3), ['high', 'low', 'mid'])
    """

    def __init__(self, A: Any, y: ArrayLike, *, weights: ArrayLike | None = None) -> None:
        super().__init__(A)
        rows, labels = self._map.shape[0], np.asarray(filled_in(y, "y"))
        if labels.shape[1:] not in ((), (1,)) or labels.ndim == 0:
            raise InputError(f"y has shape {labels.shape}, but one label for each row is needed.")
        _require_rows(len(labels), "y", rows)
        try:
            if labels.dtype.kind == "U" and not isinstance(y, np.ndarray):
                # NumPy has turned any number or NaN among strings into a string.
                np.unique(np.asarray(y, dtype=object))
            self.classes, codes = np.unique(labels.ravel(), return_inverse=True)
            is_missing = any(label is None or label != label for label in self.classes)
        except TypeError:
            is_missing = True
        if is_missing:
            raise InputError("y has missing labels, or labels that cannot be sorted together.")
        if (count := len(self.classes)) < 2:
            raise InputError(f"y has only the class {labels.flat[0]}, but two or more are needed.")
        self.classes.setflags(write=False)
        self._map, self._fitted = repeated(self._map, count), (rows, count)
        self._shape = (*self._shape, count)
        self._labels = paired_labels(self._labels, self.classes.tolist())
        self._formula = MultinomialTerms(codes, count, _weights(weights, rows))
