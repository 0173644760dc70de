"""The projected scheme of Berthier and Pillaud-Vivien, for any set. It is of first order."""

from convexflow.flows.projected.integrator import applies, integrate

__all__ = ["applies", "integrate"]
