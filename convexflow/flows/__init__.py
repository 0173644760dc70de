"""Flows: the functions that run them, the integrators, and `Path`."""
