//! NATS servers in the shape of an IMIP cluster: leaf, hub, hub, leaf, with mutual TLS between them.

use std::net::SocketAddr;

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::{NATS, Server, Site, free_address};
use crate::connection::Endpoint;
use crate::load::Target;
use crate::object::Object;
use crate::protocol::{Op, nats};
use crate::responder::Responder;

/// The block that puts a link under the certificates of [`write_certificates`].
pub const TLS: &str = r#"tls { cert_file: "cert.pem", key_file: "key.pem", ca_file: "ca.pem", timeout: 10 }"#;

/// Four running servers and a responder at the far leaf.
pub struct Chain {
    /// Where the generator goes: the near leaf.
    pub target: Target,
    /// That leaf's process.
    pub near_leaf: Server,
    _responder: Responder,
    _site: Site,
}

impl Chain {
    /// Starts them, and waits until a request gets through.
    pub fn start() -> Result<Self> {
        Self::start_in(Site::new()?, "NATS")
    }

    /// The same with Go's scheduler held to one thread in each server, which is faster for some work when the servers
    /// share a few cores.
    pub fn start_single_threaded() -> Result<Self> {
        let mut site = Site::new()?;
        site.variables.push(("GOMAXPROCS", "1".into()));
        Self::start_in(site, "NATS with GOMAXPROCS=1")
    }

    fn start_in(mut site: Site, name: &str) -> Result<Self> {
        write_certificates(&site)?;
        let routes = [free_address()?, free_address()?];
        // Compression, which leaf links have by default, only costs on loopback.
        let mut start_half = |side: &str, route: SocketAddr, other: SocketAddr| {
            let leaves = free_address()?;
            let hub = format!(
                "cluster {{ name: hubs, listen: \"{route}\", routes: [\"nats://{other}\"], {TLS} }}\n\
                 leafnodes {{ listen: \"{leaves}\", no_advertise: true, compression: off, {} }}",
                TLS.replace(" }", ", verify: true }")
            );
            start_server(&mut site, &format!("{side}-hub"), &hub)?;
            let leaf = format!("leafnodes {{ remotes: [{{ url: \"tls://{leaves}\", compression: off, {TLS} }}] }}");
            start_server(&mut site, &format!("{side}-leaf"), &leaf)
        };
        let (near_leaf, near) = start_half("near", routes[0], routes[1])?;
        let (_, far) = start_half("far", routes[1], routes[0])?;
        let responder = site.once_ready(|| Responder::start(&far, nats::Origin))?;
        let target = Target::new(name, vec![near], site.servers(), nats::Client::default);
        target.await_answer(Op::Get(Object { key: 0, bytes: 0, cacheable: false }), false)?;
        Ok(Self { target, near_leaf, _responder: responder, _site: site })
    }
}

/// Starts one server with `settings` added to its configuration, and waits until it takes clients.
pub fn start_server(site: &mut Site, name: &str, settings: &str) -> Result<(Server, Endpoint)> {
    let address = free_address()?;
    let limits = "max_payload: 17MB\nmax_pending: 512MB";
    let text = format!("server_name: \"{name}\"\nlisten: \"{address}\"\n{limits}\n{settings}\n");
    let config = site.write(&format!("{name}.conf"), &text)?;
    let server = site.start(&format!("nats-server {name}"), &NATS.locate()?, ["-c".as_ref(), config.as_os_str()])?;
    site.once_ready(|| Ok(std::net::TcpStream::connect(address)?))?;
    Ok((server, Endpoint::Tcp(address)))
}

/// Writes a CA, and one certificate for 127.0.0.1 that all the site's servers share.
pub fn write_certificates(site: &Site) -> Result<()> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "imip-load");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
    let key = KeyPair::generate()?;
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()])?.signed_by(&key, &authority)?;
    site.write("ca.pem", &authority.pem())?;
    site.write("cert.pem", &certificate.pem())?;
    site.write("key.pem", &key.serialize_pem())?;
    Ok(())
}
