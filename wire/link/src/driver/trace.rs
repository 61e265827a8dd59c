//! Shows an operator the messages that pass a node.

use imip_wire::machine::{LinkId, Peer};
use imip_wire::{Code, Failure, Fields, FieldsBuilder, Identity, Kind, Message, Now, Ref, Why};

const MAX_TRACERS: usize = 16;
const MAX_FIELDS: usize = 16;
const MAX_VALUE_BYTES: usize = 256;

/// The only fields that are shown of a request and its answer. The others are the application's, and may be secret.
const MAIN_FIELDS: &[&str] = &[
    "type",
    "identifier",
    "requester",
    "server",
    "from",
    "timeout",
    "wait",
    "coalesce",
    "cache_until",
    "cache_hit",
    "tags",
    "stale",
    "stale_while_revalidate",
    "stale_if_error",
    "code",
    "message",
];

#[derive(Clone, Copy, Debug)]
pub(super) enum Direction {
    In,
    Out,
}

#[derive(Debug)]
struct Tracer {
    link: LinkId,
    /// The my-ref of its `trace`.
    reference: Option<Ref>,
    /// Level 2: it also wants heartbeats and gossip.
    wants_routine: bool,
    /// How many messages it has missed since the last one that it got.
    dropped: u64,
}

/// The links that have sent `trace`.
#[derive(Debug, Default)]
pub(super) struct Tracers {
    tracers: Vec<Tracer>,
    /// What the machine has said of the next message that it sends.
    why: Option<Why>,
}

impl Tracers {
    pub(super) fn is_empty(&self) -> bool {
        self.tracers.is_empty()
    }

    pub(super) fn explain(&mut self, why: Option<Why>) {
        self.why = why;
    }

    /// Acts on a `trace`, and returns its answer. A second one on a link replaces the first.
    pub(super) fn subscribe(&mut self, link: LinkId, peer: &Peer, trace: &Message) -> Message {
        let answer =
            self.add(link, peer, trace).map_or_else(|failure| failure.to_message(), |()| Message::new(Kind::Done));
        answer.answering(trace.my_ref.clone())
    }

    fn add(&mut self, link: LinkId, peer: &Peer, trace: &Message) -> Result<(), Failure> {
        match peer {
            Peer::Remote { identity: Identity::Admin(_), .. } => {}
            Peer::Local { uid, .. } if *uid == 0 || *uid == rustix::process::geteuid().as_raw() => {}
            Peer::Remote { .. } => return Err(Code::FORBIDDEN.because("tracing needs an admin identity")),
            Peer::Local { .. } => return Err(Code::FORBIDDEN.because("only root and the mux's own user may trace")),
        }
        let wants_routine = match trace.fields.get("level") {
            None | Some("1") => false,
            Some("2") => true,
            Some(_) => return Err(Code::MALFORMED.because("level is 1 (without heartbeats and gossip) or 2 (all)")),
        };
        self.remove(link);
        if self.tracers.len() == MAX_TRACERS {
            return Err(Code::OVERLOADED.because(format!("{MAX_TRACERS} traces are running already; stop one")));
        }
        self.tracers.push(Tracer { link, reference: trace.my_ref.clone(), wants_routine, dropped: 0 });
        Ok(())
    }

    pub(super) fn remove(&mut self, link: LinkId) {
        self.tracers.retain(|tracer| tracer.link != link);
    }

    /// The `traced` for each tracer that wants to hear of `message` and has room for it.
    pub(super) fn report(
        &mut self,
        now: Now,
        direction: Direction,
        peer: &Peer,
        message: &Message,
        has_room: impl Fn(LinkId) -> bool,
    ) -> Vec<(LinkId, Message)> {
        let (mut description, mut reports) = (None, Vec::new());
        for tracer in self.tracers.iter_mut().filter(|tracer| tracer.wants_routine || !is_routine(&message.kind)) {
            if !has_room(tracer.link) {
                tracer.dropped += 1;
                continue;
            }
            let fields = description.get_or_insert_with(|| describe(now, direction, peer, message, self.why)).clone();
            let traced = Message::with_fields(Kind::Traced, fields).answering(tracer.reference.clone());
            reports.push(match std::mem::take(&mut tracer.dropped) {
                0 => (tracer.link, traced),
                dropped => (tracer.link, traced.with("dropped", dropped)),
            });
        }
        reports
    }
}

fn is_routine(kind: &Kind) -> bool {
    use Kind::*;
    matches!(
        kind,
        Ping | Pong
            | LeaseAsk
            | LeaseGrant
            | LeaseDenied
            | Roster
            | Digest
            | HubRecord
            | UpdateServer
            | Offer
            | Free
            | Hits
            | CaughtUp
            | CacheSummary
    )
}

fn describe(now: Now, direction: Direction, peer: &Peer, message: &Message, why: Option<Why>) -> Fields {
    let mut fields = FieldsBuilder::with_capacity(256);
    fields.push("time", now.wall);
    fields.push("direction", if matches!(direction, Direction::In) { "in" } else { "out" });
    match peer {
        Peer::Remote { identity, .. } => fields.push("peer", identity),
        Peer::Local { pid: Some(pid), .. } => fields.push("peer", format_args!("mid {pid}")),
        Peer::Local { pid: None, .. } => fields.push("peer", "mid"),
    }
    fields.push("kind", shortened(message.kind.as_str()));
    for (key, reference) in [("your_ref", &message.your_ref), ("my_ref", &message.my_ref)] {
        if let Some(reference) = reference {
            fields.push(key, shortened(&reference.to_string()));
        }
    }
    fields.push("body_bytes", message.body.len());
    if let Some(why) = why {
        fields.push("field_imip_why", why);
    }
    let is_ours =
        !matches!(message.kind, Kind::Request | Kind::GetOrFill | Kind::Response | Kind::Error | Kind::Unknown(_));
    for (key, value) in message.fields.iter().filter(|(key, _)| is_ours || MAIN_FIELDS.contains(key)).take(MAX_FIELDS) {
        // Key and value come from a header, so they are fit for one.
        let _ = fields.try_push(&format!("field_{}", shortened(key)), shortened(value));
    }
    fields.finish()
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_VALUE_BYTES)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_local_user_may_not_trace() {
        let (mut tracers, own) = (Tracers::default(), rustix::process::geteuid().as_raw());
        let mut answer_to =
            |uid| tracers.subscribe(LinkId(1), &Peer::Local { uid, pid: None }, &Message::new(Kind::Trace));
        assert_eq!(Failure::from_message(&answer_to(own + 1)).code, Code::FORBIDDEN);
        assert_eq!([answer_to(own).kind, answer_to(0).kind], [Kind::Done, Kind::Done]);
    }
}
