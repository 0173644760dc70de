from convexflow.inputs import Array, Indices, Mask
from convexflow.numerics.separable.check import Batch
from convexflow.numerics.separable.staircase import Places

class Equations:
    def __init__(
        self, levels: Array, knots: Array, w0: Array, lengths: Array, units: Array
    ) -> None: ...
    def sound(
        self,
        batch: Batch,
        fits: Array,
        moves: Array,
        target: Array,
        target_size: float,
        gaps: Array,
        is_strict: bool = ...,
    ) -> tuple[int, float]: ...
    @staticmethod
    def blurs(z: Array, times: Array, anchors: Indices) -> Array: ...
    def exits(
        self, ids: Indices, moves: Array, blurs: Array, size: float, places: Places, at_hand: Mask
    ) -> Indices: ...
