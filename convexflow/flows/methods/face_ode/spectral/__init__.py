"""Flows on matrix sets of low rank: an ODE on each face, and located changes of rank.

The method is our own. Its steps are those of `flows/methods/bdf.py`.

The eigenvalues of W outside the face are its gaps, and those of X its weights. The face turns at
the rate 1 / gap, so the ODE is stiff before each event. An event is a gap or a weight that reaches
zero, and its time is a root on the step's polynomial. Gaps that close within the error of a step
are one event. X then jumps to the minimum on the new face: by least squares if that is positive
semidefinite, and else by an interior point method, which also finds the new rank. Where the loss
leaves X free, it is a central choice, moved as little as possible. The path stores z and a factor
of X.
"""
