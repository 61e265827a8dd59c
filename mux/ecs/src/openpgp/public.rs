//! A public key, and what it may be used for when. The `pgp` crate leaves expiry and revocation to its caller.

use pgp::composed::{ArmorOptions, MessageBuilder, PublicOrSecret, SignedPublicKey, SignedPublicSubKey};
use pgp::crypto::sym::SymmetricKeyAlgorithm;
use pgp::packet::{self, Signature, SignatureType};
use pgp::ser::Serialize;
use pgp::types::{EncryptionKey, KeyDetails, PublicParams, Tag, VerifyingKey};

use crate::clock;
use crate::error::{Error, Result, because, fail};

const SUPPORTED: &str = "use RSA, Curve25519 or a NIST curve";

/// A certificate whose self-signatures have been checked.
#[derive(Clone, Debug)]
pub(crate) struct PublicKey {
    pub(super) key: SignedPublicKey,
    primary: KeyUsage,
    /// The subkeys that are bound to it, newest first, each by its index in `key`.
    subkeys: Vec<(usize, KeyUsage)>,
}

/// What the latest self-signature says about a key or subkey.
#[derive(Clone, Copy, Debug)]
struct KeyUsage {
    signs: bool,
    encrypts: bool,
    /// It is meant for encryption, but uses an algorithm that the `pgp` crate lacks.
    is_unsupported: bool,
    expires: Option<u64>,
    is_revoked: bool,
}

impl KeyUsage {
    fn new(key: &impl EncryptionKey, signature: &Signature, is_revoked: bool) -> Self {
        let flags = signature.key_flags();
        let ttl = signature.key_expiration_time().map(|ttl| u64::from(ttl.as_secs())).filter(|ttl| *ttl > 0);
        let is_for_encryption = flags.encrypt_comms() || flags.encrypt_storage();
        let encrypts = is_for_encryption && can_encrypt_to(key);
        Self {
            signs: flags.sign(),
            encrypts,
            is_unsupported: is_for_encryption && !encrypts,
            expires: ttl.map(|ttl| u64::from(key.created_at().as_secs()) + ttl),
            is_revoked,
        }
    }

    fn holds(self, now: u64) -> bool {
        !self.is_revoked && self.expires.is_none_or(|expires| now < expires)
    }
}

/// The `pgp` crate reads more kinds of key than it can encrypt to, and only a trial tells them apart.
fn can_encrypt_to(key: &impl EncryptionKey) -> bool {
    let mut random = rand::thread_rng();
    let mut trial = MessageBuilder::from_bytes("", "").seipd_v1(&mut random, SymmetricKeyAlgorithm::AES256);
    trial.encrypt_to_key(&mut random, key).is_ok()
}

/// A key's algorithm or curve, for an error.
fn algorithm(key: &impl KeyDetails) -> String {
    match key.public_params() {
        PublicParams::ECDH(params) => params.curve().to_string(),
        PublicParams::ECDSA(params) => params.curve().to_string(),
        PublicParams::Elgamal(_) => "Elgamal".to_owned(),
        _ => format!("{:?}", key.algorithm()),
    }
}

/// A key or subkey that may sign.
#[derive(Clone, Copy)]
pub(super) enum Signer<'a> {
    Primary(&'a packet::PublicKey),
    Subkey(&'a packet::PublicSubkey),
}

impl<'a> Signer<'a> {
    pub(super) fn as_dyn(self) -> &'a dyn VerifyingKey {
        match self {
            Self::Primary(key) => key,
            Self::Subkey(key) => key,
        }
    }

    pub(super) fn verifies(self, signature: &Signature, data: &[u8]) -> bool {
        match self {
            Self::Primary(key) => signature.verify(key, data).is_ok(),
            Self::Subkey(key) => signature.verify(key, data).is_ok(),
        }
    }
}

