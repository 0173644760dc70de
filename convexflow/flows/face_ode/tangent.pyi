import numpy as np
from numpy.typing import NDArray

from convexflow.inputs import Array

class Tangent:
    level: float
    least_gap: float
    spread: float
    def __init__(
        self, triangles: NDArray[np.float32], size: float, d: int, r: int, trace: float
    ) -> None: ...
    def start(self, pair: Array, unit: float, vectors: Array, weights: Array) -> bool: ...
    def correct(
        self,
        W: Array,
        X: Array,
        previous: Array,
        push: Array,
        residual: Array,
        tau: float,
        pull: float,
        enough: float,
        budget: int,
    ) -> float: ...
    def split(self, W: Array, X: Array, enough: float, floor: float) -> float: ...
