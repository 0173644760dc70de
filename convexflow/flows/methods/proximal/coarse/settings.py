"""The tuning of the coarse steps.

Here h is the length of a step, W the unit of w, which is its largest entry so far, and T the time
in which w would move by W at its first speed. The correction of a step is z − predicted z. A pair
has the values for orders 1 and 2.
"""

from dataclasses import dataclass, field

from convexflow.flows.methods.bdf import BdfSettings


@dataclass(frozen=True)
class CoarseSettings:
    # The start.

    # A step that only finds a size is solved to rough_tol·W.
    rough_tol: float = 0.01
    # The first step moves w by at most δ = first_move·tol·W. It is solved to first_accuracy·δ, and
    # then to first_accuracy·tol·(its own move), for the sake of x(0).
    first_move: float = 0.25
    first_accuracy: float = 0.1
    # It has passed an event if a step of first_shrink times its length has another w′.
    first_shrink: float = 1 / 8
    # A start is not valid if w still jumps on a step of min_first_ratio·(the first that was tried).
    min_first_ratio: float = 1e-6
    # Rest is looked for up to s = look_ahead·T.
    look_ahead: float = 2.0**24

    # The end.

    # A flow that has reached neither rest nor its target is run again, up to max_extensions times,
    # for `extension` times as long.
    extension: float = 3.0
    max_extensions: int = 4
    # x may have run off if a step leaves only `collapse` of the residual. That time is found to
    # escape_margin of itself, and the flow is run again to as much before it.
    collapse: float = 0.1
    escape_margin: float = 0.04

    # One sweep.

    # The iterations for an accuracy grow like lag², for the solver's `lag`. On a picture the early
    # w is a tenth of the last, and tol of it would take ten times as long. So there W is
    # min(slack·(the largest entry so far), the last one), with slack = (lag / easy_lag)² in
    # [1, max_slack].
    easy_lag: float = 8.0
    max_slack: float = 16.0
    # The step that is tried first is first_trial·T.
    first_trial: float = 0.03
    # The next step is at most max_growth·h. BDF2 on uneven steps is stable up to 1 + √2.
    max_growth: float = 2.0
    # A step is taken again if ‖correction‖ > leniency·aim. Jumps make the corrections uneven.
    leniency: float = 3.0
    # The shortest step is h₀ = resolution·tol·max(s, T).
    resolution: float = 0.25
    # A step with h ≤ timing_step·h₀ gives the time of a jump well enough.
    timing_step: float = 12.0
    # Step k is solved to inner·W·√max(h / max(s, T), min_step_ratio·tol·min(few_steps / k, 1)), so
    # that short steps stay cheap. Without the last factor, rough solves would call for ever more.
    min_step_ratio: float = 15.0
    few_steps: int = 20
    # A formula picks its nodes from the last `stencil`.
    stencil: int = 8
    # A sweep keeps at most max_entries numbers (1 GiB), and max_steps nodes.
    max_entries: int = 2**27
    max_steps: int = 10**5

    # The search for a mesh.

    # Below pilot_tol, rough sweeps choose the order. The first sweep has aim = pilot_aim·‖z‖.
    pilot_tol: float = 1e-2
    pilot_aim: float = 0.03
    # It has h ≤ horizon / min_steps.
    min_steps: float = 10
    # The finer of two sweeps errs by their difference / agreement. In theory that is 2^order − 1,
    # but jumps bring order 2 down to about 1.3, and less far if x mostly glides.
    agreement: tuple[float, float] = (1.0, 1.5)
    gliding_agreement: float = 2.1
    # The error goes with h^error_power, and the correction with h^correction_power.
    error_power: tuple[float, float] = (1.0, 1.75)
    correction_power: tuple[float, float] = (1.75, 2.25)
    # A new mesh aims at an error of safety·tol.
    safety: float = 0.75
    # It is cheaper to halve the steps where the error arises if error ≤ max_halving_error·tol, or
    # if they are fewer than local_fraction·(all steps).
    max_halving_error: float = 3.5
    local_fraction: float = 1 / 3
    # Halving starts from an error of at most inherited_error·tol, which all later steps inherit,
    # and takes in lead_steps more at each end, which a wider step may have covered.
    inherited_error: float = 0.2
    lead_steps: int = 3
    # A coarse sweep has inner = inner_tol·tol. Each halving multiplies it by inner_shrink.
    inner_tol: float = 0.6
    inner_shrink: float = 0.5
    # The search ends after max_rounds measured sweeps.
    max_rounds: int = 12
    # A step holds a jump if ‖ΔAx‖ / h > sudden_ratio·(the same on a step beside it).
    sudden_ratio: float = 2.0
    # A step that is wider by widening·h at each end differs from it by wider_error·(its error).
    widening: float = 0.75
    wider_error: float = 1.5

    # The result. J is the least jump of Ax that is listed.

    # w is read off a chord where that is within chord_tol·tol·W of the curve.
    chord_tol: float = 0.5
    # A step with h ≤ closing_step·h₀ is one of those that closed in on a jump.
    closing_step: float = 2.0
    # Short steps magnify the solver's error in x for a time of about ringing_time·h₀. So a change
    # is a jump only if lasting_jump·J is left of it by then.
    ringing_time: float = 8.0
    lasting_jump: float = 0.7
    # It began a step earlier if ‖ΔAx‖ > begun_jump·J on that step.
    begun_jump: float = 0.1

    # x is pooled over steps where ℓ would rise by over rise_tol·tol·min(ℓ, the whole fall of ℓ).
    rise_tol: float = 0.25

    bdf: BdfSettings = field(default_factory=BdfSettings)
