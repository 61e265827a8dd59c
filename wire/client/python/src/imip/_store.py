"""The entries of one namespace, for both kinds of channel. The caches and the Django backend are built on it.

An entry is a get_or_fill of type `cache`. Beside the application's tags it has one for its key and one for its
namespace. A page inherits those from its parts, so that deleting a part drops the page in the same round.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from . import _cleans, _fills
from ._calls import OWN_DEPLOYMENT, Answers, Call
from ._channel import Channel
from ._clock import clock
from ._copies import UNSET, Copy, Key
from ._errors import Error, Failure
from ._fills import COMPUTE_FAILED, NO_WAIT, OWN_TURN, UNCACHEABLE, Computing
from ._scope import Duration, current_scope, expiry, in_seconds
from ._serving import stale_fields
from ._values import Codec, Encoded
from ._warnings import warn
from ._wire import MAX_TAGS, MAX_TIMEOUT, Hits, Message, Reply, format_fields
from ._words import KEY_TAG_PREFIX, NAMESPACE_TAG_PREFIX, as_text, tag_words, word, words

DEFAULT_TTL = 300
DEFAULT_TIMEOUT = 10.0
#: How long a clean waits for a mux that has gone, which is enough for a restart.
CLEAN_GRACE = 2.0
# A read waits only briefly for the clean of an entry that it cannot decode, and not at all for a mux that has gone.
_REPAIR_TIMEOUT, _NO_GRACE = 1.0, 0.001
# Each miss takes a turn, and a connection can hold only a few thousand. So longer lists of keys are read in chunks.
_MAX_KEYS_AT_ONCE = 1000

Tags = Iterable[str] | Callable[..., Iterable[str]]
#: For each key that was not found: its turn, `busy` if another caller has the turn, or None if the cache is down.
Misses = dict[str, Message | None]


class Lifetime:
    """How long entries are kept."""

    def __init__(
        self,
        ttl: Duration | None,
        stale_while_revalidate: Duration | None = None,
        stale_if_error: Duration | None = None,
    ) -> None:
        self.ttl = math.inf if ttl is None else in_seconds(ttl, "ttl")
        self.stale_text = format_fields(stale_fields(stale_while_revalidate, stale_if_error))
        self.has_stale_if_error = stale_if_error is not None


class Store:
    def __init__(self, namespace: str, codec: Codec, timeout: Duration) -> None:
        if not isinstance(namespace, str):
            raise TypeError(f"a namespace must be a string, such as the application's name, not {namespace!r}")
        self.namespace, self.codec = namespace, codec
        self.timeout = min(max(in_seconds(timeout, "timeout"), 0.001), MAX_TIMEOUT)
        self._word = word(namespace)
        self.namespace_tag = NAMESPACE_TAG_PREFIX + self._word
        self._prefix = f"\ntype: cache\nidentifier: {OWN_DEPLOYMENT} {self._word} "
        #: The first part of the keys of its copies inside the process. It is bytes, so it equals no request's type.
        self.space = f"{self._word} {codec.name}".encode()

    def key_tag(self, key: str) -> str:
        return f"{KEY_TAG_PREFIX}{self._word}%:{word(key)}"

    def own_tags(self, key: str) -> list[str]:
        """The tags that an entry has beside the application's."""
        return [self.key_tag(key), self.namespace_tag]

    def entry_pattern(self, key: str) -> str:
        """The clean of this entry alone, which spares what was built from it."""
        return f"\ntype: cache\nidentifier: * {self._word} {word(key)}"

    def new_lookup(self, key: str) -> Call:
        """The call for one key, outside any computation. Any answer but a plain hit must go to `decode_answers`."""
        return _fills.new_lookup(self._prefix, (word(key),), ((self.space, key),), self.timeout)

    async def look_up(self, channel: Channel, keys: list[str], mode: str = "") -> Answers:
        """Asks the mux for each key."""
        heads = [word(keys[0])] if len(keys) == 1 else words(keys)
        space = self.space
        local_keys = [(space, key) for key in keys] if channel.copies.limit else ()
        return await _fills.look_up(channel, self._prefix, heads, local_keys, self.timeout, mode)

    async def read(self, channel: Channel, keys: list[str], mode: str = "") -> tuple[dict[str, Any], Misses]:
        """The values that are cached, which become parts of what is being computed, and the misses."""
        found: dict[str, Any] = {}
        scope, asked = current_scope.get(), keys
        if channel.copies.limit:
            asked, find, space = [], channel.copies.find, self.space
            for key in keys:
                # This is the usual case of `read_copy`, without the cost of the call.
                if (copy := find((space, key))) is None:
                    asked.append(key)
                elif scope is None and copy.value is not UNSET:
                    found[key] = copy.value
                elif (value := self.use_copy(copy, channel)) is not UNSET:
                    found[key] = value
                else:
                    asked.append(key)
            if not asked:
                return found, {}
        if scope and any(scope.is_computing((self.space, key)) for key in asked):
            mode = OWN_TURN
        more, misses = await self.decode_answers(channel, asked, await self.look_up(channel, asked, mode))
        return found | more if found else more, misses

    async def decode_answers(
        self, channel: Channel, keys: list[str], answers: Answers, *, repairs: bool = True
    ) -> tuple[dict[str, Any], Misses]:
        """Splits the mux's answers into values and misses. An entry that cannot be decoded is deleted."""
        try:
            found, misses, unreadable = self._decode(channel, keys, answers)
            if unreadable and repairs:
                with contextlib.suppress(Error):
                    await _cleans.clean(channel, list(map(self.entry_pattern, unreadable)), _REPAIR_TIMEOUT, _NO_GRACE)
                again = await self.look_up(channel, unreadable, OWN_TURN)
                more, misses_again = await self.decode_answers(channel, unreadable, again, repairs=False)
                found |= more
                misses = {key: miss for key, miss in (misses | misses_again).items() if key not in more}
        except BaseException:
            _fills.give_back(channel, answers)
            raise
        return found, misses

    def _decode(self, channel: Channel, keys: list[str], answers: Answers) -> tuple[dict[str, Any], Misses, list[str]]:
        found: dict[str, Any] = {}
        misses: Misses = {}
        scope, unreadable, value_of = current_scope.get(), [], self.codec.value_of
        if scope is None and type(answers) is Hits and (values := self.codec.values_of(answers)) is not None:
            return dict(zip(keys, values, strict=True)), {}, []
        for key, answer in zip(keys, answers, strict=True):
            if answer is None or answer.kind != "response":
                misses[key] = self._miss(channel, answer)
                continue
            try:
                found[key] = value_of(answer)
            except Exception as error:
                warn("a value in the cache %r cannot be read, so it is deleted: %r", self.namespace, error)
                misses[key] = None
                unreadable.append(key)
                continue
            if scope:
                scope.add_part(answer)
        return found, misses, unreadable

    async def peek(self, channel: Channel, keys: list[str]) -> dict[str, Any]:
        """The values that are cached, for a caller that will not compute the others."""
        if len(keys) > _MAX_KEYS_AT_ONCE:
            return {key: value for some in _chunks(keys) for key, value in (await self.peek(channel, some)).items()}
        found, misses = await self.read(channel, keys, OWN_TURN)
        if misses:
            _fills.give_back(channel, list(misses.values()))
        return found

    def read_copy(self, channel: Channel, key: str) -> Any:
        """The value of a valid copy inside the process, which becomes a part of what is being computed, or UNSET."""
        if (copy := channel.copies.find((self.space, key))) is None:
            return UNSET
        return copy.value if copy.value is not UNSET and current_scope.get() is None else self.use_copy(copy, channel)

    def use_copy(self, copy: Copy, channel: Channel) -> Any:
        """Does what `read_copy` does, for a copy that was found. One that cannot be decoded counts as missing."""
        if scope := current_scope.get():
            scope.add_part(copy)
        if copy.value is not UNSET:
            return copy.value
        if copy.rebuild:
            return copy.rebuild()
        try:
            return self.codec.value_of_copy(copy, channel.copies)
        except Exception:
            return UNSET

    def try_to_encode(self, value: object) -> Encoded | None:
        try:
            return self.codec.encode(value)
        except Exception as error:
            fix = "" if self.codec.name else "; give the cache a serializer, such as pickle"
            warn("%s", f"a value is not stored in the cache {self.namespace!r}: {type(error).__name__}: {error}{fix}")
            return None

    def entry(
        self,
        channel: Channel,
        key: str,
        encoded: Encoded | None,
        tags: Iterable[str],
        until: float,
        stale_text: str = "",
    ) -> Reply:
        """The reply that stores a value, or one that stores nothing if the value cannot be stored."""
        if encoded is None or (until <= expiry(0) and not stale_text):
            return UNCACHEABLE
        all_tags = {*self.own_tags(key), *tags}
        if len(all_tags) > MAX_TAGS:
            cause = f"with those of its parts it has over {MAX_TAGS} tags; build it from fewer parts"
        else:
            text = f"\ncache_until: {until:.3f}\nencoding: {encoded.encoding}\ntags: {' '.join(all_tags)}{stale_text}"
            try:
                channel.limits.check(text, encoded.body)
                return Reply("response", text, encoded.body)
            except Failure as failure:
                cause = failure.message
        warn("a value is not stored in the cache %r: %s", self.namespace, cause)
        return UNCACHEABLE

    async def fill(self, channel: Channel, replies: Mapping[str, tuple[Message, Reply]]) -> Answers:
        return await _fills.fill(channel, list(replies.values()), [(self.space, key) for key in replies])

    def patterns(
        self, channel: Channel, keys: Iterable[str] = (), tags: Iterable[str] = (), *, is_announced: bool = False
    ) -> list[str]:
        spelled = [self.key_tag(key) for key in key_list(keys)] + tag_words(tags)
        return _cleans.tag_patterns(channel.limits, spelled, is_announced=is_announced)

    def pattern_of_all(self, channel: Channel) -> list[str]:
        return _cleans.tag_patterns(channel.limits, [self.namespace_tag], is_announced=False)

    def _miss(self, channel: Channel, answer: Message | None) -> Message | None:
        if answer is not None and answer.kind in ("fill", "busy"):
            return answer
        session = channel.session
        if answer is None:
            warn("the cache is bypassed: %s", session.why_unanswered())
        elif session.version < 2:
            warn("the cache is bypassed, since the mux at %s is too old for it; upgrade mi_mux", channel.path)
        else:
            warn(
                "the cache is bypassed, since the mux has answered with code %d: %s", answer.code, answer.get("message")
            )
        return None


