//! `get_or_fill`, expired copies and announced cleans, across real hubs.

use imip_wire::report::Status;
use imip_wire::{Kind, Message, WallTime};

use crate::harness::{Cluster, FORUM, LONG_LEASE, Mid, Node, Origin, request, response, text, until};

/// Two hubs, each with a mux of the deployment `vic` that holds a lease.
fn two_servers(cluster: &Cluster) -> ([Node; 2], [Node; 2]) {
    let hubs = cluster.hubs(LONG_LEASE);
    let muxes = [0, 1].map(|index| cluster.mux(&format!("vic/web{index}"), &hubs[index], ""));
    for mux in &muxes {
        until("the mux has a lease", || status(mux).not_caching.is_none());
    }
    (hubs, muxes)
}

fn status(mux: &Node) -> Status {
    serde_json::from_slice(&Mid::new(mux).call(Message::new(Kind::GetStatus)).body).unwrap()
}

fn get_or_fill(page: u32) -> Message {
    Message { kind: Kind::GetOrFill, ..request("view", &format!("vic page {page}")) }
}

#[track_caller]
fn take_turn(mid: &mut Mid, question: Message) -> Message {
    let turn = mid.call(question);
    assert_eq!(turn.kind, Kind::Fill, "{turn:?}");
    turn
}

fn fill(mid: &mut Mid, turn: Message, answer: Message) -> Message {
    mid.send(&answer.answering(turn.my_ref));
    mid.receive()
}

/// A response that has just expired.
fn expired(body: &'static str) -> Message {
    response(body, 0).with("cache_until", WallTime::new(std::time::UNIX_EPOCH.elapsed().unwrap()))
}

#[test]
fn one_server_fills_for_all_whichever_hub_is_the_home_and_a_request_never_gets_the_fill() {
    let cluster = Cluster::new();
    let (_hubs, muxes) = two_servers(&cluster);
    let [mut here, mut there] = muxes.each_ref().map(Mid::new);
    for page in 0..8 {
        let turn = take_turn(&mut here, get_or_fill(page));
        assert_eq!(there.call(get_or_fill(page).with("wait", "no")).kind, Kind::Busy);
        there.begin(get_or_fill(page));
        assert_eq!(text(&fill(&mut here, turn, response("filled", 600))), "filled");
        assert_eq!(text(&there.receive()), "filled");
    }
    let _origin = Mid::serving(&muxes[0], "view", 1).answer_with(|_| response("served", 0));
    assert_eq!(text(&here.call(request("view", "vic page 0"))), "served");
}

#[test]
fn a_waiter_gets_the_turn_when_the_holder_gives_up_or_outlasts_its_timeout() {
    let cluster = Cluster::new();
    let (_hubs, muxes) = two_servers(&cluster);
    let [mut first, mut second, mut third] = [0, 1, 1].map(|index| Mid::new(&muxes[index]));
    let turn = take_turn(&mut first, get_or_fill(1));
    second.begin(get_or_fill(1));
    assert_eq!(fill(&mut first, turn, Message::new(Kind::Busy)).kind, Kind::Busy);
    assert_eq!(second.receive().kind, Kind::Fill);
    let turn = take_turn(&mut third, get_or_fill(1).with("timeout", 0.5));
    assert_eq!(text(&fill(&mut third, turn, response("third", 600))), "third");
}

#[test]
fn a_fill_replaces_the_version_that_it_names_without_a_clean() {
    let cluster = Cluster::new();
    let (_hubs, muxes) = two_servers(&cluster);
    let [mut here, mut there] = muxes.each_ref().map(Mid::new);
    let turn = take_turn(&mut here, get_or_fill(1));
    fill(&mut here, turn, response("one", 600).with("version", 1));
    assert_eq!(text(&there.call(get_or_fill(1))), "one");
    let turn = take_turn(&mut here, get_or_fill(1).with("replaces", 1));
    fill(&mut here, turn, response("two", 600).with("version", 2));
    assert_eq!(text(&there.call(get_or_fill(1).with("replaces", 1))), "two");
}

#[test]
fn while_one_mid_renews_an_expired_fill_the_others_get_the_copy_and_so_does_it_if_it_fails() {
    let cluster = Cluster::new();
    let (_hubs, muxes) = two_servers(&cluster);
    let [mut here, mut there] = muxes.each_ref().map(Mid::new);
    let turn = take_turn(&mut here, get_or_fill(1));
    fill(&mut here, turn, expired("old").with("stale_while_revalidate", 600).with("stale_if_error", 600));
    let turn = take_turn(&mut here, get_or_fill(1));
    let copy = there.call(get_or_fill(1));
    let stand_in = fill(&mut here, turn, Message::new(Kind::Error).with("code", 503).with("message", "down"));
    for answer in [copy, stand_in] {
        assert_eq!((text(&answer).as_str(), answer.fields.get("stale")), ("old", Some("yes")));
    }
}

#[test]
fn an_announced_clean_is_run_when_its_writer_goes_and_not_when_it_has_been_settled() {
    let cluster = Cluster::new();
    let (_hubs, muxes) = two_servers(&cluster);
    let _origin = Origin::of(&muxes[0], "page", 600);
    let (mut reader, mut writer) = (Mid::new(&muxes[0]), Mid::new(&muxes[1]));
    let announce = || Message::new(Kind::AnnounceClean).with("key", "MiniForum 1004").with("timeout", 600);
    assert_eq!(writer.call(announce()).kind, Kind::Announced);
    assert_eq!(status(&muxes[1]).queues.announcements, 1);
    writer.clean("MiniForum 1004");
    assert_eq!(status(&muxes[1]).queues.announcements, 0);
    assert_eq!(writer.call(announce()).kind, Kind::Announced);
    reader.warm(FORUM);
    drop(writer);
    until("the clean has been run", || reader.ask(FORUM).fields.get("cache_hit").is_none());
}
