"""What is still to be sent and what awaits an answer, across connections."""

import asyncio
import collections
import dataclasses
import enum
import heapq
import itertools

from ._connection import Connection
from ._errors import Closed, Code, Error, Failure
from ._wire import Message, seconds

# A mux stops reading a mid that has 1,024 requests outstanding, and then could not hear its answers either.
_MAX_REQUESTS_SENT = 1000
_REFUSED_PAUSE = 0.1
# The mux's timeout is shorter than the caller's, so that the mux, which knows the cause, is the one to report it.
_TIMEOUT_MARGIN = 0.1


class Resend(enum.Enum):
    """What becomes of a call when its connection ends before the answer. One that is not sent again gets code 8."""

    ALWAYS = enum.auto()
    IF_UNTAKEN = enum.auto()
    NEVER = enum.auto()


@dataclasses.dataclass(slots=True)
class _Call:
    message: Message
    resend: Resend
    answer: asyncio.Future[Message]
    timer: asyncio.TimerHandle
    #: Where it ends in the present connection's output, if it has been sent and not refused.
    end: int | None = None
    #: An earlier connection may have delivered it.
    is_repeated: bool = False


class Exchange:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._numbers = itertools.count(1)
        self._calls: dict[int, _Call] = {}
        #: A heap of the calls to send. One that is sent again keeps its number, and so its place.
        self._outbox: list[int] = []
        #: Hellos and answers, which mean nothing on a later connection.
        self._remarks: collections.deque[Message] = collections.deque()
        self._requests_sent = 0
        self._heard_goodbye = self._is_closed = False
        self.connection: Connection | None = None

    def call(self, message: Message, resend: Resend, timeout: float) -> asyncio.Future[Message]:
        """Queues a message under a fresh my-ref. Cancelling the future withdraws it, unless it has been sent."""
        if self._is_closed:
            raise Closed
        number = next(self._numbers)
        timer = self._loop.call_later(min(timeout, 1e9), self._expire, number)
        call = _Call(dataclasses.replace(message, my_ref=str(number)), resend, self._loop.create_future(), timer)
        self._calls[number] = call
        self._queue(number)
        return call.answer

    def tell(self, connection: Connection | None, message: Message) -> None:
        """Sends a message, if `connection` is still the one that is up."""
        if connection is not None and connection is self.connection:
            self._remarks.append(message)
            self.transmit()

    def transmit(self) -> None:
        while (connection := self.connection) and connection.has_room and (self._remarks or self._outbox):
            if self._remarks:
                connection.push(self._remarks.popleft())
            elif not self._push_call(connection):
                return
            connection.write()

    def _push_call(self, connection: Connection) -> bool:
        """Returns False if the next call has to wait."""
        call = self._calls.get(number := self._outbox[0])
        is_request = call is not None and call.message.kind == "request"
        if self._heard_goodbye or (is_request and self._requests_sent >= _MAX_REQUESTS_SENT):
            return False
        heapq.heappop(self._outbox)
        if call is None or call.end is not None:
            return True
        left = call.timer.when() - self._loop.time()
        if call.answer.cancelled() or left <= 0:
            self._expire(number)
            return True
        if is_request:
            self._requests_sent += 1
            call.message.fields["timeout"] = seconds(left - min(_TIMEOUT_MARGIN, left / 10))
        call.end = connection.push(call.message)
        return True

    def receive(self, message: Message) -> None:
        """Takes in a message from the mux that is not a request."""
        self._heard_goodbye |= message.kind == "goodbye"
        number = int(message.your_ref) if message.your_ref.isdecimal() else 0
        call = self._calls.get(number)
        if call is None or call.end is None:
            return
        if message.kind == "error" and message.fields.get("not_taken") == "yes":
            self._unsend(call)
            self._loop.call_later(_REFUSED_PAUSE, self._queue, number)
        else:
            self._finish(number, message)
        self.transmit()

    def connected(self, connection: Connection) -> None:
        self.connection = connection
        self.transmit()

    def disconnected(self) -> None:
        written = self.connection.bytes_written if self.connection else 0
        heard_goodbye, self._heard_goodbye, self.connection = self._heard_goodbye, False, None
        self._remarks.clear()
        for number, call in list(self._calls.items()):
            maybe_taken = call.end is not None and call.end <= written and not heard_goodbye
            call.is_repeated |= maybe_taken
            self._unsend(call)
            if call.resend is Resend.NEVER or (call.resend is Resend.IF_UNTAKEN and maybe_taken):
                outcome = "it may have been carried out" if maybe_taken else "it was not carried out"
                self._finish(number, Failure(Code.LOST, f"the mux went away before it answered; {outcome}"))
        self._outbox = sorted(self._calls)

    def close(self) -> None:
        self._is_closed = True
        for number in list(self._calls):
            self._finish(number, Closed())

    def _queue(self, number: int) -> None:
        heapq.heappush(self._outbox, number)
        self.transmit()

    def _unsend(self, call: _Call) -> None:
        self._requests_sent -= call.end is not None and call.message.kind == "request"
        call.end = None

    def _expire(self, number: int) -> None:
        call = self._calls[number]
        if call.end is None and not call.is_repeated:
            cause = "the mux was away or stopping for the whole timeout, so nothing was carried out; is it running?"
        elif self.connection is None:
            cause = "the mux went away and was not back within the timeout; is it running?"
        else:
            cause = "no answer came within the timeout"
        self._finish(number, Failure(Code.TIMED_OUT, cause))
        if len(self._outbox) > 2 * len(self._calls):
            # While the mux is away, nothing else takes the numbers of ended calls out.
            self._outbox = sorted(queued for queued in self._outbox if queued in self._calls)
        # Its place with the mux is free for another.
        self._loop.call_soon(self.transmit)

    def _finish(self, number: int, outcome: Message | Error) -> None:
        call = self._calls.pop(number)
        call.timer.cancel()
        self._unsend(call)
        if call.answer.done():
            return
        if isinstance(outcome, Error):
            call.answer.set_exception(outcome)
            # Marks it as seen, for a call that nobody waits for.
            call.answer.exception()
        else:
            call.answer.set_result(outcome)
