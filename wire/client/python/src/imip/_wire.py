"""Messages, and the bytes that carry them.

A header's fields stay text until someone needs them, since most are never looked at. In that text each field starts
with its line break, as in "\\ntype: object\\nidentifier: vic", so that pieces can simply be joined.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ._errors import Code, Failure
from ._words import tags_in

#: What a body can be given as. Text is sent in UTF-8.
Body = bytes | bytearray | memoryview | str

MAX_TIMEOUT = 30.0
MAX_HEADER = 64 << 10
MAX_BODY = 16 << 20
MAX_TAGS = 1024
READ_TYPES = ("object", "user", "ACL")
#: A number of seconds that is longer than any program runs.
FOREVER = 1e9
#: The field in which the mux allows a copy inside the process. Applications never see it.
COPY_FIELD = "imip_copy"
#: Enough for the first line, `timeout`, `imip_deadline` and `body_length`.
FRAMING_BYTES = 160

_BAD_KEY = re.compile(r"[\x00-\x20:\x7f\ud800-\udfff]|^$|^body_length$")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]")
_MAX_CAUSE = 500


def to_bytes(body: Body) -> bytes:
    # Through memoryview, so that a number is refused rather than taken for a length.
    return body.encode() if isinstance(body, str) else body if isinstance(body, bytes) else bytes(memoryview(body))


def seconds(duration: float) -> str:
    """A duration as messages spell it. Infinity becomes longer than any program runs."""
    return f"{min(max(duration, 0), FOREVER):.3f}"


def checked(fields: Mapping[str, object]) -> dict[str, str]:
    """The fields in their written form, less those that are None. No value can break out of its line."""
    written = {}
    for given_key, given_value in fields.items():
        if given_value is None:
            continue
        key, value = given_key.strip(" ").lower().replace("-", "_"), str(given_value).strip(" \t")
        if _BAD_KEY.search(key):
            raise Failure(Code.MALFORMED, f"{given_key!r} cannot be a field's key: use one word without a colon")
        if _CONTROL.search(value):
            raise Failure(Code.MALFORMED, f"the value of {key} holds a line break or control character: use the body")
        written[key] = value
    return written


def format_fields(fields: Mapping[str, str]) -> str:
    """The text of fields that are in their written form."""
    return "".join([f"\n{key}: {value}" for key, value in fields.items()])


def parse(text: str) -> dict[str, str]:
    fields: dict[str, str] = {}
    for line in text.split("\n")[1:]:
        key, _, value = line.partition(":")
        fields.setdefault(key, value[1:])
    fields.pop(COPY_FIELD, None)
    return fields


def error_fields(code: int, cause: object) -> dict[str, str]:
    return {"code": str(int(code)), "message": _CONTROL.sub(" ", str(cause)[:_MAX_CAUSE])}


class Limits(NamedTuple):
    """The mux's size limits. It would close the connection, which other calls share, over a larger message."""

    header: int = MAX_HEADER
    body: int = MAX_BODY

    def check(self, text: str, body: bytes) -> None:
        header = (len(text) if text.isascii() else len(text.encode())) + FRAMING_BYTES
        if header > self.header or len(body) > self.body:
            part, size, limit = (
                ("body", len(body), self.body) if len(body) > self.body else ("header", header, self.header)
            )
            fix = f"send less, or raise the mux's --max-{part} and the client's max_{part}"
            raise Failure(Code.TOO_LARGE, f"a {part} of {size} bytes is over the limit of {limit}; {fix}")


class Reply(NamedTuple):
    """This mid's answer to a request or to a turn."""

    kind: str
    text: str = ""
    body: bytes = b""

    @classmethod
    def error(cls, code: int, cause: str) -> "Reply":
        return cls("error", format_fields(error_fields(code, cause)))

    def header(self, your_ref: str) -> bytes:
        length = f"\nbody_length: {len(self.body)}" if self.body else ""
        return f"{self.kind} {your_ref} .{self.text}{length}\n\n".encode()


BUSY = Reply("busy")


