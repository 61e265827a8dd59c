"""Sends and takes ECS messages through the ECS node on this server. docs/ecs.md has the rules."""

import io
import math
import uuid
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from . import _requests
from ._async_client import AsyncClient
from ._channel import run
from ._client import Client
from ._clock import clock
from ._docs import documented_as
from ._errors import Error, Failure
from ._serving import Response, received
from ._wire import MAX_TIMEOUT, Body, seconds, to_bytes

__all__ = ["NOT_THERE", "PIECE_BYTES", "STORE_FAILED", "UNKNOWN_NODE", "AsyncNode", "Message", "Node"]

UNKNOWN_NODE = 100
STORE_FAILED = 101
NOT_THERE = 102

#: A larger message is handed in and read in pieces of this size.
PIECE_BYTES = 512 << 10

_DEFAULT_MARK = "EMDIS"
# A take that is cancelled keeps its place at the mux until its wait is over. So each waits only about as long as the
# caller has waited already.
_FIRST_WAIT, _LONGEST_WAIT = 0.5, 20.0


class Message(NamedTuple):
    """A message that was taken. A `seq_num` that was seen before marks a repeat."""

    sender: str
    seq_num: int
    length: int
    #: Its bytes, up to `PIECE_BYTES` of them. See a node's `body` and `read` for the rest.
    first_piece: bytes


class _Batch(list[Message]):
    """What a take returns. If a loop over it is left early, the node rewinds, so that the rest is taken again."""

    def __init__(self, messages: list[Message], rewind: Callable[[], None]) -> None:
        super().__init__(messages)
        self._rewind = rewind

    def __iter__(self) -> Iterator[Message]:
        try:
            yield from super().__iter__()
        except GeneratorExit:
            self._rewind()
            raise

    def __reduce__(self) -> tuple[type, tuple[list[Message]]]:
        return list, (self[:],)


