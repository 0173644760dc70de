"""Gradient flows of diagonal linear networks and of matrix factorisation, at any initial scale."""

from convexflow.networks.deep import deep_diagonal_network, deep_diagonal_network_limit
from convexflow.networks.diagonal import NetworkPath, diagonal_network, diagonal_network_limit
from convexflow.networks.factorization import FactorizationPath, matrix_factorization

__all__ = [
    "FactorizationPath",
    "NetworkPath",
    "deep_diagonal_network",
    "deep_diagonal_network_limit",
    "diagonal_network",
    "diagonal_network_limit",
    "matrix_factorization",
]
