"""The tolerances of the active-set solver. Columns are scaled to about unit length first."""

from convexflow.inputs import EPSILON

# The error of a sum, relative to the size of its terms. A velocity below it is zero.
ROUNDING = 64 * EPSILON
# The same for columns that are stacked on equalities, or that presolve has computed.
STACKED = 4 * ROUNDING
# The same after a linear solve, whose condition number takes a share.
SOLVED = 1e-12
# Two events this close, relative to their time, are one.
SAME_TIME = 1e-11
# Two entries this close may be one, so a compiled loop leaves them to the careful one.
TIE = 100 * SAME_TIME
# One time takes a few pivots for each column. In a compiled loop, this many means a cycle.
PIVOTS_EACH = 10
# A quantity below this, relative to its scale, may be noise, and gets a test that knows the
# conditioning. Above it that test would pass, and is not worth its cost.
DOUBTFUL = 1e-8
# Equalities that cannot be met to this, relative to the size of their terms, have no solution.
FEASIBLE = 1e-10
