"""The package against real daemons."""

import asyncio
import io
import itertools
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor

from cluster import Cluster, until

import imip
from imip import commd, ecs
from imip.commd import Address

FORUM = "vic moeps MiniForum 1004"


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
        self.threads = ThreadPoolExecutor()
        self.addCleanup(self.threads.shutdown, wait=False)

    def assert_fails(self, code: int, call, *args, **keywords) -> None:
        with self.assertRaises(imip.Failure) as caught:
            call(*args, **keywords)
        self.assertEqual(caught.exception.code, code, caught.exception)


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


class Ecs(WithCluster):
    def test_messages_of_any_size_arrive_in_order_and_once(self) -> None:
        for name, socket, partner in ("AA", self.cluster.near, "BB vic/adm1"), ("BB", self.cluster.far, "AA snc/web1"):
            (self.cluster.folder / name).mkdir()
            (self.cluster.folder / name / "ecs.cfg").write_text(f"THIS_NODE | {name}\nMUX_SOCKET | {socket}\n")
            self.cluster.run("ecstool", "-a", *partner.split(), partner.split()[1], ECS_DAT_DIR=name)
            self.cluster.daemon("ecs", "run", "--dat-dir", name)
        aa, bb = ecs.Node(self.near, "AA"), ecs.Node(self.far, "BB")
        for node in aa, bb:
            until(lambda node=node: is_up(node), "the node is up")

        bodies = [b"hello", b"", bytes(range(256)) * 5000, bytes(2 * ecs.PIECE_BYTES)]
        self.assertEqual([aa.send("BB", bodies[0], id="first") for _ in range(2)], [1, 1])
        self.assertEqual([aa.send("BB", io.BytesIO(body)) for body in bodies[1:]], [2, 3, 4])
        file = io.BytesIO(b"to be sent again")
        self.assert_fails(ecs.UNKNOWN_NODE, aa.send, "CC", file)
        self.assertEqual(file.read(), b"to be sent again")
        taken: list[ecs.Message] = []
        while len(taken) < len(bodies):
            taken += bb.take(10, wait=60) or self.fail("no message came")
        self.assertTrue([bb.body(message) for message in taken] == bodies)
        bb.ack(taken[2])
        self.assertEqual([(it.sender, it.seq_num) for it in ecs.Node(self.far, "BB").take(10)], [("AA", 4)])


def is_up(node: ecs.Node) -> bool:
    try:
        return node.take(wait=0) == []
    except imip.Failure:
        return False
