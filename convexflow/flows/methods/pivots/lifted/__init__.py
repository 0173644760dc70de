"""The exact flow of a polyhedral potential, event by event.

The method is our own. Each event solves a least-squares problem with bounds, of the kind that
`scipy.optimize.nnls` documents after Lawson and Hanson.
"""
