//! The Rust client against real daemons.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use imip_client::{Client, Code, Error, Link, Offer, Pattern, Request, Response, blocking};

use crate::harness::{Cluster, FORUM, until};

#[test]
fn a_blocking_client_requests_is_served_from_a_cache_and_cleans() {
    let cluster = Cluster::new();
    let [near, far] = cluster.hubs("");
    let (snc, vic) = (cluster.mux("snc/web1", &near, ""), cluster.mux("vic/adm1", &far, ""));
    let (origin, client) =
        (blocking::Client::connect(&vic.address).unwrap(), blocking::Client::connect(&snc.address).unwrap());
    assert_eq!(client.server().to_string(), "snc/web1");
    let (requests, edition) = (origin.incoming(Offer::new(2)).unwrap(), Arc::new(AtomicUsize::new(1)));
    let served = edition.clone();
    let serving = std::thread::spawn(move || {
        requests.serve(|request| match request.identifier() {
            FORUM => {
                let page = format!("{} for {}", served.load(Ordering::SeqCst), request.from().unwrap());
                Ok(Response::new(page).cache_for(Duration::from_secs(600)))
            }
            _ => Err(Code(404).because("no such page").into()),
        });
    });

    until("it is cached", || client.request(Request::object(FORUM)).is_ok_and(|page| page.cache_hit().is_some()));
    edition.store(2, Ordering::SeqCst);
    origin.clean(Pattern::from_key("MiniForum 1004")).unwrap();
    assert_eq!(client.request(Request::object(FORUM)).unwrap().body(), "2 for snc/web1");
    assert_eq!(client.request(Request::object("vic moeps other")).unwrap_err().code(), Some(Code(404)));
    assert_eq!(client.request(Request::object("nowhere a b")).unwrap_err().code(), Some(Code::NO_DESTINATION));
    origin.close();
    serving.join().unwrap();
}

#[tokio::test]
async fn a_clean_that_misses_a_hub_is_an_error() {
    let cluster = Cluster::new();
    let [near, mut far] = cluster.hubs("");
    let mux = cluster.mux("snc/web1", &near, "");
    far.kill();
    let outcome = Client::connect(&mux.address).await.unwrap().clean(Pattern::everything()).await;
    assert!(matches!(&outcome, Err(Error::Unconfirmed { unreached }) if unreached == &["h2"]), "{outcome:?}");
}

#[tokio::test]
async fn a_mid_can_ask_itself_more_than_the_mux_reads_at_once() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    let client = Client::connect(&mux.address).await.unwrap();
    let requests = client.incoming(Offer::new(16).with_types(["echo"])).await.unwrap();
    tokio::spawn(requests.serve(async |request| Ok(Response::new(request.body().clone()))));
    let mut calls = Vec::new();
    for number in 0..3000 {
        calls.push(client.begin_request(Request::new("echo", "vic").with_body(number.to_string())).await.unwrap());
    }
    for (number, call) in calls.into_iter().enumerate() {
        assert_eq!(*call.await.unwrap().body(), number.to_string());
    }
}

#[tokio::test]
async fn after_a_crash_of_the_mux_reads_are_repeated_and_writes_are_not() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mut mux = cluster.mux("vic/adm1", &hub, "");
    let client = Client::connect(&mux.address).await.unwrap();
    let mut requests = client.incoming(Offer::new(8).with_types(["object", "transfer"])).await.unwrap();
    let read = client.begin_request(Request::object(FORUM).with_server("adm1")).await.unwrap();
    let write = client.begin_request(Request::new("transfer", "vic").with_server("adm1")).await.unwrap();
    let _in_hand = (requests.next().await, requests.next().await);

    mux.restart();
    assert_eq!(write.await.unwrap_err().code(), Some(Code::LOST));
    let again = requests.next().await.unwrap();
    assert_eq!(again.kind(), "object");
    again.respond(Response::new("page"));
    assert_eq!(read.await.unwrap().body(), "page");
    assert!(matches!(client.link(), Link::Up { number: 2.., .. }));
}

#[test]
fn an_orderly_restart_of_the_askers_mux_neither_loses_nor_repeats_a_write() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let (mut snc, vic) = (cluster.mux("snc/web1", &hub, ""), cluster.mux("vic/adm1", &hub, ""));
    let (origin, client) =
        (blocking::Client::connect(&vic.address).unwrap(), blocking::Client::connect(&snc.address).unwrap());
    let requests = origin.incoming(Offer::new(8).with_types(["count"])).unwrap();
    let (carried_out, restarts) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let count = || {
        let ask = || client.request(Request::new("count", "vic").with_body("1"));
        std::iter::repeat_with(ask)
            .take_while(|it| it.is_err() || restarts.load(Ordering::SeqCst) < 2)
            .try_fold(1, |sum, it| it.map(|_| sum + 1))
    };
    let answered: Result<usize, Error> = std::thread::scope(|scope| {
        scope.spawn(|| requests.serve(|_| Ok(Response::new(carried_out.fetch_add(1, Ordering::SeqCst).to_string()))));
        let askers = [(); 4].map(|()| scope.spawn(count));
        for _ in 0..2 {
            let target = carried_out.load(Ordering::SeqCst) + 50;
            until("requests flow", || {
                carried_out.load(Ordering::SeqCst) > target || askers.iter().any(|it| it.is_finished())
            });
            snc.terminate();
            snc.restart();
            restarts.fetch_add(1, Ordering::SeqCst);
        }
        let answered = askers.map(|asker| asker.join().unwrap());
        origin.close();
        answered.into_iter().sum()
    });
    assert_eq!(answered.unwrap(), carried_out.into_inner());
}
