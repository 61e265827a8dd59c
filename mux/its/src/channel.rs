//! One end of a session: an ordered, reliable stream over requests, which keep no order and can be lost.
//!
//! Pieces are numbered, kept until they are acknowledged, and sent again if they are not. An incoming request is held
//! for a moment so that the next piece can ride on its response: a question and its prompt answer then cost one
//! request in all. A piece that finds no request to ride on goes as one of its own, so it never waits.
//! Each end sends a segment at least four times per link timeout.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use imip_wire::Instant;

use crate::frame::Frame;
use crate::protocol::{End, Ending, Piece, Segment};

/// How many pieces may be on their way to the other end's socket.
const WINDOW: u64 = 8;
/// Messages that wait for the window are joined into pieces of about this size.
pub(crate) const PIECE_BYTES: usize = 128 << 10;
/// How long a request is held for a piece to ride on its response.
const HOLD: Duration = Duration::from_millis(20);
/// How long an acknowledgement waits for a segment to ride on.
const ACK_DELAY: Duration = Duration::from_millis(200);
/// When a piece is first sent again. It doubles from there.
const RESEND_AFTER: Duration = Duration::from_secs(1);
/// The pause after a request is known to have failed.
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug)]
struct Unacknowledged {
    number: u64,
    piece: Piece,
    resend_at: Instant,
    backoff: Duration,
}

/// `T` names a request that awaits its response.
#[derive(Debug)]
pub(crate) struct Channel<T> {
    us: End,
    peer: End,
    link_timeout: Duration,

    backlog: VecDeque<Frame>,
    backlog_bytes: usize,
    /// To be sent after the backlog.
    ending: Option<Ending>,
    finished: bool,
    unacknowledged: VecDeque<Unacknowledged>,
    sent: u64,
    peer_taken: u64,

    stored: BTreeMap<u64, Piece>,
    received: u64,
    taken: u64,
    /// The `taken` that the peer was last told.
    told_taken: u64,

    held: VecDeque<(T, Instant)>,
    /// When a segment is due even with nothing in it, as an acknowledgement or a sign of life.
    speak_at: Instant,
    heard_at: Instant,
}

impl<T> Channel<T> {
    pub(crate) fn new(us: End, peer: End, link_timeout: Duration, now: Instant) -> Self {
        Self {
            us,
            peer,
            link_timeout,
            backlog: VecDeque::new(),
            backlog_bytes: 0,
            ending: None,
            finished: false,
            unacknowledged: VecDeque::new(),
            sent: 0,
            peer_taken: 0,
            stored: BTreeMap::new(),
            received: 0,
            taken: 0,
            told_taken: 0,
            held: VecDeque::new(),
            speak_at: now + link_timeout / 4,
            heard_at: now,
        }
    }

    pub(crate) fn peer(&self) -> &End {
        &self.peer
    }

    /// Whether it takes another message from the socket.
    pub(crate) fn has_room(&self) -> bool {
        self.backlog_bytes < PIECE_BYTES
    }

    pub(crate) fn send(&mut self, frame: Frame) {
        self.backlog_bytes += frame.bytes().len();
        self.backlog.push_back(frame);
    }

    /// Ends the stream after what has been sent.
    pub(crate) fn finish(&mut self, ending: Ending) {
        (self.ending, self.finished) = (Some(ending), true);
    }

    /// Whether the stream has ended and the peer has all of it.
    pub(crate) fn is_delivered(&self) -> bool {
        self.finished && self.ending.is_none() && self.unacknowledged.is_empty()
    }

    pub(crate) fn is_silent(&self, now: Instant) -> bool {
        now >= self.heard_at + self.link_timeout
    }

    /// Keeps a request of the peer's for the next segment to answer.
    pub(crate) fn hold(&mut self, request: T, now: Instant) {
        self.held.push_back((request, now + HOLD));
    }

    /// Makes the next segment due at once.
    pub(crate) fn make_due(&mut self) {
        self.speak_at = Instant::ZERO;
    }

