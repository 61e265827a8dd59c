"""Cleans, and announcing them, for both kinds of channel."""

import logging
import math
import uuid
from collections.abc import Iterable, Mapping

from ._calls import Call, Resend
from ._channel import Channel, run
from ._clock import clock
from ._errors import CleanNotKept, Closed, Code, Error, Failure, Unconfirmed
from ._requests import request_fields
from ._retries import retry_in_background
from ._scope import Duration, in_seconds
from ._serving import Request
from ._wire import FRAMING_BYTES, MAX_TAGS, MAX_TIMEOUT, Limits, checked, format_fields, seconds
from ._words import tag_words

_log = logging.getLogger("imip")

_MAX_CLEAN_BYTES = 60 << 10
# The mux writes a clean to disk before it says that it has timed out.
_TIMEOUT_MARGIN = 1.0
_ANNOUNCE_TIMEOUT = 5.0
# The mux refuses to keep an announcement for longer.
_LONGEST_ANNOUNCEMENT = 600.0
_UNIQUE_TAGS = "\ntags: %a:"
_PATTERN_FIELDS = ("type", "identifier", "requester", "requester_dcgl")


def patterns(
    limits: Limits,
    key: str | None,
    type: str | None,
    identifier: str | None,
    requester: str | None,
    tags: Iterable[str] | None,
    *,
    is_announced: bool = False,
) -> list[str]:
    """The headers of the cleans for this pattern. An empty list of tags matches nothing, and gives no clean."""
    if tags is not None and key is None and type is None:
        type = "*"
    text = format_fields(checked({"key": key, "type": type, "identifier": identifier, "requester": requester}))
    return [text] if tags is None else tag_patterns(limits, tag_words(tags), text, is_announced=is_announced)


def tag_patterns(limits: Limits, words: Iterable[str], text: str = "\ntype: *", *, is_announced: bool) -> list[str]:
    """Splits the tags over as many cleans as the size limits require.

    An announced clean also gets a tag that nothing else has, so that no other thread's clean can settle it.
    """
    text += _UNIQUE_TAGS + uuid.uuid4().hex if is_announced else "\ntags:"
    room = min(_MAX_CLEAN_BYTES, limits.header - FRAMING_BYTES) - len(text.encode())
    groups: list[list[str]] = []
    used = 0
    for word in words:
        used += len(word) + 1
        if not groups or used > room or len(groups[-1]) == MAX_TAGS - 1:
            groups.append([])
            used = len(word) + 1
        groups[-1].append(word)
    return [f"{text} {' '.join(group)}" for group in groups]


def request_pattern(
    type: str | Request, identifier: str | None, requester: str | None, fields: Mapping[str, object] | None
) -> list[str]:
    header = (
        type.fields if isinstance(type, Request) else request_fields(type, identifier or "", requester, None, fields)
    )
    if not header.get("identifier"):
        raise Failure(Code.MALFORMED, "clean_request takes the request's type and its identifier, as request does")
    return [format_fields(checked({key: header.get(key) for key in _PATTERN_FIELDS}))]


async def clean(channel: Channel, texts: list[str], timeout: Duration, grace: float = math.inf) -> int | None:
    """Runs the cleans side by side. Returns how many copies they dropped, if the cluster says."""
    if not texts:
        return 0
    timeout = in_seconds(timeout, "timeout")
    call = _call(channel, "cache_clean", texts, timeout, grace)
    call.margin = min(_TIMEOUT_MARGIN, timeout / 4)
    try:
        await channel.wait(call)
    except BaseException:
        # The data has changed, whether or not the caller still waits.
        retry_in_background(channel.path, texts)
        raise
    if isinstance(call.error, Closed):
        raise call.error
    answers = list(call.answers.values())
    if cause := call.error or next((it.failure() for it in answers if it.code == Code.OVERLOADED), None):
        fate = (
            "it is tried again while this process lives" if retry_in_background(channel.path, texts) else "it is lost"
        )
        reason = cause.message if isinstance(cause, Failure) else cause
        raise CleanNotKept(Code.OVERLOADED, f"no mux has taken the clean, and {fate}: {reason}")
    unreached = [hub for answer in answers for hub in answer.expect("cleaned").get("unreached").split()]
    if unreached:
        raise Unconfirmed(list(dict.fromkeys(unreached)))
    counts = [answer.number("dropped") for answer in answers]
    return None if None in counts else sum(filter(None, counts))


async def announce(channel: Channel, texts: list[str], timeout: float, grace: float = math.inf) -> None:
    """Has the cluster run the cleans if this process does not."""
    if texts:
        heads = [f"{text}\ntimeout: {seconds(timeout)}" for text in texts]
        await channel.wait(call := _call(channel, "announce_clean", heads, _ANNOUNCE_TIMEOUT, grace))
        if call.error:
            raise call.error
        for answer in call.answers.values():
            answer.expect("announced")


class Change:
    """A block that announces cleans at its start and runs them at its end. On a blocking channel, use `with`."""

    def __init__(self, channel: Channel, texts: list[str], timeout: Duration, grace: float = math.inf) -> None:
        self._channel, self._texts, self._grace = channel, texts, grace
        self._timeout = min(in_seconds(timeout, "timeout"), _LONGEST_ANNOUNCEMENT)
        # Any equal clean on the same connection settles an announcement, even that of another thread. A clean without
        # tags cannot be made unique, so it gets a connection of its own.
        self._has_own_channel = not all(_UNIQUE_TAGS in text for text in texts) and not channel.is_closed
        if self._has_own_channel:
            self._channel = channel.new_sibling()

    async def __aenter__(self) -> None:
        try:
            await try_to_announce(self._channel, self._texts, self._timeout, self._grace)
        except BaseException:
            self._end()
            raise

    async def __aexit__(self, *_: object) -> None:
        try:
            await clean(self._channel, self._texts, MAX_TIMEOUT, self._grace)
        finally:
            self._end()

    def __enter__(self) -> None:
        run(self.__aenter__())

    def __exit__(self, *_: object) -> None:
        run(self.__aexit__())

    def _end(self) -> None:
        if self._has_own_channel:
            self._channel.end()


async def try_to_announce(channel: Channel, texts: list[str], timeout: float, grace: float = math.inf) -> None:
    """Logs a failure instead of raising it, since a cache that is down must not stop the application's write."""
    try:
        await announce(channel, texts, timeout, grace)
    except Closed:
        raise
    except Error as error:
        _log.warning("a clean could not be announced, so it is lost if this process dies before it cleans: %s", error)


def _call(channel: Channel, kind: str, texts: list[str], timeout: float, grace: float) -> Call:
    for text in texts:
        channel.limits.check(text, b"")
    call = Call(kind, texts, Resend.ALWAYS, clock() + timeout)
    call.grace = grace
    return call
