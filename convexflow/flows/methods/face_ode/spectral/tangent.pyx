# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""The iteration of `newton`, with Cholesky factors in place of an eigendecomposition.

The rows of U span the range of X, and P = I − UᵀU. With Γ = P(level − W)P and a change
ΔX = UᵀD + DᵀU, the rows of D solve

    DᵢΓ / weightᵢ + Uᵢ(τAᵀA + ridge)ΔX = Uᵢ(W + ridge·(previous − X) − level).

Γ + unit·weightᵢ·I preconditions that system. It also turns U towards an invariant subspace of
W + unit·X, and a last factor proves that no gap has closed. All matrices are held by rows.
"""

from cython cimport floating
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dnrm2, dtrsv, idamax, saxpy, sdot
from scipy.linalg.cython_lapack cimport dpotf2, dsyev

from convexflow.numerics.blas cimport add, dot, norm

import numpy as np

from convexflow.flows.methods.face_ode.spectral.embedding import aligned_zeros

cdef enum:
    # Each turn gains several digits, unless the prediction was poor.
    MAX_TURNS = 4
    # The extreme gaps take POWERS power iterations, from their vectors in the last step.
    POWERS = 2
    # BUDGET iterations of conjugate gradients cost about as much as a step of `newton`.
    BUDGET = 30

cdef int ONE = 1
# A product in single precision is taken to err by SINGLE·Σ|term|.
cdef double SINGLE = 1e-5


cdef inline void product(char* forms, int m, int n, int k, double factor, const double* a,
                         const double* b, double kept, double* c) noexcept nogil:
    """Set the m×n matrix c to factor·ab + kept·c. A form is T for a factor that is transposed."""
    cdef int a_width = m if forms[0] == b"T" else k, b_width = k if forms[1] == b"T" else n
    dgemm(forms + 1, forms, &n, &m, &k, &factor, <double*> b, &b_width, <double*> a, &a_width,
          &kept, c, &n)


cdef inline double normalize(int n, double* a) noexcept nogil:
    cdef double size = norm(n, a), reciprocal = 1 / size
    cdef int i
    for i in range(n):
        a[i] *= reciprocal
    return size


cdef inline double peak(int n, const double* a) noexcept nogil:
    return fabs(a[idamax(&n, <double*> a, &ONE) - 1])


cdef void combine(const double[:, ::1] rows, list weights, int first, int count, double* result):
    """Write a weighted sum of the first rows, in `count` columns from the `first`."""
    cdef int i
    memset(result, 0, count * sizeof(double))
    for i in range(len(weights)):
        add(count, weights[i], &rows[i, first], result)


cdef inline void pack(int d, double factor, const double* S, floating* row) noexcept nogil:
    """Write the vector whose product with the triangle of Aᵢ is factor·⟨Aᵢ, S⟩."""
    cdef int i, j
    for i in range(d):
        for j in range(d - i):
            row[j] = 2 * factor * S[i * d + i + j]
        row[0] /= 2
        row += d - i


cdef inline void unpack(int d, double factor, const floating* row, double* S) noexcept nogil:
    """Set S to a multiple of the symmetric matrix with this upper triangle."""
    cdef int i, j
    for i in range(d):
        for j in range(i, d):
            S[i * d + j] = S[j * d + i] = factor * row[j - i]
        row += d - i


cdef class Tangent:
    """Steps at one rank. `exact` has the upper triangles of the Aᵢ, and `rough` those of Aᵢ/size.

    `origin` is W at z = 0, and `trace` is that of X, or 0 if it is free.
    """

    cdef const double[:, ::1] exact, origin
    cdef const float[:, ::1] rough
    cdef const double[::1] b
    cdef float[::1] packed, gathered, measured
    cdef double[:, ::1] S, gamma, small, rows, rest, direction, image, D, pushed
    cdef double[:, :, ::1] factors
    cdef double[::1] work
    # These point into the result of a step. After the r rows of U come the vectors of the least
    # and the largest gap, and after the r weights come those gaps.
    cdef double* U
    cdef double* weights
    cdef double size, trace, unit, level
    cdef int d, r

    def __init__(self, exact, rough, double size, b, origin, int r, double trace):
        self.exact, self.rough, self.size, self.b, self.origin = exact, rough, size, b, origin
        d = len(origin)
        self.d, self.r, self.trace = d, r, trace
        self.packed, self.gathered = aligned_zeros(2, rough.shape[1])
        self.measured = np.empty(len(b), dtype=np.float32)
        self.S, self.gamma, self.pushed = np.empty((3, d, d))
        self.rows, self.rest, self.direction, self.image, self.D = np.empty((5, r, d))
        self.small, self.factors, self.work = np.empty((r, r)), np.empty((r, d, d)), np.empty(3 * d)

    def step(self, const double[:, ::1] rows, list weights, int order, list rule,
             const double[:, :] basis, double tau, double ridge, double unit, double enough,
             double least, double floor):
        """Take a step from the rows of a history, which have these weights at its end.

        A row is z, W and X. The prediction has the degree `order`, and `rule` has the weights of
        the base. `basis` is that of the last node. Return the parts of a `Trial`, or None unless
        all weights stay above `least` and all gaps above `floor`.
        """
        cdef int i, j, d = self.d, r = self.r, n = len(self.b), width = rows.shape[1]
        cdef double drift = INFINITY
        table, others = np.empty((len(weights) + 1, width)), np.empty(n + (r + 2) * (d + 1))
        cdef double[:, ::1] new = table
        cdef double[::1] room = others
        cdef double* z = &new[0, 0]
        cdef double* W = z + n
        cdef double* X = W + d * d
        cdef double* residual = &room[0]
        cdef double* base = &new[1, 0]
        self.weights, self.U, self.unit = residual + n, residual + n + r + 2, unit
        for i in range(r + 2):
            for j in range(d):
                self.U[i * d + j] = basis[j, i if i <= r else basis.shape[1] - 1]
        combine(rows, weights[: order + 1], n, 2 * d * d, W)
        combine(rows, rule, 0, n, base)
        with nogil:
            if self.start(W, X) and self.weights[r - 1] > least:
                self.primal(X)
                self.evaluate(X, base, tau, residual, W)
                drift = self.correct(W, X, &rows[0, n + d * d], residual, tau, ridge, enough)
            if drift < INFINITY:
                drift += self.split(W, X, enough, floor)
        if not (drift < INFINITY and self.weights[r - 1] > least):
            return None
        for i in range(n):
            z[i] = base[i] + tau * residual[i]
        lengths, peaks = [], []
        for i in range(len(weights)):
            memcpy(&new[i + 1, 0], &new[i, 0], width * sizeof(double))
            add(width, -weights[i], &rows[i, 0], &new[i + 1, 0])
            lengths.append(norm(n, &new[i + 1, 0]))
            peaks.append(peak(d * d, &new[i + 1, n]))
        pair, vectors = table[0, n:].reshape(2, d, d), others[n + r + 2 :].reshape(r + 2, d).T
        point = table[0, :n].copy(), pair[0], pair[1], others[:n]
        parts = vectors, others[n : n + r], others[n + r : n + r + 2], self.level
        return point, parts, drift, (table, lengths, peaks)

    cdef bint start(self, const double* W, const double* X) noexcept nogil:
        """Turn U to a predicted W and X, and return whether that worked."""
        cdef int i, d = self.d, r = self.r
        product("NN", r, d, d, 1, self.U, X, 0, &self.rows[0, 0])
        memcpy(self.U, &self.rows[0, 0], r * d * sizeof(double))
        self.mix(W, X)
        self.rayleigh_ritz()
        self.compress()
        for i in range(r):
            if not self.factor(i, self.unit * self.weights[i]):
                return False
        self.turn()
        return True

    cdef void primal(self, double* X) noexcept nogil:
        """Set X to Uᵀdiag(weights)U."""
        cdef int i, d = self.d, r = self.r
        memset(&self.rows[0, 0], 0, r * d * sizeof(double))
        for i in range(r):
            add(d, self.weights[i], self.U + i * d, &self.rows[i, 0])
        product("TN", d, d, r, 1, self.U, &self.rows[0, 0], 0, X)

    cdef void evaluate(self, const double* X, const double* base, double tau, double* residual,
                       double* W) noexcept nogil:
        """Write the residual of X, and the W at z = base + τ·residual. A is read once for both."""
        cdef int i, d = self.d, width = self.exact.shape[1]
        cdef double* packed = &self.S[0, 0]
        cdef double* gathered = &self.pushed[0, 0]
        pack(d, 1, X, packed)
        memset(gathered, 0, width * sizeof(double))
        for i in range(self.b.shape[0]):
            residual[i] = self.b[i] - dot(width, &self.exact[i, 0], packed)
            add(width, base[i] + tau * residual[i], &self.exact[i, 0], gathered)
        unpack(d, 1, gathered, W)
        add(d * d, 1, &self.origin[0, 0], W)

    cdef double push(self, double tau) noexcept nogil:
        """Set `pushed` to τAᵀAS and `measured` to AS over the returned factor, from `rough`."""
        cdef int i, d = self.d, width = self.rough.shape[1]
        cdef double scale = norm(d * d, &self.S[0, 0])
        cdef float* row
        pack(d, 1 / scale, &self.S[0, 0], &self.packed[0])
        memset(&self.gathered[0], 0, width * sizeof(float))
        for i in range(self.b.shape[0]):
            row = <float*> &self.rough[i, 0]
            self.measured[i] = sdot(&width, row, &ONE, &self.packed[0], &ONE)
            saxpy(&width, &self.measured[i], row, &ONE, &self.gathered[0], &ONE)
        scale *= self.size
        unpack(d, tau * scale * self.size, &self.gathered[0], &self.pushed[0, 0])
        return scale

    cdef double correct(self, double* W, double* X, const double* previous, double* residual,
                        double tau, double ridge, double enough) noexcept nogil:
        """Add ΔX to X, and let W and the residual follow. Return what single precision may cost.

        Conjugate gradients run until the next change of X would be below `enough`. Past their
        budget the result is infinite.
        """
        cdef int i, d = self.d, r = self.r, count = r * d, budget = BUDGET
        cdef double energy, before, left, alpha, scale, moved = 0
        cdef double* S = &self.S[0, 0]
        cdef double* pushed = &self.pushed[0, 0]
        cdef double* rest = &self.rest[0, 0]
        cdef double* direction = &self.direction[0, 0]
        cdef double* image = &self.image[0, 0]
        memcpy(S, W, d * d * sizeof(double))
        add(d * d, ridge, previous, S)
        add(d * d, -ridge, X, S)
        product("NN", r, d, d, 1, self.U, S, 0, rest)
        memset(&self.D[0, 0], 0, count * sizeof(double))
        energy = self.precondition(direction)
        enough = enough * enough / 2
        left = dot(count, direction, direction)
        while left > enough and budget:
            self.spread_out(direction)
            scale = self.push(tau)
            product("NN", r, d, d, ridge, self.U, S, 0, image)
            product("NN", r, d, d, 1, self.U, pushed, 1, image)
            product("NN", r, d, d, 1, direction, &self.gamma[0, 0], 0, &self.rows[0, 0])
            for i in range(r):
                add(d, 1 / self.weights[i], &self.rows[i, 0], image + i * d)
            alpha = energy / dot(count, direction, image)
            add(count, alpha, direction, &self.D[0, 0])
            add(count, -alpha, image, rest)
            add(d * d, -alpha, pushed, W)
            for i in range(self.b.shape[0]):
                residual[i] -= alpha * scale * self.measured[i]
            moved += fabs(alpha) * (scale / self.size + norm(d * d, pushed) / self.unit)
            before, energy, budget = energy, self.precondition(image), budget - 1
            left = dot(count, image, image)
            add(count, energy / before, direction, image)
            direction, image = image, direction
        self.spread_out(&self.D[0, 0])
        add(d * d, 1, S, X)
        for i in range(r):
            add(d, 1 / self.weights[i], &self.D[i, 0], self.U + i * d)
        return SINGLE * moved if left <= enough else INFINITY

    cdef double split(self, const double* W, double* X, double enough, double floor) noexcept nogil:
        """Divide W + unit·X between them, and return the error of that, in the units of X.

        Return infinity unless all gaps are above `floor`.
        """
        cdef int i, j, d = self.d, r = self.r, count = d * d
        cdef double missed = 0, total = 0
        cdef double* least = self.U + r * d
        cdef double* largest = least + d
        self.mix(W, X)
        self.rayleigh_ritz()
        for i in range(MAX_TURNS):
            if (missed := self.turn()) <= enough:
                break
        self.compress()
        for i in range(d):
            total += self.gamma[i, i]
        for i in range(POWERS):
            product("NN", 1, d, d, 1 / total, largest, &self.gamma[0, 0], 0, &self.work[0])
            memcpy(largest, &self.work[0], d * sizeof(double))
            self.weights[r + 1] = total * normalize(d, largest)
        product("TN", d, d, r, total, self.U, self.U, 1, &self.gamma[0, 0])
        if not self.factor(0, -floor):
            return INFINITY
        for i in range(POWERS):
            for j in range(d):
                least[j] *= total
            self.solve(0, least)
            self.weights[r] = floor + total / normalize(d, least)
        memcpy(&self.S[0, 0], X, count * sizeof(double))
        self.primal(X)
        add(count, -1, X, &self.S[0, 0])
        missed += dnrm2(&count, &self.S[0, 0], &ONE)
        return missed if self.weights[r] < INFINITY else INFINITY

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
