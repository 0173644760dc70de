"""Closed convex sets: the base class, the catalogue and the algebra."""

from convexflow.sets.base import ClosedConvexSet

__all__ = ["ClosedConvexSet"]
