"""The example shop under gunicorn, on two servers, with edits racing readers."""

import http.client
import os
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

from cluster import WithCaches

SHOP = Path(__file__).parent.parent / "examples" / "shop"
ITEMS, EDITS = 3, 40


class Shop(WithCaches):
    def start(self, mux: Path, *flags: str) -> int:
        """Returns the port."""
        with socket.create_server(("127.0.0.1", 0)) as listener:
            argv = [sys.executable, "-m", "gunicorn", "--bind", f"fd://{listener.fileno()}", "--workers", "2", *flags]
            gunicorn = subprocess.Popen(
                [*argv, "--log-level", "error", "--no-control-socket", "--graceful-timeout", "2", "shop.wsgi"],
                cwd=SHOP,
                env=self.variables | {"IMIP_SOCKET": str(mux)},
                pass_fds=[listener.fileno()],
            )
            self.addCleanup(gunicorn.wait)
            self.addCleanup(gunicorn.terminate)
            return listener.getsockname()[1]

    def call(self, port: int, path: str, form: str | None = None) -> tuple[list[int], bool]:
        """The prices on the page, and whether it came from the page cache."""
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        headers = {"Host": "localhost", "Content-Type": "application/x-www-form-urlencoded"}
        connection.request("POST" if form else "GET", path, form, headers)
        with connection.getresponse() as response:
            page = response.read().decode()
        connection.close()
        self.assertLess(response.status, 300, page)
        return [int(price) for price in re.findall(r"(\d+) kr", page)], "Age" in response.headers

    def race(self, *flags: str) -> None:
        self.variables = os.environ | {"SHOP_DATABASE": f"{self.cluster.folder}/{self.namespace}.db"}
        migrate = [sys.executable, "manage.py", "migrate", "--run-syncdb", "--verbosity", "0"]
        subprocess.run(migrate, cwd=SHOP, env=self.variables, check=True)
        self.near.clean(type="*")
        ports = [self.start(mux, *flags) for mux in (self.cluster.near, self.cluster.beside)]
        for number in range(ITEMS):
            self.call(ports[0], "/items", f"name=item{number}&price=0")
            self.assertEqual(self.call(ports[1], "/")[0], [0] * (number + 1))
        confirmed, is_over = [0] * ITEMS, threading.Event()

        def check(port: int, index: int) -> None:
            floor = list(confirmed)
            listed, (card,) = self.call(port, "/")[0], self.call(port, f"/items/{index + 1}")[0]
            is_fresh = card >= floor[index] and all(price >= it for price, it in zip(listed, floor, strict=True))
            self.assertTrue(is_fresh, f"the list has {listed} and the card {card}, after {floor} were confirmed")

        def read(port: int, index: int) -> None:
            while not is_over.is_set():
                check(port, index)

        readers = [self.threads.submit(read, ports[number % 2], number % ITEMS) for number in range(4)]
        try:
            for price in range(1, EDITS + 1):
                index = price % ITEMS
                self.call(ports[price % 2], f"/items/{index + 1}", f"price={price}")
                confirmed[index] = price
                check(ports[(price + 1) % 2], index)
        finally:
            is_over.set()
        for reader in readers:
            reader.result()
        self.call(ports[0], "/")
        self.assertEqual([self.call(port, "/") for port in ports], [(confirmed, True)] * 2)

    def test_no_page_is_stale_with_preloaded_workers(self) -> None:
        self.race("--preload", "--threads", "2")

    def test_no_page_is_stale_with_gevent_workers(self) -> None:
        self.race("--worker-class", "gevent")
