"""What came of running a route."""

from dataclasses import dataclass

FINISHED = "finished"


@dataclass(frozen=True)
class Attempt:
    """A method that ran. Its `outcome` is ``"finished"``, or says how it fell short."""

    method: str
    outcome: str
