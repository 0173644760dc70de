"""The minimum of the loss on a face {U S Uᵀ : S ⪰ 0}: where X jumps to at an event."""

import math

import numpy as np

from convexflow.deadline import check_time
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from convexflow.flows.methods.face_ode.spectral.state import Breakdown, eigh
from convexflow.inputs import Array, norm


class Packing:
    """Orthonormal coordinates on the symmetric matrices of one order."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.i, self.j = np.nonzero(np.tri(order))
        self.identity = (self.i == self.j).astype(float)
        self.factors = np.where(self.i == self.j, 1.0, math.sqrt(2))

    def pack(self, S: Array) -> Array:
        return np.asarray(S[..., self.i, self.j] * self.factors)

    def unpack(self, y: Array) -> Array:
        S = np.empty((*y.shape[:-1], self.order, self.order))
        S[..., self.i, self.j] = S[..., self.j, self.i] = y / self.factors
        return S


class FaceFit:
    """The loss on the face whose range is spanned by the columns of U."""

    def __init__(self, data: Embedding, U: Array) -> None:
        order = U.shape[1]
        if order > data.settings.max_face_order:
            raise Breakdown(f"a face has order {order}")
        self._data, self._U = data, U
        self._packing = packing = Packing(order)
        if data.is_dense:
            self._B = packing.pack(data.turned(U, U).reshape(-1, order, order))
        else:
            self._B = np.empty((len(data.b), len(packing.i)), order="F")
            for column, i, j, factor in zip(
                self._B.T, packing.i, packing.j, packing.factors, strict=True
            ):
                half = np.outer(U[:, i], U[:, j] * (factor / 2))
                column[:] = data.apply(half + half.T)
        self._span = _SpanFit(data, self._B, packing)

    @property
    def is_degenerate(self) -> bool:
        """Whether the loss leaves S free in some direction, or nearly."""
        return self._span.is_weak

    def move(self, change: Array) -> Array:
        """Return the least z for which Uᵀ(Σ zᵢAᵢ)U is nearest to Uᵀ·change·U."""
        return self._span.preimage(self._packing.pack(self._U.T @ change @ self._U))

    def minimiser(self, near: Array | None) -> tuple[Array, Array]:
        """Return a rotation of U, and the falling positive weights of its first columns.

        Where S is free it stays close to `near`. With none, or if that would put S next to the
        boundary of the face, it is central.
        """
        data, U = self._data, self._U
        if near is None:
            values, vectors = self._central()
        else:
            values, vectors = self._span.solve(U.T @ near @ U)
            is_zero = abs(values[-1]) <= data.settings.negligible * values[0]
            least = self._span.is_singular * data.settings.central * abs(values[0])
            if not is_zero and values[-1] < least:
                values, vectors = self._central()
        # Relative to b too, so that a fit which is all rounding error counts as zero.
        size = max(values[0], 0.0 if data.trace else norm(data.b) / (data.column or 1))
        return U @ vectors, values[values > data.settings.negligible * size]

    def _central(self) -> tuple[Array, Array]:
        values, vectors = _fit_cone(self._data, self._B, self._packing)
        rank = int(np.count_nonzero(values))
        if rank:
            # On the range that was found, least squares has all the digits.
            inner, used = Packing(rank), vectors[:, :rank]
            B = self._B @ self._packing.pack(used @ inner.unpack(np.eye(len(inner.i))) @ used.T).T
            polished, turn = _SpanFit(self._data, B, inner).solve(np.diag(values[:rank]))
            if polished[-1] >= -self._data.settings.negligible * polished[0]:
                values, vectors[:, :rank] = polished, used @ turn
        return values, vectors


class _SpanFit:
    """Least squares ‖BS − b‖ over the symmetric S of any sign, with their trace if it is fixed."""

    def __init__(self, data: Embedding, B: Array, packing: Packing) -> None:
        self._data, self._B, self._packing = data, B, packing
        if data.trace is not None:
            B = B - np.outer(B @ packing.identity, packing.identity / packing.order)
        left, sizes, right = np.linalg.svd(B, full_matrices=False)
        rank, self._firm = (
            int(np.count_nonzero(sizes > level * max(sizes[0], data.column)))
            for level in (data.settings.negligible, data.settings.weak)
        )
        self._left, self._right = left[:, :rank], right[:rank] / sizes[:rank, None]
        unknowns = int(B.shape[1]) - (data.trace is not None)
        self.is_singular, self.is_weak = rank < unknowns, self._firm < unknowns

    def preimage(self, y: Array) -> Array:
        return np.asarray(self._left[:, : self._firm] @ (self._right[: self._firm] @ y))

    def solve(self, near: Array) -> tuple[Array, Array]:
        """Return the falling eigenvalues and the eigenvectors of the solution nearest to `near`."""
        data, packing = self._data, self._packing
        y = packing.pack(near)
        if data.trace is not None:
            y += (data.trace - near.trace()) / packing.order * packing.identity
        y += (data.b - self._B @ y) @ self._left @ self._right
        values, vectors = eigh(-packing.unpack(y))
        return -values, vectors


def _fit_cone(data: Embedding, B: Array, packing: Packing) -> tuple[Array, Array]:
    """Return the falling eigenvalues of the best S ⪰ 0, 0 if not in use, and its eigenvectors."""
    size = data.trace or norm(data.b) / norm(B) * math.sqrt(B.shape[1])
    if size == 0:
        return np.zeros(packing.order), np.eye(packing.order)
    B = B * size
    scale = max(norm(data.b), norm(B) / math.sqrt(B.shape[1]))
    orthogonal, B = np.linalg.qr(B / scale)
    b = (data.b / scale) @ orthogonal
    S, Z = _interior_point(B, b, packing, data.trace is not None, data.settings)
    values, vectors = eigh(-S)
    in_use = -values > data.settings.in_use_ratio * (vectors * (Z @ vectors)).sum(axis=0)
    return np.where(np.logical_and.accumulate(in_use), -values * size, 0.0), vectors


def _interior_point(
    B: Array, b: Array, packing: Packing, has_trace: bool, settings: SpectralSettings
) -> tuple[Array, Array]:
    """Minimise ½‖BS − b‖² over S ⪰ 0, of trace 1 if `has_trace`; return S and its multiplier Z.

    It is Mehrotra's method in the Nesterov-Todd scaling S = R Λ Rᵀ, Z = R⁻ᵀ Λ R⁻¹. It ends among
    the minimisers of the largest rank, which are the ones that the flow can follow.
    """
    order = packing.order
    stack = packing.unpack(np.vstack([B, packing.identity]))
    R = np.eye(order) / order**0.25
    inverse, spectrum = np.linalg.inv(R), np.full(order, order**-0.5)
    for _ in range(settings.max_interior_iterations):
        check_time()
        gap = spectrum @ spectrum / order
        scaled = packing.pack(R.T @ stack @ R)
        T, normal, point = scaled[:-1], scaled[-1], packing.pack(np.diag(spectrum))
        if gap <= settings.duality_gap:
            break
        matrix = np.eye(len(point)) + T.T @ T
        try:
            solver = np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            break
        if has_trace:
            across = solver @ normal
            solver = solver - np.outer(across, across @ solver) / (across @ across)
        defect = point + (b - T @ point) @ T
        # The moves of S and Z add up to `aim`, and remove the defect of Z = Bᵀ(BS − b).
        aim, roots = -np.diag(spectrum), np.sqrt(np.outer(spectrum, spectrum))
        for is_corrected in (False, True):
            move = packing.unpack((solver @ (defect + packing.pack(aim))) @ solver)
            other = aim - move
            lowest = np.linalg.eigvalsh(np.array([move, other]) / roots).min()
            length = 1 / max(1.0, -lowest / 0.95)
            ends = np.diag(spectrum) + length * move, np.diag(spectrum) + length * other
            if not is_corrected:
                target = max((np.vdot(*ends) / order / gap) ** 3, 0.03) * gap
                cross = move @ other
                aim += np.diag(target / spectrum)
                aim -= (cross + cross.T) / np.add.outer(spectrum, spectrum)
        first, second = np.linalg.cholesky(np.array(ends))
        left, spectrum, right = np.linalg.svd(second.T @ first)
        R = R @ first @ right.T / np.sqrt(spectrum)
        inverse = (left.T / np.sqrt(spectrum)[:, None]) @ second.T @ inverse
    if gap > math.sqrt(settings.duality_gap):
        raise Breakdown("the minimum on a face was not found")
    return (R * spectrum) @ R.T, (inverse.T * spectrum) @ inverse
