//! Messages that wait to be written, and the memory that they hold.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use foldhash::HashMap;
use imip_wire::{Kind, Message};

use crate::pipe::Outgoing;

/// A writer takes this much at a time, or one message if that is larger.
const BATCH_BYTES: usize = 256 << 10;
/// Bodies of this size or more are tracked by address, so that one that is queued many times counts once.
const SHARED_BODY_BYTES: usize = 4 << 10;
/// A mid's error can be as large as a response, and from this size it is treated as one.
const LARGE_ERROR_BYTES: usize = 1 << 10;

/// What happens to a message when its queue is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// The machine gets `busy` as the answer.
    Request,
    /// It is replaced by a short error. If it asked for an answer, the machine also gets `busy`.
    Response,
    /// It cannot be dropped, so it is delivered or the link is closed.
    Essential,
}

impl Class {
    pub(super) fn of(message: &Message) -> Self {
        match message.kind {
            Kind::Request | Kind::GetOrFill => Self::Request,
            Kind::Response => Self::Response,
            Kind::Error if message.fields.as_str().len() + message.body.len() >= LARGE_ERROR_BYTES => Self::Response,
            _ => Self::Essential,
        }
    }
}

/// The memory behind one queued message.
#[derive(Clone, Copy, Debug)]
struct Charge {
    class: Class,
    own_bytes: usize,
    /// The address and length of a large body, which other messages may hold too.
    shared: Option<(usize, usize)>,
}

impl Charge {
    fn of_encoded(responses: &[u8]) -> Self {
        Self { class: Class::Response, own_bytes: responses.len(), shared: None }
    }

    #[inline]
    fn of(message: &Message) -> Self {
        let body = &message.body;
        let shared = (body.len() >= SHARED_BODY_BYTES).then(|| (body.as_ptr().addr(), body.len()));
        let own_bytes = size_of::<Message>() + Outgoing::size_of(message) - shared.map_or(0, |(_, length)| length);
        Self { class: Class::of(message), own_bytes, shared }
    }
}

/// A sum of charges in which each shared body counts once.
#[derive(Debug, Default)]
pub(super) struct Footprint {
    bytes: usize,
    holders: HashMap<(usize, usize), usize>,
}

impl Footprint {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn add(&mut self, charge: Charge) {
        self.bytes += charge.own_bytes;
        if let Some(body @ (_, length)) = charge.shared {
            let holders = self.holders.entry(body).or_default();
            *holders += 1;
            if *holders == 1 {
                self.bytes += length;
            }
        }
    }

    fn remove(&mut self, charge: Charge) {
        self.bytes -= charge.own_bytes;
        if let Some(body @ (_, length)) = charge.shared
            && let Entry::Occupied(mut holders) = self.holders.entry(body)
        {
            *holders.get_mut() -= 1;
            if *holders.get() == 0 {
                holders.remove();
                self.bytes -= length;
            }
            if self.holders.is_empty() {
                self.holders.shrink_to_fit();
            }
        }
    }
}

/// What a writer takes from its queue at one time.
#[derive(Debug, Default)]
pub(super) struct Batch {
    pub(super) encoded: Vec<u8>,
    pub(super) messages: VecDeque<Message>,
}

impl Batch {
    pub(super) fn is_empty(&self) -> bool {
        self.encoded.is_empty() && self.messages.is_empty()
    }
}

/// One pipe's queue. Every method that changes it also keeps `total`, the footprint of all queues.
#[derive(Debug, Default)]
pub(super) struct SendQueue {
    /// Hits that the machine has encoded itself. They go out before `queue`.
    encoded: Vec<u8>,
    queue: VecDeque<Message>,
    /// The charges of the batch that the writer is working on.
    being_written: Vec<Charge>,
    by_class: [Footprint; 3],
}

impl SendQueue {
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.by_class.iter().map(Footprint::bytes).sum()
    }

    #[inline]
    pub(super) fn bytes_of(&self, class: Class) -> usize {
        self.by_class[class as usize].bytes
    }

    /// Makes room for the answers to a batch, so that the queue does not grow in steps.
    pub(super) fn reserve(&mut self, messages: usize) {
        self.queue.reserve(messages);
    }

    #[inline]
    pub(super) fn push(&mut self, message: Message, total: &mut Footprint) {
        self.charge(Charge::of(&message), total);
        self.queue.push_back(message);
    }

    /// Whether everything that was queued has been handed to the writer.
    pub(super) fn is_collected(&self) -> bool {
        self.encoded.is_empty() && self.queue.is_empty()
    }

    /// Queues responses that are encoded already. So that they overtake nothing, the queue must have been collected.
    pub(super) fn push_encoded(&mut self, responses: Vec<u8>, total: &mut Footprint) {
        debug_assert!(self.is_collected());
        self.charge(Charge::of_encoded(&responses), total);
        self.encoded = responses;
    }

    #[inline]
    fn charge(&mut self, charge: Charge, total: &mut Footprint) {
        self.by_class[charge.class as usize].add(charge);
        total.add(charge);
    }

    /// Counts the last batch as written, and returns the next. An empty queue keeps no memory allocated.
    pub(super) fn next_batch(&mut self, total: &mut Footprint) -> Batch {
        for charge in std::mem::take(&mut self.being_written) {
            self.by_class[charge.class as usize].remove(charge);
            total.remove(charge);
        }
        let mut bytes = 0;
        let last = self.queue.iter().position(|message| {
            bytes += Outgoing::size_of(message);
            bytes >= BATCH_BYTES
        });
        let messages = match last {
            Some(last) => self.queue.drain(..=last).collect(),
            None => std::mem::take(&mut self.queue),
        };
        let encoded = std::mem::take(&mut self.encoded);
        self.being_written.extend((!encoded.is_empty()).then(|| Charge::of_encoded(&encoded)));
        self.being_written.extend(messages.iter().map(Charge::of));
        Batch { encoded, messages }
    }

    pub(super) fn discard(mut self, total: &mut Footprint) {
        while !self.next_batch(total).is_empty() {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_counts_once_however_often_and_wherever_it_is_queued() {
        const BODY_BYTES: usize = 1 << 20;
        let (mut total, mut queues) = (Footprint::default(), [SendQueue::default(), SendQueue::default()]);
        let response = Message::new(Kind::Response).with_body(vec![0; BODY_BYTES]);
        for queue in &mut queues {
            (0..100).for_each(|_| queue.push(response.clone(), &mut total));
            assert_eq!(queue.bytes() / BODY_BYTES, 1);
        }
        assert_eq!(total.bytes() / BODY_BYTES, 1);
        queues[0].push(Message::new(Kind::Response).with_body(vec![0; BODY_BYTES]), &mut total);
        assert_eq!(total.bytes() / BODY_BYTES, 2);

        queues.into_iter().for_each(|queue| queue.discard(&mut total));
        assert_eq!((total.bytes(), total.holders.capacity()), (0, 0));
    }

    #[test]
    fn a_batch_counts_until_the_next_is_asked_for() {
        let (mut total, mut queue) = (Footprint::default(), SendQueue::default());
        queue.push(Message::new(Kind::Ping), &mut total);
        assert_eq!(queue.next_batch(&mut total).messages.len(), 1);
        queue.push_encoded(vec![0; 10], &mut total);
        assert!(queue.bytes_of(Class::Essential) > 0);
        assert_eq!((queue.next_batch(&mut total).encoded.len(), queue.bytes()), (10, 10));
        assert!(queue.next_batch(&mut total).is_empty());
        assert_eq!((queue.bytes(), total.bytes()), (0, 0));
    }
}
