//! A typed cache for values that the application computes.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use imip_client::{Cache, cache};
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! let shop = Cache::new("shop");
//! let price = shop.get_or_set("price of 7", Duration::from_secs(60), async || {
//!     cache::tag("item:7");
//!     1999
//! });
//! assert_eq!(price.await, 1999);
//! # }
//! ```
//!
//! A value that is computed from other cached values has all their tags, and expires no later than they do. So it goes
//! when any of them is cleaned or deleted.
//!
//! Without a mux, values are computed at once and cleans fail. A value that cannot be stored is returned all the same.
//! Both are logged as warnings, through the crate `tracing`.

pub(crate) mod namespace;
mod parts;
mod policy;
mod value;

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, OnceLock};

pub use self::namespace::own_tag;
use self::namespace::{Batch, Namespace, split_keys};
pub use self::parts::{carry, carry_blocking, tag, tag_key};
pub use self::policy::Policy;
pub use self::value::Value;
use crate::{Announcement, Clean, Cleaned, Client, Error, Options};

/// A client that is opened when it is first needed.
#[derive(Debug)]
pub(crate) struct LazyClient<C> {
    /// `None` stands for the mux that `IMIP_SOCKET` names.
    options: Option<Options>,
    client: OnceLock<C>,
}

impl<C> LazyClient<C> {
    pub(crate) fn new(options: Option<Options>) -> Arc<Self> {
        Arc::new(Self { options, client: OnceLock::new() })
    }

    pub(crate) fn from_client(client: C) -> Arc<Self> {
        Arc::new(Self { options: None, client: client.into() })
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&C> {
        self.client.get()
    }

    pub(crate) fn get_or_open(&self, open: fn(Options) -> Result<C, Error>) -> Result<&C, Error> {
        if let Some(client) = self.get() {
            return Ok(client);
        }
        let client = open(self.options.clone().map_or_else(Options::from_env, Ok)?.fail_fast())?;
        Ok(self.client.get_or_init(|| client))
    }
}

/// The constructors of a cache on this type of client.
macro_rules! constructors {
    ($client:ty) => {
        /// A cache at the mux that `IMIP_SOCKET` names. It connects when it is first used.
        pub fn new(namespace: &str) -> Self {
            Self { client: LazyClient::new(None), namespace: Namespace::new(namespace).into() }
        }

        /// The same with a socket and settings of the caller's.
        pub fn with_options(namespace: &str, options: Options) -> Self {
            Self { client: LazyClient::new(Some(options)), namespace: Namespace::new(namespace).into() }
        }

        /// A cache on a connection that is open already. Its cleans wait for the mux if that client's calls do.
        pub fn with_client(namespace: &str, client: $client) -> Self {
            Self { client: LazyClient::from_client(client), namespace: Namespace::new(namespace).into() }
        }

        /// Another namespace on the same connection.
        #[must_use]
        pub fn namespace(&self, namespace: &str) -> Self {
            Self { client: self.client.clone(), namespace: Namespace::new(namespace).into() }
        }
    };
}
pub(crate) use constructors;

/// One namespace of the deployment's cache. Any string is a key or a tag. Clones share the connection.
///
/// Programs that use the same namespace share its entries, whatever their language. Tags are not namespaced.
/// The connection runs on the runtime of the first call. Once that has ended, the next call connects again.
/// [`blocking::Cache`](crate::blocking::Cache) is the same without `async`.
#[derive(Clone, Debug)]
pub struct Cache {
    client: Arc<LazyClient<Client>>,
    namespace: Arc<Namespace>,
}

impl Cache {
    constructors!(Client);

    /// Returns the value of `key`. On a miss, one caller in the deployment computes it while the others wait.
    ///
    /// `compute` must read its data itself. Data that was read before this call may be older than a clean.
    #[inline]
    pub async fn get_or_set<V: Value, F: Future<Output = V>>(
        &self,
        key: &str,
        policy: impl Into<Policy>,
        compute: impl FnOnce() -> F,
    ) -> V {
        if let Some(value) = self.local(key) {
            return value;
        }
        let Ok(value) =
            Box::pin(self.fetch(key, policy.into(), || async { Ok::<_, Infallible>(compute().await) })).await;
        value
    }

