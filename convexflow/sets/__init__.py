"""Closed convex sets: the base class, the catalogue and the algebra."""

from convexflow.sets.algebra.product import Product
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.box import Box, Orthant, Singleton
from convexflow.sets.empty import Empty
from convexflow.sets.l1_ball import L1Ball
from convexflow.sets.simplex import Simplex

__all__ = [
    "Box",
    "ClosedConvexSet",
    "Empty",
    "L1Ball",
    "Orthant",
    "Product",
    "Simplex",
    "Singleton",
]
