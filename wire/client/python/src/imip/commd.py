"""Addressed messages between enrolled processes. docs/commd.md has the rules."""

import contextlib
import itertools
import math
from typing import NamedTuple

from ._async_client import AsyncClient
from ._calls import Call, Resend
from ._channel import Channel, run
from ._client import Client
from ._clock import clock
from ._docs import documented_as
from ._errors import Code, Error, Failure
from ._wire import MAX_TIMEOUT, Body, Message, checked, format_fields, parse, seconds, to_bytes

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
    """A commproc's host:name:id, or a pattern for one. An empty name is a wildcard, and so is id 0.

    An empty host means this host in a receiver's address, and any host in a pattern for senders.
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


async def _ask(channel: Channel, kind: str, fields: dict[str, str], timeout: float) -> Message:
    return await channel.ask(channel.new_call(kind, format_fields(fields), Resend.ALWAYS, timeout))


def _raise_if_undelivered(answer: Message) -> None:
    if answer.kind == "error":
        failure, mid = answer.failure(), answer.get("mid")
        if mid or failure.code == Code.LOST:
            raise Undelivered(failure.code, failure.message, int(mid) if mid else None)


async def _enroll(channel: Channel, name: str, id: int) -> Address:
    channel.pin()
    enrolled = (await _ask(channel, "enroll", checked({"name": name, "id": id}), MAX_TIMEOUT)).expect("enrolled")
    return Address(enrolled.get("host"), name, int(enrolled.get("id")))


async def _is_enrolled(channel: Channel, address: Address, timeout: float) -> bool:
    fields = _fields("", address) | {"timeout": seconds(timeout)}
    answer = await _ask(channel, "ask_commproc", fields, timeout + _MARGIN)
    if answer.code == UNKNOWN_RECEIVER:
        return False
    answer.expect("done")
    return True


async def _unique_hostname(channel: Channel, host: str, refresh: bool, timeout: float) -> str:
    fields = checked({"host": host or None, "refresh": "yes" if refresh else None, "timeout": seconds(timeout)})
    answer = await _ask(channel, "get_unique_hostname", fields, timeout + _MARGIN)
    return answer.expect("unique_hostname").get("host")


class AsyncCommproc:
    """A process that is enrolled with its host's commd. Make one with `enroll`.

    Messages from one commproc to another arrive in order and at most once. If the mux restarts or the idle timeout
    passes, the next call enrolls it again under the same name and id.
    """

    def __init__(self, client: AsyncClient | Client, address: Address) -> None:
        self.address = address
        # A client that nobody refers to closes its connection.
        self._client, self._channel = client, client._channel
        # The mux lets a commproc wait in one receive at a time.
        self._receiving = self._channel.new_mutex()
        self._mids = itertools.count(1)
        self._last_ack: int | None = None
        # How many messages the mux has buffered, and of how many of those the outcome is known.
        self._posted = self._settled = 0
        self._has_unreported_loss = self._has_left = False

    @classmethod
    async def enroll(cls, client: AsyncClient, name: str, id: int = 0) -> "AsyncCommproc":
        """Enrolls `name` with `id`, or with an id that the mux picks if that is 0."""
        return cls(client, await _enroll(client._channel, name, id))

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
        mid = next(self._mids)
        await self._send(_fields("to_", to) | {"mid": str(mid)}, body, MAX_TIMEOUT)
        self._posted += 1
        return mid

    async def receive(self, sender: Address = ANY, wait: float = _DEFAULT_TIMEOUT) -> Letter | None:
        """Takes the oldest message from a matching sender, waiting up to `wait` seconds for one.

        No message is lost when this is cancelled. Calls from several tasks or threads take turns.
        """
        deadline = clock() + wait
        if not await self._receiving.acquire(wait):
            return None
        try:
            answer = await self._wait_in("receive_message", _fields("from_", sender), deadline)
            if answer.kind == "done":
                return None
            fields = parse(answer.expect("delivery").text)
            # This has no timeout, since the message would be received a second time if it expired unsent.
            take = self._new_call("take_message", {"number": fields["number"]}, Resend.IF_UNTAKEN, math.inf)
            self._channel.post(lambda session: session.submit(take, clock()))
        finally:
            self._receiving.release()
        return Letter(Address(fields["from_host"], fields["from_name"], int(fields["from_id"])), answer.body)

    async def acks(self, wait: float = 0) -> Acks:
        """Tells what became of the posted messages, waiting up to `wait` seconds until none is outstanding.

        It raises `Undelivered` once for each that has failed, the oldest first.
        """
        self._raise_unreported_loss()
        posted = self._posted
        answer = await self._wait_in("last_ack_message", {}, clock() + wait)
        _raise_if_undelivered(answer)
        fields = parse(answer.expect("last_ack").text)
        self._last_ack = int(fields["mid"]) if "mid" in fields else self._last_ack
        if fields["outstanding"] == "0":
            self._settled = max(self._settled, posted)
        self._raise_unreported_loss()
        return Acks(self._last_ack, int(fields["outstanding"]))

    async def renew(self) -> None:
        """Restarts the idle timeout, and enrolls again if the enrollment has ended. So does every other call."""
        # No message has this number, so nothing is taken.
        nothing = self._new_call("take_message", {"number": "0"}, Resend.ALWAYS, MAX_TIMEOUT)
        await self._has_ended(await self._channel.ask(nothing))

    async def leave(self) -> None:
        """Ends the enrollment. Posted messages go on without it. Closing the client has the same effect.

        It raises `Undelivered`, but has left all the same, if one of them has failed and `acks` has not said so.
        """
        if self._has_left:
            return
        answer, self._has_left = None, True
        with contextlib.suppress(Error):
            answer = await self._channel.ask(self._new_call("leave", {}, Resend.NEVER, MAX_TIMEOUT))
        if answer is None or answer.code == NOT_ENROLLED:
            self._lose_enrollment()
        else:
            _raise_if_undelivered(answer)
        self._raise_unreported_loss()

    def _new_call(self, kind: str, fields: dict[str, str], resend: Resend, timeout: float, body: bytes = b"") -> Call:
        text = format_fields({"name": self.address.name, "id": str(self.address.id)} | fields)
        return self._channel.new_call(kind, text, resend, timeout, body)

    async def _send(self, fields: dict[str, str], body: Body, timeout: float) -> None:
        while True:
            call = self._new_call("send_message", fields, Resend.IF_UNTAKEN, timeout, to_bytes(body))
            if not await self._has_ended(answer := await self._channel.ask(call)):
                answer.expect("done")
                return

    async def _wait_in(self, kind: str, fields: dict[str, str], deadline: float) -> Message:
        """Makes a call that only waits, and so can be made again on each new connection with the time that is left."""
        while True:
            call = self._new_call(kind, fields, Resend.ALWAYS, max(deadline - clock(), 0) + _MARGIN)
            call.margin = _MARGIN
            if not await self._has_ended(answer := await self._channel.ask(call)):
                return answer

    async def _has_ended(self, answer: Message) -> bool:
        """Whether the enrollment had ended. It has then been renewed, and the call can be made again."""
        if self._has_left or answer.code != NOT_ENROLLED:
            return False
        self._lose_enrollment()
        await _enroll(self._channel, self.address.name, self.address.id)
        return True

    def _lose_enrollment(self) -> None:
        self._has_unreported_loss |= self._settled < self._posted
        self._settled = self._posted

    def _raise_unreported_loss(self) -> None:
        if self._has_unreported_loss:
            self._has_unreported_loss = False
            raise Undelivered(Code.LOST, "the enrollment was lost; unacknowledged messages may or may not have arrived")


class Commproc:
    """A process that is enrolled with its host's commd, and whose calls block.

    Messages from one commproc to another arrive in order and at most once. If the mux restarts or the idle timeout
    passes, the next call enrolls it again under the same name and id.
    """

    @documented_as(AsyncCommproc.enroll)
    def __init__(self, client: Client, name: str, id: int = 0) -> None:
        self.address = run(_enroll(client._channel, name, id))
        # On a blocking client's channel, the coroutines block instead of suspending.
        self._commproc = AsyncCommproc(client, self.address)

    def __enter__(self) -> "Commproc":
        return self

    def __exit__(self, *_: object) -> None:
        self.leave()

    @documented_as(AsyncCommproc.send)
    def send(self, to: Address, body: Body, timeout: float = _DEFAULT_TIMEOUT) -> None:
        run(self._commproc.send(to, body, timeout))

    @documented_as(AsyncCommproc.post)
    def post(self, to: Address, body: Body) -> int:
        return run(self._commproc.post(to, body))

    @documented_as(AsyncCommproc.receive)
    def receive(self, sender: Address = ANY, wait: float = _DEFAULT_TIMEOUT) -> Letter | None:
        return run(self._commproc.receive(sender, wait))

    @documented_as(AsyncCommproc.acks)
    def acks(self, wait: float = 0) -> Acks:
        return run(self._commproc.acks(wait))

    @documented_as(AsyncCommproc.renew)
    def renew(self) -> None:
        run(self._commproc.renew())

    @documented_as(AsyncCommproc.leave)
    def leave(self) -> None:
        if not self._commproc._channel.is_closed:
            run(self._commproc.leave())


async def is_enrolled_async(client: AsyncClient, address: Address, timeout: float = _DEFAULT_TIMEOUT) -> bool:
    """Whether a commproc that matches `address` is enrolled. A host that does not exist is a failure, with code 4."""
    return await _is_enrolled(client._channel, address, timeout)


async def unique_hostname_async(
    client: AsyncClient, host: str = "", *, refresh: bool = False, timeout: float = _DEFAULT_TIMEOUT
) -> str:
    """The main name of a host, which is how it appears in a `Letter`. `refresh` reads the aliases file again first."""
    return await _unique_hostname(client._channel, host, refresh, timeout)


@documented_as(is_enrolled_async)
def is_enrolled(client: Client, address: Address, timeout: float = _DEFAULT_TIMEOUT) -> bool:
    return run(_is_enrolled(client._channel, address, timeout))


@documented_as(unique_hostname_async)
def unique_hostname(client: Client, host: str = "", *, refresh: bool = False, timeout: float = _DEFAULT_TIMEOUT) -> str:
    return run(_unique_hostname(client._channel, host, refresh, timeout))
