//! Why the latest answer for a key was not stored.

use std::time::Duration;

use imip_wire::{Instant, Key, NotStored};

const PLACES: usize = 4096;
/// For this long after an answer that could not be cached, requests for its key wait for nobody.
const UNCACHEABLE_FOR: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
struct Note {
    hash: u64,
    reason: NotStored,
    at: Instant,
}

/// A table of fixed size, in which a later key may take an earlier one's place. It is only ever a hint.
#[derive(Default)]
pub(super) struct RecentReasons(Vec<Option<Note>>);

impl RecentReasons {
    /// Notes what has become of an answer; `None` if it was stored.
    pub(super) fn note(&mut self, now: Instant, key: &Key, reason: Option<NotStored>) {
        let hash = hash(key);
        if reason.is_some() || self.find(hash).is_some() {
            self.0.resize(PLACES, None);
            self.0[hash as usize % PLACES] = reason.map(|reason| Note { hash, reason, at: now });
        }
    }

    pub(super) fn get(&self, key: &Key) -> Option<(NotStored, Instant)> {
        self.find(hash(key)).map(|note| (note.reason, note.at))
    }

    /// Whether the key's next answer, too, is likely to be one that cannot be shared. An error says nothing of that.
    pub(super) fn is_uncacheable(&self, now: Instant, key: &Key) -> bool {
        use NotStored::{BadTags, Clock, Expired, NoTtl};
        !self.0.is_empty()
            && self.get(key).is_some_and(|(reason, at)| {
                matches!(reason, NoTtl | Expired | BadTags | Clock) && now < at + UNCACHEABLE_FOR
            })
    }

    fn find(&self, hash: u64) -> Option<Note> {
        self.0.get(hash as usize % PLACES).copied().flatten().filter(|note| note.hash == hash)
    }
}

fn hash(key: &Key) -> u64 {
    use std::hash::BuildHasher;
    foldhash::fast::FixedState::with_seed(key.is_fill().into()).hash_one(key)
}
