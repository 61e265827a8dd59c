//! The store, the fences and the lease, in the one type that may return a hit or store an answer.

use std::sync::Arc;
use std::time::Duration;

use imip_wire::control::{CleanBegin, LeaseAsk, RoundId};
use imip_wire::generations::{CopyStamp, GenerationTable};
use imip_wire::report::{CopyReport, KeyReport};
use imip_wire::{
    Code, Fields, Instant, Key, Kind, Lookup, MAX_TAGS, NotShared, NotStored, Now, Pattern, Request, Response,
    StaleWindows, UnreadRequest,
};

use crate::fences::{Fences, Moment};
use crate::filter::Summary;
use crate::store::{Entry, Lifetime, Store};
use crate::{Limits, Permit};

/// What a node knows against an answer, from the link that brought it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// Nothing.
    Trusted,
    /// The peer's wall clock is too far from ours, so its `cache_until` would be misread.
    ClockOff,
    /// The hub that grants our lease has not seen this answer, and may leave us out of the rounds that clean it.
    HubUnaware,
}

/// Which expired copies a lookup accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Accept {
    Fresh,
    WhileRevalidating,
    IfError,
}

/// An entry that may be served now.
pub(crate) struct Hit<'a> {
    /// The answer's header lines, with those that mark it as a hit.
    pub(crate) lines: &'a str,
    pub(crate) is_stale: bool,
    entry: &'a Entry,
    ttl_left: Duration,
}

impl Hit<'_> {
    #[inline]
    pub(crate) fn to_response(&self) -> Response {
        let fields = Fields::from_lines(self.lines);
        let code = || fields.get("code").and_then(|code| code.parse().ok()).map_or(Code::APPLICATION, Code);
        let (code, body, stale) = (self.entry.is_error().then(code), self.entry.to_body(), StaleWindows::default());
        Response { fields, body, code, cache_until: None, ttl_left: Some(self.ttl_left), stale, is_fenced: false }
    }

    /// Appends it to `out` as the answer to `request`. Returns false if it must go in a message instead.
    #[inline]
    pub(crate) fn encode(&self, request: &UnreadRequest, out: &mut Vec<u8>) -> bool {
        let kind = if self.entry.is_error() { Kind::Error } else { Kind::Response };
        request.encode_answer(&kind, self.lines, self.entry.body(), out)
    }
}

/// What has become of a fetch's answer, and so who may have it.
pub(crate) struct Landing {
    sent: Permit,
    /// It could be cached, and so is not meant for one asker alone.
    pub(crate) is_shareable: bool,
    /// When the first clean began that the answer may be older than.
    fenced_from: Option<Moment>,
    pub(crate) not_stored: Option<NotStored>,
    /// What lets a mid keep a copy.
    pub(crate) stamp: Option<CopyStamp>,
}

impl Landing {
    /// Whether no clean has overtaken it, so that the next hop may store it.
    pub(crate) fn is_current(&self) -> bool {
        self.is_shareable && self.fenced_from.is_none()
    }

    /// Whether a request that took this permit on arrival may have the answer. It may if the fetch was sent after it
    /// arrived, or if it arrived under a lease and before every clean that the answer may be older than.
    pub(crate) fn check_waiter(&self, arrival: Permit) -> Result<(), NotShared> {
        if !self.is_shareable {
            Err(NotShared::Uncacheable)
        } else if arrival.precedes(self.sent) {
            Ok(())
        } else if !arrival.is_leased || !self.sent.is_leased {
            Err(NotShared::NoLease)
        } else if self.fenced_from.is_some_and(|began| began < arrival.taken) {
            Err(NotShared::AfterClean)
        } else {
            Ok(())
        }
    }
}

/// A node's cache. It serves only under a lease, and stores only what no clean has overtaken.
pub struct LeasedCache {
    /// The line that marks this node's hits.
    hit_line: String,
    store: Store,
    fences: Fences,
    generations: Option<GenerationTable>,
    lease_until: Instant,
    /// The latest time at which an earlier lease still ran.
    leased_through: Option<Instant>,
    /// This node has seen every clean that was confirmed since then. `None` while it cannot say so of any time.
    informed_since: Option<Instant>,
    /// Where a hit's header is put together.
    scratch: String,
}

