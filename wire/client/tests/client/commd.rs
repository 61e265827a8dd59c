//! A commproc's calls.

use imip_client::commd::{Address, BlockingCommproc, DEFAULT_TIMEOUT};
use imip_client::{Request, blocking};
use imip_wire::commd::{Delivery, Enrolled};
use imip_wire::{Kind, Message, ServerId, Typed};
use tokio::task::spawn_blocking;

use crate::mock::Mux;

#[tokio::test]
async fn a_message_is_taken_even_if_the_receive_returns_before_that_can_be_said() {
    let (mux, host) = (Mux::start(), "vic/adm1".parse::<ServerId>().unwrap());
    let socket = mux.socket.clone();
    let enrolling = spawn_blocking(move || {
        let client = blocking::Client::connect(socket).unwrap();
        (BlockingCommproc::enroll(&client, "qmaster", 1).unwrap(), client)
    });
    let (mut line, _) = mux.welcome().await;
    let enroll = line.expect(Kind::Enroll).await;
    line.answer(&enroll, Enrolled { host: host.clone(), id: 1 }.to_message()).await;
    let (qmaster, client) = enrolling.await.unwrap();
    let receive = |it: BlockingCommproc| spawn_blocking(|| (it.receive(&Address::ANY, DEFAULT_TIMEOUT).unwrap(), it));

    let receiving = receive(qmaster);
    let asked = line.expect(Kind::ReceiveMessage).await;
    // One more request than may be with the mux holds up all that is queued after it.
    let mut requests = Vec::new();
    for _ in 0..1001 {
        client.as_async().begin_request(Request::new("slow", "vic")).await.unwrap().detach();
    }
    for _ in 0..1000 {
        requests.push(line.expect(Kind::Request).await);
    }
    let delivery = Delivery { from_host: host, from_name: "qstat".parse().unwrap(), from_id: 7, number: 5 };
    line.answer(&asked, delivery.to_message().with_body("jobs?")).await;
    let (letter, qmaster) = receiving.await.unwrap();
    assert_eq!(letter.unwrap().body, "jobs?");

    let receiving = receive(qmaster);
    line.answer(&requests[0], Message::new(Kind::Response)).await;
    line.expect(Kind::Request).await;
    assert_eq!(line.expect(Kind::TakeMessage).await.fields.get("number"), Some("5"));
    let asked = line.expect(Kind::ReceiveMessage).await;
    line.answer(&asked, Message::new(Kind::Done)).await;
    assert_eq!(receiving.await.unwrap().0, None);
}
