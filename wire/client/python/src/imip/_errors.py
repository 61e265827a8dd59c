"""Why a call failed."""

import enum
from collections.abc import Iterable, Sequence

from ._words import tag_list


class Code(enum.IntEnum):
    """The protocol's error codes. From 100 on they are the application's own."""

    CLOCK = 1
    MALFORMED = 2
    TOO_LARGE = 3
    NO_DESTINATION = 4
    TIMED_OUT = 5
    FORBIDDEN = 6
    OVERLOADED = 7
    LOST = 8
    NO_HUB = 9


FIRST_APPLICATION_CODE = 100


class Error(Exception):
    """What every call of this package raises when it fails."""


class Failure(Error):
    """An `error` message. A handler raises one to answer with it.

    With a code from 100 up and `cache_for`, caches keep the error like a response, under its `tags`.
    """

    def __init__(self, code: int, message: str, *, cache_for: float | None = None, tags: Iterable[str] = ()) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message
        self.cache_for = cache_for
        self.tags = tag_list(tags)
        #: Every field of an error that was received, such as `cache_hit`.
        self.fields: dict[str, str] = {}

    def __str__(self) -> str:
        return f"{self.message} (code {int(self.code)})"


class CleanNotKept(Failure):
    """No mux has said that it has a clean, so only this process remembers it.

    The process goes on trying in the background. If it ends first, the clean is lost. The code is 7.
    """


class Unconfirmed(Error):
    """A clean was carried out wherever it could be, but these hubs may still serve the old object."""

    def __init__(self, unreached: Sequence[str]) -> None:
        super().__init__(unreached)
        self.unreached = tuple(unreached)

    def __str__(self) -> str:
        return f"the clean is not confirmed: it did not reach {', '.join(self.unreached)}"


class NoMux(Error):
    """No socket was named, or no mux answered at it."""


class Closed(Error):
    """The client was closed. A call that was in flight may have been carried out."""

    def __str__(self) -> str:
        return "the client is closed"


class Busy(Exception):
    """Raised by a handler that has done nothing, so that another mid gets the request, or this one later."""
