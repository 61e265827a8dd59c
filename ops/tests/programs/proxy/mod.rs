//! `mi_proxy` between browsers, an origin and real daemons. `.ci/checks/http-proxy` runs the public caching suite, and
//! tries HTTP/2 and an `https` origin.

mod caching;
mod forwarding;
mod http;
mod inspecting;
mod operating;
mod promise;

use std::net::SocketAddr;

use self::http::{Connection, Received, Web};
use crate::harness::{Cluster, LONG_LEASE, Node, Process, eventually, own_address};

/// The head of a page that is cached for longer than any test takes.
const PAGE: &str = "200\ncache-control: max-age=600\ncache-groups: \"item 7\", \"lists\"";
/// The head of a write's response that invalidates [`PAGE`].
const WRITTEN: &str = "200\ncache-group-invalidation: \"item 7\"";

/// An origin, a hub, and `N` servers that each have a mux and a proxy.
struct Site<const N: usize> {
    proxies: [Proxy; N],
    muxes: [Node; N],
    hub: Node,
    web: Web,
    cluster: Cluster,
}

struct Proxy {
    address: SocketAddr,
    process: Process,
}

impl<const N: usize> Site<N> {
    fn new(flags: &str) -> Self {
        let (cluster, web) = (Cluster::new(), Web::new());
        let [hub] = cluster.hubs(LONG_LEASE);
        let muxes: [Node; N] = std::array::from_fn(|index| cluster.mux(&format!("snc/web{index}"), &hub, ""));
        cluster.await_topology(&hub, "every mux caches", |report| report.servers.iter().all(|server| server.caching));
        let proxies = muxes.each_ref().map(|mux| {
            // Only a test that is about it waits this timeout out.
            let flags = format!("--socket {} --origin {} --coalesce-timeout 30 {flags}", mux.address, web.url());
            let proxy = Proxy::start(&cluster, &flags);
            proxy.process.await_log("connected to the mux");
            proxy
        });
        Self { proxies, muxes, hub, web, cluster }
    }

    /// Makes a request that must reach the origin, which answers so. Gives what the origin and the browser got.
    #[track_caller]
    fn through(&self, proxy: usize, request: &str, response: &str, body: &str) -> (Received, Received) {
        let mut browser = self.proxies[proxy].begin(request);
        (self.web.next().answer(response, body), browser.receive())
    }

    /// Makes a request, which the origin answers so if it is asked.
    #[track_caller]
    fn either_way(&self, proxy: usize, request: &str, response: &str, body: &str) -> Received {
        let mut browser = self.proxies[proxy].begin(request);
        eventually("the browser is answered", || {
            self.web.poll().map(|asked| asked.answer(response, body));
            browser.has_input().then(|| browser.receive())
        })
    }

    /// Repeats a request until it is a hit on each proxy, and gives the last.
    #[track_caller]
    fn warm(&self, request: &str, response: &str, body: &str) -> Received {
        let hit = |proxy| Some(self.either_way(proxy, request, response, body)).filter(|it| it.cache_status() == "hit");
        (0..N).map(|proxy| eventually("the page is cached", || hit(proxy))).reduce(|_, last| last).unwrap()
    }
}

impl Proxy {
    fn start(cluster: &Cluster, flags: &str) -> Self {
        let address = own_address();
        let command = cluster.command("mi_proxy", &format!("--listen {address} {flags}"));
        let process = cluster.spawn(&format!("proxy-{}", address.port()), command);
        process.await_log("listening");
        Self { address, process }
    }

    /// A proxy without a mux.
    fn alone(flags: &str) -> (Self, Web, Cluster) {
        let (cluster, web) = (Cluster::new(), Web::new());
        (Self::start(&cluster, &format!("--socket none --origin {} {flags}", web.url())), web, cluster)
    }

    fn begin(&self, request: &str) -> Connection {
        let mut connection = Connection::to(self.address);
        connection.ask(request);
        connection
    }

    /// Makes a request that must not reach the origin.
    #[track_caller]
    fn get(&self, request: &str) -> Received {
        self.begin(request).receive()
    }
}
