//! QUIC and TLS, and the choice between them.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::sync::{Arc, Mutex};

use imip_link::{Connection, NetworkListener};
use imip_wire::machine::{Action, DialError, Event, Peer, Transport};
use imip_wire::{Kind, Message};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::rig::{Authority, Mid, Node, TIMEOUT, TRANSPORTS, admin, block_on, echo, hub, mux};

fn transport_of(peer: &Peer) -> Transport {
    match peer {
        Peer::Remote { transport, .. } => *transport,
        Peer::Local { .. } => panic!("expected a remote peer"),
    }
}

#[test]
fn bodies_of_every_size_come_back_whole_on_one_thread_or_several() {
    let authority = Authority::new();
    for (transport, threads) in TRANSPORTS.into_iter().flat_map(|transport| [(transport, 1), (transport, 3)]) {
        let far = authority.node(&hub("h1"), |config| config.threads = threads);
        let near =
            authority.node(&mux("vic/adm1"), |config| (config.transport, config.threads) = (Some(transport), threads));
        let (link, peer) = near.dial(far.address).unwrap();
        assert_eq!(peer, Peer::Remote { identity: hub("h1"), address: far.address, transport });
        assert!(matches!(far.opened().1, Peer::Remote { identity, .. } if identity == mux("vic/adm1")));

        let sizes = [0, 1, 411, 4095, 4096, 16_383, 16_384, 65_536].repeat(20).into_iter().chain([6 << 20]);
        let requests: Vec<_> = sizes.zip(0..).map(|(size, number)| echo(number, size)).collect();
        near.send(link, requests.clone());
        let mut responses: Vec<_> = requests.iter().map(|_| near.received()).collect();
        responses.sort_by_key(Message::answers);
        assert!(responses.iter().map(|response| &response.body).eq(requests.iter().map(|request| &request.body)));
    }
}

#[test]
fn what_was_sent_before_a_close_or_an_exit_arrives_on_every_lane() {
    let authority = Authority::new();
    for (transport, exits) in TRANSPORTS.into_iter().flat_map(|transport| [(transport, false), (transport, true)]) {
        let far = authority.node(&hub("h1"), |_| ());
        let near = authority.node(&mux("vic/adm1"), |config| config.transport = Some(transport));
        let (link, far_link) = near.link_to(&far);
        let bulk = Message::new(Kind::Response).with_body(vec![1; 1 << 20]);
        let sends = [bulk, Message::new(Kind::Busy), Message::new(Kind::Goodbye)].map(|one| Action::Send(link, one));
        near.act(sends.into_iter().chain([if exits { Action::Exit } else { Action::Close(link) }]));
        assert_eq!([(); 3].map(|()| far.received().body.len()).iter().sum::<usize>(), 1 << 20);
        assert_eq!(far.closed().0, far_link);
        assert!(near.events.try_recv().is_err(), "the machine heard of a link that it had closed");
    }
}

#[test]
fn the_control_lane_passes_lanes_that_are_stuck() {
    let authority = Authority::new();
    for transport in TRANSPORTS {
        let far = authority.node(&hub("h1"), |_| ());
        let near = authority.node(&mux("vic/adm1"), |config| config.transport = Some(transport));
        let (link, far_link) = near.link_to(&far);
        far.with(move |toy, _| toy.held.insert(far_link));
        // Each lane gets more than its window and the kernel's buffers hold.
        let [small, bulk] = [15_000, 1 << 20].map(|bytes| Message::new(Kind::Response).with_body(vec![0; bytes]));
        near.send(link, std::iter::repeat_n(small, 800).chain(std::iter::repeat_n(bulk, 12)));
        for number in 0..200 {
            near.send(link, [Message::new(Kind::Ping).asking(number)]);
            assert_eq!(far.received().kind, Kind::Ping);
        }
        far.with(|toy, _| toy.held.clear());
        assert!((0..812).all(|_| far.received().kind == Kind::Response));
    }
}

