//! The certificates that `crl.pem` revokes.

use std::collections::BTreeMap;
use std::path::Path;

use rustls::pki_types::CertificateRevocationListDer;
use x509_parser::certificate::X509Certificate;
use x509_parser::oid_registry::OID_X509_EXT_ISSUER;

use super::certificate::{Certificate, CertificateId, Date};
use super::error::IdentityError;
use super::pem::{self, Kind};

/// When each revoked certificate was revoked.
///
/// A list never goes out of date: a cluster must not stop because nobody has signed a new one.
#[derive(Debug, Default)]
pub(crate) struct RevocationList(BTreeMap<CertificateId, Date>);

impl RevocationList {
    /// Reads the lists in `file`, each of which one of `authorities` must have signed. No file is an empty list.
    pub(super) fn read(file: &Path, authorities: &[X509Certificate]) -> Result<Self, IdentityError> {
        let damaged = |problem: &str| IdentityError::Damaged(file.to_owned(), problem.to_owned());
        let lists = match pem::read_all::<CertificateRevocationListDer>(file, Kind::RevocationList) {
            Err(IdentityError::Missing(_)) if file.is_symlink() => return Err(damaged("is a link to nothing")),
            Err(IdentityError::Missing(_)) => return Ok(Self::default()),
            lists => lists?,
        };
        let mut revoked = BTreeMap::new();
        for der in &lists {
            let Ok(([], list)) = x509_parser::parse_x509_crl(der) else { return Err(damaged("is damaged")) };
            let signer = authorities.iter().find(|authority| list.verify_signature(authority.public_key()).is_ok());
            let signer = signer.ok_or_else(|| damaged("was not signed by the CA in ca.pem"))?;
            for entry in list.iter_revoked_certificates() {
                if entry.extensions().iter().any(|extension| extension.oid == OID_X509_EXT_ISSUER) {
                    let problem = "holds an indirect list, which IMIP does not read; have each CA sign its own";
                    return Err(IdentityError::Unusable(file.to_owned(), problem.to_owned()));
                }
                // The list may encode the CA's name in another way than the CA's certificate does.
                for issuer in [list.issuer(), signer.subject()] {
                    let id = CertificateId { issuer: issuer.as_raw().to_vec(), serial: entry.serial().to_bytes_be() };
                    revoked.insert(id, Date::from_asn1(entry.revocation_date));
                }
            }
        }
        Ok(Self(revoked))
    }

    pub(super) fn contains(&self, id: &CertificateId) -> bool {
        self.0.contains_key(id)
    }

    /// When this certificate or one of its intermediates was revoked, if any was.
    pub(crate) fn since(&self, certificate: &Certificate) -> Option<Date> {
        [&certificate.id].into_iter().chain(&certificate.intermediates).find_map(|id| self.0.get(id)).copied()
    }

    /// Each serial number that this issuer has revoked, with the time.
    pub(crate) fn entries_of<'a>(&'a self, issuer: &'a [u8]) -> impl Iterator<Item = (&'a [u8], Date)> {
        self.0.iter().filter(move |(id, _)| id.issuer == issuer).map(|(id, date)| (id.serial.as_slice(), *date))
    }
}
