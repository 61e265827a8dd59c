//! Cleans, and announcing them ahead of a change.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use imip_wire::typed::Value;
use imip_wire::{Code, Failure, Kind, MAX_TIMEOUT, Message, Pattern};

use crate::call::CallSpec;
use crate::exchange::Question;
use crate::response::expect;
use crate::{Client, Error, Lookup, Request, Resend, word};

/// One message carries at most this many tags, and this many bytes of them.
const TAGS_PER_MESSAGE: usize = 300;
const TAG_BYTES_PER_MESSAGE: usize = 60 << 10;
/// Enough for the names of the fields of a pattern.
const FIELD_NAME_BYTES: usize = 64;

/// What to drop from every cache: some tags, a [`Pattern`], or the answers to a [`Request`] or a [`Lookup`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Clean {
    /// One for each message that it takes.
    patterns: Result<Vec<Pattern>, Failure>,
    timeout: Duration,
    commit_timeout: Option<Duration>,
}

impl Clean {
    /// The entries that have any of these tags, which may be any strings. With no tags, it matches nothing.
    pub fn tags(tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        Self::words(tags.into_iter().map(word).collect())
    }

    /// The same for tags that are encoded already.
    pub(crate) fn words(mut tags: Vec<String>) -> Self {
        tags.sort_unstable();
        tags.dedup();
        // The tag of a cache's key holds two words, so it can be twice as long as any other.
        let longest = tags.iter().map(String::len).max().unwrap_or(0);
        let per_message = (TAG_BYTES_PER_MESSAGE / (longest + 1)).clamp(1, TAGS_PER_MESSAGE);
        Self::new(Ok(tags.chunks(per_message).map(|tags| Pattern::everything().with_tag_words(tags)).collect()))
    }

    /// Any equal clean on the connection settles an announcement, also that of another thread whose change is already
    /// committed. With one more tag, which no entry and no other clean has, only its own clean is equal.
    pub(crate) fn made_unique(mut self) -> Self {
        static ANNOUNCED: AtomicU64 = AtomicU64::new(0);
        let own_tag = format!("%a:{}", ANNOUNCED.fetch_add(1, Ordering::Relaxed));
        for pattern in self.patterns.iter_mut().flatten().filter(|pattern| pattern.tags().len() > 0) {
            *pattern = pattern.clone().with_tag_words(pattern.tags().chain([own_tag.as_str()]));
        }
        self
    }

    fn new(patterns: Result<Vec<Pattern>, Failure>) -> Self {
        Self { patterns, timeout: MAX_TIMEOUT, commit_timeout: None }
    }

    /// Sets how long to wait for the confirmation. The default is 30 s.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// For [`Client::announce_clean`]: how long after the announcement the change may still land. The default is 30 s,
    /// and the most is 600 s.
    pub fn with_commit_timeout(self, timeout: Duration) -> Self {
        Self { commit_timeout: Some(timeout), ..self }
    }
}

impl From<Pattern> for Clean {
    fn from(pattern: Pattern) -> Self {
        Self::new(match Pattern::from_fields(&pattern.to_message().fields) {
            Ok(read) if read == pattern => Ok(vec![pattern]),
            Ok(_) => Err(Code::MALFORMED.because("a clean's pattern cannot hold control characters")),
            Err(failure) => Err(failure),
        })
    }
}

/// Matches the request's type, identifier and requester, and identifiers and requesters that go on with more words.
impl From<&Request> for Clean {
    fn from(request: &Request) -> Self {
        match request.clone().check().map(|request| request.key) {
            Ok(key) => Pattern::new(key.kind(), key.identifier(), key.requester().unwrap_or_default()).into(),
            Err(failure) => Self::new(Err(failure)),
        }
    }
}

/// Matches the lookup's type, key and requester in any deployment, and keys that go on with more words.
impl From<&Lookup> for Clean {
    fn from(lookup: &Lookup) -> Self {
        let (identifier, requester) = (format!("* {}", lookup.key()), lookup.requester().unwrap_or_default());
        match lookup.check() {
            Ok(_) => Pattern::new(lookup.kind(), &identifier, requester).into(),
            Err(failure) => Self::new(Err(failure)),
        }
    }
}

/// A clean that is confirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cleaned {
    /// How many copies the hubs and muxes dropped. `None` if they are too old to say.
    pub dropped: Option<u64>,
}

impl Client {
    /// Drops what matches from every cache in the cluster, within 30 s.
    ///
    /// `Ok` means that it is confirmed: no request made from now on gets a matching response that a mid began to work
    /// on before this call. If some hubs could not be reached, it fails with [`Error::Unconfirmed`]. With code 5 or 9,
    /// the mux has it on disk and sends it later. With [`Error::Undelivered`], only this process has it. Cancelling the
    /// call does not cancel the clean.
    pub async fn clean(&self, pattern: Pattern) -> Result<(), Error> {
        self.clean_with(pattern).await.map(drop)
    }

