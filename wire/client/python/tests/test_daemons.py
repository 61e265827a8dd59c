"""The package against real daemons."""

import asyncio
import itertools
import threading

from cluster import WithCluster, until

import imip
from imip import commd
from imip.commd import Address

FORUM = "vic moeps MiniForum 1004"


class Objects(WithCluster):
    def test_an_object_is_cached_until_it_is_cleaned(self) -> None:
        version = ["old"]
        self.far.start_serving(lambda request: imip.Response(f"{version[0]} for {request.sender}", cache_for=600))
        until(lambda: self.near.request("object", FORUM).cache_hit, "the object is cached")
        version[0] = "new"
        self.far.clean("MiniForum 1004")
        self.assertEqual(self.near.request("object", FORUM).body, b"new for snc/web1")

    def test_fields_and_any_bytes_pass_both_ways(self) -> None:
        self.far.start_serving(lambda it: imip.Response(it.body, fields={"Seen": it.fields["x_y"]}), types=["echo"])
        body = bytes(range(256)) * 20_000 + b"\n\n"
        response = self.near.request("echo", "vic", fields={"X-Y": "blå: \u2028 1"}, body=body)
        self.assertEqual((response.fields["seen"], response.body == body), ("blå: \u2028 1", True))

    def test_a_body_that_is_set_to_text_afterwards_is_sent_as_any_text_is(self) -> None:
        response = imip.Response()
        response.body = "blå"
        self.far.start_serving(lambda _: response, types=["late"])
        self.assertEqual(self.near.request("late", "vic").body, "blå".encode())

    def test_whatever_a_handler_does_the_asker_gets_one_answer(self) -> None:
        tries = itertools.count()

        def handler(request: imip.Request) -> bytes:
            match request.body:
                case b"fail":
                    raise imip.Failure(404, "not\nhere")
                case b"crash":
                    raise KeyError("secret")
                case b"huge":
                    return bytes(17 << 20)
            if next(tries) == 0:
                raise imip.Busy
            return b"at last"

        self.far.start_serving(handler, types=["job"])
        with self.assertLogs("imip"):
            for body, code in ("fail", 404), ("crash", imip.Code.LOST), ("huge", imip.Code.TOO_LARGE):
                self.assert_fails(code, self.near.request, "job", "vic", body=body)
        self.assertEqual(self.near.request("job", "vic").body, b"at last")

    def test_bad_input_fails_the_call_and_not_the_connection(self) -> None:
        self.assert_fails(imip.Code.MALFORMED, self.near.request, "object", "vic\nserver: x")
        self.assert_fails(imip.Code.MALFORMED, self.near.request, "object", "vic", fields={"body-length": 1})
        self.assert_fails(imip.Code.MALFORMED, self.near.request, "object", "vic", fields={"\udc80": 1})
        self.assert_fails(imip.Code.TOO_LARGE, self.near.request, "object", "vic " * 20_000)
        self.assert_fails(imip.Code.MALFORMED, self.near.clean)
        self.assert_fails(imip.Code.FORBIDDEN, self.near.start_serving, bytes, types=["commd"])
        self.near.clean(type="*")
        with self.assertRaisesRegex(imip.NoMux, "start mi_mux"):
            imip.Client(self.cluster.folder / "nothing")

    def test_a_drain_answers_what_is_in_hand(self) -> None:
        started, release = threading.Event(), threading.Event()
        self.far.start_serving(lambda _: (started.set(), release.wait(), "done")[2], types=["slow"])
        asked = self.threads.submit(self.near.request, "slow", "vic")
        started.wait()
        draining = self.threads.submit(self.far.drain)
        release.set()
        self.assertEqual((asked.result().body, draining.result()), (b"done", None))
        self.assertRaises(imip.Closed, self.far.clean, "x")

    async def test_more_requests_than_the_mux_takes_at_once_all_get_their_own_answers(self) -> None:
        asyncio.get_running_loop().set_debug(False)

        async def echo(request: imip.Request) -> bytes:
            return request.body

        async with await imip.AsyncClient.connect(self.cluster.far) as client:
            await client.start_serving(echo, types=["self"])
            asks = [client.request("self", "vic", server="adm1", body=str(number)) for number in range(2500)]
            self.assertEqual([int(response.body) for response in await asyncio.gather(*asks)], list(range(2500)))

    def test_a_clean_takes_the_very_request_that_was_made(self) -> None:
        version, seen = ["old"], []
        self.far.start_serving(lambda it: (seen.append(it), imip.Response(version[0], cache_for=600))[1])
        asked = {"type": "ACL", "identifier": "vic moeps", "requester": "snc moeps admins ola"}
        for clean in lambda: self.near.clean_request(**asked), lambda: self.far.clean_request(seen[0]):
            until(lambda: self.near.request(**asked).cache_hit, "the object is cached")
            version[0] += "er"
            clean()
            self.assertEqual(self.near.request(**asked).body.decode(), version[0])

    def test_handlers_that_ask_for_other_objects_do_not_deadlock(self) -> None:
        def handler(request: imip.Request) -> bytes:
            depth = int(request.body)
            return b"<%s>" % self.far.request("nest", "vic", body=str(depth - 1)).body if depth else b"part"

        self.far.start_serving(handler, types=["nest"], capacity=2)
        pages = [self.threads.submit(self.near.request, "nest", "vic", body="2") for _ in range(20)]
        self.assertEqual({page.result().body for page in pages}, {b"<<part>>"})
        until(lambda: self.far._channel.session.offer.extra == 0, "the capacity is back to what it was")

    def test_two_mids_that_ask_each_other_do_not_deadlock(self) -> None:
        self.near.start_serving(lambda _: self.near.request("row", "vic").body, types=["part"], capacity=1)
        self.far.start_serving(
            lambda it: self.far.request("part", "snc").body if it.type == "page" else "row",
            types="page row",
            capacity=1,
        )
        self.assertEqual(self.near.request("page", "vic").body, b"row")