/// The one key in a file, which may be binary or armored, with any text around the armor.
pub(super) fn read_one(bytes: &[u8]) -> Result<PublicOrSecret> {
    const FIX: &str = "export one with: gpg --armor --export NAME";
    let text = imip_wire::text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned());
    let blocks: Vec<String> = text
        .match_indices("-----BEGIN PGP")
        .map(|(at, _)| text[at..].lines().flat_map(|line| [line.trim(), "\n"]).collect())
        .collect();
    let sources = if blocks.is_empty() { vec![bytes] } else { blocks.iter().map(String::as_bytes).collect() };
    let mut keys = Vec::new();
    for source in sources {
        let read = PublicOrSecret::from_reader_many(source).and_then(|(keys, _)| keys.collect::<Result<Vec<_>, _>>());
        keys.extend(read.map_err(|_| Error::new(format!("this is not an OpenPGP key, or is damaged; {FIX}")))?);
    }
    match keys.pop() {
        Some(key) if keys.is_empty() => Ok(key),
        Some(_) => fail!("there are {} keys here; {FIX}", keys.len() + 1),
        None => fail!("there is no OpenPGP key here; {FIX}"),
    }
}

fn latest<'a>(signatures: impl Iterator<Item = &'a Signature>) -> Option<&'a Signature> {
    signatures.max_by_key(|signature| signature.created().map(|time| time.as_secs()))
}

impl PublicKey {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        match read_one(bytes)? {
            PublicOrSecret::Public(key) => Self::new(key),
            PublicOrSecret::Secret(_) => fail!("this is a secret key; a partner's key comes from its: ecs key export"),
        }
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self> {
        use pgp::composed::Deserializable;
        Self::new(SignedPublicKey::from_bytes(bytes).map_err(because("the stored key is damaged; import it again"))?)
    }

    pub(super) fn new(key: SignedPublicKey) -> Result<Self> {
        let primary = &key.primary_key;
        let certifications = key.details.users.iter().flat_map(|user| {
            let certifies = |it: &&Signature| it.typ() != Some(SignatureType::CertRevocation);
            user.signatures
                .iter()
                .filter(certifies)
                .filter(|it| it.verify_certification(primary, Tag::UserId, &user.id).is_ok())
        });
        // A direct signature without key flags is about something else, such as who may revoke the key.
        let direct = key.details.direct_signatures.iter().filter(|it| it.key_flags() != Default::default());
        let Some(signature) = latest(certifications.chain(direct.filter(|it| it.verify_key(primary).is_ok()))) else {
            fail!(
                "the key, of type {}, has no self-signature that can be verified; export it again, or {SUPPORTED}",
                algorithm(primary)
            );
        };
        let is_revoked = key.details.revocation_signatures.iter().any(|it| it.verify_key(primary).is_ok());
        let mut subkeys: Vec<_> = key
            .public_subkeys
            .iter()
            .enumerate()
            .filter_map(|(index, subkey)| Some((index, bind(primary, subkey)?)))
            .collect();
        subkeys
            .sort_by_key(|(index, _)| std::cmp::Reverse((key.public_subkeys[*index].created_at().as_secs(), *index)));
        Ok(Self { primary: KeyUsage::new(primary, signature, is_revoked), subkeys, key })
    }

    pub(crate) fn to_bytes(&self) -> Result<Vec<u8>> {
        self.key.to_bytes().map_err(because("cannot write the key"))
    }

    pub(crate) fn to_armor(&self) -> Result<String> {
        self.key.to_armored_string(ArmorOptions::default()).map_err(because("cannot write the key"))
    }

    pub(crate) fn fingerprint(&self) -> String {
        self.key.fingerprint().to_string().to_uppercase()
    }

    /// Whether this copy of a key has a revocation that `other` lacks.
    pub(crate) fn revokes_more_than(&self, other: &Self) -> bool {
        let is_good_in_other = |index: usize| {
            let fingerprint = self.key.public_subkeys[index].fingerprint();
            other
                .subkeys
                .iter()
                .any(|(at, usage)| !usage.is_revoked && other.key.public_subkeys[*at].fingerprint() == fingerprint)
        };
        (self.primary.is_revoked && !other.primary.is_revoked)
            || self.subkeys.iter().any(|(index, usage)| usage.is_revoked && is_good_in_other(*index))
    }

