//! The certificate authority behind `imipctl ca`.
//!
//! Its folder holds `ca.pem`, the key `ca-key.pem`, a copy of every certificate in `issued/`, and the revocation list
//! `crl.pem`. Nothing here ever overwrites a key.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use imip_wire::Identity;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, PublicKeyData, RevokedCertParams,
    SerialNumber, SubjectPublicKeyInfo,
};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use time::OffsetDateTime;

use crate::durable::{self, PRIVATE, PUBLIC};
use crate::identity::pem::{self, Kind, Section};
use crate::identity::{
    CA_FILE, CERTIFICATE_FILE, CRL_FILE, Certificate, Date, IdentityError, KEY_FILE, Trust, parse_der, random,
    read_chain, subject,
};

/// How long a certificate lasts unless the operator says otherwise: two years.
pub const DEFAULT_VALIDITY: Duration = Duration::from_secs(730 * 24 * 60 * 60);

const CA_VALIDITY: time::Duration = time::Duration::days(20 * 365);
/// Certificates are valid from a day before they are issued, so that a machine whose clock is behind gets an error
/// about its clock and not about the certificate.
const BACKDATING: time::Duration = time::Duration::days(1);
const CA_KEY_FILE: &str = "ca-key.pem";
const ISSUED_FOLDER: &str = "issued";

/// Why the CA did not do what was asked. Each message is one line with the cause and the fix.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CaError {
    /// A key, or a file that belongs to one, is in the way.
    #[error("{0} exists already and is never overwritten; choose another folder")]
    Exists(PathBuf),
    /// The folder is not a CA's.
    #[error("{0} holds no CA (ca.pem and ca-key.pem); make one with `imipctl ca init`")]
    NoCa(PathBuf),
    /// The CA's key is not that of its certificate.
    #[error("{0}: ca-key.pem does not belong to ca.pem; restore both from a backup")]
    KeyMismatch(PathBuf),
    /// The CA's own certificate has expired.
    #[error("this CA expired on {0}; make a new one with `imipctl ca init`")]
    Expired(Date),
    /// The certificate to be renewed is another CA's.
    #[error("{0} was not issued by this CA; name the CA that issued it, or use `imipctl ca issue`")]
    Foreign(PathBuf),
    /// There is nothing to revoke.
    #[error("this CA has issued no certificate for {0}; `imipctl ca list` shows the names")]
    Unknown(Identity),
    /// A file cannot be written, or a folder cannot be made or listed.
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
    /// A file cannot be read.
    #[error(transparent)]
    File(#[from] IdentityError),
    /// The cryptography has failed.
    #[error("cannot sign: {0}")]
    Signing(String),
}

impl From<rcgen::Error> for CaError {
    fn from(error: rcgen::Error) -> Self {
        Self::Signing(error.to_string())
    }
}

/// A certificate that a CA has issued.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Issued {
    /// What it says.
    pub certificate: Certificate,
    /// When it was revoked, if it was.
    pub revoked: Option<Date>,
}

/// A CA's folder. Each operation locks it, so that several programs may use it at once.
#[derive(Debug)]
pub struct Ca {
    folder: PathBuf,
    der: CertificateDer<'static>,
    issuer: Issuer<'static, KeyPair>,
    key_identifier: KeyIdMethod,
    expires: Date,
}

impl Ca {
    /// Makes a new CA in `folder`, which is created if need be.
    pub fn init(folder: impl AsRef<Path>) -> Result<Self, CaError> {
        let folder = folder.as_ref();
        prepare(folder, &[CA_KEY_FILE, CA_FILE, CRL_FILE])?;
        let key = new_key()?;
        let mut params = params_until(OffsetDateTime::now_utc() + CA_VALIDITY)?;
        // A name of its own lets a peer tell another CA's certificate from a forged one.
        let name = format!("IMIP CA {:08x}", u32::from_be_bytes(random().map_err(at(folder))?));
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate = params.self_signed(&key)?;
        create(&folder.join(CA_KEY_FILE), &key.serialize_pem(), PRIVATE)?;
        create(&folder.join(CA_FILE), &certificate.pem(), PUBLIC)?;
        Self::open(folder)
    }

