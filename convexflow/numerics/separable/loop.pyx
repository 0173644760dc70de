# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""The compiled event loop. It holds the thin QR factors of the active columns, Q and R by rows."""

from libc.math cimport INFINITY, fabs, hypot, sqrt
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport dgemv, dtrsv

from convexflow.numerics.blas cimport GROUP, PANEL, add, dot, norm, rotate

import numpy as np

from convexflow.inputs import EPSILON, require_size
from convexflow.numerics import separable, tolerances

cdef double ROUNDING = tolerances.ROUNDING
cdef double SOLVED = tolerances.SOLVED
cdef double DOUBTFUL = tolerances.DOUBTFUL
cdef double FEASIBLE = tolerances.FEASIBLE
cdef double TIE = tolerances.TIE
cdef int PIVOTS_EACH = separable.PIVOTS_EACH
# A w within ON_LEVEL·(its terms) of a level is on it, as at the start of the careful loop.
cdef double ON_LEVEL = 16 * EPSILON
# A column within DEPENDENT·(its length) of the span of the active ones may be in it.
cdef double DEPENDENT = 1e-6
# A second Gram–Schmidt pass follows if ‖remainder‖ < TWICE_IS_ENOUGH·‖column‖.
cdef double TWICE_IS_ENOUGH = 0.5
# `run` returns after reading about SLICE numbers, a twentieth of a second.
cdef double SLICE = 1e8

cdef enum:
    # The residual is made orthogonal to Q again after FULL_PASS pivots.
    FULL_PASS = 8
    # It is computed from the data again after FRESH pivots.
    FRESH = 64
    # What `search` returns in place of a slot.
    NONE = -1

cdef int ONE = 1
cdef double ZERO = 0, PLUS = 1, MINUS = -1


