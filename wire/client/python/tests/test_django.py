"""The ways in which a Django site could store a stale value. django_suite.py runs Django's own tests."""

import asyncio
import contextlib
import itertools
import tempfile
from unittest import mock

import django
import django.conf
from cluster import WithCaches, until
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import caches
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, transaction
from django.http import HttpResponse
from django.middleware.cache import CacheMiddleware
from django.template import engines
from django.template.response import TemplateResponse
from django.test import RequestFactory, TestCase, override_settings
from django.views.decorators.cache import cache_page
from django.views.decorators.vary import vary_on_headers

import imip
import imip.django

# It is set for each test, since unittest would set Django up just by looking at `django.core.cache.cache`.
cache: imip.django.Cache


def setUpModule() -> None:
    global folder
    folder = tempfile.TemporaryDirectory(prefix="imip")
    sqlite = {"ENGINE": "django.db.backends.sqlite3"}
    django.conf.settings.configure(
        ALLOWED_HOSTS=["*"],
        DATABASES={
            "default": sqlite | {"NAME": f"{folder.name}/default"},
            "snapshots": sqlite
            | {"NAME": f"{folder.name}/wal", "OPTIONS": {"init_command": "PRAGMA journal_mode=WAL"}},
        },
        SECRET_KEY="unused",
        TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
    )
    django.setup()


def tearDownModule() -> None:
    connections.close_all()
    folder.cleanup()


