"""Hypothesis strategies for the inputs that the laws are tried on.

A random direction almost never exposes more than a point, and a random loss has full rank. These
strategies draw zero, ties, boundary directions and rank-deficient losses on purpose.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from convexflow.inputs import Array, Shape, as_count, as_shape
from convexflow.losses import LeastSquares
from convexflow.potentials.base import Potential
from convexflow.sets.base import ClosedConvexSet
from convexflow.testing import samples
from convexflow.testing.expressions import build, build_potential, expression, potential_expression
from convexflow.testing.survey import plain, survey

try:
    from hypothesis import strategies as st
except ImportError as error:
    raise ImportError(
        "convexflow.testing.strategies needs Hypothesis, which comes with the extra `testing`: "
        "pip install '.[testing]' in a clone, or pip install hypothesis"
    ) from error

__all__ = ["directions", "losses", "points", "potentials", "sets"]

_Drawn = TypeVar("_Drawn")
_Space = ClosedConvexSet | Potential | Shape | int
_RANDOMS = st.randoms(use_true_random=False)


def points(space: _Space) -> st.SearchStrategy[Array]:
    """Draw points in, near and far from a set, on its boundary, and with tied entries.

    Parameters
    ----------
    space : ClosedConvexSet, Potential, int or tuple of int
        A set, or a potential for its shape, or a shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> from hypothesis import given
    >>> C = cf.Simplex(3)
    >>> @given(cf.testing.strategies.points(C))
    ... def test_projection_is_a_member(x):
    ...     assert C.project(x) in C
    """
    return _strategy(samples.point, space)


def directions(space: _Space) -> st.SearchStrategy[Array]:
    """Draw directions: zero, tied entries or eigenvalues, normals of the set, and generic ones.

    Some are outside the domain of an unbounded set's support function.

    Parameters
    ----------
    space : ClosedConvexSet, Potential, int or tuple of int
        A set, or a potential for its shape, or a shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> C = cf.PSDCone(3)
    >>> starts = cf.testing.strategies.directions(C).map(C.project_dual)
    """
    return _strategy(samples.direction, space)


def losses(space: _Space) -> st.SearchStrategy[LeastSquares]:
    """Draw losses of up to 8 rows: noiseless or not, with equal or zero rows or columns.

    Parameters
    ----------
    space : ClosedConvexSet, Potential, int or tuple of int
        A set, or a potential for its shape, or a shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> on_matrices = cf.testing.strategies.losses((2, 2))
    """
    return _strategy(samples.loss, space)


def sets(
    size: int | None = None, *, depth: int = 2, polyhedral: bool = False
) -> st.SearchStrategy[ClosedConvexSet]:
    """Draw non-empty sets of vectors, built from the catalogue with the set algebra.

    Parameters
    ----------
    size : int, optional
        The number of entries of a point. By default it is drawn from 1 to 4.
    depth : int
        The most operations that are nested.
    polyhedral : bool
        Draw only polyhedral sets, whose flows are exact.

    Examples
    --------
    >>> import convexflow as cf
    >>> polygons = cf.testing.strategies.sets(2, polyhedral=True)
    """
    return _codes(expression, size, depth, polyhedral).map(build)


def potentials(
    size: int | None = None, *, depth: int = 2, polyhedral: bool = False
) -> st.SearchStrategy[Potential]:
    """Draw proper potentials of vectors, built from the catalogue with the algebra of potentials.

    Parameters
    ----------
    size : int, optional
        The number of entries of a point. By default it is drawn from 1 to 4.
    depth : int
        The most operations that are nested.
    polyhedral : bool
        Draw only piecewise linear potentials, whose flows are exact.

    Examples
    --------
    >>> import convexflow as cf
    >>> in_the_plane = cf.testing.strategies.potentials(2, depth=1)
    """
    return _codes(potential_expression, size, depth, polyhedral).map(build_potential)


def _codes(
    write: Callable[..., str], size: int | None, depth: int, polyhedral: bool
) -> st.SearchStrategy[str]:
    sizes = st.integers(1, 4) if size is None else st.just(as_count(size, "size"))
    depths = st.integers(0, as_count(depth, "depth", minimum=0))
    return st.builds(write, _RANDOMS, sizes, depths, st.just(polyhedral))


def _strategy(draw: Callable[..., _Drawn], space: _Space) -> st.SearchStrategy[_Drawn]:
    if isinstance(space, ClosedConvexSet):
        found = survey(space)
    else:
        found = plain(space.shape if isinstance(space, Potential) else as_shape(space, "space"))
    return _RANDOMS.map(partial(draw, survey=found))
