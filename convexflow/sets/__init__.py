"""Closed convex sets: the base class, the catalogue and the algebra."""

from convexflow.sets.algebra.hull import hull
from convexflow.sets.algebra.product import Product
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.ball import Ball
from convexflow.sets.catalogue.birkhoff import Birkhoff
from convexflow.sets.catalogue.box import Box, Orthant, Singleton, Space
from convexflow.sets.catalogue.convex_hull import ConvexHull
from convexflow.sets.catalogue.ellipsoid import Ellipsoid
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.exponential_cone import ExponentialCone
from convexflow.sets.catalogue.l1_ball import L1Ball
from convexflow.sets.catalogue.lp_ball import LpBall
from convexflow.sets.catalogue.polyhedron import Affine, Halfspace, Polyhedron
from convexflow.sets.catalogue.second_order_cone import SecondOrderCone
from convexflow.sets.catalogue.simplex import Simplex
from convexflow.sets.catalogue.spectral.named import (
    Fantope,
    NuclearBall,
    PSDCone,
    SpectralBall,
    Spectraplex,
)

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
    "Space",
    "SpectralBall",
    "Spectraplex",
    "hull",
]
