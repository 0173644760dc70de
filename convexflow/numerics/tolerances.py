"""The levels of rounding. Each is relative to the size of the terms that gave a quantity.

With ε = 2⁻⁵², a sum of n terms errs by about √n·ε·Σ|term|, and a linear solve by κ·ε for the
condition number κ. A level below is such a bound, for the n or κ that it names.
"""

from convexflow.inputs import EPSILON

# One formula of a few operations, such as kη or w0 + Aᵀz in one entry: |error| ≤ 4ε·Σ|term|.
FORMULA = 4 * EPSILON
# A matrix of order n that is rebuilt from its eigendecomposition: ‖error‖ ≤ n·SPECTRAL·‖matrix‖.
SPECTRAL = 8 * EPSILON
# A sum of up to 256 terms, or a residual after iterative refinement: √256·ε.
SHORT_SUM = 16 * EPSILON
# A sum of up to 4096 terms, such as an entry of Aᵀr: √4096·ε. A velocity below it is zero.
ROUNDING = 64 * EPSILON
# A sum whose terms are such sums, as in columns that presolve has computed or stacked.
STACKED = 4 * ROUNDING
# The result of a linear solve with κ up to 4500: κ·ε.
SOLVED = 1e-12
# Two events at s and t are one if |s − t| ≤ SAME_TIME·s. Each time is a ratio of solved numbers.
SAME_TIME = 1e-11
# Ax = b is taken to have a solution if ‖Ax − b‖ ≤ FEASIBLE·‖|A||x| + |b|‖: a solve with κ = 4.5e5.
FEASIBLE = 1e-10
# Entries at s and t with |s − t| ≤ TIE·s may be one, so a compiled loop leaves them to the careful.
TIE = 100 * SAME_TIME
# About √ε. A smaller quantity may be noise, and gets a test that knows the conditioning.
DOUBTFUL = 1e-8
