"""How calls reach a session.

Each operation of this package is written once, as a coroutine over a channel. The asyncio channel suspends it while it
waits. The blocking channel blocks instead, so the coroutine never suspends, and `run` can finish it without a loop.
"""

import abc
import os
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

from ._calls import Call, Resend, Wait
from ._clock import clock
from ._connection import SOCKET_VARIABLE
from ._copies import Copies
from ._session import Session
from ._wire import FRAMING_BYTES, Limits, Message

T = TypeVar("T")

SocketPath = str | os.PathLike[str]
Command = Callable[[Session], object]


class Mutex(Protocol):
    async def acquire(self, timeout: float) -> bool: ...

    def release(self) -> None: ...


class Channel(abc.ABC):
    def __init__(self, path: str, limits: Limits, local_cache_bytes: int) -> None:
        self.limits, self.copies = limits, Copies(local_cache_bytes)
        #: A header with fewer characters than this is within the limit, even if each takes four bytes.
        self.safe_text_length = (limits.header - FRAMING_BYTES) // 4
        #: Callers may read it, but must change it through `post`.
        self.session = Session(path, self.copies)

    @property
    def path(self) -> str:
        return self.session.path

    @property
    def is_closed(self) -> bool:
        return self.session.is_closed

    def new_sibling(self) -> "Channel":
        """Another connection to the same mux, which keeps no copies. The caller must end it."""
        return type(self)(self.path, self.limits, 0)

    @abc.abstractmethod
    async def wait(self, wait: Wait) -> None:
        """Hands a wait to the session, and returns when it is done. If that is interrupted, the wait is withdrawn."""

    @abc.abstractmethod
    def post(self, command: Command) -> None:
        """Queues a command for the session, in order with other commands and waits, and returns without waiting."""

    @abc.abstractmethod
    def end(self) -> None:
        """Shuts the connection down for good. Whatever still waits gets `Closed`."""

    @abc.abstractmethod
    def new_mutex(self) -> Mutex: ...

    @abc.abstractmethod
    async def run_blocking(self, function: Callable[[], T]) -> T:
        """Calls a function that may block, such as a read from a file."""

    def pin(self) -> None:
        """Keeps the connection open and watched from now on, as serving or an enrollment requires."""
        self.session.is_pinned = True

    def new_call(self, kind: str, text: str, resend: Resend, timeout: float, body: bytes = b"") -> Call:
        self.limits.check(text, body)
        call = Call(kind, (text,), resend, clock() + timeout)
        if body:
            call.body = body
        return call

    async def ask(self, call: Call) -> Message:
        await self.wait(call)
        return call.answer()


def run(operation: Coroutine[Any, Any, T]) -> T:
    """Runs an operation on a blocking channel."""
    try:
        operation.send(None)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]
    raise AssertionError("an operation on a blocking channel has suspended")


def socket_path(socket: SocketPath | None) -> str:
    """The given path, or else the environment's, or else an empty one."""
    return os.fspath(socket or os.environ.get(SOCKET_VARIABLE, ""))
