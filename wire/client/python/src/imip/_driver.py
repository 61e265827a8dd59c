"""Drives a connection for callers that block.

One thread at a time is the *leader*, and only it touches the session. A caller that finds no leader becomes it, so a
lone caller writes and reads the socket itself. Other callers leave their calls in an inbox and sleep. A helper thread
leads when work is left over, and ends when there is none.

Nobody ever waits for a lock around the session, and each handover is one atomic operation on a dict or a deque. That is
what makes this safe in signal handlers and under exceptions such as KeyboardInterrupt. Threads, locks and `poll` are
looked up when they are used, so that gevent's take their place even if it patches after this module was imported.
"""

import _thread
import collections
import contextlib
import os
import select
import sys
import threading
from collections.abc import Callable

from ._calls import Call, Wait
from ._channel import Command
from ._clock import clock
from ._connection import Connection
from ._errors import Closed, Code, Failure
from ._session import Session

# A sleeping thread wakes this often, in case an exception has made the leader leave without waking it.
_RECHECK_INTERVAL = 1.0
_LONGEST_POLL = 3600.0
# How long a lone caller polls for its answer before it starts running the session's timers.
_FIRST_POLL = 0.01


def start_thread(function: Callable[..., object], *args: object) -> None:
    """Unlike `Thread.start`, this does not wait, which a finalizer or gevent's hub may not."""
    start = _thread.start_new_thread
    if (monkey := sys.modules.get("gevent.monkey")) and _thread.get_native_id() != os.getpid():
        # This is a real thread, as in gevent's pool. A greenlet that it started would stop whenever the thread is idle.
        start = monkey.get_original("_thread", "start_new_thread")
    start(function, args)