/// Passes TCP on to `target`, and swallows UDP.
fn firewall(target: SocketAddr) -> (SocketAddr, UdpSocket) {
    let (listener, hole) = std::iter::repeat_with(|| TcpListener::bind("127.0.0.1:0").unwrap())
        .find_map(|listener| UdpSocket::bind(listener.local_addr().unwrap()).ok().map(|hole| (listener, hole)))
        .unwrap();
    std::thread::spawn(move || {
        for outer in listener.incoming().map(Result::unwrap) {
            let inner = TcpStream::connect(target).unwrap();
            for (mut from, mut to) in [(outer.try_clone().unwrap(), inner.try_clone().unwrap()), (inner, outer)] {
                std::thread::spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(std::net::Shutdown::Write)));
            }
        }
    });
    (hole.local_addr().unwrap(), hole)
}

#[test]
fn tls_takes_over_where_udp_does_not_pass() {
    let authority = Authority::new();
    let (far, near) = (authority.node(&hub("h1"), |_| ()), authority.node(&mux("vic/adm1"), |_| ()));
    let (address, _hole) = firewall(far.address);
    let (link, peer) = near.dial(address).unwrap();
    assert_eq!(transport_of(&peer), Transport::Tls);
    near.send(link, [echo(1, 10)]);
    assert_eq!(near.received().answers(), Some(1));
}

/// Passes UDP between one dialler and whatever `target` holds.
fn udp_relay(target: Arc<Mutex<SocketAddr>>) -> SocketAddr {
    let [outer, inner] = [(); 2].map(|()| Arc::new(UdpSocket::bind("127.0.0.1:0").unwrap()));
    let (address, dialler) = (outer.local_addr().unwrap(), Arc::new(Mutex::new(outer.local_addr().unwrap())));
    let relay =
        |from: Arc<UdpSocket>, via: Arc<UdpSocket>, to: Arc<Mutex<SocketAddr>>, sender: Option<Arc<Mutex<_>>>| {
            std::thread::spawn(move || {
                let mut packet = [0; 1 << 16];
                while let Ok((length, source)) = from.recv_from(&mut packet) {
                    sender.iter().for_each(|sender| *sender.lock().unwrap() = source);
                    let _ = via.send_to(&packet[..length], *to.lock().unwrap());
                }
            })
        };
    relay(outer.clone(), inner.clone(), target, Some(dialler.clone()));
    relay(inner, outer, dialler, None);
    address
}

#[test]
fn a_restarted_hub_resets_the_quic_connections_that_it_has_forgotten() {
    let authority = Authority::new();
    let credentials = authority.credentials(&hub("h1"));
    let [before, after] = [(); 2].map(|()| Node::start(credentials.clone(), |_| ()));
    let near = authority.node(&mux("vic/adm1"), |config| config.transport = Some(Transport::Quic));
    let target = Arc::new(Mutex::new(before.address));
    let (link, _) = near.dial(udp_relay(target.clone())).unwrap();
    *target.lock().unwrap() = after.address;
    near.send(link, [echo(1, 100)]);
    let (_, reason) = near.closed();
    assert!(reason.contains("restarted"), "{reason}");
}

#[test]
fn a_hub_that_dials_its_own_address_is_told_so() {
    let authority = Authority::new();
    for transport in [None, Some(Transport::Quic), Some(Transport::Tls)] {
        let node = authority.node(&hub("h1"), |config| config.transport = transport);
        assert_eq!(node.dial(node.address), Err(DialError::Itself));
        let by_name: imip_wire::Address = format!("localhost:{}", node.address.port()).parse().unwrap();
        assert_eq!(node.dial(by_name), Err(DialError::Itself));
    }
}

#[test]
fn a_dial_that_nobody_answers_ends_and_says_what_to_check() {
    let authority = Authority::new();
    let bound_but_not_served = NetworkListener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let error = authority.node(&mux("vic/adm1"), |_| ()).dial(bound_but_not_served.address()).unwrap_err();
    assert!(error.to_string().contains("no answer over QUIC or TLS"), "{error}");
}

#[test]
fn a_port_in_use_is_named() {
    let first = NetworkListener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let line = NetworkListener::bind(first.address()).unwrap_err().to_string();
    assert!(line.contains(&first.address().to_string()) && line.contains("--listen"), "{line}");
}

