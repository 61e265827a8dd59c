//! The request types, through the Rust client.

use std::pin::pin;
use std::task::{Context, Waker};

use imip_client::ecs::{self, Node};
use imip_client::{Client, Code, Request};

use super::{Network, noise, runtime};

#[test]
fn a_mid_gets_each_message_until_it_acknowledges_it() {
    let network = Network::new();
    let [aa, bb] = network.pair("");
    let _daemons = [aa.start(), bb.start()];
    aa.await_mux();
    bb.await_mux();
    runtime().block_on(async {
        let sender = Node::new(&Client::connect(&network.snc.address).await.unwrap(), "AA");
        let receiver = Node::new(&Client::connect(&network.vic.address).await.unwrap(), "BB");
        let large = noise(2 * ecs::PIECE_BYTES);
        assert_eq!(sender.send("BB", "").await.unwrap(), 1);
        for _ in 0..2 {
            assert_eq!(sender.send_with_id("BB", "large", large.clone()).await.unwrap(), 2);
        }
        let mut upload = sender.upload("BB");
        for chunk in large[1..].chunks(300_000) {
            upload.write(chunk).await.unwrap();
        }
        assert_eq!(upload.finish().await.unwrap(), 3);

        let mut inbox = receiver.inbox();
        for (seq_num, expected) in (1..).zip([&[][..], &large, &large[1..]]) {
            let message = inbox.take(1).await.unwrap().remove(0);
            assert_eq!((message.sender.as_str(), message.seq_num), ("AA", seq_num));
            assert!(inbox.body(&message).await.unwrap() == expected);
        }
        receiver.ack("AA", 1).await.unwrap();
        assert_eq!(receiver.inbox().only_from("AA").take(1).await.unwrap()[0].seq_num, 2);
        assert_eq!(receiver.ack("AA", 4).await.unwrap_err().code(), Some(ecs::NOT_THERE));
        assert_eq!(sender.send("CC", "x").await.unwrap_err().code(), Some(ecs::UNKNOWN_NODE));
    });
}

#[test]
fn an_outbox_goes_on_after_its_last_message_was_cleaned_away() {
    let network = Network::new();
    let [aa, bb] = network.pair("MSG_PROC | ./process\nACK_WHEN | PROCESSED\nACK_THRES | 0");
    let _daemons = [aa.start(), bb.start()];
    aa.await_mux();
    runtime().block_on(async {
        let node = Node::new(&Client::connect(&network.snc.address).await.unwrap(), "AA");
        let mut outbox = node.outbox("BB");
        outbox.push("one").await.unwrap();
        // Answers come in order, so after this one the outbox has its own.
        assert_eq!(node.send("BB", "two").await.unwrap(), 2);
        aa.await_state("ack_seq", 2);
        assert_eq!(aa.ecs("clean_outboxes").ok(), "removed 2 messages from out_BB\n");
        outbox.push("three").await.unwrap();
        assert_eq!(outbox.flush().await.unwrap(), Some(3));
    });
}

#[test]
fn requests_are_ordered_by_after_and_refused_when_wrong_or_from_another_server() {
    let network = Network::new();
    let [aa, _] = network.pair("MSG_PROC | ./process");
    let _daemon = aa.start();
    aa.await_mux();
    runtime().block_on(async {
        let local = Client::connect(&network.snc.address).await.unwrap();
        let remote = Client::connect(&network.vic.address).await.unwrap();
        let request = |verb: &str| Request::new(&format!("ecs_{verb}:EMDIS:AA"), "snc").with_server("web1");
        let send = |id: &str| request("send").with_field("to", "BB").with_field("id", id).with_body("x");
        let second = local.begin_request(send("second").with_field("after", "first")).await.unwrap();
        assert_eq!(local.request(send("first")).await.unwrap().field("seq_num"), Some("1"));
        assert_eq!(second.await.unwrap().field("seq_num"), Some("2"));

        for (client, request, code) in [
            (&remote, send("far"), Code::FORBIDDEN),
            (&local, request("take"), Code::FORBIDDEN),
            (&local, request("send"), Code::MALFORMED),
            (&local, send("short").with_field("more", "yes"), Code::MALFORMED),
            (&local, send("odd").with_field("offset", 5), Code::MALFORMED),
            (&local, send("hole").with_field("offset", ecs::PIECE_BYTES), ecs::NOT_THERE),
            (&local, send("huge").with_field("offset", 1 << 30), Code::TOO_LARGE),
        ] {
            assert_eq!(client.request(request).await.unwrap_err().code(), Some(code));
        }

        // With the hole filled, the short piece that was to end the message is in its middle.
        local.request(send("hole").with_field("more", "yes").with_body(noise(ecs::PIECE_BYTES))).await.unwrap();
        let ending = local.request(send("hole").with_field("offset", 2 * ecs::PIECE_BYTES)).await;
        assert_eq!(ending.unwrap_err().code(), Some(ecs::NOT_THERE));
    });
    assert_eq!(aa.state("out_seq"), 2);
}

#[test]
fn an_inbox_skips_nothing_after_a_call_that_failed_or_was_cancelled() {
    let network = Network::new();
    let [aa, bb] = network.pair("");
    let _daemons = [aa.start(), bb.start()];
    ["one", "two", "three"].into_iter().for_each(|body| aa.send("BB", body));
    bb.await_state("in_seq", 3);
    runtime().block_on(async {
        let mut inbox = Node::new(&Client::connect(&network.vic.address).await.unwrap(), "BB").inbox();
        let batch = inbox.take(2).await.unwrap();
        let mut unknown = batch[0].clone();
        unknown.sender = "CC".to_owned();
        inbox.ack(&unknown).await.unwrap_err();
        assert_eq!(inbox.take(2).await.unwrap(), batch);

        let mut context = Context::from_waker(Waker::noop());
        assert!(pin!(inbox.ack(&unknown)).poll(&mut context).is_pending());
        assert_eq!(inbox.take(2).await.unwrap(), batch);

        inbox.read(&batch[0], 1).await.unwrap_err();
        assert_eq!(inbox.ack(&batch[1]).await.unwrap_err().code(), Some(ecs::NOT_THERE));
        assert_eq!(inbox.take(2).await.unwrap(), batch);
        inbox.ack(&batch[1]).await.unwrap();
        assert_eq!(inbox.take(2).await.unwrap()[0].seq_num, 3);
        inbox.rewind();
        assert_eq!(inbox.take(2).await.unwrap()[0].seq_num, 3);
    });
}
