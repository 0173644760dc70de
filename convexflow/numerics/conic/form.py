"""The conic form of a set, which CVXPY compiles once, and the forms that follow from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.errors import OracleError
from convexflow.inputs import Array, Shape
from convexflow.numerics.conic.cones import Cone
from convexflow.numerics.conic.leaves import embedded
from convexflow.numerics.linalg.scaling import peaks_by, row_weights

# The relative error of a rotation that comes from a solver's answer.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class ConicForm:
    """The set of the first `size` entries of all u with h − Gu in a product of cones."""

    G: Any
    h: Array
    cones: tuple[Cone, ...]
    size: int

    @property
    def variables(self) -> int:
        return int(self.G.shape[1])

    def blocks(self) -> Iterator[tuple[Cone, slice]]:
        """Yield each cone with its rows."""
        start = 0
        for cone in self.cones:
            yield cone, slice(start, start + cone.rows)
            start += cone.rows

    def center(self) -> Array:
        """Return a vector that is positive on every nonzero point of the cones."""
        return np.concatenate([np.zeros(0), *(cone.center() for cone in self.cones)])

    def padded(self, x: Array) -> Array:
        """Extend a flat point by zeros to all the variables."""
        return np.concatenate([x, np.zeros(self.variables - len(x))])

    def with_equalities(self, rows: Any, values: Array) -> "ConicForm":
        """Add rows @ u = values. Further columns of `rows` are new variables."""
        spare = sparse.csc_array((len(self.h), rows.shape[1] - self.variables))
        G = sparse.vstack([sparse.hstack([self.G, spare]), sparse.csc_array(rows)], format="csc")
        cones = (*self.cones, Cone("zero", len(values)))
        return replace(self, G=G, h=np.concatenate([self.h, values]), cones=cones)

    def in_units(self, wanted: Array) -> tuple["ConicForm", Array]:
        """Return the form of x / units, and the units: those `wanted` where that leaves G as it is.

        So it does for an entry of x that is in no constraint but its own bounds.
        """
        pattern = sparse.csr_array(self.G != 0, dtype=float)
        is_bound = pattern.sum(axis=1) == 1
        for cone, rows in self.blocks():
            is_bound[rows] &= cone.is_flat
        units = np.where(self.padded(wanted) * (~is_bound @ pattern == 0), self.padded(wanted), 1.0)
        return replace(self, h=self.h / np.where(is_bound, pattern @ units, 1.0)), units[
            : self.size
        ]

    def recession(self) -> "ConicForm":
        """Return the cone of the directions in which the set is unbounded."""
        return replace(self, h=np.zeros(len(self.h)))

    def restricted(self, y: Array, zero: float) -> "ConicForm":
        """Return the face on which the multiplier y is orthogonal to h − Gu.

        The equality ⟨y, h − Gu⟩ = 0 would leave the cones no interior point, on which solvers
        rely. So each cone gives way to the smaller one that is its face.
        """
        rotations, cones = [], []
        for cone, rows in self.blocks():
            rotation, smaller = cone.face(y[rows], zero, dual=False)
            rotations.append(rotation)
            cones += [smaller, Cone("zero", cone.rows - smaller.rows)]
        return self._mapped(rotations, cones)[0]

    def relaxed(self, slack: Array, zero: float) -> tuple["ConicForm", Any]:
        """Return the form with a free move along `slack`, closed, and the map to its rows."""
        faces = [cone.face(slack[rows], zero, dual=True) for cone, rows in self.blocks()]
        kept = [sparse.csr_array(rotation)[: smaller.rows] for rotation, smaller in faces]
        return self._mapped(kept, [smaller for _, smaller in faces])

    def _mapped(self, maps: list[Any], cones: list[Cone]) -> tuple["ConicForm", Any]:
        if not maps:
            return self, sparse.csr_array((0, 0))
        rows = sparse.block_diag([sparse.csr_array(part) for part in maps], format="csr")
        kept = tuple(cone for cone in cones if cone.rows)
        # What cancels to the error of the rotation is 0, and must not pass for a constraint.
        G, h, mixed = rows @ self.G, rows @ self.h, _CANCELLED * (rows != 0)
        G = sparse.csc_array(G.multiply(abs(G) > mixed @ abs(self.G)))
        h[np.abs(h) <= mixed @ np.abs(self.h)] = 0.0
        return replace(self, G=G, h=h, cones=kept), rows

    def constraints(self, x: Any) -> list[Any]:
        """Return CVXPY constraints that put the expression `x` in the set."""
        import cvxpy as cp

        u = cp.reshape(x, (self.size,), order="C")
        if self.variables > self.size:
            u = cp.hstack([u, cp.Variable(self.variables - self.size)])
        G = sparse.csr_array(self.G)
        return [cone.constraint(self.h[rows] - G[rows] @ u) for cone, rows in self.blocks()]


def compile_form(constraints: Callable[[Any], list[Any]], shape: Shape, name: str) -> ConicForm:
    """Have CVXPY reduce the constraints on a variable of `shape` to cones."""
    import cvxpy as cp

    x = cp.Variable(shape)
    # The cost numbers the entries of x, and so shows where the reduction puts them.
    numbers = np.arange(1.0, x.size + 1).reshape(shape)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(numbers, x))), embedded(constraints, x))
    if not problem.constraints:
        return ConicForm(sparse.csc_array((0, x.size)), np.zeros(0), (), x.size)
    backend = cp.SCIPY_CANON_BACKEND if len(shape) > 2 else None
    try:
        data = problem.get_problem_data(cp.SCS, ignore_dpp=True, canon_backend=backend)[0]
    except (cp.SolverError, ValueError) as error:
        raise OracleError(f"CVXPY cannot reduce {name}.constraints(x) to cones: {error}") from error
    if data[cp.settings.PARAM_PROB].is_mixed_integer():
        raise OracleError(f"{name}.constraints(x) needs integer variables, so it is not convex.")
    dims, h = data["dims"], np.array(data["b"], dtype=float).ravel()
    cones = [
        Cone("zero", dims.zero),
        Cone("orthant", dims.nonneg),
        *(Cone("soc", int(rows)) for rows in dims.soc),
        *(Cone("psd", int(order * (order + 1) // 2)) for order in dims.psd),
        *[Cone("exp", 3)] * dims.exp,
        *(Cone("power", 3, float(power)) for power in dims.p3d),
    ]
    order = np.argsort(np.where(data["c"] == 0, np.inf, data["c"]), kind="stable")
    G = sparse.csr_array(sparse.csc_array(data["A"])[:, order])
    # An infinite bound is none.
    absent = np.flatnonzero(np.isposinf(h[dims.zero : dims.zero + dims.nonneg])) + dims.zero
    cones[1] = Cone("orthant", dims.nonneg - len(absent))
    kept = np.delete(np.arange(len(h)), absent)
    form = ConicForm(G[kept], h[kept], tuple(cone for cone in cones if cone.rows), x.size)
    if not (np.isfinite(form.h).all() and np.isfinite(form.G.data).all()):
        raise OracleError(f"{name}.constraints(x) has a NaN, or an infinity that is not a bound.")
    return _balanced(form)


def _balanced(form: ConicForm) -> ConicForm:
    """Scale the rows and the auxiliary variables to entries near 1, whatever their units."""
    G = sparse.coo_array(form.G)
    # The rows of a curved cone must share one factor.
    group = np.arange(len(form.h))
    for cone, rows in form.blocks():
        if not cone.is_flat:
            group[rows] = rows.start
    sizes = np.abs(G.data)
    # x keeps its units, and so anchors those of the other variables.
    merged = sparse.csc_array((sizes, (group[G.row], G.col)), shape=G.shape)
    is_x = np.arange(form.variables) < form.size
    weights = row_weights(merged, is_x.astype(float))[group]
    right = np.where(is_x, 1.0, 1 / peaks_by(G.col, sizes * weights[G.row], form.variables, 1.0))
    left = 1 / peaks_by(group[G.row], sizes * right[G.col], len(group), 1.0)[group]
    scaled = sparse.csc_array((G.data * left[G.row] * right[G.col], (G.row, G.col)), shape=G.shape)
    return replace(form, G=scaled, h=form.h * left)
