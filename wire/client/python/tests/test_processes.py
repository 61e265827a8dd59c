"""The blocking client among threads, greenlets, signals and forks."""

import asyncio
import importlib.util
import unittest

from cluster import WithCluster, until

import imip


class Processes(WithCluster):
    def setUp(self) -> None:
        super().setUp()
        self.far.start_serving(lambda request: request.body, types=["echo"])

    def test_each_thread_gets_its_own_answers(self) -> None:
        def ask(thread: int) -> bool:
            bodies = [b"%d.%d" % (thread, number) * (number * 500 + 1) for number in range(20)]
            return [self.near.request("echo", "vic", body=body).body for body in bodies] == bodies

        self.assertTrue(all(self.threads.map(ask, range(12))))

    def test_a_signal_handler_can_call_whatever_it_interrupts(self) -> None:
        source = """
            import random, signal, imip
            client, handled = imip.Client(), []
            def on_alarm(*_):
                handled.append(client.request("echo", "vic", body="inner").body)
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 1e-3) if len(handled) < 100 else 0)
            signal.signal(signal.SIGALRM, on_alarm)
            on_alarm()
            while len(handled) < 100:
                assert client.request("echo", "vic", body="outer").body == b"outer"
            print(set(handled))
        """
        self.assertEqual(self.output(source), "{b'inner'}")

    def test_an_exception_from_a_signal_handler_costs_only_the_call_that_it_interrupts(self) -> None:
        source = """
            import random, signal, imip
            client, chance = imip.Client(), random.Random(1)
            signal.signal(signal.SIGALRM, signal.default_int_handler)
            for number in range(300):
                try:
                    signal.setitimer(signal.ITIMER_REAL, chance.uniform(1e-6, 2e-4))
                    while True:
                        assert client.request("echo", "vic", body="cut short").body == b"cut short"
                except KeyboardInterrupt:
                    assert client.request("echo", "vic", body=str(number)).body == b"%d" % number
            print("done")
        """
        self.assertEqual(self.output(source), "done")

    def test_a_drain_in_a_signal_handler_answers_what_is_in_hand(self) -> None:
        script = self.script("""
            import os, signal, threading, imip
            client, draining = imip.Client(), threading.Event()
            signal.signal(signal.SIGTERM, lambda *_: (draining.set(), client.drain()))
            handler = lambda _: (os.kill(os.getpid(), signal.SIGTERM), draining.wait(), "ok")[2]
            client.start_serving(handler, types="last")
            print("serving")
            try:
                while True:
                    client.request("echo", "vic")
            except imip.Closed:
                print("drained")
        """)
        self.assertEqual(script.stdout.readline(), "serving\n")
        self.assertEqual(self.far.request("last", "snc").body, b"ok")
        self.assertEqual(script.stdout.read(), "drained\n")

    def test_a_forked_child_gets_a_connection_of_its_own_and_closing_it_spares_the_parent(self) -> None:
        source = """
            import os, imip, imip.commd
            client = imip.Client()
            me = imip.commd.Commproc(client, "parent")
            me.post(me.address, "kept")
            if not os.fork():
                print(client.request("echo", "vic", body="child").body)
                client.close()
                os._exit(0)
            os.wait()
            print(me.receive(wait=0).body)
        """
        self.assertEqual(self.output(source).split()[-2:], ["b'child'", "b'kept'"])

    def test_a_mid_is_gone_when_it_dies_even_though_its_child_lives(self) -> None:
        script = self.script("""
            import os, sys, imip, imip.commd
            client = imip.Client()
            imip.commd.Commproc(client, "forker")
            if not os.fork():
                print("forked")
            sys.stdin.read()
        """)
        until(lambda: script.stdout.readline() == "forked\n", "it has forked")
        script.kill()
        until(lambda: not imip.commd.is_enrolled(self.near, imip.commd.Address(name="forker")), "the mux has noticed")

    def test_an_asyncio_mid_is_gone_when_its_loop_has_ended(self) -> None:
        async def enroll() -> imip.commd.AsyncCommproc:
            return await imip.commd.AsyncCommproc.enroll(await imip.AsyncClient.connect(self.cluster.near), "brief")

        commproc = self.threads.submit(asyncio.run, enroll()).result()
        until(lambda: not imip.commd.is_enrolled(self.near, commproc.address), "the mux has noticed")

    def test_clients_that_are_dropped_or_closed_leave_no_thread_and_no_file(self) -> None:
        source = """
            import _thread, os, time, imip
            count = lambda: (_thread._count(), len(os.listdir("/proc/self/fd")))
            before, closed = count(), []
            for _ in range(10):
                imip.Client().request("echo", "vic")
                with imip.Client() as client:
                    client.start_serving(lambda _: "", types="once")
                    client.request("once", "snc", server="web1")
                closed.append(client)
            while count() != before:
                time.sleep(0.05)
            print("nothing is left")
        """
        self.assertEqual(self.output(source), "nothing is left")

    @unittest.skipUnless(importlib.util.find_spec("gevent"), "needs gevent")
    def test_greenlets_share_a_client_that_was_made_before_the_patching(self) -> None:
        source = """
            import imip
            client = imip.Client()
            from gevent import monkey
            monkey.patch_all()
            import gevent, gevent.event
            arrived, all_here = [], gevent.event.Event()
            def meet(request):
                arrived.append(1)
                if len(arrived) == 10:
                    all_here.set()
                all_here.wait()
                return request.body
            server = imip.Client()
            server.start_serving(meet, types="meet")
            with gevent.Timeout(0.05, False):
                client.request("nobody", "snc")
            askers = [gevent.spawn(client.request, "meet", "snc", body=str(number)) for number in range(10)]
            print(*[int(asker.get().body) for asker in askers])
        """
        self.assertEqual(self.output(source), "0 1 2 3 4 5 6 7 8 9")

    @unittest.skipUnless(importlib.util.find_spec("gevent"), "needs gevent")
    def test_a_greenlet_that_waits_for_a_value_during_a_fork_computes_it_in_the_child(self) -> None:
        source = """
            from gevent import monkey
            monkey.patch_all()
            import logging, os, gevent, gevent.event, imip
            logging.disable()
            cache, has_begun = imip.Cache("forking greenlets", timeout=30), gevent.event.Event()
            gevent.spawn(cache.get_or_set, "key", lambda: (has_begun.set(), gevent.sleep(60)))
            has_begun.wait()
            waiter = gevent.spawn(cache.get_or_set, "key", lambda: "computed")
            gevent.sleep(0)
            if not os.fork():
                print(waiter.get())
                os._exit(0)
            os.wait()
        """
        self.assertEqual(self.output(source), "computed")

    @unittest.skipUnless(importlib.util.find_spec("gevent"), "needs gevent")
    def test_greenlets_share_a_cache_with_the_real_threads_of_gevent(self) -> None:
        source = """
            from gevent import monkey
            monkey.patch_all()
            import gevent, imip
            cache, pool = imip.Cache("pooled"), gevent.get_hub().threadpool
            def read(number):
                return cache.get_or_set(f"key {number}", lambda: (gevent.sleep(0.001), number)[1])
            total = 0
            for number in range(30):
                total += pool.apply(read, [number + 100]) - 100
                readers = [gevent.spawn(read, number), pool.spawn(read, number), gevent.spawn(read, number)]
                total += sum(reader.get() for reader in readers)
            print(total)
        """
        self.assertEqual(self.output(source), str(4 * sum(range(30))))
