"""Flows on matrix sets of low rank: an ODE on each face, and located changes of rank.

The method is our own. Its steps are those of `flows/methods/bdf.py`.
"""
