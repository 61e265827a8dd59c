//! The typed cache without `async`.

use std::collections::HashMap;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::fill::Delegate;
use super::{Announcement, Client};
use crate::cache::namespace::{Batch, Namespace, split_keys};
use crate::cache::{LazyClient, Policy, Value, constructors};
use crate::{Clean, Cleaned, Error, Filled, Options};

/// A [`crate::Cache`] whose calls block. Any number of threads may call at once.
///
/// # Panics
///
/// Its calls may panic inside an async task, as tokio's blocking calls do.
#[derive(Clone, Debug)]
pub struct Cache {
    client: Arc<LazyClient<Client>>,
    namespace: Arc<Namespace>,
}

impl Cache {
    constructors!(Client);

    /// See [`crate::Cache::get_or_set`].
    #[inline]
    pub fn get_or_set<V: Value>(&self, key: &str, policy: impl Into<Policy>, compute: impl FnOnce() -> V) -> V {
        let Ok(value) = self.try_get_or_set(key, policy, || Ok::<_, Infallible>(compute()));
        value
    }

    /// See [`crate::Cache::try_get_or_set`].
    #[inline]
    pub fn try_get_or_set<V: Value, E>(
        &self,
        key: &str,
        policy: impl Into<Policy>,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.local(key).map_or_else(|| self.fetch(key, policy.into(), compute), Ok)
    }

    /// See [`crate::Cache::get_many`].
    pub fn get_many<V: Value, E>(
        &self,
        keys: impl IntoIterator<Item: AsRef<str>>,
        policy: impl Into<Policy>,
        mut compute: impl FnMut(Vec<String>) -> Result<HashMap<String, V>, E>,
    ) -> Result<HashMap<String, V>, E> {
        let (mut values, mut unasked) = split_keys(keys, |key| self.local(key));
        if unasked.is_empty() {
            return Ok(values);
        }
        let (policy, session) = (policy.into(), Session(self.client().map(|client| Delegate(client.clone()))));
        while let Some(Batch { hits, misses }) = session.run(self.namespace.next_batch(session.client(), &mut unasked))
        {
            values.extend(hits);
            if !misses.is_empty() {
                let filler = self.namespace.filler(misses, &policy);
                let computed = filler.compute_blocking(|| compute(filler.keys()))?;
                session.send_fills(filler.store(|key| computed.get(key)));
                values.extend(computed);
            }
        }
        Ok(values)
    }

    /// See [`crate::Cache::delete`].
    pub fn delete(&self, key: &str) -> Result<Cleaned, Error> {
        self.delete_many([key])
    }

    /// See [`crate::Cache::delete_many`].
    pub fn delete_many(&self, keys: impl IntoIterator<Item: AsRef<str>>) -> Result<Cleaned, Error> {
        self.client()?.clean_with(self.namespace.clean_of_keys(keys))
    }

    /// See [`crate::Cache::clean`].
    pub fn clean(&self, tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<Cleaned, Error> {
        self.client()?.clean_tags(tags)
    }

    /// See [`crate::Cache::clear`].
    pub fn clear(&self) -> Result<Cleaned, Error> {
        self.client()?.clean_with(self.namespace.clean_of_all())
    }

    /// See [`crate::Cache::changing`].
    pub fn changing(&self, tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Change {
        Change(self.announce(Clean::tags(tags)))
    }

    /// See [`crate::Cache::changing_keys`].
    pub fn changing_keys(&self, keys: impl IntoIterator<Item: AsRef<str>>) -> Change {
        Change(self.announce(self.namespace.clean_of_keys(keys)))
    }

    fn announce(&self, clean: Clean) -> Result<Announcement, Error> {
        let client = self.client()?;
        Ok(Announcement::new(client, client.block_on(self.namespace.announce(client.as_async(), clean))?))
    }

    fn client(&self) -> Result<&Client, Error> {
        self.client.get_or_open(Options::connect_lazily_blocking)
    }

    #[inline]
    fn local<V: Value>(&self, key: &str) -> Option<V> {
        self.namespace.local(self.client.get()?.as_async(), key)
    }

    #[cold]
    fn fetch<V: Value, E>(&self, key: &str, policy: Policy, compute: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        let session = Session(self.client().map(|client| Delegate(client.clone())));
        let filler = match session.run(self.namespace.look_up(session.client(), key)) {
            Ok(value) => return Ok(value),
            Err(miss) => self.namespace.filler(vec![miss], &policy),
        };
        match filler.compute_blocking(compute) {
            Ok(value) => {
                session.send_fills(filler.store(|_| Some(&value)));
                Ok(value)
            }
            Err(error) => session.run(filler.fail()).ok_or(error),
        }
    }
}

/// The client for the length of one read, or the reason why there is none. It outlives the read's turns, so they are
/// given back also when the computation panics.
struct Session(Result<Delegate, Error>);

impl Session {
    fn client(&self) -> Result<&crate::Client, &Error> {
        self.0.as_ref().map(|Delegate(client)| client.as_async())
    }

    fn run<F: Future>(&self, step: F) -> F::Output {
        if let Ok(Delegate(client)) = &self.0 {
            return client.block_on(step);
        }
        match pin!(step).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => output,
            Poll::Pending => unreachable!("without a client, a step has nothing to wait for"),
        }
    }

    fn send_fills(&self, fills: Vec<Filled>) {
        if let Ok(Delegate(client)) = &self.0 {
            client.send_fills(fills);
        }
    }
}

/// See [`crate::cache::Change`].
#[derive(Debug)]
#[must_use = "dropping a change cleans at once; call finish() after the change is committed"]
pub struct Change(Result<Announcement, Error>);

impl Change {
    /// Cleans what was announced, and returns once that is confirmed.
    pub fn finish(self) -> Result<Cleaned, Error> {
        self.0?.clean()
    }
}
