"""The exact flow of a polyhedral potential, event by event."""

from convexflow.flows.exact.integrator import applies, integrate

__all__ = ["applies", "integrate"]
