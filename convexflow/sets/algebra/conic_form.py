"""CVXPY constraints for hulls and polars, which need a set's cone and the polar of that cone."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.numerics.lifting import Block, Lifting
from convexflow.sets.box import Box


def lifted_constraints(lifting: Lifting, x: Any) -> list[Any]:
    """Return CVXPY constraints that put x in the set that a lifting describes."""
    import cvxpy as cp

    u = cp.Variable(lifting.variables)
    constraints = [x.flatten(order="C") == lifting.L @ u + lifting.shift]
    constraints += Box(lifting.lower, lifting.upper).constraints(u)
    if len(lifting.e):
        constraints.append(lifting.E @ u == lifting.e)
    return constraints + [c for block in lifting.blocks for c in _block(block, u[block.span])]


def _block(block: Block, u: Any) -> list[Any]:
    """With K = {Py : b − Ay ∈ Q} for a cone Q, write the cone over K or its polar."""
    import cvxpy as cp

    atom: Any = block.atom
    if block.kind == "set":
        return list(atom.constraints(u.reshape(atom.shape, order="C")))
    point, height = u[:-1], u[-1]
    A, b, P, cones = _standard_form(atom)
    if block.kind == "cone":
        y = cp.Variable(A.shape[1])
        return [point == P @ y, height >= 0, *_membership(height * b - A @ y, cones, dual=False)]
    z = cp.Variable(len(b))
    return [A.T @ z == P.T @ point, b @ z + height <= 0, *_membership(z, cones, dual=True)]


def _standard_form(atom: Any) -> tuple[Any, Any, Any, Any]:
    """Return A, b, P and the sizes of the cones in Q, in the layout of SCS."""
    import cvxpy as cp

    x = cp.Variable(atom.size)
    constraints = [cp.Variable() == 0, *atom.constraints(x.reshape(atom.shape, order="C"))]
    data = cp.Problem(cp.Minimize(cp.sum(x)), constraints).get_problem_data(cp.SCS)[0]
    first = data[cp.settings.PARAM_PROB].var_id_to_col[x.id]
    P = sparse.eye_array(atom.size, data["A"].shape[1], k=first, format="csc")
    return data["A"], data["b"], P, data["dims"]


def _membership(s: Any, cones: Any, *, dual: bool) -> list[Any]:
    """Put s in the cone Q, or in its dual."""
    import cvxpy as cp

    lengths = [cones.zero, cones.nonneg, *cones.soc, *(d * (d + 1) // 2 for d in cones.psd)]
    ends = np.cumsum([0, *lengths, *[3] * (cones.exp + len(cones.p3d))])
    pieces = (s[a:b] if b > a else None for a, b in itertools.pairwise(ends))
    zero, signed = next(pieces), next(pieces)
    constraints = [] if dual else [zero == 0]
    if signed is not None:
        constraints.append(signed >= 0)
    piece: Any
    for _, piece in zip(cones.soc, pieces, strict=False):
        constraints.append(cp.norm(piece[1:]) <= piece[0] if piece.size > 1 else piece >= 0)
    for d, piece in zip(cones.psd, pieces, strict=False):
        constraints.append((_unpacking(d) @ piece).reshape((d, d), order="C") >> 0)
    for _, piece in zip(range(cones.exp), pieces, strict=False):
        u, v, w = piece[0], piece[1], piece[2]
        constraints.append(cp.ExpCone(u - v, -u, w) if dual else cp.ExpCone(u, v, w))
    for power, piece in zip(cones.p3d, pieces, strict=False):
        weights = (power, 1 - power) if dual else (1.0, 1.0)
        constraints.append(
            cp.PowCone3D(piece[0] / weights[0], piece[1] / weights[1], piece[2], power)
        )
    return constraints


def _unpacking(d: int) -> Any:
    """Return the map from a triangle, with √2 on the off-diagonal entries, to the full matrix."""
    rows, columns = np.triu_indices(d)
    weights = np.tile(np.where(rows == columns, 0.5, math.sqrt(0.5)), 2)
    places = np.concatenate([rows * d + columns, columns * d + rows])
    return sparse.csc_array((weights, (places, np.tile(np.arange(len(rows)), 2))))
