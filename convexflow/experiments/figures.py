"""The figures of the experiments. They are made without pyplot, so that they need no screen."""

from collections.abc import Iterator
from typing import Any

from convexflow.experiments.setups import EPSILONS, Experiment, mirror_and_factorization
from convexflow.flows.path import Path

# The horizon is _BEYOND·(the time of the last event), so that the smooth flows can follow.
_BEYOND = 1.6
# On a curved face x still moves after the last event.
_BEYOND_CURVED = 4.0
# The rows of the comparison with matrix factorisation.
_COMPARISON_SEEDS = 4
# Its last time, in the scale s = t / μ.
_COMPARISON_HORIZON = 4.0


def smooth_flows(experiment: Experiment) -> dict[str, Path]:
    """Return the smooth flows of an experiment, by their labels.

    Parameters
    ----------
    experiment : Experiment
        The limit, and the means to make its smooth flows.

    Returns
    -------
    dict from str to Path
    """
    beyond = _BEYOND if experiment.limit.exact else _BEYOND_CURVED
    horizon = beyond * float(experiment.limit.times[-1]) or 1.0
    return {f"ε = {epsilon:g}": experiment.smooth(epsilon, horizon) for epsilon in EPSILONS}


def overview(experiment: Experiment, flows: dict[str, Path]) -> Any:
    """Return the limit in three panels, with the smooth flows laid over it.

    Parameters
    ----------
    experiment : Experiment
        The limit, and the means to make its smooth flows.
    flows : dict from str to Path
        The result of `smooth_flows`.

    Returns
    -------
    Figure
    """
    figure, axes = _panels(experiment.title, 3)
    _overlay(experiment.limit, flows, axes)
    return figure


def paper_figures(experiment: Experiment, flows: dict[str, Path]) -> Iterator[tuple[str, Any]]:
    """Yield the figure of the primal and the loss, then that of the dual: a panel for each ε.

    Parameters
    ----------
    experiment : Experiment
        The limit, and the means to make its smooth flows.
    flows : dict from str to Path
        The result of `smooth_flows`.

    Yields
    ------
    name : str
    figure : Figure
    """
    for variable in ("primal", "dual"):
        figure, axes = _panels(experiment.title, len(flows) + (variable == "primal"))
        for ax, (label, flow) in zip(axes, flows.items(), strict=False):
            _overlay(experiment.limit, {label: flow}, ax, panels=variable)
        if variable == "primal":
            _overlay(experiment.limit, flows, axes[-1], panels="loss")
        yield f"{experiment.name}_{variable}", figure


def comparison(seed: int) -> Any:
    """Return the mirror flow against matrix factorisation, on a row for each of four seeds.

    Parameters
    ----------
    seed : int
        The first of the four.

    Returns
    -------
    Figure
    """
    title = "Mirror flow and matrix factorisation, d = 10, n = 20, ε = 1e-100"
    figure, rows = _panels(title, _COMPARISON_SEEDS, columns=2)
    for offset, axes in enumerate(rows):
        flows = mirror_and_factorization(seed + offset, _COMPARISON_HORIZON)
        looks = [("mirror flow", "tab:orange"), ("factorisation", "tab:blue")]
        for flow, (label, colour) in zip(flows, looks, strict=True):
            options = {"label": label, "color": colour, "linestyle": "-", "legend": not offset}
            flow.plot(axes, panels=("primal", "loss"), xscale="linear", **options)
        axes[0].set_title(f"seed {seed + offset}", loc="left", fontsize="medium")
    return figure


def _panels(title: str, rows: int, columns: int = 1) -> tuple[Any, Any]:
    # Matplotlib takes a second to load, which --help and a mistyped flag need not wait for.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 + 3 * columns, 0.4 + 2.4 * rows), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, sharex=True)
    figure.align_ylabels()
    return figure, axes


def _overlay(limit: Path, flows: dict[str, Path], ax: Any, **options: Any) -> None:
    horizon = max(flow.horizon for flow in flows.values())
    limit.plot(ax, horizon=horizon, **options)
    for label, flow in flows.items():
        flow.plot(ax, label=label, **options)
