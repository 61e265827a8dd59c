//! The cached responses. moka decides what fits; our index decides what may still be served.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use foldhash::fast::RandomState;
use imip_wire::{Fields, Instant, Key, Pattern, Response};

use crate::hot::{Entry, Hot};
use crate::index::Index;

/// What moka, the index and the allocator spend on an entry beyond its text and body.
const ENTRY_OVERHEAD_BYTES: usize = 850;

/// How many cleaned entries one sweep frees. A clean that matches millions then holds up no request for long.
const SWEEP_ENTRIES: usize = 512;
const EXPIRY_SCAN_SLOTS: usize = 32 << 10;
const SWEEP_EVERY: Duration = Duration::from_secs(1);
const HURRIED_SWEEP_EVERY: Duration = Duration::from_millis(1);

pub(crate) struct Store {
    entries: moka::sync::Cache<Key, Arc<Entry>, RandomState>,
    hot: Hot,
    index: Index,
    /// What moka has let go of. Emptied after every insert and sweep.
    dropped: mpsc::Receiver<Arc<Entry>>,
    capacity_bytes: u64,
    /// Inserted since moka last evicted. It counts inserts between evictions, not their bytes.
    unsettled_bytes: u64,
    next_expiry_scan: Instant,
    next_sweep: Instant,
}

impl Store {
    pub(crate) fn new(capacity_bytes: u64) -> Self {
        let (notices, dropped) = mpsc::channel();
        let entries = moka::sync::Cache::builder()
            .max_capacity(capacity_bytes)
            .weigher(|key, entry: &Arc<Entry>| u32::try_from(weight(key, &entry.response)).unwrap_or(u32::MAX))
            .eviction_listener(move |_, entry, _| notices.send(entry).unwrap_or(()))
            .build_with_hasher(RandomState::default());
        let (next_expiry_scan, next_sweep) = (Instant::ZERO, Instant::NEVER);
        Self {
            entries,
            hot: Hot::new(capacity_bytes),
            index: Index::default(),
            dropped,
            capacity_bytes,
            unsettled_bytes: 0,
            next_expiry_scan,
            next_sweep,
        }
    }

    /// The response under `key`, with the life that it has left.
    pub(crate) fn get(&mut self, now: Instant, key: &Key) -> Option<Response> {
        // moka records every `get`, also of what can never be cached. A miss is recorded only if it leads to an insert.
        let entry = self.hot.get(key, || self.entries.contains_key(key).then(|| self.entries.get(key))?)?;
        let expires = self.index.expires(entry.ticket);
        (now < expires).then(|| Response { ttl_left: Some(expires - now), ..entry.response.clone() })
    }

    /// The same for a much-read entry, whose key is spelled exactly like these `fields`.
    pub(crate) fn get_hot(&mut self, now: Instant, fields: &Fields) -> Option<&Response> {
        let entry = self.hot.get_quietly(fields.as_str())?;
        (now < self.index.expires(entry.ticket)).then_some(&entry.response)
    }

    pub(crate) fn insert(&mut self, now: Instant, key: Key, response: Response, life: Duration) {
        let weight = weight(&key, &response);
        if weight > self.capacity_bytes {
            return;
        }
        let Some(ticket) = self.index.insert(key.clone(), now + life) else { return };
        // Tells moka of the miss, which gives the newcomer its claim against what it would push out.
        self.entries.get(&key);
        self.entries.insert(key.clone(), Arc::new(Entry { key, ticket, response }));
        self.unsettled_bytes += weight;
        if self.unsettled_bytes > self.capacity_bytes / 64 {
            self.settle();
        }
        self.unindex_dropped();
        self.next_sweep = self.next_sweep.min(now + SWEEP_EVERY);
    }

    /// From now on, nothing that matches is served.
    pub(crate) fn clean(&mut self, now: Instant, pattern: &Pattern) {
        self.index.clean(pattern);
        if self.index.has_cleaned() {
            self.next_sweep = self.next_sweep.min(now + HURRIED_SWEEP_EVERY);
        }
    }

