"""Small kernels of linear algebra: updated factors, iterative solves, mixing and scaling."""
