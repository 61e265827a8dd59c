"""What `Cache` and `AsyncCache` have in common that needs no channel: reading their arguments."""

import functools
import inspect
import re
import types
import urllib.parse
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Generic, ParamSpec, TypeVar

from ._keys import CallKeys, UnusableArgumentError
from ._store import Lifetime, Tags
from ._warnings import warn
from ._words import as_text, tag_words

P = ParamSpec("P")
T = TypeVar("T")
K = TypeVar("K", str, int)


class ManyKeys(Generic[K]):
    """The keys of a `get_many`. The caller gets them back as it gave them, so a number stays a number."""

    _text_by_key: dict[K, str] | None = None

    def __init__(self, keys: Iterable[K], tags: Tags) -> None:
        if isinstance(keys, str | bytes):
            raise TypeError("get_many takes a list of keys, not one string; use get or get_or_set for one key")
        given: list[Any] = list(dict.fromkeys(keys))
        self._keys, self._are_texts = given, set(map(type, given)) <= {str}
        self.texts: list[str] = given if self._are_texts else list(dict.fromkeys(self._given.values()))
        self._tags = tags if callable(tags) else tag_words(tags) if tags else []

    @property
    def _given(self) -> dict[K, str]:
        """The text of each key. Hits on keys that are strings do not need it."""
        if self._text_by_key is None:
            self._text_by_key = {key: as_text(key, "key") for key in self._keys}
        return self._text_by_key

    def as_given(self, texts: Iterable[str]) -> list[K]:
        wanted = set(texts)
        return [key for key, text in self._given.items() if text in wanted]

    def tags_of(self, texts: Iterable[str]) -> dict[str, list[str]]:
        tags = self._tags
        return {self._given[key]: tag_words(tags(key)) if callable(tags) else tags for key in self.as_given(texts)}

    def computed(self, values: object, texts: Iterable[str]) -> dict[str, Any]:
        if not isinstance(values, Mapping):
            raise TypeError(f"the function of get_many must return a dict by key, not a {type(values).__name__}")
        return {self._given[key]: values[key] for key in self.as_given(texts) if key in values}

    def result(self, found: dict[Any, T]) -> dict[K, T]:
        """The values in the order of the keys."""
        if self._are_texts and list(found) == self.texts:
            return found
        return {key: found[text] for key, text in self._given.items() if text in found}


class Memoized(Generic[P]):
    """What is known of a `cached` function apart from its cache."""

    def __init__(
        self,
        function: Callable[P, Any],
        key: Callable[..., object] | None,
        tags: Tags,
        lifetime: Lifetime,
        cache: Hashable,
    ) -> None:
        """`cache` is equal for functions whose entries are in one cache."""
        self.function, self.lifetime = function, lifetime
        self.keys = CallKeys(function, key)
        self._has_own_name = key is not None or self.keys.claim_name(cache)
        self._tags = tags if callable(tags) else tag_words(tags)
        if not callable(self._tags) and (name := _placeholder(self._tags, function)):
            warn("the tags of %s are not templates, so {%s} stays as it is; pass a function", self.keys.name, name)

    def try_key(self, args: tuple[object, ...], keywords: Mapping[str, object]) -> str | None:
        if not self._has_own_name:
            cause = "another function of that name uses other variables of the function around it"
            warn("%s is not cached: %s; pass them as arguments, or give cached a key= function", self.keys.name, cause)
            return None
        try:
            return self.keys.of(args, keywords)
        except UnusableArgumentError as error:
            warn("%s is not cached: %s", self.keys.name, error)
            return None

    def tags_of(self, args: tuple[object, ...], keywords: Mapping[str, object]) -> list[str]:
        return tag_words(self._tags(*args, **keywords)) if callable(self._tags) else self._tags

    def finish(self, wrapper: Callable[..., object], delete: Callable[[str], object]) -> Any:
        """Makes the wrapper look like the function, and gives it `key` and `delete`."""

        def key_of_call(*args: object, **keywords: object) -> str:
            """The key under which the result for these arguments is cached."""
            return self.keys.of(args, keywords)

        def delete_call(*args: object, **keywords: object) -> object:
            """Deletes the result for these arguments from the cache."""
            return delete(self.keys.of(args, keywords))

        functools.update_wrapper(wrapper, self.function)
        wrapper.__dict__.update(key=key_of_call, delete=delete_call)
        return _Method(wrapper) if self.keys.is_of_method else wrapper


class _Method:
    """A cached method. Python binds `self` only for the call, and this binds it for `key` and `delete` too."""

    def __init__(self, wrapper: Any, *instance: object) -> None:
        self._wrapper, self._instance, self.__doc__ = wrapper, instance, wrapper.__doc__

    def __call__(self, *args: object, **keywords: object) -> object:
        return self._wrapper(*args, **keywords)

    def __get__(self, instance: object, owner: object = None) -> object:
        return self._wrapper if instance is None else types.MethodType(_Method(self._wrapper, instance), instance)

    def __getattr__(self, name: str) -> object:
        attribute = getattr(self._wrapper, name)
        return functools.partial(attribute, *self._instance) if name in ("key", "delete") else attribute

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Method) and other._wrapper is self._wrapper

    def __hash__(self) -> int:
        return hash(self._wrapper)


def _placeholder(words: list[str], function: Callable[..., object]) -> str | None:
    """An argument's name that stands in braces in one of these tags."""
    names = {name for word in words for name in re.findall(r"\{(\w+)", urllib.parse.unquote(word))}
    return min(names.intersection(inspect.signature(function).parameters), default=None) if names else None


def check_callable(compute: object) -> None:
    if not callable(compute):
        raise TypeError(
            f"compute must be a function, not a {type(compute).__name__}: a value that was read before the cache was "
            "asked may be stale already"
        )
