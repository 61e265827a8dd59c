//! The connected mids, and which of them is free for each type of request.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use imip_cache::{Caller, InFlight};
use imip_topology::{Presence, WAS_THERE_WAIT};
use imip_wire::control::Offer;
use imip_wire::machine::LinkId;
use imip_wire::typed::Pair;
use imip_wire::{Code, Failure, Instant, READ_TYPES, Table};

use crate::programs::Process;

/// All served types must fit into one `offer`.
const MAX_TYPES: usize = 4096;
const MAX_TYPE_BYTES: usize = 200;

/// Changes that come faster than this are offered to the hub together.
const OFFER_EVERY: Duration = Duration::from_millis(10);
/// A full list of departed types is searched for old ones no more often than this.
const PURGE_EVERY: Duration = Duration::from_secs(1);
/// A mid that lets this many requests time out, and answers none between, is passed over while another serves its type.
/// It may be dead, with its socket held open by a child.
const SUSPECT_AFTER_TIMEOUTS: u32 = 2;
/// After this long it is tried again.
const SUSPECT_FOR: Duration = Duration::from_secs(300);

#[derive(Default)]
struct Mid {
    process: Process,
    is_greeted: bool,
    /// It can still read its answers, but will send nothing more.
    has_ended: bool,
    /// `None`: one request, and only while it awaits no answer of its own.
    capacity: Option<u32>,
    serves: Vec<Arc<str>>,
    /// Those of `serves` in whose line it is not standing.
    absent_from: Vec<Arc<str>>,
    /// Counts its hellos. A place in a line from before the last one is void.
    hellos: u32,
    in_hand: u32,
    /// The requests that have timed out in its hands since it last answered one.
    timeouts: u32,
    /// It has the table of generations.
    keeps_copies: bool,
    /// Its entry among the timers: the end of its time to say hello, or of its pause after `busy`.
    timer: Option<u64>,
}

impl Mid {
    fn slots(&self) -> u32 {
        self.capacity.unwrap_or(1)
    }

    fn is_free(&self, link: LinkId, in_flight: &InFlight) -> bool {
        self.timer.is_none()
            && self.in_hand < self.slots()
            && (self.capacity.is_some() || in_flight.of(link).messages == 0)
    }
}

/// The mids that serve one type.
#[derive(Default)]
struct Pool {
    members: usize,
    /// How many of them are suspects.
    suspects: usize,
    capacity: u64,
    /// They take requests in turn. One that is found not to be free leaves the line, and rejoins when it is.
    line: VecDeque<(LinkId, u32)>,
    /// A request has found the line empty.
    is_wanted: bool,
}

#[derive(Default)]
pub(crate) struct Mids {
    mids: HashMap<LinkId, Mid>,
    greeted: u32,
    pools: BTreeMap<Arc<str>, Pool>,
    /// When the last mid of a type left.
    departed: BTreeMap<Arc<str>, Instant>,
    next_purge: Instant,
    /// Types that were wanted and have a free mid again.
    freed: Vec<Arc<str>>,
    timers: Table<LinkId>,
    /// The mids that only time out, and since when.
    suspects: BTreeMap<LinkId, Instant>,
    has_changed: bool,
    next_offer: Instant,
}

impl Mids {
    pub(crate) fn len(&self) -> usize {
        self.mids.len()
    }

    pub(crate) fn greeted(&self) -> u32 {
        self.greeted
    }

    pub(crate) fn links(&self) -> Vec<LinkId> {
        let mut links: Vec<LinkId> = self.mids.keys().copied().collect();
        links.sort_unstable();
        links
    }

    pub(crate) fn is_greeted(&self, link: LinkId) -> bool {
        self.mids.get(&link).is_some_and(|mid| mid.is_greeted)
    }

    /// How a mid's requests are to be treated; `None` if it has not been welcomed.
    #[inline]
    pub(crate) fn caller(&self, link: LinkId) -> Option<Caller> {
        let mid = self.mids.get(&link).filter(|mid| mid.is_greeted)?;
        Some(if mid.keeps_copies { Caller::CachingMid } else { Caller::Plain })
    }

    pub(crate) fn share_table_with(&mut self, link: LinkId) {
        self.mids.get_mut(&link).into_iter().for_each(|mid| mid.keeps_copies = true);
    }

    /// A request has timed out in this mid's hands.
    pub(crate) fn note_timeout(&mut self, now: Instant, link: LinkId) {
        let Some(mid) = self.mids.get_mut(&link) else { return };
        mid.timeouts = mid.timeouts.saturating_add(1);
        if mid.timeouts >= SUSPECT_AFTER_TIMEOUTS && !self.suspects.contains_key(&link) {
            self.set_suspect(link, Some(now));
        }
    }

