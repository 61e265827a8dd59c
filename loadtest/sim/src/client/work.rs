//! What a mid does with a request or a turn.

use imip_wire::machine::{Action, LinkId, ReplyTo};
use imip_wire::{Instant, Kind, Message, Now, WallTime};

use super::{BULK_BODY, Client};
use crate::{Answer, CallId, Item, Question, Tag, Topic, Work};

/// A request or a turn in hand.
pub(super) struct Job {
    pub(super) asker: ReplyTo,
    work: usize,
    /// The calls for the parts of a page.
    parts: Vec<CallId>,
}

impl Client {
    /// Takes a `request` or a `fill` that belongs to this call.
    pub(super) fn begin_job(&mut self, now: Instant, link: LinkId, message: &Message, call: CallId) {
        let Some(asker) = ReplyTo::of(link, message) else { return };
        if self.chance(self.config.manner.busy_percent) {
            return self.out.answer(asker, Message::new(Kind::Busy));
        }
        let mut history = self.history.borrow_mut();
        let (work, topic, timeout) = (history.works.len(), history.calls[call].topic, history.calls[call].timeout);
        history.works.push(Work::new(self.me, call, now));
        drop(history);
        if self.config.manner.dies {
            self.out.push(Action::Exit);
        } else if let Topic::Read(Item::Page(number)) = topic {
            let parts = [Item::Object(number), Item::Fragment(number)].map(|part| Question::get(part).within(timeout));
            let parts = parts.map(|part| self.ask(now, part)).into();
            self.awaiting_parts.push(Job { asker, work, parts });
        } else if !self.chance(self.config.manner.hang_percent) {
            self.compute(now, Job { asker, work, parts: Vec::new() });
        }
    }

    /// Goes on with the pages whose parts have all come.
    pub(super) fn review_pages(&mut self, now: Instant) {
        let history = self.history.borrow();
        let has_parts = |job: &mut Job| job.parts.iter().all(|part| history.calls[*part].answer().is_some());
        let ready: Vec<Job> = self.awaiting_parts.extract_if(.., has_parts).collect();
        drop(history);
        ready.into_iter().for_each(|job| self.compute(now, job));
    }

    pub(super) fn finish_job(&mut self, now: Now, job: Job) {
        let manner = self.config.manner.clone();
        let [is_error, is_featured, is_bulky] =
            [manner.error_percent, manner.featured_percent, manner.bulk_percent].map(|percent| self.chance(percent));
        let mut history = self.history.borrow_mut();
        let topic = history.calls[history.works[job.work].call].topic;
        let mut answer = Message::new(Kind::Response);
        if let Topic::Read(item) = topic {
            let parts: Vec<usize> = job.parts.iter().filter_map(|part| history.calls[*part].answer()?.work()).collect();
            let mut tags: Vec<Tag> = parts.iter().flat_map(|part| history.works[*part].tags.clone()).collect();
            if let Item::Object(number) | Item::ObjectFor(number, _) | Item::Fragment(number) = item {
                tags.push(Tag::Row(number));
            }
            tags.extend(is_featured.then_some(Tag::Featured));
            let (code, is_cacheable) = if is_error { (Some(manner.error.0), manner.error.1) } else { (None, true) };
            answer = code.map_or(answer, |code| code.because("the mid has failed").to_message());
            let (words, work) = (tags.iter().map(Tag::to_string).collect::<Vec<_>>(), &mut history.works[job.work]);
            (work.tags, work.parts, work.code) = (tags, parts, code);
            if let Some(ttl) = manner.ttl.filter(|_| is_cacheable) {
                (work.expires, work.grace) = (Some(now.mono + ttl), manner.stale.longest());
                answer = answer.with("cache_until", WallTime::new(now.wall.since_epoch() + ttl));
            }
            if !words.is_empty() {
                answer = answer.with("tags", words.join(" "));
            }
            if !work.grace.is_zero() {
                answer = answer.with("stale_while_revalidate", manner.stale.while_revalidating.as_secs_f64());
                answer = answer.with("stale_if_error", manner.stale.if_error.as_secs_f64());
            }
        }
        let answer = answer.with(Answer::WORK_FIELD, job.work);
        self.out.answer(job.asker, if is_bulky { answer.with_body(&BULK_BODY[..]) } else { answer });
    }

    fn compute(&mut self, now: Instant, job: Job) {
        let manner = &self.config.manner;
        self.jobs.insert(now + manner.work + manner.jitter.mul_f64(self.random.f64().powi(3)), job);
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.random.u32(..100) < percent
    }
}
