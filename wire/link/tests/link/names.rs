//! Names, against a DNS server on loopback.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use imip_link::{NetworkListener, Resolver};
use imip_wire::Address;
use imip_wire::machine::{DialError, Peer};

use crate::rig::{Authority, block_on, hub};

struct NameServer {
    resolver: Resolver,
    zone: Arc<Mutex<Vec<Record>>>,
}

impl NameServer {
    /// Queries of the `ignored` types get no answer at all.
    fn start(ignored: &'static [RecordType]) -> Self {
        let (socket, zone) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(Vec::<Record>::new())));
        let server = Self { resolver: Resolver::asking(socket.local_addr().unwrap()), zone: zone.clone() };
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

    fn resolve(&self, address: &str) -> Result<String, DialError> {
        let sockets = block_on(self.resolver.resolve(&address.parse().unwrap()))?;
        Ok(sockets.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(" "))
    }
}

#[test]
fn addresses_come_in_a_fixed_order_and_are_never_remembered() {
    let dns = NameServer::start(&[]);
    assert!(dns.resolve("hubs.test").unwrap_err().to_string().contains("hubs.test: it has no address"));
    ["::1", "127.0.0.3", "127.0.0.2"].iter().for_each(|ip| dns.add_ip("hubs.test", ip));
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
    for (priority, weight, target, port) in
        [(2, 9, "a.test", 3), (1, 1, "a.test", 2), (1, 5, "b.test", 1), (0, 0, "gone.test", 4)]
    {
        dns.add_service("_imip._udp.hubs.test", priority, weight, target, port);
    }
    assert_eq!(dns.resolve("hubs.test").unwrap(), "127.0.0.2:1 127.0.0.1:2 127.0.0.1:3");
    assert_eq!(dns.resolve("_imip._udp.hubs.test"), dns.resolve("hubs.test"));
    assert_eq!(dns.resolve("hubs.test:7").unwrap(), "127.0.0.9:7");
}

#[test]
fn a_name_server_that_drops_some_queries_hides_no_other_answer() {
    let dns = NameServer::start(&[RecordType::AAAA, RecordType::SRV]);
    dns.add_ip("hubs.test", "127.0.0.2");
    assert_eq!(dns.resolve("hubs.test").unwrap(), "127.0.0.2:2345");
}

#[test]
fn literals_and_localhost_need_no_name_server() {
    let dns = NameServer::start(&[RecordType::A, RecordType::AAAA, RecordType::SRV]);
    assert_eq!(dns.resolve("localhost").unwrap(), "127.0.0.1:2345 [::1]:2345");
    assert_eq!(dns.resolve("[::1]:7").unwrap(), "[::1]:7");
    assert!(dns.resolve("hubs.test").unwrap_err().to_string().contains("does not answer"));
}

#[test]
fn a_dial_passes_over_itself_and_the_silent_to_the_hub_that_answers() {
    let (authority, dns) = (Authority::new(), NameServer::start(&[]));
    let near = authority.node(&hub("h1"), |config| config.resolver = dns.resolver);
    let (silent, far) =
        (NetworkListener::bind("127.0.0.1:0".parse().unwrap()).unwrap(), authority.node(&hub("h2"), |_| ()));
    let name: Address = "hubs.test".parse().unwrap();
    dns.add_ip("all.test", "127.0.0.1");
    let list = |priority, hub: SocketAddr| dns.add_service("_imip._udp.hubs.test", priority, 0, "all.test", hub.port());

    list(1, near.address);
    assert_eq!(near.dial(name.clone()), Err(DialError::Itself));
    // A sibling that is down must not be taken for there being none.
    list(2, silent.address());
    assert!(
        matches!(near.dial(name.clone()), Err(DialError::Failed(why)) if why.contains(&silent.address().to_string()))
    );
    list(3, far.address);
    assert!(matches!(near.dial(name), Ok((_, Peer::Remote { identity, .. })) if identity == hub("h2")));
}
