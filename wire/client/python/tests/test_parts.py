"""The parts that need no mux."""

import asyncio
import dataclasses
import datetime
import hashlib
import inspect
import random
import unittest

import imip
from imip import commd, ecs
from imip._calls import Call, Resend
from imip._copies import Copies
from imip._keys import CallKeys, UnusableArgumentError
from imip._loop import LoopChannel
from imip._session import Session
from imip._wire import Decoder, Limits, parse
from imip._words import word, words


class Decoding(unittest.TestCase):
    def test_messages_are_found_wherever_the_bytes_are_split(self) -> None:
        stream = (
            b"response 1 .\nbody_length: 4\nname: bl\xc3\xa5\n\n\n\nabdone 2 .\n\nrequest . 7\na:\nbody_length: 1\n\nx"
        )
        expected = [
            ("response", "1", {"name": "blå"}, b"\n\nab"),
            ("done", "2", {}, b""),
            ("request", ".", {"a": ""}, b"x"),
        ]
        for size in range(1, len(stream) + 1):
            decoder = Decoder()
            found = [it for start in range(0, len(stream), size) for it in decoder.feed(stream[start : start + size])]
            self.assertEqual([(it.kind, it.your_ref, parse(it.text), it.body) for it in found], expected)

    def test_what_no_mux_writes_is_refused(self) -> None:
        for stream in b"HTTP/1.1\n\n", b"a 1 .\nbody_length: -1\n\n", b"a 1 .\nbody_length: x\n\n", b"\xff 1 .\n\n":
            self.assertRaises(ValueError, Decoder().feed, stream)


class Timers(unittest.TestCase):
    def connected_session(self) -> Session:
        session = Session("mux.sock", Copies(0))
        session.connected(0, 0)
        session.received(b"welcome h .\nversion: 2\n\n", 0)
        return session

    def fails_at(self, session: Session, grace: float, start: float) -> float:
        """When a call fails that nothing answers, while no connect succeeds."""
        call = Call("cache_clean", ["\ntype: *"], Resend.ALWAYS, start + 30)
        call.grace, now = grace, start
        session.submit(call, now)
        while True:
            if not session.is_connected and session.wants_to_dial(now):
                session.dial_failed(imip.NoMux(), now)
            session.tick(now)
            if call.is_done:
                return now
            now = session.wake_at

    def test_a_mux_that_has_gone_is_waited_for_once(self) -> None:
        session = self.connected_session()
        session.disconnected(10)
        self.assertEqual([self.fails_at(session, *it) for it in ((0, 10), (2, 10), (2, 13))], [10, 12, 13])

    def test_a_frozen_mux_is_waited_for_once_and_used_again_when_it_speaks(self) -> None:
        session = self.connected_session()
        self.assertEqual([self.fails_at(session, 0, start) for start in (10, 12)], [11.5, 12])
        session.received(b"welcome h .\n\n", 20)
        self.assertEqual(self.fails_at(session, 0, 30), 31.5)


class Mutexes(unittest.IsolatedAsyncioTestCase):
    async def test_the_timeout_holds_while_the_mutex_is_being_handed_over(self) -> None:
        mutex = LoopChannel("", Limits(), 0).new_mutex()
        await mutex.acquire(0)
        second = asyncio.create_task(mutex.acquire(60))
        for _ in range(3):
            await asyncio.sleep(0)
        asyncio.get_running_loop().call_later(5, mutex.release)
        mutex.release()
        self.assertEqual((await mutex.acquire(0), await second), (False, True))


class Words(unittest.TestCase):
    def test_strings_are_spelled_as_the_other_clients_spell_them(self) -> None:
        spellings = {
            "item:7": "item:7",
            "": "%",
            ".": "%2E",
            "a b*%\n": "a%20b%2A%25%0A",
            "å": "%C3%A5",
            "\udc80": "%ED%B2%80",
        }
        self.assertEqual({text: word(text) for text in spellings}, spellings)
        self.assertEqual(word("a" * 200), "a" * 200)
        self.assertEqual(word("a" * 201), "a" * 128 + "%%" + hashlib.sha256(b"a" * 201).hexdigest())

    def test_many_at_once_are_spelled_as_each_is_alone(self) -> None:
        chance = random.Random(1)
        for _ in range(2000):
            texts = ["".join(chance.choices("aaaa. *\n", k=chance.randrange(3))) for _ in range(chance.randrange(4))]
            self.assertEqual(words(texts), [word(text) for text in texts])

    def test_a_lone_string_is_one_tag(self) -> None:
        self.assertEqual(imip.Response(tags="red shoes").tags, ["red shoes"])


@dataclasses.dataclass
class Point:
    x: int


class Keys(unittest.TestCase):
    def test_equal_calls_share_a_key_however_they_are_written(self) -> None:
        keys = CallKeys(lambda a, b=2: None, None)
        self.assertEqual(len({keys.of((1,), {}), keys.of((1, 2), {}), keys.of((), {"b": 2, "a": 1})}), 1)

    def test_different_arguments_never_do(self) -> None:
        values = [1, "1", 1.0, True, b"1", [1], (1,), {1}, {1: 1}, "1,2", (1, 2), None, "None", Point(1), Point(2)]
        values += [datetime.date(2030, 1, 1), datetime.datetime(2030, 1, 1), imip.Code.CLOCK]
        keys = CallKeys(lambda *arguments: None, None)
        self.assertEqual(len({keys.of((value,), {}) for value in values} | {keys.of((1, 2), {})}), len(values) + 1)
        values.append(values)
        for unusable in object(), values:
            self.assertRaises(UnusableArgumentError, keys.of, (unusable,), {})

    def test_the_functions_of_a_factory_are_told_apart(self) -> None:
        def make(factor: int):
            return CallKeys(lambda number: number * factor, None).of((1,), {})

        self.assertEqual((make(2) == make(2), make(2) == make(3)), (True, False))

    def test_lambdas_on_one_line_are_told_apart(self) -> None:
        functions = lambda it: it.price, lambda it: it.name, lambda it: it + 1, lambda it: it + 2, lambda it: it - 2
        self.assertEqual(len({CallKeys(function, None).name for function in functions}), len(functions))


class Help(unittest.TestCase):
    def test_every_public_function_is_described_in_place(self) -> None:
        public = [getattr(module, name) for module in (imip, commd, ecs) for name in module.__all__]
        functions = [it for it in public if inspect.isfunction(it)]
        for kind in filter(inspect.isclass, public):
            members = [getattr(kind, name) for name in vars(kind) if not name.startswith("_")]
            functions += [it for it in members if inspect.isroutine(it) or isinstance(it, property)]
        self.assertGreater(len(functions), 60)
        self.assertEqual([it for it in functions if not it.__doc__ or it.__doc__.startswith("See")], [])
