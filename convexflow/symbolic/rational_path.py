"""The result of a flow in exact arithmetic."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NoReturn

import sympy

from convexflow.errors import InputError
from convexflow.flows.attempts import FINISHED, Attempt
from convexflow.flows.events import Event
from convexflow.inputs import Shape
from convexflow.symbolic.active_set import Phase
from convexflow.symbolic.arrays import RationalArray
from convexflow.symbolic.reading import as_entries, as_fraction


class _Values(list[Any]):
    """A list of SymPy objects that a notebook shows as LaTeX."""

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {sympy.latex(list(self))}$"


class RationalPath:
    """A whole polyhedral flow in exact fractions. `rational_flow` makes it.

    It can be read at any rational time, or at a sequence of them, which gives a list. Points are
    SymPy matrices, with vectors as columns. A notebook shows the path as a table in LaTeX, and
    ``sympy.latex(path)`` returns that table.

    Attributes
    ----------
    times : list of sympy.Rational
        0, then each time at which Mx changes. After the last, the loss is at its minimum.
    events : tuple of Event
        One for each of `times`, with a rational time and loss.

    Examples
    --------
    >>> import convexflow as cf
    >>> path = cf.symbolic.rational_flow(cf.Orthant(1), [[2]], [3], [-1])
    >>> path.times, path.dual("1/6"), path.primal(1), path.loss(1)
    ([0, 1/3], Matrix([[-1/2]]), Matrix([[3/2]]), -9/4)
    """

    exact = True
    attempts = (Attempt("exact", FINISHED),)

    def __init__(
        self, phases: Sequence[Phase], q: RationalArray, c: Fraction, shape: Shape
    ) -> None:
        self._phases, self._q, self._c, self._shape = tuple(phases), q, c, shape
        self.times = _Values(_rational(phase.time) for phase in phases)
        self.events = tuple(
            Event(_rational(phase.time), phase.entered, phase.left, _rational(self._loss(phase)))
            for phase in phases
        )

    def dual(self, s: Any) -> Any:
        """Return w at a time.

        Parameters
        ----------
        s : number, str or sequence of them
            A time that is not negative, such as ``2`` or ``"1/3"``. A sequence gives a list.

        Returns
        -------
        sympy.Matrix or list
        """
        return self._read(s, lambda at, time: self._point(at.w + at.velocity * (time - at.time)))

    def primal(self, s: Any) -> Any:
        """Return x at a time: at a jump, the value just after. Only Mx is unique.

        Parameters
        ----------
        s : number, str or sequence of them
            A time that is not negative, such as ``2`` or ``"1/3"``. A sequence gives a list.

        Returns
        -------
        sympy.Matrix or list
        """
        return self._read(s, lambda at, _: self._point(at.x))

    def loss(self, s: Any) -> Any:
        """Return ℓ(x) at a time.

        Parameters
        ----------
        s : number, str or sequence of them
            A time that is not negative, such as ``2`` or ``"1/3"``. A sequence gives a list.

        Returns
        -------
        sympy.Rational or list
        """
        return self._read(s, lambda at, _: _rational(self._loss(at)))

    def excess_loss(self, s: Any) -> Any:
        """Return ℓ(x) less the minimum of ℓ over the domain of the potential.

        Parameters
        ----------
        s : number, str or sequence of them
            A time that is not negative, such as ``2`` or ``"1/3"``. A sequence gives a list.

        Returns
        -------
        sympy.Rational or list
        """
        least = self._loss(self._phases[-1])
        return self._read(s, lambda at, _: _rational(self._loss(at) - least))

    def save(self, file: Any) -> NoReturn:
        """Raise an `InputError`: a saved path holds floats, which would round the fractions.

        Parameters
        ----------
        file : str, path-like or binary file
            It is left as it is.
        """
        raise InputError(
            "A RationalPath cannot be saved, since the file holds floats and not fractions. Keep "
            "sympy.latex(path) or str(path.primal(path.times)), or save the same flow from "
            "limiting_flow or inverse_scale_space."
        )

    def __repr__(self) -> str:
        return f"<RationalPath: times {self.times}>"

    def _latex(self, printer: Any) -> str:
        rows = [r"s & x(s) & w(s) & \ell(x(s))"]
        for s in self.times:
            points = (tuple(sympy.flatten(read(s))) for read in (self.primal, self.dual))
            rows.append(" & ".join(printer._print(cell) for cell in (s, *points, self.loss(s))))
        body = rows[0] + r" \\ \hline " + r" \\ ".join(rows[1:])
        return r"\begin{array}{c|ccc} " + body + r" \end{array}"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {sympy.latex(self)}$"

    def _loss(self, phase: Phase) -> Fraction:
        # The velocity is q − Mx.
        return self._c - Fraction((phase.velocity + self._q) @ phase.x) / 2

    def _point(self, vector: RationalArray) -> Any:
        entries = [_rational(entry) for entry in vector.fractions()]
        if len(self._shape) > 2:
            return sympy.ImmutableDenseNDimArray(entries, self._shape)
        return sympy.ImmutableMatrix(self._shape[0], len(entries) // self._shape[0], entries)

    def _read(self, s: Any, value: Callable[[Phase, Fraction], Any]) -> Any:
        times = as_entries(s, "s")
        if times.ndim:
            return _Values(self._read(time, value) for time in times)
        time = as_fraction(times[()], "s")
        if time < 0:
            raise InputError(f"s = {time} is negative, but a path starts at 0.")
        index = bisect_right(self._phases, time, key=lambda phase: phase.time)
        return value(self._phases[index - 1], time)


def _rational(value: Fraction) -> Any:
    return sympy.Rational(value.numerator, value.denominator)
