# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""The comparisons of `check`, entry by entry. They share no code and no state with the loop.

Each is written so that NaN fails it.
"""

from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

import numpy as np

from convexflow import inputs
from convexflow.numerics import tolerances
from convexflow.numerics.polyhedral import certificates

cdef double EPSILON = inputs.EPSILON
cdef double ROUNDING = tolerances.ROUNDING
cdef double EXACT = certificates.EXACT
# A path reads |w| ≤ ROUNDING·(its terms) as zero. UNSEEN is less, to leave room for its own
# product.
cdef double UNSEEN = 0.75 * ROUNDING


cdef inline double root(double square) noexcept nogil:
    """Return a length, or NaN where it has overflowed, so that it excuses nothing."""
    return sqrt(square) if square < INFINITY else NAN


cdef class Equations:
    """Those of a flow from w0 on a staircase. `units` are the `lengths` ‖aⱼ‖, rounded up."""

    cdef const double[:, ::1] levels, knots
    cdef const double[::1] w0, lengths, units

    def __init__(self, levels, knots, w0, lengths, units):
        self.levels, self.knots, self.w0 = levels, knots, w0
        self.lengths, self.units = lengths, units

    def sound(self, batch, const double[:, ::1] fits, const double[:, ::1] moves,
              const double[::1] target, double target_size, double[::1] gaps,
              bint is_strict=False):
        """Return how many segments hold for the coordinates of a batch, and their largest ‖z‖.

        Of those coordinates, `fits` has Ax for each segment and `moves` has Aᵀz for each state.
        `gaps` gets a bound on the duality gap of each segment that holds. If `is_strict`, w may be
        off the staircase only by what a path reads as rounding, and by little beside the largest w.
        """
        cdef const double[:, ::1] table = batch.table, z = batch.states, v = batch.velocities
        cdef const double[:, ::1] values = batch.values
        cdef const signed char[:, ::1] places = batch.places
        cdef const Py_ssize_t[::1] ids = batch.ids
        cdef Py_ssize_t row = 0, i, j
        cdef double size = 0, end, duration, misfit, stray, speed, after, terms, gap, travel
        cdef double x, before, excess, mass, blur, worst = 0, largest = 0
        cdef int low, high
        cdef bint is_on = True
        with nogil:
            for i in range(z.shape[1]):
                size += z[0, i] ** 2
            size = root(size)
            while row < table.shape[0]:
                end = table[row + 1, 0] if row + 1 < table.shape[0] else table[row, 1]
                end = table[row, 0] if end == INFINITY else end
                duration = end - table[row, 0]
                misfit = stray = speed = after = terms = gap = 0
                for i in range(z.shape[1]):
                    misfit += (fits[row, i] + v[row, i] - target[i]) ** 2
                    stray += (duration * v[row, i] + z[row, i] - z[row + 1, i]) ** 2
                    speed += v[row, i] ** 2
                    after += z[row + 1, i] ** 2
                speed, after = root(speed), root(after)
                if not stray <= (EXACT * max(size, after) + ROUNDING * end * speed) ** 2 < INFINITY:
                    break
                size, travel = max(size, after), table[row, 2] + duration * speed
                for i in range(ids.shape[0]):
                    j, x = ids[i], values[row, i]
                    low, high = places[row, i] >> 1, (places[row, i] + 1) >> 1
                    before, after = self.w0[j] + moves[row, i], self.w0[j] + moves[row + 1, i]
                    excess = max(self.levels[high, j] - min(before, after),
                                 max(before, after) - self.levels[low + 1, j])
                    is_on &= isfinite(before + after) != 0
                    is_on &= excess <= EXACT * (fabs(self.w0[j]) + size * self.units[j])
                    if is_strict:
                        is_on &= excess <= UNSEEN * (fabs(self.w0[j]) + travel * self.lengths[j])
                        worst, largest = max(worst, excess), max(largest, fabs(before), fabs(after))
                    is_on &= self.knots[low, j] <= x <= self.knots[high, j]
                    terms += (x * self.units[j]) ** 2
                    if low != high:
                        # Complementarity fails by an active w's distance from its level, known to
                        # its rounding, times the x and the knot that it left.
                        mass = fabs(x) + max(self.extent(0, j), self.extent(2, j))
                        blur = fabs(self.w0[j]) + fabs(after) + travel * self.units[j]
                        gap += (excess + EPSILON * blur) * mass
                is_on &= worst <= EXACT * largest
                if not (is_on and root(misfit) <= EXACT * (target_size + root(terms))):
                    break
                gaps[row] = gap
                row += 1
        return row, size

    cdef inline double extent(self, int knot, Py_ssize_t j) noexcept nogil:
        return fabs(self.knots[knot, j]) if isfinite(self.knots[knot, j]) else 0

    @staticmethod
    def blurs(const double[:, ::1] z, const double[::1] times, const Py_ssize_t[::1] anchors):
        """Return for each anchor how far the states are from the two chords that end in it."""
        result = np.zeros(anchors.shape[0])
        cdef double[::1] squares = result
        cdef Py_ssize_t chord, first, last, row, i
        cdef double share, square, span, most
        with nogil:
            for chord in range(anchors.shape[0] - 1):
                first, last = anchors[chord], anchors[chord + 1]
                span, most = times[last] - times[first], 0
                for row in range(first + 1, last):
                    share = min(max((times[row] - times[first]) / span, 0), 1) if span > 0 else 0
                    square = 0
                    for i in range(z.shape[1]):
                        square += (z[row, i] - (1 - share) * z[first, i] - share * z[last, i]) ** 2
                    most = max(most, square if square < INFINITY else INFINITY)
                squares[chord], squares[chord + 1] = max(squares[chord], most), most
            for chord in range(anchors.shape[0]):
                squares[chord] = root(squares[chord])
        return result

    def exits(self, const Py_ssize_t[::1] ids, const double[:, :] moves, const double[::1] blurs,
              double size, const signed char[::1] places, const unsigned char[::1] at_hand):
        """Return those `ids` whose w leaves the range of its place, and the first such row of each.

        `moves` has their Aᵀz for several z, of a length up to `size`. Any z within its entry of
        `blurs` counts too. A column that is not `at_hand` must stay clear of its levels, and a
        place below 0 has no range.
        """
        found = np.empty((2, ids.shape[0]), dtype=np.intp)
        cdef Py_ssize_t[:, ::1] out = found
        cdef Py_ssize_t row, i, j, count = 0
        cdef double slack, floor, ceiling, blur
        with nogil:
            for i in range(ids.shape[0]):
                j = ids[i]
                if places[j] < 0:
                    continue
                slack = EXACT * (fabs(self.w0[j]) + size * self.units[j])
                slack = slack if at_hand[j] else -slack
                floor = self.levels[(places[j] + 1) >> 1, j] - slack - self.w0[j]
                ceiling = self.levels[(places[j] >> 1) + 1, j] + slack - self.w0[j]
                for row in range(moves.shape[0]):
                    blur = blurs[row] * self.lengths[j]
                    if not floor + blur <= moves[row, i] <= ceiling - blur:
                        out[0, count], out[1, count] = j, row
                        count += 1
                        break
        return found[:, :count]
