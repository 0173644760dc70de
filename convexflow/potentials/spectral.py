"""Functions of a spectrum: h(X) = f(λ(X)) has the conjugate f*(λ(W)) (Lewis, 1995 and 1996)."""

import itertools
import math
from dataclasses import replace
from typing import Any, overload

import numpy as np

from convexflow.errors import AssumptionError, InputError, OracleError
from convexflow.inputs import Array, Shape, largest, norm
from convexflow.numerics.tolerances import DOUBTFUL, SPECTRAL
from convexflow.potentials.base import Potential, domain_of
from convexflow.potentials.description import Description, describe_potential
from convexflow.potentials.jacobians import Jacobian
from convexflow.potentials.nonsmooth import Indicator, Support
from convexflow.sets.base import POINT_TOL, ClosedConvexSet
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.spectral.base import SpectralSet
from convexflow.sets.catalogue.spectral.frames import Block, Spectrum
from convexflow.sets.catalogue.spectral.named import matrix_sides
from convexflow.sets.overrides import followed, on_trial
from convexflow.sets.spectra import (
    OnSpectrum,
    not_invariant,
    on_spectrum,
    ordered,
    require_invariant,
    samples,
    spectral_name,
)

# Two values of a prox or a mirror map differ above this relative distance: room for an iteration.
_SAME = 1e-6