class Restarts(WithCluster):
    def test_after_a_crash_a_read_is_sent_again_and_a_write_is_not(self) -> None:
        seen, release = [], threading.Event()
        self.addCleanup(release.set)
        self.far.start_serving(lambda it: (seen.append(it.type), release.wait(), "ok")[2], types=["object", "pay"])
        read, write = (self.threads.submit(self.near.request, kind, FORUM) for kind in ("object", "pay"))
        until(lambda: len(seen) == 2, "both are in hand")
        self.cluster.near_mux.kill()
        self.assert_fails(imip.Code.LOST, write.result)
        self.cluster.near_mux.start()
        release.set()
        self.assertEqual((read.result().body, seen.count("pay")), (b"ok", 1))

    def test_writes_go_on_exactly_once_through_a_graceful_restart(self) -> None:
        seen, is_over = [], threading.Event()
        self.far.start_serving(lambda request: (seen.append(int(request.body)), "")[1], types=["pay"])

        def keep_paying() -> None:
            while not is_over.is_set():
                self.near.request("pay", "vic", body=str(len(seen)))

        paying = self.threads.submit(keep_paying)
        for mux in self.cluster.near_mux, self.cluster.far_mux, None:
            target = len(seen) + 20
            until(lambda target=target: len(seen) > target or paying.done(), "payments flow")
            if mux:
                mux.stop()
                mux.start()
        is_over.set()
        paying.result()
        self.assertEqual(seen, list(range(len(seen))))

    def test_a_clean_that_no_mux_took_says_so_and_is_run_even_after_its_client_is_closed(self) -> None:
        version = ["old"]
        self.far.start_serving(lambda _: imip.Response(version[0], cache_for=600))
        until(lambda: self.far.request("object", "vic moeps Owed 1").cache_hit, "the object is cached")
        self.cluster.near_mux.stop()
        version[0] = "new"
        with self.assertRaisesRegex(imip.CleanNotKept, "tried again while this process lives"):
            self.near.clean("Owed 1", timeout=0.1)
        self.near.close()
        self.cluster.near_mux.start()
        until(lambda: self.far.request("object", "vic moeps Owed 1").body == b"new", "the clean has been run")

    def test_a_waiting_receiver_enrolls_again_and_a_sender_hears_what_it_cannot_know(self) -> None:
        with commd.Commproc(self.far, "qmaster") as qmaster, commd.Commproc(self.far, "qsub") as qsub:
            qsub.post(qmaster.address, "never taken")
            waiting = self.threads.submit(qmaster.receive, Address(name="qstat"))
            self.cluster.far_mux.kill()
            self.cluster.far_mux.start()
            until(lambda: commd.is_enrolled(self.far, qmaster.address), "qmaster is back")
            commd.Commproc(self.near, "qstat").send(qmaster.address, "again")
            self.assertEqual(waiting.result().body, b"again")
            self.assert_fails(imip.Code.LOST, qsub.acks)
            self.assertEqual(qsub.acks(), (None, 0))


class Commd(WithCluster):
    def test_a_question_and_its_reply(self) -> None:
        with commd.Commproc(self.far, "qmaster", 1) as qmaster, commd.Commproc(self.near, "qstat") as qstat:
            sent = self.threads.submit(qstat.send, Address("master", "qmaster"), "jobs?")
            self.assertEqual(qmaster.receive(), (qstat.address, b"jobs?"))
            sent.result()
            mid = qmaster.post(qstat.address, "none")
            self.assertEqual(qstat.receive(qmaster.address), (("vic/adm1", "qmaster", 1), b"none"))
            self.assertEqual((qmaster.acks(60), qstat.receive(wait=0)), ((mid, 0), None))
        self.assertFalse(commd.is_enrolled(self.near, qmaster.address))
        self.assertEqual(commd.unique_hostname(self.near, "MASTER", refresh=True), "vic/adm1")

    def test_failures_have_their_codes(self) -> None:
        slow, qsub = commd.Commproc(self.far, "slow", 1), commd.Commproc(self.near, "qsub")
        self.assert_fails(commd.ID_IN_USE, commd.Commproc, self.enter_far(), "slow", 1)
        self.assert_fails(commd.UNKNOWN_RECEIVER, qsub.post, Address("master", "nobody"), "")
        self.assert_fails(commd.WITHDRAWN, commd.Commproc(self.far, "hasty").send, slow.address, "", 0.01)
        self.assert_fails(commd.MAILBOX_FULL, lambda: [qsub.post(slow.address, "") for _ in range(201)])
        slow.leave()
        with self.assertRaises(commd.Undelivered) as caught:
            qsub.acks(60)
        self.assertEqual((caught.exception.code, caught.exception.mid), (commd.UNKNOWN_RECEIVER, 2))

    def enter_far(self) -> imip.Client:
        client = imip.Client(self.cluster.far)
        self.addCleanup(client.close)
        return client

    async def test_a_cancelled_receive_loses_no_message(self) -> None:
        async with await imip.AsyncClient.connect(self.cluster.far) as client:
            receiver, sender = [await commd.AsyncCommproc.enroll(client, name) for name in ("receiver", "sender")]
            for turns in range(12):
                await sender.post(receiver.address, str(turns))
                receiving = asyncio.create_task(receiver.receive())
                for _ in range(turns):
                    await asyncio.sleep(0)
                letter = await (receiver.receive() if receiving.cancel() else receiving)
                self.assertEqual(letter.body, str(turns).encode())