    pub(crate) fn receive(&mut self, segment: Segment, now: Instant) {
        self.heard_at = now;
        while self.unacknowledged.pop_front_if(|sent| sent.number < segment.received).is_some() {}
        self.peer_taken = self.peer_taken.max(segment.taken.min(self.sent));
        let Some((number, piece)) = segment.piece else { return };
        self.speak_at = self.speak_at.min(now + ACK_DELAY);
        if (self.received..self.taken + WINDOW).contains(&number) {
            self.stored.insert(number, piece);
            while self.stored.contains_key(&self.received) {
                self.received += 1;
            }
        }
    }

    /// The request that carried this piece has failed.
    pub(crate) fn failed(&mut self, number: u64, now: Instant) {
        if let Some(sent) = self.unacknowledged.iter_mut().find(|sent| sent.number == number) {
            sent.resend_at = sent.resend_at.min(now + RETRY_PAUSE);
        }
    }

    /// Whether the peer's last piece, and all before it, are here.
    pub(crate) fn has_last(&self) -> bool {
        matches!(self.stored.range(..self.received).next_back(), Some((_, Piece::Last(_))))
    }

    /// The next piece for the socket. Taking it lets the peer send another.
    pub(crate) fn pop(&mut self) -> Option<Piece> {
        let piece = self.stored.remove(&self.taken)?;
        self.taken += 1;
        if self.taken - self.told_taken >= WINDOW / 2 {
            self.make_due();
        }
        Some(piece)
    }

    /// The next segment to send, and the request that it answers, if it is not to be a request itself.
    pub(crate) fn poll_transmit(&mut self, now: Instant) -> Option<(Option<T>, Segment)> {
        let piece = self.piece_to_resend(now).or_else(|| self.new_piece(now));
        let must_answer = self.held.len() > 1 || self.held.front().is_some_and(|(_, until)| now >= *until);
        if piece.is_none() && !must_answer && now < self.speak_at {
            return None;
        }
        (self.speak_at, self.told_taken) = (now + self.link_timeout / 4, self.taken);
        let segment = Segment { from: self.us.clone(), received: self.received, taken: self.taken, piece };
        Some((self.held.pop_front().map(|(request, _)| request), segment))
    }

    /// Gives up the channel, with a last answer for each request that it holds.
    pub(crate) fn close(self) -> impl Iterator<Item = (T, Segment)> {
        let segment = Segment { from: self.us, received: self.received, taken: self.taken, piece: None };
        self.held.into_iter().map(move |(request, _)| (request, segment.clone()))
    }

    pub(crate) fn deadline(&self) -> Instant {
        let resends = self.unacknowledged.iter().map(|sent| sent.resend_at);
        let answer = self.held.front().map(|(_, until)| *until);
        resends.chain(answer).fold(self.speak_at.min(self.heard_at + self.link_timeout), Instant::min)
    }

    fn piece_to_resend(&mut self, now: Instant) -> Option<(u64, Piece)> {
        let sent = self.unacknowledged.iter_mut().find(|sent| now >= sent.resend_at)?;
        sent.backoff = (sent.backoff * 2).min(self.link_timeout / 2).max(RESEND_AFTER);
        sent.resend_at = now + sent.backoff;
        Some((sent.number, sent.piece.clone()))
    }

    fn new_piece(&mut self, now: Instant) -> Option<(u64, Piece)> {
        if self.sent >= self.peer_taken + WINDOW {
            return None;
        }
        let (mut frames, mut bytes) = (Vec::new(), 0);
        while let Some(frame) = self.backlog.pop_front_if(|_| bytes < PIECE_BYTES) {
            bytes += frame.bytes().len();
            frames.push(frame);
        }
        self.backlog_bytes -= bytes;
        let piece = if frames.is_empty() { Piece::Last(self.ending.take()?) } else { Piece::Frames(frames) };
        let (number, backoff) = (self.sent, RESEND_AFTER);
        self.sent += 1;
        self.unacknowledged.push_back(Unacknowledged {
            number,
            piece: piece.clone(),
            resend_at: now + backoff,
            backoff,
        });
        Some((number, piece))
    }
}