    /// The mid has answered, however late.
    pub(crate) fn note_answer(&mut self, link: LinkId) {
        if self.mids.get_mut(&link).is_some_and(|mid| std::mem::take(&mut mid.timeouts) > 0) {
            self.set_suspect(link, None);
        }
    }

    pub(crate) fn forgive_suspects(&mut self, now: Instant) {
        let due: Vec<LinkId> =
            self.suspects.iter().filter(|(_, since)| **since + SUSPECT_FOR <= now).map(|(link, _)| *link).collect();
        due.into_iter().for_each(|link| self.set_suspect(link, None));
    }

    /// Each mid's process, with the types that it serves.
    pub(crate) fn processes(&self) -> impl Iterator<Item = (&Process, &[Arc<str>])> {
        self.mids.values().map(|mid| (&mid.process, &mid.serves[..]))
    }

    pub(crate) fn has_ended(&self, link: LinkId) -> bool {
        self.mids.get(&link).is_some_and(|mid| mid.has_ended)
    }

    pub(crate) fn is_working(&self, link: LinkId) -> bool {
        self.mids.get(&link).is_some_and(|mid| mid.in_hand > 0)
    }

    pub(crate) fn connect(&mut self, link: LinkId, process: Process, hello_by: Instant) {
        self.mids.insert(link, Mid { process, ..Mid::default() });
        self.set_timer(link, Some(hello_by));
    }

    /// Takes a hello, which replaces what the mid said before. Nothing changes if it is refused.
    pub(crate) fn greet(
        &mut self,
        now: Instant,
        link: LinkId,
        capacity: Option<u32>,
        mut serves: Vec<&str>,
    ) -> Result<(), Failure> {
        if capacity == Some(0) {
            serves.clear();
        } else if serves.is_empty() {
            serves.extend(READ_TYPES);
        }
        serves.sort_unstable();
        serves.dedup();
        let new_types = serves.iter().filter(|kind| !self.pools.contains_key(**kind)).count();
        if self.pools.len() + new_types > MAX_TYPES || serves.iter().any(|kind| kind.len() > MAX_TYPE_BYTES) {
            let cause = format!("a server's mids may serve {MAX_TYPES} types in all, of {MAX_TYPE_BYTES} bytes each");
            return Err(Code::TOO_LARGE.because(cause));
        }
        self.leave_pools(now, link);
        self.set_timer(link, None);
        let Some(mid) = self.mids.get_mut(&link) else { return Ok(()) };
        self.greeted += u32::from(!mid.is_greeted);
        (mid.is_greeted, mid.capacity) = (true, capacity);
        for kind in serves {
            let kind = self.pools.get_key_value(kind).map_or_else(|| kind.into(), |(shared, _)| shared.clone());
            let pool = self.pools.entry(kind.clone()).or_insert_with(|| Pool { is_wanted: true, ..Pool::default() });
            pool.members += 1;
            pool.capacity += u64::from(mid.slots());
            self.departed.remove(&kind);
            mid.serves.push(kind);
        }
        mid.absent_from = mid.serves.clone();
        self.has_changed = true;
        Ok(())
    }

    /// The mid will send nothing more, so it cannot serve.
    pub(crate) fn end(&mut self, now: Instant, link: LinkId) {
        self.leave_pools(now, link);
        if let Some(mid) = self.mids.get_mut(&link) {
            (mid.has_ended, mid.in_hand) = (true, 0);
        }
    }

    pub(crate) fn remove(&mut self, now: Instant, link: LinkId) {
        self.leave_pools(now, link);
        self.set_timer(link, None);
        self.greeted -= u32::from(self.mids.remove(&link).is_some_and(|mid| mid.is_greeted));
    }

    /// The next free mid for this type, which now has the request in hand.
    pub(crate) fn pick_up(&mut self, kind: &str, in_flight: &InFlight) -> Option<LinkId> {
        let pool = self.pools.get_mut(kind)?;
        while let Some((link, hellos)) = pool.line.pop_front() {
            let Some(mid) = self.mids.get_mut(&link).filter(|mid| mid.hellos == hellos) else { continue };
            let is_passed_over = pool.suspects < pool.members && self.suspects.contains_key(&link);
            if mid.is_free(link, in_flight) && !is_passed_over {
                mid.in_hand += 1;
                pool.line.push_back((link, hellos));
                return Some(link);
            }
            mid.absent_from.extend(mid.serves.iter().find(|served| ***served == *kind).cloned());
        }
        pool.is_wanted = true;
        None
    }

    /// The mid has one request fewer in hand.
    pub(crate) fn put_down(&mut self, link: LinkId, in_flight: &InFlight) {
        if let Some(mid) = self.mids.get_mut(&link) {
            mid.in_hand = mid.in_hand.saturating_sub(1);
            self.line_up(link, in_flight);
        }
    }

