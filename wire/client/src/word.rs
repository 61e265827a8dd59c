//! Turns any key or tag into one word of the protocol. Every client does this alike, so that they share entries.

use std::fmt::Write;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use sha2::{Digest, Sha256};

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'*');
/// A longer word is replaced by its start and its hash.
const MAX_WORD_BYTES: usize = 200;
const KEPT_BYTES: usize = 128;

/// Any text or bytes as one word of at most 200 bytes, which can be a tag or a part of an identifier.
///
/// Spaces, `%`, `*` and all that is not printable ASCII are percent-encoded. Different inputs give different words.
///
/// ```
/// assert_eq!(imip_client::word("item:7"), "item:7");
/// assert_eq!(imip_client::word("50% off"), "50%25%20off");
/// ```
pub fn word(text: impl AsRef<[u8]>) -> String {
    let mut word: String = match text.as_ref() {
        b"" => return "%".into(),
        b"." => return "%2E".into(),
        bytes => percent_encode(bytes, ESCAPED).collect(),
    };
    if word.len() > MAX_WORD_BYTES {
        let hash = Sha256::digest(&word);
        word.truncate(KEPT_BYTES);
        // Writing to a `String` cannot fail.
        let _ = write!(word, "%%{hash:x}");
    }
    word
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_cannot_stand_in_a_word_is_escaped() {
        let cases = [("", "%"), (".", "%2E"), ("..", ".."), ("*", "%2A"), ("é\n\x7f", "%C3%A9%0A%7F"), ("%", "%25")];
        for (text, expected) in cases {
            assert_eq!(word(text), expected);
        }
    }

    #[test]
    fn a_long_word_ends_with_the_hash_of_all_of_it() {
        assert_eq!(word("a".repeat(200)), "a".repeat(200));
        let hash = "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0";
        assert_eq!(word("a".repeat(1_000_000)), format!("{}%%{hash}", "a".repeat(128)));
    }
}
