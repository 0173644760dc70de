"""The picture of a convergence study."""

from typing import Any

import numpy as np

from convexflow.errors import InputError
from convexflow.plotting.canvas import PALETTE, new_figure, plain_legend, require_axes

_DISTANCES = {
    "dual_error": ("w, uniformly", "o"),
    "gradient_error": ("∇ℓ(x), in L²(s ds)", "s"),
    "loss_error": ("ℓ(x), in L¹(s ds)", "^"),
    "primal_error": ("x, in L²(s ds)", "x"),
}


def plot_convergence(study: Any, ax: Any = None) -> Any:
    """Draw the distances of a convergence study against μ, on logarithmic axes.

    The legend gives the slope of each between the two largest μ. A distance of zero is left out,
    and so is that of x where M is singular.

    Parameters
    ----------
    study : ConvergenceStudy
        The result of `convexflow.convergence_study`.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1]], [1])
    >>> study = cf.convergence_study(cf.Entropy(1), loss, [-1], [10, 100], horizon=2)
    >>> cf.plotting.plot_convergence(study).get_yscale()
    'log'
    """
    if not all(hasattr(study, name) for name in ("mus", *_DISTANCES)):
        raise InputError(f"study must come from convergence_study, not be {type(study).__name__}.")
    ax = new_figure(5.5, 4).add_subplot() if ax is None else ax
    require_axes(ax)
    mus, first = np.unique(study.mus, return_index=True)
    entries = []
    for (name, (label, marker)), colour in zip(_DISTANCES.items(), PALETTE, strict=False):
        errors = np.asarray(getattr(study, name))[first]
        if np.isnan(errors).all():
            continue
        if not errors.any():
            label += ": zero"
        elif len(mus) > 1 and errors[-2:].all():
            slope = np.log(errors[-1] / errors[-2]) / np.log(mus[-1] / mus[-2])
            label += f": slope {slope:.2f}".replace("-", "−")
        (line,) = ax.plot(
            mus[errors > 0], errors[errors > 0], marker=marker, color=colour, label=label
        )
        entries.append((line, label))
    if not any(len(line.get_xdata()) for line, _ in entries):
        ax.set(xlim=(mus[0] / 2, 2 * mus[-1]), ylim=(1e-16, 1))
    ax.set(xscale="log", yscale="log", xlabel="μ", ylabel="distance to the limit")
    ax.grid(alpha=0.25)
    plain_legend(ax, entries)
    return ax
