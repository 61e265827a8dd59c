//! The state that the driver's tasks share.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard};

use super::config::InputRules;
use super::core::Core;

/// What the driver's tasks and handles have in common.
pub(super) struct Shared<M> {
    pub(super) core: Mutex<Core<M>>,
    pub(super) rules: InputRules,
    pub(super) table: Option<Arc<OwnedFd>>,
}

impl<M> Shared<M> {
    pub(super) fn lock(&self) -> MutexGuard<'_, Core<M>> {
        // A machine that has panicked halfway through a change could break the promise. Release builds have aborted
        // already, and others do the same here.
        self.core.lock().unwrap_or_else(|_| std::process::abort())
    }
}
