"""The set algebra, questions about a set and the ways to show one, as methods of every set."""

import html
from typing import TYPE_CHECKING, Any, NoReturn, cast

from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.inputs import as_array, as_tolerance
from convexflow.sets.overrides import followed

if TYPE_CHECKING:
    from convexflow.sets.base import ClosedConvexSet


def _apply(operation: str, C: Any, other: Any) -> "ClosedConvexSet":
    # The algebra subclasses ClosedConvexSet, so it cannot be imported before that class exists.
    from convexflow.sets.algebra import syntax

    result: ClosedConvexSet = getattr(syntax, operation)(followed(C), other)
    return result


def _ask(question: str, C: Any, *arguments: Any) -> Any:
    from convexflow.sets import questions

    return getattr(questions, question)(followed(C), *arguments)


class SetOperators:
    """The operators that build a set from sets, and what follows from the oracles of any set.

    A user's class may use these names for something else, so the library never calls them.
    """

    # NumPy and pandas then leave ``array + C`` and its kin to the set.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __add__(self, other: Any) -> "ClosedConvexSet":
        return _apply("plus", self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "ClosedConvexSet":
        return _apply("minus", self, other)

    def __rsub__(self, other: Any) -> "ClosedConvexSet":
        return _apply("plus", -self, other)

    def __neg__(self) -> "ClosedConvexSet":
        return self * -1

    def __mul__(self, other: Any) -> "ClosedConvexSet":
        return _apply("times", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "ClosedConvexSet":
        return _apply("over", self, other)

    def __matmul__(self, L: Any) -> NoReturn:
        raise InputError("C @ L has no meaning. The image is L @ C, the preimage C.preimage(L).")

    def __rmatmul__(self, L: Any) -> "ClosedConvexSet":
        return _apply("image_under", self, L)

    def __and__(self, other: "ClosedConvexSet") -> "ClosedConvexSet":
        return _apply("meet", self, other)

    __rand__ = __and__

    def preimage(self, L: Any) -> "ClosedConvexSet":
        """Return {x : Lx ∈ C}.

        Parameters
        ----------
        L : array_like or sparse matrix
            Of shape ``(C.size, *shape)`` and any rank: one row for each flat entry of C.

        Returns
        -------
        ClosedConvexSet
            Its points have the shape of a row of `L`.

        Examples
        --------
        >>> import numpy as np, convexflow as cf
        >>> increasing = cf.Orthant(2).preimage(np.diff(np.eye(3), axis=0))
        >>> [1, 2, 2] in increasing, [1, 3, 2] in increasing
        (True, False)
        """
        return _apply("preimage_under", self, L)

    def distance(self, x: ArrayLike) -> float:
        """Return the Euclidean distance from `x` to C, which is ``inf`` if C is empty.

        Parameters
        ----------
        x : array_like
            A point, in the shape of the set.

        Examples
        --------
        >>> import convexflow as cf
        >>> cf.Ball(2).distance([0, 4])
        3.0
        """
        return float(_ask("distance", self, as_array(x, "x", cast("ClosedConvexSet", self).shape)))

    def gauge(self, x: ArrayLike) -> float:
        """Return inf {t ≥ 0 : x ∈ tC}, which is ``inf`` if there is no such t.

        It is the norm of x if C is the unit ball of one. C need not contain 0.

        Parameters
        ----------
        x : array_like
            A point, in the shape of the set.

        Examples
        --------
        >>> import convexflow as cf
        >>> cf.L1Ball(2).gauge([3, -4]), cf.Simplex(2).gauge([3, -4])
        (7.0, inf)
        """
        return float(_ask("gauge", self, as_array(x, "x", cast("ClosedConvexSet", self).shape)))

    def recession_cone(self) -> "ClosedConvexSet":
        """Return {y : C + y ⊂ C}, the directions in which C is unbounded.

        Raises
        ------
        AssumptionError
            If C is empty.

        Examples
        --------
        >>> import numpy as np, convexflow as cf
        >>> cf.Box([1, 1], [2, np.inf]).recession_cone()
        Box([0, 0], [0, inf])
        """
        return cast("ClosedConvexSet", _ask("recession_cone", self))

    def affine_dimension(self, *, tol: float | None = None) -> int:
        """Return the dimension of the affine hull of C, which is −1 if C is empty.

        Parameters
        ----------
        tol : float, optional
            Where the dimension is a numerical rank, a width up to this, relative to the size of
            the set's points, counts as none. By default it is the error of the set's oracles.

        Raises
        ------
        ConvergenceError
            If no `tol` is given, and a width is too near that error to tell.

        Examples
        --------
        >>> import convexflow as cf
        >>> cf.Simplex(4).affine_dimension(), cf.Spectraplex(3).affine_dimension()
        (3, 5)
        """
        return int(_ask("affine_dimension", self, None if tol is None else as_tolerance(tol, 0.0)))

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw a set in two or three dimensions.

        Parameters
        ----------
        *args, **options
            The arguments of `convexflow.plotting.plot_set` after the set, such as `ax` and
            `direction`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from convexflow.plotting import plot_set

        return plot_set(cast("ClosedConvexSet", self), *args, **options)

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"
