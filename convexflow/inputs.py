"""Input conversion: every argument becomes a checked float64 array or number here."""

import copy
import math
import operator
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dnrm2

from convexflow.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]

EPSILON = float(np.finfo(np.float64).eps)
_FLOAT64 = np.dtype(np.float64)
# Data errs by up to STORED_ROUNDINGS·`stored_precision`: a few operations in its own type.
STORED_ROUNDINGS = 4

# The largest dense array that the library makes on its own: 4 GiB. A factorisation holds a few.
MAX_ENTRIES = 2**29


def require_size(shape: Shape, what: str, remedy: str = "") -> None:
    """Refuse a dense array past `MAX_ENTRIES`, before the memory is taken."""
    entries = math.prod(int(length) for length in shape)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"{what} needs a dense array of shape {tuple(shape)}, {entries / 2**27:.3g} GiB; "
            f"the size limit is {MAX_ENTRIES / 2**27:.3g} GiB. {remedy}".strip()
        )


def entry_name(name: str, index: int, shape: Shape) -> str:
    """Name the entry at a flat index as the user would write it: ``w0[1, 2]``."""
    if not shape:
        return name
    return f"{name}[{', '.join(str(i) for i in np.unravel_index(index, shape))}]"


def own_sparse(value: Any) -> Any:
    """Return a copy of a sparse array, as float64 if it is real.

    SciPy sorts and merges entries in place even to count or convert them.
    """
    # Those of LIL are lists, whose compiled routines need a writeable array even to copy them.
    other = copy.deepcopy(value) if value.format == "lil" else value.copy()
    if other.dtype.kind == "c" or other.dtype == np.float64:
        return other
    return other.astype(np.float64)


def filled_in(value: Any, name: str) -> Any:
    """Return `value` with every entry present: a sparse one made dense, a masked one refused."""
    if sparse.issparse(value):
        require_size(value.shape, name)
        value = own_sparse(value).toarray()
    if hasattr(type(value), "to_numpy") and hasattr(type(value), "__array__"):
        # NumPy would first ask for attributes, which a data frame looks up among its columns.
        return value.__array__()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill or drop them first.")
    return value


def as_real(value: Any, name: str) -> Array:
    """Convert to a float64 array that is not empty. It may alias `value`, and hold NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.size:
        return value
    value = filled_in(value, name)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. Only real data is supported.")
    if value is None or array.dtype.kind not in "biufO":
        raise InputError(f"{name} must hold real numbers, not {describe(value)}.")
    if array.size == 0:
        raise InputError(f"{name} is empty: its shape is {array.shape}.")
    if array.dtype.kind == "O" and any(isinstance(v, str | bytes | complex) for v in array.flat):
        raise InputError(f"{name} must hold real numbers, but has text or complex entries.")
    if array.dtype != np.float64:
        require_size(array.shape, f"Converting {name} to float64", "Pass it as float64.")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must hold real numbers with none missing, not {describe(value)}: {error}"
        ) from None


def require_finite(array: Array, name: str, *, infinite: bool = False) -> None:
    """Refuse NaN and, unless `infinite`, infinities, naming the first such entry."""
    good = ~np.isnan(array) if infinite else np.isfinite(array)
    if np.count_nonzero(good) < good.size:
        index = int(np.argmin(good))
        cause = "NaN" if np.isnan(array.flat[index]) else "infinite"
        raise InputError(
            f"{entry_name(name, index, array.shape)} is {cause}; "
            f"{name} must {'hold numbers' if infinite else 'be finite'}."
        )


def as_array(value: Any, name: str, shape: Shape | None = None, *, infinite: bool = False) -> Array:
    """Convert to a new, finite, C-ordered float64 array, of `shape` if one is given.

    A single row or column stands for a vector, and a number for a vector of one entry.
    """
    array = as_real(value, name)
    if shape is not None and array.shape != shape:
        is_vector = array.ndim <= 2 and array.size == max(array.shape, default=1)
        if not (is_vector and shape == (array.size,)):
            raise InputError(f"{name} has shape {array.shape}, but shape {shape} is needed.")
        array = array.reshape(shape)
    require_finite(array, name, infinite=infinite)
    return array.copy()


def as_vector(value: Any, name: str, *, infinite: bool = False) -> Array:
    """Convert to a new vector of any length."""
    array = as_real(value, name)
    return as_array(array, name, (max(array.shape, default=1),), infinite=infinite)


def as_number(
    value: Any,
    name: str,
    *,
    minimum: float | None = None,
    positive: bool = False,
    infinite: bool = False,
) -> float:
    """Convert to a float that is at least `minimum`, or above zero if `positive`."""
    array = as_real(value, name)
    if array.ndim:
        raise InputError(f"{name} must be a number, not an array of shape {array.shape}.")
    require_finite(array, name, infinite=infinite)
    number = float(array)
    if positive and number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}.")
    if minimum is not None and number < minimum:
        rule = "must not be negative" if minimum == 0 else f"must be at least {minimum:g}"
        raise InputError(f"{name} {rule}, but is {number:g}.")
    return number


def as_count(value: Any, name: str, *, minimum: int = 1) -> int:
    """Convert to an integer that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} must be an integer, not {describe(value)}.")
    if value < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value}.")
    return operator.index(value)


