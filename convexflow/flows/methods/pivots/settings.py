"""The tuning of the exact method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PivotSettings:
    # The second run, which measures the error, has the data second_run_factor·(A, b). Any factor
    # that is no power of 2 rounds every entry anew.
    second_run_factor: float = 0.9173
    # Its distance from the first is one draw of the error. The estimate is
    # second_run_margin·distance.
    second_run_margin: float = 10.0
    # With another loss than a quadratic, the flow is stuck after max_idle_faces faces with no
    # event.
    max_idle_faces: int = 1000
    # There, ties are tie_margin·δ wide, for the drift δ of w that the residual's rounding explains.
    tie_margin: float = 100.0

    # The rest is for a user's polytope as the dual ball K, whose size is S.

    # A w0 farther than max_oracle_error·S from K is outside it, and no fault of a rough oracle.
    max_oracle_error: float = 1e-6
    # A larger guess at S makes ties coarser, so it is kept only if max‖w‖ ≥ min_filling·S.
    min_filling: float = 1e-3
    # The first probe for an exit is at the distance max(probe_factor·(last move of w),
    # min_probe·S): likely past the next event, and far enough for a slow exit to show above
    # rounding.
    probe_factor: float = 4.0
    min_probe: float = 1e-2
    # A probe that is still inside gives way to one at most max_probe_growth times as far.
    max_probe_growth: float = 1e4
    # A facet is grazed if w nears it at a rate below grazing_ratio·(the rate towards another).
    grazing_ratio: float = 1 / 8
    # Newton's method for an exit meets each face once at most, and in practice a handful of them.
    max_probes: int = 200
    # An event needs at most a new basis of normals, and may try normals_per_rank·(rank A + 1).
    normals_per_rank: int = 50
    # The error of wⱼ must be within coordinate_tol·(its terms). So columns may differ by about 1e6.
    coordinate_tol: float = 1e-8
