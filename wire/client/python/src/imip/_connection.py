"""The socket to the mux. It carries bytes between the kernel and a session, and never waits.

It is a plain socket rather than an asyncio transport, since whether a call may be sent again depends on exactly how
many bytes were written.
"""

# The socket module's class may have been replaced by gevent. This one is the same everywhere, and quicker.
import _socket
import array
import contextlib
import mmap
import os
import sys
import time
import weakref
from collections.abc import Callable

from ._clock import clock
from ._errors import NoMux
from ._session import SEE_THE_MUX, Session

SOCKET_VARIABLE = "IMIP_SOCKET"

_READ_BYTES = 64 << 10
_MAX_READS = 16
# A program may have turned SIGPIPE back on.
_SEND_FLAGS = getattr(_socket, "MSG_NOSIGNAL", 0)
_RECEIVE_FLAGS = getattr(_socket, "MSG_CMSG_CLOEXEC", 0)
_DESCRIPTOR_BYTES = array.array("i").itemsize


class Connection:
    """Keeps a session connected for as long as it has something to do."""

    def __init__(self, session: Session, before_close: Callable[[], None] | None = None) -> None:
        self.session, self._before_close = session, before_close
        self.socket: _socket.socket | None = None
        self.pid = os.getpid()
        #: Whether it must not be used again, because it belongs to the parent process or its event loop has closed.
        self.is_abandoned = False
        _connections.add(self)

    def __del__(self) -> None:
        if self.socket:
            self.socket.close()

    def step(self, now: float, *, is_readable: bool) -> None:
        """Reads, runs the timers, and writes."""
        session = self.session
        exchange = session.exchange
        # No timer may go off over an answer that has come and was not read.
        if self.socket and (is_readable or session.is_silent or now >= session.wake_at):
            self.read(self.socket)
        if not self.socket and session.wants_to_dial(now):
            self._dial()
        session.tick(now)
        while exchange.output and self.socket and self.write(self.socket) and exchange.calls:
            exchange.transmit(now)
        if session.wants_to_hang_up:
            self.hang_up()
        session.check_waits(now)
        if session.is_closed and self.socket:
            self.hang_up()

    def hang_up(self, *, is_output_known: bool = True) -> None:
        if self.socket:
            if self._before_close:
                self._before_close()
            self.shut_down()
            self.socket.close()
            self.socket = None
        self.session.disconnected(clock(), is_output_known=is_output_known)

    def shut_down(self) -> None:
        """Ends the connection for the mux, even if a process that was forked from C still has the socket."""
        if (socket := self.socket) and self.pid == os.getpid():
            with contextlib.suppress(OSError):
                socket.shutdown(_socket.SHUT_RDWR)

    def abandon(self) -> None:
        """Drops a forked child's share of the socket, which the parent goes on using."""
        if not self.is_abandoned:
            self.is_abandoned = True
            self.session.copies.clear()
            if self.socket and "gevent" in sys.modules:
                # A greenlet that polls the socket lives on in the child, and gevent aborts if the descriptor is closed
                # under it. So a socket that is not connected takes its place until this object goes.
                stand_in = _socket.socket(_socket.AF_UNIX)
                os.dup2(stand_in.fileno(), self.socket.fileno(), inheritable=False)
                stand_in.close()
            elif self.socket:
                self.socket.close()
                self.socket = None

    def _dial(self) -> None:
        session = self.session
        # A cache is often made at import, before the program has loaded its environment.
        session.path = session.path or os.environ.get(SOCKET_VARIABLE, "")
        if not session.path:
            return session.dial_failed(NoMux("no mux is named: set IMIP_SOCKET to the path of its socket"), clock())
        try:
            self.socket = _socket.socket(_socket.AF_UNIX)
            self.socket.setblocking(False)
            # A Unix socket connects or fails at once.
            self.socket.connect(session.path)
        except OSError as error:
            if self.socket:
                self.socket.close()
                self.socket = None
            _raise_if_from_a_signal_handler(error)
            cause = f"{error.strerror or error}; {_remedy(error)}"
            session.dial_failed(NoMux(f"cannot reach a mux at {session.path}: {cause}"), clock())
        else:
            session.connected(clock(), time.time())

    def read(self, socket: _socket.socket, *, to_the_end: bool = False) -> None:
        session = self.session
        try:
            for _ in range(_MAX_READS):
                data = socket.recv(_READ_BYTES) if session.exchange.is_up else self._read_welcome(socket)
                if not data:
                    return self.hang_up()
                session.received(data, clock())
                if len(data) < _READ_BYTES and not to_the_end:
                    return
        except BlockingIOError:
            pass
        except (OSError, ValueError) as error:
            _raise_if_from_a_signal_handler(error)
            self.hang_up()

    def _read_welcome(self, socket: _socket.socket) -> bytes:
        """The mux's table comes as a file descriptor beside the first bytes."""
        data, extras, _, _ = socket.recvmsg(_READ_BYTES, _socket.CMSG_LEN(_DESCRIPTOR_BYTES), _RECEIVE_FLAGS)
        for level, kind, payload in extras:
            if (level, kind) == (_socket.SOL_SOCKET, _socket.SCM_RIGHTS):
                for descriptor in array.array("i", payload):
                    with contextlib.suppress(OSError, ValueError, TypeError):
                        self.session.shared_words = memoryview(mmap.mmap(descriptor, 0, prot=mmap.PROT_READ)).cast("Q")
                    os.close(descriptor)
        return data

    def write(self, socket: _socket.socket) -> bool:
        """Returns whether the socket took everything."""
        exchange = self.session.exchange
        try:
            written = socket.send(exchange.output, _SEND_FLAGS)
        except BlockingIOError:
            return False
        except OSError as error:
            _raise_if_from_a_signal_handler(error)
            # What the mux sent before it closed is still worth reading.
            self.read(socket, to_the_end=True)
            self.session.wants_to_hang_up = self.socket is not None
            return False
        exchange.written += written
        del exchange.output[:written]
        return not exchange.output


def _raise_if_from_a_signal_handler(error: Exception) -> None:
    """A handler for SIGALRM often raises TimeoutError, which is an OSError, but one without a number."""
    if isinstance(error, TimeoutError) and error.errno is None:
        raise error


def _remedy(error: OSError) -> str:
    if isinstance(error, PermissionError):
        return "add this user to the socket's group, which mi_mux's --socket-group sets"
    if isinstance(error, BlockingIOError):
        return SEE_THE_MUX
    # Python itself refuses a path that is too long.
    return "use a shorter path" if error.errno is None else "start mi_mux or imipctl up with that --socket"


def _abandon_all() -> None:
    for connection in list(_connections):
        connection.abandon()


_connections: "weakref.WeakSet[Connection]" = weakref.WeakSet()
os.register_at_fork(after_in_child=_abandon_all)
