# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""`tableau.advance`, line for line."""

from convexflow.numerics.blas cimport add

from convexflow.numerics.active_set import tableau

cdef double LEAST_PIVOT = tableau.LEAST_PIVOT, TINY = tableau.TINY


def advance(const double[:, ::1] first, double[:, ::1] U, double[:, ::1] V, Py_ssize_t[::1] active,
            Py_ssize_t[::1] others, double[::1] values, double[::1] way, int held, double left):
    cdef int k = first.shape[0], m = first.shape[1], i = 0, j, p
    cdef double weight, fall, pivot, least, share
    with nogil:
        while held < U.shape[0]:
            i, least = 0, way[0] / values[0]
            for p in range(k):
                if way[p] / values[p] < least:
                    i, least = p, way[p] / values[p]
            weight, fall = values[i], -way[i]
            if weight >= left * fall:
                for p in range(k):
                    values[p] = max(values[p] + left * way[p], 0.0)
                left = 0
                break
            share = weight / fall
            for p in range(k):
                values[p] = max(values[p] + share * way[p], TINY)
            values[i], left = TINY, left - share
            for p in range(m):
                V[held, p] = first[i, p]
            for p in range(held):
                add(m, -U[p, i], &V[p, 0], &V[held, 0])
            j, pivot = 0, V[held, 0]
            for p in range(m):
                if V[held, p] < pivot:
                    j, pivot = p, V[held, p]
            if not pivot <= -LEAST_PIVOT:
                break
            for p in range(k):
                U[held, p] = first[p, j]
            for p in range(held):
                add(k, -V[p, j], &U[p, 0], &U[held, 0])
            U[held, i] = pivot - 1
            add(k, fall / pivot, &U[held, 0], &way[0])
            V[held, j], share = pivot + 1, 1 / pivot
            for p in range(m):
                V[held, p] *= share
            active[i], others[j], held = others[j], active[i], held + 1
    return held, left, i
