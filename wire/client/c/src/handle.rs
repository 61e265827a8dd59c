//! `imip_client`, and what becomes of a process's objects when it forks.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Once, OnceLock};

use imip_client::blocking::Client;
use imip_client::{Code, Error, Options};

/// How many forks lie between the first process and this one. Unlike the process's id, it is read without a system
/// call.
static FORKS: AtomicU64 = AtomicU64::new(0);

extern "C" fn count_fork() {
    FORKS.fetch_add(1, Ordering::Relaxed);
}

/// A value that only the process which made it may use or drop. A forked child has none of the threads behind it, and
/// may find its locks taken for good.
pub(crate) struct PerProcess<T> {
    /// `None` once it is taken.
    value: Option<T>,
    forks: u64,
}

impl<T> PerProcess<T> {
    pub(crate) fn new(value: T) -> Self {
        static COUNTING: Once = Once::new();
        // SAFETY: the handler only changes an atomic, which is allowed in the child of a threaded process.
        COUNTING.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(count_fork)) });
        Self { value: Some(value), forks: FORKS.load(Ordering::Relaxed) }
    }

    fn get(&self) -> Option<&T> {
        self.value.as_ref().filter(|_| self.forks == FORKS.load(Ordering::Relaxed))
    }

    pub(crate) fn into_inner(mut self) -> Result<T, Error> {
        let is_own = self.get().is_some();
        let inherited = || Code::MALFORMED.because("a turn or an announcement cannot be used after a fork").into();
        self.value.take_if(|_| is_own).ok_or_else(inherited)
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if self.get().is_none() {
            std::mem::forget(self.value.take());
        }
    }
}

/// A client, and the one that a forked child has made in its place, and so on.
pub(crate) struct Handle {
    client: PerProcess<Client>,
    options: Options,
    successor: OnceLock<Box<Self>>,
}

impl Handle {
    pub(crate) fn new(client: Client, options: Options) -> Self {
        Self { client: PerProcess::new(client), options, successor: OnceLock::new() }
    }

    /// This process's client. In a forked child, the first call makes one, with a connection and copies of its own.
    pub(crate) fn client(&self) -> Result<&Client, Error> {
        match (self.client.get(), self.successor.get()) {
            (Some(client), _) => Ok(client),
            (None, Some(successor)) => successor.client(),
            (None, None) => {
                let successor = Self::new(self.options.clone().connect_lazily_blocking()?, self.options.clone());
                self.successor.get_or_init(|| Box::new(successor)).client()
            }
        }
    }
}
