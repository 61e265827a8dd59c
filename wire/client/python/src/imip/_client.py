"""The client for asyncio."""

import asyncio
import contextlib
import math
import os
import random
import time
from collections.abc import Iterable, Mapping

from ._connection import Connection
from ._errors import Code, Error, Failure, NoMux, Unconfirmed
from ._exchange import Exchange, Resend
from ._serving import Handler, Response, answer
from ._wire import Body, Message, checked, seconds, to_bytes

MAX_TIMEOUT = 30.0
MAX_HEADER = 64 << 10
MAX_BODY = 16 << 20
READ_TYPES = ("object", "user", "ACL")

# A socket that systemd holds takes connections while there is no mux, which is worth as long a wait as a request is.
_HELLO_TIMEOUT = MAX_TIMEOUT
# How many hellos that fell into a restart of the mux are repeated beyond the caller's patience.
_MAX_REPEATED_HELLOS = 3
_MAX_CLOCK_OFFSET = 5.0
_LINGER = 5.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.25
# Enough for the references, `timeout` and `body_length`.
_FRAMING_BYTES = 128
_SEE_THE_MUX = "see that mi_mux is running, and read its log"

SocketPath = str | os.PathLike[str]


class _HungUp(NoMux):
    """The connection was taken, and closed before the welcome."""


