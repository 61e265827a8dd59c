//! Names, against a DNS server on loopback and a table in place of the system's resolver.

use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, mpsc};

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use imip_link::{NetworkListener, Order, Resolver};
use imip_wire::Address;
use imip_wire::machine::{Action, DialError, DialId, Event, Peer};

use crate::rig::{Authority, Node, block_on, echo, hub, mux};

struct NameServer {
    address: SocketAddr,
    zone: Arc<Mutex<Vec<Record>>>,
}

impl NameServer {
    /// Queries of the `ignored` types get no answer at all.
    fn start(ignored: &'static [RecordType]) -> Self {
        let (socket, zone) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(Vec::<Record>::new())));
        let server = Self { address: socket.local_addr().unwrap(), zone: zone.clone() };
        std::thread::spawn(move || {
            let mut packet = [0; 1500];
            while let Ok((length, client)) = socket.recv_from(&mut packet) {
                let request = Message::from_vec(&packet[..length]).unwrap();
                let (query, zone) = (request.queries[0].clone(), zone.lock().unwrap());
                let named: Vec<_> = zone.iter().filter(|record| record.name == *query.name()).collect();
                let mut response = Message::response(request.metadata.id, request.metadata.op_code);
                if named.is_empty() {
                    response.metadata.response_code = ResponseCode::NXDomain;
                }
                response.add_answers(named.into_iter().filter(|one| one.record_type() == query.query_type()).cloned());
                if !ignored.contains(&query.query_type()) {
                    socket.send_to(&response.add_query(query).to_vec().unwrap(), client).unwrap();
                }
            }
        });
        server
    }

    fn add(&self, name: &str, data: RData) {
        self.zone.lock().unwrap().push(Record::from_rdata(Name::from_ascii(format!("{name}.")).unwrap(), 3600, data));
    }

    fn add_ip(&self, name: &str, ip: &str) {
        self.add(name, ip.parse::<std::net::IpAddr>().unwrap().into());
    }

    fn add_service(&self, name: &str, priority: u16, weight: u16, target: &str, port: u16) {
        self.add(name, RData::SRV(SRV::new(priority, weight, port, Name::from_ascii(format!("{target}.")).unwrap())));
    }

    /// Lists a hub on loopback as an SRV target of `hubs.test`.
    fn add_hub(&self, priority: u16, hub: SocketAddr) {
        self.add_service("_imip._udp.hubs.test", priority, 0, "localhost", hub.port());
    }

    /// A lookup of `hangs.test` never ends.
    fn resolver(&self) -> Resolver {
        let zone = self.zone.clone();
        Resolver::with_sources(self.address, move |host, port| {
            let name = Name::from_ascii(format!("{}.", host.trim_end_matches('.'))).unwrap();
            while host.starts_with("hangs.test") {
                std::thread::park();
            }
            let zone = zone.lock().unwrap();
            let addresses = zone.iter().filter(|record| record.name == name).filter_map(|record| record.data.ip_addr());
            Ok(addresses.map(|ip| (ip, port).into()).collect())
        })
    }

    fn resolve(&self, address: &str) -> Result<String, DialError> {
        let resolved = block_on(self.resolver().resolve(&address.parse().unwrap(), Order::Fixed))?;
        Ok(resolved.sockets.iter().map(SocketAddr::to_string).chain(resolved.missing).collect::<Vec<_>>().join(" "))
    }
}

fn hubs() -> Address {
    "hubs.test".parse().unwrap()
}

/// The name of the hub that a dial of `hubs.test` reaches.
fn reached(node: &Node) -> String {
    match node.dial(hubs()) {
        Ok((_, Peer::Remote { identity, .. })) => identity.to_string(),
        other => panic!("expected a hub, not {other:?}"),
    }
}

#[test]
fn addresses_come_in_a_fixed_order_and_are_never_remembered() {
    let dns = NameServer::start(&[]);
    assert!(dns.resolve("hubs.test").unwrap_err().to_string().contains("hubs.test: it has no address"));
    ["::1", "127.0.0.3", "127.0.0.2", "::ffff:127.0.0.2"].iter().for_each(|ip| dns.add_ip("hubs.test", ip));
    assert_eq!(dns.resolve("hubs.test").unwrap(), "127.0.0.2:2345 127.0.0.3:2345 [::1]:2345");
    dns.add_ip("hubs.test", "127.0.0.1");
    assert_eq!(dns.resolve("Hubs.test.:7").unwrap(), "127.0.0.1:7 127.0.0.2:7 127.0.0.3:7 [::1]:7");
}

