"""Addressed messages between enrolled processes. docs/commd.md has the rules."""

import asyncio
import contextlib
import math
import time
from typing import NamedTuple

from ._blocking import Client
from ._client import MAX_TIMEOUT, AsyncClient
from ._errors import Closed, Code, Error, Failure
from ._exchange import Resend
from ._wire import Body, Message, checked, seconds, to_bytes

__all__ = [
    "ANY",
    "ID_IN_USE",
    "MAILBOX_FULL",
    "NOT_ENROLLED",
    "UNKNOWN_RECEIVER",
    "WITHDRAWN",
    "Acks",
    "Address",
    "AsyncCommproc",
    "Commproc",
    "Letter",
    "Undelivered",
    "is_enrolled",
    "is_enrolled_async",
    "unique_hostname",
    "unique_hostname_async",
]

UNKNOWN_RECEIVER = 100
NOT_ENROLLED = 101
ID_IN_USE = 102
MAILBOX_FULL = 103
WITHDRAWN = 104

_DEFAULT_TIMEOUT = 60.0
# How much longer than the mux the client waits, so that the mux, which knows the cause, reports a timeout.
_MARGIN = 5.0


class Address(NamedTuple):
    """A commproc's host:name:id, or a pattern for one. No name and id 0 are wildcards.

    No host is this one for a receiver, and any for a sender.
    """

    host: str = ""
    name: str = ""
    id: int = 0

    def __str__(self) -> str:
        return f"{self.host}:{self.name}:{self.id}"


ANY = Address()


class Letter(NamedTuple):
    """A message that has been received. Replies can be sent to `sender`, which the muxes vouch for."""

    sender: Address
    body: bytes


class Acks(NamedTuple):
    """The number of the posted message that was taken last, and how many have neither been taken nor failed."""

    last: int | None
    outstanding: int


class Undelivered(Failure):
    """A message failed after `post` had returned. Without a `mid`, there is no telling which have failed."""

    def __init__(self, code: int, message: str, mid: int | None = None) -> None:
        super().__init__(code, message)
        self.mid = mid


def _fields(prefix: str, address: Address) -> dict[str, str]:
    return checked({prefix + key: value or None for key, value in zip(Address._fields, address, strict=True)})


def _is_error(answer: Message, code: int) -> bool:
    return answer.kind == "error" and answer.failure().code == code


def _raise_if_undelivered(answer: Message) -> None:
    if answer.kind == "error":
        failure, mid = answer.failure(), answer.fields.get("mid")
        if mid is not None or failure.code == Code.LOST:
            raise Undelivered(failure.code, failure.message, None if mid is None else int(mid))


async def _enroll(client: AsyncClient, name: str, id: int, timeout: float) -> Address:
    answer = await client._call(Message("enroll", checked({"name": name, "id": id})), Resend.ALWAYS, timeout)
    enrolled = answer.expect("enrolled").fields
    return Address(enrolled["host"], name, int(enrolled["id"]))