class _WakeupPipe:
    """Wakes the leader from `poll`. The pipe is closed when the last thread lets go, so none writes to a reused one."""

    def __init__(self) -> None:
        self._close, self._ends = os.close, os.pipe()
        self.descriptor = self._ends[0]
        for end in self._ends:
            os.set_blocking(end, False)

    def __del__(self) -> None:
        for end in getattr(self, "_ends", ()):
            self._close(end)

    def wake(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self._ends[1], b".")

    def clear(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(self.descriptor, 4096)


class Driver:
    def __init__(self, session: Session) -> None:
        self.session, self.connection = session, Connection(session)
        self._inbox: collections.deque[Wait | Command] = collections.deque()
        # Each holds at most one item, under the key 0, which `setdefault` claims: the leader's thread id, and the lock
        # on which the helper sleeps.
        self.leader: dict[int, int] = {}
        self._helper: dict[int, threading.Lock] = {}
        self._wakeup: _WakeupPipe | None = _WakeupPipe()
        self._poller = select.poll()
        self._polled_for: object = None
        self._is_stepping = False
        self._main_thread, self._has_other_threads = threading.main_thread().ident, False

    def is_led_by_this_thread(self) -> bool:
        """Whether this is a signal handler or a finalizer that has interrupted the leader."""
        return self.leader.get(0) == _thread.get_ident()

    def wait(self, wait: Wait) -> None:
        try:
            if not (self._may_lead() and self._lead(wait)):
                self._follow(wait)
        except BaseException:
            self.post(lambda session: session.withdraw(wait))
            raise

    def post(self, command: Command) -> None:
        if self.connection.is_abandoned:
            return
        self._inbox.append(command)
        if self.is_led_by_this_thread() or not (self._may_lead() and self._lead(None)):
            self._wake_leader()

    def _may_lead(self) -> bool:
        """The main thread never leads for other threads, since a signal handler can stop it for any length of time."""
        if _thread.get_ident() != self._main_thread:
            self._has_other_threads = True
        elif self._has_other_threads:
            return False
        return not self.session.is_pinned

    def _lead(self, wait: Wait | None, *, is_helper: bool = False) -> bool:
        """Drives the connection until the wait is done, or once without one. Returns False if another thread leads."""
        me, leader, session = _thread.get_ident(), self.leader, self.session
        try:
            if leader.setdefault(0, me) != me:
                return False
            if type(wait) is Call and self._call_alone(wait):
                return True
            if wait:
                self._inbox.append(wait)
            self._step(is_helper)
            while (not wait.is_done if wait else is_helper and session.is_busy) and not self.connection.is_abandoned:
                self._step(self._sleep(min(max(session.wake_at - clock(), 0), _LONGEST_POLL)))
        finally:
            # There is no call between the test and the deletion, so no signal handler can run there.
            if 0 in leader and leader[0] == me:
                del leader[0]
                if not is_helper and (
                    self._inbox or session.is_busy or (not self._helper and session.exchange.table and session.copies)
                ):
                    self._wake_helper()
        if wait and not wait.is_done:
            wait.finish(Closed())
        return True

    def _call_alone(self, call: Call) -> bool:
        """The usual case in the fewest steps: write, poll, read. Returns whether that has ended the call."""
        connection, socket = self.connection, self.connection.socket
        if self._inbox or self._is_stepping or call.number or not socket:
            return False
        self._is_stepping = True
        if self.session.submit_alone(call, clock()) and connection.write(socket):
            self._is_stepping = False
            if self._sleep(_FIRST_POLL):
                self._is_stepping = True
                connection.read(socket)
        self._is_stepping = False
        if call.is_done:
            return True
        self.session.watch_for_silence(call, clock())
        return False

    def _step(self, is_readable: bool) -> None:
        session, connection, inbox = self.session, self.connection, self._inbox
        if connection.is_abandoned:
            return
        if self._is_stepping:
            # An exception has cut the last step short, and bytes may have been lost or written twice.
            connection.hang_up(is_output_known=False)
        self._is_stepping = True
        now = clock()
        while inbox:
            item = inbox[0]
            if isinstance(item, Wait):
                session.submit(item, now)
            else:
                item(session)
            inbox.popleft()
        connection.step(now, is_readable=is_readable)
        if session.is_closed:
            self._wakeup = None
        self._is_stepping = False

    def _sleep(self, longest: float) -> bool:
        """Waits for the socket or a wakeup. Returns whether there may be something to read."""
        session, socket, wakeup = self.session, self.connection.socket, self._wakeup
        if wakeup is None:
            return False
        wanted = select.poll, socket, not session.exchange.output
        # Only gevent's `poll` is a class. Its objects belong to one thread's loop, so they are not used again.
        if wanted != self._polled_for or type(select.poll) is type:
            self._poller = select.poll()
            self._poller.register(wakeup.descriptor, select.POLLIN)
            if socket:
                self._poller.register(socket.fileno(), select.POLLIN | (0 if wanted[2] else select.POLLOUT))
            self._polled_for = wanted
        ready = self._poller.poll(1000 * longest)
        if ready and (ready[0][0] == wakeup.descriptor or len(ready) > 1):
            wakeup.clear()
            return len(ready) > 1
        return bool(ready)

    def _follow(self, wait: Wait) -> None:
        gate = threading.Lock()
        gate.acquire()
        wait.wake = gate.release
        self._inbox.append(wait)
        self._wake_leader()
        while not wait.is_done:
            if (
                gate.acquire(timeout=min(max(wait.deadline - clock(), 0) + _RECHECK_INTERVAL / 4, _RECHECK_INTERVAL))
                or wait.is_done
            ):
                return
            if self.connection.is_abandoned or self.session.is_closed:
                wait.finish(Closed())
            elif not self._lead(wait) and clock() > wait.deadline + _RECHECK_INTERVAL:
                wait.finish(Failure(Code.TIMED_OUT, "another thread of this process held the connection up"))
                self.post(lambda session: session.withdraw(wait))

    def _wake_leader(self) -> None:
        """Has the inbox emptied. A leader checks it again after it has stepped down, so no item is overlooked."""
        if not self.leader:
            self._wake_helper()
        elif wakeup := self._wakeup:
            wakeup.wake()

    def _wake_helper(self) -> None:
        alarm = threading.Lock()
        alarm.acquire()
        current = self._helper.setdefault(0, alarm)
        if current is not alarm:
            with contextlib.suppress(RuntimeError):
                current.release()
            return
        try:
            start_thread(self._run_helper, alarm)
        except RuntimeError:
            # The interpreter is ending, or the process is out of threads. Followers then lead when they next wake.
            del self._helper[0]

    def _run_helper(self, alarm: threading.Lock) -> None:
        session = self.session
        while not self.connection.is_abandoned:
            self._lead(None, is_helper=True)
            if self._inbox and not self.leader:
                continue
            # While there are copies, their hits are reported even if the application does nothing else.
            if session.is_closed or not (alarm.acquire(timeout=_RECHECK_INTERVAL / 2) or session.copies):
                del self._helper[0]
                is_needed = not self.leader and (self._inbox or session.is_busy or session.copies)
                if not is_needed or self._helper.setdefault(0, alarm) is not alarm:
                    return
