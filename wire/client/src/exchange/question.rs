//! What a call sends.

use std::time::Duration;

use imip_wire::typed::Value;
use imip_wire::{Code, FieldsBuilder, Hop, Instant, Kind, MAX_TIMEOUT, Message, Pattern, excerpt};

use crate::connection::Greeting;
use crate::response::expect;
use crate::{Error, Lookup};

/// The mux's timeout is shorter than the caller's by a tenth, up to this much. So it is the mux, which knows the
/// cause, that reports it.
const TIMEOUT_MARGIN: Duration = Duration::from_millis(100);
/// The same for a clean, which the mux writes to its disk before it reports the timeout.
const CLEAN_TIMEOUT_MARGIN: Duration = Duration::from_millis(500);

/// A call's message. Its `timeout` field is worked out anew for each attempt.
#[derive(Debug)]
pub(crate) enum Question {
    Request(imip_wire::Request),
    Lookup(Lookup),
    Clean(Pattern),
    /// A message that is sent as it stands.
    Other(Message),
}

impl Question {
    /// Whether it counts toward the client's limit on outstanding requests.
    pub(super) fn is_request(&self) -> bool {
        matches!(self, Self::Request(_) | Self::Lookup(_))
    }

    pub(super) fn is_clean(&self) -> bool {
        matches!(self, Self::Clean(_))
    }

    /// Logs the outcome of a clean for which no caller waits, if that clean will never run.
    pub(super) fn log_if_refused(clean: &Pattern, outcome: Result<Message, Error>) {
        // With these codes the mux has the clean on disk.
        let is_kept = |error: &Error| matches!(error.code(), Some(Code::TIMED_OUT | Code::NO_HUB));
        let error = outcome.and_then(|answer| Ok(expect(Kind::Cleaned, answer)?)).err();
        if let Some(error) = error.filter(|error| !is_kept(error)) {
            let clean = clean.to_string();
            tracing::error!(clean = %excerpt(&clean), "a clean was refused, so old copies may still be served: {error}");
        }
    }

    pub(super) fn to_message(&self, mux: &Greeting, now: Instant, deadline: Instant) -> Message {
        let left = deadline - now;
        let timeout = |margin: Duration| left - margin.min(left / 10);
        match self {
            Self::Request(request) => {
                // A timeout counts from when the mux reads it. The deadline keeps a mux that was paused from starting
                // a request on which the caller has given up.
                let has_deadline = mux.clock_lead.is_some() && !request.is_repeatable();
                let hop = Hop { deadline: has_deadline.then_some(deadline), ..Hop::default() };
                request.to_message(timeout(TIMEOUT_MARGIN), &hop)
            }
            Self::Lookup(lookup) => lookup.to_message(&mux.server.deployment, timeout(TIMEOUT_MARGIN)),
            Self::Clean(pattern) => {
                let mut fields = FieldsBuilder::default();
                pattern.write(&mut fields);
                timeout(CLEAN_TIMEOUT_MARGIN).min(MAX_TIMEOUT).write("timeout", &mut fields);
                Message::with_fields(Kind::CacheClean, fields.finish())
            }
            Self::Other(message) => message.clone(),
        }
    }
}
