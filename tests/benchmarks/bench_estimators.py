"""The regressor's cross-validation against `LassoCV`, both with their defaults."""

import time

import numpy as np
from sklearn.linear_model import LassoCV

from convexflow.estimators import ScaleSpaceRegressor
from tests.benchmarks.harness import Row, peak_memory

ROWS, FEATURES, REPEATS = 200, 1000, 5


def cross_validation(support):
    """Time five folds and the final fit, in turns, by the least process time of each."""
    generator = np.random.default_rng(0)
    X, truth = generator.standard_normal((ROWS, FEATURES)), np.zeros(FEATURES)
    truth[:support] = generator.choice([-1, 1], support) * generator.uniform(1, 2, support)
    y = X @ truth + generator.standard_normal(ROWS)
    ours, lasso = models = ScaleSpaceRegressor(), LassoCV()
    seconds = np.empty((REPEATS, 2))
    for repeat, k in np.ndindex(seconds.shape):
        start = time.process_time()
        models[k].fit(X, y)
        seconds[repeat, k] = time.process_time() - start

    # The model is the least-squares fit on its support.
    used = np.flatnonzero(ours.coef_)
    refit = np.linalg.lstsq(np.column_stack([X[:, used], np.ones(ROWS)]), y)[0]
    error = np.abs(np.append(ours.coef_[used], ours.intercept_) - refit).max() / np.abs(refit).max()
    assert len(used) and error < 1e-9, error
    mine, peers = (np.linalg.norm(model.coef_ - truth) for model in models)
    note = (
        f"process time; {len(used)} features at a distance {mine:.2f} from the truth, "
        f"where LassoCV has {np.count_nonzero(lasso.coef_)} at {peers:.2f}"
    )
    work = f"cross-validation, {ROWS}×{FEATURES}, {support} true features"
    least, memory = seconds.min(axis=0).tolist(), peak_memory(lambda: ours.fit(X, y))
    return Row(work, least[0], error, memory, "LassoCV", least[1], 1.0, note)


BENCHMARKS = {"cv-10": lambda: cross_validation(10), "cv-50": lambda: cross_validation(50)}
