//! The real programs on hosts of their own, with faults in the network between them. Every read is audited throughout.

use imip_wire::control::NotCaching;
use imip_wire::machine::Transport;
use imip_wire::report::TopologyReport;

use crate::harness::{Audit, Cluster, Count, Network, Node, run, until};

const HUBS: [&str; 3] = ["h1", "h2", "h3"];
/// Each mux with its hub. The `vic` servers serve and write, and the `snc` servers read.
const MUXES: [(&str, &str); 5] =
    [("vic/adm1", "h1"), ("vic/adm3", "h3"), ("snc/web1", "h1"), ("snc/web2", "h2"), ("snc/web3", "h3")];

struct Site {
    audit: Audit,
    /// At web1, web2 and web3.
    hits: Vec<Count>,
    /// From adm1 and adm3.
    confirmed: Vec<Count>,
    nodes: Vec<Node>,
    cluster: Cluster,
    network: Network,
}

impl Site {
    /// Three hubs under traffic, which is served by `origins`.
    fn start(origins: &[&str]) -> Self {
        let (cluster, network) = (Cluster::new(), Network::new(&hosts()));
        let start = |name: &str, address: String, flags: String| {
            cluster.start_node(name, address, network.on(name, &cluster.node_command(name, &flags)))
        };
        let hubs = HUBS.map(|hub| {
            let address = network.ip(hub);
            start(hub, address.clone(), format!("--listen {address} --expect-hubs 3 --peer {}", network.ip("h1")))
        });
        let muxes = MUXES.map(|(mux, hub)| {
            let socket = cluster.path(format!("{}.sock", mux.replace('/', "-"))).display().to_string();
            start(mux, socket.clone(), format!("--socket {socket} --hub {}", network.ip(hub)))
        });
        let mut audit = Audit::default();
        muxes.iter().filter(|mux| origins.contains(&mux.name.as_str())).for_each(|mux| audit.serve(mux));
        let mut site = Self { audit, hits: Vec::new(), confirmed: Vec::new(), nodes: hubs.into(), cluster, network };
        for hub in HUBS {
            site.await_topology(hub, "all have joined", |report| {
                is_whole(report) && report.servers.len() == MUXES.len()
            });
        }
        site.confirmed = muxes[..2].iter().map(|mux| site.audit.write(mux)).collect();
        site.hits = muxes[2..].iter().map(|mux| site.audit.read(mux)).collect();
        site.nodes.extend(muxes);
        site.await_full_service();
        site
    }

    #[track_caller]
    fn await_topology(&self, hub: &str, what: &str, holds: impl Fn(&TopologyReport) -> bool) {
        let arguments = format!("--identity admin --hub {} topology --json", self.network.ip(hub));
        until(what, || {
            let asked = run(&mut self.network.on(hub, &self.cluster.command("imipctl", &arguments)));
            asked.status == Some(0) && holds(&serde_json::from_str(&asked.stdout).unwrap())
        });
    }

    #[track_caller]
    fn await_full_service(&self) {
        self.audit.await_more("every writer's cleans are confirmed", &self.confirmed);
        self.audit.await_more("every reader has hits", &self.hits);
    }

    #[track_caller]
    fn heal_and_finish(self) {
        self.network.heal();
        HUBS.into_iter().for_each(|hub| self.await_topology(hub, "the mesh is whole again", is_whole));
        self.await_full_service();
        self.audit.finish();
    }
}

fn hosts() -> Vec<&'static str> {
    HUBS.into_iter().chain(MUXES.map(|(mux, _)| mux)).collect()
}

fn is_whole(report: &TopologyReport) -> bool {
    report.hubs.iter().filter(|hub| hub.up && hub.caching && hub.via.is_none()).count() == HUBS.len()
}

#[test]
#[ignore = "needs root and nftables"]
fn in_a_full_split_the_majority_confirms_and_the_minority_forwards() {
    let site = Site::start(&["vic/adm1", "vic/adm3"]);
    let (minority, majority): (Vec<&str>, Vec<&str>) = hosts().into_iter().partition(|host| host.ends_with('3'));
    site.network.drop_between(&minority, &majority, "");
    site.await_topology("h3", "h3 knows", |report| report.hubs[2].not_caching == Some(NotCaching::Minority));
    site.await_topology("h1", "h3 is missed", |report| !report.hubs[2].up);
    site.audit.await_more("the majority confirms cleans", &site.confirmed[..1]);
    site.audit.await_more("the majority has hits", &site.hits[..2]);
    site.heal_and_finish();
}

#[test]
#[ignore = "needs root and nftables"]
fn the_muxes_of_a_hub_that_is_cut_off_from_the_other_hubs_move_to_those() {
    let site = Site::start(&["vic/adm1"]);
    site.network.drop_between(&["h3"], &["h1", "h2"], "");
    site.await_topology("h1", "all muxes are on this side", |report| {
        !report.hubs[2].up && report.servers.len() == MUXES.len()
    });
    site.await_full_service();
    site.heal_and_finish();
}

#[test]
#[ignore = "needs root and nftables"]
fn requests_and_cleans_go_round_a_cut_link() {
    let site = Site::start(&["vic/adm1"]);
    site.network.drop_between(&["h1"], &["h2"], "");
    site.await_topology("h2", "h1 is reached through h3", |report| {
        report.hubs[0].via.as_ref().is_some_and(|via| via.as_str() == "h3")
    });
    site.await_full_service();
    site.heal_and_finish();
}

#[test]
#[ignore = "needs root and nftables"]
fn tls_takes_over_when_udp_is_blocked() {
    let site = Site::start(&["vic/adm1"]);
    site.network.drop_between(&MUXES.map(|(mux, _)| mux), &HUBS, "ip protocol udp");
    site.await_topology("h1", "every mux is back over TLS", |report| {
        report.servers.iter().filter(|server| server.transport == Transport::Tls).count() == MUXES.len()
    });
    site.await_full_service();
    site.heal_and_finish();
}

#[test]
#[ignore = "needs root and nftables"]
fn losing_one_packet_in_twenty_fails_nothing() {
    let site = Site::start(&["vic/adm1", "vic/adm3"]);
    for host in hosts() {
        let later: Vec<&str> = hosts().into_iter().filter(|other| *other > host).collect();
        if !later.is_empty() {
            site.network.drop_between(&[host], &later, "numgen random mod 100 < 5");
        }
    }
    (0..4).for_each(|_| site.await_full_service());
    site.heal_and_finish();
}