    /// Puts the mid back in its lines, if it is free.
    pub(crate) fn line_up(&mut self, link: LinkId, in_flight: &InFlight) {
        if self.mids.get(&link).is_some_and(|mid| mid.is_free(link, in_flight)) {
            self.rejoin_lines(link);
        }
    }

    fn set_suspect(&mut self, link: LinkId, since: Option<Instant>) {
        let was_suspect = match since {
            Some(since) => self.suspects.insert(link, since),
            None => self.suspects.remove(&link),
        };
        if was_suspect.is_some() == since.is_some() {
            return;
        }
        for kind in self.mids.get(&link).into_iter().flat_map(|mid| &mid.serves) {
            if let Some(pool) = self.pools.get_mut(kind) {
                pool.suspects = if since.is_some() { pool.suspects + 1 } else { pool.suspects - 1 };
            }
        }
        self.rejoin_lines(link);
        self.line_up_suspects();
    }

    /// A type may have been left with nothing but suspects, which are then better than no mid at all.
    fn line_up_suspects(&mut self) {
        self.suspects.keys().copied().collect::<Vec<_>>().into_iter().for_each(|link| self.rejoin_lines(link));
    }

    fn rejoin_lines(&mut self, link: LinkId) {
        let Some(mid) = self.mids.get_mut(&link) else { return };
        for kind in mid.absent_from.drain(..) {
            let Some(pool) = self.pools.get_mut(&kind) else { continue };
            pool.line.push_back((link, mid.hellos));
            if std::mem::take(&mut pool.is_wanted) {
                self.freed.push(kind);
            }
        }
    }

    /// A type that a request was waiting for, and that has a free mid again.
    pub(crate) fn pop_freed(&mut self) -> Option<Arc<str>> {
        self.freed.pop()
    }

    pub(crate) fn presence(&self, kind: &str) -> Presence {
        match self.departed.get(kind) {
            _ if self.pools.contains_key(kind) => Presence::Here,
            Some(when) => Presence::Until(*when),
            None => Presence::Unknown,
        }
    }

    /// Sets or clears the mid's timer. While one is set, the mid is not free.
    pub(crate) fn set_timer(&mut self, link: LinkId, until: Option<Instant>) {
        let Some(mid) = self.mids.get_mut(&link) else { return };
        let old = std::mem::replace(&mut mid.timer, until.map(|until| self.timers.insert(until, link)));
        old.and_then(|old| self.timers.remove(old));
    }

    /// A mid whose timer has run out.
    pub(crate) fn pop_timer(&mut self, now: Instant) -> Option<LinkId> {
        let link = self.timers.pop_expired(now)?;
        self.set_timer(link, None);
        Some(link)
    }

    pub(crate) fn mark_changed(&mut self) {
        self.has_changed = true;
    }

    /// Whether the hub should now be told of a change. It is then taken as told.
    pub(crate) fn pop_change(&mut self, now: Instant) -> bool {
        let is_due = self.has_changed && self.next_offer <= now;
        if is_due {
            (self.has_changed, self.next_offer) = (false, now + OFFER_EVERY);
        }
        is_due
    }

    pub(crate) fn offer(&self) -> Offer {
        let capacity = |pool: &Pool| u32::try_from(pool.capacity).unwrap_or(u32::MAX);
        let serves = self.pools.iter().map(|(kind, pool)| Pair(kind.to_string(), capacity(pool))).collect();
        Offer { mids: self.greeted, serves, ..Offer::default() }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.timers.deadline().min(if self.has_changed { self.next_offer } else { Instant::NEVER })
    }

    fn leave_pools(&mut self, now: Instant, link: LinkId) {
        self.note_answer(link);
        let Some(mid) = self.mids.get_mut(&link).filter(|mid| mid.is_greeted) else { return };
        mid.hellos = mid.hellos.wrapping_add(1);
        mid.absent_from.clear();
        self.has_changed = true;
        let slots = u64::from(mid.slots());
        for kind in std::mem::take(&mut mid.serves) {
            let Some(pool) = self.pools.get_mut(&kind) else { continue };
            (pool.members, pool.capacity) = (pool.members - 1, pool.capacity - slots);
            if pool.members == 0 {
                self.pools.remove(&kind);
                self.note_departure(now, kind);
            } else if pool.line.len() > 2 * pool.members {
                pool.line.retain(|(link, hellos)| self.mids.get(link).is_some_and(|mid| mid.hellos == *hellos));
            }
        }
        self.line_up_suspects();
    }

    fn note_departure(&mut self, now: Instant, kind: Arc<str>) {
        if self.departed.len() >= MAX_TYPES && self.next_purge <= now {
            self.departed.retain(|_, when| now < *when + WAS_THERE_WAIT);
            self.next_purge = now + PURGE_EVERY;
        }
        if self.departed.len() < MAX_TYPES {
            self.departed.insert(kind, now);
        }
    }
}
