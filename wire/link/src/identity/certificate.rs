//! What a certificate says. Its subject is `OU=ROLE, CN=NAME`, and for a mux `O=DEPLOYMENT, OU=mux, CN=SERVER`.

use std::fmt;
use std::time::{Duration, SystemTime};

use imip_wire::{Identity, Name, ServerId};
use rcgen::{DistinguishedName, DnType};
use rustls::pki_types::UnixTime;
use time::OffsetDateTime;
use x509_parser::certificate::X509Certificate;
use x509_parser::time::ASN1Time;
use x509_parser::x509::{AttributeTypeAndValue, X509Name};

/// What an identity is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// `mi_hub`.
    Hub,
    /// `mi_mux`.
    Mux,
    /// An operator's `imipctl`.
    Admin,
}

impl Role {
    /// The role of an identity.
    pub fn of(identity: &Identity) -> Self {
        match identity {
            Identity::Hub(_) => Self::Hub,
            Identity::Mux(_) => Self::Mux,
            Identity::Admin(_) => Self::Admin,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hub => "hub",
            Self::Mux => "mux",
            Self::Admin => "admin",
        })
    }
}

/// A moment in a certificate's life, shown as `2027-03-01 14:05 UTC`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date(pub(crate) OffsetDateTime);

impl Date {
    /// Seconds since the epoch.
    pub fn unix_seconds(self) -> i64 {
        self.0.unix_timestamp()
    }

    /// How long it is until then, or `None` if it has passed.
    pub fn remaining(self) -> Option<Duration> {
        SystemTime::from(self.0).duration_since(SystemTime::now()).ok()
    }

    pub(crate) fn from_asn1(time: ASN1Time) -> Self {
        Self(time.to_datetime())
    }

    pub(crate) fn to_unix(self) -> UnixTime {
        UnixTime::since_unix_epoch(Duration::from_secs(self.unix_seconds().try_into().unwrap_or(0)))
    }

    pub(crate) fn from_unix(time: UnixTime) -> Self {
        let seconds = i64::try_from(time.as_secs()).unwrap_or(i64::MAX);
        Self(OffsetDateTime::UNIX_EPOCH.saturating_add(time::Duration::seconds(seconds)))
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{} {:02}:{:02} UTC", self.0.date(), self.0.hour(), self.0.minute()))
    }
}

/// What is wrong with a certificate. Each message continues "the certificate ...".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Rejection {
    #[error("expired on {0}")]
    Expired(Date),
    #[error("comes from a CA whose certificate expired on {0}")]
    CaExpired(Date),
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

/// How a revocation list names a certificate.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CertificateId {
    pub(crate) issuer: Vec<u8>,
    pub(crate) serial: Vec<u8>,
}

impl CertificateId {
    pub(crate) fn of(certificate: &X509Certificate) -> Self {
        Self { issuer: certificate.issuer().as_raw().to_vec(), serial: certificate.serial.to_bytes_be() }
    }
}

/// Parses exactly one certificate, with nothing after it.
pub(crate) fn parse_der(der: &[u8]) -> Result<X509Certificate<'_>, Rejection> {
    match x509_parser::parse_x509_certificate(der) {
        Ok(([], parsed)) => Ok(parsed),
        Ok(_) => Err(Rejection::Unusable("more data follows it".to_owned())),
        Err(error) => Err(Rejection::Unusable(error.to_string())),
    }
}

/// The certificate of a hub, mux or admin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    /// Whose it is.
    pub identity: Identity,
    /// The start of its validity.
    pub valid_from: Date,
    /// The end of its validity.
    pub expires: Date,
    pub(crate) id: CertificateId,
    /// The intermediate certificates that a peer presented with it. Revoking one of them revokes this one too.
    pub(crate) intermediates: Vec<CertificateId>,
    pub(crate) public_key: Vec<u8>,
}

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> Result<Self, Rejection> {
        let parsed = parse_der(der)?;
        Ok(Self {
            identity: identity_in(parsed.subject()).ok_or(Rejection::NoRole)?,
            valid_from: Date::from_asn1(parsed.validity().not_before),
            expires: Date::from_asn1(parsed.validity().not_after),
            id: CertificateId::of(&parsed),
            intermediates: Vec::new(),
            public_key: parsed.public_key().raw.to_vec(),
        })
    }

    /// The serial number, in hexadecimal.
    pub fn serial(&self) -> String {
        self.id.serial.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// The subject that stands for an identity.
pub(crate) fn subject(identity: &Identity) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    let name = match identity {
        Identity::Hub(name) | Identity::Admin(name) => name,
        Identity::Mux(ServerId { deployment, server }) => {
            subject.push(DnType::OrganizationName, deployment.as_str());
            server
        }
    };
    subject.push(DnType::OrganizationalUnitName, Role::of(identity).to_string());
    subject.push(DnType::CommonName, name.as_str());
    subject
}

fn identity_in(subject: &X509Name) -> Option<Identity> {
    let name = only(subject.iter_common_name())?;
    match only(subject.iter_organizational_unit())?.as_str() {
        "hub" => Some(Identity::Hub(name)),
        "mux" => Some(Identity::Mux(ServerId { deployment: only(subject.iter_organization())?, server: name })),
        "admin" => Some(Identity::Admin(name)),
        _ => None,
    }
}

/// A part of a subject that is given twice could be read in two ways, so it counts as absent.
fn only<'a>(mut values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>) -> Option<Name> {
    let first = values.next()?.as_str().ok()?.parse().ok()?;
    values.next().is_none().then_some(first)
}