    /// When it can no longer both sign and be encrypted to, if that day is set.
    pub(crate) fn expires(&self) -> Option<u64> {
        let end = |usage: &KeyUsage| usage.expires.unwrap_or(u64::MAX);
        let usages = || self.subkeys.iter().map(|(_, usage)| usage).chain([&self.primary]).filter(|it| !it.is_revoked);
        let last_end = |wanted: fn(&&KeyUsage) -> bool| usages().filter(wanted).map(end).max().unwrap_or(0);
        let first_end = end(&self.primary).min(last_end(|usage| usage.signs)).min(last_end(|usage| usage.encrypts));
        (first_end < u64::MAX).then_some(first_end)
    }

    /// Fails unless it can both sign and be encrypted to at `now`.
    pub(crate) fn check(&self, now: u64) -> Result<()> {
        self.signers(now)?;
        self.recipient(now).map(drop)
    }

    fn subkeys(&self, now: u64, wanted: fn(&KeyUsage) -> bool) -> Result<impl Iterator<Item = &packet::PublicSubkey>> {
        match self.primary {
            KeyUsage { is_revoked: true, .. } => fail!("the key {} is revoked; import a new one", self.fingerprint()),
            KeyUsage { expires: Some(expires), .. } if now >= expires => {
                let date = clock::format(expires, "%Y-%m-%d");
                fail!("the key {} expired on {date}; import a renewed or a new one", self.fingerprint())
            }
            _ => {}
        }
        let usable = self.subkeys.iter().filter(move |(_, usage)| wanted(usage) && usage.holds(now));
        Ok(usable.map(|(index, _)| &self.key.public_subkeys[*index].key))
    }

    pub(super) fn signers(&self, now: u64) -> Result<Vec<Signer<'_>>> {
        let primary = self.primary.signs.then_some(Signer::Primary(&self.key.primary_key));
        let signers: Vec<_> = self.subkeys(now, |usage| usage.signs)?.map(Signer::Subkey).chain(primary).collect();
        if signers.is_empty() {
            fail!(
                "the key {} cannot sign: it has no subkey for that which is neither expired nor revoked",
                self.fingerprint()
            );
        }
        Ok(signers)
    }

    /// The subkey to encrypt to; `None` for the primary key.
    pub(super) fn recipient(&self, now: u64) -> Result<Option<&packet::PublicSubkey>> {
        let subkey = self.subkeys(now, |usage| usage.encrypts)?.next();
        if subkey.is_some() || self.primary.encrypts {
            return Ok(subkey);
        }
        let cause = match self.subkeys(now, |usage| usage.is_unsupported)?.next() {
            Some(subkey) => {
                format!("its subkey of type {} is not supported; add one, and {SUPPORTED}", algorithm(subkey))
            }
            None => "it has no RSA or elliptic-curve subkey for that which is neither expired nor revoked".to_owned(),
        };
        fail!("the key {} cannot encrypt: {cause}", self.fingerprint())
    }
}

fn bind(primary: &packet::PublicKey, subkey: &SignedPublicSubKey) -> Option<KeyUsage> {
    let valid = |kind| {
        let signatures = subkey.signatures.iter().filter(move |it| it.typ() == Some(kind));
        signatures.filter(|it| it.verify_subkey_binding(primary, &subkey.key).is_ok())
    };
    let binding = latest(valid(SignatureType::SubkeyBinding))?;
    let usage = KeyUsage::new(&subkey.key, binding, valid(SignatureType::SubkeyRevocation).next().is_some());
    // Without the subkey's own signature, anyone could claim another's signing key.
    let consents =
        binding.embedded_signature().is_some_and(|it| it.verify_primary_key_binding(&subkey.key, primary).is_ok());
    Some(KeyUsage { signs: usage.signs && consents, ..usage })
}