    /// The same for a computation that can fail. Its error is not cached, and reaches this caller only.
    #[inline]
    pub async fn try_get_or_set<V: Value, E, F: Future<Output = Result<V, E>>>(
        &self,
        key: &str,
        policy: impl Into<Policy>,
        compute: impl FnOnce() -> F,
    ) -> Result<V, E> {
        match self.local(key) {
            Some(value) => Ok(value),
            // The box keeps the future small, which makes a hit faster.
            None => Box::pin(self.fetch(key, policy.into(), compute)).await,
        }
    }

    /// Returns the values of many keys, with one round trip for each 500.
    ///
    /// `compute` gets keys that are missing, and returns the values of those that exist. It may be called several
    /// times. [`tag`] applies to all the values of one such call, and [`tag_key`] to one.
    pub async fn get_many<V: Value, E, F: Future<Output = Result<HashMap<String, V>, E>>>(
        &self,
        keys: impl IntoIterator<Item: AsRef<str>>,
        policy: impl Into<Policy>,
        mut compute: impl FnMut(Vec<String>) -> F,
    ) -> Result<HashMap<String, V>, E> {
        let (mut values, mut unasked) = split_keys(keys, |key| self.local(key));
        let (policy, client) = (policy.into(), self.client());
        while let Some(Batch { hits, misses }) = self.namespace.next_batch(client.as_ref().copied(), &mut unasked).await
        {
            values.extend(hits);
            if !misses.is_empty() {
                let filler = self.namespace.filler(misses, &policy);
                let computed = filler.compute(|| compute(filler.keys())).await?;
                filler.store(|key| computed.get(key));
                values.extend(computed);
            }
        }
        Ok(values)
    }

    /// Drops the value of `key`, and those that were computed from it, from every cache. Like the other cleans, it
    /// returns `Ok` only once that is confirmed: see [`Client::clean`].
    pub async fn delete(&self, key: &str) -> Result<Cleaned, Error> {
        self.delete_many([key]).await
    }

    /// [`delete`](Self::delete) for many keys at once.
    pub async fn delete_many(&self, keys: impl IntoIterator<Item: AsRef<str>>) -> Result<Cleaned, Error> {
        self.client()?.clean_with(self.namespace.clean_of_keys(keys)).await
    }

    /// Drops the values that have any of these tags, in every namespace.
    pub async fn clean(&self, tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<Cleaned, Error> {
        self.client()?.clean_with(Clean::tags(tags)).await
    }

    /// Drops all the values of this namespace.
    pub async fn clear(&self) -> Result<Cleaned, Error> {
        self.client()?.clean_with(self.namespace.clean_of_all()).await
    }

    /// Announces that the data behind these tags is about to change. Commit the change, and then call
    /// [`Change::finish`]. If this process dies in between, the cluster cleans the tags for it.
    ///
    /// If the announcement fails, that is logged and the change can go ahead.
    pub async fn changing(&self, tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Change {
        self.announce(Clean::tags(tags)).await
    }

    /// The same for the data behind these keys.
    pub async fn changing_keys(&self, keys: impl IntoIterator<Item: AsRef<str>>) -> Change {
        self.announce(self.namespace.clean_of_keys(keys)).await
    }

    async fn announce(&self, clean: Clean) -> Change {
        Change(async { self.namespace.announce(self.client()?, clean).await }.await)
    }

    fn client(&self) -> Result<&Client, Error> {
        self.client.get_or_open(Client::open_across_runtimes)
    }

    #[inline]
    fn local<V: Value>(&self, key: &str) -> Option<V> {
        self.namespace.local(self.client.get()?, key)
    }

    async fn fetch<V: Value, E, F: Future<Output = Result<V, E>>>(
        &self,
        key: &str,
        policy: Policy,
        compute: impl FnOnce() -> F,
    ) -> Result<V, E> {
        let filler = match self.namespace.look_up(self.client().as_ref().copied(), key).await {
            Ok(value) => return Ok(value),
            Err(miss) => self.namespace.filler(vec![miss], &policy),
        };
        match filler.compute(compute).await {
            Ok(value) => {
                filler.store(|_| Some(&value));
                Ok(value)
            }
            Err(error) => filler.fail().await.ok_or(error),
        }
    }
}

/// A change that is under way. If it is dropped, as after an error or a panic, its clean runs in the background.
#[derive(Debug)]
#[must_use = "dropping a change cleans at once; call finish() after the change is committed"]
pub struct Change(Result<Announcement, Error>);

impl Change {
    /// Cleans what was announced, and returns once that is confirmed.
    pub async fn finish(self) -> Result<Cleaned, Error> {
        self.0?.clean().await
    }
}