    /// Opens the CA in `folder`.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, CaError> {
        let folder = folder.as_ref().to_owned();
        let or_no_ca = |error| match error {
            IdentityError::Missing(_) => CaError::NoCa(folder.clone()),
            other => other.into(),
        };
        let (file, key_file) = (folder.join(CA_FILE), folder.join(CA_KEY_FILE));
        let der = pem::read_all::<CertificateDer>(&file, Kind::Certificate).map_err(or_no_ca)?.swap_remove(0);
        let key = pem::read_one::<PrivateKeyDer>(&key_file, Kind::PrivateKey).map_err(or_no_ca)?;
        let key = KeyPair::try_from(&key).map_err(|_| damaged(&key_file))?;
        let parsed = parse_der(&der).map_err(|_| damaged(&file))?;
        if parsed.public_key().raw != key.subject_public_key_info() {
            return Err(CaError::KeyMismatch(folder));
        }
        let key_identifier = parsed.iter_extensions().find_map(|extension| match extension.parsed_extension() {
            x509_parser::extensions::ParsedExtension::SubjectKeyIdentifier(id) => Some(id.0.to_vec()),
            _ => None,
        });
        Ok(Self {
            key_identifier: key_identifier.map_or(KeyIdMethod::Sha256, KeyIdMethod::PreSpecified),
            expires: Date::from_asn1(parsed.validity().not_after),
            issuer: Issuer::from_ca_cert_der(&der, key)?,
            der,
            folder,
        })
    }

    /// When the CA's own certificate expires. None that it issues lasts longer.
    pub fn expires(&self) -> Date {
        self.expires
    }

    /// The revocation list, which is to be copied into identity folders. It exists once something has been revoked.
    pub fn crl_file(&self) -> PathBuf {
        self.folder.join(CRL_FILE)
    }

    /// Makes an identity folder at `out`, with a new key.
    pub fn issue(
        &self,
        identity: &Identity,
        out: impl AsRef<Path>,
        validity: Duration,
    ) -> Result<Certificate, CaError> {
        let (out, _lock) = (out.as_ref(), self.lock()?);
        prepare(out, &[KEY_FILE, CERTIFICATE_FILE, CA_KEY_FILE])?;
        self.write_trusted(&out.join(CA_FILE))?;
        self.update_revocations(out)?;
        let key = new_key()?;
        let certificate = self.sign(identity, &key, validity)?;
        create(&out.join(KEY_FILE), &key.serialize_pem(), PRIVATE)?;
        install(&certificate, out)
    }

    /// Replaces the certificate in an identity folder with a fresh one for the same name and key, and brings the
    /// folder's revocation list up to date. The private key is not read, and need not be there.
    pub fn renew(&self, folder: impl AsRef<Path>, validity: Duration) -> Result<Certificate, CaError> {
        let (folder, _lock) = (folder.as_ref(), self.lock()?);
        let file = folder.join(CERTIFICATE_FILE);
        let (old, chain) = read_chain(&file)?;
        if !self.has_signed(&chain[0]) {
            return Err(CaError::Foreign(file));
        }
        if Trust::read(&self.folder)?.revoked.since(&old).is_some() {
            return Err(IdentityError::Revoked(file).into());
        }
        let sections = pem::read_sections(&file, Kind::Certificate)?;
        if sections.iter().any(|section| section.kind == Kind::PrivateKey) {
            let problem = "also holds a private key, which is never overwritten; move that to a key.pem of its own";
            return Err(IdentityError::Unusable(file, problem.to_owned()).into());
        }
        self.update_revocations(folder)?;
        let mut text = self.sign(&old.identity, &SubjectPublicKeyInfo::from_der(&old.public_key)?, validity)?;
        let intermediates = certificates(sections).zip(&chain).filter(|(_, der)| **der != chain[0]);
        text.extend(intermediates.map(|(section, _)| section.text));
        install(&text, folder)
    }

    /// Puts every certificate issued so far for `identity` on the revocation list, and returns those that were not
    /// on it. The name can then be issued again.
    pub fn revoke(&self, identity: &Identity) -> Result<Vec<Certificate>, CaError> {
        let _lock = self.lock()?;
        let issued: Vec<Issued> =
            self.list()?.into_iter().filter(|one| one.certificate.identity == *identity).collect();
        if issued.is_empty() {
            return Err(CaError::Unknown(identity.clone()));
        }
        let fresh: Vec<_> = issued.into_iter().filter(|one| one.revoked.is_none()).map(|one| one.certificate).collect();
        let (now, earlier) = (OffsetDateTime::now_utc(), Trust::read(&self.folder)?.revoked);
        let own_name =
            parse_der(&self.der).map_err(|_| damaged(&self.folder.join(CA_FILE)))?.subject().as_raw().to_vec();
        let revoked_certs: Vec<_> = (earlier.entries_of(&own_name))
            .chain(fresh.iter().map(|certificate| (certificate.id.serial.as_slice(), Date(now))))
            .map(|(serial, date)| RevokedCertParams {
                serial_number: SerialNumber::from_slice(serial),
                revocation_time: date.0,
                reason_code: None,
                invalidity_date: None,
            })
            .collect();
        let list = CertificateRevocationListParams {
            this_update: now - BACKDATING,
            next_update: self.expires.0.max(now),
            // The list only grows, so its length orders its versions.
            crl_number: SerialNumber::from(revoked_certs.len() as u64),
            issuing_distribution_point: None,
            revoked_certs,
            key_identifier_method: self.key_identifier.clone(),
        };
        let text = list.signed_by(&self.issuer)?.pem()? + &self.foreign_lists(&self.crl_file())?;
        replace(&self.crl_file(), text.as_bytes())?;
        Ok(fresh)
    }

    /// Every certificate issued, by identity and then by expiry.
    pub fn list(&self) -> Result<Vec<Issued>, CaError> {
        let (folder, revoked) = (self.folder.join(ISSUED_FOLDER), Trust::read(&self.folder)?.revoked);
        let entries = match fs::read_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(at(&folder))?,
        };
        let mut issued = Vec::new();
        for entry in entries {
            let file = entry.map_err(at(&folder))?.path();
            if file.extension().is_some_and(|extension| extension == "pem") {
                let (certificate, _) = read_chain(&file)?;
                issued.push(Issued { revoked: revoked.since(&certificate), certificate });
            }
        }
        issued.sort_by_key(|one| (one.certificate.identity.clone(), one.certificate.expires, one.certificate.serial()));
        Ok(issued)
    }

    /// Signs a certificate and keeps a copy, so that none is handed out that could not be revoked.
    fn sign(&self, identity: &Identity, key: &impl PublicKeyData, validity: Duration) -> Result<String, CaError> {
        let left = self.expires.remaining().ok_or(CaError::Expired(self.expires))?;
        let mut params = params_until(self.expires.0.min(OffsetDateTime::now_utc() + validity.min(left)))?;
        params.distinguished_name = subject(identity);
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        // Only hubs may authenticate as servers, so even a TLS client that knows nothing of roles accepts only a hub.
        if matches!(identity, Identity::Hub(_)) {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let signed = params.signed_by(key, &self.issuer)?;
        let serial = Certificate::parse(signed.der()).map_err(|error| CaError::Signing(error.to_string()))?.serial();
        let folder = self.folder.join(ISSUED_FOLDER);
        fs::create_dir_all(&folder).map_err(at(&folder))?;
        replace(&folder.join(format!("{serial}.pem")), signed.pem().as_bytes())?;
        Ok(signed.pem())
    }

    fn has_signed(&self, certificate: &CertificateDer) -> bool {
        match (parse_der(certificate), parse_der(&self.der)) {
            (Ok(certificate), Ok(own)) => certificate.verify_signature(Some(own.public_key())).is_ok(),
            _ => false,
        }
    }

    /// Writes the certificates in our `ca.pem` to an identity's, unless that trusts us already and perhaps others too.
    fn write_trusted(&self, file: &Path) -> Result<(), CaError> {
        if pem::read_all::<CertificateDer>(file, Kind::Certificate).is_ok_and(|trusted| trusted.contains(&self.der)) {
            return Ok(());
        }
        let own = certificates(pem::read_sections(&self.folder.join(CA_FILE), Kind::Certificate)?);
        replace(file, own.map(|section| section.text).collect::<String>().as_bytes())
    }

    /// Brings an identity's `crl.pem` up to date. While a CA is being replaced, the other CA's list stays in it.
    fn update_revocations(&self, folder: &Path) -> Result<(), CaError> {
        let ours = revocation_lists(&self.crl_file())?;
        if ours.is_empty() {
            return Ok(());
        }
        let file = folder.join(CRL_FILE);
        let mut text = self.foreign_lists(&file)?;
        let lacking: Vec<_> = ours.into_iter().filter(|section| !text.contains(&section.text)).collect();
        text.extend(lacking.into_iter().map(|section| section.text));
        replace(&file, text.as_bytes())
    }

    /// The revocation lists in `file` that other CAs have signed, as PEM.
    fn foreign_lists(&self, file: &Path) -> Result<String, CaError> {
        let (own, mut text) = (parse_der(&self.der).map_err(|_| damaged(&self.folder.join(CA_FILE)))?, String::new());
        for section in revocation_lists(file)? {
            let der: CertificateRevocationListDer = section.decode(file)?;
            let (_, list) = x509_parser::parse_x509_crl(&der).map_err(|_| damaged(file))?;
            if list.verify_signature(own.public_key()).is_err() {
                text += &section.text;
            }
        }
        Ok(text)
    }

    fn lock(&self) -> Result<File, CaError> {
        let file = self.folder.join(CA_KEY_FILE);
        File::open(&file).and_then(|lock| lock.lock().map(|()| lock)).map_err(at(&file))
    }
}

