"""Connecting, asking, offering and closing, for both kinds of channel."""

from collections.abc import Callable, Iterable, Mapping

from ._calls import Call, Connect, OfferCall, Resend, Watch
from ._channel import Channel
from ._clock import clock
from ._copies import Copy, Key
from ._errors import Code, Error, Failure
from ._offer import Job, Service
from ._scope import current_scope
from ._serving import is_in_handler, waiting_in_handler
from ._session import Session
from ._wire import MAX_TIMEOUT, READ_TYPES, Body, Message, checked, format_fields, to_bytes

# A mux stops reading a mid that has 1,024 requests outstanding, and then could not hear its answers either. It allows
# 16,384 while the mid has a request or a turn in hand. Only calls from inside a computation use the larger
# window, so that a computation can always get its parts.
WINDOW, NESTED_WINDOW = 1000, 16_000
_TIMEOUT_MARGIN = 0.1
_LINGER = 5.0
_ALWAYS, _IF_UNTAKEN = Resend.ALWAYS, Resend.IF_UNTAKEN


async def connect(channel: Channel, timeout: float) -> None:
    try:
        await channel.wait(connecting := Connect(clock() + timeout if channel.path else 0))
        if connecting.error:
            raise connecting.error
    except BaseException:
        channel.end()
        raise


def request_fields(
    type: str, identifier: str, requester: str | None, server: str | None, fields: Mapping[str, object] | None
) -> dict[str, str]:
    named = {"type": type, "identifier": identifier, "requester": requester, "server": server}
    return checked(fields or {}) | checked(named)


def prepare(
    channel: Channel,
    type: str,
    identifier: str,
    requester: str | None,
    server: str | None,
    fields: Mapping[str, object] | None,
    body: Body,
    timeout: float,
    idempotent: bool,
) -> Call | Copy:
    """The call for a request, or its copy. The caller has looked for one already, unless there are `fields`."""
    key: Key = (type, identifier, requester, server)
    is_plain = not fields and requester is server is None and type.__class__ is identifier.__class__ is str
    if is_plain and (type + identifier).isprintable():
        text = f"\ntype: {type}\nidentifier: {identifier}"
        if body == b"" and not idempotent and timeout == MAX_TIMEOUT and len(text) < channel.safe_text_length:
            # The usual request, without the steps that would change nothing for it.
            call = Call("request", (text,), _ALWAYS if type in READ_TYPES else _IF_UNTAKEN, clock() + MAX_TIMEOUT)
            call.margin, call.window, call.keys = _TIMEOUT_MARGIN, WINDOW, (key,)
            call.sends_deadline = call.resend is _IF_UNTAKEN
            return call
    else:
        header = request_fields(type, identifier, requester, server, fields)
        header.pop("timeout", None)
        idempotent = header.pop("idempotent", None) == "yes" or idempotent
        text, type = format_fields(header), header.get("type", "")
        if fields or not all(part is None or part.__class__ is str for part in key):
            header.pop("traceparent", None)
            key = ("request", format_fields(header))
            if body == b"" and (copy := channel.copies.find(key)):
                return copy
    body = body if isinstance(body, bytes) else to_bytes(body)
    is_repeatable = idempotent or (not body and type in READ_TYPES)
    if idempotent:
        text += "\nidempotent: yes"
    timeout = min(timeout, MAX_TIMEOUT)
    call = channel.new_call("request", text, _ALWAYS if is_repeatable else _IF_UNTAKEN, timeout, body)
    call.margin = _TIMEOUT_MARGIN if timeout > 10 * _TIMEOUT_MARGIN else timeout / 10
    if not is_repeatable:
        call.sends_deadline = True
    if not body:
        call.keys = (key,)
    call.window = WINDOW
    return call


async def request(channel: Channel, prepared: Call | Copy, type: str, identifier: str) -> Message:
    if isinstance(prepared, Copy):
        return prepared
    await wait_in_window(channel, prepared, type, identifier)
    return prepared.answer()


async def wait_in_window(channel: Channel, call: Call, type: str = "", identifier: str = "") -> None:
    """Waits for a call that counts toward the mux's bound on a mid's unanswered requests."""
    call.window = WINDOW if current_scope.get() is None else NESTED_WINDOW
    if call.window == NESTED_WINDOW and is_in_handler():
        with waiting_in_handler(type, str(identifier)):
            await channel.wait(call)
    else:
        await channel.wait(call)


async def offer(channel: Channel, start: Callable[[Job], object], types: Iterable[str], capacity: int) -> None:
    words = types.split() if isinstance(types, str) else list(types)
    if capacity < 0 or any(word.split() != [word] for word in words):
        raise Failure(Code.MALFORMED, "a request's type is one word, and a capacity is 0 or more")
    service = Service(capacity if words else 0, tuple(words), start)
    channel.limits.check(format_fields(checked({"serves": " ".join(words)})), b"")
    channel.pin()
    before = channel.session.offer.service
    try:
        (await channel.ask(OfferCall(service, Resend.ALWAYS, clock() + MAX_TIMEOUT))).expect("welcome")
    except Error:
        channel.post(lambda session: setattr(session.offer, "service", before))
        raise


async def until_closed(channel: Channel) -> None:
    await channel.wait(Watch(lambda _: False))


async def finish_serving(channel: Channel, timeout: float) -> None:
    give_up = clock() + timeout
    # The mux's answer follows the last request that it sends.
    await channel.wait(OfferCall(Service(), Resend.NEVER, give_up))
    await channel.wait(Watch(lambda session: not session.offer.in_hand, give_up))


async def close(channel: Channel) -> None:
    try:
        channel.post(Session.report_hits)
        await channel.wait(Watch(lambda session: session.is_flushed, clock() + _LINGER))
    finally:
        channel.end()
