"""Solvers of the implicit step."""
