"""Closed convex sets: the base class, the catalogue and the algebra."""

from convexflow.sets.algebra.hull import hull
from convexflow.sets.algebra.product import Product
from convexflow.sets.ball import Ball
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.birkhoff import Birkhoff
from convexflow.sets.box import Box, Orthant, Singleton
from convexflow.sets.convex_hull import ConvexHull
from convexflow.sets.ellipsoid import Ellipsoid
from convexflow.sets.empty import Empty
from convexflow.sets.exponential_cone import ExponentialCone
from convexflow.sets.l1_ball import L1Ball
from convexflow.sets.lp_ball import LpBall
from convexflow.sets.polyhedron import Affine, Halfspace, Polyhedron
from convexflow.sets.second_order_cone import SecondOrderCone
from convexflow.sets.simplex import Simplex
from convexflow.sets.spectral import Fantope, NuclearBall, PSDCone, SpectralBall, Spectraplex

__all__ = [
    "Affine",
    "Ball",
    "Birkhoff",
    "Box",
    "ClosedConvexSet",
    "ConvexHull",
    "Ellipsoid",
    "Empty",
    "ExponentialCone",
    "Fantope",
    "Halfspace",
    "L1Ball",
    "LpBall",
    "NuclearBall",
    "Orthant",
    "PSDCone",
    "Polyhedron",
    "Product",
    "SecondOrderCone",
    "Simplex",
    "Singleton",
    "SpectralBall",
    "Spectraplex",
    "hull",
]
