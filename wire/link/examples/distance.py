#!/usr/bin/env python3
"""Measures one link across emulated paths, over QUIC and over TLS. Needs root and iproute2.

    cargo build --release --workspace --example distance
    sudo wire/link/examples/distance.py target/release/examples/distance

Each end runs in a network namespace of its own, whose only way out is a TUN device. This script carries the packets
between the two devices, and delays, drops and queues them.
"""

import argparse
import contextlib
import ctypes
import fcntl
import os
import random
import select
import statistics
import struct
import subprocess
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

CLONE_NEWNET, TUNSETIFF, IFF_TUN_NO_PI = 0x40000000, 0x400454CA, 0x1001
SERVER, CLIENT = "10.0.0.1", "10.0.0.2"
WARM_UP_SECONDS = 3


@dataclass(frozen=True)
class Path:
    rtt_ms: float
    mbit: float = 100
    loss: float = 0
    queue_ms: float = 50
    # For its first second, the path has no delay.
    grows: bool = False


# None is plain loopback.
PATHS = {
    "loopback": None,
    "near": Path(rtt_ms=0, queue_ms=100),
    "far": Path(rtt_ms=80),
    "lossy": Path(rtt_ms=80, loss=0.01),
    "shallow": Path(rtt_ms=40, mbit=20, queue_ms=5),
    "rerouted": Path(rtt_ms=80, grows=True),
}


class Direction:
    """One way of a path: random loss, then a queue that drops at its tail, then the delay."""

    def __init__(self, path: Path, source: int, target: int) -> None:
        self.path, self.source, self.target = path, source, target
        self.random = random.Random()
        self.delayed_from = time.monotonic() + path.grows
        self.under_way: deque[tuple[float, bytes]] = deque()
        self.busy_until = 0.0
        self.packets = self.overflows = 0

    def carry(self) -> None:
        now = time.monotonic()
        with contextlib.suppress(BlockingIOError):
            while True:
                self.accept(os.read(self.source, 2000), now)
        while self.under_way and self.under_way[0][0] <= now:
            os.write(self.target, self.under_way.popleft()[1])

    def accept(self, packet: bytes, now: float) -> None:
        self.packets += 1
        if self.busy_until - now > self.path.queue_ms / 1e3:
            self.overflows += 1
        elif self.random.random() >= self.path.loss:
            self.busy_until = max(self.busy_until, now) + len(packet) * 8e-6 / self.path.mbit
            delay = self.path.rtt_ms / 2e3 if now >= self.delayed_from else 0
            self.under_way.append((self.busy_until + delay, packet))


@contextlib.contextmanager
def new_host(address: str) -> Iterator[int]:
    """Moves this process to a new network namespace, and yields its TUN device."""
    if ctypes.CDLL(None).unshare(CLONE_NEWNET):
        raise SystemExit("cannot make a network namespace; run this as root")
    with open("/dev/net/tun", "r+b", buffering=0) as device:
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", b"tun0", IFF_TUN_NO_PI))
        os.set_blocking(device.fileno(), False)
        script = f"link set lo up\naddress add {address}/24 dev tun0\nlink set tun0 up txqueuelen 10000\n"
        subprocess.run(["ip", "-batch", "-"], input=script, text=True, check=True)
        yield device.fileno()


def measure(program: str, path: Path | None, transport: str, seconds: int) -> list[float]:
    """Mbit/s, the median and p99 of small requests in ms, and the percentage of packets that overflowed the queue."""
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        address = f"{SERVER if path else '127.0.0.1'}:2345"

        def start(command: str, *more: object) -> subprocess.Popen[str]:
            words = [program, command, folder, address, *map(str, more)]
            process = stack.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE, text=True))
            stack.callback(process.kill)
            return process

        ends = [stack.enter_context(new_host(SERVER))]
        server = start("serve")
        assert server.stdout
        server.stdout.readline()
        if not path:
            return [*map(float, start("fetch", transport, 1, seconds).communicate()[0].split()), 0]

        ends.append(stack.enter_context(new_host(CLIENT)))
        client = start("fetch", transport, WARM_UP_SECONDS, seconds)
        down, up = Direction(path, *ends), Direction(path, *reversed(ends))
        while client.poll() is None:
            due = [way.under_way[0][0] - time.monotonic() for way in (down, up) if way.under_way]
            select.select(ends, [], [], max(min(due, default=0.1), 0.0002))
            down.carry()
            up.carry()
        return [*map(float, client.communicate()[0].split()), 100 * down.overflows / down.packets]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("program", help="the built example")
    parser.add_argument("--paths", nargs="+", choices=PATHS, default=list(PATHS))
    parser.add_argument("--transports", nargs="+", choices=["quic", "tls"], default=["quic", "tls"])
    parser.add_argument("--seconds", type=int, default=6, help="measured in each run, after a warm-up")
    parser.add_argument("--runs", type=int, default=3, help="the median is shown")
    flags = parser.parse_args()
    for name in flags.paths:
        for transport in flags.transports:
            runs = [measure(flags.program, PATHS[name], transport, flags.seconds) for _ in range(flags.runs)]
            mbit, median, p99, overflows = map(statistics.median, zip(*runs, strict=True))
            figures = f"{mbit:7.1f} Mbit/s, small {median:6.1f} ms, p99 {p99:6.1f} ms, overflow {overflows:4.1f}%"
            print(f"{name:9} {transport:4} {figures}", flush=True)


if __name__ == "__main__":
    main()
