"""A mid's side of the protocol: hellos, reconnects, and noticing a mux that has gone silent.

It does no I/O and reads no clock. Bytes and the time go in; bytes and the time of the next `tick` come out. The
blocking client and the asyncio one differ only in how they wait.
"""

import math
import random

from ._calls import Call, Connect, OfferCall, Wait, Watch
from ._copies import Copies, Table
from ._errors import Closed, Code, Error, NoMux
from ._exchange import Exchange
from ._offer import Job, Offer
from ._wire import BUSY, MAX_TIMEOUT, Decoder, Message, Reply

SEE_THE_MUX = "see that mi_mux is running, and read its log"

# A socket that systemd holds accepts connections while the mux is starting, so a hello waits as long as a request.
_HELLO_TIMEOUT = MAX_TIMEOUT
# A hello that meets a restarting mux is repeated this many times, even after the caller's `wait` has passed.
_MAX_REPEATED_HELLOS = 3
_MAX_CLOCK_OFFSET = 5.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.25
# While a call with a grace waits, a mux that says nothing is sent a hello, and then has a little time to answer.
_PROBE_AFTER, _PROBE_TIMEOUT = 0.5, 1.0
# A slow welcome leaves the mux's clock uncertain, which would shorten every lease. It is then asked for again.
_MAX_SKEW = 100_000_000
_REPORT_INTERVAL = 1.0
# Only one hello at a time is timed, so that a clock is compared with the right readings.
_HELLO_REF, _UNTIMED_HELLO_REF = "h", "u"


