"""Sends and takes ECS messages through the ECS node on this server. docs/ecs.md has the rules."""

import asyncio
import io
import math
import time
import uuid
from typing import BinaryIO, NamedTuple

from ._blocking import Client
from ._client import AsyncClient
from ._errors import Error
from ._serving import Response
from ._wire import Body, seconds, to_bytes

__all__ = ["NOT_THERE", "PIECE_BYTES", "STORE_FAILED", "UNKNOWN_NODE", "AsyncNode", "Message", "Node"]

UNKNOWN_NODE = 100
STORE_FAILED = 101
NOT_THERE = 102

#: A larger message is handed in and read in pieces of this size.
PIECE_BYTES = 512 << 10

_DEFAULT_MARK = "EMDIS"
_LONGEST_WAIT = 20.0


class Message(NamedTuple):
    """A message that was taken. A `seq_num` that was seen before marks a repeat."""

    sender: str
    seq_num: int
    length: int
    #: Its bytes, up to `PIECE_BYTES` of them. See `AsyncNode.body` and `AsyncNode.read` for the rest.
    first_piece: bytes


class AsyncNode:
    """The ECS node on this mid's own server whose THIS_NODE is `name` and whose MAIL_MRK is `mark`."""

    def __init__(self, client: AsyncClient, name: str, mark: str = _DEFAULT_MARK) -> None:
        self._client, self._name, self._mark = client, name, mark
        # The last message taken from each sender, while it is unacknowledged.
        self._taken: dict[str, int] = {}

    async def send(self, to: str, body: Body | BinaryIO, *, id: str | None = None) -> int:
        """Hands in bytes or a file's contents for the node `to`, and returns its sequence number once it is on disk.

        After a failure it is safe to call again with the same `id`: the message is sent once. A file is wound back
        for that; what was read from a pipe is gone.
        """
        if isinstance(body, Body):
            return await self._upload(to, id, io.BytesIO(to_bytes(body)), is_at_hand=True)
        start = body.tell() if hasattr(body, "seekable") and body.seekable() else None
        try:
            return await self._upload(to, id, body, is_at_hand=False)
        except Error:
            if start is not None:
                body.seek(start)
            raise

    async def take(self, most: int = 1, *, sender: str | None = None, wait: float = math.inf) -> list[Message]:
        """Returns up to `most` messages that this object has not had, each sender's in order, or none after `wait`.

        A new object starts at the first that is not acknowledged, so have one at a time for each sender. The node must
        have no MSG_PROC.
        """
        deadline = time.monotonic() + wait
        while True:
            after = " ".join(f"{name}={seq_num}" for name, seq_num in self._taken.items()) or None
            left = seconds(min(deadline - time.monotonic(), _LONGEST_WAIT))
            response = await self._request("take", {"max": most, "sender": sender, "after": after, "wait": left})
            messages = _split(response.body)
            self._taken.update((message.sender, message.seq_num) for message in messages)
            if messages or time.monotonic() >= deadline:
                return messages

    async def read(self, message: Message, offset: int) -> bytes:
        """The piece of a message that starts at `offset`, a multiple of `PIECE_BYTES`.

        After a failure, `take` gives that sender's unacknowledged messages again.
        """
        try:
            fields = {"sender": message.sender, "seq_num": message.seq_num, "offset": offset}
            return (await self._request("read", fields)).body
        except Error:
            self._taken.pop(message.sender, None)
            raise

    async def body(self, message: Message) -> bytes:
        """All of a message's bytes."""
        rest = [await self.read(message, offset) for offset in range(PIECE_BYTES, message.length, PIECE_BYTES)]
        return b"".join([message.first_piece, *rest])

    async def ack(self, message: Message) -> None:
        """Says that this message and all before it from its sender are processed, and returns once that is on disk."""
        await self._request("ack", {"sender": message.sender, "seq_num": message.seq_num})
        if self._taken.get(message.sender, 0) <= message.seq_num:
            self._taken.pop(message.sender, None)

    async def _upload(self, to: str, id: str | None, source: BinaryIO, *, is_at_hand: bool) -> int:
        async def next_piece() -> bytes:
            return _read_piece(source) if is_at_hand else await asyncio.to_thread(_read_piece, source)

        fields, offset, piece = {"to": to, "id": id or uuid.uuid4().hex}, 0, await next_piece()
        while len(piece) == PIECE_BYTES and (following := await next_piece()):
            await self._request("send", {**fields, "offset": offset, "more": "yes"}, piece)
            offset, piece = offset + len(piece), following
        return int((await self._request("send", {**fields, "offset": offset or None}, piece)).fields["seq_num"])

    async def _request(self, verb: str, fields: dict[str, object], body: bytes = b"") -> Response:
        client, kind = self._client, f"ecs_{verb}:{self._mark}:{self._name}"
        return await client.request(
            kind, client.deployment, server=client.server, fields=fields, body=body, idempotent=True
        )


class Node:
    """An `AsyncNode` whose calls block."""

    def __init__(self, client: Client, name: str, mark: str = _DEFAULT_MARK) -> None:
        self._run, self._node = client._run, AsyncNode(client._client, name, mark)

    def send(self, to: str, body: Body | BinaryIO, *, id: str | None = None) -> int:
        """See `AsyncNode.send`."""
        return self._run(self._node.send(to, body, id=id))

    def take(self, most: int = 1, *, sender: str | None = None, wait: float = math.inf) -> list[Message]:
        """See `AsyncNode.take`."""
        return self._run(self._node.take(most, sender=sender, wait=wait))

    def read(self, message: Message, offset: int) -> bytes:
        """See `AsyncNode.read`."""
        return self._run(self._node.read(message, offset))

    def body(self, message: Message) -> bytes:
        """See `AsyncNode.body`."""
        return self._run(self._node.body(message))

    def ack(self, message: Message) -> None:
        """See `AsyncNode.ack`."""
        self._run(self._node.ack(message))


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