class SpectralPotential(Potential):
    """An invariant f at the spectrum of a block. Each oracle keeps its argument's vectors."""

    def __init__(self, f: Potential, block: Block) -> None:
        super().__init__(block.shape)
        self._f, self._block = f, block

    def __repr__(self) -> str:
        return spectral_name(self._f, self._block)

    def _describe(self) -> Description:
        inner = describe_potential(self._f)
        return replace(
            super()._describe(),
            rules=inner.rules,
            differentiable=inner.differentiable,
            scaled=lambda factor: SpectralPotential(factor * self._f, self._block),
            parts=(inner,),
            weight=inner.weight,
        )

    def _spectrum(self, x: Array) -> Spectrum:
        return Spectrum((self._block,), x.reshape(self.shape))

    def _is_outside(self, x: Array) -> bool:
        """Return whether x is not symmetric, where it has to be."""
        return largest(x - self._block.part(x)) > POINT_TOL * largest(x)

    def _value(self, x: Array) -> float:
        if self._is_outside(x):
            return math.inf
        values = self._spectrum(x).values
        # Rounding gives a singular X ⪰ 0 negative eigenvalues, which may be outside dom f.
        is_noise = (values < 0) & (values >= -SPECTRAL * len(values) * largest(values))
        return self._f(np.where(is_noise, 0.0, values))

    def _gradient(self, x: Array) -> Array:
        if self._is_outside(x):
            raise AssumptionError(f"x is not symmetric, so it is outside the domain of {self!r}.")
        spectrum = self._spectrum(x)
        try:
            return spectrum.compose(self._f.gradient(spectrum.values))
        except AssumptionError as error:
            raise AssumptionError(f"At the spectrum of x, largest first: {error}") from None

    def _conjugate(self, w: Array) -> float:
        return self._f.conjugate(self._spectrum(w).values)

    def _mirror_map(self, w: Array) -> Array:
        spectrum = self._spectrum(w)
        return spectrum.compose(self._f.mirror_map(spectrum.values))

    def _prox(self, x: Array, step: float) -> Array:
        spectrum = self._spectrum(x)
        return spectrum.compose(self._f.prox(spectrum.values, step))

    def _domain(self) -> ClosedConvexSet:
        return on_spectrum(domain_of(self._f), self._block)

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        inner = describe_potential(self._f)
        if inner.smooth:
            return super()._face(w, tol)
        values, frame = self._spectrum(w).tied(tol * largest(w))
        face = inner.face(values, tol)
        if face.is_empty:
            return Empty(self.shape)
        return SpectralSet(self.shape, face, frame, name=f"<face of {self!r}>")

    def _mirror_rows(self, rows: Array) -> Array:
        points, used = np.full(rows.shape, np.nan), np.isfinite(rows).all(axis=1)
        if used.any():
            left, values, right = self._decomposed(rows[used])
            values = describe_potential(self._f).mirror_rows(values)
            matrices = self._block.part((left * values[:, None]) @ right)
            points[used] = matrices.reshape(len(values), -1)
        return points

    def _decomposed(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return U, λ and Vᵀ for each flat row."""
        matrices = self._block.part(rows.reshape(-1, *self.shape))
        if not self._block.symmetric:
            return np.linalg.svd(matrices, full_matrices=False)
        values, vectors = np.linalg.eigh(matrices)
        return vectors, values, vectors.mT

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        """In the bases of W, with x = ∇f*(λ), the diagonal is mapped by J = ∇²f*(λ).

        Entry (i, j) of the symmetric part is multiplied by (xᵢ − xⱼ) / (λᵢ − λⱼ), that of the skew
        part by (xᵢ + xⱼ) / (λᵢ + λⱼ), and what is outside the square by xᵢ / λᵢ.
        """
        inner, noise = describe_potential(self._f), norm(rounding)
        U, values, Vt = (part[0] for part in self._decomposed(w))
        x, count = inner.mirror_rows(values[None])[0], len(values)
        J = inner.jacobian(values, np.full(count, noise)).apply(np.eye(count))
        J, diagonal = (J + J.T) / 2, np.diag(J)

        def slopes(sign: float) -> Array:
            rise, run = x[:, None] + sign * x, values[:, None] + sign * values
            is_clear = (abs(run) > noise) & (abs(rise) > DOUBTFUL * abs(x[:, None] - sign * x))
            limit = (diagonal[:, None] + diagonal) / 2 + sign * (J - np.diag(diagonal))
            return np.asarray(np.divide(rise, run, out=limit, where=is_clear)).clip(min=0.0)

        even, odd, is_symmetric = slopes(-1.0), slopes(1.0), self._block.symmetric
        outer, index = np.diag(odd), np.arange(count)

        def apply(rows: Array) -> Array:
            H = rows.reshape(-1, *self.shape)
            Y = U.T @ H @ Vt.T
            core = even * (Y + Y.mT) / 2 + (0.0 if is_symmetric else odd * (Y - Y.mT) / 2)
            core[:, index, index] = Y[:, index, index] @ J
            result = U @ core @ Vt
            if len(U) > count:
                result += ((H @ Vt.T - U @ Y) * outer) @ Vt
            elif Vt.shape[1] > count:
                result += (U * outer) @ (U.T @ H - Y @ Vt)
            return np.asarray(result.reshape(rows.shape))

        return Jacobian(apply)


def _require_invariant(f: Potential, block: Block) -> None:
    """Refuse a potential whose prox or mirror map, on samples, sees the order of entries."""
    known = describe_potential(f)
    oracle = "mirror_map" if known.smooth else "prox"

    def answer(x: Array) -> Array | None:
        if not known.smooth:
            return f.prox(x, 1.0)
        try:
            with np.errstate(all="ignore"):
                return on_trial(f.mirror_map, x)
        except (InputError, OracleError):
            # x is outside dom ∇f*, or the map overflows.
            return None

    for scale, sample in itertools.product((0.01, 1.0, 100.0), samples(f.size)):
        x = scale * known.weight * sample
        found, other = answer(x), answer(ordered(x, x, block))
        if found is None or other is None:
            is_same = found is other
        else:
            size = largest(other if known.smooth else np.append(other, x))
            is_same = largest(ordered(found, x, block) - other) <= _SAME * size
        if not is_same:
            raise not_invariant(f, oracle, x, block)


def _lifted(C: Any, shape: Shape | None) -> ClosedConvexSet | Potential:
    if not isinstance(C, ClosedConvexSet | Potential):
        raise InputError(f"C must be a set or a potential, not {type(C).__name__}.")
    if len(C.shape) != 1:
        raise InputError(f"C must be on vectors, as a spectrum is one, but has shape {C.shape}.")
    rows, columns = matrix_sides((C.size, C.size) if shape is None else shape)
    if min(rows, columns) != C.size:
        raise InputError(
            f"A matrix of shape {(rows, columns)} has {min(rows, columns)} singular values, "
            f"but C has shape {C.shape}."
        )
    C, block = followed(C), Block((rows, columns), symmetric=shape is None)
    if isinstance(C, ClosedConvexSet):
        require_invariant(C, block)
        return on_spectrum(C, block)
    known = describe_potential(C)
    if known.indicator_of is not None:
        require_invariant(known.indicator_of, block)
        return Indicator(on_spectrum(known.indicator_of, block))
    if (K := known.support_of) is not None:
        require_invariant(K, block)
        # A dual ball that holds every skew matrix makes σ infinite unless X is symmetric.
        has_skew = block.symmetric and rows > 1 and not K.is_empty
        return Support(OnSpectrum(K, block, skew=True) if has_skew else on_spectrum(K, block))
    _require_invariant(C, block)
    return SpectralPotential(C, block)


@overload
def on_eigenvalues(C: ClosedConvexSet) -> ClosedConvexSet: ...
@overload
def on_eigenvalues(C: Potential) -> Potential: ...
def on_eigenvalues(C: ClosedConvexSet | Potential) -> ClosedConvexSet | Potential:
    """Return the symmetric matrices whose eigenvalues are in a set, or a potential's value there.

    Parameters
    ----------
    C : ClosedConvexSet or Potential
        On vectors of d entries, and invariant when they are permuted.

    Returns
    -------
    ClosedConvexSet or Potential
        On d×d arrays. One that is not symmetric is outside the set, or the potential's domain.

    Raises
    ------
    InputError
        If a test on samples shows that `C` is not invariant.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> cf.on_eigenvalues(cf.Box(1, [2, 2])).project(np.diag([5, 0]))
    array([[2., 0.],
           [0., 1.]])
    >>> cf.on_eigenvalues(cf.SimplexEntropy(2)).mirror_map(np.eye(2))
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    return _lifted(C, None)


@overload
def on_singular_values(C: ClosedConvexSet, shape: Shape) -> ClosedConvexSet: ...
@overload
def on_singular_values(C: Potential, shape: Shape) -> Potential: ...
def on_singular_values(C: ClosedConvexSet | Potential, shape: Shape) -> ClosedConvexSet | Potential:
    """Return the matrices whose singular values are in a set, or a potential's value there.

    Parameters
    ----------
    C : ClosedConvexSet or Potential
        On vectors of min(m, n) entries, and invariant when they are permuted or change sign.
    shape : tuple of int
        The pair (m, n).

    Returns
    -------
    ClosedConvexSet or Potential
        On m×n arrays.

    Raises
    ------
    InputError
        If a test on samples shows that `C` is not invariant.

    Examples
    --------
    >>> import convexflow as cf
    >>> ky_fan = cf.on_singular_values(cf.norms.sorted_l1([1, 1, 0]), (3, 3))
    >>> ky_fan([[3, 0, 0], [0, 1, 0], [0, 0, -2]])
    5.0
    """
    return _lifted(C, matrix_sides(shape))
