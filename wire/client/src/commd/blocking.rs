//! A commproc without `async`.

use std::time::Duration;

use bytes::Bytes;

use super::{Acks, Address, Commproc, Letter};
use crate::Error;
use crate::blocking::Client;

/// A [`Commproc`] whose calls block. Any number of threads may call at once.
#[derive(Debug)]
pub struct BlockingCommproc {
    commproc: Commproc,
    client: Client,
}

impl BlockingCommproc {
    /// See [`Commproc::enroll`].
    pub fn enroll(client: &Client, name: &str, id: u16) -> Result<Self, Error> {
        Ok(Self { commproc: client.block_on(Commproc::enroll(client.as_async(), name, id))?, client: client.clone() })
    }

    /// Its own address.
    pub fn address(&self) -> &Address {
        self.commproc.address()
    }

    /// See [`Commproc::renew`].
    pub fn renew(&self) -> Result<(), Error> {
        self.client.block_on(self.commproc.renew())
    }

    /// See [`Commproc::send`].
    pub fn send(&self, to: &Address, body: impl Into<Bytes>, timeout: Duration) -> Result<(), Error> {
        self.client.block_on(self.commproc.send(to, body, timeout))
    }

    /// See [`Commproc::post`].
    pub fn post(&self, to: &Address, body: impl Into<Bytes>) -> Result<u64, Error> {
        self.client.block_on(self.commproc.post(to, body))
    }

    /// See [`Commproc::receive`]. It waits up to 5 s for the mux to hear that the message was taken.
    pub fn receive(&self, from: &Address, wait: Duration) -> Result<Option<Letter>, Error> {
        self.client.block_on(async {
            let Some((letter, mut taking)) = self.commproc.begin_to_take(from, wait).await? else { return Ok(None) };
            // We have the message whatever the answer, and the sender is told that we may.
            let _ = tokio::time::timeout(super::MARGIN, &mut taking).await;
            taking.detach();
            Ok(Some(letter))
        })
    }

    /// See [`Commproc::acks`].
    pub fn acks(&self, wait: Duration) -> Result<Acks, Error> {
        self.client.block_on(self.commproc.acks(wait))
    }

    /// See [`Commproc::leave`]. A commproc that is merely dropped leaves at the client's next call, or when it closes.
    pub fn leave(self) -> Result<(), Error> {
        self.client.block_on(self.commproc.leave())
    }
}
