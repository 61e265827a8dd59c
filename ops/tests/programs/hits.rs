//! Hits at a mux, which it answers from the bytes of a request when it can.

use std::collections::BTreeMap;

use imip_wire::report::{Outcome, Status};
use imip_wire::{Code, Kind, Message};

use crate::harness::{Cluster, LONG_LEASE, Mid, code, request, response, text, until};

/// Objects whose number is a multiple of this are not cached.
const UNCACHED_EVERY: u64 = 97;
const OBJECTS: u64 = 3000;

fn identifier(number: u64) -> String {
    format!("vic moeps Item {number}")
}

/// Some are too large to be copied into a batch of answers.
fn body(number: u64) -> String {
    format!("{number} ").repeat(if number.is_multiple_of(41) { 2000 } else { 20 })
}

fn hits(mid: &mut Mid) -> u64 {
    let status: Status = serde_json::from_slice(&mid.call(Message::new(Kind::GetStatus)).body).unwrap();
    status.tally.count(Outcome::Hit)
}

#[test]
fn every_request_of_a_burst_gets_its_own_answer_however_it_is_spelled_and_whether_it_hits_or_not() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs(LONG_LEASE);
    let (near, far) = (cluster.mux("snc/web1", &hub, ""), cluster.mux("vic/adm1", &hub, "--customer moeps"));
    let _origin = Mid::serving(&far, "object", 1000).answer_with(|request| {
        let number: u64 = request.fields.get("identifier").unwrap().rsplit(' ').next().unwrap().parse().unwrap();
        response(body(number), if number.is_multiple_of(UNCACHED_EVERY) { 0 } else { 600 })
    });
    let mut mid = Mid::new(&near);
    until("the mux caches", || mid.ask(&identifier(1)).fields.get("cache_hit") == Some("snc/web1"));

    let burst = |mid: &mut Mid| {
        let mut answers = BTreeMap::new();
        for first in (0..OBJECTS).step_by(500) {
            let header = |number: u64| match number % 150 {
                0 => format!("request . {number}\r\nIdentifier: {}\r\ntype: object\r\n.\r\n", identifier(number)),
                _ => format!("request . {number}\ntype: object\nidentifier: {}\ntimeout: 29.9\n\n", identifier(number)),
            };
            mid.send_bytes((first..first + 500).map(header).collect::<String>().as_bytes());
            answers.extend((0..500).map(|_| mid.receive()).map(|answer| (answer.answers().unwrap(), answer)));
        }
        assert!(answers.iter().map(|(number, answer)| (*number, text(answer))).eq((0..OBJECTS).map(|n| (n, body(n)))));
        answers.values().filter(|answer| answer.fields.get("cache_hit") == Some("snc/web1")).count() as u64
    };
    burst(&mut mid);
    let before = hits(&mut mid);
    let cached = OBJECTS - OBJECTS.div_ceil(UNCACHED_EVERY);
    assert_eq!((burst(&mut mid), hits(&mut mid) - before), (cached, cached));

    // A cached object does not excuse a request that is malformed, or that comes before the hello.
    assert_eq!(code(&mid.call(request("object", &identifier(1)).with("timeout", "soon"))), Code::MALFORMED.0);
    assert_eq!(code(&Mid::connect(&near.address).call(request("object", &identifier(1)))), Code::MALFORMED.0);
    mid.clean("Item");
    assert_eq!(burst(&mut mid), 0);
}
