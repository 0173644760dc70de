"""Flows on matrix sets of low rank: an ODE on each face, and located changes of rank."""

from convexflow.flows.face_ode.embedding import applies
from convexflow.flows.face_ode.integrator import integrate

__all__ = ["applies", "integrate"]
