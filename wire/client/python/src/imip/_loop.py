"""The channel for asyncio: the event loop watches the socket."""

import asyncio
import math
import os
from collections.abc import Awaitable, Callable
from typing import Any

from ._calls import Wait, Watch
from ._channel import Channel, Command, Mutex, T
from ._clock import clock
from ._connection import Connection
from ._errors import Error
from ._session import Session
from ._wire import FOREVER, Limits

_CALLS_IN_A_ROW = 256


class _Ready:
    # Awaiting an empty iterator costs less than awaiting a coroutine.
    __await__: Any = ().__iter__


_READY = _Ready()


class LoopChannel(Channel):
    def __init__(self, path: str, limits: Limits, local_cache_bytes: int) -> None:
        super().__init__(path, limits, local_cache_bytes)
        self.loop = asyncio.get_running_loop()
        self._connection = Connection(self.session, self._unwatch)
        self._reading: int | None = None
        self._is_writing = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._calls_in_a_row = 0
        self._keeper: asyncio.Task[None] | None = None

    @property
    def is_inherited(self) -> bool:
        """Whether this is a forked child. It must not even stop watching, since the parent shares the poller."""
        if self._connection.pid != os.getpid():
            self._connection.abandon()
        return self._connection.is_abandoned

    def yield_sometimes(self) -> Awaitable[object]:
        """Yields to the loop now and then. A task that has only hits inside the process would starve the others."""
        self._calls_in_a_row = (self._calls_in_a_row + 1) % _CALLS_IN_A_ROW
        return _READY if self._calls_in_a_row else asyncio.sleep(0)

    async def wait(self, wait: Wait) -> None:
        if self.is_inherited:
            return wait.finish(Error("this client belongs to the process that made it; connect anew after a fork"))
        self.session.submit(wait, clock())
        self._step(False)
        if wait.is_done:
            return
        done = self.loop.create_future()
        wait.wake = lambda: None if done.done() else done.set_result(None)
        try:
            await done
        except BaseException:
            self.post(lambda session: session.withdraw(wait))
            raise

    def post(self, command: Command) -> None:
        if not self.is_inherited and not self.loop.is_closed():
            command(self.session)
            self._step(False)

    def end(self) -> None:
        if self.loop.is_closed():
            self._connection.shut_down()
            self._connection.abandon()
        self.post(Session.close)

    def pin(self) -> None:
        super().pin()
        self._keeper = self._keeper or self.loop.create_task(self._end_with_the_loop())

    async def _end_with_the_loop(self) -> None:
        """Closes the connection when `asyncio.run` ends and cancels this, so that the mux stops sending requests."""
        try:
            await self.wait(Watch(lambda _: False))
        finally:
            self.end()

    def new_mutex(self) -> Mutex:
        return _Mutex()

    async def run_blocking(self, function: Callable[[], T]) -> T:
        return await asyncio.to_thread(function)

    def _step(self, is_readable: bool) -> None:
        connection, session, loop = self._connection, self.session, self.loop
        if connection.is_abandoned:
            return
        now = clock()
        connection.step(now, is_readable=is_readable)
        if connection.socket:
            if self._reading is None:
                self._reading = connection.socket.fileno()
                loop.add_reader(self._reading, self._step, True)
            if self._is_writing != bool(session.exchange.output):
                self._is_writing = not self._is_writing
                if self._is_writing:
                    loop.add_writer(self._reading, self._step, False)
                else:
                    loop.remove_writer(self._reading)
        if (wake_at := session.wake_at) < self._timer_at or session.is_closed:
            if self._timer:
                self._timer.cancel()
            if not session.is_closed:
                self._timer, self._timer_at = loop.call_later(min(wake_at - now, FOREVER), self._on_timer), wake_at

    def _on_timer(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._step(False)

    def _unwatch(self) -> None:
        if self._reading is not None:
            self.loop.remove_reader(self._reading)
            self.loop.remove_writer(self._reading)
        self._reading, self._is_writing = None, False


class _Mutex:
    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        # The holder and the waiters. `Lock.locked` is false while the lock passes from one to the next.
        self._users = 0

    async def acquire(self, timeout: float) -> bool:
        self._users += 1
        try:
            # With a timeout of 0, `wait_for` would not even take a free lock.
            return await asyncio.wait_for(self._lock.acquire(), min(timeout, FOREVER) if self._users > 1 else None)
        except BaseException as error:
            self._users -= 1
            if isinstance(error, asyncio.TimeoutError):
                return False
            raise

    def release(self) -> None:
        self._users -= 1
        self._lock.release()
