"""The exact inverse scale space flow on a polyhedron K that is known by its oracles.

x is a non-negative combination of normals of K at w, which are generated as w meets them. So K
may have any number of facets. The method is our own.
"""
