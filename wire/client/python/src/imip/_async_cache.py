"""Get-or-compute, for asyncio."""

import asyncio
import contextlib
import functools
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from typing import Any, Protocol, overload

from . import _cleans
from ._cache import Cache, T_co
from ._caching import K, ManyKeys, Memoized, P, T, check_callable
from ._channel import SocketPath, socket_path
from ._copies import UNSET, configured_bytes
from ._docs import documented_as
from ._loop import LoopChannel
from ._scope import Duration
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
from ._values import Codec, Serializer
from ._wire import MAX_BODY, MAX_HEADER, MAX_TIMEOUT, Limits
from ._words import as_text, tag_words

_Options = tuple[str, Limits, int]


class AsyncCachedFunction(Protocol[P, T_co]):
    """A function that `AsyncCache.cached` has decorated."""

    def __call__(self, *args: P.args, **keywords: P.kwargs) -> Coroutine[Any, Any, T_co]: ...

    def key(self, *args: P.args, **keywords: P.kwargs) -> str:
        """The key under which the result for these arguments is cached."""

    async def delete(self, *args: P.args, **keywords: P.kwargs) -> int | None:
        """Deletes the result for these arguments from the cache."""


class AsyncCache:
    """Values that are computed once for a whole deployment, and never served after a clean of them has returned.

    It is `Cache` for asyncio, and shares its entries. The functions that it is given may be async or not. It can be
    made before there is an event loop, and has a connection for each loop that uses it.
    """

    @documented_as(Cache.__init__)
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
        self._store = Store(namespace, Codec(serializer), timeout)
        self._options = socket_path(socket), Limits(max_header, max_body), configured_bytes(local_cache_bytes)
        # Hits use this channel's copies, which are valid in any loop. Asking for the running loop is a system call.
        self._last_channel: LoopChannel | None = None

    @documented_as(Cache.get_or_set)
    async def get_or_set(
        self,
        key: str,
        compute: Callable[[], Awaitable[T]] | Callable[[], T],
        ttl: Duration | None = DEFAULT_TTL,
        tags: Iterable[str] = (),
        stale_while_revalidate: Duration | None = None,
        stale_if_error: Duration | None = None,
    ) -> T:
        key = key if type(key) is str else as_text(key, "key")
        value: T = await self._read_copy(key)
        if value is not UNSET:
            return value
        check_callable(compute)
        lifetime = Lifetime(ttl, stale_while_revalidate, stale_if_error)
        return await self._get_or_set(key, compute, lifetime, tag_words(tags))  # type: ignore[no-any-return]

    @documented_as(Cache.get)
    async def get(self, key: str, default: Any = None) -> Any:
        key = as_text(key, "key")
        if (value := await self._read_copy(key)) is not UNSET:
            return value
        return (await self._store.peek(self._channel(), [key])).get(key, default)

    @documented_as(Cache.get_many)
    async def get_many(
        self,
        keys: Iterable[K],
        compute: Callable[[list[K]], Awaitable[Mapping[K, T]] | Mapping[K, T]] | None = None,
        ttl: Duration | None = DEFAULT_TTL,
        tags: Tags = (),
        stale_while_revalidate: Duration | None = None,
        stale_if_error: Duration | None = None,
    ) -> dict[K, T]:
        many, channel = ManyKeys(keys, tags), self._channel()
        await channel.yield_sometimes()
        if compute is None:
            return many.result(await self._store.peek(channel, many.texts))
        check_callable(compute)

        async def compute_some(texts: list[str]) -> dict[str, T]:
            return many.computed(await _result_of(compute(many.as_given(texts))), texts)

        lifetime, batch = Lifetime(ttl, stale_while_revalidate, stale_if_error), Batch(self._store, channel, many.texts)
        while misses := await batch.next_misses():
            with TurnGuard(channel, misses):
                some = functools.partial(compute_some, list(misses))
                batch.found |= await self._compute(channel, misses, some, lifetime, many.tags_of(misses))
        return many.result(batch.found)

    @overload
    def cached(self, ttl: Callable[P, Awaitable[T]], /) -> AsyncCachedFunction[P, T]: ...

    @overload
    def cached(
        self,
        ttl: Duration | None = ...,
        tags: Tags = ...,
        *,
        key: Callable[..., object] | None = ...,
        stale_while_revalidate: Duration | None = ...,
        stale_if_error: Duration | None = ...,
    ) -> Callable[[Callable[P, Awaitable[T]]], AsyncCachedFunction[P, T]]: ...

    @documented_as(Cache.cached)
    def cached(
        self,
        ttl: Any = DEFAULT_TTL,
        tags: Tags = (),
        *,
        key: Callable[..., object] | None = None,
        stale_while_revalidate: Duration | None = None,
        stale_if_error: Duration | None = None,
    ) -> Any:
        if callable(ttl):
            return self.cached()(ttl)
        lifetime = Lifetime(ttl, stale_while_revalidate, stale_if_error)

        def decorate(function: Callable[P, object]) -> object:
            memoized = Memoized(function, key, tags, lifetime, (self._options[0], self._store.namespace))

            async def wrapper(*args: P.args, **keywords: P.kwargs) -> object:
                name = memoized.try_key(args, keywords)
                if name is None:
                    return await _result_of(function(*args, **keywords))
                if (value := await self._read_copy(name)) is not UNSET:
                    return value
                compute = functools.partial(function, *args, **keywords)
                return await self._get_or_set(name, compute, lifetime, memoized.tags_of(args, keywords))

            return memoized.finish(wrapper, self.delete)

        return decorate

    @documented_as(Cache.delete)
    async def delete(self, *keys: str, timeout: Duration = MAX_TIMEOUT) -> int | None:
        return await self.clean(keys=keys, timeout=timeout)

    @documented_as(Cache.clean)
    async def clean(
        self, tags: Iterable[str] = (), *, keys: Iterable[str] = (), timeout: Duration = MAX_TIMEOUT
    ) -> int | None:
        channel = self._channel()
        return await _cleans.clean(channel, self._store.patterns(channel, keys, tags), timeout, CLEAN_GRACE)

    @documented_as(Cache.clear)
    async def clear(self, *, timeout: Duration = MAX_TIMEOUT) -> int | None:
        channel = self._channel()
        return await _cleans.clean(channel, self._store.pattern_of_all(channel), timeout, CLEAN_GRACE)

    @contextlib.asynccontextmanager
    @documented_as(Cache.changing)
    async def changing(
        self, tags: Iterable[str] = (), *, keys: Iterable[str] = (), timeout: Duration = MAX_TIMEOUT
    ) -> AsyncIterator[None]:
        channel = self._channel()
        texts = self._store.patterns(channel, keys, tags, is_announced=True)
        async with _cleans.Change(channel, texts, timeout, CLEAN_GRACE):
            yield

    def _channel(self) -> LoopChannel:
        place = asyncio.get_running_loop(), self._options
        channel = _channels.get(place)
        if channel is None or channel.is_inherited:
            for other, old in list(_channels.items()):
                if old.loop.is_closed():
                    _channels.pop(other, None)
                    old.end()
            channel = _channels[place] = LoopChannel(*self._options)
        self._last_channel = channel
        return channel

    async def _read_copy(self, key: str) -> Any:
        """The value of a valid copy inside the process, or else UNSET."""
        if (channel := self._last_channel) is None:
            return UNSET
        await channel.yield_sometimes()
        # Only a running loop reports the hits to the mux, which would otherwise evict these entries as unused.
        return self._store.read_copy(channel, key) if channel.loop.is_running() else UNSET

    async def _get_or_set(self, key: str, compute: Callable[[], object], lifetime: Lifetime, tags: list[str]) -> Any:
        async def compute_one() -> dict[str, object]:
            return {key: await _result_of(compute())}

        channel = self._channel()
        found, misses = await self._store.read(channel, [key])
        if misses:
            with TurnGuard(channel, misses):
                found = await self._compute(channel, misses, compute_one, lifetime, {key: tags})
        return found[key]

    async def _compute(
        self,
        channel: LoopChannel,
        misses: Misses,
        compute: Callable[[], Awaitable[dict[str, T]]],
        lifetime: Lifetime,
        tags: Mapping[str, Sequence[str]],
    ) -> dict[str, T]:
        work = Computation(self._store, channel, misses, lifetime)
        try:
            with work.computing:
                values = await compute()
        except Exception:
            if (stale := await work.raised(tags)) is not None:
                return stale
            raise
        await work.returned(values, tags)
        return values


async def _result_of(outcome: object) -> object:
    return await outcome if inspect.isawaitable(outcome) else outcome


_channels: dict[tuple[asyncio.AbstractEventLoop, _Options], LoopChannel] = {}
