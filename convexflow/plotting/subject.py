"""All that pictures need of a path beyond its public methods, as plain data that can be stored."""

from dataclasses import replace

import numpy as np

from convexflow.flows.path import Path, solution_of
from convexflow.flows.stored.path import StoredPath
from convexflow.flows.stored.record import Part, Plane, Subject
from convexflow.inputs import Array
from convexflow.numerics.variation import Grid
from convexflow.plotting.outline import (
    MAX_ASPECT,
    PLANE_TOL,
    Frame,
    choose_frame,
    extent,
    landmarks,
    outline,
)
from convexflow.potentials.base import domain_of
from convexflow.sets import ClosedConvexSet, Product
from convexflow.sets.description import describe_set

# The window around a set in the plane holds the path at its events and at up to _PROBES steps.
_PROBES = 100
# An edge too short to see has a normal that shows, so a polygon is traced finer than a pixel.
_POLYGON_TOL = 1e-4


def subject_of(path: Path, *, outlined: bool = False) -> Subject:
    """Return the subject of a path; with `outlined`, also its plane set, from the oracles."""
    if isinstance(path, StoredPath):
        return path.record.subject if outlined else replace(path.record.subject, plane=None)
    problem, nodes = solution_of(path).problem, solution_of(path).trajectory.nodes()
    C = domain_of(problem.h) if problem.set is None else problem.set
    factors = C.parts if isinstance(C, Product) else [C]
    starts = np.cumsum([0, *(factor.size for factor in factors)]).tolist()
    groups, drift, plane = problem.labelled_groups, None, None
    if path.at_rest:
        drift = -problem.loss.public.gradient(path.primal(path.horizon)).ravel()
    if outlined and C.size == 2:
        steps = nodes[:: 1 + len(nodes) // _PROBES]
        times = np.minimum(np.concatenate([path.times, steps, [path.horizon]]), path.horizon)
        plane = _plane(C, (path.dual if problem.is_inverse else path.primal)(times).reshape(-1, 2))
    grid = describe_set(C).variation if problem.is_inverse else None
    axis = grid.channel_axis if isinstance(grid, Grid) else None
    is_picture = isinstance(grid, Grid) and len(grid.shape) - (axis is not None) == 2
    return Subject(
        kind="smooth" if problem.set is None else "inverse" if problem.is_inverse else "limit",
        shape=problem.shape,
        parts=tuple(Part(at, F.shape, _view(F)) for at, F in zip(starts, factors, strict=False)),
        labels=problem.loss.labels,
        groups=None if groups is None else groups.owners,
        group_labels=None if groups is None else groups.labels,
        nodes=nodes,
        drift=drift,
        plane=plane,
        is_picture=is_picture,
        channel_axis=axis if is_picture else None,
    )


def default_caption(path: Path, subject: Subject) -> str:
    """Return the name in a legend of a path that was given none."""
    if subject.kind != "smooth":
        return "limit"
    return "smooth flow" if path.mu is None else f"μ = {path.mu:.4g}"


def _view(factor: ClosedConvexSet) -> str:
    if len(factor.shape) != 2 or min(factor.shape) == 1:
        return "entries"
    if factor.polyhedral or describe_set(factor).entrywise:
        return "entries"
    if (form := describe_set(factor).spectral) is not None and form.shift is None:
        return "singular values" if form.singular else "eigenvalues"
    return "spectrum"


def _plane(C: ClosedConvexSet, track: Array) -> Plane:
    """Return C in a window that holds its corners and a track, and is square if it is to scale."""
    bounds = extent(C)
    frame = choose_frame(np.vstack([landmarks(C, bounds), track]), bounds)
    if frame.half.max() <= MAX_ASPECT * frame.half.min():
        frame = Frame(frame.centre - frame.half.max(), frame.centre + frame.half.max())
    tol = _POLYGON_TOL if C.polyhedral else PLANE_TOL
    vertices = outline(C, frame, bool(np.isfinite(bounds).all()), tol).vertices
    x, y = vertices.T
    twice_area = x @ np.roll(y, -1) - y @ np.roll(x, -1)
    return Plane(frame.lower, frame.upper, vertices[:: 1 if twice_area >= 0 else -1], C.polyhedral)
