//! This node's own key.

use std::io::ErrorKind;
use std::path::Path;

use pgp::composed::{
    ArmorOptions, EncryptionCaps, KeyType, PublicOrSecret, SecretKeyParamsBuilder, SignedSecretKey, SubkeyParamsBuilder,
};
use pgp::crypto::ecc_curve::ECCCurve;
use pgp::crypto::hash::HashAlgorithm;
use pgp::crypto::sym::SymmetricKeyAlgorithm;
use pgp::types::{KeyDetails, Password, SigningKey};

use super::public::{PublicKey, Signer, read_one};
use crate::error::{Error, OnFile, Result, because, fail};
use crate::folder::write_file;

/// A secret key without a passphrase, since the daemon has nobody to ask for one.
#[derive(Debug)]
pub(crate) struct SecretKey {
    pub(super) key: SignedSecretKey,
    public: PublicKey,
}

impl SecretKey {
    /// An Ed25519 key with a Curve25519 subkey, in the form that GnuPG has read since 2.1.
    pub(crate) fn generate(user_id: &str) -> Result<Self> {
        let subkey = SubkeyParamsBuilder::default()
            .key_type(KeyType::ECDH(ECCCurve::Curve25519Legacy))
            .can_encrypt(EncryptionCaps::All)
            .build()
            .map_err(because("cannot make a key"))?;
        let params = SecretKeyParamsBuilder::default()
            .key_type(KeyType::Ed25519Legacy)
            .can_certify(true)
            .can_sign(true)
            .primary_user_id(user_id.to_owned())
            .preferred_symmetric_algorithms([SymmetricKeyAlgorithm::AES256].into_iter().collect())
            .preferred_hash_algorithms([HashAlgorithm::Sha256, HashAlgorithm::Sha512].into_iter().collect())
            .subkey(subkey)
            .build()
            .map_err(because("cannot make a key"))?;
        Self::new(params.generate(rand::thread_rng()).map_err(because("cannot make a key"))?)
    }

    pub(crate) fn parse(bytes: &[u8], passphrase: Option<&str>) -> Result<Self> {
        let PublicOrSecret::Secret(mut key) = read_one(bytes)? else {
            fail!("this is a public key; this node's own comes from: gpg --armor --export-secret-keys NAME");
        };
        let password = Password::from(passphrase.unwrap_or(""));
        let is_unlocked = key.secret_subkeys.iter_mut().all(|subkey| subkey.key.remove_password(&password).is_ok());
        // GnuPG can leave out the primary key's secret. That does no harm if a subkey signs.
        let _ = key.primary_key.remove_password(&password);
        let key = Self::new(key)?;
        match (is_unlocked && key.public.signers(0).map_or(true, |signers| key.pick(&signers).is_some()), passphrase) {
            (true, _) => Ok(key),
            (false, None) => fail!("the key has a passphrase; give it with: ecs key import --passphrase-file FILE"),
            (false, Some(_)) => fail!("the passphrase does not unlock the key"),
        }
    }

    pub(super) fn new(key: SignedSecretKey) -> Result<Self> {
        Ok(Self { public: PublicKey::new(key.to_public_key())?, key })
    }

    /// `None` if there is no such file.
    pub(crate) fn load(path: &Path) -> Result<Option<Self>> {
        match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            bytes => Self::parse(&bytes.on("read", path)?, None)
                .map(Some)
                .map_err(|error| Error::new(format!("{}: {error}", path.display()))),
        }
    }

    pub(crate) fn require(path: &Path) -> Result<Self> {
        Self::load(path)?.ok_or_else(|| Error::new("this node has no key of its own; make one with: ecs key new"))
    }

    pub(crate) fn save(&self, path: &Path) -> Result<()> {
        let armor = self.key.to_armored_bytes(ArmorOptions::default()).map_err(because("cannot write the key"))?;
        write_file(path, 0o600, |file| file.write_all(&armor).on("write", path))
    }

    pub(crate) fn public(&self) -> &PublicKey {
        &self.public
    }

    pub(super) fn signer(&self, now: u64) -> Result<&dyn SigningKey> {
        let signer = self.pick(&self.public.signers(now)?);
        signer.ok_or_else(|| Error::new("this node's key lacks the secret of every subkey that may sign"))
    }

    /// The first of `signers` whose secret is here.
    fn pick(&self, signers: &[Signer]) -> Option<&dyn SigningKey> {
        signers.iter().find_map(|signer| match signer {
            Signer::Primary(_) => {
                let key = &self.key.primary_key;
                (!key.secret_params().is_encrypted()).then_some(key as &dyn SigningKey)
            }
            Signer::Subkey(public) => {
                let subkey =
                    self.key.secret_subkeys.iter().find(|subkey| subkey.key.fingerprint() == public.fingerprint());
                subkey.map(|subkey| &subkey.key as &dyn SigningKey)
            }
        })
    }
}
