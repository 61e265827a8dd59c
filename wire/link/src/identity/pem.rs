//! Reads PEM files as people save, paste and join them. Whatever might be a certificate, a key or a revocation list is
//! either read or refused, since a list that was skipped would let a revoked peer in.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use rustls::pki_types::pem::PemObject;

use super::error::IdentityError;

/// Room for a revocation list of some hundred thousand entries.
const MAX_FILE_BYTES: usize = 16 << 20;
const BEGIN: &str = "-----BEGIN ";
const DASHES: &str = "-----";
const LINE_CHARACTERS: usize = 64;
/// Outside a section, this much base64 in one word is taken for a section that has lost its markers.
const STRAY_BASE64_CHARACTERS: usize = 60;
/// Starts each part of an X.509 name in DER, so every binary certificate and revocation list holds it.
const DER_NAME_PART: [u8; 4] = [0x06, 0x03, 0x55, 0x04];

/// What a section holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Certificate,
    RevocationList,
    PrivateKey,
    /// What OpenSSL writes beside a key or a certificate, and what has no bearing on trust.
    ByProduct,
}

impl Kind {
    /// The kind of a section, or what is wrong with its label.
    fn of(label: &str) -> Result<Self, String> {
        match label {
            "CERTIFICATE" => Ok(Self::Certificate),
            "X509 CRL" => Ok(Self::RevocationList),
            "PRIVATE KEY" | "EC PRIVATE KEY" | "RSA PRIVATE KEY" => Ok(Self::PrivateKey),
            "EC PARAMETERS" | "DH PARAMETERS" | "CERTIFICATE REQUEST" | "PUBLIC KEY" => Ok(Self::ByProduct),
            "ENCRYPTED PRIVATE KEY" => Err(ENCRYPTED.to_owned()),
            _ => Err(format!(
                "has a section {label:?}, which IMIP does not read; take it out, or convert it with openssl to a \
                 CERTIFICATE, an X509 CRL or a PRIVATE KEY"
            )),
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Certificate => "certificate",
            Self::RevocationList => "revocation list",
            Self::PrivateKey => "private key",
            Self::ByProduct => "request or parameters",
        }
    }

    /// Whether a file of this kind may also hold `other`. One file often serves as both `cert.pem` and `key.pem`.
    fn tolerates(self, other: Self) -> bool {
        self == other
            || other == Self::ByProduct
            || matches!((self, other), (Self::Certificate, Self::PrivateKey) | (Self::PrivateKey, Self::Certificate))
    }

    fn usual_file(self) -> &'static str {
        match self {
            Self::RevocationList => "crl.pem",
            Self::PrivateKey => "key.pem",
            Self::Certificate | Self::ByProduct => "cert.pem or ca.pem",
        }
    }
}

const ENCRYPTED: &str = "holds a key with a passphrase; decrypt it with `openssl pkey`";
const DAMAGED: &str = "is cut short or damaged; copy it again from where it was issued";

/// One section of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Section {
    pub(crate) kind: Kind,
    /// The section as OpenSSL would write it.
    pub(crate) text: String,
}

impl Section {
    /// Decodes the section. `path` is for the error.
    pub(crate) fn decode<T: PemObject>(&self, path: &Path) -> Result<T, IdentityError> {
        T::from_pem_slice(self.text.as_bytes())
            .map_err(|_| IdentityError::Unusable(path.to_owned(), DAMAGED.to_owned()))
    }
}

/// Every section of a file that must hold at least one of this kind, and nothing that belongs in another file.
pub(crate) fn read_sections(path: &Path, kind: Kind) -> Result<Vec<Section>, IdentityError> {
    let unusable = |problem: String| IdentityError::Unusable(path.to_owned(), problem);
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => IdentityError::Missing(path.to_owned()),
        _ => IdentityError::Unreadable(path.to_owned(), error),
    })?;
    let sections = parse(&bytes).map_err(unusable)?;
    if !sections.iter().any(|section| section.kind == kind) {
        return Err(IdentityError::Damaged(path.to_owned(), format!("holds no {} in PEM form", kind.noun())));
    }
    match sections.iter().map(|section| section.kind).find(|other| !kind.tolerates(*other)) {
        Some(other) => Err(unusable(format!("also holds a {}; move that to {}", other.noun(), other.usual_file()))),
        None => Ok(sections),
    }
}

