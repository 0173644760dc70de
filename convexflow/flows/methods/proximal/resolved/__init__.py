"""Adaptive implicit steps: the flow of any set or potential whose implicit step can be solved.

The method is our own: each step of `bdf.py` is a proximal step, and it restarts at each jump.
"""
