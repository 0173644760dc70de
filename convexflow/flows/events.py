"""From what is in use to the events of a path."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from convexflow.flows.piece import Change, Changes
from convexflow.numerics.tolerances import SAME_TIME

Labels = Sequence[Hashable] | None
_NOTHING: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Event:
    """A change of the face in use. The first event of a path is its start.

    Attributes
    ----------
    time : float
    entered, left : tuple
        What came into use and what went out of it: coordinates (by name where the data has
        names), generators, inequalities or vertices; on a matrix set, the positions of
        eigenvalues or singular values. Both are empty where the set gives no way to tell.
    loss : float
        The loss just after.
    rank : int or None
        The rank of x just after, on a matrix set.
    """

    time: float
    entered: tuple[Hashable, ...]
    left: tuple[Hashable, ...]
    loss: float
    rank: int | None = None


class EventLog:
    """The events so far, and their `times`. `labels` are those of the coordinates."""

    def __init__(self, labels: Labels) -> None:
        self.times: list[float] = []
        self._labels = labels
        self._entries: list[Event | Changes] = []
        # What was in use before the last event, and what is since.
        self._before = self._used = _NOTHING

    def add(self, changes: Sequence[Change] | Changes) -> None:
        if not isinstance(changes, list | tuple):
            assert isinstance(changes, Changes)
            self._entries.append(changes)
            self.times += changes.times
            return
        for change in changes:
            times, time = self.times, change.time
            is_tied = bool(times) and time <= times[-1] * (1 + SAME_TIME)
            # Each list changes in one assignment, so that an interrupt finds it whole.
            tail, before = slice(len(times), None), self._used
            if is_tied or change.replaces:
                tail, before = slice(-1, None), self._before
                time = times[-1] if is_tied else time
            used = before if change.used is None else change.used
            if change.is_jump or used != before or not time:
                self._entries[tail] = [_event(change, time, before, used, self._labels)]
                times[tail], self._before, self._used = [time], before, used
            else:
                self._entries[tail], times[tail], self._used = [], [], before

    def first(self, count: int) -> Iterable[Event]:
        """Return the first `count` events, which are listed only when they are read."""
        return _Events(self._entries[:count], count, self._labels)


@dataclass(frozen=True)
class _Events:
    entries: list[Event | Changes]
    count: int
    labels: Labels

    def __iter__(self) -> Iterator[Event]:
        return islice(self._all(), self.count)

    def _all(self) -> Iterator[Event]:
        for entry in self.entries:
            if isinstance(entry, Event):
                yield entry
            else:
                yield from (_event(c, c.time, _NOTHING, _NOTHING, self.labels) for c in entry)


def _event(
    change: Change, time: float, before: frozenset[int], used: frozenset[int], labels: Labels
) -> Event:
    entered, left, names = change.entered, change.left, change.names
    if used is not before:
        entered, left = (used - before).union(entered), (before - used).union(left)
    if names is None:
        return Event(time, _named(entered, labels), _named(left, labels), change.loss, change.rank)
    return Event(time, names(entered), names(left), change.loss, change.rank)


def _named(indices: Collection[int], labels: Labels) -> tuple[Hashable, ...]:
    return tuple(sorted(indices) if labels is None else (labels[i] for i in sorted(indices)))
