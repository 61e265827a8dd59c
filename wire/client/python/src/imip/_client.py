"""The client whose calls block."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping

from . import _cleans, _requests
from ._calls import Call
from ._channel import SocketPath, run, socket_path
from ._copies import configured_bytes
from ._fills import GetOrFill
from ._scope import current_scope
from ._serving import Request, Response, received
from ._threads import BlockingChannel
from ._wire import MAX_BODY, MAX_HEADER, MAX_TIMEOUT, READ_TYPES, Body, Limits
from ._workers import Handler, Workers

_NO_BODY = b""
_new, _scope = object.__new__, current_scope.get


class Client:
    """A mid's connection to its mux.

    Any number of threads, greenlets and signal handlers may call it at once. In a forked child it connects anew when it
    is first used, and serves nothing there.
    """

    def __init__(
        self,
        socket: SocketPath | None = None,
        *,
        wait: float = 0,
        max_header: int = MAX_HEADER,
        max_body: int = MAX_BODY,
        local_cache_bytes: int | None = None,
    ) -> None:
        """Connects to the mux at `socket`, or at $IMIP_SOCKET, trying for `wait` seconds if there is none yet.

        Give it the mux's limits if they are not the defaults. A larger message fails with code 3 before it is sent.
        `local_cache_bytes` bounds the copies of cached answers inside this process, and 0 turns them off. The default
        is $IMIP_LOCAL_CACHE_BYTES, or else 16 MiB.
        """
        limits = Limits(max_header, max_body)
        self._channel = BlockingChannel(socket_path(socket), limits, configured_bytes(local_cache_bytes))
        self._find = self._channel.copies.find
        self._workers: tuple[object, Workers] | None = None
        run(_requests.connect(self._channel, wait))

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def deployment(self) -> str:
        """The deployment that the mux has in its certificate."""
        return self._channel.session.exchange.deployment

    @property
    def server(self) -> str:
        """The server's name that the mux has in its certificate."""
        return self._channel.session.server

    def request(
        self,
        type: str,
        identifier: str,
        *,
        requester: str | None = None,
        server: str | None = None,
        fields: Mapping[str, object] | None = None,
        body: Body = _NO_BODY,
        timeout: float = MAX_TIMEOUT,
        idempotent: bool = False,
    ) -> Response:
        """Sends a request and returns its response. The identifier's first word is the deployment that is to answer.

        A request of type `object`, `user` or `ACL` without a body is sent again when something dies under it.
        `idempotent` marks any other as safe to carry out twice. An error is raised as a `Failure`.
        """
        if body is _NO_BODY and not fields and (copy := self._find((type, identifier, requester, server))):
            if _scope() is not None or copy.kind != "response":
                return received(copy)
            # This is `received`, spelled out because a call would be a tenth of the hit.
            response: Response = _new(Response)
            response.body = copy.body
            response._fields = copy.text
            return response
        channel = self._channel
        call = _requests.prepare(channel, type, identifier, requester, server, fields, body, timeout, idempotent)
        if _scope() is None and isinstance(call, Call):
            channel.block(call)
            return received(call.answer())
        return received(run(_requests.request(channel, call, type, identifier)))

    def get_or_fill(
        self,
        type: str,
        identifier: str,
        fill: Callable[[], Response | Body],
        *,
        requester: str | None = None,
        fields: Mapping[str, object] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> Response:
        """Returns the cached response to this request, or else calls `fill` for it. `Cache` is built on this.

        The identifier starts with this mid's own deployment. One mid there fills at a time, and the others wait up to
        `timeout` for its response, which needs `cache_for` to be shared. `fill` may raise a `Failure` that has
        `cache_for`. Without a mux it is called at once.
        """
        if not fields and (copy := self._find((type, identifier, requester))):
            return received(copy)
        steps = GetOrFill(self._channel, type, identifier, requester, fields)
        try:
            if cached := run(steps.look_up(timeout)):
                return cached
            try:
                with steps.computing:
                    outcome = fill()
            except Exception as error:
                if stale := run(steps.raised(error)):
                    return stale
                raise
            return run(steps.returned(outcome))
        finally:
            steps.give_back()

    def clean(
        self,
        key: str | None = None,
        *,
        type: str | None = None,
        identifier: str | None = None,
        requester: str | None = None,
        tags: Iterable[str] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> int | None:
        """Drops what matches from every cache in the cluster, and returns once that is confirmed.

        Give a `key`, or a `type` with `identifier` and `requester`, or `tags`, of which an entry needs any one. Tags
        beside a pattern narrow it. The result is the number of copies dropped, or None from an older cluster.

        It raises `Unconfirmed` if some hubs could not be reached, `Failure` with code 5 or 9 if the mux keeps the clean
        for later, and `CleanNotKept` if no mux has taken it.
        """
        texts = _cleans.patterns(self._channel.limits, key, type, identifier, requester, tags)
        return run(_cleans.clean(self._channel, texts, timeout))

    def clean_request(
        self,
        type: str | Request,
        identifier: str | None = None,
        *,
        requester: str | None = None,
        server: str | None = None,
        fields: Mapping[str, object] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> int | None:
        """Cleans the answer to the request with these very arguments, or to a handler's `Request`, as `clean` does.

        Requests that differ only in `server`, in `fields` or in further words of the identifier are cleaned with it.
        """
        return run(_cleans.clean(self._channel, _cleans.request_pattern(type, identifier, requester, fields), timeout))

    def announce_clean(
        self,
        key: str | None = None,
        *,
        type: str | None = None,
        identifier: str | None = None,
        requester: str | None = None,
        tags: Iterable[str] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> None:
        """Says that an equal `clean` is about to follow a change of the data. `changing` does both.

        The cluster runs that clean itself if this process or its server goes first, and after `timeout` seconds.
        Any equal `clean` through this client settles the announcement, so threads that share one should use `changing`.
        """
        texts = _cleans.patterns(self._channel.limits, key, type, identifier, requester, tags)
        run(_cleans.announce(self._channel, texts, timeout))

    @contextlib.contextmanager
    def changing(
        self,
        key: str | None = None,
        *,
        type: str | None = None,
        identifier: str | None = None,
        requester: str | None = None,
        tags: Iterable[str] | None = None,
        timeout: float = MAX_TIMEOUT,
    ) -> Iterator[None]:
        """A block in which the data changes. It announces a clean first, and cleans at the end as `clean` does.

        So the clean is not lost if the process dies just after its commit. It also cleans after an exception. If
        announcing fails, it logs a warning and the block runs anyway. `timeout` is how long the block may take, up
        to 600 s.
        """
        texts = _cleans.patterns(self._channel.limits, key, type, identifier, requester, tags, is_announced=True)
        with _cleans.Change(self._channel, texts, timeout):
            yield

    def start_serving(self, handler: Handler, *, types: Iterable[str] = READ_TYPES, capacity: int = 16) -> None:
        """Answers up to `capacity` requests at once with `handler`, each on a thread, and returns once the mux knows.

        The handler returns a `Response` or a body, or raises `Failure` or `Busy`. While every handler waits for another
        object, more requests are taken, so that those objects can be served too. A further call replaces this one.
        """
        self._channel.pin()
        # A forked child has another session, and none of the parent's threads.
        if not self._workers or self._workers[0] is not self._channel.session:
            self._workers = self._channel.session, Workers(self._channel)
        run(_requests.offer(self._channel, functools.partial(self._workers[1].start, handler), types, capacity))

    def serve(self, handler: Handler, *, types: Iterable[str] = READ_TYPES, capacity: int = 16) -> None:
        """Starts serving as `start_serving` does, and waits until the client is drained or closed."""
        self.start_serving(handler, types=types, capacity=capacity)
        run(_requests.until_closed(self._channel))

    def drain(self, timeout: float = MAX_TIMEOUT) -> None:
        """Stops taking requests, waits up to `timeout` for those in hand to be answered, and closes.

        Those that were still on their way here go to another mid.
        """
        try:
            run(_requests.finish_serving(self._channel, timeout))
        finally:
            self.close()

    def close(self) -> None:
        """Writes what is queued, for 5 s at most, and closes. Calls that await their answers raise `Closed`."""
        try:
            run(_requests.close(self._channel))
        finally:
            if self._workers:
                workers = self._workers[1]
                self._channel.post(lambda _: workers.shrink_to(0))
