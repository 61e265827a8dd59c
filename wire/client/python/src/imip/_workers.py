"""The threads that run a blocking client's handler."""

import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable

from ._channel import Channel
from ._offer import Job
from ._serving import Handling, Request, Response
from ._wire import BUSY, Body

Handler = Callable[[Request], Response | Body]


class Workers:
    """A thread for each request in hand. Idle ones are kept, up to the capacity. Only the leader calls this."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._jobs: queue.SimpleQueue[tuple[Handler, Job] | None] = queue.SimpleQueue()
        self._threads = 0

    def start(self, handler: Handler, job: Job) -> None:
        session = self._channel.session
        needed = len(session.offer.in_hand)
        if self._threads < needed:
            try:
                threading.Thread(target=self._work, name="imip-handler", daemon=True).start()
            except RuntimeError:
                # The process may have no more threads.
                return session.finish_job(job, BUSY)
            self._threads += 1
        self._jobs.put((handler, job))
        self.shrink_to(max(needed, session.offer.service.capacity))

    def shrink_to(self, count: int) -> None:
        while self._threads > count:
            self._threads -= 1
            self._jobs.put(None)

    def _work(self) -> None:
        while item := self._jobs.get():
            # A handler that calls `sys.exit` ends its request, and not the thread that the next one counts on.
            with contextlib.suppress(BaseException):
                contextvars.Context().run(self._handle, *item)

    def _handle(self, handler: Handler, job: Job) -> None:
        with Handling(job, self._channel) as handling:
            handling.returned(handler(handling.request))
