"""Goes on trying the cleans that no mux has taken, for as long as the process lives.

It has a thread and a connection of its own, so that it outlasts the client, or the event loop, that failed.
"""

import collections
import itertools
import logging
import os
import time

from ._calls import Call, Resend
from ._clock import clock
from ._driver import start_thread
from ._errors import Code
from ._threads import BlockingChannel
from ._wire import Limits

_log = logging.getLogger("imip")

# Past these bounds, the cleans that wait become one clean of everything.
_MAX_CLEANS, _MAX_BYTES = 4096, 1 << 20
_EVERYTHING = "\ntype: *"
_BATCH = 128
# A mux without a hub puts the cleans on its disk, and says so when their timeout has passed.
_TIMEOUT, _MARGIN = 3.0, 2.0
_PAUSE = 0.2


class _Retrier:
    def __init__(self, path: str) -> None:
        self._path = path
        self._inbox: collections.deque[str] = collections.deque()
        # Only the thread touches this.
        self._pending: dict[str, None] = {}
        # Has the key 0 while the thread runs. It is claimed with `setdefault`, since a signal handler may take no lock.
        self._running: dict[int, object] = {}

    def add(self, texts: list[str]) -> None:
        self._inbox.extend(texts)
        claim = object()
        if self._running.setdefault(0, claim) is claim:
            try:
                start_thread(self._run, claim)
            except RuntimeError:
                # No thread can be started now. The next failed clean tries again.
                del self._running[0]

    def _run(self, claim: object) -> None:
        channel = None
        # Under gevent this is a greenlet, which survives a fork. The child leaves these cleans to its parent.
        pid = os.getpid()
        while pid == os.getpid():
            self._collect()
            if self._pending:
                try:
                    self._try(channel := channel or BlockingChannel(self._path, Limits(), 0))
                except OSError:
                    # The process is out of file descriptors, which may be why the cleans failed in the first place.
                    time.sleep(_PAUSE)
                continue
            del self._running[0]
            if not self._inbox or self._running.setdefault(0, claim) is not claim:
                break
        if channel:
            channel.end()

    def _collect(self) -> None:
        while self._inbox:
            self._pending[self._inbox.popleft()] = None
        if len(self._pending) > _MAX_CLEANS or sum(map(len, self._pending)) > _MAX_BYTES:
            _log.warning("too many cleans wait for the mux at %s, so everything will be cleaned", self._path)
            self._pending = {_EVERYTHING: None}
        elif _EVERYTHING in self._pending:
            self._pending = {_EVERYTHING: None}

    def _try(self, channel: BlockingChannel) -> None:
        texts = list(itertools.islice(self._pending, _BATCH))
        call = Call("cache_clean", texts, Resend.ALWAYS, clock() + _TIMEOUT)
        # With a grace, nothing more is written to a mux that has gone silent.
        call.margin, call.grace = _MARGIN, _PAUSE
        channel.block(call)
        taken = [text for text, it in zip(texts, call.all_answers(), strict=True) if it and it.code != Code.OVERLOADED]
        for text in taken:
            del self._pending[text]
        if len(taken) < len(texts):
            time.sleep(_PAUSE)


def retry_in_background(path: str, texts: list[str]) -> bool:
    """Takes the cleans over, unless no socket is named, since then no mux will ever come."""
    if path:
        _retriers.setdefault(path, _Retrier(path)).add(texts)
    return bool(path)


_retriers: dict[str, _Retrier] = {}
os.register_at_fork(after_in_child=_retriers.clear)
