//! Sends invalidations, and keeps those that are not confirmed until they are.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use imip_client::{Clean, Client, Error, Link, Pattern, word};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

use crate::lock;

/// With more tags than this, one clean of the whole deployment takes their place.
const MAX_OWED_TAGS: usize = 16_384;
/// A mux that restarts is back within this time, and writes are held for it. After that they are answered at once.
const RESTART_GRACE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// An unconfirmed clean still empties the caches that it reaches, so it is not repeated more often than this for long.
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Cleans {
    client: Client,
    /// Tells this process's checkpoints from those of other proxies.
    process: u64,
    owed: watch::Sender<OwedCleans>,
    /// Mirrors `owed`, so that a hit takes no lock.
    is_owing: AtomicBool,
    mux_away_since: Mutex<Option<Instant>>,
}

/// The cleans that were not confirmed when their writes were answered. No I/O.
#[derive(Debug, Default)]
struct OwedCleans {
    /// Each tag under its word, with the number of the latest write that owes it.
    tags: BTreeMap<String, (Vec<u8>, u64)>,
    /// The number of the latest write for which the whole deployment is to be cleaned.
    everything: Option<u64>,
    last_number: u64,
    confirmations: u64,
}

/// Says that cleans were owed when a request arrived.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Owing {
    confirmations: u64,
    last_number: u64,
}

/// The cleans that one process owed when it began a fetch. The page is newer than their writes, so they do not cover it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Checkpoint {
    pub(crate) process: u64,
    pub(crate) last_number: u64,
}

impl Cleans {
    pub(crate) fn new(client: Client) -> Self {
        let (process, owed) = (fastrand::u64(..), watch::Sender::default());
        Self { client, process, owed, is_owing: AtomicBool::new(false), mux_away_since: Mutex::new(None) }
    }

    /// Cleans `tags`, and says whether that was confirmed within `timeout`. If not, they are owed from now on.
    pub(crate) async fn invalidate(&self, tags: Vec<Vec<u8>>, timeout: Duration) -> bool {
        let cause = match timeout_at(Instant::now() + timeout, self.clean(&tags)).await {
            Ok(Ok(())) => return true,
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no confirmation came within {timeout:?}"),
        };
        if !self.is_owing.load(Ordering::Acquire) {
            tracing::warn!(
                cause,
                "a clean is not confirmed, so other servers may serve old pages; it will be sent again"
            );
        }
        self.change(|owed| owed.record(tags));
        false
    }

    pub(crate) fn owe_everything(&self) {
        self.change(OwedCleans::record_everything);
    }

    /// Call it when a request arrives, before the cache is asked.
    pub(crate) fn owing(&self) -> Option<Owing> {
        self.is_owing.load(Ordering::Acquire).then(|| self.owed.borrow().owing())
    }

    /// Call it before the origin is asked. Without it, a page whose clean is owed for as long as the hubs are away could
    /// not be shared for all that time, not even with the requests that wait for its fetch.
    pub(crate) fn checkpoint(&self) -> Option<Checkpoint> {
        self.owing().map(|owing| Checkpoint { process: self.process, last_number: owing.last_number })
    }

    /// Whether a clean that was owed at `arrival` may cover a copy with these tags and this checkpoint.
    pub(crate) fn covers(&self, arrival: Option<Owing>, tag_words: &[String], copy: Option<Checkpoint>) -> bool {
        let fetched_after = copy.filter(|copy| copy.process == self.process).map_or(0, |copy| copy.last_number);
        arrival.is_some_and(|arrival| self.owed.borrow().covers(arrival, tag_words, fetched_after))
    }

    pub(crate) fn owed_count(&self) -> u64 {
        let owed = self.owed.borrow();
        owed.tags.len() as u64 + u64::from(owed.everything.is_some())
    }

    /// Waits until nothing is owed.
    pub(crate) async fn settled(&self) {
        // The sender lives as long as `self`.
        let _ = self.owed.subscribe().wait_for(OwedCleans::is_empty).await;
    }

    /// Sends what is owed until it is confirmed, for as long as the proxy runs.
    pub(crate) async fn retry(&self) {
        let (mut changes, mut pause) = (self.owed.subscribe(), RETRY_PAUSE);
        while changes.wait_for(|owed| !owed.is_empty()).await.is_ok() {
            if self.client.is_away() {
                sleep(RETRY_PAUSE).await;
            } else if self.send_owed().await {
                pause = RETRY_PAUSE;
            } else {
                sleep(pause).await;
                pause = LONGEST_RETRY_PAUSE.min(pause * 2);
            }
        }
    }

