"""The convex hull of a few points in two or three dimensions, flat or not."""

from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull

from convexflow.inputs import Array, Indices, Mask

# In units of the window. Anything thinner is drawn flat, so a solver's error adds no dimension.
THIN = 1e-5


class Polytope:
    """The hull of points that are given in units of the window, where that is the cube [−1, 1]ᵈ.

    Attributes
    ----------
    vertices : ndarray
        In order around the boundary, for a polygon. There are none if the hull is empty.
    dimension : int
        That of the affine hull, or −1 if the hull is empty.
    facets : ndarray
        Rows of indices into `vertices`: triangles of a solid, edges of a polygon.
    normals : ndarray
        The outward unit normal of each facet, then both normals of each flat direction.
    """

    def __init__(self, points: Array) -> None:
        space = points.shape[1]
        self.vertices, self.dimension = points, -1
        self.facets: Indices = np.empty((0, 1), dtype=np.intp)
        self.normals: Array = np.empty((0, space))
        if not len(points):
            return
        centred = points - points.mean(axis=0)
        basis = np.linalg.svd(np.vstack([centred, np.zeros((space, space))]), False)[2]
        wide = np.ptp(centred @ basis.T, axis=0) > THIN * max(1.0, np.abs(centred).max())
        inner, self.dimension = centred @ basis[wide].T, int(wide.sum())
        if self.dimension >= 2:
            hull = ConvexHull(inner)
            kept, normals = hull.vertices, hull.equations[:, :-1] @ basis[wide]
            places = np.zeros(len(points), dtype=np.intp)
            places[kept] = np.arange(len(kept))
            self.facets = places[hull.simplices]
        elif self.dimension == 1:
            kept, normals = [inner.argmax(), inner.argmin()], np.vstack([basis[wide], -basis[wide]])
        else:
            kept, normals = [0], self.normals
        self.vertices = points[kept]
        self.normals = np.vstack([normals, basis[~wide], -basis[~wide]])

    def edges(self) -> Indices:
        """Return the pairs of vertices that share a facet, with repeats; or the segment itself."""
        if self.dimension == 1:
            return np.array([[0, 1]])
        pairs = list(combinations(range(self.facets.shape[1]), 2))
        return np.sort(self.facets[:, pairs].reshape(-1, 2), axis=1)

    def clipped(self) -> "Polytope":
        """Return the part that lies in the window."""
        polytope, space = self, self.vertices.shape[1]
        for wall in np.vstack([np.eye(space), -np.eye(space)]):
            heights = polytope.vertices @ wall - 1
            if heights.max(initial=0.0) <= 0:
                continue
            edges = polytope.edges()
            first, second = edges[(heights[edges] > 0).sum(axis=1) == 1].T
            share = (heights[first] / (heights[first] - heights[second]))[:, None]
            cuts = (1 - share) * polytope.vertices[first] + share * polytope.vertices[second]
            polytope = Polytope(np.vstack([polytope.vertices[heights <= 0], cuts]))
        return polytope


def on_wall(corners: Array) -> Mask:
    """Return whether each edge or triangle lies in a wall of the window, and so is only a cut."""
    return np.asarray((np.abs(corners.mean(axis=1)) > 1 - THIN).any(axis=1))
