"""Django's cache API."""

import contextlib
import difflib
import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from asgiref.sync import sync_to_async
from django.core import signals
from django.core.cache.backends.base import DEFAULT_TIMEOUT, MEMCACHE_MAX_KEY_LENGTH, BaseCache
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

from .. import _cleans, _store
from .._cache import compute_and_fill, shared_channel
from .._channel import run
from .._copies import UNSET
from .._errors import NoMux
from .._scope import Duration, expiry, in_seconds
from .._store import Computation, Lifetime, Store, TurnGuard
from .._values import Codec, Encoded
from .._wire import MAX_BODY, MAX_HEADER, MAX_TIMEOUT, Limits
from .._words import tag_list, tag_words
from . import _misses, _pages, _transactions
from ._entries import Entries, Item
from ._transactions import open_transactions

_OPTIONS = {
    "NAMESPACE": "django",
    "SERIALIZER": pickle,
    "WAIT": _store.DEFAULT_TIMEOUT,
    "LOCAL_CACHE_BYTES": None,
    "MAX_HEADER": MAX_HEADER,
    "MAX_BODY": MAX_BODY,
}
# Django accepts these for every backend. Here the mux bounds the cache.
_IGNORED_OPTIONS = ("MAX_ENTRIES", "CULL_FREQUENCY")
_SESSION_PREFIX = "django.contrib.sessions.cache"


def _in_a_thread(name: str) -> Callable[..., Any]:
    """Django's own async methods are built from `aget` and `aset`, and would miss what the method here does."""

    async def method(self: "Cache", *args: object, **keywords: object) -> object:
        return await sync_to_async(getattr(self, name), thread_sensitive=True)(*args, **keywords)

    method.__name__, method.__doc__ = f"a{name}", f"Runs `{name}` in the thread that has the database connections."
    return method


