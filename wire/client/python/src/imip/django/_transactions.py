"""What the backend needs to know about the database transactions of the calling thread."""

import bisect
import contextvars
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from django.db import connections

from .._values import Encoded
from ._misses import Name

_SEES_EVERY_COMMIT = ("READ_COMMITTED", "READ COMMITTED", "READ_UNCOMMITTED", "READ UNCOMMITTED")


def open_transactions() -> list[Any]:
    """The connections that are in a transaction. One under a `TestCase` never commits, so it does not count."""
    return [
        connection
        for connection in connections.all(initialized_only=True)
        if connection.connection is not None
        and (
            not any(block._from_testcase for block in connection.atomic_blocks)
            if connection.in_atomic_block
            else not connection.autocommit
        )
    ]


def may_read_old_data(connection: Any) -> bool:
    """Whether its transaction reads from a snapshot, which can be older than a clean that has returned."""
    if connection.vendor == "sqlite":
        # Without a write-ahead log a reader keeps writers out, and so does a transaction that begins as a writer.
        if getattr(connection, "transaction_mode", None) in ("IMMEDIATE", "EXCLUSIVE"):
            return False
        return bool(connection.connection.execute("PRAGMA journal_mode").fetchone()[0] == "wal")
    if connection.vendor == "oracle":
        return False
    level = getattr(connection, "isolation_level", None)
    return str(getattr(level, "name", level)).upper() not in _SEES_EVERY_COMMIT


class AfterCommit:
    """Runs an action once every one of these transactions has committed, and never if one is rolled back."""

    def __init__(self, transactions: list[Any], action: Callable[[], object]) -> None:
        self._waiting = list(transactions)

        def hook_for(connection: Any) -> Callable[[], None]:
            def finish_cache_update() -> None:
                self._waiting.remove(connection)
                if not self._waiting:
                    action()

            return finish_cache_update

        # With autocommit turned off by hand, Django does not know when the commit comes.
        self._hooks = [(it, hook_for(it)) for it in transactions if it.in_atomic_block]
        for connection, hook in self._hooks:
            _run_first_at_commit(connection, hook)

    @property
    def is_pending(self) -> bool:
        """Whether the calling thread is still in those transactions, and no savepoint has undone this."""
        return bool(self._hooks) and all(
            connection is connections[connection.alias] and any(it[1] is hook for it in connection.run_on_commit)
            for connection, hook in self._hooks
        )


def _run_first_at_commit(connection: Any, hook: Callable[[], None]) -> None:
    """Puts a hook after the backend's earlier ones, and before the application's.

    Those may read the cache, or start a job that does. And when one of them raises, Django skips the rest.
    """
    # The data is committed by then, so a failure is only logged, and the other hooks still run.
    connection.on_commit(hook, robust=True)
    hooks = connection.run_on_commit
    entry = hooks.pop()
    first_foreign = bisect.bisect_left(hooks, True, key=lambda it: getattr(it[1], "__module__", None) != __name__)
    hooks.insert(first_foreign, entry)


class Uncommitted(NamedTuple):
    """A value that was set in a transaction. Until the commit, only that transaction sees it."""

    encoded: Encoded
    tags: list[str]
    until: float
    store: AfterCommit
    #: For a fill: the key of an entry that is gone once a clean has overtaken the fill.
    witness: str = ""
    #: For a fill: changes the value and the expiry that the commit will store.
    amend: Callable[[Encoded, float], None] | None = None


current_writes: contextvars.ContextVar[Mapping[Name, Uncommitted] | None] = contextvars.ContextVar(
    "imip.uncommitted", default=None
)


def uncommitted(name: Name) -> Uncommitted | None:
    write = (current_writes.get() or {}).get(name)
    return write if write and write.store.is_pending else None


def note_writes(writes: Mapping[Name, Uncommitted]) -> None:
    current_writes.set({**(current_writes.get() or {}), **writes})


def drop_writes(tags: Iterable[str] | None = None) -> None:
    """Forgets the uncommitted values that have any of these tags, or all."""
    if writes := current_writes.get():
        wanted = set(tags or ())
        kept = {name: it for name, it in writes.items() if tags is not None and wanted.isdisjoint(it.tags)}
        current_writes.set(kept or None)
