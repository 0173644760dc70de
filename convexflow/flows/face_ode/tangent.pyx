# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""The iteration of `newton`, with Cholesky factors in place of an eigendecomposition.

The rows of U span the range of X, and P = I − UᵀU. With Γ = P(level − W)P and a change
ΔX = UᵀD + DᵀU, the rows of D solve

    DᵢΓ / weightᵢ + Uᵢ(τAᵀA + pull)ΔX = Uᵢ(W + pull·(previous − X) − level).

Γ + unit·weightᵢ·I preconditions that system. It also turns U towards an invariant subspace of
W + unit·X, and a last factor proves that no gap has closed. All matrices are held by rows.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsv, sgemv
from scipy.linalg.cython_lapack cimport dpotf2, dsyev

from convexflow.numerics.blas cimport GROUP, PANEL, add, dot

import numpy as np

cdef enum:
    # Each turn gains several digits, unless the prediction was poor.
    MAX_TURNS = 4
    # The extreme gaps take this many power iterations, from their vectors in the last step.
    POWERS = 2

cdef int ONE = 1


cdef inline void product(char* forms, int m, int n, int k, double factor, const double* a,
                         const double* b, double kept, double* c) noexcept nogil:
    """Set the m×n matrix c to factor·ab + kept·c. A form is T for a factor that is transposed."""
    cdef int a_width = m if forms[0] == b"T" else k, b_width = k if forms[1] == b"T" else n
    dgemm(forms + 1, forms, &n, &m, &k, &factor, <double*> b, &b_width, <double*> a, &a_width,
          &kept, c, &n)


cdef inline double normalize(int n, double* a) noexcept nogil:
    cdef double length = sqrt(dot(n, a, a)), reciprocal = 1 / length
    cdef int i
    for i in range(n):
        a[i] *= reciprocal
    return length


