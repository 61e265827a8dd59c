"""How a `Cache` stores a value as bytes, and how each caller gets one that nobody else can change."""

import functools
import json
import marshal
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ._copies import Copies, Copy
from ._wire import Hits, Message
from ._words import word

_SCALARS = frozenset({str, int, float, bool, type(None)})
_IMMUTABLE = _SCALARS | {bytes}
_to_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode
_from_json = json.JSONDecoder().decode


class Serializer(Protocol):
    """Turns values into bytes and back. The modules `pickle` and `marshal` are such."""

    def dumps(self, value: Any, /) -> bytes | str:
        """Raises if the value cannot be stored."""

    def loads(self, data: bytes, /) -> Any:
        """Makes a new value from what `dumps` gave."""


class Encoded(NamedTuple):
    #: The word in the `encoding` field.
    encoding: str
    body: bytes


class Codec:
    def __init__(self, serializer: Serializer | None, *, stores_scalars_plain: bool = False) -> None:
        """With `stores_scalars_plain`, bytes, text and numbers do not go through the serializer."""
        if serializer is not None and not (hasattr(serializer, "dumps") and hasattr(serializer, "loads")):
            raise TypeError("a serializer must have `dumps` and `loads`, as the module pickle does")
        self._serializer, self._stores_scalars_plain = serializer, stores_scalars_plain
        self.name = "" if serializer is None else word(getattr(serializer, "__name__", type(serializer).__name__))

    def encode(self, value: object) -> Encoded:
        """Raises if the value cannot be stored, or would not come back as it is."""
        if self._serializer is None:
            return _encode_plain(value)
        if self._stores_scalars_plain and type(value) in _IMMUTABLE:
            try:
                return _encode_plain(value)
            except ValueError:
                pass
        data = self._serializer.dumps(value)
        return Encoded(self.name, data.encode() if isinstance(data, str) else bytes(memoryview(data)))

    def decode(self, encoding: str, body: bytes) -> Any:
        if self._serializer is not None and encoding == self.name:
            return self._serializer.loads(body)
        if encoding == "bytes":
            return body
        if encoding == "text":
            return body.decode()
        if encoding == "json":
            return _from_json(body.decode())
        raise ValueError(f"it was stored with the serializer {encoding!r}, which this cache was not given")

    def value_of(self, entry: Message) -> object:
        return self.decode(entry.get("encoding"), entry.body)

    def values_of(self, entries: Hits) -> list[Any] | None:
        """Decodes entries that all have one encoding. Gives None if they do not, or if one cannot be decoded."""
        if len(set(entries.encodings)) != 1:
            return None
        encoding = entries[0].get("encoding")
        if encoding == "bytes" and self.name != encoding:
            return entries.bodies
        try:
            return [self.decode(encoding, body) for body in entries.bodies]
        except Exception:
            return None

    def value_of_copy(self, copy: Copy, copies: Copies) -> object:
        """Decodes a copy that is being read again, and leaves a quicker way for the next time if there is room."""
        encoding = copy.get("encoding")
        value = self.decode(encoding, copy.body)
        if encoding == self.name:
            # Two serializers of one name, with different keys or settings, could be reading this copy.
            return value
        if type(value) in _IMMUTABLE:
            if value is copy.body or copies.grow(copy, sys.getsizeof(value)):
                copy.value = value
        else:
            rebuild, size = _rebuilder(value)
            if copies.grow(copy, size):
                copy.rebuild = rebuild
        return value


def _encode_plain(value: object) -> Encoded:
    if type(value) is bytes:
        return Encoded("bytes", value)
    _check_json(value)
    try:
        return Encoded("text", value.encode()) if type(value) is str else Encoded("json", _to_json(value).encode())
    except UnicodeEncodeError:
        # A lone surrogate, as in a file name that is not UTF-8, can be written as an escape.
        escaped = json.dumps(value, allow_nan=False)
        if json.loads(escaped) != value:
            raise
        return Encoded("json", escaped.encode())


def _check_json(value: object) -> None:
    """JSON would turn a tuple into a list and a number as a key into text, so that a hit would differ from a miss."""
    if type(value) is dict:
        for key, item in value.items():
            if type(key) is not str:
                raise TypeError(f"JSON cannot keep a key of type {type(key).__name__}")
            if type(item) not in _SCALARS:
                _check_json(item)
    elif type(value) is list:
        for item in value:
            if type(item) not in _SCALARS:
                _check_json(item)
    elif type(value) not in _SCALARS:
        raise TypeError(f"JSON cannot keep a value of type {type(value).__name__}")


def _rebuilder(value: Any) -> tuple[Callable[[], object], int]:
    """A function that makes fresh equals of a JSON list or object, and the memory that it holds."""
    items = [*value, *value.values()] if type(value) is dict else value
    if all(type(item) in _SCALARS for item in items):
        return value.copy().copy, sum(map(sys.getsizeof, items), sys.getsizeof(value))
    frozen = marshal.dumps(value)
    return functools.partial(marshal.loads, frozen), len(frozen) + 256
