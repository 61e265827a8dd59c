//! Verifies a certificate by its chain, its dates and the revocation list, and never by an address.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, RootCertStore};
use x509_parser::certificate::X509Certificate;

use super::certificate::{Certificate, CertificateId, Date, Rejection, parse_der};
use super::crypto::provider;
use super::error::IdentityError;
use super::pem::{self, Kind};
use super::revocation::RevocationList;

pub(crate) const CA_FILE: &str = "ca.pem";
pub(crate) const CRL_FILE: &str = "crl.pem";

/// Reads a node's certificate and its whole chain, which starts with that certificate, without verifying them.
pub(crate) fn read_chain(file: &Path) -> Result<(Certificate, Vec<CertificateDer<'static>>), IdentityError> {
    let damaged = |rejection: Rejection| IdentityError::Damaged(file.to_owned(), rejection.to_string());
    let chain = pem::read_all::<CertificateDer>(file, Kind::Certificate)?;
    let certificate = Certificate::parse(&chain[0]).map_err(damaged)?;
    for der in chain.iter().filter(|der| **der != chain[0]) {
        if !parse_der(der).map_err(damaged)?.is_ca() {
            let problem = "holds more than one node's certificate; keep only the one in use, and its CAs after it";
            return Err(IdentityError::Unusable(file.to_owned(), problem.to_owned()));
        }
    }
    Ok((certificate, chain))
}

/// When a certificate stops being accepted.
#[derive(Clone, Debug)]
pub(super) struct Expiry {
    pub(super) date: Date,
    /// The subject of the CA's certificate that expires then, if it is not the node's own that does.
    pub(super) ca: Option<String>,
}

impl Expiry {
    fn of_ca(certificate: &X509Certificate) -> Self {
        Self { date: Date::from_asn1(certificate.validity().not_after), ca: Some(certificate.subject().to_string()) }
    }
}

/// One certificate of `ca.pem`. Each has a verifier of its own, because a verifier neither checks the dates of a root
/// nor says at which root a chain ends.
#[derive(Debug)]
struct Root {
    /// Every role may dial, so the verifier for clients serves both ends of a link.
    verifier: Arc<dyn ClientCertVerifier>,
    expiry: Expiry,
}

/// The contents of `ca.pem` and `crl.pem`.
#[derive(Debug)]
pub(crate) struct Trust {
    /// Never empty.
    roots: Vec<Root>,
    pub(crate) revoked: RevocationList,
}

impl Trust {
    pub(crate) fn read(folder: &Path) -> Result<Self, IdentityError> {
        let file = folder.join(CA_FILE);
        let damaged = || IdentityError::Damaged(file.clone(), "does not hold a CA's certificate".to_owned());
        let certificates = pem::read_all::<CertificateDer>(&file, Kind::Certificate)?;
        let (mut roots, mut authorities) = (Vec::new(), Vec::new());
        for der in &certificates {
            let authority = parse_der(der).ok().filter(|parsed| parsed.is_ca()).ok_or_else(damaged)?;
            let mut store = RootCertStore::empty();
            store.add(der.clone()).map_err(|_| damaged())?;
            let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(store), provider()).build();
            roots.push(Root { verifier: verifier.map_err(|_| damaged())?, expiry: Expiry::of_ca(&authority) });
            authorities.push(authority);
        }
        let revoked = RevocationList::read(&folder.join(CRL_FILE), &authorities)?;
        if let Some(authority) = authorities.iter().find(|authority| revoked.contains(&CertificateId::of(authority))) {
            let problem =
                format!("holds the CA {:?}, which crl.pem revokes; take it out", authority.subject().to_string());
            return Err(IdentityError::Unusable(file, problem));
        }
        Ok(Self { roots, revoked })
    }

    /// Checks the signatures in a handshake, which do not depend on any root.
    pub(crate) fn signature_verifier(&self) -> &dyn ClientCertVerifier {
        &*self.roots[0].verifier
    }

    pub(crate) fn check(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<Certificate, Rejection> {
        let mut certificate = Certificate::parse(der)?;
        let mut rejection = Rejection::ForeignCa;
        for root in &self.roots {
            match root.verifier.verify_client_cert(der, intermediates, now) {
                Ok(_) if root.expiry.date.to_unix() < now => rejection = Rejection::CaExpired(root.expiry.date),
                Ok(_) => {
                    let ids = intermediates.iter().map(|der| parse_der(der).map(|parsed| CertificateId::of(&parsed)));
                    certificate.intermediates = ids.collect::<Result<_, _>>()?;
                    let is_revoked = self.revoked.since(&certificate).is_some();
                    return if is_revoked { Err(Rejection::Revoked) } else { Ok(certificate) };
                }
                Err(error) if rejection == Rejection::ForeignCa => rejection = explain(error, &certificate),
                Err(_) => {}
            }
        }
        Err(rejection)
    }

    /// The last moment at which a chain is accepted. Certificates that it could do without play no part, such as
    /// another CA in `ca.pem`, or an old intermediate beside its successor.
    pub(super) fn expiry(&self, certificate: &Certificate, chain: &[CertificateDer]) -> Expiry {
        let own = Expiry { date: certificate.expires, ca: None };
        let Some((der, intermediates)) = chain.split_first() else { return own };
        let parsed = intermediates.iter().filter_map(|der| parse_der(der).ok());
        let cas = parsed.map(|ca| Expiry::of_ca(&ca)).chain(self.roots.iter().map(|root| root.expiry.clone()));
        let accepted_until = |expiry: &Expiry| self.check(der, intermediates, expiry.date.to_unix()).is_ok();
        // Of equal dates the last is taken. That is the CA's, since renewing our own certificate would then not help.
        [own.clone()].into_iter().chain(cas).filter(accepted_until).max_by_key(|expiry| expiry.date).unwrap_or(own)
    }
}

fn explain(error: rustls::Error, certificate: &Certificate) -> Rejection {
    let rustls::Error::InvalidCertificate(error) = error else { return Rejection::Unusable(error.to_string()) };
    match error {
        CertificateError::ExpiredContext { not_after, .. } => match Date::from_unix(not_after) {
            date if date == certificate.expires => Rejection::Expired(date),
            date => Rejection::CaExpired(date),
        },
        CertificateError::NotValidYetContext { not_before, .. } => Rejection::NotYetValid(Date::from_unix(not_before)),
        CertificateError::UnknownIssuer | CertificateError::BadSignature => Rejection::ForeignCa,
        other => Rejection::Unusable(other.to_string()),
    }
}
