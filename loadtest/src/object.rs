//! The objects that the generator asks for. An object's name says all about it, so a responder keeps no state, and the
//! generator can check every byte of every body.

use std::sync::LazyLock;
use std::time::Duration;

/// The largest body: what IMIP carries with its default limits.
pub const MAX_BODY_BYTES: usize = 16 << 20;

/// How long a cacheable object may be kept.
pub const CACHE_FOR: Duration = Duration::from_secs(3600);

/// Objects come in groups of this many consecutive keys, which one clean can match.
pub const GROUP: u64 = 10;

/// A body starts with its key and with the time at which it was made, as far as it has room.
const HEAD_BYTES: usize = 16;

/// The rest of a body is a window on the noise, at one of this many offsets.
const OFFSETS: usize = 4093;

/// Random, so that no compression on the way can flatter a system.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; MAX_BODY_BYTES + OFFSETS];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});

/// One object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Object {
    /// Its number.
    pub key: u64,
    /// The length of its body, at most [`MAX_BODY_BYTES`].
    pub bytes: usize,
    /// Whether its answer may be cached.
    pub cacheable: bool,
}

/// A body that is not the object's.
#[derive(Debug, PartialEq, Eq)]
pub struct WrongBody;

impl Object {
    /// Writes the name, three words with `separator` between them: `c411 103 6` is the cacheable object 1036, of 411
    /// bytes. An uncacheable one starts with `u`.
    pub fn write_name(self, separator: u8, out: &mut Vec<u8>) {
        self.write_group(separator, out);
        out.push(separator);
        write_number(self.key % GROUP, out);
    }

    /// Writes the two words that the names in its group share.
    pub fn write_group(self, separator: u8, out: &mut Vec<u8>) {
        out.push(if self.cacheable { b'c' } else { b'u' });
        write_number(self.bytes, out);
        out.push(separator);
        write_number(self.key / GROUP, out);
    }

    /// Reads a name with spaces from the end of `text`.
    pub fn from_name(text: &str) -> Option<Self> {
        let mut words = text.rsplit(' ');
        let (member, group): (u64, u64) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        let (letter, bytes) = words.next()?.split_at_checked(1)?;
        Some(Self {
            key: group.checked_mul(GROUP)?.checked_add(member)?,
            bytes: bytes.parse().ok().filter(|bytes| *bytes <= MAX_BODY_BYTES)?,
            cacheable: letter == "c",
        })
    }

    /// Writes the body as it is at the time `made`.
    pub fn write_body(self, made: Duration, out: &mut Vec<u8>) {
        let head = [self.key.to_le_bytes(), (made.as_nanos() as u64).to_le_bytes()];
        out.extend_from_slice(&head.as_flattened()[..self.bytes.min(HEAD_BYTES)]);
        out.extend_from_slice(self.noise());
    }

    /// Checks a body, and tells when it was made if it is long enough to say.
    pub fn check_body(self, body: &[u8]) -> Result<Option<Duration>, WrongBody> {
        let (head, rest) = body.split_at(body.len().min(HEAD_BYTES));
        let (key, made) = head.split_at(head.len().min(size_of::<u64>()));
        if body.len() != self.bytes || !self.key.to_le_bytes().starts_with(key) || rest != self.noise() {
            return Err(WrongBody);
        }
        Ok(made.try_into().ok().map(|nanos| Duration::from_nanos(u64::from_le_bytes(nanos))))
    }

    fn noise(self) -> &'static [u8] {
        &NOISE[(self.key % OFFSETS as u64) as usize..][..self.bytes.saturating_sub(HEAD_BYTES)]
    }
}

/// Generates the noise now, so that doing so does not count toward the first request's latency.
pub fn prepare() {
    LazyLock::force(&NOISE);
}

/// Writes a number in decimal, without the cost of `format!`.
pub fn write_number(number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORUM: Object = Object { key: 1036, bytes: 411, cacheable: true };
    const MADE: Duration = Duration::from_micros(1234);

    fn body(object: Object) -> Vec<u8> {
        let mut body = Vec::new();
        object.write_body(MADE, &mut body);
        body
    }

    #[test]
    fn a_name_gives_the_object_back() {
        for object in [FORUM, Object { key: u64::MAX, bytes: 0, cacheable: false }] {
            let mut name = b"vic load ".to_vec();
            object.write_name(b' ', &mut name);
            assert_eq!(Object::from_name(str::from_utf8(&name).unwrap()), Some(object));
        }
    }

    #[test]
    fn other_names_are_no_objects() {
        for name in ["", "vic moeps MiniForum 1004", "c16777217 1 1", "c1 18446744073709551615 1", "é1 1 1", " 1 1"] {
            assert_eq!(Object::from_name(name), None, "{name:?}");
        }
    }

    #[test]
    fn a_body_of_any_length_passes_and_tells_its_time_if_it_has_room() {
        for bytes in [0, 1, 8, 15, 16, 17, MAX_BODY_BYTES] {
            let object = Object { bytes, key: OFFSETS as u64 - 1, ..FORUM };
            assert_eq!(object.check_body(&body(object)), Ok((bytes >= HEAD_BYTES).then_some(MADE)));
        }
    }

    #[test]
    fn a_change_to_any_byte_is_seen() {
        for at in 0..FORUM.bytes {
            let mut damaged = body(FORUM);
            damaged[at] ^= 1;
            assert_ne!(FORUM.check_body(&damaged), Ok(Some(MADE)), "byte {at}");
        }
    }

    #[test]
    fn a_cut_body_and_that_of_another_object_are_wrong() {
        assert_eq!(FORUM.check_body(&body(FORUM)[..410]), Err(WrongBody));
        assert_eq!(FORUM.check_body(&[]), Err(WrongBody));
        assert_eq!(FORUM.check_body(&body(Object { key: FORUM.key + OFFSETS as u64, ..FORUM })), Err(WrongBody));
    }
}