class AsyncClient:
    """A mid's connection to its mux. Make one with `connect`. Any number of tasks may call it at once."""

    def __init__(self, socket: str, max_header: int, max_body: int) -> None:
        self._socket, self._max_header, self._max_body = socket, max_header, max_body
        self._exchange = Exchange()
        self._is_up, self._closed = asyncio.Event(), asyncio.Event()
        self._keeper: asyncio.Task[None] | None = None
        self._handler: Handler | None = None
        self._capacity, self._types = 0, ""
        self._in_hand: set[asyncio.Task[None]] = set()
        #: The names that the mux has in its certificate.
        self.deployment = self.server = ""

    @classmethod
    async def connect(
        cls,
        socket: SocketPath | None = None,
        *,
        wait: float = 0,
        max_header: int = MAX_HEADER,
        max_body: int = MAX_BODY,
    ) -> "AsyncClient":
        """Connects to the mux at `socket`, or at $IMIP_SOCKET, trying for `wait` seconds if there is none yet.

        Give it the mux's limits if they are not the defaults. A larger message fails with code 3 before it is sent.
        """
        path = os.fspath(socket or os.environ.get("IMIP_SOCKET", ""))
        if not path:
            raise NoMux("no mux is named: set IMIP_SOCKET to the path of its socket")
        client = cls(path, max_header, max_body)
        client._keeper = asyncio.create_task(client._stay_connected(await client._dial(wait)))
        return client

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def request(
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
        """Sends a request and returns its response. The identifier's first word is the deployment that is to answer.

        `idempotent` marks it as safe to carry out twice, so that it is sent again when something dies under it.
        """
        named = {"type": type, "identifier": identifier, "requester": requester, "server": server}
        header = checked(fields or {}) | checked(named | {"idempotent": "yes" if idempotent else None})
        is_repeatable = header.get("idempotent") == "yes" or header["type"] in READ_TYPES
        resend = Resend.ALWAYS if is_repeatable else Resend.IF_UNTAKEN
        message = await self._call(Message("request", header, to_bytes(body)), resend, min(timeout, MAX_TIMEOUT))
        response = Response(message.expect("response").body)
        response.fields = message.fields
        return response

    async def clean(
        self,
        key: str | None = None,
        *,
        type: str | None = None,
        identifier: str | None = None,
        requester: str | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> None:
        """Drops what matches a `key`, or a `type` with `identifier` and `requester`, from every cache in the cluster.

        It returns only once that is confirmed, and raises `Unconfirmed` if some hubs could not be reached.
        """
        pattern = checked({"key": key, "type": type, "identifier": identifier, "requester": requester})
        cleaned = (await self._call(Message("cache_clean", pattern), Resend.ALWAYS, timeout)).expect("cleaned")
        if "unreached" in cleaned.fields:
            raise Unconfirmed(cleaned.fields["unreached"].split())

    async def start_serving(self, handler: Handler, *, types: Iterable[str] = READ_TYPES, capacity: int = 64) -> None:
        """Answers up to `capacity` requests at once with `handler`, and returns once the mux knows.

        The handler returns a `Response` or a body, or raises `Failure` or `Busy`. A further call replaces this one.
        """
        words = types.split() if isinstance(types, str) else list(types)
        if capacity < 0 or any(word.split() != [word] for word in words):
            raise Failure(Code.MALFORMED, "a request's type is one word, and a capacity is 0 or more")
        before = self._handler, self._capacity, self._types
        self._handler, self._capacity, self._types = handler, capacity if words else 0, " ".join(words)
        try:
            # A later connection makes the offer in its own hello, which has the time of that moment.
            (await self._call(self._hello(with_time=False), Resend.ALWAYS, MAX_TIMEOUT)).expect("welcome")
        except Error:
            self._handler, self._capacity, self._types = before
            raise

    async def serve(self, handler: Handler, *, types: Iterable[str] = READ_TYPES, capacity: int = 64) -> None:
        """`start_serving`, and then a wait until the client is closed."""
        await self.start_serving(handler, types=types, capacity=capacity)
        await self._closed.wait()

    async def drain(self, timeout: float = MAX_TIMEOUT) -> None:
        """Stops taking requests, waits up to `timeout` for those in hand to be answered, and closes.

        Those that were still on their way here go to another mid.
        """
        give_up = time.monotonic() + timeout
        self._capacity, self._types = 0, ""
        if self._exchange.connection:
            # The mux's answer follows the last request that it sends.
            with contextlib.suppress(Error):
                await self._call(self._hello(with_time=False), Resend.NEVER, timeout)
        if self._in_hand:
            await asyncio.wait(self._in_hand, timeout=max(give_up - time.monotonic(), 0))
        await self.close()

    async def close(self) -> None:
        """Writes what is queued, for 5 s at most, and closes. Calls that await their answers raise `Closed`."""
        try:
            connection, give_up = self._exchange.connection, time.monotonic() + _LINGER
            # Each batch that is written makes room for the next.
            while connection and not connection.flushed.is_set() and not connection.ended.is_set():
                if (left := give_up - time.monotonic()) <= 0:
                    break
                await _first_of(connection.flushed, connection.ended, timeout=left)
        finally:
            self._closed.set()
            self._is_up.set()
            self._exchange.close()
            if self._exchange.connection:
                self._exchange.connection.close()
            tasks = [task for task in (self._keeper, *self._in_hand) if task and task is not asyncio.current_task()]
            for task in tasks:
                task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _call(self, message: Message, resend: Resend, timeout: float) -> asyncio.Future[Message]:
        self._check_size(message)
        return self._exchange.call(message, resend, timeout)

    async def _wait_in(self, message: Message, deadline: float, margin: float) -> Message:
        """Makes a call that only waits, and so can be made again on each new connection with the time that is left."""
        give_up = max(deadline, time.monotonic() + margin)
        while True:
            if not self._is_up.is_set():
                try:
                    await asyncio.wait_for(self._is_up.wait(), min(give_up - time.monotonic(), 1e9))
                except asyncio.TimeoutError:
                    raise Failure(Code.TIMED_OUT, "the mux went away and was not back in time") from None
            left = max(deadline - time.monotonic(), 0)
            timed = Message(message.kind, message.fields | {"timeout": seconds(left)})
            try:
                return await self._call(timed, Resend.NEVER, left + margin)
            except Failure as failure:
                if failure.code != Code.LOST:
                    raise

    def _check_size(self, message: Message) -> None:
        """The mux would close the connection that other calls share."""
        header = len(message.header()) + _FRAMING_BYTES
        for part, size, limit in ("header", header, self._max_header), ("body", len(message.body), self._max_body):
            if size > limit:
                fix = f"send less, or raise the mux's --max-{part} and the client's max_{part}"
                raise Failure(Code.TOO_LARGE, f"a {part} of {size} bytes is over the limit of {limit}; {fix}")

    def _hello(self, *, with_time: bool) -> Message:
        now = f"{time.time():.3f}" if with_time else None
        return Message("hello_mid", checked({"time": now, "capacity": self._capacity, "serves": self._types or None}))

    async def _stay_connected(self, connection: Connection) -> None:
        try:
            while True:
                await connection.ended.wait()
                self._is_up.clear()
                self._exchange.disconnected()
                # Without a pause, a mux that welcomes and then hangs up would be dialled in a tight loop.
                await asyncio.sleep(_FIRST_PAUSE)
                connection = await self._dial(math.inf)
        finally:
            connection.close()

    async def _dial(self, patience: float) -> Connection:
        give_up, pause, repeats = time.monotonic() + patience, _FIRST_PAUSE, 0
        while True:
            began = time.monotonic()
            try:
                return await self._greet()
            except (NoMux, Failure) as error:
                if _met_a_restart(error, time.monotonic() - began) and repeats < _MAX_REPEATED_HELLOS:
                    repeats += 1
                elif time.monotonic() >= give_up:
                    raise
            # The jitter spreads a server's mids over the moments after its mux is back.
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(pause * 2, _LONGEST_PAUSE)

    async def _greet(self) -> Connection:
        welcome: Message | None = None
        answered = asyncio.Event()

        def on_message(message: Message) -> None:
            nonlocal welcome
            if welcome is None and message.kind == "goodbye":
                return connection.close()
            if welcome is not None:
                return self._take(connection, message)
            welcome = message
            answered.set()
            # A request may follow in the same read, and its answer needs the connection.
            if message.kind == "welcome":
                self._exchange.connected(connection)

        try:
            connection = Connection(self._socket, on_message, self._exchange.transmit)
        except OSError as error:
            cause = f"{error.strerror or error}; {_remedy(error)}"
            raise NoMux(f"cannot reach a mux at {self._socket}: {cause}") from error
        offer = self._capacity
        with contextlib.ExitStack() as unless_welcomed:
            unless_welcomed.callback(connection.close)
            connection.push(self._hello(with_time=True))
            connection.write()
            await _first_of(answered, connection.ended, timeout=_HELLO_TIMEOUT)
            if welcome is None:
                cause = f"what listens at {self._socket} does not answer as a mux does; {_SEE_THE_MUX}"
                raise _HungUp(cause) if connection.ended.is_set() else NoMux(cause)
            names = welcome.expect("welcome").fields
            unless_welcomed.pop_all()
        if self._capacity != offer:
            self._exchange.tell(connection, self._hello(with_time=False))
        self.deployment, self.server = names.get("deployment", ""), names.get("server", "")
        self._is_up.set()
        return connection

    def _take(self, connection: Connection, message: Message) -> None:
        if message.kind != "request":
            self._exchange.receive(message)
        elif self._handler and len(self._in_hand) < self._capacity:
            self._in_hand.add(asyncio.create_task(self._respond(connection, self._handler, message)))
        else:
            # The mux counts only what it still waits for, so after a timeout or a reconnect it may send too many.
            self._exchange.tell(connection, Message("busy", your_ref=message.my_ref))

    async def _respond(self, connection: Connection, handler: Handler, request: Message) -> None:
        reply = Message.error(Code.LOST, "the mid's handler was cancelled")
        try:
            reply = await answer(handler, request)
            self._check_size(reply)
        except Failure as failure:
            reply = Message.error(failure.code, failure.message)
        finally:
            # The place is free before the mux can hear of it and fill it.
            self._in_hand -= {asyncio.current_task()}
            reply.your_ref = request.my_ref
            self._exchange.tell(connection, reply)


def _met_a_restart(error: Error, waited: float) -> bool:
    """Whether a hello failed only because the mux was restarting.

    The old one took the connection as it went, or the new one found the hello waiting in a socket that systemd holds,
    and refused it for its age rather than for our clock.
    """
    is_stale = isinstance(error, Failure) and error.code == Code.CLOCK and waited >= _MAX_CLOCK_OFFSET
    return is_stale or isinstance(error, _HungUp)


def _remedy(error: OSError) -> str:
    if isinstance(error, PermissionError):
        return "add this user to the socket's group, which mi_mux's --socket-group sets"
    if isinstance(error, BlockingIOError):
        return _SEE_THE_MUX
    # Python itself refuses a path that is too long.
    return "use a shorter path" if error.errno is None else "start mi_mux with that --socket"


async def _first_of(*events: asyncio.Event, timeout: float) -> None:
    waits = [asyncio.create_task(event.wait()) for event in events]
    try:
        await asyncio.wait(waits, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for wait in waits:
            wait.cancel()
