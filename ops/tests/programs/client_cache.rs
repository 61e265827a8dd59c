//! The Rust client's cache and its hits inside the process, against real daemons.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use imip_client::blocking::{Cache, Client};
use imip_client::cache::{self, Policy};
use imip_client::{Error, Found, Lookup, Options, Response};

use crate::harness::{Cluster, LONG_LEASE, Node, until};

const HOUR: Duration = Duration::from_secs(3600);

fn shop(mux: &Node) -> Cache {
    Cache::with_options("shop", Options::new(&mux.address))
}

/// The cached value of `key`, which is filled with `fresh` on a miss.
fn read(shop: &Cache, key: &str, fresh: u64) -> u64 {
    shop.get_or_set(key, HOUR, || fresh)
}

fn is_cached(shop: &Cache, key: &str, value: u64) -> bool {
    let mut is_hit = true;
    let compute = || {
        is_hit = false;
        value
    };
    shop.get_or_set(key, HOUR, compute) == value && is_hit
}

#[test]
fn a_page_goes_with_any_of_its_parts_and_other_values_stay() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let muxes = ["snc/web1", "snc/web2"].map(|name| cluster.mux(name, &hub, ""));
    let [reader, writer] = muxes.each_ref().map(shop);
    let (price, awkward) = (AtomicU64::new(0), format!("* .\r\n%é{}", "x".repeat(100_000)));
    let part = || {
        cache::tag(&awkward);
        price.load(SeqCst)
    };
    let page = || reader.namespace("pages").get_or_set("", HOUR, || reader.get_or_set(&awkward, HOUR, part));
    until("the other server has it", || is_cached(&reader, "other", 7) && is_cached(&writer, "other", 7));
    let cleans: [&dyn Fn() -> Result<_, Error>; 4] =
        [&|| writer.delete(&awkward), &|| writer.clean([&awkward]), &|| writer.changing([&awkward]).finish(), &|| {
            writer.clear()
        }];
    for clean in cleans {
        let old = page();
        assert_eq!((price.fetch_add(1, SeqCst), page(), read(&reader, "other", 7)), (old, old, 7));
        assert!(clean().unwrap().dropped > Some(0));
        assert_eq!(page(), old + 1);
    }
    assert_eq!(read(&reader, "other", 8), 8);
}

#[test]
fn readers_never_see_a_value_from_before_a_confirmed_clean() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let muxes = ["snc/web1", "snc/web2"].map(|name| cluster.mux(name, &hub, ""));
    let [reader, writer] = muxes.each_ref().map(shop);
    let (committed, confirmed, seen, is_over) =
        (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let readers = [(); 2].map(|()| {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    let least = confirmed.load(SeqCst);
                    let page =
                        reader.get_or_set("page", HOUR, || reader.get_or_set("row", HOUR, || committed.load(SeqCst)));
                    assert!(page >= least, "read {page} after {least} was confirmed");
                    seen.fetch_max(page, SeqCst);
                    std::thread::sleep(Duration::from_micros(100));
                }
            })
        });
        let writing = scope.spawn(move || readers.map(|reader| reader.join()));
        let all_confirmed = (1..=100).all(|version| {
            committed.store(version, SeqCst);
            writer.delete("row").inspect(|_| confirmed.store(version, SeqCst)).is_ok()
        });
        is_over.store(true, SeqCst);
        assert!(all_confirmed && writing.join().unwrap().iter().all(Result::is_ok));
    });
    assert!(seen.load(SeqCst) > 0);
}

