"""The face of all maximisers, by complementary slackness with one optimal multiplier."""

from dataclasses import replace

import numpy as np

from convexflow.inputs import Array, largest
from convexflow.numerics.active_set.pricing import best_generator
from convexflow.numerics.claims import Optimum
from convexflow.numerics.lifting import Block, Lifting
from convexflow.numerics.polyhedral.certificates import Certifier
from convexflow.numerics.tolerances import SOLVED


def face_of(certifier: Certifier, w: Array, tol: float, found: Optimum) -> Lifting:
    """Return the lifting with each variable whose reduced cost is no tie fixed on its bound."""
    lifting, u = certifier.given, found.u
    values, sizes = certifier.costs(w, np.abs(w), found.y, priced=True)
    slack = certifier.ties(w, tol) + SOLVED * sizes
    falls, rises = certifier.room(u)
    decided = np.where(values > 0, ~rises, ~falls) & (np.abs(values) > slack)
    fixed, blocks = np.where(values > 0, lifting.upper, lifting.lower), []
    for block in lifting.blocks:
        span = block.span
        face = _block_face(block, values[span], slack[span]) if block.kind == "cone" else block
        decided[span], fixed[span] = face is None, 0.0
        blocks += [] if face is None else [face]
    lower, upper = (np.where(decided, fixed, bound) for bound in (lifting.lower, lifting.upper))
    return replace(lifting, lower=lower, upper=upper, cost=np.zeros(len(u)), blocks=tuple(blocks))


def _block_face(block: Block, values: Array, slack: Array) -> Block | None:
    """Return the cone over the vertices whose cost is zero, or None if there are none."""
    generator = best_generator(block, values)
    if values @ generator < -slack @ np.abs(generator):
        return None
    noise, size = largest(slack[:-1]), largest(values[:-1])
    if size <= noise:
        return block
    direction = values[:-1].reshape(block.atom.shape)
    return replace(block, atom=block.atom.subdifferential(direction, tol=noise / size))
