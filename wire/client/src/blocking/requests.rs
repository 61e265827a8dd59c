//! Serving without `async`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError, mpsc};
use std::time::Duration;

use super::Client;
use crate::{Incoming, Refusal, Request, Response};

/// The requests that the mux hands to this mid, until the client is closed. See [`crate::Requests`]. Keep it, or a
/// [`Client`], until they are answered.
#[derive(Debug)]
pub struct Requests {
    pub(super) requests: crate::Requests,
    pub(super) client: Client,
}

impl Requests {
    /// The next request, if one comes within `timeout`.
    pub fn next_within(&mut self, timeout: Duration) -> Option<Incoming> {
        self.client.block_on(async { tokio::time::timeout(timeout, self.requests.next()).await.ok().flatten() })
    }

    /// Answers each request with `handler` until the client is closed. Threads are started as they are needed, so
    /// there are never more than the capacity.
    pub fn serve(mut self, handler: impl Fn(Request) -> Result<Response, Refusal> + Sync) {
        let (sender, queue) = mpsc::channel::<Incoming>();
        let (queue, idle_threads) = (Mutex::new(queue), AtomicUsize::new(0));
        let take = || queue.lock().unwrap_or_else(PoisonError::into_inner).recv();
        let work = || {
            while let Ok((request, responder)) = take().map(Incoming::into_parts) {
                let outcome = catch_unwind(AssertUnwindSafe(|| handler(request)));
                idle_threads.fetch_add(1, Ordering::SeqCst);
                // After a panic, dropping the responder answers.
                if let Ok(outcome) = outcome {
                    responder.answer(outcome);
                }
            }
        };
        std::thread::scope(|scope| {
            for incoming in self.by_ref() {
                let has_thread =
                    idle_threads.try_update(Ordering::SeqCst, Ordering::SeqCst, |idle| idle.checked_sub(1));
                if has_thread.is_ok() || std::thread::Builder::new().spawn_scoped(scope, work).is_ok() {
                    // The receiver outlives the scope.
                    let _ = sender.send(incoming);
                } else {
                    incoming.busy();
                }
            }
            drop(sender);
        });
    }
}

impl Iterator for Requests {
    type Item = Incoming;

    fn next(&mut self) -> Option<Incoming> {
        self.client.block_on(self.requests.next())
    }
}
