//! Peers that flood, stall or crowd a daemon, beside a mid that behaves and must not notice.

use std::io::Read;
use std::net::TcpStream;

use imip_wire::report::Status;
use imip_wire::{Kind, Message};

use crate::harness::{Cluster, FORUM, LONG_LEASE, Mid, Node, Origin, PATIENCE, code, request, response, text, until};

/// Several times what any of these floods needs, and a fraction of what one would take if it were read to its end.
const MOST_KIB: u64 = 64 << 10;

struct Site {
    _origin: Origin,
    snc: Node,
    vic: Node,
    hub: Node,
    cluster: Cluster,
}

impl Site {
    fn start() -> Self {
        let cluster = Cluster::new();
        let [hub] = cluster.hubs(LONG_LEASE);
        let (snc, vic) = (cluster.mux("snc/web1", &hub, ""), cluster.mux("vic/adm1", &hub, ""));
        Self { _origin: Origin::of(&vic, "page", 0), snc, vic, hub, cluster }
    }

    #[track_caller]
    fn assert_unharmed(&self) {
        let mut mid = Mid::new(&self.snc);
        assert_eq!(mid.get(FORUM), "page");
        mid.clean("MiniForum 1004");
        for node in [&self.snc, &self.hub, &self.vic] {
            assert!(node.resident_kib() < MOST_KIB, "{} has {} KiB", node.name, node.resident_kib());
        }
    }
}

fn status(mux: &Node) -> Status {
    serde_json::from_slice(&Mid::new(mux).call(Message::new(Kind::GetStatus)).body).unwrap()
}

#[test]
fn a_flood_of_requests_to_a_mid_that_never_answers_stops_at_the_limit() {
    let site = Site::start();
    let (_mute, mut flooder) = (Mid::serving(&site.vic, "order", u32::MAX), Mid::new(&site.snc));
    let order = request("order", "vic").with_body("once");
    until("the limit is reached", || {
        flooder.flood(&order);
        status(&site.snc).queues.requests >= 1024
    });
    site.assert_unharmed();
    assert!(status(&site.snc).queues.requests <= 1024);
}

#[test]
fn a_mid_that_never_reads_is_no_longer_read() {
    let site = Site::start();
    let _origin = Mid::serving(&site.vic, "blob", 1).answer_with(|_| response(vec![0; 4000], 600));
    let (mut deaf, blob) = (Mid::new(&site.snc), request("blob", "vic"));
    until("it is cached", || deaf.call(blob.clone()).fields.get("cache_hit").is_some());
    deaf.flood(&blob);
    site.assert_unharmed();
}

#[test]
fn long_cleans_go_to_the_hub_a_few_at_a_time() {
    let mut site = Site::start();
    let mut flooder = Mid::new(&site.snc);
    // A paused mux that holds a lease keeps the rounds open.
    until("the mux has a lease", || status(&site.vic).not_caching.is_none());
    site.vic.pause();
    // A hub's filters know only the first four words, so this clean goes to every mux.
    let clean = Message::new(Kind::CacheClean)
        .with("type", "*")
        .with("identifier", format!("* * * * {}", "x".repeat(40 << 10)));
    (0..20).for_each(|_| flooder.send(&clean));
    until("rounds have begun", || status(&site.snc).queues.rounds >= 2);
    let mut other = Mid::new(&site.snc);
    assert_eq!(code(&other.ask("nowhere")), 4);
    assert!(status(&site.snc).queues.rounds <= 2);
    site.vic.resume();
    site.assert_unharmed();
}

#[test]
fn a_mux_without_descriptors_turns_new_mids_away_and_serves_the_others() {
    let site = Site::start();
    let mut early = Mid::new(&site.snc);
    site.snc.limit_descriptors(64);
    let mut crowd: Vec<Mid> = (0..100).map(|_| Mid::connect(&site.snc.address)).collect();
    assert_eq!(code(&crowd[99].receive()), 7);
    assert_eq!(text(&early.ask(FORUM)), "page");
    let crowded = site.snc.descriptors();
    drop(crowd);
    until("they are closed", || site.snc.descriptors() + 10 < crowded);
    site.assert_unharmed();
}

#[test]
fn connections_that_never_shake_hands_keep_nobody_out_and_are_closed() {
    let site = Site::start();
    let silent: Vec<TcpStream> = (0..300).map(|_| TcpStream::connect(&site.hub.address).unwrap()).collect();
    let _late = site.cluster.mux("snc/web2", &site.hub, "--transport tls");
    for mut stream in silent {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}