class Message:
    """A message from the mux. Its `text` is the header from the my-ref on."""

    __slots__ = ("body", "kind", "text", "your_ref")

    def __init__(self, kind: str, your_ref: str, text: str, body: bytes) -> None:
        self.kind = kind
        self.your_ref = your_ref
        self.text = text
        self.body = body

    @property
    def my_ref(self) -> str:
        return self.text.partition("\n")[0]

    def get(self, key: str) -> str:
        """A field's value, which is empty if there is no such field."""
        return self.text.partition(f"\n{key}: ")[2].partition("\n")[0]

    def number(self, key: str) -> int | None:
        """A field's value, if it is a whole number of 64 bits or so."""
        digits = self.get(key)
        return int(digits) if digits.isdecimal() and len(digits) <= 20 else None

    @property
    def code(self) -> int:
        """The code of an `error`, and 0 for any other message."""
        if self.kind != "error":
            return 0
        return Code.MALFORMED if (code := self.number("code")) is None else code

    def failure(self) -> Failure:
        """What an `error` says."""
        failure = Failure(self.code, self.get("message") or "no cause given", tags=tags_in(self.get("tags")))
        failure.fields = parse(self.text)
        return failure

    def expect(self, kind: str) -> "Message":
        """This answer, if it is of the kind that means success."""
        if self.kind == kind:
            return self
        if self.kind == "error":
            raise self.failure()
        raise Failure(Code.MALFORMED, f"the mux answered {self.kind} where {kind} was due")


class Hits(Sequence[Message]):
    """Cache entries that came together, kept as columns. Most callers need no `Message` for each."""

    # It gives the your-ref, the text, the encoding and the body's length.
    _HEADER = re.compile(
        rb"response ([0-9]+) (\.(?:\n.+){0,8}?\nencoding: (.*)(?:\n.+){0,8}?)\nbody_length: ([0-9]{1,9})\n\n"
    )

    def __init__(self, refs: Sequence[str], texts: list[bytes], encodings: list[bytes], bodies: list[bytes]) -> None:
        self._refs, self._texts, self.encodings, self.bodies = refs, texts, encodings, bodies

    @classmethod
    def split(cls, data: bytes, refs: Sequence[str]) -> "Hits | None":
        """Reads data that is exactly one entry with a body for each ref, in order. Any other data gives None.

        One regular expression finds all the headers, in half the time that `Decoder` takes. It could also match inside
        a body, or pass over another message, but then some body would not have the length that its header gives.
        """
        parts = cls._HEADER.split(data)
        your_refs, texts, encodings, lengths, bodies = parts[1::5], parts[2::5], parts[3::5], parts[4::5], parts[5::5]
        if parts[0] or b" ".join(your_refs).decode() != " ".join(refs):
            return None
        is_whole = b" ".join([*lengths, b""]) == b"%d " * len(bodies) % tuple(map(len, bodies))
        return cls(refs, texts, encodings, bodies) if is_whole else None

    def __len__(self) -> int:
        return len(self.bodies)

    def __getitem__(self, index: int) -> Message:  # type: ignore[override]
        return Message("response", self._refs[index], self._texts[index].decode(errors="replace"), self.bodies[index])


class Decoder:
    """Finds the messages in what a mux writes, which is always in the protocol's written form."""

    MAX_HEADER = 4 << 20
    MAX_BODY = 1 << 30

    def __init__(self) -> None:
        # The bytes of an unfinished message, which are joined only once `_missing` more have come.
        self._pieces: list[bytes] = []
        self._missing = 0

    @property
    def is_between_messages(self) -> bool:
        return not self._pieces

    def feed(self, data: bytes) -> list[Message]:
        """Raises ValueError if the bytes are not a mux's."""
        if self._pieces:
            self._pieces.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return []
            data, self._pieces = b"".join(self._pieces), []
        messages: list[Message] = []
        start, size = 0, len(data)
        while (end := data.find(b"\n\n", start)) >= 0:
            header, _, digits = data[start:end].decode().partition("\nbody_length: ")
            try:
                stop = end + 2 + int(digits or 0)
            except ValueError:
                digits, _, later_fields = digits.partition("\n")
                header, stop = f"{header}\n{later_fields}", end + 2 + int(digits)
            if not end + 1 < stop <= size:
                if not end + 1 < stop <= end + 2 + self.MAX_BODY:
                    raise ValueError("a body's length is out of range")
                self._pieces, self._missing = [data[start:]], stop - size
                return messages
            kind, your_ref, text = header.split(" ", 2)
            messages.append(Message(kind, your_ref, text, data[end + 2 : stop]))
            if stop == size:
                return messages
            start = stop
        if size - start > self.MAX_HEADER:
            raise ValueError("a header has no end")
        self._pieces, self._missing = [data[start:]], 1
        return messages