fn install(chain: &str, folder: &Path) -> Result<Certificate, CaError> {
    let file = folder.join(CERTIFICATE_FILE);
    replace(&file, chain.as_bytes())?;
    Ok(read_chain(&file)?.0)
}

fn certificates(sections: Vec<Section>) -> impl Iterator<Item = Section> {
    sections.into_iter().filter(|section| section.kind == Kind::Certificate)
}

/// The revocation lists in a file that need not exist.
fn revocation_lists(file: &Path) -> Result<Vec<Section>, CaError> {
    match pem::read_sections(file, Kind::RevocationList) {
        Err(IdentityError::Missing(_)) => Ok(Vec::new()),
        sections => Ok(sections?.into_iter().filter(|section| section.kind == Kind::RevocationList).collect()),
    }
}

/// P-256 is the curve that every TLS library has, and has made fast.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

fn params_until(not_after: OffsetDateTime) -> Result<CertificateParams, CaError> {
    let mut serial: [u8; 16] = random().map_err(|error| CaError::Signing(error.to_string()))?;
    // Positive, and with no leading zero to be stripped.
    serial[0] = serial[0] & 0x3f | 0x40;
    let mut params = CertificateParams::default();
    params.serial_number = Some(SerialNumber::from_slice(&serial));
    params.not_before = OffsetDateTime::now_utc() - BACKDATING;
    params.not_after = not_after;
    Ok(params)
}

/// Makes a folder that is closed to others, unless it exists, and checks that it holds none of `absent`.
fn prepare(folder: &Path, absent: &[&str]) -> Result<(), CaError> {
    if let Some(file) = absent.iter().map(|name| folder.join(name)).find(|file| file.symlink_metadata().is_ok()) {
        return Err(CaError::Exists(file));
    }
    fs::create_dir_all(folder.parent().unwrap_or(folder)).map_err(at(folder))?;
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(at(folder))
}

fn create(file: &Path, text: &str, mode: u32) -> Result<(), CaError> {
    durable::create(file, text.as_bytes(), mode).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => CaError::Exists(file.to_owned()),
        _ => at(file)(error),
    })
}

fn replace(file: &Path, contents: &[u8]) -> Result<(), CaError> {
    durable::replace(file, contents, PUBLIC).map_err(at(file))
}

fn at(path: &Path) -> impl Fn(io::Error) -> CaError {
    move |error| CaError::Io(path.to_owned(), error)
}

fn damaged(file: &Path) -> CaError {
    IdentityError::Damaged(file.to_owned(), "is damaged".to_owned()).into()
}
