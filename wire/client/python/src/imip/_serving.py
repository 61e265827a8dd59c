"""Requests and responses, and how what a handler does becomes its reply."""

import contextlib
import contextvars
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from ._channel import Channel
from ._errors import Busy, Code, Error, Failure
from ._offer import MAX_EXTRA, Job
from ._scope import Duration, Scope, cache_until, current_scope, expiry, in_seconds
from ._warnings import warn
from ._wire import (
    BUSY,
    MAX_TAGS,
    Body,
    Limits,
    Message,
    Reply,
    checked,
    error_fields,
    format_fields,
    parse,
    seconds,
    to_bytes,
)
from ._words import UNKNOWN_TAGS, tag_words, tags_in

_log = logging.getLogger("imip")


@dataclass(frozen=True, slots=True)
class Request:
    """A request that is being served."""

    #: Every field, with keys in lower case with `_`.
    fields: Mapping[str, str]
    body: bytes

    @property
    def type(self) -> str:
        """What is asked for, such as `object`."""
        return self.fields["type"]

    @property
    def identifier(self) -> str:
        """Words, of which the first is the deployment."""
        return self.fields["identifier"]

    @property
    def requester(self) -> str | None:
        """On whose behalf it is asked, if on anyone's."""
        return self.fields.get("requester")

    @property
    def sender(self) -> str:
        """The asker's DEPLOYMENT/SERVER, which its certificate vouches for."""
        return self.fields["from"]

    @property
    def timeout(self) -> float:
        """How many seconds the asker waits, from the request's arrival."""
        return float(self.fields.get("timeout", 30))


class Response:
    """A response. With `cache_for`, caches may keep it for that many seconds, or until it is cleaned.

    A clean of any of its `tags`, which are any strings, drops it too. For `stale_while_revalidate` seconds after it has
    expired, a cache answers with it at once while one request renews it. For `stale_if_error` seconds, it stands in
    when renewing it fails.
    """

    __slots__ = ("_fields", "body")

    def __init__(
        self,
        body: Body = b"",
        *,
        cache_for: Duration | None = None,
        fields: Mapping[str, object] | None = None,
        tags: Iterable[str] = (),
        stale_while_revalidate: Duration | None = None,
        stale_if_error: Duration | None = None,
    ) -> None:
        self.body = to_bytes(body)
        written = checked(fields or {}) | stale_fields(stale_while_revalidate, stale_if_error)
        if cache_for is not None:
            written["cache_until"] = f"{expiry(in_seconds(cache_for, 'cache_for')):.3f}"
        if words := tag_words(tags):
            written["tags"] = " ".join(written.get("tags", "").split() + words)
        # The header of a response that was received stays text until it is looked at.
        self._fields: dict[str, str] | str = written

    @property
    def fields(self) -> dict[str, str]:
        """Every field, with keys in lower case with `_`."""
        if isinstance(self._fields, str):
            self._fields = parse(self._fields)
        return self._fields

    @fields.setter
    def fields(self, fields: dict[str, str]) -> None:
        self._fields = fields

    @property
    def cache_hit(self) -> str | None:
        """The node whose cache answered, if one did. A copy inside this process counts as the mux's."""
        return self.fields.get("cache_hit")

    @property
    def tags(self) -> list[str]:
        """Its tags. One that takes over 200 bytes is shortened."""
        return tags_in(self.fields.get("tags", ""))

    @property
    def is_stale(self) -> bool:
        """Whether it has expired, and was served under `stale_while_revalidate` or `stale_if_error`."""
        return self.fields.get("stale") == "yes"

    def __repr__(self) -> str:
        return f"Response({self.body!r}, fields={self.fields!r})"


def stale_fields(while_revalidate: Duration | None, if_error: Duration | None) -> dict[str, str]:
    given = {"stale_while_revalidate": while_revalidate, "stale_if_error": if_error}
    return {key: seconds(in_seconds(duration, key)) for key, duration in given.items() if duration is not None}


