//! Reads the bytes of a file that a person saved.

/// Why a file's bytes are not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")]
pub struct NotText {
    /// The first line that cannot be read, counted from 1.
    pub line: usize,
}

/// The text of a configuration file, with LF line ends and no byte-order mark. It takes UTF-8 and UTF-16, and CR LF
/// or CR. Bytes of a legacy code page are let through after a `#`, where they can only be part of a comment;
/// anywhere else their meaning would be a guess.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Byte-order marks also turn up mid-file where files were joined, and old editors end a file with Ctrl-Z.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{FEFF}', "");
    let text = text.trim_end_matches(['\u{1A}', '\0']);
    let unreadable = |line: &str| line.split('#').next().unwrap_or("").contains([char::REPLACEMENT_CHARACTER, '\0']);
    match text.lines().position(unreadable) {
        Some(index) => Err(NotText { line: index + 1 }),
        None => Ok(text.to_owned()),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::from_utf16_lossy(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
    text.extend(odd_byte.iter().map(|_| char::REPLACEMENT_CHARACTER));
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_alike() {
        let windows = "\u{FEFF}a = \"blå\"\r\nb = 2\r\n";
        let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [windows.as_bytes(), &little, &little[2..], &big, &big[2..]] {
            assert_eq!(decode(bytes).unwrap(), "a = \"blå\"\nb = 2\n");
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line_unless_it_is_in_a_comment() {
        assert!(decode(b"a = 1 # bl\xe5\n").is_ok());
        assert_eq!(decode(b"a = 1\nb = bl\xe5\n"), Err(NotText { line: 2 }));
    }
}
