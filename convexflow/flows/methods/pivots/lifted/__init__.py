"""The exact flow of a polyhedral potential, event by event.

The method is our own. Each event solves a least-squares problem with bounds, of the kind that
`scipy.optimize.nnls` documents after Lawson and Hanson.

The potential is x = Lu + shift over variables with bounds and equalities, which
`numerics.active_set` walks over. The flow is at rest when |(Aᵀr)ⱼ| ≤ δ‖Aⱼ‖ for all j, where δ is
the rounding error of the residual r. Without that test, noiseless data would show events near s =
1e15.
"""
