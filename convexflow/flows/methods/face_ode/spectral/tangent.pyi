import numpy as np
from numpy.typing import NDArray

from convexflow.inputs import Array

class Tangent:
    def __init__(
        self,
        exact: Array,
        rough: NDArray[np.float32],
        size: float,
        b: Array,
        origin: Array,
        r: int,
        trace: float,
    ) -> None: ...
    def step(
        self,
        rows: Array,
        weights: list[float],
        order: int,
        rule: list[float],
        basis: Array,
        tau: float,
        ridge: float,
        unit: float,
        enough: float,
        least: float,
        floor: float,
    ) -> (
        tuple[
            tuple[Array, Array, Array, Array],
            tuple[Array, Array, Array, float],
            float,
            tuple[Array, list[float], list[float]],
        ]
        | None
    ): ...
