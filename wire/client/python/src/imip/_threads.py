"""The channel for callers that block: threads, greenlets and signal handlers."""

import atexit
import os
import sys
import threading
import weakref
from collections.abc import Callable

from ._calls import Call, OfferCall, Wait, Watch
from ._channel import Channel, Command, Mutex, T, run
from ._clock import clock
from ._driver import Driver
from ._errors import Closed, Code, Error, Failure
from ._session import Session
from ._wire import FOREVER, Limits

_EXIT_LINGER = 2.0


class BlockingChannel(Channel):
    """A forked child that uses it gets a connection of its own, which serves nothing and has no enrollments."""

    def __init__(self, path: str, limits: Limits, local_cache_bytes: int) -> None:
        super().__init__(path, limits, local_cache_bytes)
        self._is_ended = False
        self._drivers = {os.getpid(): Driver(self.session)}
        _channels.add(self)

    def __del__(self) -> None:
        if hasattr(self, "_drivers") and not sys.is_finalizing() and (driver := self._drivers.get(os.getpid())):
            driver.post(_close_when_flushed)

    @property
    def is_closed(self) -> bool:
        # The session may not have heard of it yet.
        return self._is_ended

    async def wait(self, wait: Wait) -> None:
        self.block(wait)

    def block(self, wait: Wait) -> None:
        # Asking for the process id also notices a fork that was made in C, behind Python's back.
        driver = self._drivers.get(os.getpid()) or self._restart_after_fork()
        if self._is_ended:
            wait.finish(Closed())
        elif driver.leader and driver.is_led_by_this_thread():
            self._block_in_signal_handler(wait)
        else:
            driver.wait(wait)
            if wait.error and self._is_ended:
                wait.error = Closed()
            elif wait.error and driver.connection.is_abandoned and isinstance(wait, Call):
                # A greenlet lives on in a forked child, where only this call is lost and the channel still works.
                wait.error = Failure(Code.LOST, "the process forked during this call, and the parent has its answer")

    def post(self, command: Command) -> None:
        if driver := self._drivers.get(os.getpid()):
            driver.post(command)

    def end(self) -> None:
        self._is_ended = True
        if driver := self._drivers.get(os.getpid()):
            driver.post(Session.close)
            driver.connection.shut_down()
        self.copies.clear()

    def pin(self) -> None:
        (self._drivers.get(os.getpid()) or self._restart_after_fork()).session.is_pinned = True

    def new_mutex(self) -> Mutex:
        return _Mutex()

    async def run_blocking(self, function: Callable[[], T]) -> T:
        return function()

    def _restart_after_fork(self) -> Driver:
        """Replaces the parent's driver. Several threads of the child may be here at once, and all get the same."""
        pid, session = os.getpid(), Session(self.path, self.copies)
        session.exchange.deployment, session.server = self.session.exchange.deployment, self.session.server
        driver = self._drivers.setdefault(pid, Driver(session))
        self.session = driver.session
        for parent in [other for other in list(self._drivers) if other != pid]:
            if inherited := self._drivers.pop(parent, None):
                inherited.connection.abandon()
        return driver

    def _block_in_signal_handler(self, wait: Wait) -> None:
        """Serves a signal handler on a second connection, since the call that it has interrupted holds the session."""
        if not isinstance(wait, Call):
            return wait.finish()
        if not wait.grace or isinstance(wait, OfferCall) or wait.kind == "enroll":
            return wait.finish(Error("a signal handler cannot do this while it interrupts a call; use another client"))
        sibling = self.new_sibling()
        try:
            run(sibling.wait(wait))
        finally:
            sibling.end()

    def _flush(self) -> None:
        driver = self._drivers.get(os.getpid())
        if driver and not self._is_ended and not driver.is_led_by_this_thread():
            driver.post(Session.report_hits)
            driver.wait(Watch(lambda session: session.is_flushed, clock() + _EXIT_LINGER))


class _Mutex:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    async def acquire(self, timeout: float) -> bool:
        return self._lock.acquire(timeout=min(max(timeout, 0), FOREVER))

    def release(self) -> None:
        self._lock.release()


def _close_when_flushed(session: Session) -> None:
    session.report_hits()
    now = clock()
    flushed = Watch(lambda session: session.is_flushed, now + _EXIT_LINGER)
    flushed.wake = session.close
    session.submit(flushed, now)


@atexit.register
def _flush_all() -> None:
    """Writes what is queued. The channels stay open, since other exit handlers may still use them."""
    for channel in list(_channels):
        channel._flush()


_channels: "weakref.WeakSet[BlockingChannel]" = weakref.WeakSet()
