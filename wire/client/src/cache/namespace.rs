//! The steps of reading and filling a namespace's entries, which the async and the blocking cache share.

use std::any::type_name;
use std::collections::HashMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use imip_wire::{MAX_TAGS, excerpt};
use sha2::{Digest, Sha256};

use super::parts::{self, Tracker};
use super::value::{decode, encode};
use super::{Policy, Value};
use crate::fill::PendingLookup;
use crate::local::CopyKey;
use crate::{Announcement, Clean, Client, Code, Error, Filled, Found, Lookup, Response, Turn, clock, word};

/// The type of every entry of a cache.
const TYPE: &str = "cache";
/// A longer ttl is cut to this, about a hundred years, so that adding it to a time cannot overflow.
const MAX_TTL: Duration = Duration::from_secs(3_000_000_000);
/// `get_many` has this many lookups in flight, which is within the limits of the client and of the mux.
const BATCH: usize = 500;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Namespace {
    word: String,
    /// The group of its local copies, which are kept under the caller's own keys so that a hit encodes nothing.
    group: String,
    tag: String,
    /// When the next warning about the mux may be logged, and the next about a value.
    next_mux_warning: AtomicU64,
    next_value_warning: AtomicU64,
}

/// The outcome of a lookup.
enum Step<V> {
    Hit(V),
    Miss(Miss),
    /// Another caller is computing it.
    Busy,
}

/// A key whose value this caller has to compute.
pub(crate) struct Miss {
    key: String,
    key_tag: String,
    /// `None` if the value is not to be stored.
    turn: Option<Turn>,
}

/// The outcome of the lookups of some of the keys of a `get_many`.
pub(crate) struct Batch<V> {
    pub(crate) hits: Vec<(String, V)>,
    pub(crate) misses: Vec<Miss>,
}

/// The keys of a `get_many` that have no value yet.
pub(crate) struct Keys {
    unasked: Vec<String>,
    /// Other callers had the turns for these.
    busy: Vec<String>,
}

impl Keys {
    pub(crate) fn is_empty(&self) -> bool {
        self.unasked.is_empty() && self.busy.is_empty()
    }
}

/// The tag, as a word, that the value of this key carries, and so does every value that was built from it.
pub fn own_tag(namespace: &str, key: &str) -> String {
    spell_key_tag(&word(namespace), key)
}

/// No tag of a user's is spelled like this one, since [`word`] follows `%` with nothing but hex digits or `%`.
fn spell_key_tag(namespace_word: &str, key: &str) -> String {
    format!("%k:{namespace_word}%:{}", word(key))
}

impl Namespace {
    pub(crate) fn new(name: &str) -> Self {
        let word = word(name);
        Self {
            group: format!("{TYPE} {word}"),
            tag: format!("%n:{word}"),
            word,
            next_mux_warning: 0.into(),
            next_value_warning: 0.into(),
        }
    }

    fn key_tag(&self, key: &str) -> String {
        spell_key_tag(&self.word, key)
    }

    pub(crate) fn clean_of_keys(&self, keys: impl IntoIterator<Item: AsRef<str>>) -> Clean {
        Clean::words(keys.into_iter().map(|key| self.key_tag(key.as_ref())).collect())
    }

    pub(crate) fn clean_of_all(&self) -> Clean {
        Clean::words(vec![self.tag.clone()])
    }

    /// A hit inside the process.
    #[inline]
    pub(crate) fn local<V: Value>(&self, client: &Client, key: &str) -> Option<V> {
        client.shared().local.get(&self.group, key, |copy| {
            let value = match copy.already_parsed::<Option<V>>() {
                Some(value) => value.clone(),
                None => Self::parse_copy(copy),
            };
            value.inspect(|_| parts::note_part(copy))
        })
    }

    #[cold]
    fn parse_copy<V: Value>(copy: &Response) -> Option<V> {
        copy.parsed(|copy| decode::<V>(copy).ok().filter(|_| !copy.is_error())).as_ref().clone()
    }

    /// Asks the mux, and waits while another caller computes the value.
    pub(crate) async fn look_up<V: Value>(&self, client: Result<&Client, &Error>, key: &str) -> Result<V, Miss> {
        match self.finish_lookup(client, key, true, self.begin_lookup(client, key, None, true)).await {
            Step::Hit(value) => Ok(value),
            Step::Miss(miss) => Err(miss),
            Step::Busy => Err(self.miss(key, None)),
        }
    }

