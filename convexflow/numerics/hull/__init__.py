"""Least squares on the convex or conic hull of points that arrive one by one."""
