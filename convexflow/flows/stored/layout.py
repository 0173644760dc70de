"""From a record to named arrays, and back with every check: docs/internals/file-format.md.

A file has the lowest format that holds it, so that earlier releases read all that they can.
"""

import json
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from convexflow.errors import InputError
from convexflow.flows.attempts import Attempt
from convexflow.flows.events import Event
from convexflow.flows.stored.archive import MARK, Arrays, FormatError
from convexflow.flows.stored.curve import MAX_DEGREE, Curve
from convexflow.flows.stored.record import Part, Plane, Record, Subject
from convexflow.inputs import Shape, describe

# The most bytes of the header. As Python objects it may take thirty times as many.
MAX_HEADER_BYTES = 2**26
# The deepest nesting of tuples in a label, and the most axes of a point: NumPy's old limit.
_MAX_DEPTH = 32
# A time that is a sum may pass the horizon by rounding, so events may be up to (1 + _LATE)·horizon.
_LATE = 1e-12

_CURVES = [["dual", "primal", "excess", *more] for more in ([], ["u", "v"], ["U"], ["U", "V"])]
_KINDS = ("limit", "inverse", "smooth")
_VIEWS = ("entries", "eigenvalues", "singular values", "spectrum")


def to_arrays(record: Record) -> Arrays:
    """Return arrays that are known to load. The header is last, so no part of them would."""
    subject, plane = record.subject, record.subject.plane
    additions = {key: value for key, value in _additions(record).items() if value}
    found: dict[str, Any] = {MARK: 2 if additions or "V" in record.curves else 1}
    for name, curve in record.curves.items():
        parts = {"times": curve.times, "rows": curve.rows, "pieces": curve.pieces}
        parts |= {} if curve.origin is None else {"origin": curve.origin}
        if sparse.issparse(basis := curve.basis):
            parts |= {"data": basis.data, "indices": basis.indices, "indptr": basis.indptr}
        elif basis is not None:
            parts["basis"] = basis
        found |= {f"{name}_{part}": array for part, array in parts.items()}
    found |= {"nodes": subject.nodes, "drift": subject.drift, "groups": subject.groups}
    found["lambdas"] = record.lambdas
    if plane is not None:
        found |= {"window": [plane.lower, plane.upper], "outline": plane.vertices}
    arrays = {name: _typed(array) for name, array in found.items() if array is not None}
    text = json.dumps(_header(record) | additions, separators=(",", ":"))
    arrays["header"] = np.frombuffer(text.encode("ascii"), dtype=np.uint8)
    try:
        from_arrays(arrays)
    except FormatError as error:
        raise InputError(f"This path cannot be saved, since its file {error}.") from None
    return arrays


def _typed(value: Any) -> NDArray[Any]:
    array = np.asarray(value)
    return array.astype("<i8" if array.dtype.kind == "i" else "<f8", copy=False)


def _header(record: Record) -> dict[str, Any]:
    subject = record.subject
    return {
        "shape": _plain(subject.shape),
        "curves": list(record.curves),
        "method": record.method,
        "attempts": [[attempt.method, attempt.outcome] for attempt in record.attempts],
        "horizon": float(record.horizon),
        "exact": bool(record.exact),
        "at_rest": bool(record.at_rest),
        "tol": float(record.tol),
        "mu": None if record.mu is None else float(record.mu),
        "error_bound": float(record.error_bound),
        "error_estimate": float(record.error_estimate),
        "least_jump": float(record.least_jump),
        "least_loss": float(record.least_loss),
        "events": [
            [float(e.time), _names(e.entered), _names(e.left), float(e.loss), _plain(e.rank)]
            for e in record.events
        ],
        "labels": _names(subject.labels),
        "group_labels": _names(subject.group_labels),
        "kind": subject.kind,
        "parts": [[_plain(part.shape), part.view] for part in subject.parts],
        "polygon": None if subject.plane is None else bool(subject.plane.polyhedral),
    }


def _additions(record: Record) -> dict[str, Any]:
    """Return the keys of the header that format 2 has where they are true or not empty."""
    picture = [record.subject.channel_axis] * record.subject.is_picture
    return {"separated": bool(record.separated), "picture": picture}


def _names(labels: Sequence[Hashable] | None) -> list[Any] | None:
    return None if labels is None else [_plain(label) for label in labels]


def _plain(label: Any, depth: int = 0) -> Any:
    """Return a label as a value of JSON. One of a type that JSON lacks becomes its text."""
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, np.generic) and label.dtype.kind in "biuf":
        return float(label.item()) if label.dtype.kind == "f" else label.item()
    if isinstance(label, tuple) and depth < _MAX_DEPTH:
        return [_plain(entry, depth + 1) for entry in label]
    return str(label)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise FormatError(f"is inconsistent: {fault}")


