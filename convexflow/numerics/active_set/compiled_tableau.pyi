from convexflow.numerics.active_set.tableau import advance as advance
