"""get_or_fill, for both kinds of channel: asking for an entry or the turn to compute it, and replying to a turn.

A cache that is down costs hits and never an answer. So these calls do not wait for a mux that is away or silent, and
where they get no answer they return None instead of raising.
"""

import contextlib
import contextvars
from collections.abc import Mapping, Sequence
from typing import TypeGuard

from ._calls import Answers, Call, FillCall, Resend
from ._channel import Channel
from ._clock import clock
from ._copies import Key
from ._errors import FIRST_APPLICATION_CODE, Closed, Code, Failure
from ._requests import WINDOW, request_fields, wait_in_window
from ._scope import Scope, cache_until, current_scope
from ._serving import Response, received, reply_with
from ._session import Session
from ._warnings import warn
from ._wire import MAX_TIMEOUT, Body, Message, Reply, format_fields, parse

#: A field of a get_or_fill: the answer is `busy` if another caller has the turn.
NO_WAIT = "\nwait: no"
#: A field of a get_or_fill: a miss gets a turn of its own, which waits for nobody and which nobody waits for.
OWN_TURN = "\ncoalesce: no"
#: What a computation that raises tells the mux, so that a copy with `stale_if_error` can stand in.
COMPUTE_FAILED = Reply.error(500, "the computation failed")
#: A fill that stores nothing. It has no `cache_until`, so all who wait for it get turns at once.
UNCACHEABLE = Reply("response")

_BATCH = 250
# The mux gives a waiter the turn when its timeout comes, so the client waits a little longer.
_MARGIN = 1.0
# How long the caller waits for the mux to acknowledge a fill, so that its next read is a hit.
_FILL_TIMEOUT = 1.0


def new_lookup(prefix: str, heads: Sequence[str], keys: Sequence[Key], timeout: float) -> Call:
    call = Call("get_or_fill", heads, Resend.IF_UNTAKEN, clock() + timeout + _MARGIN)
    call.prefix, call.keys, call.margin, call.grace, call.window = prefix, keys, _MARGIN, 0.0, WINDOW
    return call


async def look_up(
    channel: Channel, prefix: str, heads: Sequence[str], keys: Sequence[Key], timeout: float, mode: str = ""
) -> Answers:
    """The first answer to a get_or_fill for each head. One of the kind `fill` is a turn, which is owed a reply.

    `mode` is `NO_WAIT` or `OWN_TURN`. It goes last, since the mux is quickest with a header that starts with the key.
    """
    answers: list[Message | None] = []
    try:
        for start in range(0, len(heads), _BATCH):
            call = new_lookup(prefix, heads[start : start + _BATCH], keys[start : start + _BATCH], timeout)
            call.suffix = mode
            await wait_in_window(channel, call)
            if isinstance(call.error, Closed):
                raise call.error
            if len(heads) <= _BATCH:
                return call.all_answers()
            answers += call.all_answers()
    except BaseException:
        give_back(channel, answers)
        raise
    return answers


async def fill(channel: Channel, replies: Sequence[tuple[Message, Reply]], keys: Sequence[Key]) -> Answers:
    """Replies to turns, and returns the mux's final answer to each."""
    if not replies:
        return []
    await channel.wait(call := FillCall(replies, keys, clock() + _FILL_TIMEOUT))
    if not call.refs:
        give_back(channel, [turn for turn, _ in replies])
    return call.all_answers()


def give_back(channel: Channel, answers: Answers) -> None:
    """Releases the turns among these answers, so that other callers can compute. Turns already used are skipped."""

    def command(session: Session) -> None:
        for turn in turns:
            session.exchange.give_back(turn)

    if turns := [answer for answer in answers if is_turn(answer)]:
        channel.post(command)


def is_turn(answer: Message | None) -> TypeGuard[Message]:
    return answer is not None and answer.kind == "fill"


class Computing:
    """The `with` block in which entries are computed. An enclosing computation inherits their dependencies."""

    _token: contextvars.Token[Scope | None]

    def __init__(self, keys: Sequence[Key]) -> None:
        self.scope = Scope()
        self.scope.keys = set(keys)

    def __enter__(self) -> None:
        self._token = current_scope.set(self.scope)

    def __exit__(self, *_: object) -> None:
        self.scope.keys = ()
        if self.scope.parent:
            self.scope.parent.add(self.scope.tags, self.scope.until)
        # The garbage collector may close an unfinished task in another context, where the token is not valid.
        with contextlib.suppress(ValueError):
            current_scope.reset(self._token)


class GetOrFill:
    """The steps of a client's `get_or_fill` around the caller's function."""

    def __init__(
        self, channel: Channel, type: str, identifier: str, requester: str | None, fields: Mapping[str, object] | None
    ) -> None:
        header = request_fields(type, identifier, requester, None, fields)
        header.pop("timeout", None)
        self._channel, self._text = channel, format_fields(header)
        self._key: Key = (type, identifier, requester)
        if fields or not all(part is None or part.__class__ is str for part in self._key):
            self._key = ("get_or_fill", self._text)
        channel.limits.check(self._text + OWN_TURN, b"")
        self._turn: Message | None = None
        self.computing = Computing([self._key])

    async def look_up(self, timeout: float) -> Response | None:
        """The cached response, or None if the caller is to compute it."""
        channel, scope = self._channel, current_scope.get()
        answer: Message | None = channel.copies.find(self._key)
        if answer is None:
            mode = OWN_TURN if scope and scope.is_computing(self._key) else ""
            (answer,) = await look_up(channel, "", [self._text], [self._key], min(timeout, MAX_TIMEOUT), mode)
        if answer is None or answer.kind in ("fill", "busy"):
            self._turn = answer if is_turn(answer) else None
            return None
        # A mux of version 1 calls every get_or_fill malformed.
        is_refused = answer.code in (Code.MALFORMED, Code.FORBIDDEN) and channel.session.version > 1
        return received(answer) if is_refused or not 0 < answer.code < FIRST_APPLICATION_CODE else None

    async def returned(self, outcome: Response | Body) -> Response:
        response = outcome if isinstance(outcome, Response) else Response(outcome)
        await self._reply(response)
        return response

    async def raised(self, error: Exception) -> Response | None:
        """Reports the failure to the mux. Returns an expired response if `stale_if_error` allows one."""
        answer = await self._reply(error if isinstance(error, Failure) else None)
        return received(answer) if answer and answer.kind == "response" else None

    def give_back(self) -> None:
        give_back(self._channel, [self._turn])

    async def _reply(self, outcome: Response | Failure | None) -> Message | None:
        scope = self.computing.scope
        try:
            reply = COMPUTE_FAILED if outcome is None else reply_with(outcome, scope, self._channel.limits)
        except Failure as failure:
            if failure.code != Code.TOO_LARGE:
                raise
            warn("a response is not cached: %s", failure.message)
            reply = UNCACHEABLE
        if scope.parent and outcome is not None:
            fields = outcome.fields if isinstance(outcome, Response) else parse(reply.text)
            scope.parent.add(fields.get("tags", "").split(), cache_until(fields.get("cache_until", "")))
        answers = await fill(self._channel, [(self._turn, reply)] if self._turn else [], [self._key])
        self._turn = None
        return answers[0] if answers else None
