"""What is still to be sent and what awaits an answer, across connections. It does no I/O and reads no clock."""

import functools
import heapq
import math

from ._calls import OWN_DEPLOYMENT, Call, FillCall, Resend
from ._copies import Copies, Table
from ._errors import Code, Error, Failure
from ._wire import BUSY, Hits, Message, Reply, seconds

# Calls stay queued while the output holds this much, since a queued call can still be withdrawn.
_BATCH_BYTES = 64 << 10
_REFUSED_PAUSE = 0.1
# Deadlines are looked through at most this often.
_TIMER_STEP = 0.005
_TIMEOUT_STEP = 0.001
# A mux gives a mid 4,096 turns at most. Above this number the oldest is released, as it may never be used.
_MAX_TURNS = 3584


class Exchange:
    def __init__(self, copies: Copies) -> None:
        #: The calls that have not ended, by number.
        self.calls: dict[int, Call] = {}
        #: Bytes for the present connection, and how many before them it has taken.
        self.output, self.written = bytearray(), 0
        #: When `tick` is next due.
        self.wake_at = math.inf
        self.is_up = False
        self.deployment = ""
        self.table: Table | None = None
        self.shares_clock = False
        self._copies = copies
        self._last_number = 0
        self._next_ref = 1
        # Heaps of the numbers of the calls to send, for each window. A call that is sent again keeps its place.
        self._queues: dict[int | None, list[int]] = {}
        self._refused: list[int] = []
        self._resume_at = math.inf
        # Every message that the mux has yet to answer, even if its caller has gone.
        self._sent: dict[str, Call] = {}
        # How many of those count toward the mux's bound.
        self._in_window = 0
        # The `fill` messages that have not been replied to, by the ref of their get_or_fill.
        self._turns: dict[str, Message] = {}
        self._heard_goodbye = False

    def submit(self, call: Call) -> None:
        call.number = self._last_number = self._last_number + 1
        self.calls[call.number] = call
        if call.deadline < self.wake_at:
            self.wake_at = call.deadline
        if isinstance(call, FillCall):
            self._send_fills(call)
        elif call.resend is Resend.NEVER and not self.is_up:
            self.finish(call, _lost(maybe_taken=False))
        else:
            self._queue(call)

    def submit_alone(self, call: Call, now: float) -> bool:
        """Puts a call straight into the output, if nothing else is under way. Returns whether it did."""
        if self.calls or self._sent or self.output or self._heard_goodbye or not self.is_up:
            return False
        call.number = self._last_number = self._last_number + 1
        self.calls[call.number] = call
        self.wake_at = call.deadline
        self._send(call, now)
        return True

    def withdraw(self, call: Call) -> None:
        """The caller has gone. What has not been sent never will be, and turns that it got go to others."""
        self.finish(call, Failure(Code.LOST, "the call was cancelled"))
        for answer in call.answers.values():
            self.give_back(answer)

    def reply(self, your_ref: str, reply: Reply) -> None:
        self.output += reply.header(your_ref)
        self.output += reply.body

    def give_back(self, turn: Message) -> None:
        if self._turns.get(turn.your_ref) is turn:
            del self._turns[turn.your_ref]
            self.reply(turn.my_ref, BUSY)

    def transmit(self, now: float) -> None:
        """Moves calls into the output."""
        if not self.is_up or self._heard_goodbye:
            return
        for window, queue in self._queues.items():
            while queue and len(self.output) < _BATCH_BYTES:
                call = self.calls.get(queue[0])
                if call is not None and call.end is None:
                    if window is not None and self._in_window + len(call.heads) > window:
                        break
                    self._send(call, now)
                heapq.heappop(queue)

    def can_transmit(self) -> bool:
        """Whether a call waits only because the output was full."""
        for window, queue in self._queues.items():
            if queue and self.is_up and not self._heard_goodbye:
                call = self.calls.get(queue[0])
                if call is None or window is None or self._in_window + len(call.heads) <= window:
                    return True
        return False

    def needs_reconnect(self) -> bool:
        """Whether cancelled calls fill most of the window, and all the others can safely be sent again."""
        if self._in_window < 256 or self._turns or not any(self._queues.values()) or self.output:
            return False
        live = [call for call in self.calls.values() if call.end is not None]
        return sum(len(call.refs) for call in live) < self._in_window // 2 and all(
            call.resend is Resend.ALWAYS for call in live
        )

    def receive(self, messages: list[Message], now: float) -> list[Message]:
        """Takes in the answers among these messages from the mux, and returns the others."""
        others, sent = [], self._sent
        for message in messages:
            call = sent.pop(message.your_ref, None)
            if call is None:
                # The mux also answers a get_or_fill whose turn has run out.
                self._turns.pop(message.your_ref, None)
                self._heard_goodbye |= message.kind == "goodbye"
                others.append(message)
                continue
            if call.window:
                self._in_window -= 1
            if message.kind == "response" or self._handle_other_answer(call, message, now):
                call.answers[message.your_ref] = message
                if len(call.answers) == len(call.refs):
                    self._complete(call)
        return others

    def receive_hits(self, data: bytes) -> bool:
        """A short cut for bytes that answer each key of the only open call with a hit. Returns whether they do."""
        if len(self._sent) < 2 or len(self.calls) != 1:
            return False
        (call,) = self.calls.values()
        if not call.window or call.answers or len(call.refs) != len(self._sent) or (self.table and call.keys):
            return False
        call.hits = Hits.split(data, call.refs)
        if call.hits is None:
            return False
        self._sent, self._in_window = {}, 0
        self.finish(call)
        return True

    def _complete(self, call: Call) -> None:
        if self.table and call.keys:
            for key, ref in zip(call.keys, call.refs, strict=True):
                self._copies.keep(key, call.answers[ref], self.table)
        call.finish()
        self.calls.pop(call.number, None)

    def _handle_other_answer(self, call: Call, message: Message, now: float) -> bool:
        """Deals with turns and refusals. Returns whether the message is an answer for the caller."""
        is_awaited = not call.is_done and message.your_ref in call.refs
        if message.kind == "fill":
            self._turns[message.your_ref] = message
            if not is_awaited:
                self.give_back(message)
            elif len(self._turns) > _MAX_TURNS:
                self.give_back(next(iter(self._turns.values())))
        elif is_awaited and call.grace and message.kind == "error" and message.get("not_taken") == "yes":
            self._unsend(call)
            self._refused.append(call.number)
            self._resume_at = min(self._resume_at, now + _REFUSED_PAUSE)
            self.wake_at = min(self.wake_at, self._resume_at)
            return False
        return is_awaited

    def disconnected(self, *, is_output_known: bool = True) -> None:
        for call in list(self.calls.values()):
            is_written = call.end is not None and (call.end <= self.written or not is_output_known)
            maybe_taken = is_written and not self._heard_goodbye
            call.is_repeated |= maybe_taken
            if call.resend is Resend.NEVER or (call.resend is Resend.IF_UNTAKEN and maybe_taken):
                self.finish(call, _lost(maybe_taken=maybe_taken))
            else:
                self._unsend(call)
        self.is_up = self._heard_goodbye = False
        self.output, self.written, self.table = bytearray(), 0, None
        self._sent, self._in_window, self._turns = {}, 0, {}
        self._queues, self._refused = {}, []
        for call in self.calls.values():
            self._queue(call)

    def tick(self, now: float) -> None:
        if now >= self._resume_at:
            refused, self._refused, self._resume_at = self._refused, [], math.inf
            for number in refused:
                if number in self.calls:
                    self._queue(self.calls[number])
        for call in [call for call in self.calls.values() if call.deadline <= now]:
            self._expire(call)
        deadline = min((call.deadline for call in self.calls.values()), default=math.inf)
        self.wake_at = min(max(deadline, now + _TIMER_STEP), self._resume_at)

    def finish(self, call: Call, error: Error | None = None) -> None:
        call.finish(error)
        self.calls.pop(call.number, None)
        if call.end is None and len(queue := self._queues.get(call.window, [])) > 2 * len(self.calls):
            # While the mux is away, nothing else takes the numbers of ended calls out.
            queue[:] = sorted(number for number in queue if number in self.calls)

    def _queue(self, call: Call) -> None:
        heapq.heappush(self._queues.setdefault(call.window, []), call.number)

    def _send(self, call: Call, now: float) -> None:
        left = call.deadline - now
        if left <= 0:
            return self._expire(call)
        tail = call.suffix
        if call.margin is not None:
            tail += _timeout_field((left - call.margin) // _TIMEOUT_STEP)
        if call.sends_deadline and self.shares_clock:
            tail += f"\nimip_deadline: {int(call.deadline * 1e9)}"
        if call.body:
            tail += f"\nbody_length: {len(call.body)}"
        prefix, heads = call.prefix and call.prefix.replace(OWN_DEPLOYMENT, self.deployment), call.heads
        first, self._next_ref = self._next_ref, self._next_ref + len(heads)
        if len(heads) == 1:
            call.refs = (ref := str(first),)
            self._sent[ref] = call
            data = f"{call.kind} . {ref}{prefix}{heads[0]}{tail}\n\n".encode() + call.body
        else:
            # One format is quicker than a `str` for each number.
            call.refs = ("%d " * len(heads) % tuple(range(first, self._next_ref))).split()
            self._sent.update(dict.fromkeys(call.refs, call))
            refs_and_heads = map(prefix.join, zip(call.refs, heads, strict=True))
            data = (f"{call.kind} . " + f"{tail}\n\n{call.kind} . ".join(refs_and_heads) + f"{tail}\n\n").encode()
        if call.window:
            self._in_window += len(heads)
        call.end = self.written + len(self.output) + len(data)
        self.output += data

    def _send_fills(self, call: FillCall) -> None:
        call.refs, call.end = [turn.your_ref for turn, _ in call.replies], 0
        for turn, reply in call.replies:
            # The turn may have run out, or have been given on an earlier connection.
            if self._turns.get(turn.your_ref) is turn:
                del self._turns[turn.your_ref]
                self._sent[turn.your_ref] = call
                self.reply(turn.my_ref, reply)
            else:
                call.answers[turn.your_ref] = Message("busy", turn.your_ref, ".", b"")
        if len(call.answers) == len(call.refs):
            self.finish(call)

    def _unsend(self, call: Call) -> None:
        if len(call.refs) > 1:
            # Answers to its other messages may still come, and must not be taken for those to the next attempt.
            ended = Call(call.kind, (), Resend.NEVER, 0)
            ended.window, ended.is_done = call.window, True
            self._sent.update({ref: ended for ref in call.refs if ref in self._sent})
        call.refs, call.end, call.answers = (), None, {}

    def _expire(self, call: Call) -> None:
        if call.end is None and not call.is_repeated:
            cause = "the mux was away or stopping for the whole timeout, so nothing was carried out; is it running?"
        elif not self.is_up:
            cause = "the mux went away and was not back within the timeout; is it running?"
        else:
            cause = "no answer came within the timeout"
        self.finish(call, Failure(Code.TIMED_OUT, cause))


@functools.lru_cache(64)
def _timeout_field(steps: float) -> str:
    """Most calls have one of a few timeouts, and formatting a number is slow. Dividing infinity gives NaN."""
    return f"\ntimeout: {seconds(math.inf if math.isnan(steps) else steps * _TIMEOUT_STEP)}"


def _lost(*, maybe_taken: bool) -> Failure:
    outcome = "it may have been carried out" if maybe_taken else "it was not carried out"
    return Failure(Code.LOST, f"the mux went away before it answered; {outcome}")
