"""The kinds of function and of argument that `cached` is given, against real daemons."""

import collections
import dataclasses
import datetime
import functools
import inspect
import itertools

from cluster import WithCaches

import imip


class Functions(WithCaches):
    def test_functions_that_have_captured_different_objects_do_not_share_results(self) -> None:
        calls = []

        def reader(row: dict[str, str], **options):
            @self.here.cached(**options)
            def name():
                calls.append(row["name"])
                return row["name"]

            return name

        ann, bob = {"name": "Ann"}, {"name": "Bob"}
        self.assertEqual([reader(ann)(), reader(ann)()], ["Ann", "Ann"])
        with self.assertLogs("imip", "WARNING") as logs:
            self.assertEqual(reader(bob)(), "Bob")
        self.assertIn("key=", logs.output[0])
        self.assertEqual([reader(bob, key=lambda: "bob")() for _ in range(2)], ["Bob", "Bob"])
        self.assertEqual(calls, ["Ann", "Bob", "Bob"])

    def test_a_decorator_under_cached_may_supply_an_argument(self) -> None:
        def with_count(function):
            count = itertools.count()
            return functools.wraps(function)(lambda *args: function(next(count), *args))

        @self.here.cached
        @with_count
        def row(count, id):
            return [count, id]

        self.assertEqual([row(7), row(7), row(8)], [[0, 7], [0, 7], [1, 8]])
        self.assertRaises(TypeError, row)

    async def test_the_delete_of_a_method_knows_its_instance(self) -> None:
        count, async_cache = itertools.count(), imip.AsyncCache(self.namespace, socket=self.cluster.near)

        @dataclasses.dataclass
        class Shop:
            id: int

            @self.here.cached
            def stock(self, item=0):
                """How many there are."""
                return next(count)

            @async_cache.cached
            async def sales(self):
                return next(count)

        one, two = Shop(1), Shop(2)
        self.assertEqual([one.stock(5), two.stock(5), await one.sales()], [0, 1, 2])
        one.stock.delete(5)
        await one.sales.delete()
        self.assertEqual([one.stock(5), two.stock(5), await one.sales()], [3, 1, 4])
        self.assertEqual((one.stock.key(5), one.stock), (Shop.stock.key(one, 5), one.stock))
        self.assertEqual((one.stock.__name__, one.stock.__doc__), ("stock", "How many there are."))
        self.assertEqual(list(inspect.signature(one.stock).parameters), ["item"])
        self.assertTrue(inspect.iscoroutinefunction(one.sales))

    def test_the_standard_collections_can_be_arguments(self) -> None:
        number = self.here.cached(lambda _, count=itertools.count(): next(count))  # noqa: B008
        values = [collections.OrderedDict(a=1, b=2), collections.OrderedDict(b=2, a=1), collections.Counter(a=1)]
        values += [collections.defaultdict(int, a=1), {"a": 1}, collections.deque([1]), [1], bytearray(b"a"), b"a"]
        self.assertEqual([number(value) for value in values * 2], [*range(len(values))] * 2)

    def test_tags_may_be_none_or_any_iterable_and_a_timeout_a_timedelta(self) -> None:
        self.here.get_or_set("plain", lambda: 1, tags=None)
        self.here.get_or_set("tagged", lambda: imip.tag(f"{self.namespace}:{n}" for n in range(3)), tags=None)
        self.assertEqual(self.there.get_many(["plain", "tagged"]), {"plain": 1, "tagged": None})
        with self.here.changing([f"{self.namespace}:2"], timeout=datetime.timedelta(minutes=1)):
            self.here.delete("plain", timeout=datetime.timedelta(minutes=1))
        self.assertEqual(self.there.get_many(["plain", "tagged"]), {})