impl LeasedCache {
    /// How many words a mux's [`GenerationTable`] needs for a cache of this size.
    pub fn generation_words(cache_bytes: u64) -> usize {
        Store::generation_words(cache_bytes)
    }

    /// An empty cache that marks its hits with `node`, and has no lease yet. `seed` must be random.
    pub fn new(node: &str, bytes: u64, limits: Limits, seed: u64, generations: Option<GenerationTable>) -> Self {
        Self {
            hit_line: format!("cache_hit: {node}\n"),
            store: Store::new(bytes, seed, generations.clone()),
            fences: Fences::new(limits),
            generations,
            lease_until: Instant::ZERO,
            leased_through: None,
            informed_since: None,
            scratch: String::new(),
        }
    }

    /// Lets the cache, and mids' copies of it, be used until then and no longer.
    pub fn set_lease(&mut self, now: Instant, until: Instant) {
        self.leased_through = self.last_leased(now);
        self.lease_until = if now < until { until } else { Instant::ZERO };
        if self.has_lease(now) {
            self.informed_since.get_or_insert(now);
        }
        if let Some(generations) = &self.generations {
            generations.set_lease(self.lease_until);
        }
    }

    /// Whether the cache may be used.
    #[inline]
    pub fn has_lease(&self, now: Instant) -> bool {
        now < self.lease_until
    }

    /// The message that asks for a lease from now.
    pub fn lease_ask(&self, now: Now) -> LeaseAsk {
        let lapsed_for = self.last_leased(now.mono).map(|leased| now.mono - leased);
        LeaseAsk { asked: now.mono.as_nanos(), time: now.wall, lapsed_for, granted_by: None, keeps_local: false }
    }