def received(answer: Message) -> Response:
    """The response that an answer holds, which nobody else has. Raises the failure if it is an error."""
    if scope := current_scope.get():
        scope.add_response(answer)
    if answer.kind != "response":
        answer.expect("response")
    response = object.__new__(Response)
    response.body = answer.body
    response._fields = answer.text
    return response


def reply_with(outcome: Response | Body | Failure, scope: Scope, limits: Limits) -> Reply:
    """The reply for what a handler returned or raised. It has the tags of its parts, and expires no later."""
    if isinstance(outcome, Failure):
        kind, fields, body = "error", error_fields(outcome.code, outcome.message), b""
        fields |= Response(cache_for=outcome.cache_for, tags=outcome.tags).fields
    else:
        response = outcome if isinstance(outcome, Response) else Response(outcome)
        kind, fields, body = "response", checked(response.fields), to_bytes(response.body)
    if "cache_until" in fields and scope.until < cache_until(fields["cache_until"]):
        fields["cache_until"] = f"{scope.until:.3f}"
    # Even a reply that is not cached needs its tags, since the asker may cache what it builds from it.
    if scope.tags:
        fields["tags"] = " ".join(dict.fromkeys([*fields.get("tags", "").split(), *sorted(scope.tags)]))
    text = format_fields(fields)
    try:
        limits.check(text, body)
    except Failure:
        if not fields.get("tags"):
            raise
        fields["tags"] = UNKNOWN_TAGS
        was_cacheable = fields.pop("cache_until", None) is not None
        limits.check(text := format_fields(fields), body)
        if was_cacheable:
            warn("a response is not cached, since its tags do not fit a header; use %d short ones at most", MAX_TAGS)
    return Reply(kind, text, body)


_current_job: contextvars.ContextVar[tuple[Job, Channel] | None] = contextvars.ContextVar("imip.job", default=None)


class Handling:
    """The `with` block around one run of a handler. Whatever the handler does, the request gets one reply."""

    def __init__(self, job: Job, channel: Channel) -> None:
        self._job, self._channel = job, channel
        self.request = Request(parse(job.request.text), job.request.body)
        self._reply = Reply.error(Code.LOST, "the mid's handler was cancelled")

    def __enter__(self) -> "Handling":
        # A task inherits the context of whichever call happened to set the connection up.
        self._scope = Scope()
        self._scope.parent, self._scope.expires_with_responses = None, False
        current_scope.set(self._scope)
        _current_job.set((self._job, self._channel))
        return self

    def returned(self, outcome: Response | Body | Failure) -> None:
        self._reply = reply_with(outcome, self._scope, self._channel.limits)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        try:
            if isinstance(error, Busy):
                self._reply = BUSY
            elif isinstance(error, Failure):
                self.returned(error)
            elif isinstance(error, Error):
                self._reply = Reply.error(Code.LOST, str(error))
            elif isinstance(error, Exception):
                self._give_up(error)
        except Exception as bad_failure:
            self._give_up(bad_failure)
        finally:
            self._channel.post(lambda session: session.finish_job(self._job, self._reply))
        return isinstance(error, Exception)

    def _give_up(self, error: Exception) -> None:
        # The exception's text may hold secrets, so it stays on this server.
        _log.error("the handler failed on a request of type %r", self.request.fields.get("type"), exc_info=error)
        self._reply = Reply.error(Code.LOST, "the mid gave up on the request without an answer; see its log")


def is_in_handler() -> bool:
    return _current_job.get() is not None


@contextlib.contextmanager
def waiting_in_handler(type: str = "", identifier: str = "") -> Iterator[None]:
    """Marks the running handler as waiting for another object, so that its mid can make room to serve that one."""
    running = _current_job.get()
    assert running
    job, channel = running
    offer = channel.session.offer
    is_served_here = type in offer.service.types and identifier.split()[:1] == [channel.session.exchange.deployment]
    job.waits.append(is_served_here)
    try:
        if is_served_here and offer.is_stuck:
            cause = f"over {MAX_EXTRA} handlers wait for objects that this mid serves; serve those from another client"
            raise Failure(Code.OVERLOADED, cause)
        if offer.is_full:
            channel.post(lambda _: None)
        yield
    finally:
        job.waits.remove(is_served_here)
