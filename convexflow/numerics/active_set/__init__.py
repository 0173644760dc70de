"""The exact solver for polyhedral liftings.

With S = [E; AL] and a state ζ, whose last entries are z, the variables u have the reduced costs
d = Lᵀw0 − cost + Sᵀζ. A variable rests on a bound until its d reaches zero. The others, which are
active, solve a least-squares problem whose multipliers and residual are the velocity of ζ. That one
loop (`walk`) is the flow, and with other rows in S it also solves the linear programme for the
start, and minimises a loss over the set.
"""