    /// The one way to a hit. With `wants_copy`, a fresh one says for how long a mid may keep it.
    #[inline]
    pub(crate) fn lookup(&mut self, now: Instant, lookup: Lookup, accept: Accept, wants_copy: bool) -> Option<Hit<'_>> {
        if !self.has_lease(now) {
            return None;
        }
        let (slot, entry) = self.store.get(now, lookup)?;
        let (fields, is_stale) = (entry.fields(), entry.expires() <= now);
        let window = || match accept {
            Accept::Fresh => Duration::ZERO,
            Accept::WhileRevalidating => StaleWindows::of(fields).while_revalidating,
            Accept::IfError => StaleWindows::of(fields).if_error,
        };
        if (is_stale && entry.expires() + window() <= now) || is_replaced(lookup, fields) {
            return None;
        }
        self.scratch.clear();
        self.scratch.extend([fields, &self.hit_line]);
        if is_stale {
            self.scratch.push_str("stale: yes\n");
        } else if let Some(stamp) = wants_copy.then(|| self.store.stamp(slot)).flatten() {
            stamp.push_line(&mut self.scratch);
        }
        let entry = self.store.note_read(slot)?;
        Some(Hit { lines: &self.scratch, is_stale, entry, ttl_left: entry.expires() - now })
    }

    /// Makes the lookups of these requests quicker, and changes nothing.
    pub(crate) fn prefetch(&self, requests: &[UnreadRequest]) {
        self.store.prefetch(requests);
    }

    /// The permit for a fetch that starts now, or for a request that arrives now.
    #[inline]
    pub fn permit(&mut self, now: Instant) -> Permit {
        self.fences.permit(now, self.has_lease(now))
    }

    /// Whether a request that has `arrival` may have the answer of the fetch with the permit `sent`, as far as can be
    /// told without that answer's tags.
    pub(crate) fn may_wait_for(&self, key: &Key, sent: Permit, arrival: Permit) -> Result<(), NotShared> {
        let fenced_from = self.fences.fenced_from(sent, &key.subject(""));
        Landing { sent, is_shareable: true, fenced_from, not_stored: None, stamp: None }.check_waiter(arrival)
    }

    /// Takes the answer of the fetch with the permit `sent`, and stores it if that is allowed.
    pub(crate) fn land(
        &mut self,
        now: Now,
        request: &Request,
        sent: Permit,
        response: &mut Response,
        source: Source,
    ) -> Landing {
        let mut landing = Landing { sent, is_shareable: false, fenced_from: None, not_stored: None, stamp: None };
        let lifetime = lifetime(now, request, response, source);
        if response.cache_until.is_some() {
            // The next daemon's wall clock may have stepped since the last heartbeat, so it is told what we make of it.
            response.ttl_left = Some(lifetime.map_or(Duration::ZERO, |lifetime| lifetime.expires - now.mono));
        }
        let lifetime = match lifetime {
            Ok(lifetime) => lifetime,
            Err(reason) => {
                self.drop_outdated(now.mono, request, response);
                return Landing { not_stored: Some(reason), ..landing };
            }
        };
        landing.is_shareable = true;
        let unknown = Some(Moment::default());
        (landing.fenced_from, landing.not_stored) = match source {
            _ if !sent.is_leased => (unknown, Some(NotStored::NoLease)),
            _ if response.is_fenced => (unknown, Some(NotStored::Fenced)),
            Source::HubUnaware => (unknown, Some(NotStored::HubUnaware)),
            _ => {
                let began = self.fences.fenced_from(sent, &request.key.subject(response.fields.as_str()));
                (began, began.map(|_| NotStored::Fenced))
            }
        };
        if landing.fenced_from.is_none() {
            (landing.stamp, landing.not_stored) = match self.store(now.mono, &request.key, response, lifetime) {
                Ok(stamp) => (stamp, None),
                Err(reason) => (None, Some(reason)),
            };
        }
        landing
    }

    /// Drops what matches, and fences the fetches that match, both those in flight and those that start before the
    /// round ends or lapses at `until`. Returns how many copies each pattern has dropped.
    pub fn begin_round(&mut self, now: Instant, round: RoundId, patterns: &Arc<[Pattern]>, until: Instant) -> Vec<u64> {
        let is_new = self.fences.begin(round, patterns, until);
        let dropped: Vec<u64> = patterns.iter().map(|it| if is_new { self.store.clean(now, it) } else { 0 }).collect();
        for (pattern, dropped) in patterns.iter().zip(&dropped).filter(|_| is_new) {
            tracing::debug!(%round, %pattern, dropped, "cleaning");
        }
        dropped
    }

    /// Lifts a round's fence from the fetches that start from now on.
    pub fn end_round(&mut self, now: Instant, round: RoundId) {
        self.fences.end(now, round);
    }

    /// Carries out a round that ended while this node was away. Returns false if the node had seen it after all.
    pub fn replay_round(&mut self, now: Instant, begin: &CleanBegin) -> bool {
        let is_new = !self.fences.has_seen(begin.round);
        if is_new {
            self.begin_round(now, begin.round, &begin.patterns, now);
            self.end_round(now, begin.round);
        }
        is_new
    }

    /// The rounds that a holder has missed if its lease ran out then, unless we cannot name them all.
    pub fn rounds_since(&self, since: Instant) -> Option<impl Iterator<Item = CleanBegin>> {
        let rounds = self.fences.ended_since(since).filter(|_| self.informed_since.is_some_and(|it| it <= since))?;
        Some(rounds.map(|(round, it)| CleanBegin {
            round,
            patterns: it.clone(),
            life: Duration::ZERO,
            missing: Vec::new(),
        }))
    }

    /// Drops everything and fences every fetch in flight, for a node that may have missed a clean.
    pub fn empty(&mut self, now: Instant) {
        let dropped = self.store.clean(now, &Pattern::everything());
        if dropped > 0 {
            tracing::info!(dropped, "emptied the cache, since a clean may have been missed");
        }
        self.void_permits();
        self.informed_since = self.has_lease(now).then_some(now);
    }

    /// Fences every fetch in flight.
    pub fn void_permits(&mut self) {
        self.fences.void_permits();
    }

    /// A mid has read its copy of the entry in this slot.
    pub fn note_local_read(&mut self, slot: u32) {
        self.store.note_read(slot);
    }

    /// What the cache holds, as the body of a `cache_summary`.
    pub fn summary(&self) -> Vec<u8> {
        let (count, terms) = self.store.terms();
        Summary::of(count, terms).into_bytes()
    }

    /// Does the housekeeping that is due.
    pub fn tidy(&mut self, now: Instant) {
        self.store.sweep(now);
        self.fences.tidy(now);
    }

    /// When [`LeasedCache::tidy`] next has something to do.
    pub fn deadline(&self) -> Instant {
        self.store.deadline().min(self.fences.deadline())
    }

    /// How many entries there are, their weight, and how many rounds are open.
    pub(crate) fn size(&self) -> (u64, u64, u64) {
        let (entries, bytes) = self.store.size();
        (entries, bytes, self.fences.open_rounds() as u64)
    }

    /// What the cache knows of a key, be it that of a request or of a fill.
    pub(crate) fn inspect(&self, now: Instant, key: &Key) -> KeyReport {
        let copy = [false, true].into_iter().find_map(|is_fill| {
            let (_, entry) = self.store.get(now, Lookup { is_fill, ..key.lookup() })?;
            let expires_in = (entry.expires() - now).as_secs_f64() - (now - entry.expires()).as_secs_f64();
            let tags = key.subject(entry.fields()).tags().map(Into::into).collect();
            Some(CopyReport { is_fill, expires_in, body_bytes: entry.body().len() as u64, tags })
        });
        let cleaned = self.fences.latest_match(&key.subject(""));
        let cleaned = cleaned.map(|(pattern, ended)| (pattern.to_string(), (now - ended).as_secs_f64()));
        KeyReport { copy, cleaned, ..KeyReport::default() }
    }

    fn last_leased(&self, now: Instant) -> Option<Instant> {
        self.leased_through.max((self.lease_until != Instant::ZERO).then(|| self.lease_until.min(now)))
    }

    fn store(
        &mut self,
        now: Instant,
        key: &Key,
        response: &Response,
        lifetime: Lifetime,
    ) -> Result<Option<CopyStamp>, NotStored> {
        let is_fresh = now < lifetime.expires;
        if !is_fresh && self.store.get(now, key.lookup()).is_some_and(|(_, entry)| lifetime.expires < entry.expires()) {
            return Err(NotStored::Expired);
        }
        let fields = response.fields.without(|name| name == "cache_hit" || (name == "stale" && !is_fresh));
        let entry = Entry::new(key, fields.as_str(), &response.body, response.code.is_some(), lifetime);
        let slot = entry.and_then(|entry| self.store.insert(now, key, entry)).ok_or(NotStored::TooLarge)?;
        Ok(self.store.stamp(slot).filter(|_| is_fresh))
    }

    /// The origin has given an answer that cannot be cached. Unless it is failing, the copy that this answer was to
    /// renew is out of date.
    fn drop_outdated(&mut self, now: Instant, request: &Request, response: &Response) {
        let is_answer = response.code.is_none_or(|code| code.0 >= Code::APPLICATION.0 && !code.is_outage());
        if let Some(lookup) = request.lookup().filter(|_| is_answer)
            && let Some((_, entry)) = self.store.get(now, lookup)
            && (entry.expires() <= now || is_replaced(lookup, entry.fields()))
        {
            self.store.remove(&request.key);
        }
    }
}

