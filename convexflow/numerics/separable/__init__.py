"""The exact flow of a potential that acts on each coordinate apart, in a compiled loop.

The ℓ1 flow and the flows on an orthant or a box are of this kind (`staircase`). The loop (`loop`)
takes the pivots of `numerics.active_set`, but settles no tie: it stops at one. `walk` gives it the
columns that are likely to enter, and holds its segments against all of the data (`check`, with
the compiled `equations`). Where the loop stops or the check fails, `handover` restates the good
segments for the careful loop. On tall data, `gram_walk` and `gram_loop` go first.
"""

# One event time takes a few pivots a column. More than PIVOTS_EACH·columns of them is a cycle.
PIVOTS_EACH = 10
