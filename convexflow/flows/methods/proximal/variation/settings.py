"""The tuning of the steps on a total variation. σ is the contrast: the r.m.s. of x − x(0).

A pass has a `level` q. Its work goes with q², and its error with 1 / q to 1 / q².
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class VariationSettings:
    # At q = 1 there are `steps` steps a decade, of `iterations` each. On photographs w then errs by
    # about unit_tol. The first pass has half the q that should meet tol, and at least min_level.
    steps: float = 30.0
    iterations: float = 12.0
    unit_tol: float = 1e-2
    min_level: float = 0.25
    # It takes up to most_iterations times as many, while an iteration moves x by settled·σ / q².
    most_iterations: int = 8
    settled: float = 2e-3
    # A step in which x moves by over jump·σ is halved, up to `halvings` times. A sudden move may be
    # the mean over the start of a larger jump, so onset·σ + 2·(the last move) is a limit too.
    jump: float = 0.1
    onset: float = 0.04
    halvings: int = 3
    # ADMM has the penalty 1 / σ and this over-relaxation. Its state is extrapolated by `momentum`.
    relaxation: float = 1.9
    momentum: float = 0.8
    # For tol ≥ single_tol, it computes and keeps its arrays in float32.
    single_tol: float = 1e-3
    # The largest curvature is found by power_steps steps of the power method, and is raised to
    # curvature_margin times any larger one that an iteration meets.
    power_steps: int = 8
    curvature_margin: float = 1.1

    # In the mean over log s, x may err by primal_tol·√tol·σ, beside a shift of time by
    # one step of the coarser pass.
    primal_tol: float = 0.3
    # The finer of two passes errs by their distance / (ratio^order − 1), for the ratio of their q.
    order: float = 1.5
    # The next q aims at safety·tol, and is within `growth` times the last. There are max_passes.
    # The margin is wide, since a pass that just fails is followed by one of twice its cost.
    safety: float = 0.65
    growth: tuple[float, float] = (1.4, 3.0)
    max_passes: int = 6
    # A pass keeps at most max_bytes (1 GiB).
    max_bytes: int = 2**30
    # The search for the minimum of the loss, which tells rest, takes at most rest_steps gradients.
    rest_steps: int = 500
