"""Flows: the functions that run them, the driver and its methods, and `Path`."""
