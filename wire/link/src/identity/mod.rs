//! Who we are and whom we trust: the files of an identity folder.

mod certificate;
mod crypto;
mod error;
pub(crate) mod pem;
mod revocation;
mod trust;

use std::fmt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use imip_wire::Identity;
use rustls::pki_types::{PrivateKeyDer, UnixTime};
use rustls::sign::CertifiedKey;

pub use certificate::{Certificate, Date, Role};
pub(crate) use certificate::{Rejection, parse_der, subject};
pub(crate) use crypto::{provider, random};
pub use error::IdentityError;
use pem::Kind;
use trust::Expiry;
pub(crate) use trust::{CA_FILE, CRL_FILE, Trust, read_chain};

pub(crate) const CERTIFICATE_FILE: &str = "cert.pem";
pub(crate) const KEY_FILE: &str = "key.pem";

/// A loaded identity folder: our certificate and key, the CA that we trust, and what it has revoked. Cheap to clone.
#[derive(Clone)]
pub struct Credentials {
    certificate: Arc<Certificate>,
    expiry: Arc<Expiry>,
    pub(crate) key: Arc<CertifiedKey>,
    pub(crate) trust: Arc<Trust>,
    /// Known only to holders of the private key, and the same after a restart.
    pub(crate) secret: ring::hmac::Key,
}

impl Credentials {
    /// Reads `ca.pem`, `cert.pem`, `key.pem` and, if it is there, `crl.pem`, and checks them as a peer would.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self, IdentityError> {
        let folder = folder.as_ref();
        let credentials = Self::read(folder)?;
        let file = folder.join(CERTIFICATE_FILE);
        let (own, intermediates) = credentials.key.cert.split_first().ok_or(IdentityError::Missing(file.clone()))?;
        Err(match credentials.trust.check(own, intermediates, UnixTime::now()) {
            Ok(_) => return Ok(credentials),
            Err(Rejection::Expired(date)) => IdentityError::Expired(file, date),
            Err(Rejection::CaExpired(date)) => IdentityError::CaExpired(file, date),
            Err(Rejection::NotYetValid(date)) => IdentityError::NotYetValid(file, date),
            Err(Rejection::Revoked) => IdentityError::Revoked(file),
            Err(Rejection::ForeignCa) => IdentityError::ForeignCa(folder.to_owned()),
            Err(other) => IdentityError::Damaged(file, other.to_string()),
        })
    }

    /// As [`Self::load`], for a program that needs this role.
    pub fn load_as(folder: impl AsRef<Path>, wanted: Role) -> Result<Self, IdentityError> {
        let credentials = Self::load(&folder)?;
        if Role::of(credentials.identity()) != wanted {
            let (folder, found) = (folder.as_ref().to_owned(), credentials.identity().clone());
            return Err(IdentityError::WrongRole { folder, found, wanted });
        }
        Ok(credentials)
    }

    /// Reads the files without verifying the certificate.
    pub(crate) fn read(folder: &Path) -> Result<Self, IdentityError> {
        let trust = Trust::read(folder)?;
        let (certificate_file, key_file) = (folder.join(CERTIFICATE_FILE), folder.join(KEY_FILE));
        let (certificate, chain) = read_chain(&certificate_file)?;
        let expiry = Arc::new(trust.expiry(&certificate, &chain));
        let key = pem::read_one::<PrivateKeyDer>(&key_file, Kind::PrivateKey)?;
        if key_file.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0) {
            tracing::warn!("every user may read {}; run chmod 600 on it", key_file.display());
        }
        let secret = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, key.secret_der());
        let key = CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => IdentityError::KeyMismatch(folder.to_owned()),
            other => IdentityError::Damaged(key_file, format!("holds a key that cannot be used ({other})")),
        })?;
        Ok(Self { certificate: Arc::new(certificate), expiry, key: Arc::new(key), trust: Arc::new(trust), secret })
    }

    /// Our role and name.
    pub fn identity(&self) -> &Identity {
        &self.certificate.identity
    }

    /// Our certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// When peers begin to refuse us: the first expiry in the chain from our certificate to the root.
    pub fn expires(&self) -> Date {
        self.expiry.date
    }

    /// The subject of the CA whose certificate expires then, unless it is our own certificate that does.
    pub fn expiring_ca(&self) -> Option<&str> {
        self.expiry.ca.as_deref()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("identity", self.identity()).finish_non_exhaustive()
    }
}