    /// Looks up the next keys of a `get_many`. `None` once there are no more.
    ///
    /// Keys are asked for in batches that wait for no other caller. Those that others are computing are awaited last
    /// and one by one. Two callers that each held a turn while waiting for the other's would wait until their timeouts.
    pub(crate) async fn next_batch<V: Value>(
        &self,
        client: Result<&Client, &Error>,
        keys: &mut Keys,
    ) -> Option<Batch<V>> {
        let mut batch = Batch { hits: Vec::new(), misses: Vec::new() };
        if keys.unasked.is_empty() {
            let key = keys.busy.pop()?;
            match self.look_up(client, &key).await {
                Ok(value) => batch.hits.push((key, value)),
                Err(miss) => batch.misses.push(miss),
            }
        }
        let next = keys.unasked.drain(..keys.unasked.len().min(BATCH));
        let lookups: Vec<_> = next.map(|key| (self.begin_lookup(client, &key, None, false), key)).collect();
        for (lookup, key) in lookups {
            match self.finish_lookup(client, &key, false, lookup).await {
                Step::Hit(value) => batch.hits.push((key, value)),
                Step::Miss(miss) => batch.misses.push(miss),
                Step::Busy => keys.busy.push(key),
            }
        }
        Some(batch)
    }

    /// Asks for the entry of a key or, with a `variant`, for a second entry beside that one.
    fn begin_lookup(
        &self,
        client: Result<&Client, &Error>,
        key: &str,
        variant: Option<String>,
        waits: bool,
    ) -> Option<PendingLookup> {
        let client = client.inspect_err(|error| self.warn_of_mux(error)).ok()?;
        if parts::is_being_computed(&self.key_tag(key)) {
            return None;
        }
        let words: Vec<String> = [self.word.clone(), word(key)].into_iter().chain(variant).collect();
        let lookup = Lookup::new(TYPE, &words.join(" "));
        let lookup = if waits { lookup } else { lookup.without_waiting() };
        client.begin_lookup(lookup, CopyKey::new(&self.group, key)).inspect_err(|error| self.warn_of_mux(error)).ok()
    }

    /// Awaits a lookup. If the key holds a value of another type, it turns to a second entry for the caller's type.
    ///
    /// That happens to every key when a release changes a type, and all their reads would otherwise reach the database
    /// until the old values expire. Replacing those would make two releases that run side by side evict each other's.
    /// Both entries have the key's tag, so they are deleted together.
    async fn finish_lookup<V: Value>(
        &self,
        client: Result<&Client, &Error>,
        key: &str,
        waits: bool,
        lookup: Option<PendingLookup>,
    ) -> Step<V> {
        let cause = match self.read_answer(key, lookup).await {
            Ok(step) => return step,
            Err(cause) => cause,
        };
        // The cause tells apart the releases of a type that keeps its name. Hashing keeps the data that it quotes out
        // of traces.
        let variant = format!("%t:{:.16x}", Sha256::digest(format!("{} {cause}", type_name::<V>())));
        let lookup = self.begin_lookup(client, key, Some(variant), waits);
        self.read_answer(key, lookup).await.unwrap_or_else(|cause| {
            let fix = "give each type a key or a namespace of its own";
            self.warn_of_value(key, format_args!("the stored one cannot be read: {cause}; {fix}"));
            Step::Miss(self.miss(key, None))
        })
    }

    /// Fails with the cause if the stored value is not a `V`.
    async fn read_answer<V: Value>(&self, key: &str, lookup: Option<PendingLookup>) -> Result<Step<V>, String> {
        let Some(lookup) = lookup else { return Ok(Step::Miss(self.miss(key, None))) };
        let turn = match lookup.found().await.inspect_err(|error| self.warn_of_mux(error)) {
            Ok(Found::Response(response)) => return read(&response).map(Step::Hit),
            Ok(Found::Busy) => return Ok(Step::Busy),
            Ok(Found::Turn(turn)) => Some(turn),
            Ok(Found::Error(_)) | Err(_) => None,
        };
        Ok(Step::Miss(self.miss(key, turn)))
    }

    fn miss(&self, key: &str, turn: Option<Turn>) -> Miss {
        Miss { key: key.into(), key_tag: self.key_tag(key), turn }
    }

    /// Prepares to compute the values of these keys.
    pub(crate) fn filler<'a>(&'a self, misses: Vec<Miss>, policy: &'a Policy) -> Filler<'a> {
        let keys = misses.iter().map(|miss| (miss.key.as_str(), miss.key_tag.as_str()));
        let tracker = Tracker::new(keys, policy.tags.iter().chain([&self.tag]).map(String::as_str));
        Filler { namespace: self, policy, misses, tracker }
    }

    /// Announces a clean. The change goes ahead even if that fails, since the clean follows in any case.
    pub(crate) async fn announce(&self, client: &Client, clean: Clean) -> Result<Announcement, Error> {
        let announcement = Announcement::unannounced(client, clean.made_unique())?;
        if let Err(error) = announcement.announce().await {
            self.warn(
                &self.next_mux_warning,
                format_args!("a change goes ahead unannounced, so a crash could lose its clean: {error}"),
            );
        }
        Ok(announcement)
    }

