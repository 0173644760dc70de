"""The inverse flow of a total variation on a large grid or graph.

It takes implicit Euler steps that are even in log s, each by a fixed number of iterations of ADMM.
What a step leaves unsolved stays in w, where the next one takes it up. A second pass, with more
steps and more iterations, measures the errors of both w and x.
"""
