//! Daemons that stop, crash, freeze and move, under traffic.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use imip_client::{Offer, Request, Response, blocking};
use imip_wire::{Kind, Message};
use rustix::process::Signal;

use crate::harness::{
    Cluster, Crowd, FORUM, Mid, Node, Origin, code, eventually, own_address, request, response, text, until,
};

/// Short enough to keep the tests quick, long enough for a loaded machine.
const LEASE: &str = "--lease 1";

/// Orders that must be carried out exactly once, and reads, sent and served by the real client.
struct Shop {
    crowd: Crowd,
    taken: Arc<Mutex<Vec<Vec<u8>>>>,
    server: blocking::Client,
}

impl Shop {
    fn open(asking: &Node, serving: &Node) -> Self {
        let (server, taken) = (blocking::Client::connect(&serving.address).unwrap(), Arc::new(Mutex::new(Vec::new())));
        let (orders, serving) = (taken.clone(), server.clone());
        std::thread::spawn(move || {
            serving.serve(Offer::new(4).with_types(["order", "object"]), |request: Request| {
                orders.lock().unwrap().push(request.body().to_vec());
                // Keeps requests in flight for a signal to find.
                std::thread::sleep(Duration::from_millis(20));
                Ok(Response::new(request.body().clone()))
            })
        });
        until("the shop is open", || Mid::new(asking).ask(FORUM).kind == Kind::Response);
        taken.lock().unwrap().clear();
        let mut crowd = Crowd::default();
        for (member, kind) in ["order", "order", "order", "order", "object", "object"].into_iter().enumerate() {
            let (client, mut number) = (blocking::Client::connect(&asking.address).unwrap(), 0);
            crowd.add(move || {
                number += 1;
                let body = format!("{member}.{number}");
                assert_eq!(client.request(Request::new(kind, FORUM).with_body(body.clone())).unwrap().body(), &body);
            });
        }
        crowd.progress();
        Self { crowd, taken, server }
    }

    #[track_caller]
    fn close(self) {
        let answered = self.crowd.finish();
        self.server.close();
        let taken = self.taken.lock().unwrap();
        assert_eq!((taken.len(), taken.iter().collect::<BTreeSet<_>>().len()), (answered, answered));
    }
}

#[test]
fn a_rolling_restart_of_the_hubs_fails_and_repeats_no_request() {
    let cluster = Cluster::new();
    let mut hubs: [Node; 3] = cluster.hubs(LEASE);
    let (snc, vic) = (cluster.mux("snc/web1", &hubs[0], ""), cluster.mux("vic/adm1", &hubs[1], ""));
    let shop = Shop::open(&snc, &vic);
    for hub in &mut hubs {
        hub.terminate();
        shop.crowd.progress();
        hub.restart();
        cluster.await_topology(hub, "the hub is back", |report| report.hubs.iter().filter(|hub| hub.up).count() == 3);
        shop.crowd.progress();
    }
    shop.close();
}

#[test]
fn a_restart_of_either_mux_or_of_the_only_hub_fails_and_repeats_no_request() {
    let cluster = Cluster::new();
    let [mut hub] = cluster.hubs(LEASE);
    let (mut snc, mut vic) = (cluster.mux("snc/web1", &hub, ""), cluster.mux("vic/adm1", &hub, ""));
    let shop = Shop::open(&snc, &vic);
    for node in [&mut snc, &mut vic, &mut hub] {
        node.terminate();
        node.restart();
        shop.crowd.progress();
    }
    shop.close();
}

#[test]
fn reconnect_loses_and_repeats_nothing_and_says_when_it_cannot() {
    let cluster = Cluster::new();
    let [h1, h2] = cluster.hubs("");
    let (snc, vic) = (cluster.mux("snc/web1", &h1, ""), cluster.mux("vic/adm1", &h2, ""));
    let shop = Shop::open(&snc, &vic);
    for (server, to) in [("snc/web1", &h2), ("vic/adm1", &h1)] {
        cluster.control(&h1, &format!("reconnect {server} --to {}", to.address)).ok();
        until("the mux has moved", || cluster.server(&h1, server).is_some_and(|it| it.hub.as_str() == to.name));
        shop.crowd.progress();
    }
    let nobody = own_address();
    cluster.control(&h1, &format!("reconnect vic/adm1 --to {nobody}")).fails(1, &nobody.to_string());
    cluster.control(&h1, &format!("reconnect tas/none --to {}", h2.address)).fails(1, "tas/none");
    assert_eq!(cluster.server(&h1, "vic/adm1").unwrap().hub.as_str(), "h1");
    shop.close();
}