    fn warn_of_mux(&self, error: &Error) {
        self.warn(&self.next_mux_warning, format_args!("values are computed without the cache: {error}"));
    }

    fn warn_of_value(&self, key: &str, cause: impl Display) {
        self.warn(&self.next_value_warning, format_args!("the value of {:?} is not cached: {cause}", excerpt(key)));
    }

    fn warn(&self, next_warning: &AtomicU64, text: impl Display) {
        let now = clock::now();
        let postpone = |next| (now.as_nanos() >= next).then(|| (now + WARNING_INTERVAL).as_nanos());
        if next_warning.try_update(Ordering::Relaxed, Ordering::Relaxed, postpone).is_ok() {
            tracing::warn!(namespace = self.word, "{text}");
        }
    }
}

/// Decodes a cached value, which thereby becomes a part of the value that is being computed.
fn read<V: Value>(response: &Response) -> Result<V, String> {
    decode(response).inspect(|_| parts::note_part(response))
}

/// Computes and stores the values of some keys. Dropping it gives up their turns.
pub(crate) struct Filler<'a> {
    namespace: &'a Namespace,
    policy: &'a Policy,
    misses: Vec<Miss>,
    tracker: Tracker,
}

impl Filler<'_> {
    pub(crate) fn keys(&self) -> Vec<String> {
        self.misses.iter().map(|miss| miss.key.clone()).collect()
    }

    pub(crate) async fn compute<F: Future>(&self, compute: impl FnOnce() -> F) -> F::Output {
        self.tracker.run(compute).await
    }

    pub(crate) fn compute_blocking<R>(&self, compute: impl FnOnce() -> R) -> R {
        self.tracker.run_blocking(compute)
    }

    /// Stores the value of each key that has one.
    pub(crate) fn store<'v, V: Value>(mut self, value_of: impl Fn(&str) -> Option<&'v V>) -> Vec<Filled> {
        self.tracker.expire_by(SystemTime::now() + self.policy.ttl.min(MAX_TTL));
        let misses = std::mem::take(&mut self.misses).into_iter();
        let fill = |Miss { key, turn, .. }| {
            let turn: Turn = turn?;
            let response = value_of(&key).map(|value| {
                let response = self.response(&key, value)?;
                turn.check(&response).map(|()| response).map_err(|failure| failure.message)
            });
            let response =
                response.and_then(|it| it.inspect_err(|cause| self.namespace.warn_of_value(&key, cause)).ok());
            // A response without an expiry tells the callers that wait to compute their own, all at once.
            Some(turn.respond(response.unwrap_or_default()))
        };
        misses.filter_map(fill).collect()
    }

    fn response<V: Value>(&self, key: &str, value: &V) -> Result<Response, String> {
        let dependencies = self.tracker.dependencies(key);
        if dependencies.tags.len() > MAX_TAGS {
            return Err(format!("with those of its parts it has more than {MAX_TAGS} tags; use fewer, coarser ones"));
        }
        let mut response = encode(value)?.with_tag_words(dependencies.tags);
        if let Some(expires) = dependencies.expires.filter(|expires| *expires > SystemTime::now()) {
            response = response.cache_until(expires);
        }
        if let Some(window) = self.policy.stale_while_revalidate {
            response = response.stale_while_revalidate(window.min(MAX_TTL));
        }
        if let Some(window) = self.policy.stale_if_error {
            response = response.stale_if_error(window.min(MAX_TTL));
        }
        Ok(response)
    }

    /// Reports that the computation of one key has failed, and returns the expired value that may stand in for it.
    pub(crate) async fn fail<V: Value>(mut self) -> Option<V> {
        let Miss { turn, .. } = self.misses.pop().filter(|_| self.policy.stale_if_error.is_some())?;
        match turn?.fail(Code(500).because("the value could not be computed")).await {
            Ok(Found::Response(expired)) => read(&expired).ok(),
            _ => None,
        }
    }
}

/// Splits the keys of a `get_many` into local hits and the rest, each key once.
pub(crate) fn split_keys<V>(
    keys: impl IntoIterator<Item: AsRef<str>>,
    local: impl Fn(&str) -> Option<V>,
) -> (HashMap<String, V>, Keys) {
    let (mut hits, mut others) = (HashMap::new(), Vec::new());
    for key in keys {
        match local(key.as_ref()) {
            Some(value) => drop(hits.insert(key.as_ref().to_owned(), value)),
            None => others.push(key.as_ref().to_owned()),
        }
    }
    others.sort_unstable();
    others.dedup();
    (hits, Keys { unasked: others, busy: Vec::new() })
}
