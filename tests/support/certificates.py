"""A check of an exact path against the definition of the flow, by the sets' closed forms."""

import numpy as np


def certificate_error(path, h, A, b, samples=None):
    """Return the worst relative failure of w' = Aᵀ(b − Ax) and w ∈ ∂h(x), on whole phases.

    w ∈ ∂h(x) holds iff x = prox(x + step·w), and on a phase iff it does at both ends.
    """
    ends = np.append(path.times, 1.5 * path.times[-1] or 1.0) if path.at_rest else path.times
    phases = np.arange(len(ends) - 1)
    if samples is not None:
        phases = phases[np.unique(np.linspace(0, len(phases) - 1, samples).astype(int))]
    worst = 0.0
    for k in phases:
        x, (first, last) = path.primal(ends[k]), path.dual(ends[k : k + 2])
        scale = max(np.abs(w).max() for w in (first, last, path.dual(0))) or 1.0
        moved = (ends[k + 1] - ends[k]) * (A.T @ (b - A @ x.ravel()))
        worst = max(worst, np.abs((last - first).ravel() - moved).max() / scale)
        size = np.abs(x).max() or 1.0
        for w in (first, last):
            worst = max(worst, np.abs(h.prox(x + size / scale * w, size / scale) - x).max() / size)
    return worst