    async fn send_owed(&self) -> bool {
        let Link::Up { server, .. } = self.client.link() else { return false };
        let (cleans, number) = self.owed.borrow().to_cleans(server.deployment.as_str());
        for clean in cleans {
            if self.client.clean_with(clean).await.is_err() {
                return false;
            }
        }
        *lock(&self.mux_away_since) = None;
        self.change(|owed| owed.confirm(number));
        tracing::info!("the cleans that were owed are confirmed");
        true
    }

    async fn clean(&self, tags: &[Vec<u8>]) -> Result<(), Error> {
        loop {
            let outcome = self.client.clean_tags(tags).await.map(drop);
            if !matches!(outcome, Err(Error::Undelivered { .. })) {
                *lock(&self.mux_away_since) = None;
                return outcome;
            }
            if lock(&self.mux_away_since).get_or_insert_with(Instant::now).elapsed() >= RESTART_GRACE {
                return outcome;
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    fn change(&self, change: impl FnOnce(&mut OwedCleans)) {
        self.owed.send_modify(|owed| {
            change(owed);
            self.is_owing.store(!owed.is_empty(), Ordering::Release);
        });
    }
}

impl OwedCleans {
    fn is_empty(&self) -> bool {
        self.tags.is_empty() && self.everything.is_none()
    }

    fn owing(&self) -> Owing {
        Owing { confirmations: self.confirmations, last_number: self.last_number }
    }

    fn record(&mut self, tags: Vec<Vec<u8>>) {
        self.last_number += 1;
        self.tags.extend(tags.into_iter().map(|tag| (word(&tag), (tag, self.last_number))));
        if self.tags.len() > MAX_OWED_TAGS {
            self.tags.clear();
            self.record_everything();
        }
    }

    fn record_everything(&mut self) {
        self.last_number += 1;
        self.everything = Some(self.last_number);
    }

    /// What to send, and the number to give [`Self::confirm`] once all of it is confirmed.
    fn to_cleans(&self, deployment: &str) -> (Vec<Clean>, u64) {
        let everything = self.everything.map(|_| Clean::from(Pattern::new("*", deployment, "")));
        let tags = (!self.tags.is_empty()).then(|| Clean::tags(self.tags.values().map(|(tag, _)| tag)));
        (everything.into_iter().chain(tags).collect(), self.last_number)
    }

    /// What was recorded after the cleans were sent stays owed, since they may have run before that write.
    fn confirm(&mut self, sent_number: u64) {
        self.tags.retain(|_, (_, number)| *number > sent_number);
        self.everything.take_if(|number| *number <= sent_number);
        self.confirmations += 1;
    }

    /// `fetched_after` is the number of the latest write that the copy is known to be newer than, or 0.
    fn covers(&self, arrival: Owing, tag_words: &[String], fetched_after: u64) -> bool {
        let mut numbers = tag_words.iter().filter_map(|tag| Some(self.tags.get(tag)?.1)).chain(self.everything);
        // The copy may have been read just before a confirmation removed its tags from the list.
        let may_be_unlisted = self.confirmations != arrival.confirmations;
        fetched_after < arrival.last_number && (may_be_unlisted || numbers.any(|number| number > fetched_after))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(owed: &OwedCleans, tag: &str) -> bool {
        owed.covers(owed.owing(), &[word(tag)], 0)
    }

    #[test]
    fn a_clean_in_flight_settles_only_the_writes_that_came_before_it() {
        let mut owed = OwedCleans::default();
        owed.record(vec![b"a *".into(), b"b".into()]);
        let (arrival, (_, number)) = (owed.owing(), owed.to_cleans("snc"));
        owed.record(vec![b"b".into()]);
        assert_eq!(["a *", "b", "c"].map(|tag| covers(&owed, tag)), [true, true, false]);
        owed.confirm(number);
        assert_eq!(["a *", "b"].map(|tag| covers(&owed, tag)), [false, true]);
        assert!(owed.covers(arrival, &[word("a *")], 0), "a copy that was read before the confirmation");
    }

    #[test]
    fn a_clean_covers_only_the_copies_that_were_fetched_before_its_write() {
        let mut owed = OwedCleans::default();
        owed.record(vec![b"a".into()]);
        let fetched_after = owed.last_number;
        owed.record(vec![b"b".into()]);
        assert_eq!(["a", "b"].map(|tag| owed.covers(owed.owing(), &[word(tag)], fetched_after)), [false, true]);
        owed.record_everything();
        let covers = |fetched_after| owed.covers(owed.owing(), &[], fetched_after);
        assert_eq!([covers(owed.last_number - 1), covers(owed.last_number)], [true, false]);
    }

    #[test]
    fn too_many_tags_become_one_clean_of_everything() {
        let mut owed = OwedCleans::default();
        (0..=MAX_OWED_TAGS).for_each(|number| owed.record(vec![number.to_string().into()]));
        assert!(owed.tags.is_empty() && covers(&owed, "any"));
        owed.confirm(owed.to_cleans("snc").1);
        assert!(owed.is_empty());
    }
}
