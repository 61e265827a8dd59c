"""Real daemons on loopback. The programs must be on the PATH."""

import atexit
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import textwrap
import time
import unittest
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imip
from imip._calls import Resend
from imip._channel import run

_ports = itertools.count(21000)


def until(holds: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.02)


class Daemon:
    def __init__(self, folder: Path, *argv: str) -> None:
        self._folder, self._argv = folder, argv
        self.start()

    def start(self) -> None:
        with open(self._folder / "log", "ab") as log:
            self.process = subprocess.Popen(self._argv, cwd=self._folder, stdout=log, stderr=log)

    def stop(self) -> None:
        self.process.terminate()
        assert self.process.wait() == 0

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class Cluster:
    """One hub, with the muxes snc/web1 at the socket `near`, snc/web2 at `beside`, and vic/adm1 at `far`."""

    def __init__(self) -> None:
        self._temporary = tempfile.TemporaryDirectory(prefix="imip")
        self.folder, self._daemons = Path(self._temporary.name), list[Daemon]()
        self.near, self.far = self.folder / "near.sock", self.folder / "far.sock"
        self.beside = self.folder / "beside.sock"
        # All of 127/8 is loopback, so an address made from this process's id is nobody else's.
        _, high, middle, low = os.getpid().to_bytes(4, "big")
        self._address = f"127.{128 + high}.{middle}.{low}:{next(_ports)}"

    def start(self) -> None:
        (self.folder / "aliases").write_text("vic/adm1 master\n")
        self.run("imipctl", "ca", "init", "ca")
        self._node("hub", "h1", "--listen", self._address)
        flags = "--hub", self._address, "--aliases", "aliases", "--mailbox-messages", "200"
        self.near_mux = self._node("mux", "snc/web1", "--socket", str(self.near), *flags)
        self.far_mux = self._node("mux", "vic/adm1", "--socket", str(self.far), *flags)
        self._node("mux", "snc/web2", "--socket", str(self.beside), *flags)
        until(lambda: (self.folder / "log").read_text().count("joined a hub") == 3, "the muxes have joined")

    def await_caches(self) -> None:
        for socket in self.near, self.beside, self.far:
            with imip.Client(socket, local_cache_bytes=0) as client:

                def is_cached_here(client: imip.Client = client) -> bool:
                    response = client.get_or_fill("probe", client.deployment, lambda: imip.Response(cache_for=600))
                    return response.cache_hit == f"{client.deployment}/{client.server}"

                until(is_cached_here, "the mux caches")

    def hits(self) -> int:
        """How many hits the mux at `near` has counted."""
        with imip.Client(self.near) as client:
            channel = client._channel
            status = run(channel.ask(channel.new_call("get_status", "", Resend.ALWAYS, 60))).body
        return json.loads(status)["tally"]["requests"].get("hit", 0)

    def run(self, *argv: str, **variables: str) -> None:
        subprocess.run(argv, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, env=os.environ | variables)

    def daemon(self, *argv: str) -> Daemon:
        self._daemons.append(Daemon(self.folder, *argv))
        return self._daemons[-1]

    def close(self) -> None:
        for daemon in self._daemons:
            daemon.kill()
        self._temporary.cleanup()

    def _node(self, role: str, name: str, *flags: str) -> Daemon:
        folder = name.replace("/", "-")
        self.run("imipctl", "ca", "issue", "ca", f"--{role}", name, "--out", folder)
        return self.daemon(f"mi_{role}", "--identity", folder, "--state-dir", f"{folder}-state", *flags)


@functools.cache
def shared_cluster() -> Cluster:
    """One for all the tests that do it no harm."""
    cluster = Cluster()
    atexit.register(cluster.close)
    cluster.start()
    return cluster


class WithCluster(unittest.IsolatedAsyncioTestCase):
    cluster: Cluster

    @classmethod
    def setUpClass(cls) -> None:
        cls.cluster = Cluster()
        cls.addClassCleanup(cls.cluster.close)
        cls.cluster.start()

    def setUp(self) -> None:
        self.near, self.far = imip.Client(self.cluster.near, wait=60), imip.Client(self.cluster.far, wait=60)
        self.addCleanup(self.near.close)
        self.addCleanup(self.far.close)
        self.threads = ThreadPoolExecutor(32)
        self.addCleanup(self.threads.shutdown, wait=False)

    def assert_fails(self, code: int, call, *args, **keywords) -> None:
        with self.assertRaises(imip.Failure) as caught:
            call(*args, **keywords)
        self.assertEqual(caught.exception.code, code, caught.exception)

    def script(self, source: str) -> subprocess.Popen[str]:
        """Starts a program whose IMIP_SOCKET is `near`."""
        argv = [sys.executable, "-u", "-c", textwrap.dedent(source)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        script = subprocess.Popen(argv, env=os.environ | {"IMIP_SOCKET": str(self.cluster.near)}, text=True, **pipes)
        self.addCleanup(script.__exit__, None, None, None)
        self.addCleanup(script.kill)
        return script

    def output(self, source: str) -> str:
        return self.script(source).communicate(timeout=120)[0].strip()


class WithCaches(WithCluster):
    """`here` and `there` are one new namespace, on the two servers of snc."""

    shares_cluster = True

    @classmethod
    def setUpClass(cls) -> None:
        if cls.shares_cluster:
            cls.cluster = shared_cluster()
        else:
            super().setUpClass()
        cls.cluster.await_caches()

    def setUp(self) -> None:
        super().setUp()
        self.namespace = uuid.uuid4().hex
        self.here, self.there = (
            imip.Cache(self.namespace, socket=it) for it in (self.cluster.near, self.cluster.beside)
        )