#[test]
fn both_transports_run_over_ipv6() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let authority = Authority::new();
    let listener = NetworkListener::bind("[::1]:0".parse().unwrap()).unwrap();
    let far = authority.node(&hub("h1"), |config| config.network = Some(listener));
    for transport in TRANSPORTS {
        let near = authority.node(&mux("vic/adm1"), |config| config.transport = Some(transport));
        let (link, _) = near.dial(far.address).unwrap();
        near.send(link, [echo(1, 100_000)]);
        assert_eq!(near.received().body.len(), 100_000);
    }
}

#[test]
fn connections_that_say_nothing_keep_nobody_out_and_are_closed() {
    let authority = Authority::new();
    let far = authority.node(&hub("h1"), |_| ());
    let mut silent: Vec<_> = (0..300).map(|_| TcpStream::connect(far.address).unwrap()).collect();
    let near = authority.node(&mux("vic/adm1"), |config| config.transport = Some(Transport::Tls));
    near.link_to(&far);
    for stream in &mut silent {
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}

/// A TLS client that knows nothing of lanes, with the identity in `folder` if there is one.
#[allow(deprecated, reason = "the crate under test uses ring too")]
pub(crate) fn plain_tls(address: SocketAddr, folder: Option<&Path>) -> Mid<impl Read + Write + use<>> {
    use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
    use rustls::pki_types::{ServerName, UnixTime};
    use rustls::{DigitallySignedStruct as Signed, Error, SignatureScheme};

    #[derive(Debug)]
    struct AnyServer;
    impl ServerCertVerifier for AnyServer {
        fn verify_server_cert(
            &self,
            _: &CertificateDer,
            _: &[CertificateDer],
            _: &ServerName,
            _: &[u8],
            _: UnixTime,
        ) -> Result<ServerCertVerified, Error> {
            Ok(ServerCertVerified::assertion())
        }
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &Signed,
        ) -> Result<HandshakeSignatureValid, Error> {
            Ok(HandshakeSignatureValid::assertion())
        }
        fn verify_tls13_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &Signed,
        ) -> Result<HandshakeSignatureValid, Error> {
            Ok(HandshakeSignatureValid::assertion())
        }
        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ECDSA_NISTP256_SHA256]
        }
    }

    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyServer));
    let config = match folder {
        None => builder.with_no_client_auth(),
        Some(folder) => {
            let chain = vec![CertificateDer::from_pem_file(folder.join("cert.pem")).unwrap()];
            builder.with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(folder.join("key.pem")).unwrap()).unwrap()
        }
    };
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let session = rustls::ClientConnection::new(Arc::new(config), address.ip().into()).unwrap();
    Mid::over(rustls::StreamOwned::new(session, socket))
}

#[test]
fn a_peer_without_alpn_gets_everything_in_order_on_one_connection() {
    let authority = Authority::new();
    let far = authority.node(&hub("h1"), |_| ());
    let mut old = plain_tls(far.address, Some(&authority.issue(&mux("tas/old1"), "old")));
    assert_eq!(old.call(echo(1, 10)).answers(), Some(1));
    let (link, _) = far.opened();
    let messages = [
        Message::new(Kind::Response).with_body(vec![0; 1 << 20]),
        Message::new(Kind::Busy),
        Message::new(Kind::Topology),
    ];
    far.send(link, messages.clone());
    assert!([(); 3].map(|()| old.receive().unwrap()) == messages);
    drop(old);
    assert_eq!(far.closed().0, link);
}

#[test]
fn a_connection_carries_messages_both_ways_and_closes_cleanly() {
    let authority = Authority::new();
    let (far, credentials) = (authority.node(&hub("h1"), |_| ()), authority.credentials(&admin()));
    for transport in TRANSPORTS {
        block_on(async {
            let mut connection = Connection::dial(&far.address.into(), &credentials, Some(transport)).await.unwrap();
            assert_eq!(transport_of(connection.peer()), transport);
            for (number, size) in [(1, 10), (2, 1 << 20)] {
                connection.queue(&echo(number, size));
                assert!(connection.receive().await.unwrap().body == echo(number, size).body);
            }
            connection.send(&Message::new(Kind::Goodbye)).await.unwrap();
            connection.close().await;
        });
        far.opened();
        assert_eq!(far.received().kind, Kind::Goodbye);
        assert!(matches!(far.event(), Event::Closed(..)));
    }
}
