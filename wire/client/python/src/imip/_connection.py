"""One connection to the mux.

It uses the socket itself rather than an asyncio transport, since whether a call may be sent again depends on exactly
how many bytes were written.
"""

import asyncio
import socket
from collections.abc import Callable

from ._wire import Decoder, Message

_BATCH_BYTES = 64 << 10
# A program may have turned SIGPIPE back on.
_SEND_FLAGS = getattr(socket, "MSG_NOSIGNAL", 0)


class Connection:
    def __init__(self, path: str, on_message: Callable[[Message], None], on_room: Callable[[], None]) -> None:
        """Connects, or raises OSError. A Unix socket does either at once."""
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._socket.setblocking(False)
            self._socket.connect(path)
        except OSError:
            self._socket.close()
            raise
        self._loop = asyncio.get_running_loop()
        self._on_message, self._on_room = on_message, on_room
        self._decoder, self._output = Decoder(), bytearray()
        self._is_blocked = self._is_broken = False
        self.bytes_written = 0
        self.flushed, self.ended = asyncio.Event(), asyncio.Event()
        self._loop.add_reader(self._socket, self._read)

    @property
    def has_room(self) -> bool:
        return len(self._output) < _BATCH_BYTES and not self._is_broken

    def push(self, message: Message) -> int:
        """Adds a message to the batch. Returns the value of `bytes_written` at which it is written in full."""
        self.flushed.clear()
        self._output += message.header()
        self._output += message.body
        return self.bytes_written + len(self._output)

    def write(self) -> None:
        """Writes what the socket takes now, and the rest when it can."""
        if not self._output or self._is_broken:
            return
        try:
            written = self._socket.send(self._output, _SEND_FLAGS)
        except BlockingIOError:
            written = 0
        except OSError:
            # What the mux sent before it closed is still worth reading.
            written, self._is_broken = 0, True
        del self._output[:written]
        self.bytes_written += written
        self._watch_writable(bool(self._output) and not self._is_broken)
        if not self._output:
            self.flushed.set()

    def close(self) -> None:
        if not self.ended.is_set():
            self._is_broken = True
            self._watch_writable(False)
            self._loop.remove_reader(self._socket)
            self._socket.close()
            self.ended.set()

    def _watch_writable(self, is_blocked: bool) -> None:
        if is_blocked and not self._is_blocked:
            self._loop.add_writer(self._socket, self._write_more)
        elif self._is_blocked and not is_blocked:
            self._loop.remove_writer(self._socket)
        self._is_blocked = is_blocked

    def _write_more(self) -> None:
        self.write()
        self._on_room()

    def _read(self) -> None:
        try:
            data = self._socket.recv(_BATCH_BYTES)
            messages = list(self._decoder.feed(data))
        except BlockingIOError:
            return
        except (OSError, ValueError):
            data, messages = b"", []
        for message in messages:
            self._on_message(message)
        if not data:
            self.close()
