//! SIGHUP.

use std::fs;

use crate::harness::{Cluster, Crowd, FORUM, LONG_LEASE, Mid, Origin, code, eventually, own_address, until};

#[test]
fn customers_change_under_traffic_and_the_cache_stays_warm() {
    let cluster = Cluster::new();
    let [mut hub] = cluster.hubs(LONG_LEASE);
    let settings = cluster.path("mux.toml");
    fs::write(&settings, "customer = ['moeps']").unwrap();
    let (mut vic, snc) = (cluster.mux("vic/adm1", &hub, "--config mux.toml"), cluster.mux("snc/web1", &hub, ""));
    let (_origin, mut mid) = (Origin::of(&vic, "page", 600), Mid::new(&snc));
    mid.warm(FORUM);
    assert_eq!(code(&mid.ask("vic charlton MiniForum 1")), 4);
    let (mut crowd, mut reader, mut number) = (Crowd::default(), Mid::new(&snc), 0);
    crowd.add(move || {
        number += 1;
        reader.get(&format!("vic moeps Calendar {number}"));
    });

    fs::write(&settings, "customer = ['moeps', 'charlton']").unwrap();
    assert!(vic.reload().contains("reloaded") && hub.reload().contains("reloaded"));
    until("the hub knows the new customer", || {
        cluster.server(&hub, "vic/adm1").is_some_and(|it| it.customers.len() == 2)
    });
    assert_eq!(mid.get("vic charlton MiniForum 1"), "page");
    crowd.progress();
    crowd.finish();
    assert!(mid.ask(FORUM).fields.get("cache_hit").is_some());
}

#[test]
fn a_wrong_peer_or_hub_is_mended_without_a_restart() {
    let cluster = Cluster::new();
    let [h1] = cluster.hubs("");
    let point_at = |address: &str| {
        fs::write(cluster.path("hub.toml"), format!("peer = ['{address}']")).unwrap();
        fs::write(cluster.path("mux.toml"), format!("hub = ['{address}']")).unwrap();
    };
    point_at(&own_address().to_string());
    let (mut h2, mut mux) = (cluster.node("h2", "--config hub.toml"), cluster.node("vic/adm1", "--config mux.toml"));
    point_at(&h1.address);
    assert!(h2.reload().contains("reloaded") && mux.reload().contains("reloaded"));
    cluster.await_topology(&h1, "h2 is up", |report| report.hubs.iter().filter(|hub| hub.up).count() == 2);
    eventually("the mux joins", || cluster.server(&h1, "vic/adm1"));
}

#[test]
fn a_bad_file_or_identity_changes_nothing_and_says_so() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let settings = cluster.path("mux.toml");
    fs::write(&settings, "customer = ['moeps']").unwrap();
    let mut mux = cluster.mux("vic/adm1", &hub, "--config mux.toml");
    let _origin = Origin::of(&mux, "page", 0);
    let mut refuses = |words: &str| {
        let verdict = mux.reload();
        assert!(verdict.contains("the old settings stay in force") && verdict.contains(words), "{verdict}");
    };

    fs::write(&settings, "customer = ['charlton']\nlog-levle = 'debug'").unwrap();
    refuses("line 2");
    fs::write(&settings, "customer = ['charlton']").unwrap();
    fs::rename(cluster.path("vic-adm1"), cluster.path("aside")).unwrap();
    refuses("is missing");
    cluster.imipctl("ca issue ca --mux vic/other --out vic-adm1").ok();
    refuses("a new name needs a restart");

    assert_eq!(Mid::new(&mux).get(FORUM), "page");
    assert_eq!(cluster.server(&hub, "vic/adm1").unwrap().customers, ["moeps"]);
}

#[test]
fn the_log_level_changes_and_what_cannot_is_named() {
    let cluster = Cluster::new();
    let settings = cluster.path("hub.toml");
    fs::write(&settings, "").unwrap();
    let [mut hub] = cluster.hubs("--config hub.toml");
    fs::write(&settings, "log-level = 'warn'\ncache-size = '1MiB'\nlease = 3").unwrap();
    hub.signal(rustix::process::Signal::HUP);
    hub.await_log(r#"take effect only after a restart settings="cache-size lease""#);
    hub.terminate();
    assert!(!hub.log().contains("stopped"), "{}", hub.log());
}

#[test]
fn a_line_that_repeats_is_counted_instead_at_its_own_level() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    for (script, level, words) in [("false", "WARN", "a request failed"), ("pwd>&2", "INFO", "wrote to standard")] {
        let command = cluster.command("imipctl", &format!("--socket {} serve --exec {script}", mux.address));
        let mut serve = cluster.spawn(level, command);
        serve.await_log("serving");
        let mut mid = Mid::new(&mux);
        (0..100).for_each(|_| drop(mid.ask(FORUM)));
        serve.terminate();
        let (log, summary) = (serve.log(), format!("{level} suppressed repeated log lines lines="));
        let counts = log.split(&summary).skip(1).map(|rest| rest.split(' ').next().unwrap().parse::<usize>().unwrap());
        let suppressed: usize = counts.sum();
        assert!(suppressed > 0 && suppressed + log.matches(words).count() == 100, "{log}");
    }
}

#[test]
fn customers_with_commas_are_a_list() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let _mux = cluster.mux("vic/adm1", &hub, "--customer acme,zenith");
    until("the hub knows both", || {
        cluster.server(&hub, "vic/adm1").is_some_and(|it| it.customers == ["acme", "zenith"])
    });
}
