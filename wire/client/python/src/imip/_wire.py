"""Messages, and the bytes that carry them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ._errors import Code, Failure

#: What a body can be given as. Text is sent in UTF-8.
Body = bytes | bytearray | memoryview | str

_BAD_KEY = re.compile(r"[\x00-\x20:\x7f]|^$|^body_length$")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]")
_MAX_CAUSE = 500


def to_bytes(body: Body) -> bytes:
    # Through memoryview, so that a number is refused rather than taken for a length.
    return body.encode() if isinstance(body, str) else body if isinstance(body, bytes) else bytes(memoryview(body))


def seconds(duration: float) -> str:
    """A duration as messages spell it. Infinity becomes longer than any program runs."""
    return f"{min(max(duration, 0), 1e9):.3f}"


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


@dataclass(slots=True)
class Message:
    kind: str
    fields: dict[str, str] = field(default_factory=dict)
    body: bytes = b""
    your_ref: str = "."
    my_ref: str = "."

    @classmethod
    def error(cls, code: int, cause: str) -> "Message":
        return cls("error", {"code": str(int(code)), "message": _CONTROL.sub(" ", cause[:_MAX_CAUSE])})

    def header(self) -> bytes:
        lines = [f"{self.kind} {self.your_ref} {self.my_ref}\n"]
        lines += [f"{key}: {value}\n" for key, value in self.fields.items()]
        lines.append(f"body_length: {len(self.body)}\n\n" if self.body else "\n")
        return "".join(lines).encode()

    def failure(self) -> Failure:
        """What an `error` says."""
        code = self.fields.get("code", "")
        return Failure(int(code) if code.isdecimal() else Code.MALFORMED, self.fields.get("message", "no cause given"))

    def expect(self, kind: str) -> "Message":
        """This answer, if it is of the kind that means success."""
        if self.kind == kind:
            return self
        if self.kind == "error":
            raise self.failure()
        raise Failure(Code.MALFORMED, f"the mux answered {self.kind} where {kind} was due")


class Decoder:
    """Finds the messages in what a mux writes, which is always in the protocol's written form."""

    MAX_HEADER = 4 << 20
    MAX_BODY = 1 << 30

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._unfinished: tuple[Message, int] | None = None

    def feed(self, data: bytes) -> Iterator[Message]:
        """Raises ValueError if the bytes are not a mux's."""
        self._buffer += data
        while self._unfinished or self._read_header():
            assert self._unfinished
            message, length = self._unfinished
            if len(self._buffer) < length:
                return
            with memoryview(self._buffer) as view:
                message.body = bytes(view[:length])
            del self._buffer[:length]
            self._unfinished = None
            yield message

    def _read_header(self) -> bool:
        end = self._buffer.find(b"\n\n")
        if end < 0:
            if len(self._buffer) > self.MAX_HEADER:
                raise ValueError("a header has no end")
            return False
        first_line, *lines = self._buffer[:end].decode().split("\n")
        del self._buffer[: end + 2]
        kind, your_ref, my_ref = first_line.split(" ")
        fields: dict[str, str] = {}
        for line in lines:
            key, _, value = line.partition(":")
            fields.setdefault(key, value[1:])
        length = int(fields.pop("body_length", 0))
        if not 0 <= length <= self.MAX_BODY:
            raise ValueError("a body's length is out of range")
        self._unfinished = Message(kind, fields, b"", your_ref, my_ref), length
        return True
