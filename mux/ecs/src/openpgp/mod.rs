//! Seals packets with OpenPGP: messages are signed and encrypted, meta-messages are signed in clear text.
//!
//! A packet names its sender, its receiver and the number of each message, so the signature covers those.

mod public;
mod secret;
#[cfg(test)]
mod tests;

use std::io::Read;

use bytes::Bytes;
use pgp::composed::{
    ArmorOptions, CleartextSignedMessage, DecryptionOptions, Message, MessageBuilder, TheRing, VerificationResult,
};
use pgp::crypto::hash::HashAlgorithm;
use pgp::crypto::sym::SymmetricKeyAlgorithm;
use pgp::packet::{Signature, SignatureType};
use pgp::types::{Password, Seipdv1ReadMode};

pub(crate) use self::public::PublicKey;
pub(crate) use self::secret::SecretKey;
use crate::error::{Error, Result, because, fail};
use crate::packet::{MAX_PACKET_BYTES, Packet};

const SIGNED_TEXT: &[u8] = b"-----BEGIN PGP SIGNED MESSAGE-----";
const ARMOR: &[u8] = b"-----BEGIN PGP";

/// The keys of one pair of nodes.
#[derive(Clone, Copy)]
pub(crate) struct Keys<'a> {
    pub ours: &'a SecretKey,
    pub theirs: &'a PublicKey,
}

/// Whether `body` is OpenPGP rather than a packet in clear text.
pub(crate) fn is_sealed(body: &[u8]) -> bool {
    body.starts_with(ARMOR) || body.first().is_some_and(|byte| byte & 0x80 != 0)
}

impl Keys<'_> {
    /// `now` is in seconds since the epoch.
    pub(crate) fn seal(self, packet: &Packet, now: u64) -> Result<Vec<u8>> {
        if packet.content.span().is_some() {
            return self.encrypt(packet.encode(), now);
        }
        let signer = self.ours.signer(now)?;
        self.theirs.recipient(now)?;
        let text = String::from_utf8_lossy(&packet.encode()).into_owned();
        CleartextSignedMessage::sign(rand::thread_rng(), &text, &Box::new(signer), &Password::empty())
            .and_then(|signed| signed.to_armored_bytes(ArmorOptions::default()))
            .map_err(because("cannot sign"))
    }

    /// Fails unless a node with `key` could send a message to itself, which needs the secrets of both its subkeys.
    pub(crate) fn try_out(key: &SecretKey, now: u64) -> Result<()> {
        key.public().check(now)?;
        let keys = Keys { ours: key, theirs: key.public() };
        let opened = keys.encrypt(b"trial".to_vec(), now).and_then(|sealed| keys.decrypt(&sealed, now));
        opened.map(drop).map_err(|error| Error::new(format!("a trial message with this key has failed: {error}")))
    }

    pub(crate) fn open(self, body: &[u8], now: u64) -> Result<Packet> {
        if !is_sealed(body) {
            fail!("it is in clear text, but there is a key for its sender; both nodes need each other's key");
        }
        if !body.starts_with(SIGNED_TEXT) {
            return Packet::decode(self.decrypt(body, now)?);
        }
        let (signed, _) = CleartextSignedMessage::from_armor(body).map_err(because("it is not signed text"))?;
        let (text, signers) = (signed.signed_text(), self.theirs.signers(now)?);
        let is_theirs =
            |signature: &Signature| signers.iter().any(|signer| signer.verifies(signature, text.as_bytes()));
        check_signature(signed.signatures().iter().find(|signature| is_theirs(signature)))?;
        let packet = Packet::decode(text.into())?;
        if packet.content.span().is_some() {
            fail!("it holds messages that are not encrypted");
        }
        Ok(packet)
    }

    fn encrypt(self, plain: Vec<u8>, now: u64) -> Result<Vec<u8>> {
        let (signer, mut random) = (self.ours.signer(now)?, rand::thread_rng());
        let mut builder = MessageBuilder::from_bytes("", plain).seipd_v1(&mut random, SymmetricKeyAlgorithm::AES256);
        builder.sign(signer, Password::empty(), signer.hash_alg());
        match self.theirs.recipient(now)? {
            Some(subkey) => builder.encrypt_to_key(&mut random, subkey),
            None => builder.encrypt_to_key(&mut random, &self.theirs.key.primary_key),
        }
        .map_err(because("cannot encrypt"))?;
        builder.to_vec(&mut random).map_err(because("cannot sign"))
    }

    fn decrypt(self, body: &[u8], now: u64) -> Result<Bytes> {
        let signers = self.theirs.signers(now)?;
        self.ours.public().check(now)?;
        let (message, _) = Message::from_reader(body).map_err(because("it is not an OpenPGP message"))?;
        if !message.is_encrypted() {
            fail!("it is not encrypted");
        }
        let password = Password::empty();
        let ring = TheRing {
            secret_keys: vec![&self.ours.key],
            key_passwords: vec![&password],
            // Newer GnuPG uses its own AEAD packet for a key that it made.
            decrypt_options: DecryptionOptions::new()
                .enable_gnupg_aead()
                .set_seipdv1_read_mode(Seipdv1ReadMode::CheckFirst { max_message_size: MAX_PACKET_BYTES }),
            ..TheRing::default()
        };
        let message = message.decrypt_the_ring(ring, true).and_then(|(message, _)| message.decompress());
        // The error goes back through the hubs, so it must not say how far decryption got, which would make it an oracle.
        let mut message = message.map_err(|_| Error::new("it is damaged, or encrypted to another key"))?;
        let mut plain = Vec::with_capacity(body.len());
        message.by_ref().take(MAX_PACKET_BYTES as u64 + 1).read_to_end(&mut plain).map_err(because("it is damaged"))?;
        if plain.len() > MAX_PACKET_BYTES {
            fail!("it unpacks to more than {MAX_PACKET_BYTES} bytes");
        }
        let keys: Vec<_> = signers.iter().map(|signer| signer.as_dyn()).collect();
        let results = message.verify_nested(&keys).map_err(because("its signature cannot be checked"))?;
        check_signature(results.iter().find_map(|result| match result {
            VerificationResult::Valid(signature) => Some(signature),
            VerificationResult::Invalid => None,
        }))?;
        Ok(plain.into())
    }
}

/// Judges the signature that verified, if any did.
fn check_signature(signature: Option<&Signature>) -> Result<()> {
    let Some(signature) = signature.filter(|it| matches!(it.typ(), Some(SignatureType::Binary | SignatureType::Text)))
    else {
        fail!("it is not signed with its sender's key; if that has changed, import the new one with: ecs key import");
    };
    match signature.hash_alg() {
        Some(weak @ (HashAlgorithm::Md5 | HashAlgorithm::Sha1 | HashAlgorithm::Ripemd160)) => {
            fail!("it is signed with {weak}, which can be forged; sign with SHA-256")
        }
        _ => Ok(()),
    }
}