/// Every object of this kind in a file; at least one.
pub(crate) fn read_all<T: PemObject>(path: &Path, kind: Kind) -> Result<Vec<T>, IdentityError> {
    let sections = read_sections(path, kind)?;
    sections.iter().filter(|section| section.kind == kind).map(|section| section.decode(path)).collect()
}

/// The one object of this kind in a file. It may be there several times.
pub(crate) fn read_one<T: PemObject + PartialEq>(path: &Path, kind: Kind) -> Result<T, IdentityError> {
    let mut objects = read_all::<T>(path, kind)?;
    if objects.iter().any(|object| *object != objects[0]) {
        let problem = format!("holds more than one {}; keep only the one in use", kind.noun());
        return Err(IdentityError::Unusable(path.to_owned(), problem));
    }
    Ok(objects.swap_remove(0))
}

/// The sections in a file, or its problem and the fix.
fn parse(bytes: &[u8]) -> Result<Vec<Section>, String> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(format!("is larger than {} MiB; check that it is the right file", MAX_FILE_BYTES >> 20));
    }
    if bytes.windows(DER_NAME_PART.len()).any(|window| window == DER_NAME_PART) {
        return Err("holds binary DER; convert it with `openssl x509 -inform DER` or `openssl crl -inform DER`".into());
    }
    let (text, mut sections) = (plain_text(bytes)?, Vec::new());
    let mut rest = text.as_str();
    while let Some((notes, after)) = rest.split_once(BEGIN) {
        check_notes(notes)?;
        let (label, after) = after.split_once(DASHES).filter(|(label, _)| !label.contains('\n')).ok_or(DAMAGED)?;
        let (kind, end) = (Kind::of(label)?, format!("-----END {label}-----"));
        let (body, after) = after.split_once(&end).ok_or(DAMAGED)?;
        if body.contains("ENCRYPTED\n") {
            return Err(ENCRYPTED.to_owned());
        }
        let base64: Vec<u8> = body.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
        if !base64.iter().rev().skip_while(|byte| **byte == b'=').copied().all(is_base64) {
            return Err(DAMAGED.to_owned());
        }
        let lines: Vec<_> = base64.chunks(LINE_CHARACTERS).map(String::from_utf8_lossy).collect();
        sections.push(Section { kind, text: format!("{BEGIN}{label}{DASHES}\n{}\n{end}\n", lines.join("\n")) });
        rest = after;
    }
    // A file that ends within the first word of a marker was cut short. Dashes alone may be a note.
    let last_line = rest.trim_end().rsplit('\n').next().unwrap_or_default();
    if last_line.len() > DASHES.len() && BEGIN.starts_with(last_line) {
        return Err(DAMAGED.to_owned());
    }
    check_notes(rest).map(|()| sections)
}

/// A file without its comment lines. PEM itself is ASCII, so leaving out all other bytes and the zeros reads UTF-8,
/// UTF-16, byte-order marks and code pages alike, even where files that were saved in different ways have been joined.
fn plain_text(bytes: &[u8]) -> Result<String, String> {
    let ascii: String = bytes.iter().filter(|byte| (1..=0x7F).contains(*byte)).map(|byte| char::from(*byte)).collect();
    // JSON, and so many a store of secrets, spells a line end with a backslash.
    let ascii = ascii.replace("\\r", "\n").replace("\\n", "\n");
    let is_comment = |line: &str| line.starts_with('#');
    let lines = ascii.split(['\r', '\n']).map(str::trim);
    // A section that has lost its line ends would vanish behind a comment that has lost its own.
    if lines.clone().any(|line| is_comment(line) && line.contains(BEGIN) && line.contains("-----END ")) {
        return Err("has a whole section inside a comment; give it a line of its own, or take it out".to_owned());
    }
    Ok(lines.filter(|line| !is_comment(line)).flat_map(|line| [line, "\n"]).collect())
}

