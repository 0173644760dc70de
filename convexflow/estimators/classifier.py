"""Classification at one time of an inverse scale space path."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from convexflow.errors import InputError
from convexflow.estimators.base import ScaleSpaceEstimator
from convexflow.estimators.families import Classes, log_probabilities
from convexflow.inputs import Array, Mask

# Intercepts keep _DIGITS decimals. Log odds have no units, and Newton's method finds more.
_DIGITS = 11
# A class of weight 0 has the score (mean of the others) − _NEVER. exp(−_NEVER) is 0 in float64.
_NEVER = 750.0


class ScaleSpaceClassifier(ClassifierMixin, ScaleSpaceEstimator):  # type: ignore[misc]
    """Logistic or multinomial regression by the inverse scale space flow, stopped at one time.

    The flow ends where the features in use separate classes. A later time gives an
    `AccuracyWarning`, and the flow of the loss with a small ridge on the fitted values.

    Parameters
    ----------
    norm : Potential, ClosedConvexSet or mapping, optional
        One of `convexflow.norms`, or any dual ball. ℓ1 by default. One with an entry for each
        feature applies to each class. For k > 2 classes it may instead have the shape ``(d, k)``.
        A mapping from labels to lists of a frame's columns gives the norm of those groups.
    time : float, optional
        The time on the path of the mean loss, from 0 to ``inf``. By default it is chosen by
        cross-validation.
    cv : int, splitter or iterable of (train, test)
        As in scikit-learn. A number gives that many stratified folds, not shuffled.
    fit_intercept : bool
        Whether to fit an intercept, which the norm leaves free.
    n_jobs : int, optional
        The number of folds that joblib runs at once.
    tol : float, optional
        That of the flow on all the data. The folds run at 1e-4, or at this if it is looser.
    max_events : int, optional
        No path has more breakpoints, so no later time is tried or reached.
    time_limit : float, optional
        Seconds for the whole fit. It then warns, and gives the model at the time that it reached.
    progress : bool or "auto"
        Show a bar for each path. ``"auto"`` does so after 3 s, in a terminal or a notebook.

    Attributes
    ----------
    classes_ : ndarray
        The sorted labels of y. One whose rows all have weight 0 gets the probability 0.
    coef_, intercept_ : ndarray
        Of shapes ``(k, d)`` and ``(k,)``. Two classes have k = 1: the log odds of the second.
    time_ : float
        The time that was given or chosen, or the last that a limit allowed.
    separation_ : float
        The time from which the flow has no finite coefficients, if `time_` is past it. Else inf.
    path_ : Path
        The flow on all the data, up to `time_`.
    cv_times_, cv_scores_ : ndarray
        The times that were tried, and at each minus the mean held-out log loss.
        Higher is better. Both are empty if `time` was given.

    Examples
    --------
    >>> import numpy as np
    >>> from convexflow.estimators import ScaleSpaceClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 4))
    >>> y = np.where(2 * X[:, 1] > rng.logistic(size=200), "yes", "no")
    >>> model = ScaleSpaceClassifier().fit(X, y)
    >>> np.flatnonzero(model.coef_), model.predict([[0, 1, 0, 0]]).tolist()
    (array([1]), ['yes'])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the time if none was given, and follow the path of all the data to it.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix
            Of shape ``(n, d)``.
        y : array_like
            n labels, such as numbers or strings.
        sample_weight : array_like, optional
            The weight of each row, in the loss and in the held-out scores. Only ratios matter.
        groups : array_like, optional
            The group of each row, for a `cv` such as ``GroupKFold``.

        Returns
        -------
        self
        """
        limits, sample = self._limits(), self._sample(X, y, sample_weight)
        check_classification_targets(sample.y)
        classes = np.unique(sample.y[sample.weights > 0])
        if len(classes) < 2:
            raise InputError(
                f"y has only one class among the rows of positive weight, {classes[0]}. "
                "Two or more classes are needed."
            )
        # The code of a row of weight 0 is never read.
        coded = replace(sample, y=np.searchsorted(classes, sample.y))
        slopes, intercepts = self._fit(Classes(classes), coded, sample.y, groups, limits)
        if not slopes.any():
            # Rounding must not choose between classes of equal weight.
            intercepts = intercepts.round(_DIGITS)
        self.classes_ = np.unique(sample.y)
        if len(classes) < len(self.classes_):
            slopes, intercepts = _for_all(np.isin(self.classes_, classes), slopes, intercepts)
        self.coef_, self.intercept_ = slopes.T.copy(), intercepts
        return self

    def decision_function(self, X: Any) -> Array:
        """Return X·coef_ᵀ + intercept_.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix
            With the features of `fit`.

        Returns
        -------
        ndarray
            Of shape ``(n, k)``, or ``(n,)`` for two classes.
        """
        u = self._linear(X)
        return u[:, 0] if u.shape[1] == 1 else u

    def predict(self, X: Any) -> Any:
        """Return the most probable class of each row.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix
            With the features of `fit`.

        Returns
        -------
        ndarray
            n of `classes_`.
        """
        u = self._linear(X)
        return self.classes_[(u[:, 0] > 0).astype(int) if u.shape[1] == 1 else u.argmax(axis=1)]

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of `predict_proba`, which stays finite where that is 0.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix
            With the features of `fit`.

        Returns
        -------
        ndarray
            With a column for each of `classes_`.
        """
        return log_probabilities(self._linear(X))

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix
            With the features of `fit`.

        Returns
        -------
        ndarray
            With a column for each of `classes_`.
        """
        return np.exp(self.predict_log_proba(X))


def _for_all(is_fitted: Mask, slopes: Array, intercepts: Array) -> tuple[Array, Array]:
    """Return the same model with a column for every class. Scores stay finite, for calibration."""
    fitted = np.vstack([slopes, intercepts])
    if fitted.shape[1] == 1:
        fitted = np.hstack([-fitted, fitted]) / 2 + 0.0
    table = np.tile(fitted.mean(axis=1, keepdims=True), len(is_fitted))
    table[-1] -= _NEVER
    table[:, is_fitted] = fitted
    return table[:-1], table[-1]
