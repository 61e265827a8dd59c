//! `get_or_fill` and announced cleans without `async`.

use std::time::Duration;

use super::Client;
use crate::{Clean, Cleaned, Error, Failure, Filled, Found, Lookup, Response};

/// How long a caller waits for the mux's reply to its fill. That is enough on a local network, and a background thread
/// takes over otherwise.
const FILL_WAIT: Duration = Duration::from_millis(5);

impl Client {
    /// See [`crate::Client::get_or_fill`].
    pub fn get_or_fill(&self, lookup: Lookup) -> Result<Found<Turn>, Error> {
        let (client, copy_key) = (self.as_async(), lookup.copy_key());
        if let Some(found) = client.find_locally(&lookup, &copy_key)? {
            return Ok(found);
        }
        Ok(self.wrap(self.block_on(async { client.begin_lookup(lookup, copy_key)?.found().await })?))
    }

    /// See [`crate::Client::peek`].
    #[inline]
    pub fn peek<R>(&self, kind: &str, key: &str, read: impl FnOnce(&Response) -> R) -> Option<R> {
        self.as_async().peek(kind, key, read)
    }

    /// See [`crate::Client::announce_clean`].
    pub fn announce_clean(&self, clean: impl Into<Clean>) -> Result<Announcement, Error> {
        Ok(Announcement::new(self, self.block_on(self.as_async().announce_clean(clean))?))
    }

    fn wrap(&self, found: Found) -> Found<Turn> {
        found.map_turn(|turn| Turn { turn, client: Delegate(self.clone()) })
    }

    /// Sends fills on their way.
    pub(super) fn send_fills(&self, fills: impl IntoIterator<Item = Filled>) {
        let replies = async {
            for filled in fills {
                // A fill that is not stored costs a later miss and nothing else.
                let _ = filled.await;
            }
        };
        let _ = self.block_on(async { tokio::time::timeout(FILL_WAIT, replies).await });
    }
}

/// When it is dropped, it has a background thread send what has been queued outside a call. It must therefore be
/// dropped after whatever queues a message in its own `drop`, which as a field means declared after it.
#[derive(Debug)]
pub(super) struct Delegate(pub(super) Client);

impl Drop for Delegate {
    fn drop(&mut self) {
        self.0.0.delegate_leftovers();
    }
}

/// See [`crate::Turn`].
#[derive(Debug)]
pub struct Turn {
    turn: crate::Turn,
    client: Delegate,
}

impl Turn {
    /// See [`crate::Turn::check`].
    pub fn check(&self, response: &Response) -> Result<(), Failure> {
        self.turn.check(response)
    }

    /// Fills the entry, without waiting for the cluster. See [`crate::Turn::respond`].
    pub fn respond(self, response: Response) {
        self.client.0.send_fills([self.turn.respond(response)]);
    }

    /// Fills the entry, and returns the mux's reply. See [`Filled`].
    pub fn respond_and_wait(self, response: Response) -> Result<Found<Self>, Error> {
        let client = &self.client.0;
        Ok(client.wrap(client.block_on(self.turn.respond(response))?))
    }

    /// Answers with an error that is not cached, and returns the mux's reply, which may be an expired copy.
    pub fn fail(self, failure: Failure) -> Result<Found<Self>, Error> {
        self.respond_and_wait(Response::error(failure))
    }

    /// Lets another asker have the turn.
    pub fn give_up(self) {}
}

/// See [`crate::Announcement`].
#[derive(Debug)]
#[must_use = "dropping an announcement cleans at once; call clean() after the change is committed"]
pub struct Announcement {
    announcement: crate::Announcement,
    client: Delegate,
}

impl Announcement {
    pub(super) fn new(client: &Client, announcement: crate::Announcement) -> Self {
        Self { announcement, client: Delegate(client.clone()) }
    }

    /// Runs the clean, and returns once it is confirmed.
    pub fn clean(self) -> Result<Cleaned, Error> {
        self.client.0.block_on(self.announcement.clean())
    }
}