    /// The same, with a timeout of the caller's.
    pub async fn clean_within(&self, pattern: Pattern, timeout: Duration) -> Result<(), Error> {
        self.clean_with(Clean::from(pattern).with_timeout(timeout)).await.map(drop)
    }

    /// [Cleans](Self::clean) the answers to this very request.
    pub async fn clean_request(&self, request: &Request) -> Result<Cleaned, Error> {
        self.clean_with(request).await
    }

    /// [Cleans](Self::clean) the entries that have any of these tags.
    pub async fn clean_tags(&self, tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<Cleaned, Error> {
        self.clean_with(Clean::tags(tags)).await
    }

    /// [Cleans](Self::clean) in any of the ways of [`Clean`], and tells how many copies were dropped.
    pub async fn clean_with(&self, clean: impl Into<Clean>) -> Result<Cleaned, Error> {
        Announcement::unannounced(self, clean.into())?.clean().await
    }

    /// Tells the cluster of a clean that this process is about to owe. Announce, commit the change, and then call
    /// [`Announcement::clean`].
    ///
    /// If this process, its mux or its server goes in between, the cluster runs the clean within 5 s, and once more
    /// after the [commit timeout](Clean::with_commit_timeout). An announcement without tags is also settled by an equal
    /// clean that another task sends through this client, so writers that share a client should announce tags.
    pub async fn announce_clean(&self, clean: impl Into<Clean>) -> Result<Announcement, Error> {
        let mut announcement = Announcement::unannounced(self, clean.into().made_unique())?;
        // The caller has changed nothing yet, so no clean is due.
        announcement.announce().await.inspect_err(|_| announcement.unsent.clear())?;
        Ok(announcement)
    }
}

/// A clean that is due once a change is committed. If it is dropped, as in a panic, the clean runs in the background.
#[derive(Debug)]
#[must_use = "dropping an announcement cleans at once; call clean() after the change is committed"]
pub struct Announcement {
    client: Client,
    unsent: Vec<Pattern>,
    timeout: Duration,
    commit_timeout: Option<Duration>,
}

impl Announcement {
    pub(crate) fn unannounced(client: &Client, clean: Clean) -> Result<Self, Error> {
        let Clean { patterns, timeout, commit_timeout } = clean;
        let unsent = patterns?;
        unsent.iter().try_for_each(|pattern| client.check_size(pattern.bytes() + FIELD_NAME_BYTES, 0))?;
        Ok(Self { client: client.clone(), unsent, timeout, commit_timeout })
    }

    pub(crate) async fn announce(&self) -> Result<(), Error> {
        let mut calls = Vec::new();
        for clean in &self.unsent {
            let mut fields = clean.to_message().fields.to_builder();
            self.commit_timeout.write("timeout", &mut fields);
            let message = Message::with_fields(Kind::AnnounceClean, fields.finish());
            calls.push(self.client.begin_call(message, Resend::Always, self.timeout).await?);
        }
        for call in calls {
            expect(Kind::Announced, call.await?)?;
        }
        Ok(())
    }

    /// Runs the clean, and returns once it is confirmed. See [`Client::clean`].
    pub async fn clean(mut self) -> Result<Cleaned, Error> {
        let mut calls = Vec::new();
        // A pattern stays in `unsent` until it is queued, so that no cancellation or failure can lose it.
        while let Some(pattern) = self.unsent.last().cloned() {
            let bytes = pattern.bytes();
            let spec = CallSpec::new(Question::Clean(pattern), bytes, Resend::Always, self.timeout);
            calls.push(self.client.begin(spec, read_cleaned).await.map_err(|error| match error {
                Error::Failed(failure) => Error::Undelivered { cause: failure.message },
                Error::Closed => {
                    self.unsent.clear();
                    error
                }
                other => other,
            })?);
            self.unsent.pop();
        }
        let mut outcome = Ok(Cleaned { dropped: Some(0) });
        for call in calls {
            outcome = match (outcome, call.await) {
                (Ok(sum), Ok(more)) => {
                    Ok(Cleaned { dropped: sum.dropped.zip(more.dropped).map(|(sum, more)| sum.saturating_add(more)) })
                }
                (_, Err(error @ Error::Undelivered { .. })) | (Err(error), _) | (_, Err(error)) => Err(error),
            };
        }
        outcome
    }
}

impl Drop for Announcement {
    fn drop(&mut self) {
        self.client.shared().retry_cleans(std::mem::take(&mut self.unsent));
    }
}

fn read_cleaned(answer: Message) -> Result<Cleaned, Error> {
    let fields = expect(Kind::Cleaned, answer)?.fields;
    match fields.get("unreached") {
        None => Ok(Cleaned { dropped: fields.get("dropped").and_then(|count| count.parse().ok()) }),
        Some(hubs) => Err(Error::Unconfirmed { unreached: hubs.split_ascii_whitespace().map(Into::into).collect() }),
    }
}