class Backend(WithCaches):
    def setUp(self) -> None:
        super().setUp()
        params = {"BACKEND": "imip.django.Cache", "OPTIONS": {"NAMESPACE": self.namespace}}
        changed = override_settings(CACHES={"default": params | {"LOCATION": self.cluster.near}})
        changed.enable()
        self.addCleanup(changed.disable)
        global cache
        cache = caches["default"]
        self.other = imip.django.Cache(str(self.cluster.beside), params)

    def elsewhere(self, method: str, *args, **keywords):
        """Calls the backend on another server, in a request of its own."""

        def request():
            with contextlib.closing(self.other):
                return getattr(self.other, method)(*args, **keywords)

        return self.threads.submit(request).result()

    def get_page(self, view, **headers) -> str:
        response = view(RequestFactory().get("/page", headers=headers))
        content = (response.render() if hasattr(response, "render") else response).content.decode()
        cache.close()
        return content

    def test_a_set_after_a_miss_is_dropped_if_a_clean_came_between(self) -> None:
        misses = cache.get, cache.has_key, lambda key: cache.get_many([key])
        stores = cache.set, cache.add, cache.get_or_set, lambda key, value: cache.set_many({key: value})
        for number, (miss, store) in enumerate(itertools.product(misses, stores)):
            miss(f"kept{number}"), store(f"kept{number}", "new")
            miss(f"key{number}")
            self.elsewhere("delete", f"key{number}")
            miss(f"key{number}")
            store(f"key{number}", "old")
            self.assertEqual(self.elsewhere("get_many", [f"key{number}", f"kept{number}"]), {f"kept{number}": "new"})

    def test_any_other_set_replaces_the_value_everywhere(self) -> None:
        cache.get("key")
        cache.close()
        self.elsewhere("set", "key", 1)
        cache.set("key", 2)
        self.assertEqual(self.elsewhere("get", "key"), 2)

    def test_a_miss_is_of_one_version_and_one_prefix(self) -> None:
        cache.get("key", version=2)
        self.elsewhere("delete", "key", version=2)
        cache.set("key", "written")
        cache.set("key", "old", version=2)
        self.assertEqual([self.elsewhere("get", "key", version=it) for it in (1, 2)], ["written", None])

    def test_a_set_long_after_its_miss_stores_nothing_and_leaves_nothing_old(self) -> None:
        cache.get("key")
        self.elsewhere("set", "key", "older")
        with mock.patch("imip.django._misses.clock", return_value=1e12):
            cache.set("key", "old")
        self.assertIsNone(self.elsewhere("get", "key"))

    def test_a_miss_is_not_forgotten_among_thousands_that_are_never_set(self) -> None:
        cache.get("first")
        with self.assertLogs("imip", "WARNING"):
            for start in range(0, 5000, 1000):
                cache.get_many(map(str, range(start, start + 1000)))
        cache.get("last")
        cache.set_many({"first": "old", "last": "filled", "unrelated": "written"})
        self.assertEqual(self.elsewhere("get_many", ["first", "last", "unrelated"]).keys(), {"last", "unrelated"})

    async def test_a_task_does_not_borrow_the_newer_miss_of_another(self) -> None:
        await cache.aget("shared")
        has_missed, may_set = asyncio.Event(), asyncio.Event()

        async def slow() -> None:
            await cache.aget("key")
            has_missed.set()
            await may_set.wait()
            await cache.aset("key", "old")

        async def quick() -> None:
            await has_missed.wait()
            await cache.adelete("key")
            await cache.aget("key")
            await cache.aset("key", "new")
            may_set.set()

        await asyncio.gather(slow(), quick())
        self.assertEqual((await cache.aget("key"), self.elsewhere("get", "key")), ("new", "new"))

    def test_values_that_are_filled_side_by_side_do_not_depend_on_each_other(self) -> None:
        cache.get("a"), cache.get_many("bc")
        for key in "abc":
            cache.set(key, key)
        cache.delete("b")
        self.assertEqual(cache.get_many("abc"), {"a": "a", "c": "c"})

    def test_a_page_is_cached_from_its_first_request_and_goes_with_its_fragments(self) -> None:
        source = "{% load cache %}{% cache 600 outer %}{% cache 600 inner %}{{ read }}{% endcache %}{% endcache %}"
        template, runs = engines["django"].from_string(source), itertools.count()
        context = {"read": lambda: (imip.tag("row"), next(runs))[1]}
        view = cache_page(600)(mock.Mock(side_effect=lambda request: TemplateResponse(request, template, context)))
        for number in range(3):
            self.assertEqual([self.get_page(view), self.get_page(view)], [str(number)] * 2)
            self.assertEqual(view.__wrapped__.call_count, number + 1)
            self.elsewhere("clean", tags=["row"]) if number else self.elsewhere("clear")

    def test_a_page_that_a_clean_overtakes_is_not_stored_whatever_is_known_of_its_key(self) -> None:
        data, is_overtaken, vary = ["old"], [True], ["A"]

        @cache_page(600)
        def view(request) -> HttpResponse:
            imip.tag("row")
            response = vary_on_headers(*vary)(lambda _: HttpResponse(data[0]))(request)
            if is_overtaken[0]:
                data[0] += "er"
                self.elsewhere("clean", tags=["row"])
            return response

        for case in "a first request", "a known key", "another Vary":
            vary += ["B"] * (case == "another Vary")
            self.elsewhere("clean", tags=["row"])
            is_overtaken[0] = True
            self.get_page(view, B="b")
            is_overtaken[0] = False
            self.assertEqual(self.get_page(view, B="b"), data[0], case)

    def test_a_page_that_both_the_middleware_and_its_decorator_cache_goes_with_its_tags(self) -> None:
        data = ["old"]
        inner = mock.Mock(side_effect=lambda _: (imip.tag("row"), HttpResponse(data[0]))[1])
        view = cache_page(600)(inner)
        for site in CacheMiddleware(view), CacheMiddleware(vary_on_headers("Cookie")(view)):
            cache.clear()
            for _ in range(3):
                self.assertEqual([self.get_page(site) for _ in range(2)], [data[0]] * 2)
                renderings = inner.call_count
                self.assertEqual((self.get_page(site), inner.call_count), (data[0], renderings))
                data[0] += "er"
                self.elsewhere("clean", tags=["row"])

    def test_a_page_goes_with_a_part_that_another_added_first(self) -> None:
        cache.get("page"), cache.get("part")
        self.elsewhere("get_or_set", "part", "old")
        self.assertFalse(cache.add("part", "old"))
        cache.set("page", "built from old")
        self.assertIsNotNone(self.elsewhere("get", "page"))
        self.elsewhere("delete", "part")
        self.assertIsNone(self.elsewhere("get", "page"))

    def test_a_page_goes_with_the_tags_of_a_part_that_failed_in_a_transaction(self) -> None:
        cache.get("page")
        with transaction.atomic():
            self.assertRaises(ZeroDivisionError, cache.get_or_set, "part", lambda: 1 // 0, tags=["row"])
        cache.set("page", "there is no such row")
        self.assertIsNotNone(self.elsewhere("get", "page"))
        self.elsewhere("clean", tags=["row"])
        self.assertIsNone(self.elsewhere("get", "page"))

    def test_the_clean_at_a_commit_comes_before_the_hooks_of_the_application(self) -> None:
        seen = []
        with self.assertRaises(ZeroDivisionError), transaction.atomic():
            transaction.on_commit(lambda: (seen.append(self.elsewhere("get_many", ["key", "written"])), 1 // 0))
            cache.set("key", "deleted"), cache.delete("key"), cache.set("written", 1)
            self.elsewhere("get_or_set", "key", "old")
        self.assertEqual(seen, [{"written": 1}])

    def test_under_a_test_case_nothing_waits_for_the_commit_that_never_comes(self) -> None:
        atomics = TestCase._enter_atomics()
        try:
            with transaction.atomic():
                cache.set("key", 1)
            self.assertEqual(cache.get("key"), 1)
        finally:
            TestCase._rollback_atomics(atomics)

    def test_a_clean_in_a_transaction_is_repeated_at_its_commit(self) -> None:
        for drop in lambda: cache.delete("key"), lambda: cache.clean(tags=["row"]), cache.clear:
            with transaction.atomic():
                drop()
                self.elsewhere("get_or_set", "key", "old", tags=["row"])
            self.assertIsNone(self.elsewhere("get", "key"))

    def test_what_is_stored_in_a_transaction_is_seen_by_others_only_after_its_commit(self) -> None:
        for is_committed in False, True:
            with transaction.atomic():
                cache.set("written", 1)
                cache.get_or_set("filled", 2)
                with transaction.atomic():
                    cache.set("undone", 3)
                    transaction.set_rollback(True)
                self.assertEqual(cache.get_many(["written", "undone"]), {"written": 1})
                self.assertEqual(self.elsewhere("get_many", ["written", "filled"]), {})
                transaction.set_rollback(not is_committed)
            expected = {"written": 1, "filled": 2} if is_committed else {}
            self.assertEqual(cache.get_many(["written", "filled", "undone"]), expected)
            cache.close()

    def test_a_transaction_reads_and_counts_on_its_own_fills(self) -> None:
        for is_committed in False, True:
            with transaction.atomic():
                self.assertEqual([cache.get_or_set("count", 0), cache.get_or_set("count", 9)], [0, 0])
                self.assertEqual([cache.incr("count"), cache.incr("count"), cache.add("count", 9)], [1, 2, False])
                cache.get_many(["a", "b"]), cache.set_many({"a": 1, "b": 2})
                self.assertEqual(cache.get_many(["count", "a", "b"]), {"count": 2, "a": 1, "b": 2})
                self.assertEqual(self.elsewhere("get_many", ["count", "a", "b"]), {})
                transaction.set_rollback(not is_committed)
            expected = {"count": 2, "a": 1, "b": 2} if is_committed else {}
            self.assertEqual(self.elsewhere("get_many", ["count", "a", "b"]), expected)

    def test_a_transaction_does_not_read_its_own_fill_once_a_clean_has_overtaken_it(self) -> None:
        tags = [self.namespace]
        cleans = ("delete", "key"), ("clean", tags), ("clear",), ("delete", "part")
        for clean, is_before_the_set in itertools.product(cleans, (True, False)):
            with self.subTest(clean=clean, is_before_the_set=is_before_the_set):
                self.elsewhere("set", "part", 1)
                with transaction.atomic():
                    cache.get("key"), cache.get("part")
                    steps = [lambda: cache.set("key", 1, tags=tags), lambda clean=clean: self.elsewhere(*clean)]
                    for step in reversed(steps) if is_before_the_set else steps:
                        step()
                    self.assertRaises(ValueError, cache.incr, "key")
                    self.assertIsNone(cache.get("key"))
                cache.close()
                self.assertIsNone(self.elsewhere("get", "key"))

    def test_a_fill_in_a_transaction_that_reads_from_a_snapshot_is_dropped(self) -> None:
        with transaction.atomic("snapshots"), self.assertLogs("imip", "WARNING"):
            cache.get_or_set("key", "old")
            cache.get("added"), cache.add("added", "old")
            (session := SessionStore()).create()
        self.assertEqual(cache.get_many(["key", "added"]), {})
        self.assertTrue(session.exists(session.session_key))

    def test_a_touch_or_an_incr_does_not_bring_back_what_is_cleaned_meanwhile(self) -> None:
        entries = cache._entries
        clean_now = entries.clean_now
        for change, drop in itertools.product(("touch", "incr"), (["delete", "key"], ["clean", "row"], ["clear"])):
            cache.set("key", 1, tags=["row"])
            with mock.patch.object(entries, "clean_now", lambda it, drop=drop: (self.elsewhere(*drop), clean_now(it))):
                getattr(cache, change)("key", 600)
            self.assertIsNone(self.elsewhere("get", "key"), (change, drop))

    def test_counters_keep_their_tags_and_their_timeout_and_lose_no_step(self) -> None:
        cache.set("counter", 0, tags=["row"])
        list(self.threads.map(lambda it: it.incr("counter"), [cache, self.other] * 10))
        self.assertEqual(cache.get("counter"), 20)
        cache.clean(tags=["row"])
        self.assertRaises(ValueError, cache.incr, "counter")
        cache.set("brief", 0, 2)
        with contextlib.suppress(ValueError):
            cache.incr("brief")
        until(lambda: cache.get("brief") is None, "it has expired")

    def test_of_many_that_add_one_key_one_succeeds(self) -> None:
        added = self.threads.map(lambda it: it.add("key", 1), [cache, self.other] * 5)
        self.assertEqual(sum(added), 1)

    def test_without_a_mux_pages_are_rendered_and_writes_raise(self) -> None:
        lost = {"default": {"BACKEND": "imip.django.Cache", "LOCATION": self.cluster.folder / "none"}}
        with override_settings(CACHES=lost), self.assertLogs("imip"), mock.patch("imip._cleans.retry_in_background"):
            self.assertEqual(self.get_page(cache_page(600)(lambda _: HttpResponse("page"))), "page")
            self.assertRaises(imip.CleanNotKept, caches["default"].set, "key", 1)
            self.assertRaises(imip.NoMux, SessionStore().create)

    def test_a_misspelt_option_is_named(self) -> None:
        with self.assertRaisesRegex(ImproperlyConfigured, "did you mean NAMESPACE"):
            imip.django.Cache("", {"OPTIONS": {"namespace": "shop"}})
