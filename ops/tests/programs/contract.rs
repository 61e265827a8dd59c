//! The protocol, through real sockets and across real hubs.

use std::sync::{Arc, Mutex};

use imip_wire::{Kind, Message};

use crate::harness::{Cluster, FORUM, LONG_LEASE, Mid, Origin, code, own_address, request, response, text, until};

#[test]
fn bodies_cross_two_hubs_whole_over_either_transport_and_any_number_of_threads() {
    let cluster = Cluster::new();
    let [near, far] = cluster.hubs("--threads 2");
    let (snc, vic) = (cluster.mux("snc/web1", &near, "--transport tls"), cluster.mux("vic/adm1", &far, "--threads 2"));
    let origin = Mid::serving(&vic, "", 1).answer_with(|request| response(request.body.clone(), 0));
    let (mut mid, mut random) = (Mid::new(&snc), fastrand::Rng::with_seed(1));
    for length in [0, 1, 20 << 10, 3 << 20] {
        let mut body = vec![0; length];
        random.fill(&mut body);
        let answer = mid.call(request("object", FORUM).with("from", "forged/name").with_body(body.clone()));
        assert!(answer.kind == Kind::Response && answer.body == body, "{length} bytes: {:?}", answer.fields);
    }
    assert_eq!(origin.seen()[0].fields.get("from"), Some("snc/web1"));
}

#[test]
fn each_hop_caches_and_a_clean_reaches_them_all() {
    let cluster = Cluster::new();
    let [h1, h2] = cluster.hubs(LONG_LEASE);
    let (web1, vic) = (cluster.mux("snc/web1", &h1, ""), cluster.mux("vic/adm1", &h2, ""));
    let (web2, web3) = (cluster.mux("snc/web2", &h1, ""), cluster.mux("snc/web3", &h2, ""));
    let page = Arc::new(Mutex::new("old"));
    let served = page.clone();
    let _origin = Mid::serving(&vic, "", 8).answer_with(move |_| response(*served.lock().unwrap(), 600));
    let mut mids = [&web1, &web2, &web3].map(Mid::new);

    mids[0].warm(FORUM);
    let caches = mids.each_mut().map(|mid| mid.ask(FORUM).fields.get("cache_hit").map(str::to_owned));
    assert_eq!(caches, ["snc/web1", "h1", "h2"].map(|node| Some(node.to_owned())));
    *page.lock().unwrap() = "new";
    Mid::new(&vic).clean("MiniForum 1004");
    assert_eq!(mids.each_mut().map(|mid| mid.get(FORUM)), ["new"; 3]);
}

#[test]
fn a_fault_is_answered_and_only_a_size_limit_ends_the_connection() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "--max-header 2KiB --max-body 4KiB");
    let (_origin, mut mid) = (Origin::of(&mux, "page", 0), Mid::new(&mux));
    mid.send_bytes(b"novelty . 7\r\nBody-Length: 2\r\n.\r\n\n\n");
    assert_eq!(code(&mid.receive()), 2);
    assert_eq!(code(&mid.call(Message::new(Kind::Request))), 2);
    assert_eq!(code(&mid.call(Message::new(Kind::HelloMid).with("time", 954_119_835))), 1);

    let at_limits = request("object", FORUM).with("padding", "x".repeat(1900)).with_body(vec![0; 4096]);
    for too_large in [at_limits.clone().with("more", "x".repeat(200)), at_limits.clone().with_body(vec![0; 4097])] {
        let mut greedy = Mid::new(&mux);
        greedy.begin(too_large);
        assert_eq!((code(&greedy.receive()), greedy.next()), (3, None));
    }
    assert_eq!(text(&mid.call(at_limits)), "page");
}

#[test]
fn a_foreign_requester_is_refused_unless_the_hubs_trust_it() {
    for (flags, answer) in [("", Some("6")), ("--trust-requesters", None)] {
        let cluster = Cluster::new();
        let [hub] = cluster.hubs(flags);
        let (snc, vic) = (cluster.mux("snc/web1", &hub, ""), cluster.mux("vic/adm1", &hub, ""));
        let _origin = Origin::of(&vic, "page", 0);
        let foreign = request("object", FORUM).with("requester", "tas a b c");
        assert_eq!(Mid::new(&snc).call(foreign).fields.get("code"), answer);
    }
}

#[test]
fn a_mux_may_start_before_its_hub_and_holds_requests_until_then() {
    let cluster = Cluster::new();
    let address = own_address();
    let mux = cluster.node("vic/adm1", &format!("--hub {address}"));
    let (_origin, mut mid) = (Origin::of(&mux, "page", 0), Mid::new(&mux));
    assert_eq!(code(&mid.call(request("object", FORUM).with("timeout", 0.1))), 9);
    assert_eq!(text(&mid.call(request("object", FORUM).with("server", "adm1"))), "page");
    mid.begin(request("object", FORUM));
    let _hub = cluster.spawn("h1", cluster.node_command("h1", &format!("--listen {address}")));
    assert_eq!(text(&mid.receive()), "page");
}

#[test]
fn a_request_that_may_have_been_carried_out_is_repeated_only_if_that_is_safe() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let (snc, vic) = (cluster.mux("snc/web1", &hub, ""), cluster.mux("vic/adm1", &hub, ""));
    let mut mid = Mid::new(&snc);
    let order = request("order", "vic").with_body("once");
    for (order, lost) in [(order.clone(), Some("8")), (order.with("idempotent", "yes"), None)] {
        let mut dying = Mid::serving(&vic, "order", 1);
        mid.begin(order);
        assert_eq!(dying.receive().kind, Kind::Request);
        let _heir = Mid::serving(&vic, "order", 1).answer_with(|_| response("done", 0));
        drop(dying);
        assert_eq!(mid.receive().fields.get("code"), lost);
    }
}

#[test]
fn a_hub_with_too_many_muxes_hands_some_on() {
    let cluster = Cluster::new();
    let [h1, _h2] = cluster.hubs("--max-muxes 1");
    let _muxes = ["vic/adm1", "vic/adm2"].map(|name| cluster.mux(name, &h1, ""));
    until("each hub has one mux", || {
        cluster.topology(&h1).is_some_and(|report| matches!(&*report.servers, [a, b] if a.hub != b.hub))
    });
}