class Computation:
    """One run of the application's function, for some keys that were missed."""

    def __init__(self, store: Store, channel: Channel, misses: Misses, lifetime: Lifetime) -> None:
        self._store, self._channel, self._lifetime = store, channel, lifetime
        self.keys = list(misses)
        self._turns = {key: turn for key, turn in misses.items() if _fills.is_turn(turn)}
        local_keys: list[Key] = [(store.space, key) for key in misses]
        self.computing = Computing(local_keys)

    async def returned(self, values: Mapping[str, object], tags: Mapping[str, Sequence[str]]) -> None:
        """Stores the values, each under its tags and those that were found while computing."""
        store, channel, scope = self._store, self._channel, self.computing.scope
        until = min(expiry(self._lifetime.ttl), scope.until)
        replies = {}
        for key in self.keys:
            if scope.parent:
                scope.parent.add([*store.own_tags(key), *tags[key]], until)
            if key in self._turns and key in values:
                encoded, all_tags = store.try_to_encode(values[key]), [*tags[key], *scope.tags]
                reply = store.entry(channel, key, encoded, all_tags, until, self._lifetime.stale_text)
                replies[key] = self._turns[key], reply
        await store.fill(channel, replies)
        _fills.give_back(channel, [turn for key, turn in self._turns.items() if key not in replies])

    async def raised(self, tags: Mapping[str, Sequence[str]]) -> dict[str, Any] | None:
        """Reports the failure. Returns expired values if `stale_if_error` allows one for every key."""
        store, parent = self._store, self.computing.scope.parent
        if parent:
            # The enclosing computation may catch the exception. Its result then depends on these keys too.
            parent.add(tag for key in self.keys for tag in (*store.own_tags(key), *tags[key]))
        if not self._lifetime.has_stale_if_error or len(self._turns) < len(self.keys):
            return None
        answers = await store.fill(self._channel, {key: (turn, COMPUTE_FAILED) for key, turn in self._turns.items()})
        values = {}
        for key, answer in zip(self._turns, answers, strict=True):
            if answer is None or answer.kind != "response":
                return None
            try:
                values[key] = store.codec.value_of(answer)
            except Exception:
                return None
            if parent:
                parent.add_part(answer)
        warn("a computation for the cache %r has failed, so an expired value stands in", store.namespace)
        return values


