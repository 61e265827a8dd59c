//! `--metrics`, and `imipctl top`, `trace` and `doctor`.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use crate::harness::{Cluster, Crowd, FORUM, Mid, Node, Origin, PATIENCE, eventually, own_address, run, until};

/// The status code and the body.
fn http(address: SocketAddr, line: &str) -> (u16, String) {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

fn page(address: SocketAddr) -> String {
    eventually("the metrics are served", || Some(http(address, "GET /metrics")).filter(|(code, _)| *code == 200)).1
}

fn metric(address: SocketAddr, series: &str) -> Option<f64> {
    page(address).lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

/// Waits until the findings are just these, each as its check and its subjects. On a busy machine, TLS may win a race.
#[track_caller]
fn await_findings(cluster: &Cluster, node: &Node, wanted: &[&str]) {
    until(&format!("the doctor finds {wanted:?}"), || {
        let examined = cluster.control(node, "doctor --json --ignore udp-blocked");
        let verdict: Value = serde_json::from_str(&examined.stdout).unwrap();
        let findings = verdict["findings"].as_array().unwrap().iter();
        let found: Vec<_> = findings.map(|it| format!("{} {}", it["check"], it["subjects"]).replace('"', "")).collect();
        assert_eq!(
            (examined.status, &verdict["healthy"]),
            (Some(i32::from(!found.is_empty())), &found.is_empty().into())
        );
        found == wanted
    });
}

#[test]
fn metrics_count_what_happens_and_users_add_no_series() {
    let (cluster, metrics) = (Cluster::new(), own_address());
    let [hub] = cluster.hubs("");
    let (vic, snc) =
        (cluster.mux("vic/adm1", &hub, ""), cluster.mux("snc/web1", &hub, &format!("--metrics {metrics}")));
    let series = || page(metrics).lines().map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect::<Vec<_>>();
    until("the mux has a lease", || metric(metrics, r#"imip_lease_state{state="held"}"#) == Some(1.0));
    let before = series();

    let (_origin, mut mid) = (Origin::of(&vic, "page", 600), Mid::new(&snc));
    until("there is a hit", || mid.ask(FORUM).fields.get("cache_hit") == Some("snc/web1"));
    mid.ask("nowhere\"} 1");
    mid.clean("MiniForum 1004");
    for one in [
        r#"imip_requests_total{outcome="hit"}"#,
        r#"imip_requests_total{outcome="no_destination"}"#,
        r#"imip_cleans_total{outcome="confirmed"}"#,
        "imip_clean_duration_seconds_count",
        "imip_mids",
    ] {
        assert_eq!(metric(metrics, one), Some(1.0), "{one}");
    }
    assert_eq!(series(), before);
}

#[test]
fn a_mux_is_alive_without_a_hub_and_ready_with_one() {
    let (cluster, metrics) = (Cluster::new(), own_address());
    let [mut hub] = cluster.hubs("");
    let _mux = cluster.mux("vic/adm1", &hub, &format!("--metrics {metrics}"));
    until("it is ready", || http(metrics, "GET /readyz").0 == 200);
    hub.terminate();
    until("it is not ready", || http(metrics, "GET /readyz") == (503, "not ready: no hub\n".to_owned()));
    until("it is alive", || http(metrics, "GET /healthz?from=test").0 == 200);
    assert_eq!([http(metrics, "GET /").0, http(metrics, "DELETE /metrics").0], [404, 405]);
}

#[test]
fn idle_connections_are_closed_and_keep_no_scrape_out() {
    let (cluster, metrics) = (Cluster::new(), own_address());
    let [_hub] = cluster.hubs(&format!("--metrics {metrics}"));
    let mut idle: Vec<_> = (0..100).map(|_| TcpStream::connect(metrics).unwrap()).collect();
    assert_eq!(metric(metrics, "imip_hubs_reachable"), Some(1.0));
    idle[0].set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);

    let flags = format!("--listen {} --metrics {metrics}", own_address());
    run(&mut cluster.node_command("h2", &flags)).fails(1, "choose another --metrics");
}

#[test]
fn the_expiry_metric_and_the_doctor_follow_a_renewal() {
    let (cluster, metrics) = (Cluster::new(), own_address());
    cluster.imipctl("ca issue ca --mux vic/adm1 --out vic-adm1 --days 5").ok();
    let [hub] = cluster.hubs("");
    let mut mux = cluster.mux("vic/adm1", &hub, &format!("--metrics {metrics}"));
    let _mid = Mid::new(&mux);
    await_findings(&cluster, &hub, &["certificate [vic/adm1]"]);
    let expiry = || metric(metrics, "imip_certificate_expiry_timestamp_seconds").unwrap();
    let before = expiry();
    cluster.imipctl("ca renew ca vic-adm1").ok();
    mux.reload();
    await_findings(&cluster, &hub, &[]);
    assert!(expiry() > before + 700.0 * 86_400.0);
}

#[test]
fn the_doctor_follows_a_cluster_as_it_breaks_and_heals() {
    let cluster = Cluster::new();
    let [mut h1, mut h2] = cluster.hubs("--lease 0.5");
    let mux = cluster.mux("vic/adm1", &h1, "");
    await_findings(&cluster, &h2, &["no-mids [vic]"]);
    let _mid = Mid::new(&mux);
    await_findings(&cluster, &h2, &[]);
    await_findings(&cluster, &mux, &[]);

    h2.kill();
    cluster.control(&h1, "flush").fails(1, "not confirmed");
    await_findings(&cluster, &h1, &["no-majority [h1]", "missing-hub [h2]", "unconfirmed-cleans [h1]"]);
    h2.restart();
    await_findings(&cluster, &h1, &[]);

    h1.terminate();
    h2.terminate();
    await_findings(&cluster, &mux, &["no-hub [vic/adm1]"]);
    await_findings(&cluster, &h1, &["unreachable []"]);
}

#[test]
fn the_doctor_finds_two_muxes_with_one_name() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    let flags = format!("--identity vic-adm1 --state-dir twin --socket twin.sock --hub {}", hub.address);
    let (_mid, _twin) = (Mid::new(&mux), cluster.spawn("twin", cluster.command("mi_mux", &flags)));
    until("the doctor says so", || cluster.control(&hub, "doctor").stdout.contains("one mux is called vic/adm1"));
}

#[test]
fn the_doctor_finds_a_forgotten_serve_beside_the_application() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    let _workers = [(); 2].map(|()| Origin::of(&mux, "page", 0));
    await_findings(&cluster, &hub, &[]);
    let _stray =
        cluster.spawn("serve", cluster.command("imipctl", &format!("--socket {} serve --exec date", mux.address)));
    await_findings(&cluster, &hub, &["rival-programs [vic/adm1]"]);
    assert!(cluster.control(&mux, "doctor").stdout.contains("imipctl serve --exec date (process "));
}

#[test]
fn top_has_the_hit_ratio_of_a_mux_at_another_hub() {
    let cluster = Cluster::new();
    let [h1, h2] = cluster.hubs("");
    let (vic, snc) = (cluster.mux("vic/adm1", &h1, ""), cluster.mux("snc/web1", &h2, ""));
    let (_origin, mut mid, mut crowd) = (Origin::of(&vic, "page", 600), Mid::new(&snc), Crowd::default());
    crowd.add(move || drop(mid.get(FORUM)));
    until("snc/web1 has only hits and its hub is idle", || {
        let figures: Value = serde_json::from_str(&cluster.control(&h1, "top --json --interval 0.1").ok()).unwrap();
        let (server, hub) = (&figures["servers"][0], &figures["hubs"][1]);
        server["name"] == "snc/web1" && server["hit_ratio"] == 1.0 && hub["requests_per_second"] == 0.0
    });
    crowd.finish();
    cluster.control(&h1, "top").fails(2, "--json");
}

#[test]
fn trace_shows_a_chosen_request_and_its_answer_at_a_mux_and_at_a_hub() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let (vic, snc) = (cluster.mux("vic/adm1", &hub, ""), cluster.mux("snc/web1", &hub, ""));
    let (_origin, mut mid) = (Origin::of(&vic, "page", 0), Mid::new(&snc));
    mid.get(FORUM);
    let ways = [format!("--socket {}", snc.address), format!("--identity admin --hub {}", hub.address)];
    for (index, way) in ways.iter().enumerate() {
        let command = cluster.command("imipctl", &format!("{way} trace wiki --count 4 --json"));
        let mut trace = cluster.spawn(&format!("trace{index}"), command);
        trace.await_log("tracing");
        mid.get(FORUM);
        mid.get("vic moeps Wiki 7");
        assert_eq!(trace.wait(), Some(0));
        let seen: Vec<Value> = trace.log().lines().skip(1).map(|line| serde_json::from_str(line).unwrap()).collect();
        let steps: Vec<_> = seen.iter().map(|it| ["direction", "kind"].map(|key| it[key].as_str().unwrap())).collect();
        assert_eq!(steps, [["in", "request"], ["out", "request"], ["in", "response"], ["out", "response"]]);
        assert_eq!(seen[0]["fields"]["identifier"], "vic moeps Wiki 7");
    }
}
