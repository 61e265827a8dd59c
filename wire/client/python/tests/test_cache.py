"""`Cache`, `AsyncCache` and what they are built on, against real daemons."""

import asyncio
import contextlib
import contextvars
import datetime
import functools
import itertools
import pickle
import signal
import threading
import time
import uuid
from unittest import mock

from cluster import WithCaches, until

import imip
from imip._channel import run
from imip._exchange import Exchange
from imip._wire import Hits


def never():
    raise AssertionError("this value should have been cached")


class Values(WithCaches):
    def test_what_one_server_computes_another_reads_until_it_is_cleaned(self) -> None:
        for drop in lambda: self.there.clean(tags=["a b"]), lambda: self.there.delete("key"), self.there.clear:
            self.assertEqual(self.here.get_or_set("key", lambda: "old", tags=["a b"]), "old")
            self.assertEqual((self.there.get_or_set("key", never), self.here.get_or_set("key", never)), ("old", "old"))
            self.assertGreater(drop(), 0)
            self.assertEqual((self.here.get("key"), self.there.get("key")), (None, None))

    def test_any_string_is_a_key_or_a_tag_and_no_two_are_confused(self) -> None:
        names = [
            "",
            ".",
            "*",
            "%",
            "%2A",
            " ",
            "a",
            "A",
            "a b",
            "a\n",
            "\0",
            "å",
            "\udc80",
            "x" * 100_000,
            "x" * 100_001,
        ]
        for number, name in enumerate(names):
            self.here.get_or_set(name, lambda number=number: number, tags=[name])
        for number, name in enumerate(names):
            self.assertEqual(self.there.get_many(names), dict(zip(names[number:], itertools.count(number))))
            self.here.delete(name) if number % 2 else self.here.clean(tags=[name])

    def test_values_come_back_as_they_were(self) -> None:
        values = [b"", b"\xff\n\n", "", "blå", "\udc80", 0, 1.0, True, None, 10**30, [1, {"a": [None]}], {}]
        for number, value in enumerate(values):
            self.here.get_or_set(number, lambda value=value: value)
            for cache in self.here, self.here, self.here, self.there:
                self.assertEqual(repr(cache.get_or_set(number, never)), repr(value))

    def test_a_value_that_cannot_be_stored_is_returned_with_a_warning(self) -> None:
        cycle: list = []
        cycle.append(cycle)
        for value in (1, 2), {1: 2}, datetime.date.min, float("nan"), cycle, bytes(17 << 20):
            with self.assertLogs("imip", "WARNING"):
                self.assertIs(self.here.get_or_set("key", lambda value=value: value), value)
        self.assertIsNone(self.here.get("key"))

    def test_a_serializer_stores_anything_and_what_cannot_be_read_is_replaced(self) -> None:
        pickling = imip.Cache(self.namespace, socket=self.cluster.near, serializer=pickle)
        pickling.get_or_set("key", lambda: (1, datetime.date.min))
        self.assertEqual(pickling.get_or_set("key", never), (1, datetime.date.min))
        with self.assertLogs("imip", "WARNING"):
            self.assertEqual(self.here.get_or_set("key", lambda: "plain"), "plain")
        self.assertEqual(self.there.get("key"), "plain")

    def test_a_mistake_in_the_arguments_is_named_and_holds_up_nobody(self) -> None:
        turns = self.here._channel.session.exchange._turns
        before = set(turns)
        self.assertRaisesRegex(TypeError, "must be a function", self.here.get_or_set, "key", 5)
        self.assertRaisesRegex(TypeError, "ttl must be", self.here.get_or_set, "key", str, ttl="60")
        self.assertRaisesRegex(TypeError, "key must be a string", self.here.get_or_set, b"key", str)
        until(lambda: set(turns) <= before, "the turns are given back")

    def test_a_read_that_is_interrupted_while_it_decodes_gives_its_turns_back(self) -> None:
        interrupted = mock.Mock(dumps=pickle.dumps, loads=mock.Mock(side_effect=KeyboardInterrupt))
        cache = imip.Cache(self.namespace, socket=self.cluster.near, serializer=interrupted, local_cache_bytes=0)
        cache.get_or_set("stored", str)
        turns = cache._channel.session.exchange._turns
        self.assertRaises(KeyboardInterrupt, cache.get_many, ["before", "stored", "after"], dict.fromkeys)
        self.assertEqual(cache.get("stored too"), None)
        self.assertEqual(len(turns), 0)

    def test_a_cached_function_is_keyed_by_its_arguments(self) -> None:
        calls = []

        @self.here.cached(ttl=60, tags=lambda id, size=1: [f"item:{id}"])
        def item(id, size=1):
            calls.append(id)
            return [size]

        self.assertEqual([item(1), item(id=1), item(1, 1), item(2, 5), item("1")], [[1], [1], [1], [5], [1]])
        item.delete(2, size=5)
        item(1), item(2, 5)
        self.here.clean(tags=["item:1"])
        item(1), item(2, 5)
        self.assertEqual(calls, [1, 2, "1", 2, 1])

    def test_a_tag_that_looks_like_a_template_is_warned_of(self) -> None:
        with self.assertLogs("imip", "WARNING") as logs:
            self.here.cached(tags=["post:{number}"])(lambda number: number)
        self.assertIn("{number} stays as it is", logs.output[0])

    def test_get_many_computes_what_is_missing_in_one_call(self) -> None:
        compute = mock.Mock(side_effect=lambda keys: {key: -key for key in keys if key})
        self.here.get_many(range(1, 300), compute)
        expected = {key: -key for key in range(1, 600)}
        self.assertEqual(self.there.get_many(range(600), compute, tags=lambda key: [f"row:{key}"]), expected)
        self.assertEqual(compute.call_args_list, [mock.call(list(range(1, 300))), mock.call([0, *range(300, 600)])])
        self.here.clean(tags=["row:400"])
        self.assertEqual(self.there.get_many([399, 400]), {399: -399})

    def test_get_many_stores_more_keys_than_a_connection_can_hold_turns_for(self) -> None:
        cache = imip.Cache(self.namespace, socket=self.cluster.near, local_cache_bytes=0)
        with mock.patch("imip._store._MAX_KEYS_AT_ONCE", 10), mock.patch("imip._exchange._MAX_TURNS", 20):

            def page() -> int:
                return len(cache.get_many(range(55))) + len(cache.get_many(range(55), dict.fromkeys))

            self.assertEqual(cache.get_or_set("page", page), 55)
            self.assertEqual(list(cache.get_many([*range(55), "page"])), [*range(55), "page"])

    def test_hits_that_come_together_give_the_same_values_and_tags(self) -> None:
        cache = imip.Cache(self.namespace, socket=self.cluster.near, local_cache_bytes=0)
        lookalike = b"response 1 .\nencoding: bytes\nbody_length: 1\n\nx"
        for number, values in enumerate(([b"a", b"\n\n"], [[1], {}], ["a", b"b", 3], [b"", b"a"], [lookalike, b"a"])):
            expected = {f"{number}.{index}": value for index, value in enumerate(values)}
            cache.get_many(expected, lambda _, expected=expected: expected)
            self.assertEqual(cache.get_many(expected), expected)
        look_up = functools.partial(cache._store.look_up, cache._channel, ["0.0", "0.1"])
        until(lambda: isinstance(run(look_up()), Hits), "what the mux writes takes the short cut")
        cache.get_or_set("page", lambda: len(cache.get_many(["0.0", "0.1"])))
        self.assertEqual((self.there.get("page"), cache.delete("0.1") > 0, self.there.get("page")), (2, True, None))


