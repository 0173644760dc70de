"""The tuning of the ODE on the faces of a matrix set.

|W| is the largest entry of W so far, τ is the length of an implicit step, and c = max‖Aⱼ‖.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SpectralSettings:
    # A step may err by step_fraction·tol·|W|. Steps are many, but the flow contracts.
    step_fraction: float = 0.1
    # An eigenvalue of W may break its constraint by slack = slack_fraction·tol·|W| + rounding.
    slack_fraction: float = 0.02
    # An error e in z counts as max(‖Aᵀe‖∞, hidden_weight·c·‖e‖): it may turn towards a column.
    hidden_weight: float = 0.15

    # The next step is safety·(error / allowed)^(−1/(order + 1)) times the last, and at most
    # max_growth[order] times: a high order is stable only if the step changes slowly.
    safety: float = 0.88
    max_growth: tuple[float, ...] = (0.0, 10.0, 4.0, 2.5, 2.0, 1.6)
    # A phase breaks down after max_trials steps, or max_wasted rejected ones. It takes tens of
    # steps, or thousands at the least tol.
    max_trials: int = 20_000
    max_wasted: int = 400
    # After max_rejections rejections in a row the history is at fault, and starts anew.
    max_rejections: int = 10
    # The rank chatters after max_short_phases + (the order of X) phases in a row, each with fewer
    # than short_phase nodes.
    max_short_phases: int = 8
    short_phase: int = 4

    # An event within near_fraction·step of a node is read from the polynomial, with no new step.
    near_fraction: float = 0.05
    # In slacks: a gap or a weight has left the zero at which it started once it is above
    # departure, and its root is located to root_tol. Gaps below tie_width close together.
    departure: float = 0.05
    root_tol: float = 0.01
    tie_width: int = 3
    # An event moves z onto its face if ‖ΔW‖∞ ≤ max_settling·tol·|W|. On a nearly degenerate face
    # the move is larger, and W takes an offset instead.
    max_settling: int = 2
    # A weight above interior_weight·λ_max(X) is no rounding of one that has just reached zero.
    interior_weight: float = 1e-3

    # Newton's method takes at most max_iterations. A rank-deficient face leaves X free in some
    # directions, which a proximal term about the last X settles. Its weight is
    # max(slack / λ_max(X), min_ridge·τc²): the first moves W by less than its slack, and the second
    # is relative to the system's diagonal.
    max_iterations: int = 5
    min_ridge: float = 1e-13
    # An unknown of curvature ≤ stiff_curvature·τc² is not eliminated first, which would multiply
    # its rounding by over 1 / stiff_curvature.
    stiff_curvature: float = 1e-4
    # Conjugate gradients end at the relative residual iterative_tol. The correction is about as
    # large as the tolerance, so a few digits of it are enough.
    iterative_tol: float = 2e-3
    # Each of their iterations has the overhead of a product with overhead_entries entries.
    overhead_entries: int = 2**17
    # A stack of the Aᵢ with over cached_entries entries leaves the cache, and is packed.
    cached_entries: int = 2**16
    # Past perturbed_order, perturbation is cheaper than a decomposition of Q = W + unit·X.
    # It serves while ‖ΔQ‖ ≤ max_perturbation·(least gap), and errs by the square of that ratio.
    perturbed_order: int = 18
    max_perturbation: float = 1e-2

    # The compiled step serves up to compiled_rank, past which a factor per weight is no cheaper
    # than a decomposition, and up to compiled_order, past which SciPy's BLAS starts threads.
    compiled_rank: int = 16
    compiled_order: int = 128
    # Each of its solves may leave compiled_fraction·(the drift allowed).
    compiled_fraction: float = 0.04
    # It needs weights ≥ compiled_weight·(the last least weight), gaps ≥ compiled_gap·slack, and
    # unit·λ_max(X) < compiled_ratio·(the largest gap), since gaps are read from W + unit·X.
    compiled_weight: float = 0.25
    compiled_gap: float = 100.0
    compiled_ratio: float = 1e3

    # The fit of S on a face is dense, and serves up to the order max_face_order.
    max_face_order: int = 64
    # An eigenvalue of S, or a singular value of the fit, is zero below negligible·(the largest). A
    # singular value below weak·(the largest) may be zero, since the face's basis is computed.
    negligible: float = 1e-11
    weak: float = 1e-7
    # S is well inside its face if λ_min(S) ≥ central·λ_max(S).
    central: float = 1e-2
    # On data of unit size the interior point method stops at duality_gap. If it makes no more
    # progress, or has taken max_interior_iterations, √duality_gap is enough.
    duality_gap: float = 1e-15
    max_interior_iterations: int = 60
    # An eigenvalue of S is in use if it is above in_use_ratio·(its multiplier). Where both tend to
    # zero, they do so together.
    in_use_ratio: float = 1e3

    # The estimate is estimate_margin·Σ(local errors). The sum is at times under a quarter of the
    # true error; so scaled, nearly all estimates of the sweep are above half of it.
    estimate_margin: float = 2.5
    # A step may add (bound_fraction·|w|)² / m to the square of the error bound B, where
    # m = (B / (bound_level·|w|))⁴, clipped to [1, max_bound_penalty]. So B stays useful over
    # hundreds of steps. To that end a step is divided by at most max_bound_cut.
    bound_fraction: float = 0.008
    bound_level: float = 0.12
    max_bound_penalty: float = 8.0
    max_bound_cut: int = 16
    # The steps need only a rough ‖A‖. Past exact_norm_rows rows it is from power_iterations.
    exact_norm_rows: int = 100
    power_iterations: int = 4
