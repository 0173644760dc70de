"""The tuning of the resolved steps. Here v = b − Ax, and h is the length of a step."""

from dataclasses import dataclass, field

from convexflow.flows.methods.bdf import BdfSettings
from convexflow.flows.methods.jumps import JumpSettings
from convexflow.flows.methods.proximal.steppers.newton import NewtonSettings
from convexflow.flows.methods.usage import UsageSettings


@dataclass(frozen=True)
class ResolvedSettings:
    # The length and the order of a step.

    # The steps are chosen for min(tol, max_tol).
    max_tol: float = 1e-3
    # A step may err by local_tol·tol·‖w‖∞ at tol = 1e-6, as the errors of some hundred add up.
    local_tol: float = 0.01
    # The next step is safety·(the step that the error estimate allows).
    safety: float = 0.8
    # At order q it is at most max_growth[q]·h. Order 1 is exact between jumps of a polyhedron.
    max_growth: tuple[float, ...] = (0, 30, 4, 2, 2, 2)
    # An order has stalled if it allows a next step below stalled_growth·h.
    stalled_growth: float = 1.2
    # A new order whose step was accepted falls back only to an error fall_margin times smaller.
    fall_margin: float = 4.0
    # The inner solver's tolerance is at least min_inner_tol·(the error that a step may make).
    min_inner_tol: float = 1e-5
    # Each failed solve divides h by 4, so a step is tried down to h / 4^max_failures.
    max_failures: int = 8
    # A flow of max_nodes nodes takes hours, and gigabytes.
    max_nodes: int = 10**6
    # h ≥ min_step_ratio·s. On a shorter step x = Δz / τ would keep fewer than five digits.
    min_step_ratio: float = 1e-11
    # A step may add bound_per_step·‖w‖∞ to the bound at tol = 1e-6. The bound is of first order.
    bound_per_step: float = 1e-2
    # The bound grows with the longest column, and no steps can keep it small beside a far shorter
    # one. So for the steps, no column counts as longer than the shortest over bound_evenness.
    bound_evenness: float = 0.1
    # Where x is linear between nodes, Ax may err by chord_tol·tol·‖Ax‖.
    chord_tol: float = 30.0
    # The error of w does not show a turn of x by θ if ‖Δv‖ < unseen_turn·θ·‖v‖.
    unseen_turn: float = 0.1

    # Jumps.

    # A jump is located to jump_resolution·sharpness·tol·s, so that it adds little error to w.
    jump_resolution: float = 0.05
    # Jumps are looked for if ‖Δv‖ > min_jump·tol·max(‖v‖, min_residual·‖v(0)‖). Smaller ones move w
    # by about tol, and the second term keeps a perfect fit from showing false jumps.
    min_jump: float = 3.0
    min_residual: float = 1e-2
    # A jump below the smooth change over a step must be small_jump_factor times that threshold.
    small_jump_factor: float = 3.0
    # A change of face with no jump is located to kink_resolutions·resolution.
    kink_resolutions: float = 40
    # The Euler steps across a jump have h ≤ max_crossing·√tol·s, as their error h² is not checked.
    max_crossing: float = 0.3
    # A jump that noise hid is looked for over the last hidden_steps·max_crossing·√tol·s.
    hidden_steps: int = 10
    # The Euler steps after a jump grow by crossing_growth, and crossing_growth^max_crossing_steps
    # covers any time scale.
    crossing_growth: float = 1.2
    max_crossing_steps: int = 200

    # The first step, on the time scale T of the start.

    # Its length is first_step·tol·T, since its error is of first order.
    first_step: float = 0.1
    # If the solver's error is above max_first_noise·max(‖w‖∞, min_speed·h·‖A‖‖b‖), it is
    # lengthened, up to max_first_step·T.
    max_first_noise: float = 1e-2
    min_speed: float = 1e-3
    max_first_step: float = 0.1
    # Each try multiplies T by first_shrink, and first_shrink^max_first_tries covers any units.
    first_shrink: float = 1e-3
    max_first_tries: int = 30

    # Events.

    # A magnitude that takes longer than fading_time·s to fall to zero only fades: it is no event.
    fading_time: float = 1e-2
    # Changes within tie_steps·h of an event belong to it, for the step h of its crossing.
    tie_steps: int = 20
    # Bisection locates a change of face within max_detections, or else x does not determine it.
    max_detections: int = 120
    # A step with h > calm_step·s ends a bisection, and resets that count.
    calm_step: float = 1e-3

    # Rest.

    # The minimum is looked for by steps of the lengths look_ahead[k]·s, each started from the last.
    look_ahead: tuple[float, ...] = (1e1, 1e3, 1e5, 1e7, 1e9)
    # Over a step with h ≥ long_step·s, x shows whether it still varies.
    long_step: float = 1e-2
    # A normal is tested at the distance normal_probe·(size of K), far above a projection's error.
    normal_probe: float = 1e-2

    # When x is read, ‖w‖∞ counts as at least min_dual_speed·s·‖A‖‖b‖: less may be all rounding.
    min_dual_speed: float = 1e-3

    bdf: BdfSettings = field(default_factory=BdfSettings)
    jumps: JumpSettings = field(default_factory=JumpSettings)
    usage: UsageSettings = field(default_factory=UsageSettings)
    newton: NewtonSettings = field(default_factory=NewtonSettings)
