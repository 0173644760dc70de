"""The Hessian BᵀWᵀWB on some columns B, at the cost of what B stores."""

import numpy as np
from scipy import sparse

from convexflow.inputs import Array, require_size
from convexflow.losses.formulas import Centred, PartlyCentred
from convexflow.losses.maps import Repeated, Stacked
from convexflow.losses.terms import Joined, Metric
from convexflow.operators import LinearMap

# A difference is formed only if it keeps _KEPT of each diagonal entry, and so ten digits.
_KEPT = 1e-6


def root(metric: Metric, B: LinearMap) -> Array:
    """Return WB."""
    require_size(B.shape, "The columns of a face", "Set max_events.")
    return metric.apply(B.dense())


def hessian(metric: Metric, B: LinearMap) -> Array:
    """Return (WB)ᵀWB."""
    if isinstance(B, Stacked) and isinstance(metric, Joined):
        rows = [len(part.scales) for part, _ in metric.scaled]
        if rows == [part.shape[0] for part in B.parts]:
            pairs = zip(metric.scaled, B.parts, strict=True)
            return np.asarray(sum(hessian(each, part) for (each, _), part in pairs))
    is_by_target = isinstance(B, Repeated) and type(metric) in (Metric, Centred, PartlyCentred)
    if is_by_target and (found := _by_target(metric, B)) is not None:  # type: ignore[arg-type]
        return found
    if B.is_sparse and sparse.issparse(W := metric.matrix):
        product = W @ B.matrix
        return np.asarray((product.T @ product).toarray())
    product = root(metric, B)
    return np.asarray(product.T @ product)


def _by_target(metric: Metric, B: Repeated) -> Array | None:
    """A row of the data has the Hessian diag(m), less one of rank 1 for classes."""
    features, targets = np.divmod(B.places, B.count)
    columns = np.ascontiguousarray(B.base.columns(features).T)
    scales, result = metric.scales.reshape(-1, B.count).T, np.zeros((len(targets), len(targets)))
    for target in np.unique(targets):
        chosen = np.flatnonzero(targets == target)
        part = columns[chosen] * scales[target]
        result[np.ix_(chosen, chosen)] = part @ part.T
    if not isinstance(metric, Centred | PartlyCentred):
        return result
    means = np.ascontiguousarray(metric.removed.T)[targets]
    means *= columns
    terms, result = result.diagonal(), result - means @ means.T
    return result if (result.diagonal() >= _KEPT * terms).all() else None
