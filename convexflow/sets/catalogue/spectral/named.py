"""The built-in spectral sets."""

from typing import Any

import numpy as np

from convexflow.errors import InputError
from convexflow.inputs import Shape, as_count, as_number, as_shape, require_size
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, Orthant, whole_space
from convexflow.sets.catalogue.l1_ball import L1Ball
from convexflow.sets.catalogue.simplex import Simplex
from convexflow.sets.catalogue.spectral.base import SpectralSet
from convexflow.sets.catalogue.spectral.capped import CappedSimplex
from convexflow.sets.catalogue.spectral.frames import Block
from convexflow.sets.description import Description
from convexflow.sets.spectral_form import SpectralForm
from convexflow.sets.text import show, show_radius


class _Whole(SpectralSet):
    """A spectral set whose one block is all symmetric matrices, or all matrices."""

    def __init__(
        self, shape: Shape, values: ClosedConvexSet, form: SpectralForm, given: str
    ) -> None:
        block = Block((shape[0], shape[1]), symmetric=not form.singular)
        super().__init__(shape, values, (block,), name=f"{type(self).__name__}({given})")
        self._form = form

    def _build_description(self) -> Description:
        return super()._build_description().having(spectral=self._form)


class PSDCone(_Whole):
    """The cone of symmetric positive semidefinite d×d matrices.

    It lives among all d×d arrays: `project` and `support` see the symmetric part of their
    argument, and a matrix that is not symmetric is not a member. The face of W ⪯ 0 is
    {U S Uᵀ : S ⪰ 0}, where U spans the kernel of W.

    Parameters
    ----------
    d : int
        The number of rows and of columns.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.PSDCone(2).project([[0, 2], [0, 0]])
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """

    def __init__(self, d: int) -> None:
        self.d = d = _order(d)
        super().__init__((d, d), Orthant(d), SpectralForm(singular=False), str(d))

    def _constraints(self, x: Any) -> list[Any]:
        return _semidefinite(x)


class Spectraplex(_Whole):
    """The positive semidefinite d×d matrices of trace `radius`: σ(W) = radius·λ_max(W).

    Parameters
    ----------
    d : int
        The number of rows and of columns.
    radius : float, default 1
        The trace: finite, and not negative.

    Examples
    --------
    >>> import convexflow as cf
    >>> round(cf.Spectraplex(2).support([[2, 1], [1, 2]]), 12)
    3.0
    """

    def __init__(self, d: int, radius: float = 1.0) -> None:
        self.d = d = _order(d)
        self.radius = radius = as_number(radius, "radius", minimum=0)
        form = SpectralForm(singular=False, total=radius)
        super().__init__((d, d), Simplex(d, radius), form, f"{d}{show_radius(radius)}")

    def _scaled(self, factor: float) -> ClosedConvexSet | None:
        return Spectraplex(self.d, factor * self.radius) if factor > 0 else None

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [*_semidefinite(x), cp.trace(x) == self.radius]


class Fantope(_Whole):
    """The symmetric d×d matrices with 0 ⪯ X ⪯ I and trace k: the hull of the rank-k projectors.

    σ(W) is the sum of the k largest eigenvalues of W.

    Parameters
    ----------
    d : int
        The number of rows and of columns.
    k : float
        The trace, from 0 to d. A fraction weights the next eigenvalue in σ(W).

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> cf.Fantope(3, 2).support(np.diag([3, 1, 2]))
    5.0
    """

    def __init__(self, d: int, k: float) -> None:
        self.d = d = _order(d)
        k = as_number(k, "k", minimum=0)
        self.k = int(k) if k.is_integer() else k
        if k > d:
            raise InputError(f"k = {k:g} is above d = {d}, the largest trace of any 0 ⪯ X ⪯ I.")
        values = CappedSimplex(np.zeros(d), np.ones(d), k)
        form = SpectralForm(singular=False, upper=1.0, total=k)
        super().__init__((d, d), values, form, f"{d}, {show(k)}")

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [*_semidefinite(x), x << np.eye(self.d), cp.trace(x) == self.k]


class NuclearBall(_Whole):
    """The m×n matrices whose singular values sum to at most `radius`.

    σ(W) is `radius` times the largest singular value of W. Its polar is a `SpectralBall`.

    Parameters
    ----------
    shape : tuple of int
        The pair (m, n).
    radius : float, default 1
        Finite, and not negative.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.NuclearBall((2, 2)).project([[3, 0], [0, 1]])
    array([[1., 0.],
           [0., 0.]])
    """

    def __init__(self, shape: Shape, radius: float = 1.0) -> None:
        sides = matrix_sides(shape)
        self.radius = radius = as_number(radius, "radius", minimum=0)
        form = SpectralForm(singular=True, total=radius)
        super().__init__(sides, L1Ball(min(sides), radius), form, f"{sides}{show_radius(radius)}")

    def _polar(self) -> ClosedConvexSet:
        return SpectralBall(self.shape, 1 / self.radius) if self.radius else whole_space(self.shape)

    def _scaled(self, factor: float) -> ClosedConvexSet:
        return NuclearBall(self.shape, abs(factor) * self.radius)

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.normNuc(x) <= self.radius]


class SpectralBall(_Whole):
    """The m×n matrices whose singular values are at most `radius`.

    σ(W) is `radius` times the nuclear norm of W, so `inverse_scale_space` on this set builds a
    matrix of low rank. Its polar is a `NuclearBall`.

    Parameters
    ----------
    shape : tuple of int
        The pair (m, n).
    radius : float, default 1
        Finite, and not negative.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.SpectralBall((2, 3)).support([[3, 0, 0], [0, -1, 0]])
    4.0
    """

    def __init__(self, shape: Shape, radius: float = 1.0) -> None:
        sides = matrix_sides(shape)
        self.radius = radius = as_number(radius, "radius", minimum=0)
        bound = np.full(min(sides), radius)
        form = SpectralForm(singular=True, upper=radius)
        super().__init__(sides, Box(-bound, bound), form, f"{sides}{show_radius(radius)}")

    def _polar(self) -> ClosedConvexSet:
        return NuclearBall(self.shape, 1 / self.radius) if self.radius else whole_space(self.shape)

    def _scaled(self, factor: float) -> ClosedConvexSet:
        return SpectralBall(self.shape, abs(factor) * self.radius)

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.sigma_max(x) <= self.radius]


def _order(d: int) -> int:
    d = as_count(d, "d")
    require_size((d, d), f"A point of a matrix set with d = {d}")
    return d


def matrix_sides(shape: Any) -> Shape:
    """Check the shape of a matrix."""
    sides = as_shape(shape)
    if len(sides) != 2:
        raise InputError(f"shape must be a pair (rows, columns), not {shape!r}.")
    require_size(sides, "A point of this matrix set")
    return sides


def _semidefinite(x: Any) -> list[Any]:
    """CVXPY's ``>>`` sees only the symmetric part, so symmetry is asked for apart."""
    import cvxpy as cp

    return [x >> 0] if x.is_symmetric() else [x >> 0, cp.upper_tri(x - x.T) == 0]