class AsyncCommproc:
    """A process that is enrolled with its host's commd. Make one with `enroll`.

    Messages from one commproc to another arrive in order and at most once. If the mux restarts or the idle timeout
    passes, the next call enrolls it again under the same name and id.
    """

    def __init__(self, client: AsyncClient, address: Address) -> None:
        self.address = address
        self._client = client
        # The mux lets a commproc wait in one receive at a time.
        self._receiving = asyncio.Lock()
        self._last_mid = 0
        self._last_ack: int | None = None
        # How many messages the mux has buffered, and of how many of those the outcome is known.
        self._posted = self._settled = 0
        self._is_news_lost = self._has_left = False

    @classmethod
    async def enroll(cls, client: AsyncClient, name: str, id: int = 0) -> "AsyncCommproc":
        """Enrolls `name` with `id`, or with 0 one that the mux picks."""
        return cls(client, await _enroll(client, name, id, MAX_TIMEOUT))

    async def __aenter__(self) -> "AsyncCommproc":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.leave()

    async def send(self, to: Address, body: Body, timeout: float = _DEFAULT_TIMEOUT) -> None:
        """Sends a message, and returns once the receiver has taken it.

        After a failure with code 5 or 8 the receiver may have taken it. After any other it has not, and will not.
        """
        await self._send(_fields("to_", to) | {"timeout": seconds(timeout)}, body, timeout + _MARGIN)

    async def post(self, to: Address, body: Body) -> int:
        """Sends a message without waiting for the receiver, and returns its number. `acks` tells what became of it."""
        mid = self._last_mid = self._last_mid + 1
        await self._send(_fields("to_", to) | {"mid": str(mid)}, body, MAX_TIMEOUT)
        self._posted += 1
        return mid

    async def receive(self, sender: Address = ANY, wait: float = _DEFAULT_TIMEOUT) -> Letter | None:
        """Takes the oldest message from a matching sender, waiting up to `wait` seconds for one.

        No message is lost when this is cancelled. Calls from several tasks take turns.
        """
        deadline = time.monotonic() + wait
        try:
            await asyncio.wait_for(self._receiving.acquire(), min(wait, 1e9) if self._receiving.locked() else None)
        except asyncio.TimeoutError:
            return None
        try:
            answer = await self._wait_in(self._says("receive_message", _fields("from_", sender)), deadline)
        finally:
            self._receiving.release()
        if answer.kind == "done":
            return None
        fields = answer.expect("delivery").fields
        # Were this to time out before it is sent, the message would be received a second time.
        self._client._call(self._says("take_message", {"number": fields["number"]}), Resend.IF_UNTAKEN, math.inf)
        return Letter(Address(fields["from_host"], fields["from_name"], int(fields["from_id"])), answer.body)

    async def acks(self, wait: float = 0) -> Acks:
        """Tells what became of the posted messages, waiting up to `wait` seconds until none is outstanding.

        It raises `Undelivered` once for each that has failed, the oldest first.
        """
        self._raise_if_news_is_lost()
        posted = self._posted
        answer = await self._wait_in(self._says("last_ack_message", {}), time.monotonic() + wait)
        _raise_if_undelivered(answer)
        fields = answer.expect("last_ack").fields
        self._last_ack = int(fields["mid"]) if "mid" in fields else self._last_ack
        if fields["outstanding"] == "0":
            self._settled = max(self._settled, posted)
        self._raise_if_news_is_lost()
        return Acks(self._last_ack, int(fields["outstanding"]))

    async def renew(self) -> None:
        """Puts off the idle timeout, and enrolls again if that has passed or the mux has restarted. Every call does."""
        # No message has this number, so nothing is taken.
        nothing = self._says("take_message", {"number": "0"})
        await self._has_ended(await self._client._call(nothing, Resend.ALWAYS, MAX_TIMEOUT))

    async def leave(self) -> None:
        """Ends the enrollment. Posted messages go on without it.

        It raises `Undelivered`, but has left all the same, if one of them has failed and `acks` has not said so.
        """
        if self._has_left:
            return
        leave, answer, self._has_left = self._says("leave", {}), None, True
        try:
            if self._client._exchange.connection:
                answer = await self._client._call(leave, Resend.NEVER, MAX_TIMEOUT)
        except Error:
            pass
        if answer is None or _is_error(answer, NOT_ENROLLED):
            self._lose_enrollment()
        else:
            _raise_if_undelivered(answer)
        self._raise_if_news_is_lost()

    def _says(self, kind: str, fields: dict[str, str], body: bytes = b"") -> Message:
        return Message(kind, {"name": self.address.name, "id": str(self.address.id)} | fields, body)

    async def _send(self, fields: dict[str, str], body: Body, patience: float) -> None:
        message = self._says("send_message", fields, to_bytes(body))
        while await self._has_ended(answer := await self._client._call(message, Resend.IF_UNTAKEN, patience)):
            pass
        answer.expect("done")

    async def _wait_in(self, message: Message, deadline: float) -> Message:
        while await self._has_ended(answer := await self._client._wait_in(message, deadline, _MARGIN)):
            pass
        return answer

    async def _has_ended(self, answer: Message) -> bool:
        """Whether the enrollment had ended. It has then been renewed, and the call can be made again."""
        if self._has_left or not _is_error(answer, NOT_ENROLLED):
            return False
        self._lose_enrollment()
        await _enroll(self._client, self.address.name, self.address.id, MAX_TIMEOUT)
        return True

    def _lose_enrollment(self) -> None:
        self._is_news_lost |= self._settled < self._posted
        self._settled = self._posted

    def _raise_if_news_is_lost(self) -> None:
        if self._is_news_lost:
            self._is_news_lost = False
            raise Undelivered(Code.LOST, "the enrollment was lost; unacknowledged messages may or may not have arrived")


