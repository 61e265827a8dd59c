"""What a mid serves, and the requests that it has in hand. It does no I/O and reads no clock."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ._wire import Message

#: The most requests that are taken beyond the capacity.
MAX_EXTRA = 1024
_STALL = 1.0


class Job:
    """A request in hand."""

    def __init__(self, request: Message, connection_number: int) -> None:
        self.request, self.connection_number = request, connection_number
        #: One item for each call that its handler waits in: whether this very mid might be the one to answer it.
        self.waits: list[bool] = []


class Service(NamedTuple):
    capacity: int = 0
    types: tuple[str, ...] = ()
    #: Starts the handler in a thread or task, without waiting for it.
    start: Callable[[Job], object] | None = None

    def text(self, extra: int = 0) -> str:
        serves = f"\nserves: {' '.join(self.types)}" if self.types else ""
        return f"\ncapacity: {self.capacity and self.capacity + extra}{serves}"


class Offer:
    """Decides how many requests the mid takes.

    A handler may ask for objects that this same mid serves. If every handler did, they would deadlock. So while all of
    them wait, the mid takes `extra` requests beyond its capacity.
    """

    def __init__(self) -> None:
        self.service = Service()
        self.extra = 0
        self.in_hand: set[Job] = set()
        #: When `review` is next due.
        self.wake_at = math.inf

    @property
    def is_full(self) -> bool:
        return len(self.in_hand) >= (self.service.capacity and self.service.capacity + self.extra)

    @property
    def is_stuck(self) -> bool:
        """Whether handlers wait for this mid, and it can take no more to serve them."""
        return self.extra >= MAX_EXTRA and self.is_full and all(job.waits for job in list(self.in_hand))

    def review(self, now: float) -> None:
        if self.in_hand and self.is_full and all(job.waits for job in self.in_hand):
            if any(True in job.waits for job in self.in_hand):
                # The capacity grows fast, since each step takes a round trip and many requests may be queued ahead.
                self.extra, self.wake_at = min(2 * len(self.in_hand), MAX_EXTRA), math.inf
            elif now >= self.wake_at:
                # The handlers wait for other mids. Those may be waiting for this one, which shows as a stall.
                self.extra, self.wake_at = min(len(self.in_hand), MAX_EXTRA), math.inf
            elif self.wake_at == math.inf:
                self.wake_at = now + _STALL
            return
        self.wake_at = math.inf
        if self.extra:
            waiting = sum(1 for job in self.in_hand if job.waits)
            if 4 * waiting < self.extra:
                self.extra = waiting