def _of(value: Any, name: str, *types: type | None) -> Any:
    """Return a value of the header, which must have one of the types."""
    if type(value) not in types and not (value is None and None in types):
        raise FormatError(f"is inconsistent: {name} is {describe(value)}")
    return value


def _entries(value: Any, name: str, *types: type) -> list[Any]:
    """Return a list of the header, which must have one entry of each type."""
    _require(len(_of(value, name, list)) == len(types), f"{name} has not {len(types)} entries")
    pairs = zip(value, types, strict=True)
    return [entry if kind is object else _of(entry, name, kind) for entry, kind in pairs]


def _label(value: Any, depth: int = 0) -> Any:
    if type(value) is list:
        _require(depth <= _MAX_DEPTH, "a label is nested too deeply")
        return tuple(_label(entry, depth + 1) for entry in value)
    return _of(value, "a label", str, int, float, bool, None)


def _shape(value: list[Any]) -> Shape:
    is_shape = 0 < len(value) <= _MAX_DEPTH and all(type(n) is int and n > 0 for n in value)
    _require(is_shape, "a shape is not a list of positive integers")
    return tuple(value)


class _Contents:
    """The arrays and the header of a file. Each is taken once, so that none is left over."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = dict(arrays)
        self.format = int(self.array(MARK, "i"))
        text = self.array("header", "u", None)
        if len(text) > MAX_HEADER_BYTES:
            raise FormatError(
                f"has {len(text) / 2**20:.3g} MiB of events and labels, above the size limit of "
                f"{MAX_HEADER_BYTES / 2**20:.3g} MiB"
            )
        try:
            self.header = _of(json.loads(text.tobytes().decode()), "the header", dict)
        except (ValueError, RecursionError):
            raise FormatError("is inconsistent: its header is not JSON") from None

    def array(self, name: str, kind: str, *shape: int | None) -> NDArray[Any]:
        """Take a finite array of this kind and shape. None stands for any length."""
        _require(name in self.arrays, f"the array {name!r} is missing")
        array = self.arrays.pop(name)
        fits = all(n in (None, m) for n, m in zip(shape, array.shape, strict=False))
        is_right = fits and array.ndim == len(shape) and array.dtype.kind == kind
        _require(is_right, f"{name!r} has the type {array.dtype} and the shape {array.shape}")
        ends = [array.min(initial=0), array.max(initial=0)]
        _require(np.isfinite(ends).all(), f"{name!r} is not finite")
        return array

    def value(self, name: str, *types: type | None) -> Any:
        _require(name in self.header, f"its header has no {name!r}")
        return _of(self.header.pop(name), name, *types)

    def addition(self, name: str, kind: type) -> Any:
        """Take a value that a file of format 2 may have, or return None."""
        return self.value(name, kind) if self.format > 1 and name in self.header else None

    def size(self, name: str, *, infinite: bool = False) -> float:
        """Take a number that is not negative."""
        value: float = self.value(name, float)
        _require(value >= 0 and (infinite or value < math.inf), f"{name} is {value}")
        return value


def from_arrays(arrays: Arrays) -> Record:
    """Return the record that the arrays hold, or raise `FormatError`."""
    file = _Contents(arrays)
    horizon, at_rest = file.size("horizon"), file.value("at_rest", bool)
    subject, names = _subject(file, at_rest), file.value("curves", list)
    _require(
        names in _CURVES and ("V" not in names or file.format > 1),
        f"its curves are {describe(names)}",
    )
    curves = {name: _curve(file, name, subject.shape, horizon) for name in names}
    has_lambdas = "u" in curves and "lambdas" in file.arrays
    attempts = [_entries(each, "an attempt", str, str) for each in file.value("attempts", list)]
    record = Record(
        method=file.value("method", str),
        attempts=tuple(Attempt(*attempt) for attempt in attempts),
        events=_events(file.value("events", list), horizon),
        horizon=horizon,
        exact=file.value("exact", bool),
        at_rest=at_rest,
        tol=file.size("tol"),
        mu=file.value("mu", float, None),
        error_bound=file.size("error_bound", infinite=True),
        error_estimate=file.size("error_estimate", infinite=True),
        least_jump=file.size("least_jump", infinite=True),
        least_loss=file.value("least_loss", float),
        lambdas=file.array("lambdas", "f", subject.size) if has_lambdas else None,
        subject=subject,
        curves=curves,
        separated=bool(file.addition("separated", bool)),
    )
    _require(math.isfinite(record.least_loss), f"least_loss is {record.least_loss}")
    _require(record.mu is None or record.mu > 0, f"mu is {record.mu}")
    extra = [*file.arrays, *file.header]
    _require(not extra, f"{describe(extra)} have no place in it")
    return record


def _events(rows: list[Any], horizon: float) -> tuple[Event, ...]:
    events = []
    for row in rows:
        time, entered, left, loss, rank = _entries(
            row, "an event", float, list, list, float, object
        )
        rank = _of(rank, "a rank", int, None)
        events.append(Event(time, _label(entered), _label(left), loss, rank))
    times = np.array([*(event.time for event in events), horizon * (1 + _LATE)])
    is_sorted = events and times[0] == 0 and (times[1:] >= times[:-1]).all()
    _require(is_sorted, "its events do not run in order from 0 to the horizon")
    return tuple(events)


def _curve(file: _Contents, name: str, shape: Shape, horizon: float) -> Curve:
    times = file.array(f"{name}_times", "f", None)
    is_sorted = len(times) and times[0] == 0 and (times[1:] > times[:-1]).all()
    _require(is_sorted, f"the times of {name!r} do not rise from 0")
    _require(times[-1] == horizon, f"the times of {name!r} do not end at the horizon")
    rows = file.array(f"{name}_rows", "f", len(times), None)
    pieces = file.array(f"{name}_pieces", "i", None, 2)
    first, last = pieces.T
    is_inside = len(pieces) and pieces.min() >= 0 and pieces.max() < len(times)
    is_valid = is_inside and (first <= last).all() and (last - first <= MAX_DEGREE).all()
    is_chain = is_valid and first[0] == 0 and first[-1] == len(times) - 1
    is_chain = is_chain and (first[1:] > first[:-1]).all()
    is_chain = is_chain and np.isin(first[1:] - last[:-1], (0, 1)).all()
    _require(is_chain, f"the pieces of {name!r} do not follow one another")
    origin = basis = None
    if f"{name}_origin" in file.arrays:
        origin = file.array(f"{name}_origin", "f", None)
        basis = _basis(file, name, rows.shape[1], len(origin))
    curve = Curve(times, rows, pieces, origin, basis)
    width = 1 if name == "excess" else math.prod(shape)
    height = {"U": shape[0], "V": shape[-1]}.get(name)
    fits = curve.width and not curve.width % height if height else curve.width == width
    _require(fits, f"{name!r} has {curve.width} entries, but x has the shape {shape}")
    return curve


def _basis(file: _Contents, name: str, height: int, width: int) -> Any:
    if f"{name}_basis" in file.arrays:
        return file.array(f"{name}_basis", "f", height, width)
    data = file.array(f"{name}_data", "f", None)
    indices = file.array(f"{name}_indices", "i", len(data))
    starts = file.array(f"{name}_indptr", "i", height + 1)
    # SciPy's products trust these, and would read outside the arrays.
    is_valid = starts[0] == 0 and starts[-1] == len(data) and (starts[1:] >= starts[:-1]).all()
    is_valid = is_valid and ((indices >= 0) & (indices < width)).all()
    _require(is_valid, f"the sparse basis of {name!r} has indices out of range")
    return sparse.csr_array((data, indices, starts), shape=(height, width))


def _subject(file: _Contents, at_rest: bool) -> Subject:
    shape, kind = _shape(file.value("shape", list)), file.value("kind", str)
    size, parts, start = math.prod(shape), [], 0
    _require(size < 2**63, "its shape is too large")
    _require(kind in _KINDS, f"kind is {describe(kind)}")
    for part in file.value("parts", list):
        lengths, view = _entries(part, "a part", list, str)
        is_view = view in _VIEWS and (view == "entries" or len(lengths) == 2)
        _require(is_view, f"a part has the view {describe(view)}")
        parts.append(Part(start, _shape(lengths), view))
        start += math.prod(lengths)
    _require(start == size, "its parts do not add up to its shape")
    labels, names = (_label(file.value(key, list, None)) for key in ("labels", "group_labels"))
    _require(labels is None or len(labels) == size, "it has not one label for each coordinate")
    groups = None
    if names is not None:
        groups = file.array("groups", "i", size)
        is_onto = np.array_equal(np.unique(groups), np.arange(len(names)))
        _require(is_onto, "its groups do not match their labels")
    plane = None
    if (polygon := file.value("polygon", bool, None)) is not None:
        (lower, upper), outline = (
            file.array("window", "f", 2, 2),
            file.array("outline", "f", None, 2),
        )
        _require(size == 2 and len(outline) and (lower < upper).all(), "its outline is not plane")
        plane = Plane(lower, upper, outline, polygon)
    nodes = file.array("nodes", "f", None)
    _require(len(nodes), "it has no nodes")
    drift = file.array("drift", "f", size) if at_rest else None
    picture, axis = file.addition("picture", list), None
    if picture is not None:
        axis = _of(_entries(picture, "picture", object)[0], "its channel axis", int, None)
        _require(axis is None or 0 <= axis < len(shape), f"its channel axis is {axis}")
    return Subject(
        kind, shape, tuple(parts), labels, groups, names, nodes, drift, plane, bool(picture), axis
    )
