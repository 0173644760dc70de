"""The sizes of a lifting's variables, bounds and right sides, in the units of x."""

from dataclasses import replace

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, largest
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.linalg.scaling import NOISE, column_peaks, row_peaks

# A bound > _FAR·(the next smaller size) is first taken to be inactive.
_FAR = 1e6
# Each level of far bounds that turns out to be reached costs a solve, so few are tried.
_LEVELS = 2
# The units of x pass through one operation of the algebra in each round.
_ROUNDS = 16


class Scales:
    """The sizes in a lifting, each computed at its first use."""

    def __init__(self, lifting: Lifting) -> None:
        self.lifting = lifting

    @cached_property
    def variables(self) -> Array:
        """The uⱼ that goes with an x of size 1, or 0 where no equality leads from uⱼ to x."""
        E, units = self.lifting.E, inverse(column_peaks(self.lifting.L))
        for _ in range(_ROUNDS):
            if units.all():
                break
            per_row = inverse(row_peaks(E, units))
            found = inverse(column_peaks(E, np.abs(E.data) * per_row[E.indices]))
            new = (units == 0) & (found > 0)
            if not new.any():
                break
            units = np.where(new, found, units)
        return units

    @cached_property
    def rows(self) -> Array:
        """The largest term of each equality at such an x: maxⱼ |Eᵢⱼ|·variablesⱼ."""
        return row_peaks(self.lifting.E, self.variables)

    @cached_property
    def _bounds(self) -> Array:
        """The sizes of the lower and of the upper bounds, with 0 for an infinite one."""
        bounds = np.array([self.lifting.lower, self.lifting.upper])
        return np.where(np.isfinite(bounds), np.abs(bounds), 0.0) * inverse(self.variables)

    @cached_property
    def _sides(self) -> Array:
        return np.abs(self.lifting.e) * inverse(self.rows)

    @cached_property
    def sizes(self) -> Array:
        """The sizes of all bounds and right sides and of the shift, sorted, without zeros."""
        sizes = np.concatenate([*self._bounds, self._sides, [largest(self.lifting.shift)]])
        return np.unique(sizes[sizes > 0])

    @cached_property
    def typical(self) -> float:
        """The size of the set, or 0 for a cone.

        Sizes 1e-17 and 1 are noise and data, while 1 and 1e17 are data and a far bound. No ratio
        can tell the two apart, so of groups of sizes that are `_FAR` apart the nearest to 1 counts.
        """
        if not len(self.sizes):
            return 0.0
        tops = np.append(_below_gaps(self.sizes), self.sizes[-1])
        return float(tops[np.searchsorted(tops, self.sizes[np.abs(np.log(self.sizes)).argmin()])])

    @property
    def solid(self) -> Array:
        """The `sizes` that are not noise."""
        return np.asarray(self.sizes[self.sizes > NOISE * self.typical])

    def reaches(self, pull: float) -> list[float]:
        """Return the sizes past which bounds may be left out, if the objective asks for `pull`."""
        lifting = self.lifting
        excludes_zero = np.array([lifting.lower > 0, lifting.upper < 0])
        forced = max(largest(self._bounds[excludes_zero]), largest(self._sides))
        sizes = np.union1d(self.solid, [pull or 1.0])
        levels = _below_gaps(sizes[sizes >= forced]) * np.sqrt(_FAR)
        return [level for level in levels.tolist() if level < largest(self._bounds)][-_LEVELS:]

    def within(self, lifting: Lifting, reach: float) -> Lifting:
        """Return a lifting of these scales without the bounds past `reach`."""
        low, high = self._bounds > reach
        lower, upper = np.where(low, -np.inf, lifting.lower), np.where(high, np.inf, lifting.upper)
        return replace(lifting, lower=lower, upper=upper)

    @cached_property
    def denoised(self) -> Lifting | None:
        """The lifting with 0 for the bounds and right sides that are noise; None if none."""
        lifting, noise = self.lifting, NOISE * self.typical
        if len(self.solid) == len(self.sizes):
            return None
        sizes = *self._bounds, self._sides
        lower, upper, e = (
            np.where((size > 0) & (size <= noise), 0.0, values)
            for size, values in zip(sizes, (lifting.lower, lifting.upper, lifting.e), strict=True)
        )
        return replace(lifting, lower=lower, upper=upper, e=e)


def inverse(values: Array) -> Array:
    """Return 1 / values, with 0 for 0."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def _below_gaps(sizes: Array) -> Array:
    return np.asarray(sizes[:-1][sizes[1:] / _FAR > sizes[:-1]])
