"""What a caller hands to the session, and then waits for."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ._copies import Key
from ._errors import Error
from ._wire import Hits, Message, Reply

if TYPE_CHECKING:
    from ._offer import Service
    from ._session import Session

#: In a call's `prefix`, this stands for the mux's deployment, which is not known before the welcome.
OWN_DEPLOYMENT = "\0"

#: The answer to each message of a call, or None where none came.
Answers = Sequence[Message | None]


class Resend(enum.Enum):
    """What becomes of a call when its connection ends before the answer. One that is not sent again gets code 8."""

    ALWAYS = enum.auto()
    IF_UNTAKEN = enum.auto()
    NEVER = enum.auto()


class Wait:
    """Anything that a caller blocks on. The defaults are class attributes, which makes one quicker to create."""

    deadline = math.inf
    #: Its place in the order of arrival, and 0 until the session has it.
    number = 0
    is_done = False
    error: Error | None = None
    wake: Callable[[], object] | None = None

    def finish(self, error: Error | None = None) -> None:
        if not self.is_done:
            self.error = error
            self.is_done = True
            if self.wake:
                self.wake()


class Watch(Wait):
    """A wait until a condition is true of the session. It ends without an error at its deadline."""

    def __init__(self, condition: "Callable[[Session], object]", deadline: float = math.inf) -> None:
        self.condition, self.deadline = condition, deadline


class Connect(Wait):
    """A wait for the first welcome. An attempt that fails after `give_up` ends it."""

    def __init__(self, give_up: float) -> None:
        self.give_up = give_up


class Call(Wait):
    """Messages of one kind that are written together, and the wait for their answers. `heads` has their fields."""

    #: Header text that comes before each head, and after it.
    prefix = suffix = ""
    body = b""
    #: If set, the messages get a `timeout` that is this much shorter than the time left. The mux, which knows the
    #: cause, is then the one to report a timeout.
    margin: float | None = None
    #: The call is held back while it would bring the requests that the mux has not answered above this number.
    window: int | None = None
    #: The call fails once the mux has been away or silent for this long, whatever its deadline.
    grace = math.inf
    #: Whether the mux is told the deadline, so that it does not start the request after the caller has given up.
    sends_deadline = False
    #: Where to keep a copy of each answer, if the mux allows one.
    keys: Sequence[Key] = ()

    #: The my-refs under which it was sent, and where it ends in the connection's output.
    refs: Sequence[str] = ()
    end: int | None = None
    #: Whether an earlier connection may have delivered it.
    is_repeated = False
    #: Takes the place of `answers` if they were all hits, and came together.
    hits: Hits | None = None

    def __init__(self, kind: str, heads: Sequence[str], resend: Resend, deadline: float) -> None:
        self.kind = kind
        self.heads = heads
        self.resend = resend
        self.deadline = deadline
        self.answers: dict[str, Message] = {}

    def answer(self) -> Message:
        """The answer to a call of one message. Raises the error if there is none."""
        if self.error:
            raise self.error
        return self.answers[self.refs[0]]

    def all_answers(self) -> Answers:
        if self.hits is not None:
            return self.hits
        return list(map(self.answers.get, self.refs)) or [None] * len(self.heads)


class OfferCall(Call):
    """A hello that changes what the mid serves."""

    def __init__(self, service: "Service", resend: Resend, deadline: float) -> None:
        super().__init__("hello_mid", [service.text()], resend, deadline)
        self.service = service


class FillCall(Call):
    """The replies to turns, each given with its `fill` message, and the wait for the mux's final answer to each."""

    grace = 0.0

    def __init__(self, replies: Sequence[tuple[Message, Reply]], keys: Sequence[Key], deadline: float) -> None:
        super().__init__("fill", [""] * len(replies), Resend.NEVER, deadline)
        self.replies, self.keys = replies, keys
