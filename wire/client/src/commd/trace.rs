//! Watching the messages that pass a mux.

use std::fmt::Write;

use imip_wire::control::HelloMid;
use imip_wire::{Kind, Message, Typed};

use crate::connection::Connection;
use crate::response::expect;
use crate::{Error, Options};

/// One line for each message that passes a mux, on a connection of its own. Bodies are not shown.
pub struct Trace(Connection);

impl Trace {
    /// Starts tracing, which only root and the mux's own user may. From level 2 on, heartbeats are shown too.
    pub async fn start(options: &Options, level: u64) -> Result<Self, Error> {
        let hello = HelloMid { capacity: Some(0), ..HelloMid::default() }.to_message().asking(1);
        let mut trace = Self(Connection::open(options, hello).await?.0);
        trace.0.push(Message::new(Kind::Trace).with("level", level.clamp(1, 2)).asking(2));
        expect(Kind::Done, trace.next_message().await.ok_or(Error::Closed)?)?;
        Ok(trace)
    }

    /// The next line, without a line end. `None` once the mux has gone.
    pub async fn next(&mut self) -> Option<String> {
        loop {
            let message = self.next_message().await?;
            if message.kind == Kind::Traced {
                return Some(describe(&message));
            }
        }
    }

    async fn next_message(&mut self) -> Option<Message> {
        while self.0.inbox.is_empty() {
            self.0.transfer(true).await.ok()?;
        }
        self.0.inbox.pop_front()?.ok()
    }
}

impl std::fmt::Debug for Trace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Trace").finish_non_exhaustive()
    }
}

fn describe(traced: &Message) -> String {
    let field = |key| traced.fields.get(key).unwrap_or("");
    let direction = if field("direction") == "in" { "from" } else { "to" };
    let mut line = format!("{} {direction} {}: {}", field("time"), field("peer"), field("kind").escape_debug());
    let own_fields = traced.fields.iter().filter_map(|(key, value)| Some((key.strip_prefix("field_")?, value)));
    let counts = ["body_bytes", "dropped"].map(|key| (key, field(key)));
    for (key, value) in own_fields.chain(counts.into_iter().filter(|(_, count)| !matches!(*count, "" | "0"))) {
        let quote = if value.contains(' ') { "\"" } else { "" };
        // Writing to a `String` cannot fail.
        let _ = write!(line, " {}={quote}{}{quote}", key.escape_debug(), value.escape_debug());
    }
    line
}
