//! Settings, metrics, reloads and stops.

use std::fs;
use std::net::TcpStream;

use rustix::process::Signal;

use super::http::{Connection, Web};
use super::{PAGE, Proxy, Site, WRITTEN};
use crate::harness::{Cluster, own_address, run, until};

#[test]
fn a_drain_finishes_a_write_and_its_clean_and_closes_idle_connections() {
    let mut site = Site::<2>::new("--threads 2");
    site.warm("GET /list", PAGE, "old");
    let mut idle = site.proxies[0].begin("GET /list");
    idle.receive();
    let (mut writer, write) = (site.proxies[0].begin("POST /items/7"), site.web.next());
    site.proxies[0].process.signal(Signal::TERM);
    until("it takes no more", || TcpStream::connect(site.proxies[0].address).is_err());
    assert_eq!(idle.end(), 0);
    write.answer(WRITTEN, "saved");
    assert_eq!(writer.receive().cache_status(), "fwd=method; detail=invalidated");
    assert_eq!(site.proxies[0].process.wait(), Some(0));
    assert_eq!(site.through(1, "GET /list", PAGE, "new").1.body, "new");
}

#[test]
fn a_proxy_that_stops_with_cleans_that_nobody_will_send_says_so() {
    let (mut proxy, web, _cluster) = Proxy::alone("");
    let mut writer = proxy.begin("POST /");
    web.next().answer(WRITTEN, "");
    assert_eq!(writer.receive().cache_status(), "fwd=method; detail=invalidation-unconfirmed");
    proxy.process.signal(Signal::TERM);
    assert_eq!(proxy.process.wait(), Some(1));
    assert!(proxy.process.log().contains("run imipctl flush"));
}

#[test]
fn the_metrics_and_the_access_log_say_what_was_cached_and_why_not() {
    let address = own_address();
    let site = Site::<1>::new(&format!("--metrics {address} --access-log"));
    site.through(0, "GET /list", PAGE, "page");
    site.proxies[0].get("GET /list");
    site.through(0, "GET /account", "200\ncache-control: private", "mine");
    site.through(0, "POST /items/7", WRITTEN, "");
    let mut scraper = Connection::to(address);
    scraper.ask("GET /metrics");
    let metrics = scraper.receive().body;
    let outcomes = ["hit", "miss", "pass", "write"].map(|outcome| format!("requests_total{{outcome=\"{outcome}\"}}"));
    let others = ["not_stored_total{reason=\"private\"}", "cleans_total{outcome=\"confirmed\"}", "mux_up"];
    for series in outcomes.iter().map(String::as_str).chain(others) {
        assert!(metrics.contains(&format!("\nimip_proxy_{series} 1\n")), "{series} in {metrics}");
    }
    site.proxies[0].process.await_log("detail=private");
}

#[test]
fn a_reload_switches_the_origin_under_an_open_connection() {
    let (cluster, blue, green) = (Cluster::new(), Web::new(), Web::new());
    let configure =
        |url: String| fs::write(cluster.path("proxy.toml"), format!("socket = 'none'\norigin = '{url}'")).unwrap();
    configure(blue.url());
    let mut proxy = Proxy::start(&cluster, "--config proxy.toml");
    let mut browser = proxy.begin("GET /");
    configure("nonsense".into());
    assert!(proxy.process.reload().contains("cannot reload"));
    blue.next().answer("200", "blue");
    configure(green.url());
    assert!(proxy.process.reload().contains("reloaded"));
    assert_eq!(browser.receive().body, "blue");
    browser.ask("GET /");
    green.next().answer("200", "green");
    assert_eq!(browser.receive().body, "green");
}

#[test]
fn a_wrong_setting_is_explained() {
    let (cluster, address) = (Cluster::new(), own_address());
    for (flags, words) in [
        ("--origin localhost:8000", "write a URL such as"),
        ("--origin http://localhost/app", "end the URL after its host"),
        ("--origin http://localhost --listen 127.0.0.1", "and a port"),
        ("--origin http://localhost --purge-from localhost", "an address or a network"),
    ] {
        run(&mut cluster.command("mi_proxy", &format!("--socket none {flags}"))).fails(2, words);
    }
    run(&mut cluster.command("mi_proxy", &format!("--socket none --origin http://{address} --listen {address}")))
        .fails(2, "the proxy's own address");
}

#[test]
fn imipctl_up_gives_a_cached_site() {
    let (cluster, web, address) = (Cluster::new(), Web::new(), own_address());
    let command = cluster.command("imipctl", &format!("up --origin {} --listen {address}", web.url()));
    let mut up = Proxy { address, process: cluster.spawn("up", command) };
    up.process.await_log(&format!("site: http://{address}/"));
    until("the page is cached", || {
        let mut browser = up.begin("GET /");
        until("it is answered", || {
            web.poll().map(|asked| asked.answer(PAGE, "page"));
            browser.has_input()
        });
        browser.receive().cache_status() == "hit"
    });
    up.process.terminate();
}
