"""The tuning of collocation. A step has the length τ and the defect d = z' − r(z).

Norms are the largest entry, `noise` is the rounding error of r, and S = max(‖r‖, ‖b − r‖), or the
size of the terms of r if that is less.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class CollocationSettings:
    # The defect allowed is at most tol·max(min(‖r‖, ‖b − r‖), defect_floor·S), so that the flow
    # need not resolve each power of ten on its way up from 1e-100.
    defect_floor: float = 1e-3
    # The next step is safety·τ·(‖d‖ / allowed)^(−1/STAGES). One cut at a transition is at most
    # safety·τ, unless a kink is located.
    safety: float = 0.75
    # The next step is at most max_growth·τ: the slopes of the last one predict no further.
    max_growth: float = 8.0
    # A step rejected for its defect is retried at min_shrink·τ or more, since a large defect is not
    # yet of the order τ^STAGES.
    min_shrink: float = 0.2
    # A predicted stage lies past a transition if ‖d‖ > transition_defect·max(S, jump_ratio·noise),
    # or if ‖d‖ leaves what is allowed and is over jump_ratio·(‖d‖ at the stage before). The trend
    # of ‖d‖ / allowed from step to step counts only above 1 / jump_ratio.
    transition_defect: float = 0.5
    jump_ratio: float = 1e3

    # Newton's method ends at ‖d‖ ≤ newton_fraction·allowed + noise / 2 on the nodes, or after
    # max_iterations. If it took over max_iterations / 2, the next step does not grow.
    newton_fraction: float = 0.3
    max_iterations: int = 14
    # If A has over max_dense_rows rows, products with AJAᵀ are cheaper than its decomposition.
    max_dense_rows: int = 300
    # Conjugate gradients then end at the relative residual iterative_tol, or after max_products
    # products. If those are too few the step is halved, which makes the solve easier.
    iterative_tol: float = 1e-2
    max_products: int = 200
    # A row of a loss counts with a curvature of at least damping·|rᵢ| / (the loss's unit): so low
    # that a flat row adds no stiffness.
    damping: float = 1e-10

    # The noise is measured by relative changes of perturbation·ε in w0 and in z.
    perturbation: int = 16
    # d changes sign at each node, so its integral is about τ·NODES[cancellation_node]·(its peak).
    cancellation_node: int = 1
    # The error bound takes defect_margin·(the largest sample of ‖d‖) for its peak between samples.
    defect_margin: float = 2.0

    # Steps are even in log s while ‖z'‖ falls like s^(−p) with |p − 1| < fading_range: z is then
    # nearer to linear in log s than in s.
    fading_range: float = 0.5
    # For a loss that is no quadratic, the steps change to graded coordinates once the terms that
    # have been summed in w exceed max_cancellation·‖w‖, and Aᵀz would lose that many digits. If r
    # has lost as many already, through a steep mirror map, √max_cancellation·‖w‖ is enough.
    max_cancellation: float = 1e5
    # There a step may have the defect graded_defect·tol, in the units of `GradedStepper`. It is
    # below 1 since the terms of a row are larger than its value, and errors of steps add up.
    graded_defect: float = 0.01
    # They are chosen anew if a weighted entry of L or U exceeds max_multiplier·(its pivot).
    max_multiplier: float = 100.0
    # Their elimination takes n·d·min(n, d) operations, and is left out above max_elimination.
    max_elimination: int = 2**30

    # After max_steps steps the flow is stuck, as on a mirror map that is noisy or jumps.
    max_steps: int = 200_000
    # With a fallback, progress is judged every `window` steps, which span several transitions. The
    # flow has stalled if they cover a time Δs < stall_fraction·s.
    window: int = 64
    stall_fraction: float = 1e-8
    # On a curved boundary Newton's method converges only within 1 / μ of the path. The flow crawls
    # if it failed over window / 2 times, Δs < crawl_fraction·(the horizon, or else s), and the
    # noise has been above crawl_noise·max(‖r(0)‖, ‖b‖), as it is from about μ = 1e6 on.
    crawl_fraction: float = 0.05
    crawl_noise: float = 2e-10
    # An entry of x that falls by least_fall of itself, while only its w rises, has passed a pole.
    least_fall: float = 1e-3
