"""Reads, fills, writes and cleans by full key, with the rules that keep a stale value out."""

import contextlib
import functools
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from .. import _cleans, _fills
from .._calls import Answers
from .._channel import Channel, run
from .._errors import Error
from .._fills import OWN_TURN, is_turn
from .._scope import cache_until, current_scope
from .._store import CLEAN_GRACE, Store
from .._values import Encoded
from .._warnings import warn
from .._wire import MAX_TIMEOUT, Message
from . import _misses, _transactions
from ._misses import Miss, Name
from ._transactions import AfterCommit, Uncommitted, may_read_old_data, open_transactions

# Django's own keys start with a prefix and a version, so none of them equals one of these.
_WITNESS, _LOCK, _PENDING = "\0witness:", "\0lock:", "\0pending:"
_WITNESS_TTL = 5.0
# A witness costs a turn, so a transaction does not see its own fills of a longer list of keys.
_MAX_WITNESSES = 100
_WRITE_BATCH = 1000


class Item(NamedTuple):
    """A value that is to be stored."""

    encoded: Encoded
    #: In their encoded form.
    tags: list[str]
    until: float


class Entries:
    def __init__(self, store: Store, channel: Channel) -> None:
        self.store, self.channel = store, channel

    def name(self, key: str) -> Name:
        return self.channel, self.store.space, key

    def tags_to_delete(self, keys: Iterable[str]) -> list[str]:
        """The tags that a delete or a write of these keys cleans."""
        return [tag for key_tag in map(self.store.key_tag, keys) for tag in (key_tag, _deletion_tag(key_tag))]

    def read(self, keys: list[str]) -> dict[str, Any]:
        """The cached values. A miss is remembered, so that a later `set` of its key is a fill."""
        own = self._read_uncommitted(keys)
        found, misses = run(self.store.read(self.channel, [key for key in keys if key not in own], OWN_TURN))
        if found and _misses.current_misses.get():
            _misses.forget(self.name(prefix + key) for key in found for prefix in ("", _PENDING))
        if misses:
            turns = {self.name(key): answer if is_turn(answer) else None for key, answer in misses.items()}
            if len(misses) <= _MAX_WITNESSES and open_transactions():
                self._watch_pending([name[2] for name, turn in turns.items() if turn and not _misses.open_miss(name)])
            _misses.remember(turns, is_unsafe=_reads_from_a_snapshot())
        return found | own

    def find(self, key: str) -> Item | None:
        """The entry as it is stored. Nothing is remembered of a miss, and nothing inherits from a hit."""
        if write := self._uncommitted(key):
            return Item(write.encoded, write.tags, write.until) if write.until > time.time() else None
        entry = self.channel.copies.find((self.store.space, key)) or self._look_up([key])[0]
        if entry is None or entry.kind != "response":
            _fills.give_back(self.channel, [entry])
            return None
        tags = [tag for tag in entry.get("tags").split() if tag != self.store.key_tag(key)]
        return Item(Encoded(entry.get("encoding"), entry.body), tags, cache_until(entry.get("cache_until")))

    def set(self, items: Mapping[str, Item]) -> None:
        """Fills the keys that this thread or task has missed, and writes the others."""
        misses = _misses.take(map(self.name, items))
        fills = {name[2]: miss for name, miss in misses.items()}
        # A fill whose turn is gone stores nothing. The caller may have meant it as a write, so the key is deleted.
        too_late = [
            key
            for key in items
            if (fills[key].has_expired if key in fills else _misses.may_have_been_missed(self.name(key)))
        ]
        self.fill({key: (miss, items[key]) for key, miss in fills.items()})
        if too_late:
            with contextlib.suppress(Error):
                self.clean(self.tags_to_delete(too_late))
        if writes := {key: items[key] for key in items.keys() - fills.keys() - set(too_late)}:
            self.write(writes)

    def add(self, key: str, item: Item, *, is_from_database: bool) -> bool:
        """Stores a value unless the key has one, as a fill if the key was missed. Returns whether it had none."""
        name = self.name(key)
        miss = _misses.open_miss(name)
        is_there = self.channel.copies.find((self.store.space, key)) or self._uncommitted(key)
        if miss is None and (is_there or _misses.may_have_been_missed(name)):
            return False
        with self._one_at_a_time(key):
            if miss is None:
                return bool(self.store_if_absent({key: item}))
            is_absent = not (is_there or miss.turn is None or miss.has_expired or self.find(key))
            _misses.take([name])
            # A fill that is dropped still gives its tags to the page that is being built from the value.
            is_unsafe = not is_absent or (miss.is_unsafe and is_from_database)
            self.fill({key: (miss._replace(is_unsafe=is_unsafe), item)}, at_once=True)
            return is_absent

    def fill(self, fills: Mapping[str, tuple[Miss, Item]], *, at_once: bool = False) -> None:
        """Stores values with the turns of their misses, and with the tags of what was read since."""
        ready = {}
        for key, (miss, item) in fills.items():
            inherited = miss.read_log.since(miss.position)
            tags, until = inherited or (set(), 0.0)
            ready[key] = miss, Item(item.encoded, [*item.tags, *tags], min(item.until, until))
        for key, (miss, item) in ready.items():
            # Any value whose miss came before this key's is being built from it, and inherits its tags.
            own_tags = self.store.own_tags(key) + fills[key][1].tags
            miss.read_log.add(own_tags, item.until, miss.position)
            if (scope := current_scope.get()) and scope is not miss.read_log:
                scope.add(own_tags + item.tags, item.until)
        witnesses = {
            name[2].removeprefix(_PENDING): miss
            for name, miss in _misses.take(self.name(_PENDING + key) for key in fills).items()
        }
        _misses.end_read_log_if_unused()
        _fills.give_back(self.channel, [miss.turn for miss, _ in ready.values() if miss.is_unsafe])
        ready = {key: (miss, item) for key, (miss, item) in ready.items() if miss.turn and not miss.is_unsafe}
        if ready and not at_once and (transactions := open_transactions()):
            # What was computed in a transaction may hold changes that are rolled back.
            store = AfterCommit(transactions, functools.partial(self._fill_now, ready))
            self._show_pending(ready, {key: witnesses.pop(key) for key in ready if key in witnesses}, store)
        else:
            self._fill_now(ready)
        _fills.give_back(self.channel, [miss.turn for miss in witnesses.values()])

    def write(self, items: Mapping[str, Item]) -> None:
        """Cleans, then stores. In a transaction, others see the values only after the commit."""
        self.clean(self.tags_to_delete(items))
        if not (transactions := open_transactions()):
            self.store_if_absent(items)
            return
        store = AfterCommit(transactions, functools.partial(self.store_if_absent, items))
        _transactions.note_writes(
            {
                self.name(key): Uncommitted(it.encoded, it.tags + self.store.own_tags(key), it.until, store)
                for key, it in items.items()
            }
        )

    def store_if_absent(self, items: Mapping[str, Item]) -> list[str]:
        """Returns the keys that were absent."""
        stored: list[str] = []
        keys = list(items)
        for start in range(0, len(keys), _WRITE_BATCH):
            batch = keys[start : start + _WRITE_BATCH]
            turns = {key: it for key, it in zip(batch, self._look_up(batch), strict=True) if is_turn(it)}
            self._reply({key: (turn, items[key]) for key, turn in turns.items()})
            stored += turns
        return stored

    def update(self, key: str, change: Callable[[Item], Item]) -> Item | None:
        """Replaces an entry with a changed one and returns that, or None if there is none.

        Another caller's clean of the entry in the meantime must win, so a witness watches for one.
        """
        with self._one_at_a_time(key):
            return self._update(key, change)

    def _update(self, key: str, change: Callable[[Item], Item]) -> Item | None:
        witness, turn = self._new_witness()
        try:
            if (old := self.find(key)) is None:
                return None
            new, key_tag = change(old), self.store.key_tag(key)
            if (own := _transactions.uncommitted(self.name(key))) and own.amend:
                own.amend(new.encoded, new.until)
                _transactions.note_writes({self.name(key): own._replace(encoded=new.encoded, until=new.until)})
            elif own:
                self.write({key: new})
            elif new.encoded == old.encoded:
                self.clean_now([self.store.entry_pattern(key)])
                self._fill_witnessed(key, new, witness, turn, key_tag)
            else:
                # What was built from the old value goes too.
                self.clean_now(self.store.patterns(self.channel, [key]))
                self._fill_witnessed(key, new, witness, turn, _deletion_tag(key_tag))
            return new
        finally:
            _fills.give_back(self.channel, [turn])

    def move(self, old_key: str, new_key: str) -> bool:
        """Returns False if there is nothing to move."""
        item = self.find(old_key)
        if item is None or old_key == new_key:
            return item is not None
        if self._uncommitted(old_key):
            self.write({new_key: item})
        else:
            self.clean_now(self.store.patterns(self.channel, [new_key]))
            # The value is read again under the turn, so that it is not one that has been cleaned.
            (turn,) = self._look_up([new_key])
            if is_turn(turn) and (item := self.find(old_key)):
                self._reply({new_key: (turn, item)})
            _fills.give_back(self.channel, [turn])
        self.clean(self.tags_to_delete([old_key]))
        return True

    def watch(self, name: str, *, with_witness: bool) -> None:
        """Remembers a miss, under `name`, of a key that is not known yet. Without a witness, its fill is dropped."""
        witness, turn = self._new_witness() if with_witness else ("", None)
        _misses.remember({self.name(name): turn}, witness=witness, is_unsafe=_reads_from_a_snapshot())

    def clean(self, tags: list[str]) -> int | None:
        """In a transaction, others can store the old data again until the commit, so the clean is repeated then."""
        _transactions.drop_writes(tags)
        patterns = functools.partial(_cleans.tag_patterns, self.channel.limits, tags)
        if transactions := open_transactions():
            again = patterns(is_announced=True)
            run(_cleans.try_to_announce(self.channel, again, MAX_TIMEOUT, CLEAN_GRACE))
            for transaction in transactions:
                AfterCommit([transaction], functools.partial(self.clean_now, again))
        return self.clean_now(patterns(is_announced=False))

    def clean_now(self, texts: list[str]) -> int | None:
        return run(_cleans.clean(self.channel, texts, MAX_TIMEOUT, CLEAN_GRACE))

    @contextlib.contextmanager
    def _one_at_a_time(self, key: str) -> Iterator[None]:
        """A lock for a key: the turn of an entry that is never filled. It excludes others only while nothing fails."""
        turn = run(self.store.look_up(self.channel, [_LOCK + key]))
        try:
            yield
        finally:
            _fills.give_back(self.channel, turn)

    def _watch_pending(self, keys: list[str]) -> None:
        """Takes a witness for each of these misses, so that the transaction can later trust its own fill."""
        witnesses = [_WITNESS + uuid.uuid4().hex for _ in keys]
        for key, witness, turn in zip(keys, witnesses, self._look_up(witnesses), strict=True):
            if is_turn(turn):
                _misses.remember({self.name(_PENDING + key): turn}, witness=witness, is_unsafe=False)

    def _show_pending(
        self, fills: dict[str, tuple[Miss, Item]], witnesses: Mapping[str, Miss], store: AfterCommit
    ) -> None:
        """Lets a transaction read the fills that wait for its commit. Their witnesses are stored now."""

        def amend(key: str, encoded: Encoded, until: float) -> None:
            fills[key] = fills[key][0], Item(encoded, fills[key][1].tags, until)

        replies, shown = {}, {}
        for key, miss in witnesses.items():
            if miss.turn:
                item = fills[key][1]
                tags = item.tags + self.store.own_tags(key)
                replies[miss.witness] = miss.turn, Item(Encoded("bytes", b""), tags, time.time() + MAX_TIMEOUT)
                shown[self.name(key)] = Uncommitted(
                    item.encoded, tags, item.until, store, miss.witness, functools.partial(amend, key)
                )
        if replies:
            self._reply(replies)
            _transactions.note_writes(shown)

    def _uncommitted(self, key: str) -> Uncommitted | None:
        """What the open transaction has set for this key, unless that is a fill that a clean has overtaken."""
        own = _transactions.uncommitted(self.name(key))
        if own and own.witness and not self.find(own.witness):
            _transactions.drop_writes([self.store.key_tag(key)])
            return None
        return own

    def _read_uncommitted(self, keys: list[str]) -> dict[str, Any]:
        if not _transactions.current_writes.get():
            return {}
        if not open_transactions():
            _transactions.drop_writes()
        values = {}
        for key in keys:
            if (it := self._uncommitted(key)) and it.until > time.time():
                values[key] = self.store.codec.decode(*it.encoded)
                if scope := current_scope.get():
                    scope.add(it.tags, it.until)
        return values

    def _fill_now(self, fills: Mapping[str, tuple[Miss, Item]]) -> None:
        self._reply({key: (miss.turn, item) for key, (miss, item) in fills.items() if miss.turn and not miss.witness})
        for key, (miss, item) in fills.items():
            if miss.witness:
                self._fill_witnessed(key, item, miss.witness, miss.turn, self.store.key_tag(key))

    def _new_witness(self) -> tuple[str, Message | None]:
        """Takes the turn of a random key. Whether that key is stored later shows whether a clean has come since."""
        key = _WITNESS + uuid.uuid4().hex
        (answer,) = self._look_up([key])
        return key, answer if is_turn(answer) else None

    def _fill_witnessed(self, key: str, item: Item, witness: str, witness_turn: Message | None, key_tag: str) -> None:
        """Fills a key for which no turn was taken before the data was read, though one was for the witness.

        The key's turn is taken now, and covers the time from here on. The witness is then filled under the value's
        tags. If it is stored, no clean of those has come since its turn, which covers the time before.
        """
        (turn,) = self._look_up([key])
        if witness_turn and is_turn(turn):
            tags = [key_tag, *item.tags]
            self._reply({witness: (witness_turn, Item(Encoded("bytes", b""), tags, time.time() + _WITNESS_TTL))})
            if self.find(witness):
                return self._reply({key: (turn, item)})
        _fills.give_back(self.channel, [turn, witness_turn])

    def _look_up(self, keys: list[str]) -> Answers:
        return run(self.store.look_up(self.channel, keys, OWN_TURN))

    def _reply(self, fills: Mapping[str, tuple[Message, Item]]) -> None:
        entry = functools.partial(self.store.entry, self.channel)
        run(self.store.fill(self.channel, {key: (turn, entry(key, *item)) for key, (turn, item) in fills.items()}))


def _deletion_tag(key_tag: str) -> str:
    """Every delete or write of a key also cleans this tag, so that `update` can tell those from its own clean."""
    return f"{key_tag}%:deleted"


def _reads_from_a_snapshot() -> bool:
    if not any(map(may_read_old_data, open_transactions())):
        return False
    fix = "use READ COMMITTED, or with SQLite the transaction_mode IMMEDIATE"
    warn("what is computed in a transaction that reads from a snapshot is not cached; %s", fix)
    return True
