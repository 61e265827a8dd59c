//! Requests that wait their turn.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use imip_wire::Instant;
use imip_wire::machine::RequestId;

/// One queue of requests for each `K`, the longest-waiting first.
#[derive(Debug)]
pub struct Queues<K> {
    queues: BTreeMap<K, BTreeSet<(Instant, RequestId)>>,
    places: HashMap<RequestId, (K, Instant)>,
}

impl<K> Default for Queues<K> {
    fn default() -> Self {
        Self { queues: BTreeMap::new(), places: HashMap::default() }
    }
}

impl<K: Clone + Ord> Queues<K> {
    /// Queues a request that has been waiting `since`.
    pub fn push(&mut self, key: K, since: Instant, id: RequestId) {
        self.remove(id);
        self.queues.entry(key.clone()).or_default().insert((since, id));
        self.places.insert(id, (key, since));
    }

    /// Takes a request out, and returns the queue that it was in.
    pub fn remove(&mut self, id: RequestId) -> Option<K> {
        let (key, since) = self.places.remove(&id)?;
        let queue = self.queues.get_mut(&key)?;
        queue.remove(&(since, id));
        if queue.is_empty() {
            self.queues.remove(&key);
        }
        Some(key)
    }

    /// The request at the front of a queue, and since when it has waited.
    pub fn front(&self, key: &K) -> Option<(Instant, RequestId)> {
        self.queues.get(key)?.first().copied()
    }

    /// The queues that are not empty, in the order of their keys.
    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.queues.keys()
    }

    /// The queues that are not empty, from the key `first` on.
    pub fn keys_from(&self, first: K) -> impl Iterator<Item = &K> {
        self.queues.range(first..).map(|(key, _)| key)
    }

    /// How many requests wait.
    pub fn len(&self) -> usize {
        self.places.len()
    }

    /// Whether no request waits.
    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }
}
