"""The tuning of the projected scheme. Here h is the length of a step, and r = b − Ax."""

from dataclasses import dataclass, field

from convexflow.flows.methods.jumps import JumpSettings
from convexflow.flows.methods.usage import UsageSettings


@dataclass(frozen=True)
class ProjectedSettings:
    # The passes. In each, a step may err by local·‖w‖∞.

    # The first has local = tol, clipped to the range first_local.
    first_local: tuple[float, float] = (1e-4, 1e-3)
    # The next has local / refinement. That takes at most √refinement times the steps, and divides
    # the error by as much or more, so a third of the distance between passes bounds the last.
    refinement: float = 16.0
    # Where x moves, tol takes steps·error / tol steps. If that is above hopeless_steps, which take
    # minutes, the passes end with the first that has over enough_steps.
    hopeless_steps: int = 50_000
    enough_steps: int = 3000
    # There, steps_per_jump·jumps do not count: they do not grow as the error falls.
    steps_per_jump: int = 200
    # The passes also end when local < min_local, which the tolerance of a face hides.
    min_local: float = 1e-10

    # One pass.

    # Unless both the step and the horizon are given, it fails after max_idle_steps with no event.
    max_idle_steps: int = 200_000
    # The next step is safety·(the step that the error allows), and at most max_growth·h.
    safety: float = 0.9
    max_growth: float = 4.0

    # One step.

    # A change with ‖Δr‖ ≤ oracle_noise·max(‖r‖∞, ‖b‖∞) counts as none.
    oracle_noise: float = 1e-9
    # A step overshot if the loss is least at x⁺ + θ(x − x⁺) with θ > overshoot.
    overshoot: float = 1e-3
    # Entries of w within tie_drift·h·‖w′‖∞ of each other then count as tied.
    tie_drift: float = 0.5
    # The implicit step that replaces it is solved to landing_tol·h·‖Δr‖.
    landing_tol: float = 1e-4

    # Jumps.

    # A step is searched for one if ‖Δr‖ / h > sudden_ratio·(the same on the step before).
    sudden_ratio: float = 3.0
    # The change is not smooth if r moves by less than uneven_fraction·‖Δr‖ on half of the step.
    uneven_fraction: float = 1 / 9
    # A step of length h beside it is calm if r moves by less than calm_fraction·‖Δr‖. Where r moves
    # like |s|^α, the fraction is about α / 3.
    calm_fraction: float = 0.005
    # The change is located to δ = h / 2^bisections, and looked at from the distance 4δ.
    bisections: int = 12

    jumps: JumpSettings = field(default_factory=JumpSettings)
    usage: UsageSettings = field(default_factory=UsageSettings)
