"""Douglas–Rachford splitting on a lifting: projections on its blocks, and one linear system.

Balls, boxes and second-order cones in a product are projected on as one array. The system holds the
loss and every matrix and equality of the expression, and has a sparse factor. For an operator, a
large dense A, or a factor that would fill in, it is solved by conjugate gradients.
"""
