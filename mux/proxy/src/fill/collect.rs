//! Collects a body for the cache while the client is already receiving it.
//!
//! The origin is read as fast as it sends, so a slow client holds up nobody who waits for the page. What the client has
//! not yet taken is queued, which the size of a page bounds. Past that size the client reads from the origin directly.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame};
use imip_client::Turn;
use imip_wire::MAX_TIMEOUT;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::sleep;

use crate::body::{Body, BoxError, NextFrame};
use crate::entry::{Draft, pass_marker};
use crate::origin::root_cause;
use crate::policy::NoCacheReason;
use crate::proxy::Proxy;

/// How much all bodies that are being collected may take together, in their drafts and in their clients' queues.
pub(crate) const MAX_COLLECTING_BYTES: usize = 256 << 20;
/// This much of each page is not counted, so that slow downloads of large pages cannot keep every page out of the cache.
/// It is less than the buffer of the origin's connection.
const UNCOUNTED_BYTES: usize = 128 << 10;
/// A body of unknown length that takes longer than this may be a stream, so nobody waits for it any longer.
const MAX_WAIT_FOR_STREAM: Duration = Duration::from_millis(500);

pub(super) struct Collector {
    proxy: Arc<Proxy>,
    source: Body,
    draft: Draft,
    turn: Turn,
    spare_turn: Option<Turn>,
    url_tag: Vec<u8>,
    client: mpsc::UnboundedSender<Piece>,
}

enum Piece {
    /// The frame counts against the memory for collecting until the client has taken it.
    Frame(Result<Frame<Bytes>, BoxError>, Option<OwnedSemaphorePermit>),
    /// The part of the body that has not been collected.
    Rest(Body),
}

/// The client's side of a body that is being collected.
struct QueuedBody {
    pieces: mpsc::UnboundedReceiver<Piece>,
    rest: Option<Body>,
}

/// How collecting ends.
enum End {
    /// With the last frame, if the client has yet to get it.
    Complete(Option<Piece>),
    Abandoned(NoCacheReason),
    Broken(BoxError),
}

impl Collector {
    /// Gives the body for the client, which arrives while [`Self::run`] runs.
    pub(super) fn new(
        proxy: Arc<Proxy>,
        source: Body,
        draft: Draft,
        turn: Turn,
        spare_turn: Option<Turn>,
        url_tag: Vec<u8>,
    ) -> (Body, Self) {
        let (client, pieces) = mpsc::unbounded_channel();
        let body =
            if source.is_end_stream() { Body::default() } else { Body::stream(QueuedBody { pieces, rest: None }) };
        let spare_turn = spare_turn.filter(|_| source.size_hint().exact().is_none());
        (body, Self { proxy, source, draft, turn, spare_turn, url_tag, client })
    }

    pub(super) async fn run(mut self) {
        let last = match self.collect().await {
            // The page is stored before the client has all of it, so that the client's next request finds it.
            End::Complete(last) => {
                drop(self.turn.respond(self.draft.finish()));
                last
            }
            End::Abandoned(reason) => {
                self.proxy.shared.stats.count_not_stored(reason);
                drop(self.turn.respond(pass_marker(self.url_tag)));
                Some(Piece::Rest(self.source))
            }
            End::Broken(error) => {
                let (url, cause) = (String::from_utf8_lossy(&self.url_tag), root_cause(&*error));
                tracing::warn!(%url, %cause, "the origin broke off a response, which is not stored");
                Some(Piece::Frame(Err(error), None))
            }
        };
        if let Some(piece) = last {
            let _ = self.client.send(piece);
        }
    }

    async fn collect(&mut self) -> End {
        // No turn lasts longer than a request's longest timeout.
        let (mut may_be_stream, mut turn_over) = (pin!(sleep(MAX_WAIT_FOR_STREAM)), pin!(sleep(MAX_TIMEOUT)));
        // The draft is a second copy, which counts until it is stored.
        let mut draft_memory: Option<OwnedSemaphorePermit> = None;
        loop {
            let frame = tokio::select! {
                frame = self.source.frame() => match frame {
                    Some(Ok(frame)) => frame,
                    Some(Err(error)) => return End::Broken(error),
                    None => return End::Complete(None),
                },
                () = &mut may_be_stream, if self.spare_turn.is_some() => {
                    self.release_waiters();
                    continue;
                }
                () = &mut turn_over => return End::Abandoned(NoCacheReason::Stream),
            };
            let data = frame.data_ref().cloned().unwrap_or_default();
            let mut memory = reserve(&self.proxy.shared.collecting, self.draft.len(), data.len());
            let refusal = match &mut memory {
                _ if self.draft.len() + data.len() > self.proxy.config.max_page_bytes => Some(NoCacheReason::TooLarge),
                None => Some(NoCacheReason::Memory),
                Some(memory) => {
                    match (&mut draft_memory, memory.split(data.len())) {
                        (Some(held), Some(more)) => held.merge(more),
                        (held, more) => *held = held.take().or(more),
                    }
                    self.draft.append(&data);
                    None
                }
            };
            let piece = Piece::Frame(Ok(frame), memory);
            if refusal.is_none() && self.source.is_end_stream() {
                return End::Complete(Some(piece));
            }
            // The page is collected although its client has gone.
            let _ = self.client.send(piece);
            if let Some(reason) = refusal {
                return End::Abandoned(reason);
            }
        }
    }

    /// Goes on under the spare turn, and ends the one that others wait for.
    fn release_waiters(&mut self) {
        if let Some(spare) = self.spare_turn.take() {
            drop(std::mem::replace(&mut self.turn, spare).respond(pass_marker(self.url_tag.clone())));
        }
    }
}

/// Takes the memory for a frame of `length` bytes that follows those `collected`: once for the draft, and once for the
/// client's queue.
fn reserve(budget: &Arc<Semaphore>, collected: usize, length: usize) -> Option<OwnedSemaphorePermit> {
    let bytes = if collected + length <= UNCOUNTED_BYTES { 0 } else { 2 * length + size_of::<Piece>() };
    budget.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
}

impl HttpBody for QueuedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        loop {
            if let Some(rest) = &mut self.rest {
                return Pin::new(rest).poll_frame(context);
            }
            match ready!(self.pieces.poll_recv(context)) {
                Some(Piece::Frame(frame, _memory)) => return Poll::Ready(Some(frame)),
                Some(Piece::Rest(rest)) => self.rest = Some(rest),
                None => return Poll::Ready(None),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_page_needs_no_budget_and_a_small_frame_needs_little() {
        let (spent, small) = (Arc::new(Semaphore::new(0)), Arc::new(Semaphore::new(1024)));
        assert!(reserve(&spent, 0, UNCOUNTED_BYTES).is_some());
        assert!(reserve(&spent, UNCOUNTED_BYTES, 1).is_none());
        assert!(reserve(&small, UNCOUNTED_BYTES, 30).is_some());
    }
}
