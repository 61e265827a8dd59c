//! Searches in a header's lines, eight bytes at a time. The lines are so short that a call to `memchr` costs more.

const ONES: u64 = u64::MAX / 0xFF;
const HIGH_BITS: u64 = ONES << 7;

/// The place of the first byte that `marks` sets the high bit of. Marks after the first may be wrong.
#[inline]
fn first_marked(bytes: &[u8], marks: impl Fn(u64) -> u64) -> Option<usize> {
    let in_word = |word: u64| {
        Some(marks(word) & HIGH_BITS).filter(|found| *found != 0).map(|found| found.trailing_zeros() as usize / 8)
    };
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        if let Some(place) = in_word(u64::from_le_bytes(*word)) {
            return Some(index * 8 + place);
        }
    }
    let last_word = tail.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
    in_word(last_word).filter(|place| *place < tail.len()).map(|place| words.len() * 8 + place)
}

/// The place of the first `wanted`.
#[inline]
pub(crate) fn find(wanted: u8, bytes: &[u8]) -> Option<usize> {
    first_marked(bytes, |word| {
        let difference = word ^ (ONES * u64::from(wanted));
        difference.wrapping_sub(ONES) & !difference
    })
}

/// The text before the first space, and after it.
#[inline]
pub(crate) fn split_word(words: &str) -> (&str, &str) {
    find(b' ', words.as_bytes()).map_or((words, ""), |space| (&words[..space], &words[space + 1..]))
}

/// The length of the first line, if it is all printable ASCII and ends in a line feed.
#[inline]
pub(crate) fn printable_line(bytes: &[u8]) -> Option<usize> {
    let outside_printable = |word: u64| word.wrapping_sub(ONES * u64::from(b' ')) | word.wrapping_add(ONES) | word;
    first_marked(bytes, outside_printable).filter(|end| bytes[*end] == b'\n')
}

/// The number that these digits spell, if they are too few to overflow.
#[inline]
pub(crate) fn short_number(digits: &[u8]) -> Option<u64> {
    let add_digit = |number: u64, byte: &u8| byte.is_ascii_digit().then(|| number * 10 + u64::from(byte - b'0'));
    (1..20).contains(&digits.len()).then(|| digits.iter().try_fold(0, add_digit))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_told_apart_in_every_place() {
        for (byte, place) in (0..=u8::MAX).flat_map(|byte| (0..11).map(move |place| (byte, place))) {
            let mut line = *b"~ ~ ~ ~ ~ ~\n";
            line[place] = byte;
            let expected = if byte == b'\n' { Some(place) } else { (b' '..=b'~').contains(&byte).then_some(11) };
            assert_eq!(printable_line(&line), expected, "{byte} at {place}");
            assert_eq!(find(byte, &line), line.iter().position(|other| *other == byte));
        }
        assert_eq!((printable_line(b"no end"), find(0, b"abc")), (None, None));
    }
}
