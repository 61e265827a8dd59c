//! Who we are and whom we trust: the files of an identity folder.

mod certificate;
pub(crate) mod pem;
mod trust;

use std::fmt;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use imip_wire::Identity;
use ring::rand::{SecureRandom, SystemRandom};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::sign::CertifiedKey;

pub(crate) use certificate::subject;
pub use certificate::{Certificate, Date, Role};
pub(crate) use trust::{Rejection, Trust};

pub(crate) const CA_FILE: &str = "ca.pem";
pub(crate) const CERTIFICATE_FILE: &str = "cert.pem";
pub(crate) const KEY_FILE: &str = "key.pem";
pub(crate) const CRL_FILE: &str = "crl.pem";

/// Why an identity cannot be used. Each message is one line with the file, the cause and the fix.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IdentityError {
    /// A file is not there.
    #[error(
        "{0} is missing: an identity is a folder with ca.pem, cert.pem and key.pem; make one with `imipctl ca issue`"
    )]
    Missing(PathBuf),
    /// A file cannot be read.
    #[error("cannot read {0}: {1}; check its owner and mode")]
    Unreadable(PathBuf, io::Error),
    /// A file does not hold what its name says.
    #[error("{0} {1}; copy it again from where it was issued")]
    Damaged(PathBuf, String),
    /// The key is not the certificate's.
    #[error("{0}: key.pem does not belong to cert.pem; take both from the same `imipctl ca issue`")]
    KeyMismatch(PathBuf),
    /// The certificate was not signed by the CA beside it.
    #[error("{0}: cert.pem was not issued by the CA in ca.pem; take both from the same `imipctl ca issue`")]
    ForeignCa(PathBuf),
    /// The certificate's time is over.
    #[error("{0} expired on {1}; renew it with `imipctl ca renew`")]
    Expired(PathBuf, Date),
    /// The certificate's time has not begun.
    #[error("{0} is not valid before {1}; check this machine's clock")]
    NotYetValid(PathBuf, Date),
    /// The certificate is on the revocation list beside it.
    #[error("{0} has been revoked; make a new identity with `imipctl ca issue`")]
    Revoked(PathBuf),
    /// The identity is for another program.
    #[error(
        "{folder} is the identity of {found}, but the role {wanted} is needed; make one with `imipctl ca issue --{wanted}`"
    )]
    WrongRole {
        /// The identity's folder.
        folder: PathBuf,
        /// What its certificate says.
        found: Identity,
        /// What the program needs.
        wanted: Role,
    },
}

/// A loaded identity folder: our certificate and key, the CA that we trust, and what it has revoked. Cheap to clone.
#[derive(Clone)]
pub struct Credentials {
    certificate: Arc<Certificate>,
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

    /// Reads the files without judging the certificate.
    pub(crate) fn read(folder: &Path) -> Result<Self, IdentityError> {
        let trust = Trust::read(folder)?;
        let (certificate_file, key_file) = (folder.join(CERTIFICATE_FILE), folder.join(KEY_FILE));
        let certificate = Certificate::read(&certificate_file)?;
        let chain = pem::read_all::<CertificateDer>(&certificate_file, "certificate")?;
        let key = pem::read_first::<PrivateKeyDer>(&key_file, "private key without a passphrase")?;
        if key_file.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0) {
            tracing::warn!("every user may read {}; run chmod 600 on it", key_file.display());
        }
        let secret = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, key.secret_der());
        let key = CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => IdentityError::KeyMismatch(folder.to_owned()),
            other => IdentityError::Damaged(key_file, format!("holds a key that cannot be used ({other})")),
        })?;
        Ok(Self { certificate: Arc::new(certificate), key: Arc::new(key), trust: Arc::new(trust), secret })
    }

    /// Our role and name.
    pub fn identity(&self) -> &Identity {
        &self.certificate.identity
    }

    /// Our certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// When peers begin to refuse us: the expiry of our certificate, or of the CA's if that comes first.
    pub fn expires(&self) -> Date {
        self.certificate.expires.min(self.trust.expires)
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("identity", self.identity()).finish_non_exhaustive()
    }
}

/// The cryptography that every link uses.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds with nothing but a C compiler")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    use rustls::crypto::ring::{cipher_suite, default_provider};
    // AES-128 goes first because it is the fastest, and no weaker than the key exchange.
    let cipher_suites = vec![
        cipher_suite::TLS13_AES_128_GCM_SHA256,
        cipher_suite::TLS13_AES_256_GCM_SHA384,
        cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
    ];
    Arc::new(CryptoProvider { cipher_suites, ..default_provider() })
}

/// Bytes that nobody can guess.
pub(crate) fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| io::Error::other("the system gives no random numbers"))?;
    Ok(bytes)
}