cdef class Tangent:
    """Steps at one rank. `triangles` has the upper triangles of the Aᵢ/size, in single precision.

    `vectors` has U, and then the directions of the least and of the largest gap.
    """

    cdef const float[:, ::1] triangles
    cdef float[::1] packed, gathered, measured
    cdef double[:, ::1] S, gamma, small, rows, rest, direction, image, D, vectors
    cdef double[:, :, ::1] factors
    cdef double[::1] weights, work
    cdef double* U
    cdef double size, trace, unit
    cdef int d, r
    cdef readonly double level, least_gap, spread

    def __init__(self, triangles, double size, int d, int r, double trace):
        """`trace` is that of X, or 0 if it is free."""
        self.triangles, self.size, self.d, self.r, self.trace = triangles, size, d, r, trace
        self.packed, self.gathered = np.empty((2, triangles.shape[1]), dtype=np.float32)
        self.measured = np.empty(len(triangles), dtype=np.float32)
        self.S, self.gamma = np.empty((2, d, d))
        self.rows, self.rest, self.direction, self.image, self.D = np.empty((5, r, d))
        self.small, self.factors, self.work = np.empty((r, r)), np.empty((r, d, d)), np.empty(3 * d)

    def start(self, const double[:, :, ::1] pair, double unit, double[:, ::1] vectors,
              double[::1] weights):
        """Turn U to a predicted W and X, and return whether that worked.

        `vectors` and `weights` change in place, here and in the two calls that follow.
        """
        cdef int i, d = self.d, r = self.r
        cdef double* rows = &self.rows[0, 0]
        cdef bint is_definite = True
        self.vectors, self.U, self.weights, self.unit = vectors, &vectors[0, 0], weights, unit
        with nogil:
            product("NN", r, d, d, 1, self.U, &pair[1, 0, 0], 0, rows)
            memcpy(self.U, rows, r * d * sizeof(double))
            self.mix(&pair[0, 0, 0], &pair[1, 0, 0])
            self.rayleigh_ritz()
            self.compress()
            for i in range(r):
                is_definite &= self.factor(i, unit * self.weights[i])
            self.turn()
        return is_definite

    def correct(self, const double[:, ::1] W, double[:, ::1] X, const double[:, ::1] previous,
                const double[::1] push, double[::1] residual, double tau, double pull,
                double enough, int budget):
        """Add ΔX to X and update its residual, once z has moved by `push` from that of W.

        Conjugate gradients run until the next change of X would be below `enough`. Return ‖ΔX‖, or
        infinity if they take more than their budget.
        """
        cdef int i, d = self.d, r = self.r, count = r * d
        cdef double energy, before, left, length, scale
        cdef double* S = &self.S[0, 0]
        cdef double* rest = &self.rest[0, 0]
        cdef double* direction = &self.direction[0, 0]
        cdef double* image = &self.image[0, 0]
        with nogil:
            scale = sqrt(dot(push.shape[0], &push[0], &push[0])) or 1
            for i in range(push.shape[0]):
                self.measured[i] = push[i] / scale
            memcpy(S, &W[0, 0], d * d * sizeof(double))
            add(d * d, pull, &previous[0, 0], S)
            add(d * d, -pull, &X[0, 0], S)
            self.gather(False, 1, scale * self.size)
            product("NN", r, d, d, 1, self.U, S, 0, rest)
            memset(&self.D[0, 0], 0, count * sizeof(double))
            energy = self.precondition(direction)
            enough = enough * enough / 2
            left = dot(count, direction, direction)
            while left > enough and budget:
                self.spread_out(direction)
                scale = self.pack() * self.size
                self.gather(True, pull, tau * scale * self.size)
                product("NN", r, d, d, 1, self.U, S, 0, image)
                product("NN", r, d, d, 1, direction, &self.gamma[0, 0], 0, &self.rows[0, 0])
                for i in range(r):
                    add(d, 1 / self.weights[i], &self.rows[i, 0], image + i * d)
                length = energy / dot(count, direction, image)
                add(count, length, direction, &self.D[0, 0])
                add(count, -length, image, rest)
                for i in range(residual.shape[0]):
                    residual[i] -= length * scale * self.measured[i]
                before, energy, budget = energy, self.precondition(image), budget - 1
                left = dot(count, image, image)
                add(count, energy / before, direction, image)
                direction, image = image, direction
            self.spread_out(&self.D[0, 0])
            add(d * d, 1, S, &X[0, 0])
            for i in range(r):
                add(d, 1 / self.weights[i], &self.D[i, 0], self.U + i * d)
        return sqrt(dot(d * d, S, S)) if left <= enough else INFINITY

    def split(self, const double[:, ::1] W, const double[:, ::1] X, double enough, double floor):
        """Share W + unit·X between them, and return what that misses, in the units of X.

        Return infinity unless all gaps are above `floor`.
        """
        cdef int i, j, d = self.d, r = self.r
        cdef double missed = 0, total
        cdef double* least = self.U + r * d
        cdef double* largest = least + d
        with nogil:
            self.mix(&W[0, 0], &X[0, 0])
            self.rayleigh_ritz()
            for i in range(MAX_TURNS):
                if (missed := self.turn()) <= enough:
                    break
            self.compress()
            total = 0
            for i in range(d):
                total += self.gamma[i, i]
            for i in range(POWERS):
                product("NN", 1, d, d, 1 / total, largest, &self.gamma[0, 0], 0, &self.work[0])
                memcpy(largest, &self.work[0], d * sizeof(double))
                self.spread = total * normalize(d, largest)
            product("TN", d, d, r, total, self.U, self.U, 1, &self.gamma[0, 0])
            if self.factor(0, -floor):
                for i in range(POWERS):
                    for j in range(d):
                        least[j] *= total
                    self.solve(0, least)
                    self.least_gap = floor + total / normalize(d, least)
            else:
                missed = INFINITY
        return missed

    cdef void mix(self, const double* W, const double* X) noexcept nogil:
        """Set S to W + unit·X."""
        memcpy(&self.S[0, 0], W, self.d * self.d * sizeof(double))
        add(self.d * self.d, self.unit, X, &self.S[0, 0])

    cdef double turn(self) noexcept nogil:
        """Take one of Newton's steps towards an invariant subspace of S, from `rayleigh_ritz`."""
        cdef int i
        for i in range(self.r):
            self.solve(i, &self.rest[i, 0])
        add(self.r * self.d, 1, &self.rest[0, 0], self.U)
        return self.rayleigh_ritz()

    cdef double rayleigh_ritz(self) noexcept nogil:
        """Make U orthonormal, USUᵀ = level + unit·diag(weights) and `rest` = USP.

        Return the norm of the part of S that this leaves out, in the units of X.
        """
        cdef int i, j, failed, d = self.d, r = self.r, room = 3 * d
        cdef double total = 0
        cdef double* other
        cdef double* S = &self.S[0, 0]
        cdef double* rows = &self.rows[0, 0]
        cdef double* small = &self.small[0, 0]
        cdef double* rest = &self.rest[0, 0]
        for i in range(r):
            # Two passes of Gram–Schmidt.
            for j in range(2 * i):
                other = self.U + j % i * d
                add(d, -dot(d, other, self.U + i * d), other, self.U + i * d)
            normalize(d, self.U + i * d)
        product("NN", r, d, d, 1, self.U, S, 0, rows)
        product("NT", r, r, d, -1, rows, self.U, 0, small)
        dsyev("V", "L", &r, small, &r, &self.weights[0], &self.work[0], &room, &failed)
        product("NN", r, d, r, 1, small, rows, 0, rest)
        product("NN", r, d, r, 1, small, self.U, 0, rows)
        memcpy(self.U, rows, r * d * sizeof(double))
        for i in range(r):
            add(d, self.weights[i], self.U + i * d, rest + i * d)
            total -= self.weights[i]
        self.level = (total - self.unit * self.trace) / r if self.trace else 0
        for i in range(r):
            self.weights[i] = -(self.weights[i] + self.level) / self.unit
        return INFINITY if failed else sqrt(2 * dot(r * d, rest, rest)) / self.unit

    cdef void compress(self) noexcept nogil:
        """Set `gamma` to P(level − S)P."""
        cdef int i, d = self.d, r = self.r
        cdef double* S = &self.S[0, 0]
        cdef double* G = &self.gamma[0, 0]
        cdef double* rows = &self.rows[0, 0]
        for i in range(d * d):
            G[i] = -S[i]
        for i in range(d):
            G[i * d + i] += self.level
        product("NN", r, d, d, 1, self.U, G, 0, rows)
        self.halve_on_range(rows)
        product("TN", d, d, r, -1, self.U, rows, 1, G)
        product("TN", d, d, r, -1, rows, self.U, 1, G)

    cdef void halve_on_range(self, double* rows) noexcept nogil:
        product("NT", self.r, self.r, self.d, 1, rows, self.U, 0, &self.small[0, 0])
        product("NN", self.r, self.d, self.r, -0.5, &self.small[0, 0], self.U, 1, rows)

    cdef bint factor(self, int i, double shift) noexcept nogil:
        """Factor `gamma` + shift·I as number i, and return whether it is positive definite."""
        cdef int j, failed
        memcpy(&self.factors[i, 0, 0], &self.gamma[0, 0], self.d * self.d * sizeof(double))
        for j in range(self.d):
            self.factors[i, j, j] += shift
        dpotf2("L", &self.d, &self.factors[i, 0, 0], &self.d, &failed)
        return not failed

    cdef void solve(self, int i, double* row) noexcept nogil:
        dtrsv("L", "N", "N", &self.d, &self.factors[i, 0, 0], &self.d, row, &ONE)
        dtrsv("L", "T", "N", &self.d, &self.factors[i, 0, 0], &self.d, row, &ONE)

    cdef double precondition(self, double* result) noexcept nogil:
        """Write the direction for `rest`, which keeps any fixed trace, and return their product."""
        cdef int i, count = self.r * self.d
        cdef double* rest = &self.rest[0, 0]
        if self.trace:
            add(count, -dot(count, rest, self.U) / self.r, self.U, rest)
        memset(result, 0, count * sizeof(double))
        for i in range(self.r):
            add(self.d, self.weights[i], rest + i * self.d, result + i * self.d)
            self.solve(i, result + i * self.d)
        # On the range both terms of ΔX change the same entries.
        self.halve_on_range(result)
        return dot(count, rest, result)

    cdef void spread_out(self, const double* D) noexcept nogil:
        """Set S to UᵀD + DᵀU."""
        product("TN", self.d, self.d, self.r, 1, self.U, D, 0, &self.S[0, 0])
        product("TN", self.d, self.d, self.r, 1, D, self.U, 1, &self.S[0, 0])

    cdef double pack(self) noexcept nogil:
        """Write the vector whose product with a triangle is ⟨Aᵢ, S⟩/‖S‖, and return ‖S‖."""
        cdef double length = sqrt(dot(self.d * self.d, &self.S[0, 0], &self.S[0, 0]))
        cdef double twice = 2 / length
        cdef float* row = &self.packed[0]
        cdef int i, j
        for i in range(self.d):
            for j in range(self.d - i):
                row[j] = twice * self.S[i, i + j]
            row[0] /= 2
            row += self.d - i
        return length

    cdef void gather(self, bint measures, double kept, double factor) noexcept nogil:
        """Set S to kept·S + factor·Σ measuredᵢAᵢ. If it `measures` first, A is still read once."""
        cdef int i, j, count, first = 0, width = self.triangles.shape[1]
        cdef float zero = 0, one = 1
        cdef float* panel
        cdef float* row = &self.gathered[0]
        memset(row, 0, width * sizeof(float))
        while (count := min(PANEL // width // GROUP * GROUP or 1, self.triangles.shape[0] - first)):
            panel = <float*> &self.triangles[first, 0]
            if measures:
                sgemv("T", &width, &count, &one, panel, &width, &self.packed[0], &ONE, &zero,
                      &self.measured[first], &ONE)
            sgemv("N", &width, &count, &one, panel, &width, &self.measured[first], &ONE, &one, row,
                  &ONE)
            first += count
        for i in range(self.d):
            for j in range(i, self.d):
                self.S[i, j] = self.S[j, i] = kept * self.S[i, j] + factor * row[j - i]
            row += self.d - i
