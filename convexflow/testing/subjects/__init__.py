"""A set or a potential under test, with what its laws need to know about it."""

from convexflow.testing.subjects.base import Subject
from convexflow.testing.subjects.potentials import PotentialSubject
from convexflow.testing.subjects.sets import SetSubject

__all__ = ["PotentialSubject", "SetSubject", "Subject"]
