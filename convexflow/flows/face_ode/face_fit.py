"""The minimum of the loss on a face {U S Uᵀ : S ⪰ 0}: where X jumps to at an event."""

import math

import numpy as np

from convexflow.flows.face_ode.embedding import Embedding
from convexflow.flows.face_ode.state import Breakdown, eigh
from convexflow.inputs import Array, norm

# A face of a larger order has too many unknowns for dense factorisations.
_MAX_ORDER = 64
# A singular value of the fit, or an eigenvalue of S, is zero below this share of the largest.
_NEGLIGIBLE = 1e-11
# The interior point method stops at this duality gap, for data of unit size, and may stop early at
# the square root of it if it makes no more progress.
_GAP = 1e-15
_MAX_ITERATIONS = 60
# An eigenvalue of S is in use if it is this many times its multiplier. Where both tend to zero,
# they do so together.
_IN_USE = 1e3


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


def fit_face(data: Embedding, U: Array, near: Array) -> tuple[Array, Array]:
    """Return a rotation of the columns of U, and the falling positive weights of the first ones.

    If the loss leaves S free, the answer stays close to the matrix `near`.
    """
    order = U.shape[1]
    if not order:
        return U, np.zeros(0)
    if order > _MAX_ORDER:
        raise Breakdown(f"a face has order {order}")
    packing = Packing(order)
    if data.is_dense:
        B = packing.pack(data.turned(U, U).reshape(-1, order, order))
    else:
        halves = (np.outer(U[:, i], U[:, j]) for i, j in zip(packing.i, packing.j, strict=True))
        B = np.column_stack([data.apply(half + half.T) for half in halves]) * (packing.factors / 2)
    values, vectors = _fit_span(data, B, packing, U.T @ near @ U)
    if values[-1] < -_NEGLIGIBLE * values[0]:
        values, vectors = _fit_cone(data, B, packing)
        rank = np.count_nonzero(values)
        if rank:
            # On the range that it found, least squares has all the digits.
            inner, used = Packing(rank), vectors[:, :rank]
            B = inner.pack(used.T @ packing.unpack(B) @ used)
            polished, turn = _fit_span(data, B, inner, np.diag(values[:rank]))
            if polished[-1] >= -_NEGLIGIBLE * polished[0]:
                values, vectors[:, :rank] = polished, used @ turn
    # Relative to b, so that a fit which is all rounding error counts as zero.
    least = _NEGLIGIBLE * max(values[0], 0.0 if data.trace else norm(data.b) / (data.column or 1))
    return U @ vectors, values[values > least]


def _fit_span(data: Embedding, B: Array, packing: Packing, near: Array) -> tuple[Array, Array]:
    """Return the falling eigenvalues and the eigenvectors of the best S of any sign."""
    y, free = packing.pack(near), B
    if data.trace is not None:
        mean = packing.identity / packing.order
        y += (data.trace - packing.identity @ y) * mean
        free = B - np.outer(B @ packing.identity, mean)
    left, sizes, right = np.linalg.svd(free, full_matrices=False)
    seen = sizes > _NEGLIGIBLE * max(sizes[0], data.column)
    y += ((data.b - B @ y) @ left[:, seen] / sizes[seen]) @ right[seen]
    values, vectors = eigh(-packing.unpack(y))
    return -values, vectors


def _fit_cone(data: Embedding, B: Array, packing: Packing) -> tuple[Array, Array]:
    """Return the like for the best S ⪰ 0, with the eigenvalues that are not in use at zero."""
    size = data.trace or norm(data.b) / norm(B) * math.sqrt(B.shape[1])
    if size == 0:
        return np.zeros(packing.order), np.eye(packing.order)
    B = B * size
    scale = max(norm(data.b), norm(B) / math.sqrt(B.shape[1]))
    orthogonal, B = np.linalg.qr(B / scale)
    S, Z = _interior_point(B, (data.b / scale) @ orthogonal, packing, data.trace is not None)
    values, vectors = eigh(-S)
    in_use = -values > _IN_USE * np.vecdot(vectors, Z @ vectors, axis=0)
    return np.where(np.logical_and.accumulate(in_use), -values * size, 0.0), vectors


def _interior_point(B: Array, b: Array, packing: Packing, has_trace: bool) -> tuple[Array, Array]:
    """Minimise ½‖BS − b‖² over S ⪰ 0, of trace 1 if `has_trace`; return S and its multiplier Z.

    It is Mehrotra's method in the Nesterov-Todd scaling S = R Λ Rᵀ, Z = R⁻ᵀ Λ R⁻¹. It ends among
    the minimisers of the largest rank, which are the ones that the flow can follow.
    """
    order = packing.order
    stack = packing.unpack(np.vstack([B, packing.identity]))
    R = np.eye(order) / order**0.25
    inverse, spectrum = np.linalg.inv(R), np.full(order, order**-0.5)
    for _ in range(_MAX_ITERATIONS):
        gap = spectrum @ spectrum / order
        scaled = packing.pack(R.T @ stack @ R)
        T, normal, point = scaled[:-1], scaled[-1], packing.pack(np.diag(spectrum))
        if gap <= _GAP:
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
    if gap > math.sqrt(_GAP):
        raise Breakdown("the minimum on a face was not found")
    return (R * spectrum) @ R.T, (inverse.T * spectrum) @ inverse
