//! Searches in a header's lines, eight bytes at a time. The lines are so short that a call to `memchr` costs more.

const ONES: u64 = u64::MAX / 0xFF;
const HIGH_BITS: u64 = ONES << 7;

/// The place of the first byte that `marks` sets the high bit of. Marks after the first may be wrong.
#[inline(always)]
fn first_marked(bytes: &[u8], marks: impl Fn(u64) -> u64) -> Option<usize> {
    let in_word = |word: &[u8; 8]| {
        let found = marks(u64::from_le_bytes(*word)) & HIGH_BITS;
        (found != 0).then(|| found.trailing_zeros() as usize / 8)
    };
    let (mut rest, Some(last_word)) = (bytes, bytes.last_chunk()) else {
        return bytes.iter().position(|byte| marks(u64::from(*byte)) & 0x80 != 0);
    };
    while let Some((word, after)) = rest.split_first_chunk() {
        if let Some(place) = in_word(word) {
            return Some(bytes.len() - rest.len() + place);
        }
        rest = after;
    }
    // The last word overlaps the one before it, in which nothing was marked.
    in_word(last_word).map(|place| bytes.len() - 8 + place)
}

/// The place of the first space, tab or line feed. A header has no other bytes below the space.
#[inline]
pub(crate) fn find_blank(bytes: &[u8]) -> Option<usize> {
    first_marked(bytes, |word| word.wrapping_sub(ONES * u64::from(b'!')) & !word)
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
            for part in [&line[..], &line[place..], &line[place.saturating_sub(3)..=place]] {
                assert_eq!(find(byte, part), part.iter().position(|other| *other == byte));
                assert_eq!(find_blank(part), part.iter().position(|other| *other <= b' '));
            }
        }
        assert_eq!((printable_line(b"no end"), find(0, b"abc")), (None, None));
    }
}
