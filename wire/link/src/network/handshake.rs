//! The part of a handshake that QUIC and TLS share: verifying the peer's certificate, and explaining a refusal.

use std::fmt::Display;
use std::io;
use std::sync::{Arc, OnceLock};

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::version::TLS13;
use rustls::{AlertDescription, CertificateError, DigitallySignedStruct, DistinguishedName, SignatureScheme};

use crate::identity::{Certificate, Credentials, Rejection, Role, provider};

/// The protocol name of a link with lanes. A TLS client that offers no ALPN gets one connection of plain messages.
pub(super) const ALPN: &[u8] = b"imip/1";

/// Why a handshake gave no link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum HandshakeError {
    /// The other end has our own key.
    Itself,
    /// One end does not accept the other's certificate, so there is no point in trying another transport.
    Refused(String),
    /// Anything else.
    Failed(String),
}

impl From<io::Error> for HandshakeError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Verifies the peer of one connection, and remembers why it refused it.
///
/// Each connection gets a TLS configuration of its own, and no session is ever resumed. So every handshake uses the
/// current credentials and revocation list.
#[derive(Debug)]
pub(super) struct PeerVerifier {
    credentials: Credentials,
    outcome: OnceLock<Result<Certificate, String>>,
}

impl PeerVerifier {
    pub(super) fn new(credentials: &Credentials) -> Arc<Self> {
        Arc::new(Self { credentials: credentials.clone(), outcome: OnceLock::new() })
    }

    pub(super) fn client_config(self: &Arc<Self>) -> io::Result<Arc<rustls::ClientConfig>> {
        let mut config = rustls::ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(self.clone())
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(self.credentials.key.clone())));
        config.alpn_protocols = vec![ALPN.to_vec()];
        config.resumption = Resumption::disabled();
        Ok(Arc::new(config))
    }

    pub(super) fn server_config(self: &Arc<Self>) -> io::Result<Arc<rustls::ServerConfig>> {
        let mut config = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .map_err(io::Error::other)?
            .with_client_cert_verifier(self.clone())
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(self.credentials.key.clone())));
        config.alpn_protocols = vec![ALPN.to_vec()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }

    /// The peer's certificate. That the peer holds its key is known only once the handshake has succeeded.
    pub(super) fn peer(&self) -> Result<Certificate, HandshakeError> {
        match self.outcome.get() {
            Some(outcome) => outcome.clone().map_err(HandshakeError::Refused),
            None => Err(HandshakeError::Refused(NO_CERTIFICATE.to_owned())),
        }
    }

    /// As [`Self::peer`], for a dialler, who may have reached itself.
    pub(super) fn other_hub(&self) -> Result<Certificate, HandshakeError> {
        let hub = self.peer()?;
        if hub.public_key == self.credentials.certificate().public_key { Err(HandshakeError::Itself) } else { Ok(hub) }
    }

    /// Why the connection failed with `error`, after the peer had sent `alert`.
    pub(super) fn explain(&self, alert: Option<AlertDescription>, error: impl Display) -> HandshakeError {
        if let Some(Err(refusal)) = self.outcome.get() {
            return HandshakeError::Refused(refusal.clone());
        }
        let complaint = match alert {
            Some(AlertDescription::CertificateExpired) => {
                "it has expired or is not yet valid; check both clocks, and renew it with `imipctl ca renew`"
            }
            Some(AlertDescription::CertificateRevoked) => "it has been revoked; get a new one with `imipctl ca issue`",
            Some(AlertDescription::UnknownCA) => "it is from another CA; issue both identities from the same CA",
            Some(AlertDescription::UnsupportedCertificate) => {
                "it is not a hub's; get one with `imipctl ca issue --hub`"
            }
            Some(AlertDescription::BadCertificate) => "it cannot be used; get a new one with `imipctl ca issue`",
            _ => return HandshakeError::Failed(error.to_string()),
        };
        HandshakeError::Refused(format!(
            "the peer refuses our certificate ({}): {complaint}",
            self.credentials.identity()
        ))
    }

    fn verify(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
        must_be_hub: bool,
    ) -> Result<(), rustls::Error> {
        let checked = self.credentials.trust.check(der, intermediates, now).and_then(|certificate| {
            let is_hub = Role::of(&certificate.identity) == Role::Hub;
            if must_be_hub && !is_hub { Err(Rejection::NotAHub) } else { Ok(certificate) }
        });
        let result = checked.as_ref().map(drop).map_err(|rejection| alert_and_fix(rejection).0.into());
        self.outcome.get_or_init(|| {
            checked.map_err(|rejection| {
                let claim = Certificate::parse(der).map(|claim| format!(" ({})", claim.identity)).unwrap_or_default();
                format!("the peer's certificate{claim} {rejection}; {}", alert_and_fix(&rejection).1)
            })
        });
        result
    }
}

pub(super) const NO_CERTIFICATE: &str = "the peer has no certificate; give it an identity from `imipctl ca issue`";

/// The error that makes rustls send the alert which [`PeerVerifier::explain`] reads at the other end, and the fix.
fn alert_and_fix(rejection: &Rejection) -> (CertificateError, &'static str) {
    match rejection {
        Rejection::Expired(_) => (CertificateError::Expired, "renew it with `imipctl ca renew`"),
        Rejection::CaExpired(_) => (CertificateError::Expired, "replace that one, in its cert.pem or in our ca.pem"),
        Rejection::NotYetValid(_) => (CertificateError::NotValidYet, "check both clocks"),
        Rejection::ForeignCa => (CertificateError::UnknownIssuer, "issue both identities from the same CA"),
        Rejection::Revoked => (CertificateError::Revoked, "it needs a new one from `imipctl ca issue`"),
        Rejection::NotAHub => (CertificateError::InvalidPurpose, "check the address"),
        Rejection::NoRole | Rejection::Unusable(_) => {
            (CertificateError::BadEncoding, "it needs a new one from `imipctl ca issue`")
        }
    }
}

/// The methods that both verifier traits have, which only check a signature against the peer's key.
macro_rules! check_signatures_as_usual {
    ($($method:ident),*) => {
        $(fn $method(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            self.credentials.trust.signature_verifier().$method(message, certificate, signature)
        })*

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.credentials.trust.signature_verifier().supported_verify_schemes()
        }
    };
}

impl ServerCertVerifier for PeerVerifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        _address: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.verify(der, intermediates, now, true).map(|()| ServerCertVerified::assertion())
    }

    check_signatures_as_usual!(verify_tls12_signature, verify_tls13_signature);
}

impl ClientCertVerifier for PeerVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        // With a hint, a client of another CA would send no certificate, and could not be told what is wrong with it.
        &[]
    }

    fn verify_client_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.verify(der, intermediates, now, false).map(|()| ClientCertVerified::assertion())
    }

    check_signatures_as_usual!(verify_tls12_signature, verify_tls13_signature);
}