/// Text between sections is free, unless it looks like the remains of one.
fn check_notes(notes: &str) -> Result<(), String> {
    let has_marker =
        ["-BEGIN", "- BEGIN", "-END", "- END"].iter().any(|marker| notes.contains(&format!("---{marker}")));
    // A fingerprint in hexadecimal is as long, but has no mixed case.
    let is_stray_base64 = |word: &[u8]| {
        word.len() >= STRAY_BASE64_CHARACTERS
            && word.iter().any(u8::is_ascii_uppercase)
            && word.iter().any(u8::is_ascii_lowercase)
            && word.iter().any(u8::is_ascii_digit)
    };
    if has_marker || notes.as_bytes().split(|byte| !is_base64(*byte)).any(is_stray_base64) {
        return Err("has a section whose BEGIN line is missing or damaged; mend it, or take it out".to_owned());
    }
    Ok(())
}

fn is_base64(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn section(label: &str) -> String {
        format!("-----BEGIN {label}-----\n{}\nQQ==\n-----END {label}-----\n", "MIIBkz0B".repeat(8))
    }

    fn utf16(text: &str) -> Vec<u8> {
        format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
    }

    #[test]
    fn two_sections_are_read_however_they_were_joined() {
        let (one, other) = (section("CERTIFICATE"), section("X509 CRL"));
        let both = format!("{one}{other}");
        let files: [Vec<u8>; 9] = [
            format!("{}{other}", one.trim_end()).into(),
            format!("{one}a note without a line end{other}").into(),
            format!("{one}SHA256 Fingerprint={}\n{other}", "A1".repeat(32)).into(),
            format!("{one}# {}\n{other}", one.replace('\n', "\n# ")).into(),
            both.replace('\n', " ").into(),
            both.replace('\n', "\r").into(),
            both.replace('\n', "\\n").into(),
            [b"\xEF\xBB\xBF", one.as_bytes(), b"von J\xFCrgen\n", &utf16(&other)].concat(),
            [utf16(&one), other.clone().into()].concat(),
        ];
        for file in files {
            let texts: Vec<_> = parse(&file).unwrap().into_iter().map(|section| section.text).collect();
            assert_eq!(texts.concat(), both, "{}", String::from_utf8_lossy(&file));
        }
    }

    #[test]
    fn a_second_section_that_is_not_understood_is_refused() {
        let good = section("X509 CRL");
        let bad: [(Vec<u8>, &str); 12] = [
            (format!("# next\n{good}").replace('\n', " ").into(), "inside a comment"),
            (section("CRL").into(), "does not read"),
            (section("ENCRYPTED PRIVATE KEY").into(), "passphrase"),
            (section("RSA PRIVATE KEY").replacen('\n', "\nProc-Type: 4,ENCRYPTED\n", 1).into(), "passphrase"),
            (good.replace("-----", "\u{2014}\u{2013}").into(), "BEGIN line"),
            (good.replace("-----BEGIN", "#-----BEGIN").into(), "BEGIN line"),
            (good.to_lowercase().replace("miibkz0b", "MIIBkz0B").into(), "BEGIN line"),
            (good.replace("END X509 CRL", "END CERTIFICATE").into(), "damaged"),
            (good.replace("QQ==", "QQ==QQ==").into(), "damaged"),
            (good.replace('\n', "\n> ").into(), "damaged"),
            (b"\x30\x09\x06\x03\x55\x04\x03".into(), "DER"),
            (vec![b' '; MAX_FILE_BYTES], "larger"),
        ];
        for (second, expected) in bad {
            let problem = parse(&[good.as_bytes(), &second].concat()).unwrap_err();
            assert!(problem.contains(expected), "{problem}");
        }
    }

    #[test]
    fn a_section_that_is_cut_anywhere_is_refused() {
        let good = section("X509 CRL");
        for cut in DASHES.len() + 1..good.trim_end().len() {
            assert!(parse(format!("{good}{}", &good[..cut]).as_bytes()).is_err(), "{:?}", &good[..cut]);
            assert!(
                parse(format!("{good}{}", &good[cut..]).as_bytes()).is_err() || cut > good.rfind("END").unwrap() - 4
            );
        }
    }
}
