"""Polytopes as users write them, by their vertices alone."""

import numpy as np
from scipy.optimize import linear_sum_assignment

import convexflow as cf


class Assignments(cf.ClosedConvexSet):
    polyhedral = True

    def support_point(self, w):
        x = np.zeros(self.shape)
        x[linear_sum_assignment(w, maximize=True)] = 1
        return x


class Cube(cf.ClosedConvexSet):
    polyhedral = True

    def __init__(self, d, radius=1.0):
        super().__init__(shape=(d,))
        self.radius = radius

    def support_point(self, w):
        return np.where(w >= 0, self.radius, -self.radius)
