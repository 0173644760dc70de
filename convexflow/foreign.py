"""Operators of other libraries, and complex data, in the real form that SciPy's operators have."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from convexflow.errors import InputError
from convexflow.inputs import as_shape


def as_scipy(value: Any, name: str) -> Any:
    """Return an object with `shape`, `matvec` and `rmatvec` as a `LinearOperator`."""
    if isinstance(value, LinearOperator) or not hasattr(value, "matvec"):
        return value
    for need in "shape", "rmatvec":
        if not hasattr(value, need):
            raise InputError(f"{name} is an operator with no {need}. Add one.")
    shape = as_shape(value.shape, f"{name}.shape")
    if len(shape) != 2:
        raise InputError(f"{name}.shape is {shape}, but (rows, columns) is needed.")
    return _Foreign(value, shape)


class _Foreign(LinearOperator):  # type: ignore[misc]
    """An operator of another library. Its type is that of a product."""

    def __init__(self, operator: Any, shape: tuple[int, ...]) -> None:
        self._operator = operator
        is_complex = np.iscomplexobj(operator.matvec(np.ones(shape[1])))
        super().__init__(complex if is_complex else float, shape)

    def _matvec(self, x: Any) -> Any:
        return np.ravel(self._operator.matvec(np.ravel(x)))

    def _rmatvec(self, z: Any) -> Any:
        return np.ravel(self._operator.rmatvec(np.ravel(z)))


class _Parts(LinearOperator):  # type: ignore[misc]
    """The real parts of a complex operator's products, and then the imaginary ones."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        super().__init__(float, (2 * operator.shape[0], operator.shape[1]))

    def _matvec(self, x: Any) -> Any:
        product = self._operator.matvec(np.ravel(x))
        return np.concatenate([product.real, product.imag])

    def _rmatvec(self, z: Any) -> Any:
        real, imaginary = np.split(np.ravel(z), 2)
        is_complex = np.dtype(self._operator.dtype).kind == "c"
        return self._operator.rmatvec(real + 1j * imaginary if is_complex else real).real


def real_rows(A: Any, b: Any) -> tuple[Any, Any]:
    """Return real data with the same ‖Ax − b‖ for a real x: the real parts, then the imaginary."""
    A = as_scipy(A, "A")
    try:
        if not (np.iscomplexobj(A) or np.iscomplexobj(b)):
            return A, b
    except ValueError:  # A ragged list, of which the usual checks say more.
        return A, b
    b = np.atleast_1d(b)
    if np.ndim(A) and len(b) != np.shape(A)[0]:
        raise InputError(f"b has {len(b)} rows, but A has {np.shape(A)[0]}.")
    b = np.concatenate([b.real, b.imag])
    if isinstance(A, LinearOperator):
        return _Parts(A), b
    if sparse.issparse(A):
        return sparse.vstack([A.real, A.imag]), b
    return np.concatenate([np.real(A := np.atleast_1d(A)), np.imag(A)]), b
