"""Seeded fuzzing of what parses bytes from outside. Each `check_` function also suits a coverage-guided fuzzer."""

import contextlib
import marshal
import random
import unittest
from collections.abc import Iterator

import imip
from imip._calls import Call, Resend
from imip._copies import Copies
from imip._fills import new_lookup
from imip._scope import Scope
from imip._serving import received
from imip._session import Session
from imip._values import Codec
from imip._wire import Decoder, Hits, parse

ROUNDS = 3000


def hit(ref: int, encoding: bytes, body: bytes) -> bytes:
    fields = b"cache_until: 1800000000.5\nencoding: %s\ntags: a%%20b %%n:shop\nimip_copy: 1 0 99" % encoding
    return b"response %d .\n%s\nbody_length: %d\n\n%s" % (ref, fields, len(body), body)


WELCOME = b"welcome h .\ndeployment: snc\nserver: web1\nversion: 2\nclock: 1500000000\n\n"
BATCHES = [
    hit(1, b"bytes", b"\xff\n\n") + hit(2, b"bytes", b"response 3"),
    hit(1, b"json", b'{"a":[1.5,null]}') + hit(2, b"json", b'"\\udc80"'),
    hit(1, b"text", "blå".encode()) + hit(2, b"bytes", b"x"),
    hit(1, b"bytes", hit(2, b"bytes", b"a body that looks like the next answer")),
]
STREAMS = [
    *(WELCOME + batch + b"cleaned 3 .\ndropped: 2\n\n" for batch in BATCHES),
    WELCOME + b"fill 1 7\n\nbusy 2 .\n\nrequest . 8\ntype: object\n\ngoodbye . .\n\n" + WELCOME,
    WELCOME + b"error 1 .\ncode: 404\ntags: %FF\n\nerror 3 .\ncode: 7\nnot_taken: yes\nmessage: stopping\n\n",
    b"error h .\ncode: 1\nmessage: the clocks differ\n\n",
]
INSERTS = [b"\n", b"\n\n", b" ", b"-", b"nan", b"9" * 400, b"9" * 5000, b"[" * 5000, "²٣".encode(), b"\xff", b"%"]


def mutations(samples: list[bytes]) -> Iterator[bytes]:
    chance = random.Random(1)
    yield from samples
    for _ in range(ROUNDS):
        data = bytearray(chance.choice(samples))
        for _ in range(chance.randint(1, 3)):
            start, other = chance.randrange(len(data) + 1), chance.choice(samples)
            piece = other[(at := chance.randrange(len(other))) : at + chance.randrange(40)]
            data[start : start + chance.choice([0, 0, 1, 9])] = chance.choice([b"", piece, chance.choice(INSERTS)])
        yield bytes(data)


def check_session(data: bytes) -> None:
    """The session may refuse bytes with a ValueError. Whatever it accepts can be read without a surprise."""
    session = Session("mux.sock", Copies(1 << 20))
    calls = [
        new_lookup("", ["\na: 1", "\na: 2"], [("a",), ("b",)], 10),
        Call("cache_clean", ["\ntype: *"], Resend.ALWAYS, 30),
    ]
    session.connected(1, 1)
    session.shared_words = memoryview(bytearray(128)).cast("Q")
    session.shared_words[0] = 1
    for call in calls:
        session.submit(call, 1)
    first, separator, rest = data.partition(b"\n\n")
    for piece in filter(None, (first + separator, rest)):
        try:
            session.received(piece, 2)
        except ValueError:
            break
        session.tick(2)
    for answer in filter(None, (answer for call in calls for answer in call.all_answers())):
        Scope().add_part(answer)
        with contextlib.suppress(imip.Failure):
            response = received(answer)
            assert all(isinstance(tag, str) for tag in response.tags)
    session.disconnected(3)
    session.close()
    assert all(call.is_done for call in calls)


def check_batch(data: bytes) -> None:
    """The short cut for hits takes only what the decoder reads alike, and gives the same values."""
    if (batch := Hits.split(data, ["1", "2"])) is None:
        return
    # A mux writes only UTF-8 in a header, and `body_length` only once.
    if any("\ufffd" in it.text or "\nbody_length: " in it.text for it in batch):
        return
    messages = Decoder().feed(data)
    expected = [(it.kind, it.your_ref, parse(it.text), it.body) for it in messages]
    assert [(it.kind, it.your_ref, parse(it.text), it.body) for it in batch] == expected
    if (values := Codec(None).values_of(batch)) is not None:
        assert repr(values) == repr([Codec(None).value_of(it) for it in messages])


def check_value(data: bytes) -> None:
    """A body either cannot be decoded, or gives a value that is stored again as it is, or not at all."""
    for encoding in "json", "text":
        with contextlib.suppress(ValueError, RecursionError):
            value = Codec(None).decode(encoding, data)
            for codec in Codec(None), Codec(marshal, stores_scalars_plain=True):
                assert repr(codec.decode(*codec.encode(value))) == repr(value)


class Fuzzing(unittest.TestCase):
    def fuzz(self, check, samples: list[bytes]) -> None:
        for data in mutations(samples):
            try:
                check(data)
            except Exception as error:
                self.fail(f"{error!r} for {data[:1000]!r}")

    def test_the_session_survives_any_bytes(self) -> None:
        self.fuzz(check_session, STREAMS)

    def test_a_batch_of_hits_reads_as_its_messages_do(self) -> None:
        self.assertEqual([bool(Hits.split(it, ["1", "2"])) for it in BATCHES], [True, True, True, False])
        self.fuzz(check_batch, BATCHES)

    def test_values_are_stored_unchanged_or_not_at_all(self) -> None:
        self.fuzz(check_value, [b'{"a":[1,-0.0,1e308,true,null],"\\ud83d":"\\ude00 \\u0000"}', '["blå",{}]'.encode()])
