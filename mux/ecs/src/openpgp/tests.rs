//! `.ci/checks/gnupg` covers what needs GnuPG itself: its messages, its kinds of key, and revocation.

use std::sync::LazyLock;

use super::*;
use crate::clock::epoch_seconds;
use crate::id::{Link, MessageId, Nonce};
use crate::message::{Label, Part, checksum};
use crate::name::Mark;
use crate::packet::Content;

static KEYS: LazyLock<[SecretKey; 3]> =
    LazyLock::new(|| ["AA", "BB", "CC"].map(|name| SecretKey::generate(name).unwrap()));

fn between(ours: usize, theirs: usize) -> Keys<'static> {
    Keys { ours: &KEYS[ours], theirs: KEYS[theirs].public() }
}

fn packet(content: Content) -> Packet {
    Packet {
        mark: Mark::default(),
        sender: "AA".parse().unwrap(),
        receiver: "BB".parse().unwrap(),
        nonce: Nonce(1),
        content,
    }
}

fn letter() -> Packet {
    let (label, data) = (Label { seq: 1, id: MessageId(5), prev: Link::ANY, length: 6 }, b"secret");
    packet(Content::Messages(vec![Part {
        label,
        index: 0,
        checksum: checksum(label.id, 0, data),
        data: data[..].into(),
    }]))
}

fn refusal(keys: Keys, body: &[u8]) -> String {
    keys.open(body, epoch_seconds()).unwrap_err().to_string()
}

#[test]
fn a_message_is_hidden_and_opens_only_for_its_receiver_from_its_sender() {
    let sealed = between(0, 1).seal(&letter(), epoch_seconds()).unwrap();
    assert!(!sealed.windows(6).any(|bytes| bytes == b"secret"));
    assert_eq!(between(1, 0).open(&sealed, epoch_seconds()), Ok(letter()));
    assert!(refusal(between(2, 0), &sealed).contains("encrypted to another key"));
    assert!(refusal(between(1, 2), &sealed).contains("not signed with its sender's key"));
    assert!(refusal(between(1, 0), &sealed[..sealed.len() - 1]).contains("damaged"));
}

#[test]
fn a_meta_message_is_readable_and_cannot_be_changed() {
    let ack = packet(Content::MsgAck(7));
    let sealed = String::from_utf8(between(0, 1).seal(&ack, epoch_seconds()).unwrap()).unwrap();
    assert_eq!(between(1, 0).open(sealed.as_bytes(), epoch_seconds()), Ok(ack));
    for (from, to) in [("seq_num=7", "seq_num=9"), ("receiver=BB", "receiver=CC"), ("sender=AA", "sender=CC")] {
        assert!(refusal(between(1, 0), sealed.replace(from, to).as_bytes()).contains("not signed"));
    }
}

#[test]
fn nothing_less_than_signed_and_encrypted_is_taken_for_a_message() {
    let (plain, random) = (letter().encode(), rand::thread_rng());
    let signer = KEYS[0].signer(epoch_seconds()).unwrap();
    let mut signed = MessageBuilder::from_bytes("", plain.clone());
    signed.sign(signer, Password::empty(), HashAlgorithm::Sha256);
    let mut encrypted =
        MessageBuilder::from_bytes("", plain.clone()).seipd_v1(random.clone(), SymmetricKeyAlgorithm::AES256);
    encrypted.encrypt_to_key(random.clone(), KEYS[1].public().recipient(epoch_seconds()).unwrap().unwrap()).unwrap();
    let text = CleartextSignedMessage::sign(
        random.clone(),
        str::from_utf8(&plain).unwrap(),
        &Box::new(signer),
        &Password::empty(),
    );
    for (body, cause) in [
        (plain, "in clear text"),
        (signed.to_vec(random.clone()).unwrap(), "not encrypted"),
        (encrypted.to_vec(random).unwrap(), "not signed"),
        (text.unwrap().to_armored_bytes(ArmorOptions::default()).unwrap(), "not encrypted"),
    ] {
        assert!(refusal(between(1, 0), &body).contains(cause), "{}", refusal(between(1, 0), &body));
    }
}

#[test]
fn a_key_pasted_from_a_mail_reads_like_a_clean_one() {
    let armor = KEYS[0].public().to_armor().unwrap();
    let mail = format!("\u{FEFF}Our key:\r\n\r\n  {}\r\nRegards\r\n", armor.replace('\n', " \r\n  "));
    let utf16: Vec<u8> = mail.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [mail.as_bytes(), &utf16, &KEYS[0].public().to_bytes().unwrap()] {
        assert_eq!(PublicKey::parse(file).unwrap().fingerprint(), KEYS[0].public().fingerprint());
    }
    assert!(PublicKey::parse(armor.repeat(2).as_bytes()).unwrap_err().to_string().starts_with("there are 2 keys"));
    assert!(PublicKey::parse(b"hello").is_err() && PublicKey::parse(b"").is_err());
}

#[test]
fn a_key_that_expires_while_in_use_is_refused_from_then_on() {
    // GnuPG made it on 2020-01-01, good for 730 days, with a subkey for 365.
    let theirs = &PublicKey::parse(include_bytes!("expiring.asc")).unwrap();
    let (keys, day) = (Keys { ours: &KEYS[0], theirs }, |number: u64| 1_577_836_800 + number * 86_400);
    assert_eq!(theirs.expires(), Some(day(365)));
    assert!(keys.seal(&letter(), day(365) - 1).is_ok());
    assert!(keys.seal(&letter(), day(365)).unwrap_err().to_string().contains("cannot encrypt"));
    let sealed = between(1, 0).seal(&letter(), day(0)).unwrap();
    assert!(keys.open(&sealed, day(730)).unwrap_err().to_string().contains("expired on"));
}