class Races(WithCaches):
    def test_a_herd_computes_once_and_an_exception_reaches_only_its_own_caller(self) -> None:
        runs = itertools.count()

        def compute() -> int:
            time.sleep(0.1)
            return next(runs) or 1 // 0

        askers = [self.threads.submit(cache.get_or_set, "key", compute) for cache in (self.here, self.there) * 6]
        outcomes = sorted(repr(asker.exception() or asker.result())[:4] for asker in askers)
        self.assertEqual(outcomes, ["1"] * 11 + ["Zero"])

    def test_two_that_want_the_same_keys_in_opposite_orders_compute_each_once(self) -> None:
        computed, keys = [], list(range(100))

        def compute(missing: list[int]) -> dict[int, int]:
            computed.extend(missing)
            return {key: key for key in missing}

        askers = [self.threads.submit(self.here.get_many, keys, compute)]
        askers.append(self.threads.submit(self.there.get_many, keys[::-1], compute))
        self.assertEqual(([sorted(asker.result()) for asker in askers], sorted(computed)), ([keys, keys], keys))

    def test_a_page_that_a_clean_of_its_part_overtakes_is_not_stored(self) -> None:
        for drop in lambda: self.there.clean(tags=["row"]), lambda: self.there.delete("part"):

            def page(drop=drop) -> str:
                part = self.here.get_or_set("part", lambda: (imip.tag("row"), "old")[1])
                drop()
                return part

            self.assertEqual(self.here.get_or_set("page", page), "old")
            self.assertEqual(self.here.get_many(["page", "part"]), {})

    def test_a_page_goes_with_its_part_however_that_was_come_by(self) -> None:
        other = imip.Cache(self.namespace + "2", socket=self.cluster.near)

        def failing() -> None:
            with self.assertRaises(ZeroDivisionError):
                other.get_or_set("failing", lambda: 1 // 0, tags=["row"])

        def part():
            return other.get_or_set("part", lambda: 1, tags=["row"])

        ways = {
            "a fill": (None, part),
            "a hit in the process": (part, part),
            "a hit at a hub": (imip.Cache(self.namespace + "2", socket=self.cluster.beside), part),
            "get_many": (part, lambda: other.get_many(["part"])),
            "a thread": (None, lambda: self.threads.submit(contextvars.copy_context().run, part).result()),
            "not stored": (None, lambda: other.get_or_set("tuple", lambda: (), tags=["row"])),
            "an exception": (None, failing),
        }
        for way, (before, read) in ways.items():
            for drop in lambda: self.there.clean(tags=["row"]), other.clear:
                with self.subTest(way), mock.patch("imip._store.warn"):
                    if before:
                        before() if callable(before) else before.get_or_set("part", lambda: 1, tags=["row"])
                    self.here.get_or_set("page", lambda read=read: str(read()))
                    self.assertIsNotNone(self.there.get("page"))
                    drop()
                    self.assertIsNone(self.there.get("page"))

    def test_a_page_expires_no_later_than_its_part(self) -> None:
        self.here.get_or_set("page", lambda: self.here.get_or_set("part", lambda: 1, ttl=0.2), ttl=None)
        until(lambda: self.here.get("page") is None, "the page has expired")

    def test_a_page_of_too_many_parts_is_not_cached(self) -> None:
        with self.assertLogs("imip", "WARNING"):
            self.here.get_or_set("page", lambda: len(self.here.get_many(range(1100), dict.fromkeys)))
        self.assertIsNone(self.here.get("page"))

    def test_a_computation_that_asks_for_its_own_key_does_not_wait_for_itself(self) -> None:
        with mock.patch.object(self.here._store, "look_up", wraps=self.here._store.look_up) as look_up:
            self.assertEqual(self.here.get_or_set("key", lambda: self.here.get_or_set("key", lambda: 1) + 1), 2)
        self.assertIn("coalesce: no", look_up.call_args.args[2])

    def test_a_header_starts_with_its_key_so_that_the_mux_need_not_decode_it(self) -> None:
        send, written = Exchange._send, []

        def spy(exchange, call, now):
            send(exchange, call, now)
            written.append(bytes(exchange.output))

        with mock.patch.object(Exchange, "_send", spy):
            self.here.get_many(["a", "b"])
        header = rb"get_or_fill \. \d+\ntype: cache\nidentifier: .+\ncoalesce: no\ntimeout: [0-9.]+\n\n"
        self.assertRegex(b"".join(written), header * 2)

    def test_an_expired_value_stands_in_but_a_cleaned_one_does_not(self) -> None:
        def read(compute):
            return self.here.get_or_set("key", compute, ttl=0.1, stale_if_error=600)

        read(lambda: "old")
        until(lambda: self.here.get("key") is None, "it has expired")
        with self.assertLogs("imip", "WARNING"):
            self.assertEqual(read(lambda: 1 // 0), "old")
        self.there.delete("key")
        self.assertRaises(ZeroDivisionError, read, lambda: 1 // 0)

    def test_others_get_the_expired_value_while_one_renews_it(self) -> None:
        def read(compute):
            return self.here.get_or_set("key", compute, ttl=0.1, stale_while_revalidate=600)

        read(lambda: "old")
        until(lambda: read(lambda: self.threads.submit(read, never).result() + " and new") != "old", "it is renewed")

    def test_a_writer_that_dies_in_the_block_leaves_nothing_stale(self) -> None:
        tag = uuid.uuid4().hex
        writer = self.script(f"""
            import sys, imip
            with imip.Cache("shop").changing(tags=["{tag}"], timeout=3600):
                imip.Cache("shop").clean(tags=["{tag}"])
                print("committed")
                sys.stdin.read()
        """)
        self.assertEqual(writer.stdout.readline(), "committed\n")
        self.there.get_or_set("key", lambda: "old", tags=[tag])
        writer.kill()
        until(lambda: self.there.get("key") is None, "the cluster has cleaned")

    async def test_tasks_share_one_computation_and_only_their_own_tags(self) -> None:
        cache, runs = imip.AsyncCache(self.namespace, socket=self.cluster.near), []
        asyncio.get_running_loop().set_debug(False)

        @cache.cached(ttl=60)
        async def row(id: int) -> int:
            runs.append(id)
            await asyncio.sleep(0.01)
            imip.tag(f"row:{id}")
            return id

        @cache.cached(ttl=60)
        async def page() -> int:
            return sum(await asyncio.gather(*map(row, range(3))))

        # More waiters than the mux takes from a mid at once must not keep the page from its parts.
        self.assertEqual(set(await asyncio.gather(*(page() for _ in range(1200)))), {3})
        async with cache.changing(tags=["row:1"]):
            pass
        self.assertEqual((await page(), await cache.get(page.key()), sorted(runs)), (3, 3, [0, 1, 1, 2]))

    async def test_a_cancelled_computation_gives_its_turn_to_another(self) -> None:
        cache, has_begun = imip.AsyncCache(self.namespace, socket=self.cluster.near, timeout=30), asyncio.Event()
        first = asyncio.create_task(cache.get_or_set("key", lambda: (has_begun.set(), asyncio.sleep(600))[1]))
        await has_begun.wait()
        second = asyncio.create_task(cache.get_many(["key"], dict.fromkeys))
        first.cancel()
        self.assertEqual(await asyncio.wait_for(second, 20), {"key": None})


class Clients(WithCaches):
    def test_a_handler_can_tag_cache_an_error_and_build_on_cached_values(self) -> None:
        runs = []

        def handler(request: imip.Request) -> imip.Response:
            runs.append(request.identifier)
            if request.identifier.endswith("gone"):
                raise imip.Failure(404, "no such page", cache_for=600, tags=["missing pages"])
            return imip.Response(self.here.get_or_set("part", lambda: "text"), cache_for=600, tags=["a page"])

        self.far.start_serving(handler)
        for _ in range(2):
            for _ in range(3):
                self.assert_fails(404, self.near.request, "object", "vic c M gone")
                self.assertEqual(self.near.request("object", "vic c M page").tags, ["a page"])
            self.far.clean(tags=["missing pages"])
            self.here.delete("part")
        self.assertEqual(len(runs), 4)

    def test_a_page_goes_with_a_response_that_was_not_cached_itself(self) -> None:
        def handler(request: imip.Request) -> imip.Response:
            imip.tag("row")
            if request.identifier.endswith("gone"):
                raise imip.Failure(404, "no such row")
            many = [f"{number:0100}" for number in range(1000)]
            return imip.Response(cache_for=600, tags=many) if request.identifier.endswith("many") else imip.Response()

        def page(name: str) -> str:
            with contextlib.suppress(imip.Failure):
                self.near.request("part", f"vic {name}")
            return "old"

        self.far.start_serving(handler, types=["part"])
        for name in "plain", "gone", "many":
            with self.subTest(name), self.assertLogs("imip") if name == "many" else contextlib.nullcontext():
                self.here.get_or_set(name, lambda name=name: page(name))
                self.assertEqual(self.there.get(name), None if name == "many" else "old")
                self.there.clean(tags=["row"])
                self.assertIsNone(self.there.get(name))

    def test_an_equal_clean_of_another_thread_does_not_settle_an_announcement_without_tags(self) -> None:
        writer = self.script(f"""
            import sys, imip
            client = imip.Client()
            with client.changing(type="{self.namespace}"):
                client.clean(type="{self.namespace}")
                print("committed")
                sys.stdin.read()
        """)
        self.assertEqual(writer.stdout.readline(), "committed\n")
        self.near.get_or_fill(self.namespace, "snc", lambda: imip.Response("old", cache_for=600))
        self.assertEqual(self.near.get_or_fill(self.namespace, "snc", never).body, b"old")
        writer.kill()
        until(lambda: not self.near.get_or_fill(self.namespace, "snc", bytes).body, "the cluster has cleaned")

    async def test_a_block_without_tags_cleans_in_asyncio_too_unless_its_client_is_closed(self) -> None:
        async with await imip.AsyncClient.connect(self.cluster.near) as client:
            async with client.changing(type=self.namespace):
                await client.get_or_fill(self.namespace, "snc", lambda: imip.Response("old", cache_for=600))
            self.assertEqual((await client.get_or_fill(self.namespace, "snc", lambda: "new")).body, b"new")
        self.near.close()
        with self.assertRaises(imip.Closed):
            await client.changing(type=self.namespace).__aenter__()
        self.assertRaises(imip.Closed, self.near.changing(type=self.namespace).__enter__)

    def test_get_or_fill_caches_responses_and_errors_for_its_own_deployment(self) -> None:
        def missing():
            raise imip.Failure(404, "no such row", cache_for=600)

        self.near.get_or_fill("view", "snc 1", lambda: imip.Response("page", cache_for=600))
        self.assertEqual(self.near.get_or_fill("view", "snc 1", never).body, b"page")
        for fill in missing, never:
            self.assert_fails(404, self.near.get_or_fill, "view", "snc 2", fill)
        self.assert_fails(imip.Code.FORBIDDEN, self.far.get_or_fill, "view", "snc 1", never)
        with self.far.changing(type="view"):
            pass
        self.assertEqual(self.near.get_or_fill("view", "snc 1", lambda: "new").body, b"new")


class InProcess(WithCaches):
    def test_a_hit_needs_no_mux_and_a_clean_of_one_value_spares_the_others(self) -> None:
        self.far.start_serving(lambda _: imip.Response("page", cache_for=600))
        self.near.request("object", "vic c M 1")
        for key in "kept", "cleaned":
            self.here.get_or_set(key, lambda: "old")
        self.there.delete("cleaned")
        with mock.patch("imip._driver.Driver.wait", side_effect=never):
            response = self.near.request("object", "vic c M 1")
            self.assertEqual(self.here.get_or_set("kept", never), "old")
        self.assertEqual((response.cache_hit, "imip_copy" in response.fields), ("snc/web1", False))
        self.assertIsNone(self.here.get("cleaned"))

    def test_changing_what_was_returned_changes_nothing_for_the_next_caller(self) -> None:
        for key, make in ("flat", lambda: [1]), ("nested", lambda: [[1]]):
            for _ in range(4):
                value = self.here.get_or_set(key, make)
                self.assertEqual(value, make())
                (value if key == "flat" else value[0]).clear()
        for _ in range(4):
            response = self.near.get_or_fill("view", "snc own", lambda: imip.Response("page", cache_for=600))
            self.assertEqual((response.body, "mine" in response.fields), (b"page", False))
            response.body, response.fields["mine"] = b"changed", "yes"

    def test_the_copies_stay_within_their_bound(self) -> None:
        small = imip.Cache(self.namespace, socket=self.cluster.near, local_cache_bytes=50_000)
        for _ in range(3):
            small.get_many(range(200), lambda keys: {key: ["x" * 500, "y"] for key in keys})
        copies = small._channel.copies
        self.assertTrue(10_000 < copies.bytes <= 50_000, copies.bytes)
        self.assertEqual(copies.bytes, sum(copy.size for copy in copies._copies.values()))

    def test_keys_that_are_read_once_do_not_push_out_one_that_is_read_often(self) -> None:
        small = imip.Cache(self.namespace, socket=self.cluster.near, local_cache_bytes=60_000)
        for key in "hot", "hot", *range(200):
            small.get_or_set(key, str)
        with mock.patch("imip._driver.Driver.wait", side_effect=never):
            self.assertEqual(small.get("hot"), "")

    def test_the_mux_counts_the_hits_of_a_process_that_has_gone_idle(self) -> None:
        self.here.get_or_set("key", lambda: 1)
        before = self.cluster.hits()
        for _ in range(5000):
            self.here.get_or_set("key", never)
        until(lambda: self.cluster.hits() >= before + 4900, "the hits are counted")


class Outages(WithCaches):
    shares_cluster = False

    def test_with_a_frozen_mux_values_are_computed_and_the_copies_run_out(self) -> None:
        self.here.get_or_set("key", lambda: "old")
        self.cluster.near_mux.process.send_signal(signal.SIGSTOP)
        self.addCleanup(self.cluster.near_mux.process.send_signal, signal.SIGCONT)
        self.there.delete("key")
        with self.assertLogs("imip", "WARNING") as logs:
            self.assertEqual(sum(self.here.get_or_set("key", lambda: 1) for _ in range(200)), 200)
        self.assertEqual(len(logs.output), 1)

    def test_a_clean_is_tried_again_even_if_the_process_had_run_out_of_files(self) -> None:
        self.there.get_or_set("key", lambda: "old")
        writer = self.script(f"""
            import logging, resource, sys, time, imip
            logging.disable()
            cache, limits = imip.Cache("{self.namespace}"), resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
            try:
                cache.delete("key")
            except imip.CleanNotKept:
                time.sleep(0.1)
                print("not kept")
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
            sys.stdin.read()
        """)
        self.assertEqual(writer.stdout.readline(), "not kept\n")
        until(lambda: self.there.get("key") is None, "the clean has been run")

    def test_without_a_mux_values_are_computed_and_cleans_raise(self) -> None:
        cache, entered = imip.Cache("shop", socket=self.cluster.folder / "nothing"), threading.Event()
        with self.assertLogs("imip", "WARNING"), mock.patch("imip._cleans.retry_in_background") as retry_in_background:
            self.assertEqual(cache.get_many("ab".split(), dict.fromkeys), {"ab": None})
            with self.assertRaisesRegex(imip.CleanNotKept, "start mi_mux"), cache.changing(tags=["row"]):
                entered.set()
        self.assertEqual((entered.is_set(), retry_in_background.call_count), (True, 1))
