"""Measures the Python client beside redis-py with hiredis, and prints a JSON object for each row.

Usage: python compare.py MUX_SOCKET REDIS_SOCKET [--seconds 1] [--rounds 5] [--only WORD]

It needs the packages imip, redis, hiredis and django. The mux must have a hub. Both sides are read by one thread, one
call at a time, in turns. A row has the median of the rounds.
"""

import argparse
import itertools
import json
import multiprocessing
import random
import statistics
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import redis
import redis.cache
import redis.utils

import imip

VALUE = random.Random(1).randbytes(411)
KEYS, BATCH, READS_PER_CLEAN = 1000, 50, 1000
TTL = 3600
KIND = "python-benchmark"

#: Reads for a short while, and returns how many calls it has made.
Pass = Callable[[], int]


class Row(NamedTuple):
    name: str
    peer: str
    #: Each sets its side up. The peer's may raise `UnavailableError`.
    ours: Callable[[], Pass]
    theirs: Callable[[], Pass]


class UnavailableError(Exception):
    """This Redis cannot do what the row needs."""


def serve(socket: str) -> None:
    imip.Client(socket).serve(lambda _: imip.Response(VALUE, cache_for=TTL), types=[KIND])


def over(keys: list[Any], read: Callable[[Any], object]) -> Pass:
    def one_pass() -> int:
        for key in keys:
            read(key)
        return len(keys)

    return one_pass


