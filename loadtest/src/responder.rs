//! The far end of a request: a thread that answers on one connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use anyhow::Result;

use crate::connection::{Connection, Endpoint, Wait};
use crate::protocol::Session;
use crate::{interrupt, object, progress};

/// Answers until it is dropped.
pub struct Responder {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Responder {
    /// Connects `session`, which answers the requests that arrive.
    pub fn start(endpoint: &Endpoint, session: impl Session + 'static) -> Result<Self> {
        Self::serve(Connection::open(endpoint, Box::new(session))?)
    }

    /// Answers on a connection that is already open.
    pub fn serve(mut connection: Connection<impl Session + 'static>) -> Result<Self> {
        object::prepare();
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = std::thread::Builder::new().name("responder".into()).spawn(move || {
            if let Err(error) = answer(&mut connection, &stopped)
                && !interrupt::is_requested()
            {
                progress::say(format_args!("imip-load: the responder has stopped: {error:#}"));
            }
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }

    /// Whether it has lost its connection.
    pub fn has_stopped(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn answer(connection: &mut Connection<impl Session>, stop: &AtomicBool) -> Result<()> {
    let mut has_more = true;
    while !stop.load(Ordering::Relaxed) {
        if connection.flush(Wait::Briefly)? {
            if !has_more {
                connection.read(Wait::Briefly)?;
            }
            has_more = connection.handle_input(&mut |_| {})?;
        }
    }
    Ok(())
}
