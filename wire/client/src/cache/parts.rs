//! What a value depends on: the tags and the expiry of the cached values that are read while it is computed.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use imip_wire::MAX_TAGS;

use crate::{Response, word};

tokio::task_local! {
    /// The innermost computation of this task or, outside a task, of this thread.
    static CURRENT: Option<Arc<Computation>>;
}

/// Tags the value that is being computed. Outside a computation, it does nothing.
pub fn tag(tag: impl AsRef<[u8]>) {
    with_current(|computation| computation.found().shared.add_tags([word(tag)]));
}

/// Tags only the value of this key, among those that [`get_many`](super::Cache::get_many) computes together.
pub fn tag_key(key: &str, tag: impl AsRef<[u8]>) {
    with_current(|computation| {
        let Found { shared, by_key } = &mut *computation.found();
        by_key.get_mut(key).unwrap_or(shared).add_tags([word(tag)]);
    });
}

/// Makes a future part of the computation that is under way. Without it, what a spawned task reads from a cache does
/// not count as a part of the value.
pub fn carry<F: Future>(future: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(current(), future)
}

/// [`carry`] for a function that is to run on another thread.
pub fn carry_blocking<R>(function: impl FnOnce() -> R) -> impl FnOnce() -> R {
    let computation = current();
    || CURRENT.sync_scope(computation, function)
}

fn current() -> Option<Arc<Computation>> {
    CURRENT.try_get().ok().flatten()
}

#[inline]
fn with_current(change: impl FnOnce(&Computation)) {
    // It fails when nothing is being computed.
    let _ = CURRENT.try_with(|current| current.as_deref().map(change));
}

/// Makes a cached value a part of the one that is being computed, if one is.
#[inline]
pub(super) fn note_part(part: &Response) {
    with_current(|computation| computation.found().shared.add(part.tags(), part.expires()));
}

/// Whether the entry with this key tag is being computed further up. Its turn would then never come.
pub(super) fn is_being_computed(key_tag: &str) -> bool {
    let mut computations = std::iter::successors(current(), |computation| computation.parent.clone());
    computations.any(|computation| computation.key_tags.contains(key_tag))
}

#[derive(Clone, Debug, Default)]
pub(super) struct Dependencies {
    /// It stops growing once there are too many for the value to be cached.
    pub(super) tags: BTreeSet<String>,
    pub(super) expires: Option<SystemTime>,
}

impl Dependencies {
    pub(super) fn add<'a>(&mut self, tags: impl IntoIterator<Item = &'a str>, expires: Option<SystemTime>) {
        self.add_tags(tags.into_iter().map(Into::into));
        self.expires = self.expires.into_iter().chain(expires).min();
    }

    fn add_tags(&mut self, tags: impl IntoIterator<Item = String>) {
        for tag in tags {
            if self.tags.len() <= MAX_TAGS {
                self.tags.insert(tag);
            }
        }
    }

    fn add_all(&mut self, other: &Self) {
        self.add(other.tags.iter().map(String::as_str), other.expires);
    }
}

#[derive(Debug)]
struct Found {
    /// What all the values of the computation depend on.
    shared: Dependencies,
    /// What each depends on besides.
    by_key: HashMap<String, Dependencies>,
}

/// One run of a caller's function, which computes the values of one or more keys.
#[derive(Debug)]
pub(super) struct Computation {
    parent: Option<Arc<Self>>,
    key_tags: BTreeSet<String>,
    found: Mutex<Found>,
}

impl Computation {
    fn found(&self) -> MutexGuard<'_, Found> {
        self.found.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Tracks a computation. However that ends, its dependencies then pass to the computation around it, since that may
/// go on after an error or a timeout of its part.
pub(super) struct Tracker(Arc<Computation>);

impl Tracker {
    /// Starts with these keys, each with its key tag, and the tags that they share.
    pub(super) fn new<'a>(
        keys: impl IntoIterator<Item = (&'a str, &'a str)>,
        tags: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let (mut found, mut key_tags) =
            (Found { shared: Dependencies::default(), by_key: HashMap::new() }, BTreeSet::new());
        found.shared.add(tags, None);
        for (key, key_tag) in keys {
            found.by_key.entry(key.into()).or_default().add([key_tag], None);
            key_tags.insert(key_tag.into());
        }
        Self(Arc::new(Computation { parent: current(), key_tags, found: Mutex::new(found) }))
    }

    pub(super) async fn run<F: Future>(&self, compute: impl FnOnce() -> F) -> F::Output {
        CURRENT.scope(Some(self.0.clone()), async { compute().await }).await
    }

    pub(super) fn run_blocking<R>(&self, compute: impl FnOnce() -> R) -> R {
        CURRENT.sync_scope(Some(self.0.clone()), compute)
    }

    /// Has the values expire by then.
    pub(super) fn expire_by(&self, time: SystemTime) {
        self.0.found().shared.add([], Some(time));
    }

    pub(super) fn dependencies(&self, key: &str) -> Dependencies {
        let found = self.0.found();
        let mut dependencies = found.by_key.get(key).cloned().unwrap_or_default();
        dependencies.add_all(&found.shared);
        dependencies
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        if let Some(parent) = &self.0.parent {
            let (found, outer) = (self.0.found(), &mut parent.found().shared);
            found.by_key.values().chain([&found.shared]).for_each(|dependencies| outer.add_all(dependencies));
        }
    }
}
