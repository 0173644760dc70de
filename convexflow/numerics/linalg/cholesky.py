"""A change of rank one to a Cholesky factor."""

import numpy as np
from scipy.linalg.lapack import dtrtrs

from convexflow.inputs import Array

# A downdate with det(new) / det(old) ≤ _LEAST_LEFT loses too many digits.
_LEAST_LEFT = 1e-3


def changed_by_rank_one(triangle: Array, vector: Array, sign: float) -> Array | None:
    """Return the upper factor of TᵀT + sign·vvᵀ, or None if it has to be computed afresh.

    That matrix is Tᵀ(I + sign·ppᵀ)T with p = T⁻ᵀv, and the middle one's factor has a closed form:
    with tₖ = 1 + sign·(p₁² + … + pₖ²), its row k has √(tₖ / tₖ₋₁) on the diagonal, and
    sign·pₖpⱼ / √(tₖtₖ₋₁) at j > k.
    """
    p = dtrtrs(triangle, vector, 0, 1)[0]
    after = 1 + sign * np.cumsum(p * p)
    if not after[-1] > _LEAST_LEFT:
        return None
    before = np.append(1.0, after[:-1])
    result = np.zeros_like(triangle, order="F")
    np.cumsum((triangle * p[:, None])[:0:-1], axis=0, out=result[-2::-1])
    result *= (sign * p / np.sqrt(after * before))[:, None]
    result += np.sqrt(after / before)[:, None] * triangle
    return result
