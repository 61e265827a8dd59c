"""Spells any string as one word of a header. Every IMIP client spells alike, so that they share entries and tags."""

import hashlib
import re
import urllib.parse
from collections.abc import Iterable

_MAX_WORD, _KEPT_PREFIX = 200, 128
# Printable ASCII, without the space, `%` and `*`.
_PLAIN = "!-$&-)+-~"
_is_plain = re.compile(f"[{_PLAIN}]{{1,{_MAX_WORD}}}").fullmatch
_are_plain = re.compile(f"[{_PLAIN}]+").fullmatch
_ESCAPED = re.compile(f"[^{_PLAIN}]".encode())
#: Stands in for tags that do not fit a header. Nothing that has this tag is cached, nor anything that inherits it.
UNKNOWN_TAGS = "*"
#: `Cache` gives each entry a tag for its key and one for its namespace. No application's tag starts like these.
KEY_TAG_PREFIX, NAMESPACE_TAG_PREFIX = "%k:", "%n:"
_OWN_TAGS = (KEY_TAG_PREFIX, NAMESPACE_TAG_PREFIX, UNKNOWN_TAGS)


def word(text: str) -> str:
    """Percent-encodes what cannot stand in a word, and shortens a long result by hashing it."""
    if type(text) is str and _is_plain(text):
        return "%2E" if text == "." else text
    spelled = _ESCAPED.sub(lambda match: b"%%%02X" % match[0][0], str.encode(text, errors="surrogatepass"))
    if len(spelled) > _MAX_WORD:
        return f"{spelled[:_KEPT_PREFIX].decode()}%%{hashlib.sha256(spelled).hexdigest()}"
    return "%2E" if spelled == b"." else spelled.decode() or "%"


def words(texts: list[str]) -> list[str]:
    """The word for each text. Usually each is its own word, which one match finds out for all."""
    if _are_plain("".join(texts)) and all(texts) and "." not in texts and max(map(len, texts)) <= _MAX_WORD:
        return texts
    return [word(text) for text in texts]


def as_text(name: object, what: str) -> str:
    """A key or tag as a string. A number stands for its digits."""
    if isinstance(name, str):
        return str.__str__(name)
    if type(name) is int:
        return str(name)
    raise TypeError(f"a {what} must be a string, not {type(name).__name__}; convert it with str() or an f-string")


def tag_list(tags: Iterable[str] | None) -> list[str]:
    """The tags as strings. A lone string is one tag, and not one for each of its characters."""
    return [as_text(tag, "tag") for tag in ([tags] if isinstance(tags, str | bytes) else () if tags is None else tags)]


def tag_words(tags: Iterable[str] | None) -> list[str]:
    return list(dict.fromkeys(map(word, tag_list(tags))))


def tags_in(field: str) -> list[str]:
    """The tags in a `tags` field as the application spelled them, without those that `Cache` adds for itself."""
    spelled = (tag for tag in field.split() if not tag.startswith(_OWN_TAGS))
    return ["" if tag == "%" else tag if "%%" in tag else urllib.parse.unquote(tag) for tag in spelled]
