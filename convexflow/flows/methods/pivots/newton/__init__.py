"""The exact flow of a polyhedral potential, for a loss that is no quadratic.

x is still constant between events. At each event Newton's method minimises the loss over the new
face, and the next event is where w, which moves in a straight line, leaves ∂h(x).
"""
