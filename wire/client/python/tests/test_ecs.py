"""ECS nodes, through real daemons."""

import asyncio
import contextlib
import io
from unittest import mock

from cluster import WithCluster, until

import imip
from imip import ecs


class Ecs(WithCluster):
    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cluster = cls.cluster
        for name, socket, partner in ("AA", cluster.near, "BB vic/adm1"), ("BB", cluster.far, "AA snc/web1"):
            (cluster.folder / name).mkdir()
            (cluster.folder / name / "ecs.cfg").write_text(f"THIS_NODE | {name}\nMUX_SOCKET | {socket}\n")
            cluster.run("ecstool", "-a", *partner.split(), partner.split()[1], ECS_DAT_DIR=name)
            cluster.daemon("ecs", "run", "--dat-dir", name)

    def setUp(self) -> None:
        super().setUp()
        self.aa, self.bb = ecs.Node(self.near, "AA"), ecs.Node(self.far, "BB")
        for name, client in ("AA", self.near), ("BB", self.far):
            until(lambda name=name, client=client: is_emptied(ecs.Node(client, name)), "the node is up")

    def send_three(self) -> list[int]:
        numbers = [self.aa.send("BB", text) for text in ("one", "two", "three")]
        until(lambda: len(ecs.Node(self.far, "BB").take(10, wait=0)) == 3, "all have come")
        return numbers

    def next_numbers(self) -> list[int]:
        return [message.seq_num for message in self.bb.take(10, wait=0)]

    def while_requests_fail(self):
        return mock.patch.object(ecs.AsyncNode, "_request", side_effect=imip.Failure(imip.Code.LOST, "gone"))

    def test_messages_of_any_size_arrive_in_order_and_once(self) -> None:
        aa, bb, bodies = self.aa, self.bb, [b"hello", b"", bytes(range(256)) * 5000, bytes(2 * ecs.PIECE_BYTES)]
        first = aa.send("BB", bodies[0], id="first")
        self.assertEqual(aa.send("BB", bodies[0], id="first"), first)
        self.assertEqual([aa.send("BB", io.BytesIO(body)) - first for body in bodies[1:]], [1, 2, 3])
        file = io.BytesIO(b"to be sent again")
        self.assert_fails(ecs.UNKNOWN_NODE, aa.send, "CC", file)
        self.assertEqual(file.read(), b"to be sent again")
        taken: list[ecs.Message] = []
        while len(taken) < len(bodies):
            taken += bb.take(10, wait=60) or self.fail("no message came")
        self.assertTrue([bb.body(message) for message in taken] == bodies)
        bb.ack(taken[2])
        self.assertEqual([(it.sender, it.seq_num) for it in ecs.Node(self.far, "BB").take(10)], [("AA", first + 3)])

    def test_after_a_failed_ack_the_unacknowledged_are_taken_again(self) -> None:
        numbers, taken = self.send_three(), self.bb.take(10)
        self.assertEqual(self.next_numbers(), [])
        with self.while_requests_fail():
            self.assert_fails(imip.Code.LOST, self.bb.ack, taken[0])
        self.assertEqual(self.next_numbers(), numbers)

    def test_a_loop_whose_own_work_fails_skips_nothing(self) -> None:
        numbers = self.send_three()
        with contextlib.suppress(KeyError):
            for message in self.bb.take(10):
                if message.first_piece == b"two":
                    raise KeyError
                self.bb.ack(message)
        self.assertEqual(self.next_numbers(), numbers[1:])

    def test_an_ack_does_not_pass_over_a_message_that_could_not_be_read(self) -> None:
        numbers, taken = self.send_three(), self.bb.take(10)
        with self.while_requests_fail():
            self.assert_fails(imip.Code.LOST, self.bb.read, taken[1], 0)
        self.assert_fails(ecs.NOT_THERE, self.bb.ack, taken[2])
        self.assertEqual(self.next_numbers(), numbers)
        self.bb.ack(taken[2])

    async def test_cancelled_takes_soon_give_up_their_places(self) -> None:
        async with await imip.AsyncClient.connect(self.cluster.far) as client:
            node = ecs.AsyncNode(client, "BB")
            for _ in range(20):
                with contextlib.suppress(asyncio.TimeoutError):
                    await asyncio.wait_for(node.take(), 0.001)
            for _ in range(200):
                if not client._channel.session.exchange._sent:
                    return
                await asyncio.sleep(0.05)
            self.fail("the mux still holds the takes")


def is_emptied(node: ecs.Node) -> bool:
    try:
        for message in node.take(100, wait=0):
            node.ack(message)
    except imip.Failure:
        return False
    return True