class Sides:
    def __init__(self, mux: str, redis_socket: str, zipf_keys: int) -> None:
        self.mux, self.redis_socket, self.run = mux, redis_socket, uuid.uuid4().hex[:6]
        self.zipf_keys = zipf_keys
        self.redis = redis.Redis(unix_socket_path=redis_socket)
        self.keys = [f"{self.run}:{number}" for number in range(KEYS)]
        self.batches = [self.keys[start : start + BATCH] for start in range(0, KEYS, BATCH)]
        for key in self.keys:
            self.redis.set(key, VALUE, ex=TTL)

    def rows(self) -> list[Row]:
        get, hiredis = (lambda: over(self.keys, self.redis.get)), "redis-py with hiredis"
        return [
            Row("Client.request, through the mux", hiredis, lambda: self.request(0), get),
            Row("Cache.get_or_set, through the mux", hiredis, lambda: self.get_or_set(0), get),
            Row("Cache.get_many of 50, through the mux", f"{hiredis}, MGET", lambda: self.get_many(0), self.mget),
            Row("Client.request, in the process", hiredis, lambda: self.request(None), get),
            Row("Cache.get_or_set, in the process", hiredis, lambda: self.get_or_set(None), get),
            Row(
                "Cache.get_or_set, in the process",
                "redis-py's client-side cache",
                lambda: self.get_or_set(None),
                self.tracked,
            ),
            Row("Cache.get_many of 50, in the process", f"{hiredis}, MGET", lambda: self.get_many(None), self.mget),
            Row(
                "Django's cache.get",
                "Django's Redis backend",
                lambda: self.django("imip"),
                lambda: self.django("redis"),
            ),
            Row(f"{self.zipf_keys:,} keys, Zipf 1, one clean in 1,000 reads", hiredis, self.zipf_imip, self.zipf_redis),
        ]

    def compute(self) -> bytes:
        return VALUE

    def request(self, local_cache_bytes: int | None) -> Pass:
        client = imip.Client(self.mux, local_cache_bytes=local_cache_bytes)
        identifiers = [f"{client.deployment} {key}" for key in self.keys]

        def one_pass() -> int:
            for identifier in identifiers:
                client.request(KIND, identifier)
            return KEYS

        self.warm(lambda: all([client.request(KIND, identifier).cache_hit for identifier in identifiers]))  # noqa: C419
        return one_pass

    def warm_cache(self, local_cache_bytes: int | None, keys: list[str]) -> imip.Cache:
        cache = imip.Cache(KIND, socket=self.mux, local_cache_bytes=local_cache_bytes)
        for start in range(0, len(keys), KEYS):
            some = keys[start : start + KEYS]
            self.warm(
                lambda some=some: cache.get_many(some, lambda it: dict.fromkeys(it, VALUE), TTL) == cache.get_many(some)
            )
        return cache

    def warm(self, is_warm: Callable[[], bool]) -> None:
        give_up = time.monotonic() + 30
        while not is_warm():
            if time.monotonic() > give_up:
                sys.exit("the mux does not cache; see that it has a hub, with imipctl doctor")

    def get_or_set(self, local_cache_bytes: int | None) -> Pass:
        cache, keys, compute = self.warm_cache(local_cache_bytes, self.keys), self.keys, self.compute

        def one_pass() -> int:
            for key in keys:
                cache.get_or_set(key, compute, ttl=TTL)
            return KEYS

        return one_pass

    def get_many(self, local_cache_bytes: int | None) -> Pass:
        return over(self.batches, self.warm_cache(local_cache_bytes, self.keys).get_many)

    def mget(self) -> Pass:
        return over(self.batches, self.redis.mget)

    def tracked(self) -> Pass:
        try:
            client = redis.Redis(unix_socket_path=self.redis_socket, protocol=3, cache_config=redis.cache.CacheConfig())
            client.get(self.keys[0])
        except redis.RedisError as error:
            raise UnavailableError(str(error)) from error
        if client.get_cache() is None:
            raise UnavailableError("redis-py has no client-side cache on this connection")
        return over(self.keys, client.get)

    def django(self, alias: str) -> Pass:
        from django.conf import settings
        from django.core.cache import caches
        from django.utils.connection import ConnectionProxy

        if not settings.configured:
            ours = {"BACKEND": "imip.django.Cache", "LOCATION": self.mux}
            theirs = {
                "BACKEND": "django.core.cache.backends.redis.RedisCache",
                "LOCATION": f"unix://{self.redis_socket}",
            }
            settings.configure(CACHES={"default": ours, "imip": ours, "redis": theirs})
        # This is what `from django.core.cache import cache` gives.
        cache = ConnectionProxy(caches, alias)
        values = dict.fromkeys(self.keys, VALUE)
        self.warm(lambda: not cache.set_many(values, TTL) and cache.get_many(self.keys) == values)
        cache.close()
        return over(self.keys, lambda key: cache.get(key))

    def zipf(self) -> tuple[list[str], Iterator[list[str]]]:
        """The keys, and stretches of reads. After each stretch, its last key is cleaned."""
        keys = [f"{self.run}:z{number}" for number in range(self.zipf_keys)]
        reads = random.Random(1).choices(keys, [1 / rank for rank in range(1, len(keys) + 1)], k=20 * len(keys))
        stretches = [reads[start : start + READS_PER_CLEAN] for start in range(0, len(reads), READS_PER_CLEAN)]
        return keys, itertools.cycle(stretches)

    def zipf_imip(self) -> Pass:
        keys, stretches = self.zipf()
        cache, compute = self.warm_cache(None, keys), self.compute

        def one_pass() -> int:
            for key in next(stretches):
                cache.get_or_set(key, compute, ttl=TTL)
            cache.delete(key)
            return READS_PER_CLEAN

        # The copies in the process start out as the last keys that were loaded, and not as the popular ones.
        for _ in range(len(keys) // READS_PER_CLEAN):
            one_pass()
        return one_pass

    def zipf_redis(self) -> Pass:
        (keys, stretches), client = self.zipf(), self.redis
        for start in range(0, len(keys), KEYS):
            client.mset(dict.fromkeys(keys[start : start + KEYS], VALUE))

        def one_pass() -> int:
            for key in next(stretches):
                if client.get(key) is None:
                    client.set(key, VALUE, ex=TTL)
            client.delete(key)
            return READS_PER_CLEAN

        return one_pass


def measure(one_pass: Pass, seconds: float) -> tuple[float, float]:
    """Calls a second, and this process's CPU time for each in microseconds."""
    calls, began, cpu_before = 0, time.perf_counter(), time.process_time()
    while (took := time.perf_counter() - began) < seconds:
        calls += one_pass()
    return calls / took, (time.process_time() - cpu_before) / calls * 1e6


def compare(row: Row, seconds: float, rounds: int) -> dict[str, object]:
    result: dict[str, object] = {"row": row.name, "peer": row.peer}
    try:
        theirs = row.theirs()
    except UnavailableError as error:
        return result | {"skipped": str(error)}
    sides = {"imip": row.ours(), "peer": theirs}
    figures = [{side: measure(one_pass, seconds) for side, one_pass in sides.items()} for _ in range(rounds)]
    for side in sides:
        result[f"{side}_per_second"] = round(statistics.median(it[side][0] for it in figures))
        result[f"{side}_rates"] = [round(it[side][0], 1) for it in figures]
        result[f"{side}_cpu_us"] = round(statistics.median(it[side][1] for it in figures), 2)
    ratios = [it["imip"][0] / it["peer"][0] for it in figures]
    return result | {
        "ratio": round(statistics.median(ratios), 2),
        "ratio_range": [round(min(ratios), 2), round(max(ratios), 2)],
        "cpu_ratio": round(statistics.median(it["peer"][1] / it["imip"][1] for it in figures), 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mux_socket")
    parser.add_argument("redis_socket")
    parser.add_argument("--seconds", type=float, default=1, help="how long each side is read in a round")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--zipf-keys", type=int, default=100_000, help="how many keys the row with cleans has")
    parser.add_argument("--only", default="", help="run only the rows whose name has this in it")
    arguments = parser.parse_args()
    if not redis.utils.HIREDIS_AVAILABLE:
        sys.exit("redis-py would run without hiredis, which is unfair to it; pip install hiredis")
    # The origin has a process of its own, so that its threads do not slow the reader.
    multiprocessing.Process(target=serve, args=(arguments.mux_socket,), daemon=True).start()
    sides = Sides(arguments.mux_socket, arguments.redis_socket, arguments.zipf_keys)
    for row in sides.rows():
        if arguments.only in row.name:
            print(json.dumps(compare(row, arguments.seconds, arguments.rounds)), flush=True)


if __name__ == "__main__":
    main()
