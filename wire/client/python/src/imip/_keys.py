"""The key under which one call of a `cached` function is stored. It is the same in every process."""

import collections
import contextlib
import dataclasses
import datetime
import decimal
import enum
import fractions
import inspect
import pathlib
import types
import uuid
import zlib
from collections.abc import Callable, Hashable, Mapping, MutableMapping, MutableSequence, MutableSet
from typing import Any

from ._words import as_text

_FIX = "give cached a key= function"
_SIMPLE = frozenset({str, int, float, bool, bytes, type(None)})
# For these types, the repr identifies the value.
_SELF_DESCRIBING = (
    bytearray,
    complex,
    range,
    datetime.date,
    datetime.timedelta,
    decimal.Decimal,
    fractions.Fraction,
    pathlib.PurePath,
    uuid.UUID,
)
_MAX_CLAIMS = 4096
# The captured objects of the first function of each name. They are kept alive, so that no other object gets their id.
_claims: dict[tuple[Hashable, str], list[object]] = {}


class UnusableArgumentError(TypeError):
    """Two different values of this type could get one key, or one value two keys."""


class CallKeys:
    def __init__(self, function: Callable[..., object], key: Callable[..., object] | None) -> None:
        #: What the function has captured that cannot be part of its name.
        self._unnamed: list[object] = []
        self.name = _name_of(function, self._unnamed)
        self._key = key
        self._signature = inspect.signature(function)
        kinds = [parameter.kind for parameter in self._signature.parameters.values()]
        self.is_of_method = next(iter(self._signature.parameters), "") == "self"
        #: A call with this many positional arguments and no others needs no binding.
        self._plain_count = len(kinds) if all(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) else -1

    def claim_name(self, cache: Hashable) -> bool:
        """Returns False if an earlier function in this cache has the same name but has captured other objects."""
        if not self._unnamed:
            return True
        if len(_claims) >= _MAX_CLAIMS:
            _claims.clear()
        first = _claims.setdefault((cache, self.name), self._unnamed)
        return list(map(id, first)) == list(map(id, self._unnamed))

    def of(self, args: tuple[object, ...], keywords: Mapping[str, object]) -> str:
        if self._key:
            chosen = self._key(*args, **keywords)
            return f"{self.name}:{as_text(chosen, 'key') if isinstance(chosen, str) else _describe(chosen)}"
        if keywords or len(args) != self._plain_count:
            try:
                bound = self._signature.bind(*args, **keywords)
            except TypeError:
                # A decorator under `cached` may supply arguments itself, though it shows the signature that it wraps.
                return f"{self.name}*{_describe([args, dict(keywords)])}"
            given = set(bound.arguments)
            bound.apply_defaults()
            parts = [_describe(it) if name in given else _describe_default(it) for name, it in bound.arguments.items()]
            return f"{self.name}({','.join(parts)})"
        if len(args) == 1 and type(args[0]) in _SIMPLE:
            return f"{self.name}({args[0]!r})"
        return f"{self.name}({','.join(map(_describe, args))})"


def _name_of(function: Callable[..., object], unnamed: list[object]) -> str:
    """Adds to `unnamed` the captured objects that the name leaves out."""
    if not hasattr(function, "__qualname__"):
        raise TypeError(f"cached needs a function with a name, not a {type(function).__name__}; wrap it in a def")
    name = f"{function.__module__}.{function.__qualname__}"
    inner: Any = inspect.unwrap(function)
    if inspect.ismethod(function):
        name += f"@{_describe(function.__self__)}"
    if "<" in name and hasattr(inner, "__code__"):
        # Lambdas share one name, and so do the functions that a factory makes. They are told apart by
        # their line, and by the values in their closure that can be part of a key and do not change.
        name += f"@{inner.__code__.co_firstlineno}"
        if inner.__code__.co_name == "<lambda>":
            name += f"#{_checksum(inner.__code__):08x}"
        for value in _captured(inner):
            if (description := _describe_constant(value)) is None:
                unnamed.append(value)
            else:
                name += f",{description}"
    return name


def _captured(function: types.FunctionType) -> list[object]:
    """The values that a function has from where it was defined: its defaults, and its closure as far as that is set."""
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            values.append(cell.cell_contents)
    return values


def _describe_constant(value: object) -> str | None:
    with contextlib.suppress(UnusableArgumentError):
        if not isinstance(value, MutableSequence | MutableMapping | MutableSet):
            return _describe(value)
    return None


def _checksum(code: types.CodeType) -> int:
    """Tells apart lambdas that stand on one line."""
    constants = [_checksum(it) if isinstance(it, types.CodeType) else _describe_default(it) for it in code.co_consts]
    return zlib.crc32(code.co_code + ascii((code.co_names, constants)).encode())


def _describe_default(value: object) -> str:
    try:
        return _describe(value)
    except UnusableArgumentError:
        return "default"


def _describe(value: object) -> str:
    try:
        return _describe_value(value)
    except RecursionError:
        raise UnusableArgumentError(f"an argument contains itself, or is nested too deeply; {_FIX}") from None


def _describe_value(value: Any) -> str:
    kind = type(value)
    if kind in _SIMPLE:
        return repr(value)
    if kind in (tuple, list, collections.deque) or (isinstance(value, tuple) and hasattr(kind, "_fields")):
        return f"{kind.__qualname__}({','.join(map(_describe_value, value))})"
    if kind in (set, frozenset):
        return f"set({','.join(sorted(map(_describe_value, value)))})"
    if kind is collections.OrderedDict:
        return f"OrderedDict{_describe_value(list(value.items()))}"
    if kind in (dict, types.MappingProxyType, collections.Counter, collections.defaultdict):
        items = sorted(f"{_describe_value(key)}:{_describe_value(item)}" for key, item in value.items())
        return f"{kind.__name__}({','.join(items)})"
    if isinstance(value, enum.Enum):
        return f"{_describe_value(kind)}({value.name or value.value!r})"
    if isinstance(value, datetime.datetime | datetime.time):
        return f"{kind.__name__}({value.isoformat()},{value.tzname()})"
    if isinstance(value, _SELF_DESCRIBING):
        return repr(value)
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, str):
        return f"{_describe_value(kind)}({str.__repr__(value)})"
    if dataclasses.is_dataclass(value):
        return _describe_value(kind) + _describe_value(
            [getattr(value, field.name) for field in dataclasses.fields(value)]
        )
    raise UnusableArgumentError(f"an argument of type {kind.__name__} cannot be part of a key; {_FIX}")
