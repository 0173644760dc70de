"""A path that was loaded from a file."""

import os

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.flows.path import Path, checked_times, read_rows
from convexflow.flows.report import Check
from convexflow.flows.stored import archive
from convexflow.flows.stored.archive import File, FormatError
from convexflow.flows.stored.layout import from_arrays, to_arrays
from convexflow.flows.stored.record import Record
from convexflow.flows.summaries import Primal
from convexflow.inputs import Array, Shape, frozen
from convexflow.sets.base import ClosedConvexSet


def load(file: File) -> Path:
    """Read a path that `Path.save` wrote, in this release or an earlier one. No code is run.

    Parameters
    ----------
    file : str, path-like or binary file
        The name, exactly as it was given to `save`, or a file that is open for reading.

    Returns
    -------
    Path
        With the values, events, labels and plots of the one that was saved, and the weights of a
        network. It has no set, so `face` raises an `InputError`.

    Raises
    ------
    InputError
        If the file is cut short, damaged, no saved path, of a newer format, or above 2 GiB.
    OSError
        If it cannot be opened.

    Examples
    --------
    >>> import io, convexflow as cf
    >>> file = io.BytesIO()
    >>> cf.limiting_flow(cf.Orthant(1), cf.LeastSquares([[1]], [1]), [-1]).save(file)
    >>> path = cf.load(io.BytesIO(file.getvalue()))
    >>> path.times, path.dual(0.25), path.primal(2)
    (array([0., 1.]), array([-0.75]), array([1.]))
    """
    try:
        record = from_arrays(archive.read(file))
    except FormatError as error:
        name = f"The file {os.fspath(file)!r}" if isinstance(file, str | os.PathLike) else "file"
        raise InputError(f"{name} {error}. load reads what Path.save has written.") from None
    if "U" in record.curves:
        return StoredFactorizationPath(record)
    return StoredNetworkPath(record) if "u" in record.curves else StoredPath(record)


class StoredPath(Path):
    """A `Path` that reads its values from a record, and has no problem behind it."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.times = frozen(np.array([event.time for event in record.events]))
        self.events, self.method, self.attempts = record.events, record.method, record.attempts
        self.horizon, self.exact, self.at_rest = record.horizon, record.exact, record.at_rest
        self.error_bound, self.error_estimate = record.error_bound, record.error_estimate
        self.mu, self.least_jump, self.tol = record.mu, record.least_jump, record.tol
        self.separated = record.separated

    def dual(self, s: ArrayLike) -> Array:
        return read_rows(self._dual_rows, self._times(s), self.record.subject.shape)

    def primal(self, s: ArrayLike) -> Array:
        return self._curve("primal", s, self.record.subject.shape)

    def loss(self, s: ArrayLike) -> Array | float:
        values = self._curve("excess", s, ()) + self.record.least_loss
        return values if values.ndim else float(values)

    def excess_loss(self, s: ArrayLike) -> Array | float:
        values = np.maximum(self._curve("excess", s, ()), 0.0)
        return values if values.ndim else float(values)

    def face(self, s: float, *, tol: float | None = None) -> ClosedConvexSet:
        raise InputError(
            "face needs the set, which a saved path does not keep. Ask the set itself: for a "
            "limiting flow it is C.subdifferential(path.dual(s)), and for an inverse scale space "
            "flow K.normal_cone(path.dual(s))."
        )

    def check(self) -> Check:
        raise InputError(
            "check needs the set and the loss, which a saved path does not keep. Check a path "
            "before you save it."
        )

    def save(self, file: File) -> None:
        archive.write(file, lambda: to_arrays(self.record))

    @property
    def _shape(self) -> Shape:
        return self.record.subject.shape

    def _whole_primal(self) -> Primal:
        curve, subject = self.record.curves["primal"], self.record.subject
        nodes = np.concatenate([self.times, [self.horizon], [] if self.exact else subject.nodes])
        nodes = np.unique(nodes[nodes <= self.horizon])
        return Primal(curve.read, subject.size, nodes, self.times, self.exact, subject.groups)

    def _times(self, s: ArrayLike) -> Array:
        return checked_times(self, s)

    def _curve(self, name: str, s: ArrayLike, shape: Shape) -> Array:
        times = np.asarray(np.minimum(self._times(s), self.horizon))
        return read_rows(self.record.curves[name].read, times, shape)

    def _dual_rows(self, s: Array) -> Array:
        within = np.minimum(s, self.horizon)
        rows = self.record.curves["dual"].read(within, clean=self.exact)
        if (drift := self.record.subject.drift) is not None and (late := s > within).any():
            rows[late] += np.outer(s[late] - self.horizon, drift)
        return rows


class StoredNetworkPath(StoredPath):
    """What is kept of a `NetworkPath`."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.lambdas = None if record.lambdas is None else frozen(record.lambdas)

    def u(self, s: ArrayLike) -> Array:
        """Return the inner weights at a time, or at each of an array of times."""
        return self._curve("u", s, self.record.subject.shape)

    def v(self, s: ArrayLike) -> Array:
        """Return the outer weights, like `u`."""
        return self._curve("v", s, self.record.subject.shape)


class StoredFactorizationPath(StoredPath):
    """What is kept of a `FactorizationPath`."""

    def U(self, s: ArrayLike) -> Array:
        """Return the factor U at a time, or at each of an array of times."""
        return self._factor("U", s, self._shape[0])

    def V(self, s: ArrayLike) -> Array:
        """Return the factor V, like `U`. With one factor it is U."""
        return self._factor("V" if "V" in self.record.curves else "U", s, self._shape[-1])

    def _factor(self, name: str, s: ArrayLike, rows: int) -> Array:
        return self._curve(name, s, (rows, self.record.curves[name].width // rows))