class Session:
    def __init__(self, path: str, copies: Copies) -> None:
        self.path, self.copies = path, copies
        self.exchange, self.offer = Exchange(copies), Offer()
        self.server = ""
        #: The protocol version of the mux. One from before version 2 has no get_or_fill.
        self.version = 0
        #: The words of the table that came with the welcome.
        self.shared_words: memoryview | None = None
        #: Whether the mid serves or has enrolled, so that the connection must stay open and be read while idle.
        self.is_pinned = False
        self.is_connected = self.is_closed = self.wants_to_hang_up = False
        self.is_silent = False
        self._waits: list[Watch | Connect] = []
        self._decoder = Decoder()
        self._connection_number = 0
        self._offered = ""
        self._hello_sent_at: float | None = None
        self._dialled_at = self._dial_at = self._away_since = -math.inf
        self._pause, self._repeated_hellos = _FIRST_PAUSE, 0
        self._dial_error: Error | None = None
        # Timers. `_alarm` is no later than any of them.
        self._probe_at = self._silent_at = self._grace_at = self._report_at = self._alarm = math.inf

    @property
    def wake_at(self) -> float:
        """When `tick` is next due."""
        wake_at = min(self._alarm, self.exchange.wake_at, self.offer.wake_at)
        return min(wake_at, self._dial_at) if not self.is_connected and self.is_busy else wake_at

    @property
    def is_busy(self) -> bool:
        """Whether someone has to watch the socket."""
        exchange = self.exchange
        return bool(exchange.calls or exchange.output or self._waits or self.is_pinned) and not self.is_closed

    @property
    def is_flushed(self) -> bool:
        exchange = self.exchange
        return not exchange.is_up or not (exchange.output or exchange.can_transmit())

    def why_unanswered(self) -> str:
        return str(self._dial_error or f"the mux at {self.path} has not answered; {SEE_THE_MUX}")

    def submit(self, wait: Wait, now: float) -> None:
        if wait.number or wait.is_done:
            return
        if self.is_closed:
            wait.finish(Closed())
        elif isinstance(wait, Call):
            if isinstance(wait, OfferCall):
                self.offer.service, self.offer.extra = wait.service, 0
                self._offered = wait.heads[0] if self.exchange.is_up else self._offered
            self.watch_for_silence(wait, now)
            self.exchange.submit(wait)
        elif isinstance(wait, Watch | Connect):
            wait.number = -1
            self._waits.append(wait)
            self._alarm = min(self._alarm, wait.deadline)

    def submit_alone(self, call: Call, now: float) -> bool:
        """A short cut for a lone caller, which needs `watch_for_silence` and `tick` only if its answer is late."""
        return now < self._alarm and not self.is_silent and self.exchange.submit_alone(call, now)

    def withdraw(self, wait: Wait) -> None:
        if isinstance(wait, Call):
            self.exchange.withdraw(wait)
        wait.finish()

    def finish_job(self, job: Job, reply: Reply) -> None:
        # The job is removed first, since the mux may send the next request as soon as it has the reply.
        self.offer.in_hand.discard(job)
        if job.connection_number == self._connection_number and self.exchange.is_up:
            self.exchange.reply(job.request.my_ref, reply)

    def report_hits(self) -> None:
        for text in self.copies.reports():
            # A mux that does not read gets no more of them.
            if self.exchange.is_up and len(self.exchange.output) < 1 << 20:
                self.exchange.reply(".", Reply("hits", text))

    def close(self) -> None:
        self.is_closed = self.wants_to_hang_up = True
        for call in list(self.exchange.calls.values()):
            self.exchange.finish(call, Closed())
        for wait in self._waits:
            wait.finish(Closed())
        self._waits = []
        self.copies.clear()

    def wants_to_dial(self, now: float) -> bool:
        return now >= self._dial_at and self.is_busy

    def connected(self, now: float, wall_time: float) -> None:
        self.is_connected, self._dialled_at, self._dial_error = True, now, None
        self._connection_number += 1
        self._decoder, self.shared_words = Decoder(), None
        self._say_hello(now, f"\ntime: {wall_time:.3f}" + ("\ntable: yes" if self.copies.limit else ""))
        self._probe_at = now + _PROBE_AFTER
        self._alarm = min(self._alarm, self._probe_at)

    def dial_failed(self, error: Error, now: float, *, met_a_restart: bool = False) -> None:
        # The jitter spreads a server's mids over the moments after its mux is back.
        self._dial_at = now + self._pause * random.uniform(0.5, 1)
        self._pause = min(self._pause * 2, _LONGEST_PAUSE)
        self._dial_error, self._grace_at, self._alarm = error, now, now
        if met_a_restart and self._repeated_hellos < _MAX_REPEATED_HELLOS:
            self._repeated_hellos += 1
            return
        for wait in self._waits:
            if isinstance(wait, Connect) and now >= wait.give_up:
                wait.finish(error)

    def disconnected(self, now: float, *, is_output_known: bool = True) -> None:
        if self.exchange.is_up:
            # Without a pause, a mux that welcomes and then hangs up would be dialled in a tight loop.
            self._dial_at, self._pause = self._dialled_at + _FIRST_PAUSE, _FIRST_PAUSE
            self._away_since = self._away_since if self.is_silent else now
        elif self.is_connected and not self._dial_error:
            # A mux that was stopping may have taken the connection as it went.
            self.dial_failed(self._not_a_mux(), now, met_a_restart=True)
        self.is_connected = self.wants_to_hang_up = False
        self.shared_words, self._probe_at, self._silent_at = None, math.inf, math.inf
        self.copies.clear()
        self.exchange.disconnected(is_output_known=is_output_known)

    def received(self, data: bytes, now: float) -> None:
        """Raises ValueError if the bytes are not a mux's."""
        if self.is_silent or self._probe_at != math.inf:
            self.is_silent, self._silent_at, self._probe_at = False, math.inf, now + _PROBE_AFTER
            self._alarm = min(self._alarm, self._probe_at)
        if self._decoder.is_between_messages and self.exchange.receive_hits(data):
            return
        for message in self.exchange.receive(self._decoder.feed(data), now):
            if not self.exchange.is_up:
                self._handle_first_answer(message, now)
            elif message.kind == "request":
                self._handle_request(message)
            elif message.your_ref == _HELLO_REF:
                self._read_clock(message, now)

    def tick(self, now: float) -> None:
        """Runs the timers that are due, and fills the output. Call it after any other method."""
        exchange, offer = self.exchange, self.offer
        if now >= self._alarm:
            self._run_timers(now)
        if now >= exchange.wake_at:
            exchange.tick(now)
        if self.is_pinned:
            offer.review(now)
            if exchange.is_up and offer.service.text(offer.extra) != self._offered:
                self._say_hello(now)
        if exchange.calls:
            exchange.transmit(now)
            # The protocol cannot take a request back, so only a new connection frees the places of cancelled ones.
            self.wants_to_hang_up |= not self.is_pinned and exchange.needs_reconnect()

    def check_waits(self, now: float) -> None:
        """Ends the waits that are over. Call it once the output has been written."""
        if self._waits:
            for wait in self._waits:
                if self.exchange.is_up if isinstance(wait, Connect) else wait.condition(self) or now >= wait.deadline:
                    wait.finish()
            self._waits = [wait for wait in self._waits if not wait.is_done]

    def watch_for_silence(self, call: Call, now: float) -> None:
        """Sets the timers that fail a call with a `grace` if the mux is away, or turns out to be frozen."""
        if call.grace == math.inf:
            return
        if self.is_silent or self._dial_error:
            self._grace_at = self._alarm = now
        elif self._silent_at == math.inf and (self._probe_at == math.inf or not self.exchange.calls):
            self._probe_at = now + _PROBE_AFTER
            self._alarm = min(self._alarm, self._probe_at)

    def _run_timers(self, now: float) -> None:
        exchange = self.exchange
        hello_ends = self._dialled_at + _HELLO_TIMEOUT if self.is_connected and not exchange.is_up else math.inf
        if now >= hello_ends:
            self.dial_failed(self._not_a_mux(), now)
            self.wants_to_hang_up, hello_ends = True, math.inf
        if now >= self._silent_at:
            self.is_silent, self._silent_at, self._probe_at = True, math.inf, math.inf
            self._grace_at = self._away_since = now
        elif now >= self._probe_at and self._silent_at == math.inf:
            self._probe_at = math.inf
            if self.is_connected and any(call.grace != math.inf for call in exchange.calls.values()):
                self._probe_at = self._silent_at = now + _PROBE_TIMEOUT
                if exchange.is_up:
                    self._say_hello(now)
        if now >= self._grace_at:
            self._end_graces(now)
        if now >= self._report_at:
            self.report_hits()
            self._report_at = now + _REPORT_INTERVAL if exchange.table else math.inf
        deadlines = (wait.deadline for wait in self._waits if wait.deadline > now)
        self._alarm = min(hello_ends, self._probe_at, self._silent_at, self._grace_at, self._report_at, *deadlines)

    def _end_graces(self, now: float) -> None:
        self._grace_at = math.inf
        if not (self.is_silent or self._dial_error):
            return
        for call in [call for call in self.exchange.calls.values() if call.grace != math.inf]:
            if now >= self._away_since + call.grace:
                self.exchange.finish(call, NoMux(self.why_unanswered()))
            else:
                self._grace_at = min(self._grace_at, self._away_since + call.grace)

    def _say_hello(self, now: float, first_fields: str = "") -> None:
        ref = _UNTIMED_HELLO_REF
        if first_fields or self._hello_sent_at is None:
            ref, self._hello_sent_at = _HELLO_REF, now
        self._offered = self.offer.service.text(self.offer.extra)
        self.exchange.output += f"hello_mid . {ref}{first_fields}{self._offered}\n\n".encode()

    def _handle_first_answer(self, message: Message, now: float) -> None:
        exchange = self.exchange
        if self.wants_to_hang_up or message.kind != "welcome":
            if message.kind == "error" and not self.wants_to_hang_up:
                # A hello that waited in a socket that systemd holds is refused for its age, not for our clock.
                is_stale = message.code == Code.CLOCK and now - self._dialled_at >= _MAX_CLOCK_OFFSET
                self.dial_failed(message.failure(), now, met_a_restart=is_stale)
            self.wants_to_hang_up = True
            return
        exchange.is_up, exchange.deployment, self.server = True, message.get("deployment"), message.get("server")
        self.version = message.number("version") or 1
        exchange.shares_clock = False
        self._read_clock(message, now)
        if exchange.table:
            self._report_at = now + _REPORT_INTERVAL
            self._alarm = min(self._alarm, self._report_at)
            if exchange.table.skew > _MAX_SKEW:
                self._say_hello(now)

    def _read_clock(self, welcome: Message, now: float) -> None:
        """Starts using the mux's table, if its clock lies between our readings before and after the hello.

        Otherwise the mux is in another time namespace or on another machine, and its lease means nothing here.
        """
        exchange, sent_at, theirs = self.exchange, self._hello_sent_at, welcome.number("clock")
        self._hello_sent_at = None
        if sent_at is None or theirs is None or not sent_at <= theirs / 1e9 <= now:
            return
        exchange.shares_clock = True
        # The microsecond covers the rounding of our reading.
        skew = theirs - int(sent_at * 1e9) + 1000
        if self.shared_words is not None and (exchange.table is None or skew < exchange.table.skew):
            table = Table(self.shared_words, skew, f"{exchange.deployment}/{self.server}")
            exchange.table = table if table.is_readable() else None

    def _handle_request(self, request: Message) -> None:
        offer = self.offer
        if offer.service.start is None or offer.is_full:
            # The mux counts only what it still waits for, so after a timeout or a reconnect it may send too many.
            self.exchange.reply(request.my_ref, BUSY)
        else:
            job = Job(request, self._connection_number)
            offer.in_hand.add(job)
            offer.service.start(job)

    def _not_a_mux(self) -> NoMux:
        return NoMux(f"what listens at {self.path} does not answer as a mux does; {SEE_THE_MUX}")
