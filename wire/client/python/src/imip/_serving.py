"""Requests and responses, and the answering of the one with the other."""

import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from ._errors import Busy, Code, Error, Failure
from ._wire import Body, Message, checked, to_bytes

_log = logging.getLogger("imip")


@dataclass(frozen=True, slots=True)
class Request:
    """A request that is being served."""

    #: Every field, with keys in lower case with `_`.
    fields: Mapping[str, str]
    body: bytes

    @property
    def type(self) -> str:
        return self.fields["type"]

    @property
    def identifier(self) -> str:
        return self.fields["identifier"]

    @property
    def requester(self) -> str | None:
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
    """A response. With `cache_for`, caches may keep it for that many seconds, or until it is cleaned."""

    __slots__ = ("body", "fields")

    def __init__(
        self, body: Body = b"", *, cache_for: float | None = None, fields: Mapping[str, object] | None = None
    ) -> None:
        self.body = to_bytes(body)
        self.fields = checked(fields or {})
        if cache_for is not None:
            self.fields["cache_until"] = f"{time.time() + min(cache_for, 1e9):.3f}"

    @property
    def cache_hit(self) -> str | None:
        """The node whose cache answered, if one did."""
        return self.fields.get("cache_hit")

    def __repr__(self) -> str:
        return f"Response({self.body!r}, fields={self.fields!r})"


Handler = Callable[[Request], Awaitable[Response | Body]]


async def answer(handler: Handler, request: Message) -> Message:
    """Whatever the handler does, there is an answer."""
    try:
        outcome = await handler(Request(request.fields, request.body))
        response = outcome if isinstance(outcome, Response) else Response(outcome)
        return Message("response", checked(response.fields), to_bytes(response.body))
    except Busy:
        return Message("busy")
    except Failure as failure:
        return Message.error(failure.code, failure.message)
    except Error as error:
        return Message.error(Code.LOST, str(error))
    except Exception:
        # The exception's text may hold secrets, so it stays on this server.
        _log.exception("the handler failed on a request of type %r", request.fields.get("type"))
        return Message.error(Code.LOST, "the mid gave up on the request without an answer; see its log")