    /// Frees some of what has been cleaned or has expired. moka has no thread of its own to do that.
    pub(crate) fn sweep(&mut self, now: Instant) {
        if now < self.next_sweep {
            return;
        }
        if self.next_expiry_scan <= now {
            self.index.find_expired(now, EXPIRY_SCAN_SLOTS);
            self.next_expiry_scan = now + SWEEP_EVERY;
        }
        for _ in 0..SWEEP_ENTRIES {
            let Some(ticket) = self.index.pop_cleaned() else { break };
            if let Some(key) = self.index.remove(ticket) {
                self.entries.invalidate(&key);
            }
        }
        self.settle();
        self.unindex_dropped();
        self.next_sweep = match self.index.len() {
            _ if self.index.has_cleaned() => now + HURRIED_SWEEP_EVERY,
            0 => Instant::NEVER,
            _ => now + SWEEP_EVERY,
        };
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_sweep
    }

    /// How many entries there are, and their weight.
    pub(crate) fn size(&self) -> (u64, u64) {
        self.entries.run_pending_tasks();
        (self.entries.entry_count(), self.entries.weighted_size())
    }

    fn settle(&mut self) {
        self.entries.run_pending_tasks();
        self.unsettled_bytes = 0;
    }

    fn unindex_dropped(&mut self) {
        for entry in self.dropped.try_iter() {
            self.index.remove(entry.ticket);
            self.hot.remove(&entry.key);
        }
    }
}

fn weight(key: &Key, response: &Response) -> u64 {
    (ENTRY_OVERHEAD_BYTES + key.as_str().len() + response.fields.as_str().len() + response.body.len()) as u64
}

#[cfg(test)]
mod tests {
    use imip_wire::{Kind, Message, Request};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn key(instance: usize) -> Key {
        let message = Message::new(Kind::Request).with("type", "object");
        Request::from_message(&message.with("identifier", format!("vic moeps Forum {instance}"))).unwrap().key
    }

    fn response(bytes: usize) -> Response {
        Response::from_message(Message::new(Kind::Response).with_body(vec![0; bytes]))
    }

    #[test]
    fn churn_keeps_store_and_index_within_the_size() {
        let mut store = Store::new(100_000);
        for instance in 0..5_000 {
            store.get(Instant::ZERO, &key(instance));
            store.insert(Instant::ZERO, key(instance % 3_000), response(instance % 2_000), HOUR);
        }
        store.sweep(Instant::ZERO + SWEEP_EVERY);
        let (entries, bytes) = store.size();
        assert!((50_000..=100_000).contains(&bytes), "{bytes}");
        assert_eq!(store.index.len() as u64, entries);
    }

    #[test]
    fn a_much_read_entry_is_cleaned_and_replaced_like_any_other() {
        let (mut store, now) = (Store::new(1 << 20), Instant::from_nanos(1));
        for bytes in 1..4 {
            store.insert(now, key(1), response(bytes), HOUR);
            (0..100).for_each(|_| assert_eq!(store.get(now, &key(1)).unwrap().body.len(), bytes));
        }
        store.clean(now, &Pattern::from_key("Forum 1"));
        assert!(store.get(now, &key(1)).is_none());
    }

    #[test]
    fn cleaned_and_expired_entries_stop_being_served_at_once_and_are_freed_later() {
        let (mut store, start) = (Store::new(1 << 30), Instant::from_nanos(1));
        (0..2_000).for_each(|instance| store.insert(start, key(instance), response(1), HOUR));
        store.clean(start, &Pattern::everything());
        assert!(store.get(start, &key(7)).is_none());
        store.insert(start, key(7), response(2), 2 * SWEEP_EVERY);
        store.sweep(start + SWEEP_EVERY);
        assert_eq!(store.get(start + SWEEP_EVERY, &key(7)).unwrap().body.len(), 2);
        assert!(store.get(start + 2 * SWEEP_EVERY, &key(7)).is_none());
        while store.deadline() != Instant::NEVER {
            store.sweep(store.deadline());
        }
        assert_eq!(store.size(), (0, 0));
    }
}
