"""Gradient flows of diagonal linear networks and of matrix factorisation, at any initial scale."""

from convexflow.networks.diagonal import NetworkPath, diagonal_network, diagonal_network_limit
from convexflow.networks.factorization import FactorizationPath, matrix_factorization

__all__ = [
    "FactorizationPath",
    "NetworkPath",
    "diagonal_network",
    "diagonal_network_limit",
    "matrix_factorization",
]
