"""Get-or-compute, for callers that block."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar, overload

from . import _cleans
from ._caching import K, ManyKeys, Memoized, P, T, check_callable
from ._channel import SocketPath, run, socket_path
from ._copies import UNSET, configured_bytes
from ._scope import Duration, current_scope
from ._store import (
    CLEAN_GRACE,
    DEFAULT_TIMEOUT,
    DEFAULT_TTL,
    Batch,
    Computation,
    Lifetime,
    Misses,
    Store,
    Tags,
    TurnGuard,
)
from ._threads import BlockingChannel
from ._values import Codec, Serializer
from ._wire import MAX_BODY, MAX_HEADER, MAX_TIMEOUT, Limits
from ._words import as_text, tag_words

T_co = TypeVar("T_co", covariant=True)

_scope = current_scope.get


class CachedFunction(Protocol[P, T_co]):
    """A function that `Cache.cached` has decorated."""

    def __call__(self, *args: P.args, **keywords: P.kwargs) -> T_co: ...

    def key(self, *args: P.args, **keywords: P.kwargs) -> str:
        """The key under which the result for these arguments is cached."""

    def delete(self, *args: P.args, **keywords: P.kwargs) -> int | None:
        """Deletes the result for these arguments from the cache."""


class Cache:
    """Values that are computed once for a whole deployment, and never served after a clean of them has returned.

    Keys and tags are any strings. A value that is computed from other cached values goes when any of them does. Any
    number of threads or greenlets may call it at once. Without a mux, values are computed at once and cleans raise.
    """

    def __init__(
        self,
        namespace: str,
        *,
        socket: SocketPath | None = None,
        serializer: Serializer | None = None,
        timeout: Duration = DEFAULT_TIMEOUT,
        local_cache_bytes: int | None = None,
        max_header: int = MAX_HEADER,
        max_body: int = MAX_BODY,
    ) -> None:
        """The cache of this name. It connects to `socket`, or $IMIP_SOCKET, when first used and again after a fork.

        Bytes, text and JSON values are stored as such. For anything else give a `serializer`, such as the module
        `pickle`. `timeout` is how long to wait for a value that another caller is computing, before computing it too.
        The other options are those of `Client`. Caches for which they are equal share one connection.
        """
        self._store = Store(namespace, Codec(serializer), timeout)
        self._channel = shared_channel(socket, Limits(max_header, max_body), local_cache_bytes)
        self._find, self._space = self._channel.copies.find, self._store.space

    def get_or_set(
        self,
        key: str,
        compute: Callable[[], T],
        ttl: Duration | None = DEFAULT_TTL,
        tags: Iterable[str] = (),
        stale_while_revalidate: Duration | None = None,
        stale_if_error: Duration | None = None,
    ) -> T:
        """Returns the cached value, or else calls `compute` and caches its result for `ttl` seconds (None: no end).

        One caller in the deployment computes, and the others wait for it. `compute` must read the data itself: a result
        that a clean has overtaken is not stored. `imip.tag` adds to `tags` from inside it. A result that cannot be
        stored is returned with a warning in the log.

        For `stale_while_revalidate` seconds after it has expired, others get the old value while one caller computes.
        For `stale_if_error` seconds, the old value is returned if `compute` raises. A cleaned value never is.
        """
        key = key if type(key) is str else as_text(key, "key")
        if copy := self._find((self._space, key)):
            value: T = copy.value
            if value is not UNSET and _scope() is None:
                return value
            if (value := self._store.use_copy(copy, self._channel)) is not UNSET:
                return value
        found, misses = self._read(key)
        if misses:
            with TurnGuard(self._channel, misses):
                check_callable(compute)
                lifetime, words = Lifetime(ttl, stale_while_revalidate, stale_if_error), tag_words(tags)
                found = self._compute(misses, lambda: {key: compute()}, lifetime, {key: words})
        return found[key]  # type: ignore[no-any-return]

    def get(self, key: str, default: Any = None) -> Any:
        """Returns the cached value, or else `default`. It neither computes nor waits for another caller."""
        key = as_text(key, "key")
        if (value := self._store.read_copy(self._channel, key)) is not UNSET:
            return value
        return run(self._store.peek(self._channel, [key])).get(key, default)

    def get_many(
        self,
        keys: Iterable[K],
        compute: Callable[[list[K]], Mapping[K, T]] | None = None,
        ttl: Duration | None = DEFAULT_TTL,
        tags: Tags = (),
        stale_while_revalidate: Duration | None = None,
        stale_if_error: Duration | None = None,
    ) -> dict[K, T]:
        """Returns a dict of the values for many keys, which are all asked for at once.

        Without `compute`, it holds those that are cached. Otherwise `compute` gets a list of up to 1,000 missing keys
        and returns a dict, whose values are cached as by `get_or_set`. Keys that it leaves out are left out. `tags` may
        be a function of a key. What `imip.tag` adds applies to all the values of that call.
        """
        many = ManyKeys(keys, tags)
        if compute is None:
            return many.result(run(self._store.peek(self._channel, many.texts)))
        check_callable(compute)

        def compute_some(texts: list[str]) -> dict[str, T]:
            return many.computed(compute(many.as_given(texts)), texts)

        lifetime = Lifetime(ttl, stale_while_revalidate, stale_if_error)
        batch = Batch(self._store, self._channel, many.texts)
        while misses := run(batch.next_misses()):
            with TurnGuard(self._channel, misses):
                some = functools.partial(compute_some, list(misses))
                batch.found |= self._compute(misses, some, lifetime, many.tags_of(misses))
        return many.result(batch.found)

    @overload
    def cached(self, ttl: Callable[P, T], /) -> CachedFunction[P, T]: ...

    @overload
    def cached(
        self,
        ttl: Duration | None = ...,
        tags: Tags = ...,
        *,
        key: Callable[..., object] | None = ...,
        stale_while_revalidate: Duration | None = ...,
        stale_if_error: Duration | None = ...,
    ) -> Callable[[Callable[P, T]], CachedFunction[P, T]]: ...

    def cached(
        self,
        ttl: Any = DEFAULT_TTL,
        tags: Tags = (),
        *,
        key: Callable[..., object] | None = None,
        stale_while_revalidate: Duration | None = None,
        stale_if_error: Duration | None = None,
    ) -> Any:
        """A decorator that caches a function's results as `get_or_set` does, keyed by its name and its arguments.

        Arguments can be numbers, text, dates, enums, dataclasses and collections of such. For others, give `key`: a
        function of the same arguments that returns such. `tags` may be a function of them too. The decorated function
        gains `delete` and `key`, which take its arguments.
        """
        if callable(ttl):
            return self.cached()(ttl)
        lifetime = Lifetime(ttl, stale_while_revalidate, stale_if_error)

        def decorate(function: Callable[P, T]) -> object:
            if inspect.iscoroutinefunction(function):
                raise TypeError(f"{function.__qualname__} is async, so it needs the `cached` of an AsyncCache")
            memoized = Memoized(function, key, tags, lifetime, (self._channel.path, self._store.namespace))

            def wrapper(*args: P.args, **keywords: P.kwargs) -> object:
                name = memoized.try_key(args, keywords)
                if name is None:
                    return function(*args, **keywords)
                if (value := self._store.read_copy(self._channel, name)) is not UNSET:
                    return value
                found, misses = self._read(name)
                if misses:
                    with TurnGuard(self._channel, misses):
                        words = {name: memoized.tags_of(args, keywords)}
                        found = self._compute(misses, lambda: {name: function(*args, **keywords)}, lifetime, words)
                return found[name]

            return memoized.finish(wrapper, self.delete)

        return decorate

    def delete(self, *keys: str, timeout: Duration = MAX_TIMEOUT) -> int | None:
        """Drops these keys, and all that was computed from them, everywhere. It returns and raises as `clean` does."""
        return self._clean(self._store.patterns(self._channel, keys), timeout)

    def clean(
        self, tags: Iterable[str] = (), *, keys: Iterable[str] = (), timeout: Duration = MAX_TIMEOUT
    ) -> int | None:
        """Drops whatever has any of these tags, in any namespace, and these keys. Change the data first.

        It returns once that is confirmed, with the number of copies dropped. Otherwise it raises an `Error`:
        `CleanNotKept` if there is no mux, in which case this process goes on trying.
        """
        return self._clean(self._store.patterns(self._channel, keys, tags), timeout)

    def clear(self, *, timeout: Duration = MAX_TIMEOUT) -> int | None:
        """Drops all of this namespace, and all that was computed from it. It returns and raises as `clean` does."""
        return self._clean(self._store.pattern_of_all(self._channel), timeout)

    @contextlib.contextmanager
    def changing(
        self, tags: Iterable[str] = (), *, keys: Iterable[str] = (), timeout: Duration = MAX_TIMEOUT
    ) -> Iterator[None]:
        """A block in which the data changes. It announces a clean first, and cleans at the end as `clean` does.

        So the clean is not lost if the process dies just after its commit. It also cleans after an exception. If
        announcing fails, it logs a warning and the block runs anyway. `timeout` is how long the block may take, up
        to 600 s.
        """
        texts = self._store.patterns(self._channel, keys, tags, is_announced=True)
        with _cleans.Change(self._channel, texts, timeout, CLEAN_GRACE):
            yield

    def _read(self, key: str) -> tuple[dict[str, Any], Misses]:
        """Does what `Store.read` does for a key that has no copy. A plain hit takes no coroutine, which is quicker."""
        store, channel = self._store, self._channel
        if _scope() is not None:
            return run(store.read(channel, [key]))
        channel.block(call := store.new_lookup(key))
        if not call.error and (answer := call.answer()).kind == "response":
            try:
                return {key: store.codec.value_of(answer)}, {}
            except Exception:
                # `decode_answers` meets the same error, and deals with it.
                pass
        return run(store.decode_answers(channel, [key], call.all_answers()))

    def _clean(self, texts: list[str], timeout: Duration) -> int | None:
        return run(_cleans.clean(self._channel, texts, timeout, CLEAN_GRACE))

    def _compute(
        self, misses: Misses, compute: Callable[[], dict[str, T]], lifetime: Lifetime, tags: Mapping[str, Sequence[str]]
    ) -> dict[str, T]:
        return compute_and_fill(Computation(self._store, self._channel, misses, lifetime), compute, tags)


def compute_and_fill(
    work: Computation, compute: Callable[[], dict[str, T]], tags: Mapping[str, Sequence[str]]
) -> dict[str, T]:
    # This is not a coroutine that `AsyncCache` could share, since one would turn a StopIteration into a RuntimeError.
    try:
        with work.computing:
            values = compute()
    except Exception:
        if (stale := run(work.raised(tags))) is not None:
            return stale
        raise
    run(work.returned(values, tags))
    return values


def shared_channel(socket: SocketPath | None, limits: Limits, local_cache_bytes: int | None) -> BlockingChannel:
    """The process's one channel with these options."""
    options = socket_path(socket), limits, configured_bytes(local_cache_bytes)
    return _channels.get(options) or _channels.setdefault(options, BlockingChannel(*options))


_channels: dict[tuple[str, Limits, int], BlockingChannel] = {}
