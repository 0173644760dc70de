"""The cones that CVXPY reduces constraints to, and their faces."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import linalg, sparse

from convexflow.inputs import EPSILON, Array, largest, norm


@dataclass(frozen=True)
class Cone:
    """A cone of `rows` entries, in the conventions of SCS.

    ``"psd"`` holds a triangle by rows, with √2 off the diagonal. ``"exp"`` is y·exp(x/y) ≤ z, and
    ``"power"`` is x^α·y^(1−α) ≥ |z|, with α = `power`.
    """

    kind: Literal["zero", "orthant", "soc", "psd", "exp", "power"]
    rows: int
    power: float = 0.0

    @property
    def order(self) -> int:
        """The side of the matrices of a ``"psd"`` cone."""
        return math.isqrt(2 * self.rows)

    @property
    def is_flat(self) -> bool:
        """Whether the rows are linear constraints, each on its own."""
        return self.kind in ("zero", "orthant")

    def center(self) -> Array:
        """Return a point inside both the cone and its dual, or 0 for the zero cone."""
        if self.kind == "psd":
            return np.asarray(triangle(self.order) @ np.eye(self.order).ravel())
        if self.kind == "soc":
            return np.eye(1, self.rows).ravel()
        fixed = {"exp": [-1.0, 1.0, 1.0], "power": [1.0, 1.0, 0.0]}
        return np.array(fixed.get(self.kind, np.full(self.rows, float(self.kind == "orthant"))))

    def shortfall(self, s: Array) -> Array:
        """Return the least t ≥ 0 with s + t·center in the cone: one for each row if it is flat."""
        if self.is_flat:
            return np.abs(s) if self.kind == "zero" else np.maximum(-s, 0.0)
        if self.kind == "soc":
            return np.array([max(norm(s[1:]) - s[0], 0.0)])
        if self.kind == "psd":
            matrix = (triangle(self.order).T @ s).reshape(self.order, self.order)
            return np.maximum(-np.linalg.eigvalsh(matrix)[:1], 0.0)
        low, high, center = 0.0, 0.0 if self._holds(*s) else 8 * largest(s), self.center()
        while high - low > EPSILON * largest(s):
            middle = (low + high) / 2
            if middle in (low, high):
                break
            low, high = (low, middle) if self._holds(*(s + middle * center)) else (middle, high)
        return np.array([high])

    def _holds(self, x: float, y: float, z: float) -> bool:
        """Return whether a point is in an ``"exp"`` or a ``"power"`` cone."""
        if self.kind == "power":
            return bool(min(x, y) >= 0 and x**self.power * y ** (1 - self.power) >= abs(z))
        if min(y, z) <= 0:
            return bool(x <= 0 and y == 0 and z >= 0)
        return bool(x <= y * (math.log(z) - math.log(y)))

    def dual_holds(self, y: Array, tol: float) -> bool:
        """Return whether y is in the dual cone, if each entry may change by `tol` of itself."""
        if self.is_flat:
            return self.kind == "zero" or bool((y >= 0).all())
        if self.kind == "soc":
            return bool(norm(y[1:]) <= (1 + tol) * y[0])
        if self.kind == "psd":
            matrix = (triangle(self.order).T @ y).reshape(self.order, self.order)
            roots = np.sqrt(np.diag(matrix).clip(0))
            if matrix[roots == 0].any():
                return False
            roots[roots == 0] = 1.0
            return bool(np.linalg.eigvalsh(matrix / roots / roots[:, None])[0] >= -tol)
        a, b, c = y
        if self.kind == "power":
            return self._holds(a / self.power, b / (1 - self.power), c / (1 + tol))
        return self._holds(a - b - tol * abs(b), -a, c * (1 + tol))

    def to_dual(self) -> Any:
        """Return the symmetric sparse matrix that maps the cone onto its dual (not for zero)."""
        if self.kind == "exp":
            return sparse.csr_array([[0.0, -1.0, 0.0], [-1.0, -1.0, 0.0], [0.0, 0.0, 1.0]])
        if self.kind == "power":
            return sparse.diags_array([self.power, 1 - self.power, 1.0], format="csr")
        return sparse.eye_array(self.rows, format="csr")

    def face(self, v: Array, zero: float, *, dual: bool) -> tuple[Any, "Cone"]:
        """Return the face K ∩ v⊥ for v in K*, or with `dual` the face K* ∩ v⊥ for v in K.

        Parts of v up to `zero` count as 0. The result is an orthogonal matrix and a smaller cone:
        the face is the image of that cone under the transpose of the first rows.
        """
        if self.kind == "zero" or largest(v) <= zero:
            return sparse.eye_array(self.rows), self
        if self.kind == "orthant":
            order = np.argsort(v > zero, kind="stable")
            smaller = Cone("orthant", int((v <= zero).sum()))
            return sparse.eye_array(self.rows, format="csr")[order], smaller
        if self.kind == "psd":
            return self._psd_face(v, zero)
        rays = self._rays(v, zero, dual)
        if not rays:
            return sparse.eye_array(self.rows), Cone("orthant", 0)
        units = np.array([np.divide(ray, norm(np.array(ray))) for ray in rays])
        return np.vstack([units, linalg.null_space(units).T]), Cone("orthant", len(rays))

    def _psd_face(self, v: Array, zero: float) -> tuple[Array, "Cone"]:
        pack = triangle(self.order)
        values, vectors = np.linalg.eigh((pack.T @ v).reshape(self.order, self.order))
        rank = int((values <= zero).sum())
        congruence = pack @ (pack @ np.kron(vectors, vectors)).T
        outside = np.triu_indices(self.order)[1] >= rank
        return congruence[np.argsort(outside, kind="stable")], Cone("psd", rank * (rank + 1) // 2)

    def _rays(self, v: Array, zero: float, dual: bool) -> list[Any]:
        """Return the orthogonal rays that span a proper face of a curved cone."""
        if self.kind == "soc":
            return [] if v[0] - norm(v[1:]) > zero else [np.append(norm(v[1:]), -v[1:])]
        if dual:
            to_dual = self.to_dual()
            return [to_dual @ np.array(ray) for ray in self._rays(to_dual @ v, zero, False)]
        a, b, c = np.where(np.abs(v) <= zero, 0.0, v)
        if self.kind == "power":
            if c == 0:
                return [ray for ray, entry in zip(np.eye(3), (a, b), strict=False) if entry == 0]
            ray = np.array([self.power * v[1], (1 - self.power) * v[0], 0.0]).clip(0)
            ray[2] = -np.sign(c) * ray[0] ** self.power * ray[1] ** (1 - self.power)
        elif a >= 0:
            return [[-1.0, 0.0, 0.0]] if c > 0 else [[-1.0, 0.0, 0.0], [0.0, 0.0, 1.0]]
        else:
            slope = 1 - b / a
            ray = np.array([slope, 1.0, 0.0]) * math.exp(-max(slope, 0.0))
            ray[2] = math.exp(min(slope, 0.0))
        return [] if ray @ v > zero * norm(ray) else [ray]

    def constraint(self, s: Any) -> Any:
        """Return the CVXPY constraint that puts the expression `s` in the cone."""
        import cvxpy as cp

        if self.kind == "psd":
            shape = (self.order, self.order)
            return cp.reshape(triangle(self.order).T @ s, shape, order="C") >> 0
        if self.kind == "soc":
            return cp.SOC(s[0], s[1:])
        if self.kind == "exp":
            return cp.ExpCone(s[0], s[1], s[2])
        if self.kind == "power":
            return cp.PowCone3D(s[0], s[1], s[2], self.power)
        return s == 0 if self.kind == "zero" else s >= 0


def triangle(order: int) -> Any:
    """Return the isometry from flat symmetric matrices to the rows of a ``"psd"`` cone."""
    i, j = np.triu_indices(order)
    values = np.tile(np.where(i == j, 0.5, math.sqrt(0.5)), 2)
    places = (np.tile(np.arange(len(i)), 2), np.concatenate([i * order + j, j * order + i]))
    return sparse.csr_array((values, places), shape=(len(i), order**2))
