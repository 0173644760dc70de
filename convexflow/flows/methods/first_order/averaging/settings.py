"""The tuning of the averaged steps. A pass with the mesh ε has steps that move w by up to ε‖w‖∞."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AveragingSettings:
    # The first pass has ε = min(first_mesh·tol, max_mesh). A step errs by about its own move.
    first_mesh: float = 9.0
    max_mesh: float = 0.1
    # Two passes are compared if their ε differ by a factor in this range. Below it their difference
    # is mostly noise, and above it the first order would be trusted too far.
    refinement: tuple[float, float] = (3.0, 7.0)
    # Within that range the next pass aims at an error of safety·tol.
    safety: float = 0.75
    # The passes end if the error has not halved since one with stuck_ratio times the ε.
    stuck_ratio: float = 16.0
    # Ax is taken from the columns in use if they are fewer than sparse_fraction·d.
    sparse_fraction: float = 0.1
    # A chunk has chunk_factor / √ε steps, which balances the noise of a mean against its lag. It
    # has at most chunk_entries / d.
    chunk_factor: float = 2.0
    chunk_entries: int = 2**22
    # It is taken again with shorter steps if one has moved w by over leniency·ε‖w‖∞.
    leniency: float = 2.0
    # Newton's model has a curvature of at least damping·|r| / unit, so that flat rows resist a hop.
    # While a correction moves w by over ε‖w‖∞, the damping rises and the chunk is halved.
    damping: float = 0.1
    # It is cut in two while w departs from its chord by over chord_tol·ε‖w‖∞.
    chord_tol: float = 1.0
    # The mean residual over a time T errs by about noise_steps·h·‖r − mean r‖ / T.
    noise_steps: float = 4.0
