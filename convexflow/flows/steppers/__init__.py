"""Solvers of the implicit step for sets that give no projection."""
