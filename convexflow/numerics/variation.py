"""The differences D of a total variation, on a grid or a graph, and solves with mass + ρ·DᵀD.

The norm is Σ radius·‖(Dx)ᵢ‖. A solver works on arrays in its own layout, which `inner` makes of a
flat x and `flat` takes back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from convexflow.caching import cached_property, state_without
from convexflow.inputs import Array, Indices, Shape, largest, norm
from convexflow.numerics.tolerances import FEASIBLE

Solve = Callable[[Array], Array]
# A Hessian is diagonal if a product agrees with that to _DIAGONAL: the rounding of float32.
_DIAGONAL = 1e-6


@dataclass(frozen=True, eq=False)
class Grid:
    """Forward differences along each axis but that of the channels. The DCT diagonalises DᵀD."""

    shape: Shape
    channel_axis: int | None
    is_isotropic: bool
    radius: float = 1.0

    def scaled(self, factor: float) -> "Grid":
        return replace(self, radius=factor * self.radius)

    def inner(self, x: Array) -> Array:
        """Return x with the channels on a first axis."""
        x = x.reshape(self.shape)
        return x[None] if self.channel_axis is None else np.moveaxis(x, self.channel_axis, 0)

    def flat(self, x: Array) -> Array:
        return (x if self.channel_axis is None else np.moveaxis(x, 0, self.channel_axis)).ravel()

    @cached_property
    def _layout(self) -> Shape:
        return self.inner(np.broadcast_to(0.0, self.shape)).shape

    @cached_property
    def _axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self._layout) if axis and length > 1]

    @property
    def components(self) -> Indices:
        """For each entry of x, the number of the constant that is free there."""
        channels = np.arange(self._layout[0]).reshape(-1, *[1] * (len(self._layout) - 1))
        return self.flat(np.broadcast_to(channels, self._layout))  # type: ignore[return-value]

    @property
    def penalty(self) -> float:
        """A good ρ, for an x whose entries vary by about 1."""
        return self.radius / math.sqrt(self._layout[0])

    def differences(self, x: Array) -> Array:
        result = np.empty((len(self._axes), *x.shape), x.dtype)
        for part, axis in zip(result, self._axes, strict=True):
            step = math.prod(x.shape[axis + 1 :])
            np.subtract(x.ravel()[step:], x.ravel()[:-step], out=part.reshape(-1)[:-step])
            np.moveaxis(part, axis, 0)[-1] = 0
        return result

    def adjoint(self, p: Array) -> Array:
        """Return Dᵀp, for a p that is 0 where the differences are past the edge."""
        result = np.zeros(p.shape[1:], p.dtype)
        for part, axis in zip(p, self._axes, strict=True):
            step = math.prod(result.shape[axis + 1 :])
            result -= part
            result.reshape(-1)[step:] += part.ravel()[:-step]
        return result

    def gauges(self, p: Array) -> Array:
        """Return the length of each group of p over its radius, in a shape that broadcasts."""
        summed = "ac...,ac...->..." if self.is_isotropic else "ac...,ac...->a..."
        lengths = np.sqrt(np.einsum(summed, p, p)) / self.radius
        return np.asarray(lengths if self.is_isotropic else lengths[:, None])

    def _transform(self, x: Array) -> Array:
        return np.asarray(fft.dctn(x, axes=self._axes, overwrite_x=True))

    def _back(self, x: Array) -> Array:
        return np.asarray(fft.idctn(x, axes=self._axes, overwrite_x=True))

    @cached_property
    def _eigenvalues(self) -> Array:
        waves = np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in self._layout[1:]))
        return np.asarray(sum(waves))[None]

    def diagonal(self, hessian: Solve) -> Array | None:
        """Return the eigenvalues of a map of flat points, if it commutes with DᵀD as blurs do."""

        def conjugated(x: Array) -> Array:
            return self._transform(self.inner(hessian(self.flat(self._back(x.copy())))).copy())

        values = conjugated(np.ones(self._layout))
        probe = np.random.default_rng(0).standard_normal(self._layout)
        is_diagonal = norm(conjugated(probe) - values * probe) <= _DIAGONAL * norm(values * probe)
        return values.clip(0.0) if is_diagonal else None

    def solver(self, mass: Array | float, rho: float, dtype: Any) -> tuple[Solve, float]:
        """Return the solve, which may change its argument, and its ρ. A constant may be null."""
        values = mass + rho * self._eigenvalues
        is_null = (self._eigenvalues == 0) & (values <= _DIAGONAL**2 * largest(np.asarray(mass)))
        inverse = (1 / np.where(is_null, np.inf, values)).astype(dtype)
        return lambda right: self._back(self._transform(right) * inverse), rho


@dataclass(frozen=True, eq=False)
class Graph:
    """A row of D for each edge, which is 1 at its head and −1 at its tail."""

    D: Any
    radii: Array

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, "_factors")

    def scaled(self, factor: float) -> "Graph":
        return Graph(self.D, factor * self.radii)

    @property
    def radius(self) -> float:
        return float(np.mean(self.radii))

    def inner(self, x: Array) -> Array:
        return x

    flat = inner

    @cached_property
    def _weights(self) -> Array:
        """Each row is scaled by the root of its radius, so that each edge has a ρ of its own."""
        return np.sqrt(self.radii)

    @cached_property
    def _rows(self) -> Any:
        return sparse.csr_array(sparse.diags_array(self._weights) @ self.D)

    @cached_property
    def _laplacian(self) -> Any:
        return sparse.csc_array(self._rows.T @ self._rows)

    @property
    def components(self) -> Indices:
        return np.asarray(connected_components(self._laplacian, directed=False)[1], dtype=np.intp)

    penalty = 1.0

    def differences(self, x: Array) -> Array:
        return np.asarray(self._rows @ x)

    def adjoint(self, p: Array) -> Array:
        return np.asarray(p @ self._rows)

    def gauges(self, p: Array) -> Array:
        return np.asarray(np.abs(p) / self._weights)

    def diagonal(self, hessian: Solve) -> None:
        return None

    @cached_property
    def _factors(self) -> dict[int, Any]:
        return {}

    def solver(self, mass: Array | float, rho: float, dtype: Any) -> tuple[Solve, float]:
        """Return the solve for a ρ nearby, at which mass / ρ is a power of 2, and that ρ."""
        ratio = max(float(mass) / rho, FEASIBLE * largest(self.radii))
        if (factor := self._factors.get(power := round(math.log2(ratio)))) is None:
            matrix = self._laplacian + 2.0**power * sparse.eye_array(self.D.shape[1], format="csc")
            factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            self._factors.clear()
            self._factors[power] = factor
        rho *= ratio / 2.0**power
        return lambda right: factor.solve(right) / rho, rho


Variation = Grid | Graph