def as_shape(value: Any, name: str = "shape") -> Shape:
    """Convert an integer, or a sequence of them, to a shape."""
    lengths = value if isinstance(value, tuple | list) else (value,)
    if not lengths:
        raise InputError(f"{name} is empty. The shape of the real line is (1,).")
    return tuple(as_count(length, name) for length in lengths)


def as_tolerance(value: Any, default: float) -> float:
    """Convert the relative tolerance `tol`, which is `default` when None."""
    if value is None:
        return default
    tol = value if type(value) is float and value >= 0 else as_number(value, "tol", minimum=0)
    if tol >= 1:
        raise InputError(f"tol is relative, so it must be below 1, not {tol:g}.")
    return tol


def column_labels(value: Any) -> tuple[Hashable, ...] | None:
    """Return the column names of a data frame, and None for anything else."""
    # A series takes an attribute that its class lacks for a label of its index.
    columns = getattr(value, "columns", None) if getattr(value, "ndim", 2) != 1 else None
    return None if columns is None or callable(columns) else tuple(columns)


def stored_precision(value: Any) -> float:
    """Return the relative rounding error of the type in which the user stored `value`."""
    if isinstance(value, list | tuple):
        is_flat = not value or type(value[0]) in (int, float)
        return EPSILON if is_flat else max(map(stored_precision, value))
    dtypes = getattr(value, "dtypes", ()) if column_labels(value) else [getattr(value, "dtype", "")]
    return max([EPSILON, *map(_precision, dtypes)])


def _precision(dtype: Any) -> float:
    """Read a type by its name: float32, Float32, Sparse[float32, 0], float[pyarrow] and so on."""
    if dtype is _FLOAT64:
        return EPSILON
    name = (dtype.name if isinstance(dtype, np.dtype) else str(dtype)).lower()
    if "float16" in name or name.startswith("halffloat["):
        return float(np.finfo(np.float16).eps)
    if "float32" in name or name.startswith("float["):
        return float(np.finfo(np.float32).eps)
    return EPSILON


def frozen(array: Array) -> Array:
    """Mark an array that the library owns as read-only, and return it."""
    array.setflags(write=False)
    return array


def largest(array: Array) -> float:
    """Return the largest absolute entry: the scale that tolerances are relative to."""
    return float(np.abs(array).max(initial=0.0))


def norm(array: Array) -> float:
    """Return the Euclidean norm, with no overflow or underflow in the squares."""
    flat = np.asarray(array).ravel()
    return float(dnrm2(flat)) if flat.size else 0.0


def normalized(array: Array) -> Array:
    """Return the array at length 1. Zero stays zero."""
    return array / (norm(array) or 1.0)


def describe(value: Any) -> str:
    """Show a value in a message, on one short line."""
    if isinstance(value, np.ndarray):
        text = np.array2string(value, precision=6, threshold=12, edgeitems=2, separator=", ")
    else:
        text = repr(value)
    text = " ".join(text.split())
    return text if len(text) <= 160 else text[:157] + "..."
