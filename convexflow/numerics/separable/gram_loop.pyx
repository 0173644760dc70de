# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""The event loop on a well-conditioned G = AᵀA, by principal pivots (the sweep operator).

For the active coordinates S and the parked ones N, the tableau is the symmetric matrix

    T = [−G_SS⁻¹, G_SS⁻¹ G_SN; ·, G_NN − G_NS G_SS⁻¹ G_SN].

A coordinate j enters or leaves by T ← T − ccᵀ/cⱼ, for its column c, and a new row j. Those products
wait in `pending`, so a pivot reads one column, and the caller subtracts many at once.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from convexflow.numerics.blas cimport add, dot

import numpy as np

from convexflow.numerics import tolerances

cdef double DOUBTFUL = tolerances.DOUBTFUL
cdef double TIE = tolerances.TIE
# The errors of a batch are relative to its first residual, and move w for as long as it lasts. So
# it ends by the time SPAN·(the end of its first segment).
cdef double SPAN = 16

cdef enum:
    NONE = -1


cdef class GramLoop:
    """The state of a flow. x counts from its value at `begin`, which keeps the errors small.

    `u` has the least-squares x on S, and w′ on N. Only the lower triangle of `T` is kept. The
    tableau is T − Σ ccᵀ/p, over the first `count` rows c of `pending` and their `pivots` p.
    """

    cdef const double[:, ::1] levels, knots
    cdef const double[::1] units
    cdef signed char[::1] place
    cdef double[:, ::1] T, pending
    cdef double[::1] pivots, x, w, u
    # An x or a rate ≤ noise, for a column of length 1, may be rounding error.
    cdef double noise
    cdef int d
    cdef public Py_ssize_t count
    cdef readonly double time
    # Whether it stays at the start of the last segment written, and whether it has met a doubt.
    cdef readonly bint is_waiting, is_in_doubt

    def __init__(self, levels, w0, units, place, T, pending, pivots):
        self.levels, self.w, self.units, self.place = levels, np.array(w0), units, np.array(place)
        self.T, self.pending, self.pivots, self.d = T, pending, pivots, len(w0)

    def begin(self, knots, rates, double scale):
        """Take the knots less x, Aᵀ(b − Ax) and the size of its terms. Nothing may be pending."""
        is_active = np.asarray(self.place) & 1
        cdef double[::1] errors = np.where(is_active, rates, 0.0)
        cdef int j
        self.knots, self.x, self.u = knots, np.zeros(self.d), np.where(is_active, 0.0, rates)
        self.noise, self.is_waiting = DOUBTFUL * scale, False
        with nogil:
            for j in range(self.d):
                self.u[j] -= dot(j + 1, &self.T[j, 0], &errors[0])
                add(j, -errors[j], &self.T[j, 0], &self.u[0])

    def run(self, Py_ssize_t row, double horizon, double[:, ::1] table,
            signed char[:, ::1] places, double[:, ::1] moves):
        """Write segments from `row` on while `pending` has room, and return the next free row.

        Of the columns of a batch's `table`, it fills the time, the end and the approach.
        """
        cdef Py_ssize_t j
        cdef double duration, end
        cdef int i
        with nogil:
            while self.count < self.pending.shape[0] and not self.is_in_doubt:
                if self.descend():
                    continue
                j = self.search(&duration)
                if self.is_in_doubt:
                    break
                if duration > 0:
                    table[row, 0] = self.time
                    table[row, 1] = end = self.time + duration
                    table[row, 4] = 0 if j == NONE else fabs(self.u[j]) / self.units[j]
                    memcpy(&places[row, 0], &self.place[0], self.d)
                    memcpy(&moves[row, 0], &self.x[0], self.d * sizeof(double))
                    row += 1
                    if row == table.shape[0] or j == NONE or end > min(horizon, SPAN * table[0, 1]):
                        self.is_waiting = True
                        break
                    self.time = end
                    for i in range(self.d):
                        self.w[i] += 0 if self.place[i] & 1 else duration * self.u[i]
                self.place[j] += 1 if self.u[j] > 0 else -1
                self.w[j] = self.levels[(self.place[j] >> 1) + 1, j]
                self.pivot(j, self.u[j], 1)
        return row

    cdef Py_ssize_t search(self, double* duration) noexcept nogil:
        """Return the coordinate that enters next, and give the time until it does."""
        cdef double soonest = INFINITY, least_room = 0, fastest = 0, room, rate
        cdef bint is_on_knot = False, is_any_still = False, is_tied
        cdef Py_ssize_t j, best = NONE
        cdef int knot
        for j in range(self.d):
            knot, rate = self.place[j] >> 1, fabs(self.u[j])
            if self.place[j] & 1:
                room = min(self.x[j] - self.knots[knot, j], self.knots[knot + 1, j] - self.x[j])
                is_on_knot |= not room * self.units[j] > self.noise
                continue
            is_any_still |= not rate > self.noise * self.units[j]
            room = fabs(self.levels[knot + (self.u[j] > 0), j] - self.w[j])
            # Of those that are on a level already, the fastest enters first.
            if room < soonest * rate or (room == 0 and rate > fastest * self.units[j]):
                best, soonest, least_room, fastest = j, room / rate, room, rate / self.units[j]
        duration[0] = soonest
        if best == NONE:
            self.is_in_doubt = is_on_knot or is_any_still
        elif least_room == 0:
            self.is_in_doubt = not fastest > self.noise
        else:
            is_tied = soonest <= TIE * self.time or least_room <= TIE * fabs(self.w[best])
            self.is_in_doubt = is_on_knot or is_tied or not fastest > self.noise
        return best

    cdef bint descend(self) noexcept nogil:
        """Go towards the least-squares x, and return whether one met a knot and was parked."""
        cdef double share, least = 1
        cdef Py_ssize_t j, blocking = NONE
        cdef int knot
        for j in range(self.d):
            if self.place[j] & 1:
                knot = self.place[j] >> 1
                if not self.knots[knot, j] <= self.u[j] <= self.knots[knot + 1, j]:
                    share = self.knots[knot + (self.u[j] > self.x[j]), j] - self.x[j]
                    share /= self.u[j] - self.x[j]
                    if share < least:
                        blocking, least = j, share
        for j in range(self.d):
            if self.place[j] & 1:
                self.x[j] = self.u[j] + (1 - least) * (self.x[j] - self.u[j])
        if blocking == NONE:
            return False
        j = blocking
        self.place[j] += -1 if self.u[j] < self.knots[self.place[j] >> 1, j] else 1
        self.x[j] = self.knots[self.place[j] >> 1, j]
        self.pivot(j, self.u[j] - self.x[j], -1)
        return True

    cdef void pivot(self, Py_ssize_t j, double excess, int sign) noexcept nogil:
        """Let j enter (sign 1) and lose its rate, or leave (−1) and lose its way past the knot."""
        cdef double* c = &self.pending[self.count, 0]
        cdef double p, step, share
        cdef Py_ssize_t i
        memcpy(c, &self.T[j, 0], j * sizeof(double))
        for i in range(j, self.d):
            c[i] = self.T[i, j]
        for i in range(self.count):
            if self.pending[i, j]:
                add(self.d, -self.pending[i, j] / self.pivots[i], &self.pending[i, 0], c)
                self.pending[i, j] = 0
        p = self.pivots[self.count] = c[j]
        step, share = excess / p, sign / p
        add(self.d, -step, c, &self.u[0])
        self.u[j] = self.x[j] + step if sign > 0 else -step
        for i in range(j):
            self.T[j, i] = share * c[i]
        for i in range(j + 1, self.d):
            self.T[i, j] = share * c[i]
        self.T[j, j], c[j] = -1 / p, 0
        self.count += 1
        self.is_in_doubt = not share > 0