class TurnGuard:
    """A `with` block that gives turns back if it fails, so that another caller computes."""

    def __init__(self, channel: Channel, misses: Misses) -> None:
        self._channel, self._misses = channel, misses

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is not None:
            _fills.give_back(self._channel, list(self._misses.values()))


class Batch:
    """Decides in which order many keys are computed.

    Two callers that each held a turn while they waited for the other's would both time out. So a caller first computes
    the keys whose turns are free, and waits for another caller only while it holds no turn.
    """

    def __init__(self, store: Store, channel: Channel, keys: list[str]) -> None:
        self._store, self._channel, self._chunks = store, channel, _chunks(keys)
        # The keys of the present chunk that have been neither found nor handed out.
        self._rest: list[str] = []
        self._give_up = 0.0
        self.found: dict[str, Any] = {}

    async def next_misses(self) -> Misses:
        """The keys to compute now. There are none when all is done."""
        mine: Misses = {}
        with TurnGuard(self._channel, mine):
            while not mine:
                if not self._rest:
                    self._rest, self._give_up = next(self._chunks, []), clock() + self._store.timeout
                    if not self._rest:
                        break
                elif clock() < self._give_up:
                    found, misses = await self._store.read(self._channel, self._rest[:1])
                    mine |= misses
                    self.found |= found
                    self._rest = self._rest[1:]
                mode = NO_WAIT if clock() < self._give_up else OWN_TURN
                found, misses = await self._store.read(self._channel, self._rest, mode) if self._rest else ({}, {})
                self.found |= found
                self._rest = []
                for key, miss in misses.items():
                    if mode == NO_WAIT and miss and miss.kind == "busy":
                        self._rest.append(key)
                    else:
                        mine[key] = miss
        return mine


def _chunks(keys: list[str]) -> Iterator[list[str]]:
    return (keys[start : start + _MAX_KEYS_AT_ONCE] for start in range(0, len(keys), _MAX_KEYS_AT_ONCE))


def key_list(keys: Iterable[str]) -> list[str]:
    """The keys as strings. A lone string is one key."""
    return [as_text(key, "key") for key in ([keys] if isinstance(keys, str | bytes) else keys)]
