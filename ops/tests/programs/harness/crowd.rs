//! Traffic in the background of a test.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};

use super::until;

/// Threads that each repeat a step. A step that panics fails the test.
#[derive(Default)]
pub(crate) struct Crowd {
    stopping: Arc<AtomicBool>,
    members: Vec<(JoinHandle<()>, Arc<AtomicUsize>)>,
}

impl Crowd {
    pub(crate) fn add(&mut self, mut step: impl FnMut() + Send + 'static) {
        let steps = Arc::new(AtomicUsize::new(0));
        let (stopping, counted) = (self.stopping.clone(), steps.clone());
        let thread = thread::spawn(move || {
            while !stopping.load(Ordering::Relaxed) {
                step();
                counted.fetch_add(1, Ordering::Relaxed);
            }
        });
        self.members.push((thread, steps));
    }

    /// Waits until every member has begun and finished a step.
    #[track_caller]
    pub(crate) fn progress(&self) {
        for (thread, steps) in &self.members {
            let target = steps.load(Ordering::Relaxed) + 2;
            until("the crowd makes progress", || {
                assert!(!thread.is_finished(), "a step has failed");
                steps.load(Ordering::Relaxed) >= target
            });
        }
    }

    /// Stops it, and gives the number of steps taken.
    #[track_caller]
    pub(crate) fn finish(mut self) -> usize {
        self.stopping.store(true, Ordering::Relaxed);
        let finish = |(thread, steps): (JoinHandle<()>, Arc<AtomicUsize>)| {
            assert!(thread.join().is_ok(), "a step has failed");
            steps.load(Ordering::Relaxed)
        };
        self.members.drain(..).map(finish).sum()
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Relaxed);
    }
}