cdef class Loop:
    """The state of a flow: z, the residual v, and the place and x of each coordinate.

    `units` are the `lengths` of the columns, rounded up to powers of 2 as in the careful loop.
    `place` and `x` change in place.
    """

    cdef const double[:, ::1] levels, knots
    cdef const double[::1] w0, lengths, units, target
    cdef signed char[::1] place
    cdef double[::1] x, z, v, spare, shares, y, goal
    # The columns at hand. One cannot enter before `way` reaches `safe`, or while it is `refused`.
    cdef const double[:, ::1] columns
    cdef const Py_ssize_t[::1] ids
    cdef double[::1] safe
    cdef long long[::1] refused
    # The rows that they fill. The last row of a tall A's factor has only what no x fits of b.
    cdef int height
    # The speed of z in those rows, and the length of its way there.
    cdef double pace, way
    # The slots that a sweep looks at. They are listed first, in a pass with no branch.
    cdef Py_ssize_t[::1] near
    # The slots whose place and x a batch records, and their number.
    cdef Py_ssize_t[::1] recorded
    cdef signed char[::1] is_recorded
    cdef readonly Py_ssize_t width
    cdef double[:, ::1] Q, R
    cdef Py_ssize_t[::1] active
    cdef int n, k, updates, side
    cdef long long pivots, first_pivot
    cdef double target_size, base, scale, speed, work, duration, rate
    cdef bint is_tied
    cdef readonly double time, travel
    # Whether the flow is at rest or past the horizon, and whether it has met a tie or a doubt.
    cdef readonly bint is_finished, is_in_doubt

    def __init__(self, levels, knots, w0, lengths, units, place, x, int n):
        self.levels, self.knots, self.w0, self.lengths = levels, knots, w0, lengths
        self.units, self.place, self.x, self.n = units, place, x, n
        self.z, self.v, self.spare, self.shares = np.zeros((4, n))
        self.y, self.goal = np.zeros((2, n + 1))
        self.active = np.zeros(n + 1, dtype=np.intp)
        self.Q, self.R = np.empty((0, n)), np.empty((0, 0))

    def load(self, ids, columns, target, double target_size):
        """Take the columns at hand, as rows, and b less what all the other columns fit."""
        self.ids, self.columns, self.target, self.target_size = ids, columns, target, target_size
        self.safe, self.refused = np.zeros(len(ids)), np.full(len(ids), -1, dtype=np.longlong)
        self.near = np.empty(len(ids), dtype=np.intp)
        self.updates, self.way = FRESH, 0
        self.height = self.n - (not columns[:, -1].any())
        with nogil:
            self.descend(False)

    def begin(self, Py_ssize_t[::1] recorded, Py_ssize_t width):
        """Start a batch that records the first `width` of these slots. Those that enter follow."""
        cdef Py_ssize_t i
        self.recorded, self.width = recorded, width
        self.is_recorded = np.zeros(len(recorded), dtype=np.int8)
        for i in range(width):
            self.is_recorded[recorded[i]] = True

    def restore(self, double time, double travel, const double[::1] z,
                const signed char[::1] places, const double[::1] values):
        """Go to the start of a segment on the columns of the last `load`. Another must follow."""
        cdef Py_ssize_t slot, j
        cdef int i
        cdef signed char[::1] is_factored = np.empty_like(places)
        self.time, self.travel = time, travel
        self.is_finished = self.is_in_doubt = False
        if (needed := np.count_nonzero(np.asarray(places) & 1)) > self.Q.shape[0]:
            self.grow(needed)
        with nogil:
            memcpy(&self.z[0], &z[0], self.n * sizeof(double))
            for slot in range(self.ids.shape[0]):
                j = self.ids[slot]
                is_factored[slot] = self.place[j] & 1
                self.place[j], self.x[j] = places[slot], values[slot]
            for i in range(self.k - 1, -1, -1):
                if not self.place[self.active[i]] & 1:
                    self.remove(i)
            for slot in range(self.ids.shape[0]):
                if places[slot] & 1 and not is_factored[slot]:
                    self.append(slot, self.split(slot))

    def run(self, Py_ssize_t row, double horizon, double[:, ::1] table, double[:, ::1] states,
            double[:, ::1] velocities, signed char[:, ::1] places, double[:, ::1] values):
        """Write segments from `row` on, for a short while, and return the next free row.

        `table` gets the time, end, travel, scale and approach of each, and `states` also its end.
        `places` and `values` get a column for each segment, and a row for each recorded slot.
        """
        cdef Py_ssize_t slot, other, j, most = min(self.n, self.w0.shape[0])
        cdef size_t size = self.n * sizeof(double)
        self.work = 0
        if self.k == self.Q.shape[0] < most:
            self.grow(min(most, self.k + max(64, self.k // 2)))
        with nogil:
            while row < table.shape[0] and self.work < SLICE and not self.is_in_doubt:
                if self.k == self.Q.shape[0] < most:
                    break
                slot = self.search()
                if slot != NONE and self.rate <= DOUBTFUL * self.scale:
                    self.refuse(slot)
                    continue
                if self.duration > 0:
                    if self.is_degenerate():
                        continue
                    if self.duration <= TIE * self.time:
                        self.is_in_doubt = True
                        break
                    table[row, 0], table[row, 1] = self.time, self.time + self.duration
                    table[row, 2], table[row, 3], table[row, 4] = self.travel, self.scale, self.rate
                    memcpy(&states[row, 0], &self.z[0], size)
                    memcpy(&velocities[row, 0], &self.v[0], size)
                    if self.speed == 0:
                        memset(&velocities[row, 0], 0, size)
                    for other in range(self.width):
                        j = self.ids[self.recorded[other]]
                        places[other, row], values[other, row] = self.place[j], self.x[j]
                    row += 1
                    if slot != NONE:
                        self.time += self.duration
                        self.travel += self.duration * self.speed
                        self.way += self.duration * self.pace
                        add(self.n, self.duration, &self.v[0], &self.z[0])
                    memcpy(&states[row, 0], &self.z[0], size)
                    self.first_pivot = self.pivots
                    if slot == NONE or self.time > horizon:
                        self.is_finished = True
                        break
                if self.is_tied or self.pivots - self.first_pivot > PIVOTS_EACH * self.ids.shape[0]:
                    self.is_in_doubt = True
                    break
                if not self.is_recorded[slot]:
                    j = self.ids[slot]
                    for other in range(row):
                        places[self.width, other] = self.place[j]
                        values[self.width, other] = self.x[j]
                    self.recorded[self.width], self.is_recorded[slot] = slot, True
                    self.width += 1
                self.enter(slot)
        return row

    cdef grow(self, Py_ssize_t capacity):
        require_size((capacity, self.n), "The factor of the active columns", "Set max_events.")
        Q, R, k = np.empty((capacity, self.n)), np.empty((capacity, capacity)), self.k
        if k:
            Q[:k], R[:k, :k] = self.Q, self.R
        self.Q, self.R = Q, R

    cdef Py_ssize_t search(self) noexcept nogil:
        """Return the slot that enters next, and set its `duration`, `rate`, `side` and `is_tied`.

        As |Δwⱼ| ≤ ‖aⱼ‖‖Δz‖, most columns need no look. A first sweep takes those that may enter
        within as long as the last segment took, which bounds how far the second must see.
        """
        cdef double guess = self.duration if 0 < self.duration < INFINITY else 0
        cdef double soonest = INFINITY, second = INFINITY, fastest = 0, next_fastest = 0
        cdef double w, up, down, slack, rate, duration, unit, reach
        cdef Py_ssize_t slot, i, j, count, best = NONE, slots = self.ids.shape[0]
        cdef Py_ssize_t* near = &self.near[0]
        cdef double* safe = &self.safe[0]
        cdef int sweep, knot
        for sweep in range(2 if self.speed > 0 else 0):
            reach = self.way_after(soonest if sweep else guess)
            count = 0
            for slot in range(slots):
                near[count] = slot
                count += not safe[slot] > reach
            for i in range(count):
                slot = near[i]
                j = self.ids[slot]
                if safe[slot] > reach or self.place[j] & 1 or self.refused[slot] == self.pivots:
                    continue
                knot, unit = self.place[j] >> 1, self.units[j]
                w = self.w0[j] + dot(self.n, &self.columns[slot, 0], &self.z[0])
                self.work += self.n
                up, down = self.levels[knot + 1, j] - w, w - self.levels[knot, j]
                slack = ON_LEVEL * (fabs(self.w0[j]) + fabs(w)) + ROUNDING * self.travel * unit
                safe[slot] = self.way + (min(up, down) - slack) / (self.lengths[j] or unit)
                if safe[slot] > reach:
                    continue
                rate = dot(self.n, &self.columns[slot, 0], &self.v[0])
                if fabs(rate) <= ROUNDING * self.speed * unit or slot == best:
                    continue
                duration = up if rate > 0 else down
                duration = duration / fabs(rate) if duration > slack else 0
                # Of those that are on a level already, the fastest enters first.
                if duration < soonest or (duration == 0 and fabs(rate) / unit > fastest):
                    best, second, soonest = slot, soonest, duration
                    next_fastest, fastest = fastest, fabs(rate) / unit
                    self.side = 1 if rate > 0 else -1
                    reach = min(reach, self.way_after(soonest))
                elif duration < second or (duration == 0 and fabs(rate) / unit > next_fastest):
                    second, next_fastest = duration, fabs(rate) / unit
            if soonest <= guess:
                break
        self.duration, self.rate = soonest, fastest
        if soonest == second == 0:
            self.is_tied = next_fastest >= fastest * (1 - TIE)
        else:
            self.is_tied = second - soonest <= TIE * (self.time + soonest)
        return best

    cdef inline double way_after(self, double duration) noexcept nogil:
        """Return what `way` will be after so long, and after all that ties with that time."""
        if duration == INFINITY:
            return INFINITY
        return self.way + self.pace * (duration + 2 * TIE * (self.time + duration))

    cdef void refuse(self, Py_ssize_t slot) noexcept nogil:
        """Pass over a column until the next pivot, if its rate is no more than rounding."""
        cdef double length = self.split(slot) / self.units[self.ids[slot]]
        self.is_in_doubt = self.rate > ROUNDING * (length * self.scale + self.speed)
        self.refused[slot] = self.pivots

    cdef bint is_degenerate(self) noexcept nogil:
        """Return whether an active x is next to a knot, and park it if that keeps an exact fit."""
        cdef Py_ssize_t j
        cdef double below, above
        cdef int i
        for i in range(self.k):
            j = self.active[i]
            below = self.x[j] - self.knots[self.place[j] >> 1, j]
            above = self.knots[(self.place[j] >> 1) + 1, j] - self.x[j]
            if min(below, above) * self.units[j] <= SOLVED * self.scale:
                if self.speed > 0 or min(below, above) > FEASIBLE * (below + above):
                    self.is_in_doubt = True
                else:
                    self.park(i, -1 if below < above else 1)
                    self.descend(False)
                    self.is_in_doubt |= self.speed > 0
                return True
        return False

    cdef void enter(self, Py_ssize_t slot) noexcept nogil:
        cdef Py_ssize_t j = self.ids[slot]
        cdef double length = self.split(slot), share
        cdef int k = self.k
        if k == self.Q.shape[0] or not length > DEPENDENT * self.units[j]:
            self.is_in_doubt = True
            return
        self.append(slot, length)
        self.y[k] = share = dot(self.n, &self.Q[k, 0], &self.v[0])
        add(self.n, -share, &self.Q[k, 0], &self.v[0])
        self.place[j] += self.side
        self.move_target(k, self.x[j])
        self.pivots += 1
        # A step that takes much of the residual leaves it less orthogonal than its size allows.
        if self.pivots % FULL_PASS == 0 or 4 * fabs(share) > self.speed:
            self.orthogonalize(&self.v[0], &self.y[0])
        self.descend(True)

    cdef void descend(self, bint has_entered) noexcept nogil:
        """Go towards the least-squares fit R⁻¹y, and park each x that meets a knot on the way."""
        cdef double share, least, low, high, terms = 0
        cdef int i, blocking, side = 0, stride = self.R.shape[1]
        cdef Py_ssize_t j
        while True:
            if self.updates >= FRESH:
                self.refresh()
            if self.k:
                memcpy(&self.goal[0], &self.y[0], self.k * sizeof(double))
                dtrsv("L", "T", "N", &self.k, &self.R[0, 0], &stride, &self.goal[0], &ONE)
            blocking, least = NONE, INFINITY
            for i in range(self.k):
                j = self.active[i]
                low = self.knots[self.place[j] >> 1, j]
                high = self.knots[(self.place[j] >> 1) + 1, j]
                if self.goal[i] < low or self.goal[i] > high:
                    share = (low if self.goal[i] < low else high) - self.x[j]
                    share /= self.goal[i] - self.x[j]
                    if share < least:
                        blocking, least, side = i, share, -1 if self.goal[i] < low else 1
            if blocking == NONE:
                break
            self.is_in_doubt |= has_entered and blocking == self.k - 1 and side != self.side
            has_entered = False
            for i in range(self.k):
                self.x[self.active[i]] += least * (self.goal[i] - self.x[self.active[i]])
            self.park(blocking, side)
        for i in range(self.k):
            self.x[self.active[i]] = self.goal[i]
            terms += (self.goal[i] * self.units[self.active[i]]) ** 2
        self.scale = self.base + sqrt(terms)
        self.pace = norm(self.height, &self.v[0])
        self.speed = hypot(self.pace, self.v[self.n - 1] if self.height < self.n else 0)
        if self.speed <= ROUNDING * self.scale < INFINITY:
            self.speed = 0
        elif not self.speed > DOUBTFUL * self.scale:
            self.is_in_doubt = True

    cdef void park(self, int i, int side) noexcept nogil:
        cdef Py_ssize_t j = self.active[i]
        self.place[j] += side
        self.x[j] = self.knots[self.place[j] >> 1, j]
        self.move_target(i, -self.x[j])
        self.remove(i)
        add(self.n, self.y[self.k], &self.Q[self.k, 0], &self.v[0])

    cdef void move_target(self, int i, double amount) noexcept nogil:
        """Add a multiple of active column i to what the active columns must fit."""
        cdef int row
        for row in range(i + 1 if amount else 0):
            self.y[row] += amount * self.R[row, i]
        # Taking a large term out would leave its rounding error behind.
        self.updates += FRESH if 2 * fabs(amount) * self.units[self.active[i]] > self.base else 1

    cdef void refresh(self) noexcept nogil:
        """Compute y and v from the data, so that the errors of their updates do not add up."""
        cdef Py_ssize_t slot, j
        cdef double terms = 0
        memcpy(&self.v[0], &self.target[0], self.n * sizeof(double))
        memset(&self.y[0], 0, self.k * sizeof(double))
        for slot in range(self.ids.shape[0]):
            j = self.ids[slot]
            if self.x[j] and not self.place[j] & 1:
                add(self.n, -self.x[j], &self.columns[slot, 0], &self.v[0])
                terms += (self.x[j] * self.units[j]) ** 2
                self.work += self.n
        self.base, self.updates = self.target_size + sqrt(terms), 0
        self.orthogonalize(&self.v[0], &self.y[0])
        self.orthogonalize(&self.v[0], &self.y[0])

    cdef void orthogonalize(self, double* vector, double* along) noexcept nogil:
        """Move the vector's part in the span of Q into `along`, by Gram–Schmidt in panels."""
        cdef double share
        cdef double* shares = &self.shares[0]
        cdef int i, count, n = self.n, first = 0
        while (count := min(PANEL // n, self.k - first) // GROUP * GROUP):
            dgemv("T", &n, &count, &PLUS, &self.Q[first, 0], &n, vector, &ONE, &ZERO, shares, &ONE)
            dgemv("N", &n, &count, &MINUS, &self.Q[first, 0], &n, shares, &ONE, &PLUS, vector, &ONE)
            add(count, 1, shares, along + first)
            first += count
        for i in range(first, self.k):
            share = dot(self.n, &self.Q[i, 0], vector)
            add(self.n, -share, &self.Q[i, 0], vector)
            along[i] += share
        self.work += 2.0 * self.k * self.n

    cdef double split(self, Py_ssize_t slot) noexcept nogil:
        """Put Qᵀa in `goal` and the rest of a column a in `spare`, and return the rest's length."""
        cdef double* rest = &self.spare[0]
        memcpy(rest, &self.columns[slot, 0], self.n * sizeof(double))
        memset(&self.goal[0], 0, self.k * sizeof(double))
        cdef double whole = dot(self.n, rest, rest)
        self.orthogonalize(rest, &self.goal[0])
        if dot(self.n, rest, rest) < TWICE_IS_ENOUGH ** 2 * whole:
            self.orthogonalize(rest, &self.goal[0])
        return norm(self.n, rest)

    cdef void append(self, Py_ssize_t slot, double length) noexcept nogil:
        """Add a last column to the factors, just after its `split`."""
        cdef int i, k = self.k
        memset(&self.Q[k, 0], 0, self.n * sizeof(double))
        add(self.n, 1 / length, &self.spare[0], &self.Q[k, 0])
        for i in range(k):
            self.R[i, k] = self.goal[i]
        self.R[k, k], self.active[k] = length, self.ids[slot]
        self.k += 1

    cdef void remove(self, int position) noexcept nogil:
        """Take a column out by Givens rotations. The direction that is lost ends up in row k."""
        cdef int i, first, k = self.k - 1
        cdef double c, s, length
        for i in range(k + 1):
            first = max(position, i - 1)
            if first < k:
                memmove(&self.R[i, first], &self.R[i, first + 1], (k - first) * sizeof(double))
        for i in range(position, k):
            self.active[i] = self.active[i + 1]
            length = hypot(self.R[i, i], self.R[i + 1, i])
            c, s = self.R[i, i] / length, self.R[i + 1, i] / length
            rotate(k - i, &self.R[i, i], &self.R[i + 1, i], c, s)
            rotate(self.n, &self.Q[i, 0], &self.Q[i + 1, 0], c, s)
            rotate(1, &self.y[i], &self.y[i + 1], c, s)
        self.work += 2.0 * (k - position) * self.n
        self.k = k