/// Whether an answer with these header lines is the very one that a `get_or_fill` wants to replace.
#[inline]
pub(crate) fn is_replaced(lookup: Lookup, fields: &str) -> bool {
    lookup.replaces.is_some_and(|version| Fields::iter_lines(fields).any(|field| field == ("version", version)))
}

/// For how long an answer may be kept, or why it must not be kept or shared at all.
fn lifetime(now: Now, request: &Request, response: &Response, source: Source) -> Result<Lifetime, NotStored> {
    let until = match response.cache_until {
        _ if !request.body.is_empty() => return Err(NotStored::HasBody),
        None if response.code.is_some() => return Err(NotStored::Error),
        None => return Err(NotStored::NoTtl),
        Some(_) if source == Source::ClockOff => return Err(NotStored::Clock),
        Some(until) => until.since_epoch(),
    };
    if response.tags().enumerate().any(|(index, tag)| index >= MAX_TAGS || tag.contains('*')) {
        return Err(NotStored::BadTags);
    }
    let (ahead, overdue) = (until.saturating_sub(now.wall.since_epoch()), now.wall.since_epoch().saturating_sub(until));
    let ttl = response.ttl_left.map_or(ahead, |left| left.min(ahead));
    let lifetime = Lifetime { expires: (now.mono + ttl).before(overdue), grace: response.stale.longest() };
    // A time before this machine was started cannot be written down, and a later one would lengthen the stale windows.
    let is_too_old = lifetime.grace <= overdue || now.mono - Instant::ZERO < overdue;
    if ttl.is_zero() && is_too_old { Err(NotStored::Expired) } else { Ok(lifetime) }
}
