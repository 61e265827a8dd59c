"""The client against a mux whose every move the test makes."""

import asyncio
import tempfile
import time
import unittest
from pathlib import Path

import imip


class Line:
    """The mux's end of one connection."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer

    async def expect(self, kind: str) -> str:
        """Reads a message's header, and returns its my-ref."""
        header = (await self.reader.readuntil(b"\n\n")).decode()
        assert header.startswith(f"{kind} "), header
        self.your_ref, self.fields = header.split()[1], dict(it.split(": ", 1) for it in header.splitlines()[1:-1])
        return header.split()[2]

    def send(self, header: str) -> None:
        self.writer.write(f"{header}\n\n".encode())

    async def welcome(self, clock_offset: int = 0) -> None:
        ref, clock = await self.expect("hello_mid"), boot_time() + clock_offset * 10**9
        self.send(f"welcome {ref} .\ndeployment: vic\nserver: adm1\nversion: 2\nclock: {clock}")


def boot_time() -> int:
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME)


class WithMock(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self) -> None:
        folder = tempfile.TemporaryDirectory(prefix="imip")
        self.addCleanup(folder.cleanup)
        self.socket, self.lines = Path(folder.name, "mux.sock"), asyncio.Queue[Line]()
        self.listener = await asyncio.start_unix_server(lambda *ends: self.lines.put_nowait(Line(*ends)), self.socket)
        self.addCleanup(self.listener.close)

    async def accept(self) -> Line:
        line = await asyncio.wait_for(self.lines.get(), 60)
        self.addCleanup(line.writer.close)
        return line

    async def connect(self, clock_offset: int = 0) -> tuple[imip.AsyncClient, Line]:
        connecting = asyncio.create_task(imip.AsyncClient.connect(self.socket))
        line = await self.accept()
        await line.welcome(clock_offset)
        client = await connecting
        self.addAsyncCleanup(client.close)
        return client, line

    async def test_a_first_hello_that_meets_a_stopping_mux_is_said_again_to_the_next(self) -> None:
        connecting = asyncio.create_task(imip.AsyncClient.connect(self.socket))
        (await self.accept()).writer.close()
        (await self.accept()).send("goodbye . .")
        await (await self.accept()).welcome()
        async with await connecting as client:
            self.assertEqual(client.server, "adm1")

    async def test_a_drain_hands_back_a_request_that_was_on_its_way(self) -> None:
        client, line = await self.connect()
        draining = asyncio.create_task(client.drain())
        hello = await line.expect("hello_mid")
        line.send("request . 1\ntype: object\nidentifier: vic crossing")
        line.send(f"welcome {hello} .")
        await line.expect("busy")
        await draining
        self.assertEqual(await line.reader.read(), b"")

    async def test_calls_that_time_out_while_the_mux_is_away_leave_nothing_behind(self) -> None:
        client, line = await self.connect()
        self.socket.unlink()
        line.writer.close()
        calls = [client.request("object", "vic", timeout=0.05) for _ in range(100)]
        failures = await asyncio.gather(*calls, return_exceptions=True)
        self.assertEqual({failure.code for failure in failures}, {imip.Code.TIMED_OUT})
        exchange = client._channel.session.exchange
        self.assertEqual((exchange.calls, any(exchange._queues.values())), ({}, False))

    async def test_a_request_with_a_body_is_not_repeated_for_its_type(self) -> None:
        client, line = await self.connect()
        order = asyncio.create_task(client.request("object", "vic shop Order 1", body="two, please"))
        await line.expect("request")
        line.writer.close()
        with self.assertRaisesRegex(imip.Failure, "may have been carried out"):
            await order

    async def test_only_a_request_that_cannot_be_repeated_has_a_deadline_and_only_on_a_shared_clock(self) -> None:
        for offset, kind, has_deadline in (0, "pay", True), (0, "object", False), (3600, "pay", False):
            client, line = await self.connect(clock_offset=offset)
            asking = asyncio.create_task(client.request(kind, "vic", timeout=20))
            line.send(f"response {await line.expect('request')} .")
            await asking
            self.assertEqual("imip_deadline" in line.fields, has_deadline, line.fields)
            if has_deadline:
                self.assertTrue(0 < int(line.fields["imip_deadline"]) - boot_time() < 20e9)

    async def test_cancelled_requests_do_not_keep_a_later_one_waiting(self) -> None:
        asyncio.get_running_loop().set_debug(False)
        client, line = await self.connect()
        slow = [asyncio.create_task(client.request("object", f"vic {number}")) for number in range(1000)]
        for _ in slow:
            await line.expect("request")
        for task in slow:
            task.cancel()
        asking = asyncio.create_task(client.request("object", "vic later"))
        line = await self.accept()
        await line.welcome()
        line.send(f"response {await line.expect('request')} .")
        await asking
        self.assertEqual(line.fields["identifier"], "vic later")

    async def test_a_turn_that_comes_after_its_asker_has_gone_is_given_back(self) -> None:
        client, line = await self.connect()
        asking = asyncio.create_task(client.get_or_fill("view", "vic page", lambda: "never"))
        ref = await line.expect("get_or_fill")
        asking.cancel()
        line.send(f"fill {ref} 77")
        await line.expect("busy")
        self.assertEqual(line.your_ref, "77")

    async def test_a_cache_that_the_mux_refuses_computes_and_logs_why(self) -> None:
        reading = asyncio.create_task(imip.AsyncCache("shop", socket=self.socket).get_or_set("key", lambda: 7))
        line = await self.accept()
        await line.welcome()
        with self.assertLogs("imip", "WARNING") as logs:
            line.send(f"error {await line.expect('get_or_fill')} .\ncode: 7\nmessage: too many mids")
            self.assertEqual(await reading, 7)
        self.assertIn("too many mids", logs.output[0])

    async def test_a_drain_that_is_cancelled_still_closes(self) -> None:
        client, line = await self.connect()
        draining = asyncio.create_task(client.drain())
        await line.expect("hello_mid")
        draining.cancel()
        self.assertEqual(await asyncio.wait_for(line.reader.read(), 20), b"")

    async def test_a_fill_is_not_sent_on_a_later_connection(self) -> None:
        client, line = await self.connect()
        may_return = asyncio.Event()

        async def fill() -> imip.Response:
            line.writer.close()
            await may_return.wait()
            return imip.Response("read before the reconnect", cache_for=60)

        filling = asyncio.create_task(client.get_or_fill("view", "vic page", fill))
        cleaning = asyncio.create_task(client.clean("x"))
        line.send(f"fill {await line.expect('get_or_fill')} 1")
        later = await self.accept()
        await later.welcome()
        later.send(f"cleaned {await later.expect('cache_clean')} .\ndropped: 3")
        self.assertEqual(await cleaning, 3)
        may_return.set()
        self.assertEqual((await filling).body, b"read before the reconnect")
        await client.close()
        self.assertEqual(await later.reader.read(), b"")

    async def test_many_tags_become_several_cleans_and_no_tags_become_none(self) -> None:
        client, line = await self.connect()
        self.assertEqual(await client.clean(tags=[]), 0)
        tags, seen = [f"{number:0100}" for number in range(1000)], []
        cleaning = asyncio.create_task(client.clean(tags=tags))
        while len(seen) < len(tags):
            line.send(f"cleaned {await line.expect('cache_clean')} .\ndropped: 1")
            seen += line.fields["tags"].split()
            self.assertLessEqual(len(line.fields["tags"]), 60 << 10)
        self.assertEqual((seen, await cleaning), (tags, 2))
