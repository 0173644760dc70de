"""Factorisations and solvers. Nothing here knows a set."""
