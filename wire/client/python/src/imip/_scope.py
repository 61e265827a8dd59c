"""What a value that is being computed depends on.

A page that is built from cached parts must go when any part does. So whatever is read from a cache during a computation
adds its tags and its expiry to that computation's scope. The scope is a context variable: it is shared with the tasks
that the computation starts, and with nobody else.
"""

import contextvars
import datetime
import math
import time
from collections.abc import Collection, Iterable

from ._wire import FOREVER, MAX_TAGS, Message
from ._words import tag_list, tag_words

#: A length of time, in seconds if it is a number.
Duration = float | datetime.timedelta


class Scope:
    #: A response to a `request` that is read here limits the expiry, as a value from a `Cache` does.
    expires_with_responses = True
    #: What is being computed here, so that asking for the same again does not wait for itself.
    keys: Collection[object] = ()

    def __init__(self) -> None:
        self.parent = current_scope.get()
        #: In their encoded form. Collecting stops above MAX_TAGS, since such a value is not cached anyway.
        self.tags: set[str] = set()
        #: The earliest expiry, in seconds since the epoch.
        self.until = math.inf

    def add(self, tags: Iterable[str], until: float = math.inf) -> None:
        if len(self.tags) <= MAX_TAGS:
            self.tags.update(tags)
        if until < self.until:
            self.until = until

    def add_part(self, part: Message) -> None:
        self.add(part.get("tags").split(), cache_until(part.get("cache_until")))

    def add_response(self, response: Message) -> None:
        if self.expires_with_responses:
            self.add_part(response)
        else:
            self.add(response.get("tags").split())

    def is_computing(self, key: object) -> bool:
        return key in self.keys or (self.parent is not None and self.parent.is_computing(key))


current_scope: contextvars.ContextVar[Scope | None] = contextvars.ContextVar("imip.scope", default=None)


def tag(*tags: str | Iterable[str]) -> None:
    """Adds tags to the value that is being computed, and to every cached value that is being built from it.

    Call it in the function of a `Cache`, in a handler, or in a Django view or fragment that is cached. Elsewhere it
    does nothing, so the same code also runs uncached. A tag is any string, and an argument can be a list of them.
    """
    words = tag_words(name for given in tags for name in tag_list(given if isinstance(given, Iterable) else [given]))
    if scope := current_scope.get():
        scope.add(words)


def cache_until(field: str) -> float:
    """Reads the field. An answer without it sets no limit."""
    try:
        until = float(field) if field else math.inf
    except ValueError:
        return 0.0
    return 0.0 if math.isnan(until) else until


def in_seconds(duration: Duration, name: str) -> float:
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    if isinstance(duration, str | bytes) or not hasattr(duration, "__float__"):
        raise TypeError(f"{name} must be a number of seconds or a timedelta, not {type(duration).__name__}")
    if math.isnan(duration):
        raise ValueError(f"{name} must be a number of seconds, not NaN")
    return float(duration)


def expiry(ttl: float) -> float:
    """When something that is stored now with this time to live expires."""
    return time.time() + min(max(ttl, -1), FOREVER)
