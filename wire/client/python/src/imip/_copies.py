"""Copies of answers inside the process, and the mux's table that says whether each is still valid.

The mux shares a read-only table with its mids: the end of its lease, and a generation for each slot. It raises a slot's
generation before it acknowledges a clean. So a copy is checked with two loads and the clock, and a process that is
frozen holds up no clean.
"""

import os
import sys
from collections import OrderedDict
from collections.abc import Callable
from time import clock_gettime_ns
from typing import Any, NamedTuple

from ._clock import CLOCK
from ._wire import COPY_FIELD, Message

DEFAULT_BYTES = 16 << 20
_VARIABLE = "IMIP_LOCAL_CACHE_BYTES"

_FORMAT, _LEASE_WORD, _FIRST_SLOT_WORD = 1, 1, 8
# The memory that CPython needs for a copy, beside its key, header and body.
_OVERHEAD_BYTES = 480
_MAX_SLOTS_REPORTED = 4096

Key = tuple[str | bytes | None, ...]

#: Stands for a value that has not been decoded, or that each caller must get anew.
UNSET: Any = object()


class Table(NamedTuple):
    """The table of one connection."""

    words: memoryview
    #: How many nanoseconds the mux's clock may be ahead of this process's.
    skew: int
    #: The mux's DEPLOYMENT/SERVER.
    node: str

    def is_readable(self) -> bool:
        # A 32-bit process could read half of one word and half of the next value.
        return sys.maxsize > 1 << 32 and len(self.words) > _FIRST_SLOT_WORD and self.words[0] == _FORMAT


class Copy(Message):
    """An answer that may be served again while the table says so."""

    __slots__ = ("expires", "generation", "hits", "index", "rebuild", "size", "skew", "value", "was_read", "words")

    words: memoryview
    skew: int
    index: int
    generation: int
    expires: int
    size: int
    #: Hits that the mux has not been told of.
    hits: int
    was_read: bool
    #: The decoded body, if it is immutable and so can be shared.
    value: Any
    #: Otherwise, a quick way to a fresh decoded body.
    rebuild: Callable[[], Any] | None


def configured_bytes(option: int | None) -> int:
    """The bound on the copies: the option, or else the environment's, or else the default."""
    if option is not None:
        if not isinstance(option, int) or option < 0:
            raise ValueError(f"local_cache_bytes is {option!r}; give a number of bytes, or 0 for no copies")
        return option
    setting = os.environ.get(_VARIABLE, "").strip()
    if setting and not setting.isdecimal():
        raise ValueError(f"{_VARIABLE} is {setting!r}; set it to a number of bytes, or to 0 for no copies")
    return int(setting) if setting else DEFAULT_BYTES


class Copies:
    """Any thread may call `find` and `grow`, which take no lock. The rest is for whoever drives the connection."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.bytes = 0
        self._copies: OrderedDict[Key, Copy] = OrderedDict()
        self._unreported: list[Copy] = []
        self._nearly_full = limit - limit // 8
        self._seen, self._seen_count = bytearray(), 0

    def __bool__(self) -> bool:
        return bool(self._copies or self._unreported)

    def find(self, key: Key) -> Copy | None:
        """The copy under this key if it is valid now, which counts as a hit."""
        copy = self._copies.get(key)
        if copy is None:
            return None
        # The order matters. A lease that is read first and still runs afterwards was granted after every clean that is
        # confirmed by now, so a generation that is read last shows them all. Reading the clock is also a barrier
        # between the two loads on processors that would reorder them.
        words = copy.words
        lease = words[_LEASE_WORD]
        now = clock_gettime_ns(CLOCK) + copy.skew
        if now < lease and now < copy.expires and words[copy.index] == copy.generation:
            copy.hits += 1
            if copy.hits == 1:
                self._unreported.append(copy)
            return copy
        return None

    def grow(self, copy: Copy, size: int) -> bool:
        """Charges a copy for a decoded form of its body, if there is room."""
        if not copy.size or self.bytes + size > self.limit:
            return False
        copy.size += size
        self.bytes += size
        return True

    def keep(self, key: Key, answer: Message, table: Table) -> None:
        """Replaces the copy under this key with the answer, if the mux allows a copy of that."""
        if (old := self._copies.pop(key, None)) is not None:
            self._release(old)
        elif self.bytes > self._nearly_full and not self._was_seen_lately(key):
            return
        try:
            slot, generation, expires = map(int, answer.get(COPY_FIELD).split())
        except ValueError:
            return
        size = _OVERHEAD_BYTES + sum(map(sys.getsizeof, key), sys.getsizeof(answer.text)) + len(answer.body)
        if size > self.limit // 4 or not 0 <= slot < len(table.words) - _FIRST_SLOT_WORD:
            return
        # Of two fields with one key, the first counts.
        copy = Copy(answer.kind, ".", answer.text.replace("\n", f"\ncache_hit: {table.node}\n", 1), answer.body)
        copy.words, copy.skew, copy.index = table.words, table.skew, _FIRST_SLOT_WORD + slot
        copy.generation, copy.expires, copy.size = generation, expires, size
        copy.hits, copy.was_read, copy.value, copy.rebuild = 0, False, UNSET, None
        # Some room is left for `grow`.
        self._shrink_to(self.limit - self.limit // 16 - size)
        self.bytes += size
        self._copies[key] = copy

    def clear(self) -> None:
        dropped, self._copies = self._copies, OrderedDict()
        for copy in list(dropped.values()):
            copy.size = 0
        self._unreported, self.bytes = [], 0

    def reports(self) -> list[str]:
        """The fields of the `hits` messages that tell the mux what was read since the last call."""
        read, self._unreported = self._unreported, []
        reports = []
        for start in range(0, len(read), _MAX_SLOTS_REPORTED):
            count, slots = 0, []
            for copy in read[start : start + _MAX_SLOTS_REPORTED]:
                hits, copy.hits, copy.was_read = copy.hits, 0, True
                count += hits
                slots.append(str(copy.index - _FIRST_SLOT_WORD))
            reports.append(f"\ncount: {count}\nslots: {' '.join(slots)}")
        return reports

    def _was_seen_lately(self, key: Key) -> bool:
        """A doorkeeper, as in TinyLFU: what is read only once does not push out what is read often."""
        if not self._seen or self._seen_count > 2 * len(self._copies):
            self._seen, self._seen_count = bytearray(16 * len(self._copies) + 1), 0
        place = hash(key) % len(self._seen)
        if self._seen[place]:
            return True
        self._seen[place] = 1
        self._seen_count += 1
        return False

    def _shrink_to(self, size: int) -> None:
        """Evicts by the CLOCK rule: the oldest goes, unless it was read since it was last the oldest."""
        second_chances = 64
        while self.bytes > size and self._copies:
            key, copy = self._copies.popitem(last=False)
            if second_chances and (copy.was_read or copy.hits):
                second_chances -= 1
                copy.was_read = False
                self._copies[key] = copy
            else:
                self._release(copy)

    def _release(self, copy: Copy) -> None:
        self.bytes -= copy.size
        copy.size = 0
