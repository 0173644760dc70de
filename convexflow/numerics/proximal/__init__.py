"""Tilted least squares under a convex penalty that is known by its prox alone."""

from convexflow.numerics.proximal.model import Model, lifted_model, prox_model
from convexflow.numerics.proximal.solver import ProximalSolver, Solution

__all__ = ["Model", "ProximalSolver", "Solution", "lifted_model", "prox_model"]
