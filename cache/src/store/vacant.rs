//! The vacant slots of the store, as one bit each.

#[derive(Default)]
pub(super) struct VacantSlots {
    words: Vec<u64>,
    /// No word before this one has a bit set.
    first: usize,
    count: usize,
}

impl VacantSlots {
    pub(super) fn insert(&mut self, slot: u32) {
        let word = slot as usize / 64;
        if self.words.len() <= word {
            self.words.resize(word + 1, 0);
        }
        self.words[word] |= 1 << (slot % 64);
        self.first = if self.count == 0 { word } else { self.first.min(word) };
        self.count += 1;
    }

    pub(super) fn remove(&mut self, slot: u32) {
        debug_assert!(self.words[slot as usize / 64] & 1 << (slot % 64) != 0, "only a vacant slot is removed");
        self.words[slot as usize / 64] &= !(1 << (slot % 64));
        self.count -= 1;
    }

    pub(super) fn pop_lowest(&mut self) -> Option<u32> {
        if self.count == 0 {
            return None;
        }
        self.first += self.words[self.first..].iter().position(|word| *word != 0)?;
        let slot = self.first as u32 * 64 + self.words[self.first].trailing_zeros();
        self.remove(slot);
        Some(slot)
    }
}
