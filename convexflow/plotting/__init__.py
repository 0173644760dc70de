"""Pictures of paths, sets and convergence studies.

Each function draws on the Matplotlib axes that it is given, or on a new figure, and returns the
axes. None of them shows the figure or changes a global setting.
"""

from convexflow.plotting.convergence import plot_convergence
from convexflow.plotting.paths import plot_path
from convexflow.plotting.sets import plot_set

__all__ = ["plot_convergence", "plot_path", "plot_set"]
