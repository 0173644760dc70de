"""The tuning of the steps on a pool of atoms."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AtomSettings:
    """A pass has one accuracy η. Below, ‖w‖ is the largest entry of w so far."""

    # The first pass has η = first_pass·min(tol, loosest), and each later one `refinement` times
    # less. Errors go as η, so a pass errs by 1 / (refinement − 1) of its distance from the last.
    # The estimate is `margin` times that.
    first_pass: float = 1.5
    loosest: float = 1e-2
    refinement: float = 4.0
    margin: float = 1.5
    # The passes end when `patience` in a row have not halved the error.
    patience: int = 3
    # A step has h·‖Δw′‖∞ ≤ bend·η·‖w‖. At a corner of w, its chord errs by up to half of that.
    bend: float = 2.0
    # The next step aims at safety² of that. BDF2 is stable if steps grow by less than 1 + √2.
    safety: float = 0.8
    max_growth: float = 2.0
    # A step that is refused shrinks by at most max_shrink.
    max_shrink: float = 4.0
    # On a curved set, an atom with σ(w) − 1 = δ is at an angle √(2δ) from the best, and so is x.
    # So δ ≤ (angle·η)².
    angle: float = 1.5
    # An atom enters up to δ·s late, and x overshoots to make up for it. If that delay is over
    # max_delay of a step, the pass starts again, and δ is `tightening` times less from then on.
    max_delay: float = 0.1
    tightening: float = 1e3
    # Newton's method leaves an error of newton·η in w′, relative to ‖w‖ / s.
    newton: float = 0.1
    # BDF2 starts a step outside K, and a bounded gradient may be unable to bring it back. So after
    # max_models of Newton's models it gives way to Euler's step.
    max_models: int = 6
    # A jump is listed if it moves the residual by least_jump·√η of its scale, and by `sudden` times
    # more than the speed beside it explains.
    least_jump: float = 6.0
    sudden: float = 3.0
