//! What can be wrong with an identity folder.

use std::io;
use std::path::PathBuf;

use imip_wire::Identity;

use super::certificate::{Date, Role};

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
    /// A file holds something that cannot be read, or that does not belong there. The text includes the fix.
    #[error("{0} {1}")]
    Unusable(PathBuf, String),
    /// The key is not the certificate's.
    #[error("{0}: key.pem does not belong to cert.pem; take both from the same `imipctl ca issue`")]
    KeyMismatch(PathBuf),
    /// The certificate was not signed by the CA beside it.
    #[error("{0}: cert.pem was not issued by the CA in ca.pem; take both from the same `imipctl ca issue`")]
    ForeignCa(PathBuf),
    /// The certificate has expired.
    #[error("{0} expired on {1}; renew it with `imipctl ca renew`")]
    Expired(PathBuf, Date),
    /// The certificate of a CA between this one and the root, or of the root, has expired.
    #[error("{0} comes from a CA whose certificate expired on {1}; replace that one, in cert.pem or in ca.pem")]
    CaExpired(PathBuf, Date),
    /// The certificate is not valid yet.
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
