"""The operators of the set algebra and the ways to show a set, as methods of every set."""

import html
from typing import TYPE_CHECKING, Any, NoReturn, cast

from convexflow.errors import InputError
from convexflow.sets.overrides import followed

if TYPE_CHECKING:
    from convexflow.sets.base import ClosedConvexSet


def _apply(operation: str, C: Any, other: Any) -> "ClosedConvexSet":
    # The algebra subclasses ClosedConvexSet, so it cannot be imported before that class exists.
    from convexflow.sets.algebra import syntax

    result: ClosedConvexSet = getattr(syntax, operation)(followed(C), other)
    return result


class SetOperators:
    """The operators that build a set from sets."""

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