#[test]
fn srv_records_count_unless_a_port_is_given() {
    let dns = NameServer::start(&[]);
    for (name, ip) in [("hubs.test", "127.0.0.9"), ("a.test", "127.0.0.1"), ("b.test", "127.0.0.2")] {
        dns.add_ip(name, ip);
    }
    for (priority, weight, target, port) in [(2, 9, "a.test", 3), (1, 1, "a.test", 2), (1, 5, "b.test", 1)] {
        dns.add_service("_imip._udp.hubs.test", priority, weight, target, port);
    }
    assert_eq!(dns.resolve("hubs.test").unwrap(), "127.0.0.2:1 127.0.0.1:2 127.0.0.1:3");
    assert_eq!(dns.resolve("_imip._udp.hubs.test"), dns.resolve("hubs.test"));
    assert_eq!(dns.resolve("hubs.test:7").unwrap(), "127.0.0.9:7");
}

#[test]
fn a_name_server_that_drops_srv_queries_hides_no_address() {
    let dns = NameServer::start(&[RecordType::SRV]);
    dns.add_ip("hubs.test", "127.0.0.2");
    assert_eq!(dns.resolve("hubs.test").unwrap(), "127.0.0.2:2345");
    assert_eq!(dns.resolve("localhost").unwrap(), "127.0.0.1:2345 [::1]:2345");
    assert_eq!(dns.resolve("[::1]:7").unwrap(), "[::1]:7");
}

#[test]
fn a_dial_passes_over_itself_and_the_silent_to_the_hub_that_answers() {
    let (authority, dns) = (Authority::new(), NameServer::start(&[]));
    let near = authority.node(&hub("h1"), |config| config.resolver = dns.resolver());
    let (silent, far) =
        (NetworkListener::bind("127.0.0.1:0".parse().unwrap()).unwrap(), authority.node(&hub("h2"), |_| ()));

    dns.add_hub(1, near.address);
    assert_eq!(near.dial(hubs()), Err(DialError::Itself));
    // A sibling that is down must not be taken for there being none.
    dns.add_hub(2, silent.address());
    assert!(matches!(near.dial(hubs()), Err(DialError::Failed(why)) if why.contains(&silent.address().to_string())));
    dns.add_hub(3, far.address);
    assert_eq!(reached(&near), "hub h2");
}

#[test]
fn a_hub_is_not_told_that_it_is_alone_while_an_srv_target_is_unknown() {
    for (target, cause) in [("pending.test", "has no address"), ("hangs.test", "does not answer")] {
        let dns = NameServer::start(&[]);
        let node = Authority::new().node(&hub("h1"), |config| config.resolver = dns.resolver());
        dns.add_hub(0, node.address);
        dns.add_service("_imip._udp.hubs.test", 0, 0, target, 1);
        let error = node.dial(hubs()).unwrap_err();
        assert!(matches!(&error, DialError::Failed(why) if why.contains(target) && why.contains(cause)), "{error}");
    }
}

#[test]
fn a_names_own_address_is_not_all_that_it_stands_for_while_its_srv_targets_are_unknown() {
    let dns = NameServer::start(&[]);
    dns.add_service("_imip._udp.hubs.test", 0, 0, "pending.test", 1);
    assert!(dns.resolve("hubs.test").unwrap_err().to_string().contains("SRV target pending.test"));
    dns.add_ip("hubs.test", "127.0.0.2");
    assert!(dns.resolve("hubs.test").unwrap().starts_with("127.0.0.2:2345 the SRV target pending.test"));
}

#[test]
fn repeated_dials_reach_each_hub_behind_a_name() {
    let (authority, dns) = (Authority::new(), NameServer::start(&[]));
    let others = ["h1", "h2", "h3"].map(|name| authority.node(&hub(name), |_| ()));
    (0..).zip(&others).for_each(|(priority, other)| dns.add_hub(priority, other.address));
    for identity in [hub("h4"), mux("vic/adm1")] {
        let (node, mut seen) = (authority.node(&identity, |config| config.resolver = dns.resolver()), BTreeSet::new());
        // On a busy machine the second hub can answer before the first, so a few dials are to spare.
        assert!((0..10).any(|_| seen.insert(reached(&node)) && seen.len() == others.len()), "{seen:?}");
    }
}

#[test]
fn a_lookup_that_hangs_holds_up_neither_requests_nor_the_exit() {
    let (dns, (entered, has_entered)) = (NameServer::start(&[]), mpsc::channel());
    let hangs = move |_: &str, _| loop {
        let _ = entered.send(());
        std::thread::park();
    };
    let mut node =
        Authority::new().node(&mux("vic/adm1"), |config| config.resolver = Resolver::with_sources(dns.address, hangs));
    node.act([Action::Dial(DialId(1), "hubs.test:7".parse().unwrap())]);
    has_entered.recv().unwrap();
    assert_eq!(node.mid().0.call(echo(1, 1)).answers(), Some(1));
    node.stop();
    assert!(!node.events.try_iter().any(|event| matches!(event, Event::DialFailed(..))));
}
