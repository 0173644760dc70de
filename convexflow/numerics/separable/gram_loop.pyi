from convexflow.inputs import Array
from convexflow.numerics.separable.staircase import Places

class GramLoop:
    count: int
    time: float
    is_waiting: bool
    is_in_doubt: bool
    def __init__(
        self,
        levels: Array,
        w0: Array,
        units: Array,
        place: Places,
        T: Array,
        pending: Array,
        pivots: Array,
    ) -> None: ...
    def begin(self, knots: Array, rates: Array, scale: float) -> None: ...
    def run(self, row: int, horizon: float, table: Array, places: Places, moves: Array) -> int: ...
