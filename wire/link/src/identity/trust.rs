//! Judges a certificate: by its CA, its dates and the revocation list, never by an address.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, RootCertStore};
use x509_parser::certificate::X509Certificate;

use super::{CA_FILE, CRL_FILE, Certificate, Date, IdentityError, pem, provider};

/// What is wrong with a certificate. Each message continues "the certificate ...".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Rejection {
    #[error("expired on {0}")]
    Expired(Date),
    #[error("is not valid before {0}")]
    NotYetValid(Date),
    #[error("was issued by another CA")]
    ForeignCa,
    #[error("has been revoked")]
    Revoked,
    #[error("is not a hub's")]
    NotAHub,
    #[error("names no hub, mux or admin")]
    NoRole,
    #[error("cannot be used ({0})")]
    Unusable(String),
}

/// The contents of `ca.pem` and `crl.pem`.
#[derive(Debug)]
pub(crate) struct Trust {
    /// Checks chains and signatures. Every role may dial, so one verifier serves both ends of a link.
    pub(crate) verifier: Arc<dyn ClientCertVerifier>,
    pub(crate) revoked: RevocationList,
    /// When the last of the CAs expires.
    pub(crate) expires: Date,
}

impl Trust {
    pub(crate) fn read(folder: &Path) -> Result<Self, IdentityError> {
        let file = folder.join(CA_FILE);
        let damaged = || IdentityError::Damaged(file.clone(), "does not hold a CA's certificate".to_owned());
        let certificates = pem::read_all::<CertificateDer>(&file, "certificate")?;
        let (mut roots, mut authorities) = (RootCertStore::empty(), Vec::new());
        for der in &certificates {
            let parsed = x509_parser::parse_x509_certificate(der).ok().filter(|(_, parsed)| parsed.is_ca());
            authorities.push(parsed.ok_or_else(damaged)?.1);
            roots.add(der.clone()).map_err(|_| damaged())?;
        }
        let expiries = authorities.iter().map(|authority| Date::from_asn1(authority.validity().not_after));
        let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider()).build();
        Ok(Self {
            verifier: verifier.map_err(|_| damaged())?,
            expires: expiries.max().ok_or_else(damaged)?,
            revoked: RevocationList::read(&folder.join(CRL_FILE), &authorities)?,
        })
    }

    pub(crate) fn check(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<Certificate, Rejection> {
        let certificate = Certificate::parse(der)?;
        let error = match self.verifier.verify_client_cert(der, intermediates, now) {
            Ok(_) if self.revoked.since(&certificate).is_some() => return Err(Rejection::Revoked),
            Ok(_) => return Ok(certificate),
            Err(rustls::Error::InvalidCertificate(error)) => error,
            Err(other) => return Err(Rejection::Unusable(other.to_string())),
        };
        Err(match error {
            CertificateError::ExpiredContext { not_after, .. } => Rejection::Expired(Date::from_unix(not_after)),
            CertificateError::NotValidYetContext { not_before, .. } => {
                Rejection::NotYetValid(Date::from_unix(not_before))
            }
            CertificateError::UnknownIssuer | CertificateError::BadSignature => Rejection::ForeignCa,
            other => Rejection::Unusable(other.to_string()),
        })
    }
}

/// When each revoked certificate was revoked, by its issuer and serial number.
///
/// A list never goes out of date: a cluster must not stop because nobody has signed a new one.
#[derive(Debug, Default)]
pub(crate) struct RevocationList(BTreeMap<(Vec<u8>, Vec<u8>), Date>);

impl RevocationList {
    /// Reads the lists in `file`, each of which one of `authorities` must have signed. No file is an empty list.
    fn read(file: &Path, authorities: &[X509Certificate]) -> Result<Self, IdentityError> {
        let damaged = |problem: &str| IdentityError::Damaged(file.to_owned(), problem.to_owned());
        let lists = match pem::read_all::<CertificateRevocationListDer>(file, "revocation list") {
            Err(IdentityError::Missing(_)) if file.is_symlink() => return Err(damaged("is a link to nothing")),
            Err(IdentityError::Missing(_)) => return Ok(Self::default()),
            lists => lists?,
        };
        let mut revoked = BTreeMap::new();
        for der in &lists {
            let (_, list) = x509_parser::parse_x509_crl(der).map_err(|_| damaged("is damaged"))?;
            if !authorities.iter().any(|authority| list.verify_signature(authority.public_key()).is_ok()) {
                return Err(damaged("was not signed by the CA in ca.pem"));
            }
            for entry in list.iter_revoked_certificates() {
                let key = (list.issuer().as_raw().to_vec(), entry.serial().to_bytes_be());
                revoked.insert(key, Date::from_asn1(entry.revocation_date));
            }
        }
        Ok(Self(revoked))
    }

    /// When this certificate was revoked, if it was.
    pub(crate) fn since(&self, certificate: &Certificate) -> Option<Date> {
        self.0.get(&(certificate.issuer.clone(), certificate.serial.clone())).copied()
    }

    /// Each serial number, with the time of its revocation.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (&[u8], Date)> {
        self.0.iter().map(|((_, serial), date)| (serial.as_slice(), *date))
    }
}
