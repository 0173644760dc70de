"""What the operators mean."""

from convexflow.sets.algebra.product import Product as times

__all__ = ["times"]
