"""The client for asyncio."""

import asyncio
import contextlib
import contextvars
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping

from . import _cleans, _requests
from ._channel import SocketPath, socket_path
from ._client import Client
from ._copies import configured_bytes
from ._docs import documented_as
from ._fills import GetOrFill
from ._loop import LoopChannel
from ._offer import Job
from ._serving import Handling, Request, Response, received
from ._wire import MAX_BODY, MAX_HEADER, MAX_TIMEOUT, READ_TYPES, Body, Limits

Handler = Callable[[Request], Awaitable[Response | Body]]

_NO_BODY = b""


class AsyncClient:
    """A mid's connection to its mux. Make one with `connect`. Any number of tasks may call it at once."""

    def __init__(self, channel: LoopChannel) -> None:
        self._channel = channel
        self._find = channel.copies.find
        self._handlers: set[asyncio.Task[None]] = set()

    def __del__(self) -> None:
        channel = self._channel
        if not channel.session.is_closed and not channel.is_inherited:
            # The loop would keep the socket for as long as it runs.
            with contextlib.suppress(RuntimeError):
                channel.loop.call_soon_threadsafe(channel.end)

    @classmethod
    @documented_as(Client.__init__)
    async def connect(
        cls,
        socket: SocketPath | None = None,
        *,
        wait: float = 0,
        max_header: int = MAX_HEADER,
        max_body: int = MAX_BODY,
        local_cache_bytes: int | None = None,
    ) -> "AsyncClient":
        channel = LoopChannel(socket_path(socket), Limits(max_header, max_body), configured_bytes(local_cache_bytes))
        await _requests.connect(channel, wait)
        return cls(channel)

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    @documented_as(Client.deployment)
    def deployment(self) -> str:
        return self._channel.session.exchange.deployment

    @property
    @documented_as(Client.server)
    def server(self) -> str:
        return self._channel.session.server

    @documented_as(Client.request)
    async def request(
        self,
        type: str,
        identifier: str,
        *,
        requester: str | None = None,
        server: str | None = None,
        fields: Mapping[str, object] | None = None,
        body: Body = _NO_BODY,
        timeout: float = MAX_TIMEOUT,
        idempotent: bool = False,
    ) -> Response:
        await self._channel.yield_sometimes()
        if body is _NO_BODY and not fields and (copy := self._find((type, identifier, requester, server))):
            return received(copy)
        call = _requests.prepare(self._channel, type, identifier, requester, server, fields, body, timeout, idempotent)
        return received(await _requests.request(self._channel, call, type, identifier))

    @documented_as(Client.get_or_fill)
    async def get_or_fill(
        self,
        type: str,
        identifier: str,
        fill: Callable[[], Awaitable[Response | Body] | Response | Body],
        *,
        requester: str | None = None,
        fields: Mapping[str, object] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> Response:
        await self._channel.yield_sometimes()
        if not fields and (copy := self._find((type, identifier, requester))):
            return received(copy)
        steps = GetOrFill(self._channel, type, identifier, requester, fields)
        try:
            if cached := await steps.look_up(timeout):
                return cached
            try:
                with steps.computing:
                    outcome = await result if inspect.isawaitable(result := fill()) else result
            except Exception as error:
                if stale := await steps.raised(error):
                    return stale
                raise
            return await steps.returned(outcome)
        finally:
            steps.give_back()

    @documented_as(Client.clean)
    async def clean(
        self,
        key: str | None = None,
        *,
        type: str | None = None,
        identifier: str | None = None,
        requester: str | None = None,
        tags: Iterable[str] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> int | None:
        texts = _cleans.patterns(self._channel.limits, key, type, identifier, requester, tags)
        return await _cleans.clean(self._channel, texts, timeout)

    @documented_as(Client.clean_request)
    async def clean_request(
        self,
        type: str | Request,
        identifier: str | None = None,
        *,
        requester: str | None = None,
        server: str | None = None,
        fields: Mapping[str, object] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> int | None:
        return await _cleans.clean(self._channel, _cleans.request_pattern(type, identifier, requester, fields), timeout)

    @documented_as(Client.announce_clean)
    async def announce_clean(
        self,
        key: str | None = None,
        *,
        type: str | None = None,
        identifier: str | None = None,
        requester: str | None = None,
        tags: Iterable[str] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> None:
        texts = _cleans.patterns(self._channel.limits, key, type, identifier, requester, tags)
        await _cleans.announce(self._channel, texts, timeout)

    @contextlib.asynccontextmanager
    @documented_as(Client.changing)
    async def changing(
        self,
        key: str | None = None,
        *,
        type: str | None = None,
        identifier: str | None = None,
        requester: str | None = None,
        tags: Iterable[str] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> AsyncIterator[None]:
        texts = _cleans.patterns(self._channel.limits, key, type, identifier, requester, tags, is_announced=True)
        async with _cleans.Change(self._channel, texts, timeout):
            yield

    async def start_serving(self, handler: Handler, *, types: Iterable[str] = READ_TYPES, capacity: int = 64) -> None:
        """Answers up to `capacity` requests at once with `handler`, each in a task, and returns once the mux knows.

        The handler returns a `Response` or a body, or raises `Failure` or `Busy`. While every handler waits for another
        object, more requests are taken, so that those objects can be served too. A further call replaces this one.
        """
        context = contextvars.copy_context()

        async def handle(job: Job) -> None:
            with Handling(job, self._channel) as handling:
                handling.returned(await handler(handling.request))

        def start(job: Job) -> None:
            task = asyncio.create_task(handle(job))
            self._handlers.add(task)
            task.add_done_callback(self._handlers.discard)

        # A task factory may begin a task at once, and that must not happen in the middle of the session's step.
        loop = self._channel.loop
        await _requests.offer(self._channel, lambda job: loop.call_soon(start, job, context=context), types, capacity)

    @documented_as(Client.serve)
    async def serve(self, handler: Handler, *, types: Iterable[str] = READ_TYPES, capacity: int = 64) -> None:
        await self.start_serving(handler, types=types, capacity=capacity)
        await _requests.until_closed(self._channel)

    @documented_as(Client.drain)
    async def drain(self, timeout: float = MAX_TIMEOUT) -> None:
        try:
            await _requests.finish_serving(self._channel, timeout)
        finally:
            await self.close()

    @documented_as(Client.close)
    async def close(self) -> None:
        try:
            await _requests.close(self._channel)
        finally:
            tasks = [task for task in self._handlers if task is not asyncio.current_task()]
            for task in tasks:
                task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