#[test]
fn a_drain_waits_for_an_answer_but_no_longer_than_it_is_told() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let snc = cluster.mux("snc/web1", &hub, "");
    let mut mid = Mid::new(&snc);
    for (name, flags, is_answered) in [("vic/adm1", "", true), ("vic/adm2", "--drain-timeout 0.1", false)] {
        let mut vic = cluster.mux(name, &hub, flags);
        let mut server = Mid::serving(&vic, "order", 1);
        mid.begin(request("order", "vic").with_body("once"));
        let order = server.receive();
        vic.signal(Signal::TERM);
        vic.await_log("draining");
        if is_answered {
            server.send(&response("done", 0).answering(order.my_ref));
            assert_eq!(text(&mid.receive()), "done");
        } else {
            assert_eq!(code(&mid.receive()), 8);
        }
        assert_eq!(vic.wait(), Some(0));
    }
}

#[test]
fn a_further_ctrl_c_cuts_a_drain_short() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mut mux = cluster.mux("vic/adm1", &hub, "");
    let (mut server, mut mid) = (Mid::serving(&mux, "order", 1), Mid::new(&mux));
    mid.begin(request("order", "vic"));
    server.receive();
    mux.signal(Signal::INT);
    mux.await_log("draining");
    until("the mux has given up", || !mux.signal_if_running(Signal::INT));
    assert_eq!(mux.wait(), Some(1));
    mux.await_log("the drain is cut short");
}

#[test]
fn no_read_fails_when_a_hub_is_killed_or_frozen_and_the_mux_remembers_the_others() {
    let cluster = Cluster::new();
    let mut hubs: [Node; 3] = cluster.hubs(LEASE);
    let (mut snc, vic) = (cluster.mux("snc/web1", &hubs[0], ""), cluster.mux("vic/adm1", &hubs[0], ""));
    let (_origin, mut crowd, mut mid) = (Origin::of(&vic, "page", 0), Crowd::default(), Mid::new(&snc));
    crowd.add(move || {
        assert_eq!(mid.get(FORUM), "page");
        std::thread::sleep(Duration::from_millis(5));
    });
    crowd.progress();
    hubs[0].kill();
    crowd.progress();
    let moved =
        eventually("the mux has moved", || cluster.server(&hubs[1], "snc/web1").filter(|it| it.hub.as_str() != "h1"));
    let second = hubs.iter_mut().find(|hub| hub.name == moved.hub.as_str()).unwrap();
    second.pause();
    crowd.progress();
    second.resume();
    crowd.finish();

    snc.restart();
    assert_eq!(Mid::new(&snc).get(FORUM), "page");
}

#[test]
fn a_frozen_mux_wakes_without_its_stale_copy() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs(LEASE);
    let (mut snc, vic) = (cluster.mux("snc/web1", &hub, ""), cluster.mux("vic/adm1", &hub, ""));
    let (old, mut mid) = (Origin::of(&vic, "old", 600), Mid::new(&snc));
    mid.warm(FORUM);
    snc.pause();
    drop(old);
    let _new = Origin::of(&vic, "new", 600);
    Mid::new(&vic).clean("MiniForum 1004");
    mid.begin(request("object", FORUM));
    snc.resume();
    assert_eq!(text(&mid.receive()), "new");
}

#[test]
fn a_missing_hub_is_shown_and_holds_up_flushes_until_it_is_forgotten() {
    let cluster = Cluster::new();
    let [h1, mut h2] = cluster.hubs(LEASE);
    let mux = cluster.mux("vic/adm1", &h1, "");
    std::fs::create_dir(cluster.path("site")).unwrap();
    h2.kill();
    until("h2 is shown as missing", || cluster.control(&h1, "topology").ok().contains("h2 is missing"));
    let arguments = format!("--socket {} serve --dir site --log-level debug", mux.address);
    let serve = cluster.spawn("serve", cluster.command("imipctl", &arguments));
    cluster.control(&h1, "flush").fails(1, "not confirmed: h2");
    let clean = Message::new(Kind::CacheClean).with("key", "a");
    assert_eq!(Mid::new(&mux).call(clean).fields.get("unreached"), Some("h2"));
    serve.await_log("will be sent again");

    cluster.control(&h1, "forget h1").fails(1, "h1");
    cluster.control(&h1, "forget h9").fails(1, "h9");
    cluster.control(&h1, "forget h2").ok();
    cluster.control(&mux, "flush").ok();
    assert!(!cluster.control(&h1, "topology").ok().contains("h2"));
    serve.await_log("cleaned pattern=");
}
