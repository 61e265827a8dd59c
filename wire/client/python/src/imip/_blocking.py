"""The client without asyncio: the same client, on a thread of its own."""

import asyncio
import concurrent.futures
import os
import threading
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import Any, TypeVar

from ._client import MAX_BODY, MAX_HEADER, MAX_TIMEOUT, READ_TYPES, AsyncClient, SocketPath
from ._errors import Closed, Error
from ._serving import Request, Response
from ._wire import Body

T = TypeVar("T")

Handler = Callable[[Request], Response | Body]


class Client:
    """An `AsyncClient` whose calls block. Any number of threads may call it at once, but no forked process."""

    def __init__(
        self,
        socket: SocketPath | None = None,
        *,
        wait: float = 0,
        max_header: int = MAX_HEADER,
        max_body: int = MAX_BODY,
    ) -> None:
        """See `AsyncClient.connect`."""
        self._pid, self._loop = os.getpid(), asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run_loop, name="imip", daemon=True)
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._workers: concurrent.futures.ThreadPoolExecutor | None = None
        self._thread.start()
        try:
            self._client = self._run(AsyncClient.connect(socket, wait=wait, max_header=max_header, max_body=max_body))
        except BaseException:
            self._stop()
            raise

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def deployment(self) -> str:
        return self._client.deployment

    @property
    def server(self) -> str:
        return self._client.server

    def request(
        self,
        type: str,
        identifier: str,
        *,
        requester: str | None = None,
        server: str | None = None,
        fields: Mapping[str, object] | None = None,
        body: Body = b"",
        timeout: float = MAX_TIMEOUT,
        idempotent: bool = False,
    ) -> Response:
        """See `AsyncClient.request`."""
        return self._run(
            self._client.request(
                type,
                identifier,
                requester=requester,
                server=server,
                fields=fields,
                body=body,
                timeout=timeout,
                idempotent=idempotent,
            )
        )

    def clean(
        self,
        key: str | None = None,
        *,
        type: str | None = None,
        identifier: str | None = None,
        requester: str | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> None:
        """See `AsyncClient.clean`."""
        self._run(self._client.clean(key, type=type, identifier=identifier, requester=requester, timeout=timeout))

    def start_serving(self, handler: Handler, *, types: Iterable[str] = READ_TYPES, capacity: int = 16) -> None:
        """See `AsyncClient.start_serving`. The handler runs on up to `capacity` threads."""
        workers = concurrent.futures.ThreadPoolExecutor(max(capacity, 1), "imip-handler")

        async def on_a_worker(request: Request) -> Response | Body:
            return await self._loop.run_in_executor(workers, handler, request)

        self._run(self._client.start_serving(on_a_worker, types=types, capacity=capacity))
        self._workers = workers

    def serve(self, handler: Handler, *, types: Iterable[str] = READ_TYPES, capacity: int = 16) -> None:
        """`start_serving`, and then a wait until the client is closed."""
        self.start_serving(handler, types=types, capacity=capacity)
        self._closed.wait()

    def drain(self, timeout: float = MAX_TIMEOUT) -> None:
        """See `AsyncClient.drain`."""
        self._end(self._client.drain(timeout))

    def close(self) -> None:
        """See `AsyncClient.close`."""
        self._end(self._client.close())

    def _end(self, ending: Coroutine[Any, Any, None]) -> None:
        if os.getpid() != self._pid:
            # The connection is the parent's.
            return ending.close()
        try:
            self._run(ending)
        except Closed:
            pass
        finally:
            self._stop()

    def _run(self, call: Coroutine[Any, Any, T]) -> T:
        if os.getpid() != self._pid:
            call.close()
            raise Error("this client belongs to the process that made it; connect anew after a fork")
        with self._lock:
            if self._closed.is_set():
                call.close()
                raise Closed
            outcome = asyncio.run_coroutine_threadsafe(call, self._loop)
        try:
            return outcome.result()
        except concurrent.futures.CancelledError:
            raise Closed from None
        finally:
            # After Ctrl-C, the call must not go on behind the caller's back.
            outcome.cancel()

    def _stop(self) -> None:
        with self._lock:
            if not self._closed.is_set():
                self._closed.set()
                self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        if self._workers:
            self._workers.shutdown(wait=False)

    def _run_loop(self) -> None:
        self._loop.run_forever()
        # Every caller that still waits gets its answer.
        while tasks := asyncio.all_tasks(self._loop):
            for task in tasks:
                task.cancel()
            self._loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
        self._loop.run_until_complete(asyncio.sleep(0))
        self._loop.close()
