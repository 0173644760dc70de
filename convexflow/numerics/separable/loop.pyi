from convexflow.inputs import Array, Indices
from convexflow.numerics.separable.staircase import Places

class Loop:
    time: float
    travel: float
    width: int
    is_finished: bool
    is_in_doubt: bool
    def __init__(
        self,
        levels: Array,
        knots: Array,
        w0: Array,
        lengths: Array,
        units: Array,
        place: Places,
        x: Array,
        n: int,
    ) -> None: ...
    def load(self, ids: Indices, columns: Array, target: Array, target_size: float) -> None: ...
    def begin(self, recorded: Indices, width: int) -> None: ...
    def restore(
        self, time: float, travel: float, z: Array, places: Places, values: Array
    ) -> None: ...
    def run(
        self,
        row: int,
        horizon: float,
        table: Array,
        states: Array,
        velocities: Array,
        places: Places,
        values: Array,
    ) -> int: ...