class Commproc:
    """An `AsyncCommproc` whose calls block. Making one enrolls it."""

    def __init__(self, client: Client, name: str, id: int = 0) -> None:
        self._run = client._run
        self._commproc = self._run(AsyncCommproc.enroll(client._client, name, id))
        self.address = self._commproc.address

    def __enter__(self) -> "Commproc":
        return self

    def __exit__(self, *_: object) -> None:
        self.leave()

    def send(self, to: Address, body: Body, timeout: float = _DEFAULT_TIMEOUT) -> None:
        """See `AsyncCommproc.send`."""
        self._run(self._commproc.send(to, body, timeout))

    def post(self, to: Address, body: Body) -> int:
        """See `AsyncCommproc.post`."""
        return self._run(self._commproc.post(to, body))

    def receive(self, sender: Address = ANY, wait: float = _DEFAULT_TIMEOUT) -> Letter | None:
        """See `AsyncCommproc.receive`."""
        return self._run(self._commproc.receive(sender, wait))

    def acks(self, wait: float = 0) -> Acks:
        """See `AsyncCommproc.acks`."""
        return self._run(self._commproc.acks(wait))

    def renew(self) -> None:
        """See `AsyncCommproc.renew`."""
        self._run(self._commproc.renew())

    def leave(self) -> None:
        """See `AsyncCommproc.leave`. Closing the client has the same effect."""
        with contextlib.suppress(Closed):
            self._run(self._commproc.leave())


async def is_enrolled_async(client: AsyncClient, address: Address, timeout: float = _DEFAULT_TIMEOUT) -> bool:
    """Whether a commproc that matches `address` is enrolled. A host that does not exist is a failure, with code 4."""
    ask = Message("ask_commproc", _fields("", address) | {"timeout": seconds(timeout)})
    answer = await client._call(ask, Resend.ALWAYS, timeout + _MARGIN)
    if _is_error(answer, UNKNOWN_RECEIVER):
        return False
    answer.expect("done")
    return True


async def unique_hostname_async(
    client: AsyncClient, host: str = "", *, refresh: bool = False, timeout: float = _DEFAULT_TIMEOUT
) -> str:
    """The main name of a host, which is how it appears in a `Letter`. `refresh` reads the aliases file again first."""
    fields = checked({"host": host or None, "refresh": "yes" if refresh else None, "timeout": seconds(timeout)})
    answer = await client._call(Message("get_unique_hostname", fields), Resend.ALWAYS, timeout + _MARGIN)
    return answer.expect("unique_hostname").fields["host"]


def is_enrolled(client: Client, address: Address, timeout: float = _DEFAULT_TIMEOUT) -> bool:
    """See `is_enrolled_async`."""
    return client._run(is_enrolled_async(client._client, address, timeout))


def unique_hostname(client: Client, host: str = "", *, refresh: bool = False, timeout: float = _DEFAULT_TIMEOUT) -> str:
    """See `unique_hostname_async`."""
    return client._run(unique_hostname_async(client._client, host, refresh=refresh, timeout=timeout))
