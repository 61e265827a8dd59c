//! Whom a handshake lets in, and what it tells those whom it does not.

use std::fs;
use std::io::{Read, Write};
use std::sync::{Mutex, Once};
use std::time::Duration;

use imip_link::ca::DEFAULT_VALIDITY;
use imip_link::{Credentials, SetupError};
use imip_wire::Identity;

use crate::rig::{Authority, Node, TRANSPORTS, echo, hub, mux, until};
use crate::transports::plain_tls;

/// What every node of this process has logged since [`capture_log`].
static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct LogWriter;

impl Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LOG.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

fn capture_log() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| tracing_subscriber::fmt().with_writer(|| LogWriter).with_ansi(false).init());
}

fn times_logged(text: &str) -> usize {
    String::from_utf8_lossy(&LOG.lock().unwrap()).matches(text).count()
}

fn assert_refused(near: &Node, far: &Node, dialler_hears: &str, acceptor_logs: &str) {
    capture_log();
    for _ in 0..3 {
        let error = near.dial(far.address).unwrap_err().to_string();
        assert!(error.contains(dialler_hears), "{error}");
    }
    until(&format!("the acceptor logs {acceptor_logs:?}"), || times_logged(acceptor_logs) > 0);
    assert_eq!(times_logged(acceptor_logs), 1);
    assert!(far.events.try_recv().is_err(), "the machine heard of a refused peer");
}

/// Credentials that were good when they were loaded.
fn soon_expired(authority: &Authority, identity: &Identity) -> Credentials {
    let mut attempts = (1..).map(|seconds| {
        let folder = authority.root.path().join(format!("{identity} {seconds}").replace('/', " "));
        authority.ca.issue(identity, &folder, Duration::from_secs(seconds)).unwrap();
        Credentials::load(folder)
    });
    attempts.find_map(Result::ok).unwrap()
}

#[test]
fn an_expired_certificate_is_named_at_both_ends() {
    let authority = Authority::new();
    let cases = TRANSPORTS.map(|transport| {
        let identities = [mux(&format!("expired/{transport}")), hub(&format!("expired-{transport}"))];
        (transport, identities.map(|identity| soon_expired(&authority, &identity)))
    });
    for (transport, [old_mux, old_hub]) in cases {
        let expiry = old_mux.expires().max(old_hub.expires()).unix_seconds();
        until("both have expired", || imip_link::now().wall.since_epoch().as_secs() as i64 > expiry);
        let (mux_name, hub_name) = (old_mux.identity().clone(), old_hub.identity().clone());
        let near = Node::start(old_mux, |config| config.transport = Some(transport));
        let far = authority.node(&hub("h1"), |_| ());
        assert_refused(&near, &far, "it has expired", &format!("({mux_name}) expired on"));
        let logged = format!("refuses our certificate ({hub_name}): it has expired");
        assert_refused(&near, &Node::start(old_hub, |_| ()), &format!("({hub_name}) expired on"), &logged);
    }
}

#[test]
fn a_foreign_ca_is_named_at_both_ends() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    for transport in TRANSPORTS {
        let (hub_name, mux_name) = (hub(&format!("foreign-{transport}")), mux(&format!("foreign/{transport}")));
        let (far, folder) = (ours.node(&hub_name, |_| ()), theirs.issue(&mux_name, &transport.to_string()));
        let near = Node::start(Credentials::load(&folder).unwrap(), |config| config.transport = Some(transport));
        assert_refused(&near, &far, "was issued by another CA", &format!("({hub_name}): it is from another CA"));

        // Trusting the hub's CA does not make the hub trust ours.
        let both = [&ours, &theirs].map(|authority| fs::read(authority.root.path().join("deep/ca/ca.pem")).unwrap());
        fs::write(folder.join("ca.pem"), both.concat()).unwrap();
        near.handle.set_credentials(Credentials::load(&folder).unwrap()).unwrap();
        assert_refused(&near, &far, "it is from another CA", &format!("({mux_name}) was issued by another CA"));
    }
}

#[test]
fn a_dialler_accepts_only_a_hub() {
    let authority = Authority::new();
    for transport in TRANSPORTS {
        let name = mux(&format!("listening/{transport}"));
        let near = authority.node(&hub("h1"), |config| config.transport = Some(transport));
        let far = authority.node(&name, |_| ());
        assert_refused(&near, &far, &format!("({name}) is not a hub's"), &format!("({name}): it is not a hub's"));
    }
}

#[test]
fn a_peer_without_a_certificate_is_refused() {
    capture_log();
    let far = Authority::new().node(&hub("h1"), |_| ());
    let error = plain_tls(far.address, None).stream().read(&mut [0]).unwrap_err();
    assert!(error.to_string().contains("CertificateRequired"), "{error}");
    until("the hub logs why", || times_logged("the peer has no certificate") > 0);
    assert!(far.events.try_recv().is_err());
}

#[test]
fn a_reload_closes_the_links_of_revoked_peers_and_no_others() {
    let authority = Authority::new();
    for transport in TRANSPORTS {
        let (folder, name) = (authority.issue(&hub("h1"), &transport.to_string()), mux(&format!("stolen/{transport}")));
        let far = Node::start(Credentials::load(&folder).unwrap(), |_| ());
        let [stolen, honest] =
            [&name, &mux("vic/adm1")].map(|name| authority.node(name, |config| config.transport = Some(transport)));
        let ((_, stolen_link), (honest_link, _)) = (stolen.link_to(&far), honest.link_to(&far));

        authority.ca.revoke(&name).unwrap();
        authority.ca.renew(&folder, DEFAULT_VALIDITY).unwrap();
        far.handle.set_credentials(Credentials::load(&folder).unwrap()).unwrap();
        assert_eq!(far.closed(), (stolen_link, "the peer's certificate has been revoked".to_owned()));
        stolen.closed();
        assert_refused(&stolen, &far, "it has been revoked", &format!("({name}) has been revoked"));
        honest.send(honest_link, [echo(1, 1)]);
        assert_eq!(honest.received().answers(), Some(1));
    }
}

#[test]
fn a_reload_cannot_change_the_name() {
    let authority = Authority::new();
    let node = authority.node(&hub("h1"), |_| ());
    let refused = node.handle.set_credentials(authority.credentials(&hub("h2")));
    assert!(matches!(refused, Err(SetupError::IdentityChanged { .. })));
    assert_eq!(node.handle.credentials().identity(), &hub("h1"));
}
