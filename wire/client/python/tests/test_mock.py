"""The client against a mux whose every move the test makes."""

import asyncio
import tempfile
import unittest
from pathlib import Path

import imip


class Line:
    """The mux's end of one connection."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer

    async def expect(self, kind: str) -> str:
        """Reads a message that has no body, and returns its my-ref."""
        header = (await self.reader.readuntil(b"\n\n")).decode()
        assert header.startswith(f"{kind} "), header
        return header.split()[2]

    def send(self, header: str) -> None:
        self.writer.write(f"{header}\n\n".encode())

    async def welcome(self) -> None:
        self.send(f"welcome {await self.expect('hello_mid')} .\ndeployment: vic\nserver: adm1")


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

    async def connect(self) -> tuple[imip.AsyncClient, Line]:
        connecting = asyncio.create_task(imip.AsyncClient.connect(self.socket))
        line = await self.accept()
        await line.welcome()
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
        self.listener.close()
        line.writer.close()
        calls = [client.request("object", "vic", timeout=0.05) for _ in range(100)]
        failures = await asyncio.gather(*calls, return_exceptions=True)
        self.assertEqual({failure.code for failure in failures}, {imip.Code.TIMED_OUT})
        self.assertEqual(client._exchange._outbox, [])
