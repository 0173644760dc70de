"""The BLAS on vectors, in pieces that OpenBLAS takes on one thread.

NumPy and SciPy each ship a pool of threads, and one that spins while the other works slows both.
"""

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport daxpy, ddot, drot

cdef enum:
    # OpenBLAS starts threads for longer vectors.
    PIECE = 10000
    # It starts them for a matrix with more entries, which would also leave the nearest caches.
    PANEL = 9000
    # Its products take GROUP rows at a time.
    GROUP = 4


cdef inline double dot(int n, const double* a, const double* b) noexcept nogil:
    cdef double total = 0
    cdef int length, one = 1
    while n > 0:
        length = min(n, PIECE)
        total += ddot(&length, <double*> a, &one, <double*> b, &one)
        a, b, n = a + length, b + length, n - length
    return total


cdef inline double norm(int n, const double* a) noexcept nogil:
    return sqrt(dot(n, a, a))


cdef inline void add(int n, double factor, const double* a, double* b) noexcept nogil:
    cdef int length, one = 1
    while n > 0:
        length = min(n, PIECE)
        daxpy(&length, &factor, <double*> a, &one, b, &one)
        a, b, n = a + length, b + length, n - length


cdef inline void rotate(int n, double* a, double* b, double c, double s) noexcept nogil:
    cdef int length, one = 1
    while n > 0:
        length = min(n, PIECE)
        drot(&length, a, &one, b, &one, &c, &s)
        a, b, n = a + length, b + length, n - length
