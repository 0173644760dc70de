"""The laws of the gauge, the recession cone and the dimension of a set."""

import numpy as np

from convexflow.inputs import Array, largest, norm
from convexflow.sets.dimension import affine_dimension
from convexflow.sets.overrides import followed
from convexflow.sets.questions import gauge, recession_cone
from convexflow.testing.law import Chapter, assume, require
from convexflow.testing.subjects.sets import SetSubject

LAWS = Chapter()


@LAWS.law("polar", "project")
def gauge_finds_the_boundary(subject: SetSubject, x: Array) -> None:
    """The gauge, which is σ of the polar, is 1 at P(x) if x − P(x) points away from 0."""
    p, normal = subject.normal(x)
    assume(subject.structure.gives("project") and largest(p) > subject.survey.scale / 8)
    assume(np.vdot(normal, p) > norm(normal) * norm(p) / 8)
    C = followed(subject.target)
    value, polar = gauge(C, p), C.polar().support(p, tol=subject.tie)
    holds = max(abs(value - 1), abs(polar - 1)) <= 64 * subject.tol
    require(holds, "The gauge of P(x) is not 1.", p=p, gauge=value, support_of_polar=polar)


@LAWS.law("project_dual", "project")
def recession_cone_recedes(subject: SetSubject, x: Array, w: Array) -> None:
    """p + y is in C for each p in C and y in its recession cone."""
    step = subject.survey.scale * w / (largest(w) or 1.0)
    ray = recession_cone(followed(subject.target)).project(step)
    fault = "A direction of the recession cone leaves the set."
    subject.require_member(fault, subject.target.project(x) + ray, x, step)


@LAWS.law("subdifferential", "project")
def proper_faces_are_lower(subject: SetSubject, x: Array) -> None:
    """A face that is not all of C has a lower affine dimension."""
    C = followed(subject.target)
    p, normal = subject.normal(x)
    depth = np.vdot(normal, p - subject.survey.inner_point)
    assume(subject.structure.gives("project") and depth > subject.survey.radius / 64)
    face, whole = (affine_dimension(D) for D in (C.subdifferential(normal, tol=subject.tie), C))
    require(face < whole, "The face of a normal is as large as C.", normal=normal, dimension=face)
