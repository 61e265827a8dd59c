//! The table that a mux shares with its mids, so that they can serve its cache's entries from their own memory.
//!
//! The table is a row of 64-bit words that only the mux writes: the format, the end of the mux's lease, and one
//! generation for each slot of its cache. A stored answer comes with a [`CopyStamp`], and the mid may serve its copy for
//! as long as [`CopyStamp::is_valid`] says so. Nothing is ever pushed to a mid, so a frozen one delays no clean.
//!
//! The promise rests on three orders:
//!
//! 1. The mux raises a generation before it acknowledges the clean, and before it extends the lease.
//! 2. The mux shortens the lease before it gives that lease back.
//! 3. A mid loads the lease before the generation. If it sees a lease that was extended after a clean, it therefore
//!    sees that clean's generation too.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::Instant;

/// What the first word holds.
pub const FORMAT: u64 = 1;
/// The index of that word.
pub const FORMAT_WORD: usize = 0;
/// The index of the word that holds the end of the lease, in nanoseconds of `CLOCK_BOOTTIME`.
pub const LEASE_WORD: usize = 1;
/// The index of the first slot's generation.
pub const FIRST_SLOT_WORD: usize = 8;

/// The field of an answer that holds its [`CopyStamp`].
pub const COPY_FIELD: &str = "imip_copy";

/// Says for how long a mid may serve its copy of an answer. Written `SLOT GENERATION EXPIRES`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CopyStamp {
    /// The entry's place in the mux's cache.
    pub slot: u32,
    /// The slot's generation while it holds this entry.
    pub generation: u64,
    /// When the entry expires.
    pub expires: Instant,
}

impl CopyStamp {
    /// Whether the copy may be served. `load` gives a word of the table with acquire ordering, and `clock` the time.
    #[inline]
    pub fn is_valid(&self, load: impl Fn(usize) -> Option<u64>, clock: impl FnOnce() -> Instant) -> bool {
        let lease = Instant::from_nanos(load(LEASE_WORD).unwrap_or(0));
        clock() < lease.min(self.expires) && load(FIRST_SLOT_WORD + self.slot as usize) == Some(self.generation)
    }

    /// Adds its header line to `lines`. Every hit at a mux does, so this goes without `fmt`.
    #[inline]
    pub fn push_line(&self, lines: &mut String) {
        let mut digits = itoa::Buffer::new();
        lines.extend([COPY_FIELD, ":"]);
        for number in [self.slot.into(), self.generation, self.expires.as_nanos()] {
            lines.push(' ');
            lines.push_str(digits.format(number));
        }
        lines.push('\n');
    }
}

impl fmt::Display for CopyStamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.slot, self.generation, self.expires.as_nanos())
    }
}

impl FromStr for CopyStamp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut words = text.split(' ');
        let mut read = || {
            let (slot, generation) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
            Some(Self { slot, generation, expires: Instant::from_nanos(words.next()?.parse().ok()?) })
        };
        read().ok_or("expected SLOT GENERATION EXPIRES")
    }
}

/// The mux's side of the table.
#[derive(Clone)]
pub struct GenerationTable(Arc<dyn AsRef<[AtomicU64]> + Send + Sync>);

impl GenerationTable {
    /// Takes over memory that is all zero.
    pub fn new(memory: Arc<dyn AsRef<[AtomicU64]> + Send + Sync>) -> Self {
        let table = Self(memory);
        table.store(FORMAT_WORD, FORMAT);
        table
    }

    /// Its size.
    pub fn bytes(&self) -> usize {
        size_of_val(self.words())
    }

    /// Lets copies be served until then, and no longer.
    pub fn set_lease(&self, until: Instant) {
        self.store(LEASE_WORD, until.as_nanos());
    }

    /// Makes every copy of the slot's entry invalid.
    pub fn raise(&self, slot: u32) {
        if let Some(generation) = self.words().get(FIRST_SLOT_WORD + slot as usize) {
            generation.fetch_add(1, Ordering::SeqCst);
        }
    }

    /// The stamp for the entry that is in this slot now, unless the table is too small to have the slot.
    #[inline]
    pub fn stamp(&self, slot: u32, expires: Instant) -> Option<CopyStamp> {
        Some(CopyStamp { slot, generation: self.load(FIRST_SLOT_WORD + slot as usize)?, expires })
    }

    /// One word, as a mid would load it.
    #[inline]
    pub fn load(&self, index: usize) -> Option<u64> {
        self.words().get(index).map(|word| word.load(Ordering::Acquire))
    }

    fn store(&self, index: usize, value: u64) {
        if let Some(word) = self.words().get(index) {
            word.store(value, Ordering::SeqCst);
        }
    }

    #[inline]
    fn words(&self) -> &[AtomicU64] {
        (*self.0).as_ref()
    }
}

impl fmt::Debug for GenerationTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GenerationTable").field("bytes", &self.bytes()).finish()
    }
}
