"""What a thread or task has missed and not yet set.

A `set` that follows a miss is a fill, so the miss takes a turn and the `set` replies to it. The mux drops the fill if a
clean came between. Forgetting a miss would turn its `set` into a write, which could store stale data, so a miss is
remembered until its `set`, a hit, or the end of the request.
"""

import contextvars
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .. import _fills
from .._channel import Channel
from .._clock import clock
from .._scope import Scope, current_scope
from .._warnings import warn
from .._wire import MAX_TAGS, MAX_TIMEOUT, Message

_MAX_MISSES = 2048
_MAX_PARTS = 4096
_FILTER_BYTES = 128 << 10

#: A channel, a namespace and a key.
Name = tuple[Channel, bytes, str]


class ReadLog(Scope):
    """The parts that were read while misses were open, in order. A fill is built from those that follow its miss."""

    def __init__(self) -> None:
        super().__init__()
        self._positions = itertools.count(1)
        self._parts: dict[tuple[tuple[str, ...], float], int] = {}
        # Parts before this position have been forgotten.
        self._floor = 0

    def mark(self) -> int:
        return next(self._positions)

    def add(self, tags: Iterable[str], until: float = math.inf, position: int = 0) -> None:
        part = tuple(tags), until
        if len(self._parts) >= _MAX_PARTS:
            self._floor, self._parts = self.mark(), {}
        self._parts[part] = max(position or self.mark(), self._parts.get(part, 0))
        if self.parent:
            self.parent.add(*part)

    def since(self, position: int) -> tuple[set[str], float] | None:
        """The tags and the earliest expiry of the parts after a position, or None if they are not all known."""
        tags: set[str] = set()
        until, scope = math.inf, current_scope.get()
        # A computation that has begun since then has not yet told the read log what it has read.
        while scope is not self:
            if scope is None:
                return None
            tags, until = tags | scope.tags, min(until, scope.until)
            scope = scope.parent
        for (part_tags, part_until), at in list(self._parts.items()):
            if at > position and len(tags) <= MAX_TAGS:
                tags.update(part_tags)
                until = min(until, part_until)
        return (tags, until) if position > self._floor else None


class Miss(NamedTuple):
    #: None if the cache was down at that time.
    turn: Message | None
    read_log: ReadLog
    position: int
    time: float
    #: The random key that the turn is for, if the real key was not known at the time of the miss.
    witness: str
    #: The data may be older than the turn, so the fill is to be dropped.
    is_unsafe: bool

    @property
    def has_expired(self) -> bool:
        return clock() - self.time > MAX_TIMEOUT


class OpenMisses(NamedTuple):
    """The open misses of a thread or task.

    A task shares this with the tasks that it starts, so it is replaced and never changed in place. Otherwise one task
    could store old data with the turn of another task's later miss.
    """

    misses: Mapping[Name, Miss]
    #: A Bloom filter of the misses for which there was no room, or None before the first of those.
    overflow: bytearray | None = None


current_misses: contextvars.ContextVar[OpenMisses | None] = contextvars.ContextVar("imip.misses", default=None)


def open_miss(name: Name) -> Miss | None:
    state = current_misses.get()
    return state.misses.get(name) if state else None


def open_names() -> list[Name]:
    return list(state.misses) if (state := current_misses.get()) else []


def may_have_been_missed(name: Name) -> bool:
    """Whether the key is among the misses for which there was no room."""
    overflow = (state := current_misses.get()) and state.overflow
    return bool(overflow and all(overflow[index] & bit for index, bit in _bits(name)))


def remember(turns: Mapping[Name, Message | None], *, witness: str = "", is_unsafe: bool) -> None:
    """Records misses that happened together. Of two misses of a key the first counts, as the data may be that old."""
    state, read_log, now = current_misses.get() or OpenMisses({}), current_scope.get(), clock()
    if not isinstance(read_log, ReadLog):
        current_scope.set(read_log := ReadLog())
    misses, overflow, position = dict(state.misses), state.overflow, read_log.mark()
    unused: list[tuple[Name, Message | None]] = []
    for name, turn in turns.items():
        earlier = misses.get(name)
        if earlier and not earlier.has_expired:
            unused.append((name, turn))
        else:
            misses.pop(name, None)
            misses[name] = Miss(turn, read_log, position, now, witness, is_unsafe)
    if len(misses) > _MAX_MISSES:
        fix = "outside requests, call cache.close() after each job"
        warn("over %d keys were missed and not set, so setting the oldest only deletes them; %s", _MAX_MISSES, fix)
        overflow = overflow or bytearray(_FILTER_BYTES)
        for name in list(misses)[: len(misses) - _MAX_MISSES * 3 // 4]:
            unused.append((name, misses.pop(name).turn))
            for index, bit in _bits(name):
                overflow[index] |= bit
    current_misses.set(OpenMisses(misses, overflow))
    _give_back(unused)


def take(names: Iterable[Name]) -> dict[Name, Miss]:
    """Removes the open misses among these and returns them. The caller must reply to their turns."""
    state = current_misses.get()
    taken = {name: state.misses[name] for name in names if name in state.misses} if state else {}
    if state and taken:
        rest = dict(state.misses)
        for name in taken:
            del rest[name]
        current_misses.set(OpenMisses(rest, state.overflow) if rest or state.overflow else None)
    return taken


def forget(names: Iterable[Name] | None = None) -> None:
    """Gives up these misses, or all."""
    if state := current_misses.get():
        _give_back([(name, miss.turn) for name, miss in take(state.misses if names is None else names).items()])
        if names is None:
            current_misses.set(None)
    end_read_log_if_unused()


def end_read_log_if_unused() -> None:
    state, scope = current_misses.get(), current_scope.get()
    if isinstance(scope, ReadLog) and not (state and state.misses):
        current_scope.set(scope.parent)


def _give_back(turns: list[tuple[Name, Message | None]]) -> None:
    for channel in {name[0] for name, _ in turns}:
        _fills.give_back(channel, [turn for name, turn in turns if name[0] is channel])


def _bits(name: Name) -> list[tuple[int, int]]:
    places = (hash((name, salt)) % (_FILTER_BYTES * 8) for salt in "ab")
    return [(place >> 3, 1 << (place & 7)) for place in places]