class Cache(BaseCache):  # type: ignore[misc]
    """Keeps Django's cache in IMIP. `LOCATION` is the mux's socket, and $IMIP_SOCKET by default.

    A `set` that follows a miss of its key in the same thread or task is a fill, and is dropped if a clean came between.
    Any other `set` is a write: it cleans, then stores. Without a mux, reads miss at once, and writes and cleans raise.
    """

    def __init__(self, location: str, params: Mapping[str, Any]) -> None:
        super().__init__(params)
        options = _read_options(params.get("OPTIONS") or {})
        serializer = options["SERIALIZER"]
        serializer = import_string(serializer) if isinstance(serializer, str) else serializer
        serializer = serializer() if isinstance(serializer, type) else serializer
        self._store = Store(
            options["NAMESPACE"], Codec(serializer, stores_scalars_plain=serializer is pickle), options["WAIT"]
        )
        if isinstance(location, list | tuple):
            raise ImproperlyConfigured("LOCATION is one path: that of the socket of this server's mux")
        socket = location.removeprefix("unix://") if isinstance(location, str) else location
        limits = Limits(options["MAX_HEADER"], options["MAX_BODY"])
        self._channel = shared_channel(socket, limits, options["LOCAL_CACHE_BYTES"])
        self._entries = Entries(self._store, self._channel)

    def get(self, key: str, default: Any = None, version: int | None = None) -> Any:
        """Returns the cached value, or else `default`. After a miss, the next `set` of the key is a fill."""
        full_key = self.make_and_validate_key(key, version)
        if (value := self._read_copy(full_key)) is not UNSET:
            return value
        if found := self._entries.read([full_key]):
            return found[full_key]
        if isinstance(key, str) and key.startswith(_pages.PREFIX):
            _pages.note_miss(self._entries, key)
        return default

    async def aget(self, key: str, default: Any = None, version: int | None = None) -> Any:
        """Runs `get` in the thread that has the database connections, unless there is a copy inside the process."""
        value = self._read_copy(self.make_and_validate_key(key, version))
        return await super().aget(key, default, version) if value is UNSET else value

    def get_many(self, keys: Iterable[str], version: int | None = None) -> dict[str, Any]:
        """Returns the cached values, in one round trip. Each missing key counts as a miss, as with `get`."""
        full_keys = {key: self.make_and_validate_key(key, version) for key in keys}
        found = self._entries.read(list(dict.fromkeys(full_keys.values())))
        return {key: found[full_key] for key, full_key in full_keys.items() if full_key in found}

    def get_or_set(
        self,
        key: str,
        default: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] = (),
    ) -> Any:
        """Returns the cached value, or else caches and returns `default`, or what it returns if it is a function.

        One caller in the deployment runs the function, and the others wait for it. In a transaction nobody waits.
        """
        full_key = self.make_and_validate_key(key, version)
        if (value := self._read_copy(full_key)) is not UNSET:
            return value
        words, compute = tag_words(tags), default if callable(default) else lambda: default
        if not _misses.open_miss(self._entries.name(full_key)) and not open_transactions():
            found, misses = run(self._store.read(self._channel, [full_key]))
            if misses:
                with TurnGuard(self._channel, misses):
                    work = Computation(self._store, self._channel, misses, Lifetime(self._ttl(timeout)))
                    found = compute_and_fill(work, lambda: {full_key: compute()}, {full_key: words})
            return found[full_key]
        if found := self._entries.read([full_key]):
            return found[full_key]
        ttl, encoded = self._ttl(timeout), None
        try:
            encoded = self._store.try_to_encode(value := compute())
        finally:
            # Even if nothing is stored, the page that asked inherits the tags.
            item = Item(encoded or Encoded("bytes", b""), words, expiry(ttl))
            for miss in _misses.take([self._entries.name(full_key)]).values():
                self._entries.fill({full_key: (miss if encoded else miss._replace(is_unsafe=True), item)})
        return value

    def set(
        self,
        key: str,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] = (),
    ) -> None:
        """Stores a value, which a clean of any of its `tags` drops.

        After a miss of the key in this thread or task it is a fill: it is dropped if a clean has come since, or if 30 s
        have passed. Otherwise it is a write, which first cleans the key everywhere and raises if that is not confirmed.
        """
        full_key, item = self.make_and_validate_key(key, version), self._item(value, timeout, tags)
        is_page = isinstance(key, str) and key.startswith(_pages.PREFIX)
        if not (is_page and _pages.try_to_set(self._entries, key, full_key, item)):
            self._entries.set({full_key: item})

    def set_many(
        self,
        data: Mapping[str, Any],
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] = (),
    ) -> list[str]:
        """Sets each key as `set` does, with one clean for all the writes."""
        tags = tag_list(tags)
        self._entries.set(
            {self.make_and_validate_key(key, version): self._item(value, timeout, tags) for key, value in data.items()}
        )
        return []

    def add(
        self,
        key: str,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] = (),
    ) -> bool:
        """Stores a value unless the key has one, and returns whether it had none. Without a mux it returns False.

        After a miss of the key it is a fill. It takes effect at once even in a transaction. It is no lock: after a
        fault or an eviction, two callers both get True.
        """
        # The cache is a session's only store, so a new one holds no data from a snapshot, and must not be dropped.
        is_session = isinstance(key, str) and key.startswith(_SESSION_PREFIX)
        full_key, item = self.make_and_validate_key(key, version), self._item(value, timeout, tags)
        if is_session and (miss := _misses.open_miss(self._entries.name(full_key))) and miss.turn is None:
            # Django takes False to mean that the key is in use, and would try 10,000 others before it gave up.
            raise NoMux(f"a session cannot be stored: {self._channel.session.why_unanswered()}")
        return self._entries.add(full_key, item, is_from_database=not is_session)

    def touch(self, key: str, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        """Gives a value a new timeout, and returns whether there was one. A clean that races with it wins."""
        full_key = self.make_and_validate_key(key, version)
        if self._ttl(timeout) <= 0:
            return self.delete(key, version)
        until = expiry(self._ttl(timeout))
        return self._entries.update(full_key, lambda item: item._replace(until=until)) is not None

    def incr(self, key: str, delta: int = 1, version: int | None = None) -> Any:
        """Adds to a number, keeping its timeout and tags, and returns the sum. Raises ValueError if there is none.

        It takes effect at once even in a transaction. Callers take turns, but only while nothing fails. A clean that
        races with it wins.
        """
        codec = self._store.codec

        def add_delta(item: Item) -> Item:
            return item._replace(encoded=codec.encode(codec.decode(*item.encoded) + delta))

        if (item := self._entries.update(self.make_and_validate_key(key, version), add_delta)) is None:
            raise ValueError(f"Key '{key}' not found")
        return codec.decode(*item.encoded)

    def incr_version(self, key: str, delta: int = 1, version: int | None = None) -> int:
        """Moves a value to another version, with its timeout and its tags. Raises ValueError if there is none."""
        version = self.version if version is None else version
        old_key, new_key = (self.make_and_validate_key(key, it) for it in (version, version + delta))
        if not self._entries.move(old_key, new_key):
            raise ValueError(f"Key '{key}' not found")
        return version + delta

    def delete(self, key: str, version: int | None = None) -> bool:
        """Drops a key, and all that was built from it, as `clean` does. Returns whether it had a value."""
        full_key = self.make_and_validate_key(key, version)
        was_there = self._entries.find(full_key) is not None
        self._entries.clean(self._entries.tags_to_delete([full_key]))
        return was_there

    def delete_many(self, keys: Iterable[str], version: int | None = None) -> None:
        """Drops these keys in one clean."""
        self.clean(keys=keys, version=version)

    def clear(self) -> None:
        """Drops all of the namespace, whatever its key prefix and version, as `clean` does."""
        self._entries.clean([self._store.namespace_tag])
        # Whoever clears the cache starts afresh, as a test does. Only a page that is being rendered stays a fill.
        _misses.forget(name for name in _misses.open_names() if not _pages.belongs_to_a_page(name[2]))

    def close(self, **_: object) -> None:
        """Forgets the misses of this thread or task. Django calls it after each request. The connection stays open."""
        _end_request()

    def clean(self, tags: Iterable[str] = (), *, keys: Iterable[str] = (), version: int | None = None) -> int | None:
        """Drops whatever has any of these tags, and these keys, from every cache. Returns how many copies that were.

        It returns once that is confirmed, or raises an `imip.Error`. In a transaction it is repeated at the commit.
        """
        words = self._words(tags, keys, version)
        return self._entries.clean(words) if words else 0

    @contextlib.contextmanager
    def changing(
        self,
        tags: Iterable[str] = (),
        *,
        keys: Iterable[str] = (),
        version: int | None = None,
        timeout: Duration = MAX_TIMEOUT,
    ) -> Iterator[None]:
        """A block in which the data changes. It cleans at the end, and the cluster does if the process dies first.

        `timeout` is how long the block may take, up to 600 s.
        """
        words = self._words(tags, keys, version)
        texts = _cleans.tag_patterns(self._channel.limits, words, is_announced=True)
        with _cleans.Change(self._channel, texts, timeout, _store.CLEAN_GRACE):
            try:
                yield
            finally:
                if words and open_transactions():
                    self._entries.clean(words)

    def validate_key(self, key: str) -> None:
        """Warns, as every backend does, of a key that memcached would refuse. It works here all the same."""
        if len(key) > MEMCACHE_MAX_KEY_LENGTH or " " in key or not key.isprintable():
            super().validate_key(key)

    aadd = _in_a_thread("add")
    aclean = _in_a_thread("clean")
    adelete_many = _in_a_thread("delete_many")
    aget_many = _in_a_thread("get_many")
    aget_or_set = _in_a_thread("get_or_set")
    aincr = _in_a_thread("incr")
    aincr_version = _in_a_thread("incr_version")
    aset = _in_a_thread("set")
    aset_many = _in_a_thread("set_many")

    def _read_copy(self, full_key: str) -> Any:
        """The value of a valid copy inside the process, or else UNSET."""
        name = self._channel, self._store.space, full_key
        if _transactions.current_writes.get() is not None or _misses.open_miss(name):
            return UNSET
        return self._store.read_copy(self._channel, full_key)

    def _ttl(self, timeout: Any) -> float:
        timeout = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return math.inf if timeout is None else in_seconds(timeout, "timeout") or -1

    def _item(self, value: object, timeout: Any, tags: Iterable[str]) -> Item:
        return Item(self._store.codec.encode(value), tag_words(tags), expiry(self._ttl(timeout)))

    def _words(self, tags: Iterable[str], keys: Iterable[str], version: int | None) -> list[str]:
        full_keys = [self.make_and_validate_key(key, version) for key in ([keys] if isinstance(keys, str) else keys)]
        return tag_words(tags) + self._entries.tags_to_delete(full_keys)


def _read_options(given: Mapping[str, Any]) -> dict[str, Any]:
    for name in given:
        if name not in _OPTIONS and name not in _IGNORED_OPTIONS:
            near = difflib.get_close_matches(str(name).upper(), _OPTIONS, 1)
            fix = f"did you mean {near[0]}?" if near else f"its OPTIONS are {', '.join(_OPTIONS)}"
            raise ImproperlyConfigured(f"imip.django.Cache has no option {name!r}; {fix}")
    return {**_OPTIONS, **given}


def _end_request(**_: object) -> None:
    """Forgets this request's misses, so that the next request on the thread does not take its writes for fills."""
    _misses.forget()
    _transactions.drop_writes()


# Django closes only the backends that the request's own thread has looked up.
signals.request_finished.connect(_end_request)