class AsyncNode:
    """The ECS node on this mid's own server whose THIS_NODE is `name` and whose MAIL_MRK is `mark`."""

    def __init__(self, client: AsyncClient | Client, name: str, mark: str = _DEFAULT_MARK) -> None:
        self._client, self._name, self._mark = client, name, mark
        # The last message taken from each sender, while it is unacknowledged.
        self._taken: dict[str, int] = {}
        self._rewinds = 0
        # The first message of each sender that could not be read since it was last taken.
        self._unread: dict[str, int] = {}

    async def send(self, to: str, body: Body | BinaryIO, *, id: str | None = None) -> int:
        """Hands in bytes or a file's contents for the node `to`, and returns its sequence number once it is on disk.

        After a failure it is safe to call again with the same `id`: the message is sent once. A file is wound back
        for that; what was read from a pipe is gone.
        """
        if isinstance(body, Body):
            return await self._upload(to, id, io.BytesIO(to_bytes(body)), is_in_memory=True)
        start = body.tell() if hasattr(body, "seekable") and body.seekable() else None
        try:
            return await self._upload(to, id, body, is_in_memory=False)
        except Error:
            if start is not None:
                body.seek(start)
            raise

    async def take(self, most: int = 1, *, sender: str | None = None, wait: float = math.inf) -> list[Message]:
        """Returns up to `most` messages that this object has not had, each sender's in order, or none after `wait`.

        A new object starts at the first that is not acknowledged, so have one at a time for each sender. It starts
        there again after a failed `ack` or `read`, after a loop over the result is left early, and after `rewind`. The
        node must have no MSG_PROC.
        """
        deadline, longest = clock() + wait, _FIRST_WAIT
        while True:
            rewinds = self._rewinds
            after = " ".join(f"{name}={seq_num}" for name, seq_num in list(self._taken.items())) or None
            left, longest = seconds(min(deadline - clock(), longest)), min(2 * longest, _LONGEST_WAIT)
            response = await self._request("take", {"max": most, "sender": sender, "after": after, "wait": left})
            if rewinds != self._rewinds:
                # These would come after messages that are to be taken again.
                continue
            messages = _split(response.body)
            for message in messages:
                self._mark_readable(message)
            self._taken.update((message.sender, message.seq_num) for message in messages)
            if messages or clock() >= deadline:
                return _Batch(messages, self.rewind)

    def rewind(self) -> None:
        """Has the next `take` start at the first messages that are not acknowledged, as after processing has failed."""
        self._rewinds += 1
        self._taken.clear()

    async def read(self, message: Message, offset: int) -> bytes:
        """The piece of a message that starts at `offset`, a multiple of `PIECE_BYTES`.

        After a failure, `take` gives the unacknowledged messages again.
        """
        try:
            fields = {"sender": message.sender, "seq_num": message.seq_num, "offset": offset}
            piece = (await self._request("read", fields)).body
        except BaseException:
            self._unread[message.sender] = min(message.seq_num, self._unread.get(message.sender, message.seq_num))
            self.rewind()
            raise
        self._mark_readable(message)
        return piece

    async def body(self, message: Message) -> bytes:
        """All of a message's bytes."""
        rest = [await self.read(message, offset) for offset in range(PIECE_BYTES, message.length, PIECE_BYTES)]
        return b"".join([message.first_piece, *rest])

    async def ack(self, message: Message) -> None:
        """Says that this message and all before it from its sender are processed, and returns once that is on disk.

        After a failure, `take` gives the unacknowledged messages again. It fails with code 102 if it would pass over a
        message that could not be read.
        """
        try:
            if (unread := self._unread.get(message.sender, message.seq_num)) < message.seq_num:
                raise Failure(
                    NOT_THERE, f"message {unread} from {message.sender} could not be read; take it again first"
                )
            await self._request("ack", {"sender": message.sender, "seq_num": message.seq_num})
        except BaseException:
            self.rewind()
            raise
        self._mark_readable(message)
        if self._taken.get(message.sender, 0) <= message.seq_num:
            self._taken.pop(message.sender, None)

    def _mark_readable(self, message: Message) -> None:
        if self._unread.get(message.sender) == message.seq_num:
            del self._unread[message.sender]

    async def _upload(self, to: str, id: str | None, source: BinaryIO, *, is_in_memory: bool) -> int:
        async def next_piece() -> bytes:
            if is_in_memory:
                return _read_piece(source)
            return await self._client._channel.run_blocking(lambda: _read_piece(source))

        fields, offset, piece = {"to": to, "id": id or uuid.uuid4().hex}, 0, await next_piece()
        while len(piece) == PIECE_BYTES and (following := await next_piece()):
            await self._request("send", {**fields, "offset": offset, "more": "yes"}, piece)
            offset, piece = offset + len(piece), following
        return int((await self._request("send", {**fields, "offset": offset or None}, piece)).fields["seq_num"])

    async def _request(self, verb: str, fields: dict[str, object], body: bytes = b"") -> Response:
        client, kind = self._client, f"ecs_{verb}:{self._mark}:{self._name}"
        channel, deployment = client._channel, client.deployment
        call = _requests.prepare(channel, kind, deployment, None, client.server, fields, body, MAX_TIMEOUT, True)
        return received(await _requests.request(channel, call, kind, deployment))


class Node:
    """The ECS node on this mid's own server whose THIS_NODE is `name` and whose MAIL_MRK is `mark`. Its calls block."""

    def __init__(self, client: Client, name: str, mark: str = _DEFAULT_MARK) -> None:
        # On a blocking client's channel, the coroutines block instead of suspending.
        self._node = AsyncNode(client, name, mark)

    @documented_as(AsyncNode.send)
    def send(self, to: str, body: Body | BinaryIO, *, id: str | None = None) -> int:
        return run(self._node.send(to, body, id=id))

    @documented_as(AsyncNode.take)
    def take(self, most: int = 1, *, sender: str | None = None, wait: float = math.inf) -> list[Message]:
        return run(self._node.take(most, sender=sender, wait=wait))

    @documented_as(AsyncNode.rewind)
    def rewind(self) -> None:
        self._node.rewind()

    @documented_as(AsyncNode.read)
    def read(self, message: Message, offset: int) -> bytes:
        return run(self._node.read(message, offset))

    @documented_as(AsyncNode.body)
    def body(self, message: Message) -> bytes:
        return run(self._node.body(message))

    @documented_as(AsyncNode.ack)
    def ack(self, message: Message) -> None:
        run(self._node.ack(message))


def _read_piece(source: BinaryIO) -> bytes:
    """A pipe may give less than was asked for before it has ended."""
    piece = b""
    while len(piece) < PIECE_BYTES and (more := source.read(PIECE_BYTES - len(piece))):
        piece += more
    return piece


def _split(body: bytes) -> list[Message]:
    messages, stream = [], io.BytesIO(body)
    while line := stream.readline():
        sender, seq_num, length = line.decode().split()
        messages.append(Message(sender, int(seq_num), int(length), stream.read(min(int(length), PIECE_BYTES))))
    return messages
