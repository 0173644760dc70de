"""Projected steps of first order, for any set: our own variant of the scheme in `explicit.py`.

Unlike that scheme, it chooses its steps, and takes one again where it crossed a tie.
"""