#[test]
fn a_copy_is_not_served_after_a_clean_that_its_mux_has_missed() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let [mut near, far] = ["snc/web1", "snc/web2"].map(|name| cluster.mux(name, &hub, ""));
    let (reader, writer) = (Client::connect(&near.address).unwrap(), Client::connect(&far.address).unwrap());
    let lookup = Lookup::new("view", "a");
    let is_local = || reader.peek("view", "a", |_| ()).is_some();
    let faults: [fn(&mut Node); 3] = [|mux| mux.pause(), |mux| mux.kill(), |mux| mux.terminate()];
    for (index, fault) in faults.into_iter().enumerate() {
        until("the reader has a copy", || {
            if let Ok(Found::Turn(turn)) = reader.get_or_fill(lookup.clone()) {
                turn.respond(Response::new("old").cache_for(HOUR));
            }
            is_local()
        });
        fault(&mut near);
        writer.clean_with(&lookup).unwrap();
        assert!(!is_local());
        if index == 0 { near.resume() } else { near.restart() }
    }
}

#[test]
fn a_clean_while_the_mux_is_down_fails_and_is_carried_out_when_it_is_back() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let [mut near, far] = ["snc/web1", "snc/web2"].map(|name| cluster.mux(name, &hub, ""));
    let (writer, reader) = (shop(&near), shop(&far));
    until("it is cached", || is_cached(&reader, "a", 1) && is_cached(&writer, "b", 1));
    near.kill();
    assert!(matches!(writer.delete("a"), Err(Error::Undelivered { .. })));
    assert_eq!(read(&writer, "a", 2), 2);
    near.restart();
    until("the clean has arrived", || read(&reader, "a", 2) == 2);
}

#[test]
fn an_expired_value_stands_in_for_an_error_only_where_that_is_asked_for() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("snc/web1", &hub, "");
    let (shop, policy) = (shop(&mux), Policy::new(Duration::from_millis(200)).stale_if_error(HOUR));
    until("the expired value is returned", || {
        let mut has_failed = false;
        let fail = || {
            has_failed = true;
            Err("down")
        };
        let outcome = shop.try_get_or_set("a", policy.clone(), fail);
        if outcome.is_err() {
            shop.get_or_set("a", policy.clone(), || 1);
        }
        has_failed && outcome == Ok(1)
    });
    assert_eq!(shop.try_get_or_set::<u64, _>("b", HOUR, || Err("down")), Err("down"));
    assert_eq!(read(&shop, "b", 2), 2);
}

#[tokio::test]
async fn thousands_of_askers_share_one_computation_of_a_page_and_of_its_part() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("snc/web1", &hub, "");
    let warm = shop(&mux);
    tokio::task::spawn_blocking(move || until("the mux caches", || is_cached(&warm, "a", 1))).await.unwrap();
    let (shop, computed) =
        (imip_client::Cache::with_options("shop", Options::new(&mux.address)), Arc::new(AtomicU64::new(0)));
    let mut askers = tokio::task::JoinSet::new();
    for _ in 0..3000 {
        let (shop, computed) = (shop.clone(), computed.clone());
        askers.spawn(async move {
            let part = async || computed.fetch_add(1, SeqCst);
            shop.get_or_set("page", HOUR, async || shop.get_or_set("part", HOUR, part).await).await
        });
    }
    assert_eq!((askers.join_all().await, computed.load(SeqCst)), (vec![0; 3000], 1));
}

#[test]
fn a_release_that_changes_a_type_caches_beside_the_old_one_and_both_are_deleted() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs(LONG_LEASE);
    let mux = cluster.mux("snc/web1", &hub, "");
    let (old, new) = (shop(&mux), shop(&mux));
    let read_new = |fresh: &str| new.get_or_set("price", HOUR, || fresh.to_owned());
    let read_many = |fresh: &str| {
        let compute = |keys: Vec<String>| Ok::<_, ()>(keys.into_iter().map(|key| (key, fresh.to_owned())).collect());
        shop(&mux).get_many(["price"], HOUR, compute).unwrap().remove("price").unwrap()
    };
    until("the old release has it", || is_cached(&old, "price", 7));
    assert_eq!([read_new("7 EUR"), read_new("computed again"), read_many("computed again")], ["7 EUR"; 3]);
    assert!(is_cached(&old, "price", 7));
    old.delete("price").unwrap();
    assert_eq!((read(&old, "price", 8), &*read_new("8 EUR")), (8, "8 EUR"));
}
