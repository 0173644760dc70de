"""The tuning of the ODE on the groups in use. Lengths are in the units of `Span`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GroupSettings:
    # The accuracy is sharpness·min(tol, max_accuracy), and at least min_accuracy, which is the
    # rounding of some hundred steps. Past max_accuracy few steps are saved, and events swap.
    min_accuracy: float = 1e-12
    max_accuracy: float = 1e-4
    # A step may err by step_fraction·accuracy in u, and by step_fraction·√accuracy·‖residual‖ in
    # the residual. Errors add up, and the polynomial within a step can be several times worse.
    step_fraction: float = 0.05
    # A group on its sphere and not in use enters once ‖u_g‖ has grown by slack_fraction·accuracy.
    slack_fraction: float = 0.1
    # The next step is safety·(the step that the error allows), within [min_factor, max_factor]·h.
    safety: float = 0.9
    min_factor: float = 0.2
    max_factor: float = 10.0
    # A phase that outlasts explicit_steps steps has relaxed, and is stiff from there. It is stuck
    # after max_steps.
    explicit_steps: int = 30
    max_steps: int = 10**4
    # Newton's method on the stages ends at newton_fraction·(the error allowed), or fails after
    # newton_steps.
    newton_fraction: float = 0.03
    newton_steps: int = 8
    # Lawson and Hanson's method may take in entries_per_group·k columns, for k groups.
    entries_per_group: int = 3

    # The bound takes defect_margin·(the largest defect at a node) for its peak between nodes.
    defect_margin: float = 2.0
    # The defect changes sign within a step, so its integral is about cancellation·step·(its peak).
    cancellation: float = 0.3
    # The estimate is estimate_margin·Σ(local errors). The sum is at times under a quarter of the
    # true error; so scaled, nearly all estimates of the sweep are above half of it.
    estimate_margin: float = 2.5

    # The columns in use are dense. Beside an A that is not, implicit steps are cheaper once a fit
    # takes max_products products, a basis has max_rows rows, or they have max_entries (512 MiB).
    max_products: int = 2**23
    max_rows: int = 1024
    max_entries: int = 2**26
