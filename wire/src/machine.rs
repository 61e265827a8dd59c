//! The seam between a daemon's logic and its I/O. The tokio driver and the simulator stand on the same side of it.

use std::collections::VecDeque;
use std::net::SocketAddr;

use crate::typed::word_enum;
use crate::{Address, Failure, Fault, Identity, Instant, Kind, Message, Now, Ref, Typed, UnreadRequest, Why};

/// Names one connection. The driver picks it and never uses it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// Names one attempt to reach a hub. The machine picks it and never uses it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DialId(pub u64);

crate::table_id! {
    /// Names a request for as long as one node has it.
    pub RequestId
}

word_enum! {
    /// What a link between daemons runs over.
    Transport {
        /// QUIC.
        Quic = "quic",
        /// TLS over TCP.
        Tls = "tls",
    }
}

/// Who is at the other end of a link, as the kernel or a certificate attests.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    /// A process on the mux's Unix socket.
    Local {
        /// Its user.
        uid: u32,
        /// Its process id, where the kernel tells.
        pid: Option<i32>,
    },
    /// A hub, mux or admin on the network.
    Remote {
        /// The role and name in its certificate.
        identity: Identity,
        /// Its address.
        address: SocketAddr,
        /// What the link runs over.
        transport: Transport,
    },
}

/// Why a dial gave no link.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DialError {
    /// Everything that the address resolves to answered with the dialler's own certificate.
    #[error("that is this hub's own address")]
    Itself,
    /// Anything else, in words for the operator.
    #[error("{0}")]
    Failed(String),
}

/// What happens to a machine.
#[derive(Clone, Debug)]
pub enum Event {
    /// A link is ready. No other event about it comes before this.
    Opened {
        /// The link.
        link: LinkId,
        /// Who is there. On a link that we dialled, always a hub.
        peer: Peer,
        /// Which dial it came from, if we dialled.
        dial: Option<DialId>,
    },
    /// A dial has failed. Every dial ends in this or in `Opened`. A dial by name may take half a minute.
    DialFailed(DialId, DialError),
    /// A message has arrived.
    Received(LinkId, Message),
    /// A message could not be read. If the fault is fatal, the machine closes the link.
    Malformed(LinkId, Fault),
    /// A mid has shut down its writing side but can still read its answers.
    InputEnded(LinkId),
    /// The peer or the network has closed a link, for this reason. Not sent for links that the machine closed.
    Closed(LinkId, String),
    /// The machine's deadline has come. It may also be sent early.
    Timer,
    /// The outstanding [`Action::Save`] has reached the disk, or failed for this reason.
    Saved(Result<(), String>),
    /// The share of the last second, in percent, that the daemon's threads spent working.
    CpuLoad(u32),
    /// The daemon is asked to drain and stop.
    Terminate,
}

/// What a machine wants done, in order.
#[derive(Clone, Debug)]
pub enum Action {
    /// Send a message on its [`crate::Lane`]. On a link that has gone, nothing happens.
    ///
    /// The driver bounds each link's queue. When it is full, a request comes back as if the peer had answered a bare
    /// `busy`, and a response is replaced by an error with code 7.
    Send(LinkId, Message),
    /// Show this to whoever traces the node, with the answer that the next action sends.
    Explain(Why),
    /// Connect to a hub. Of several addresses behind a name, the first that answers and is not the dialler is taken.
    Dial(DialId, Address),
    /// Deliver what has been sent, for a short while at most, then close. No further event names this link.
    Close(LinkId),
    /// Replace the state file, atomically and durably, then send [`Event::Saved`]. Only one is outstanding at a time.
    Save(Vec<u8>),
    /// Close every link as `Close` does, and stop.
    Exit,
}

/// A daemon's logic. The driver feeds it a batch of events, then takes actions until there are none.
pub trait Machine {
    /// Takes in one event. `now` was read after the event's input was.
    fn handle(&mut self, now: Now, event: Event);

    /// Appends to `out` the answers to a mid's requests, up to the first that is no hit, and returns how many that were.
    /// The others must be delivered as events. This causes no action and moves no deadline, and a driver is free never
    /// to call it.
    fn encode_hits(&mut self, _now: Instant, _link: LinkId, _requests: &[UnreadRequest], _out: &mut Vec<u8>) -> usize {
        0
    }

    /// The next thing to do.
    fn poll_action(&mut self) -> Option<Action>;

    /// When [`Event::Timer`] is next due. Valid once `poll_action` has returned `None`.
    fn deadline(&self) -> Instant;

    /// False while a link has so much outstanding that it must be slowed down. The driver then holds back that link's
    /// messages and stops reading it, and asks again after later events. A control lane is never held back.
    fn accepts_input(&self, link: LinkId) -> bool;

    /// The same for a mid's large request. The driver asks before it reads the body, which is what takes the memory.
    fn accepts_large_request(&self, link: LinkId, _body_bytes: usize) -> bool {
        self.accepts_input(link)
    }
}

/// The actions that a machine has decided on and the driver has not yet taken.
#[derive(Debug, Default)]
pub struct Outbox(VecDeque<Action>);

impl Outbox {
    /// Adds an action.
    #[inline]
    pub fn push(&mut self, action: Action) {
        self.0.push_back(action);
    }

    /// Takes the oldest action.
    #[inline]
    pub fn pop(&mut self) -> Option<Action> {
        self.0.pop_front()
    }

    /// Sends a message.
    #[inline]
    pub fn send(&mut self, link: LinkId, message: Message) {
        self.push(Action::Send(link, message));
    }

    /// Sends a typed message without references.
    pub fn tell(&mut self, link: LinkId, message: &impl Typed) {
        self.send(link, message.to_message());
    }

    /// Sends an `error` about the message whose my-ref was `reference`.
    pub fn refuse(&mut self, link: LinkId, reference: Option<Ref>, failure: &Failure) {
        self.send(link, failure.to_message().answering(reference));
    }

    /// Tells the sender of a message of this `kind` what was wrong with it. An unknown type without a my-ref is
    /// discarded in silence, and an `error` is never answered.
    pub fn reject(&mut self, link: LinkId, kind: &Kind, reference: Option<Ref>, failure: &Failure) {
        if !matches!((kind, &reference), (Kind::Unknown(_), None) | (Kind::Error, _)) {
            self.refuse(link, reference, failure);
        }
    }

    /// Answers a message that is owed an answer.
    #[inline]
    pub fn answer(&mut self, asker: ReplyTo, message: Message) {
        self.send(asker.link, message.answering(asker.reference));
    }
}

/// Where an answer must go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyTo {
    /// The link that the question came in on.
    pub link: LinkId,
    /// The question's my-ref.
    pub reference: Ref,
}

impl ReplyTo {
    /// Whoever sent `message` on `link`, if it wants an answer.
    #[inline]
    pub fn of(link: LinkId, message: &Message) -> Option<Self> {
        Some(Self { link, reference: message.my_ref.clone()? })
    }

    /// The same, for a message that is pointless without an answer.
    #[inline]
    pub fn required(link: LinkId, message: &Message) -> Result<Self, Failure> {
        let cause = || format!("{0} needs a my-ref for its answer to quote: start with \"{0} . 1\"", message.kind);
        Self::of(link, message).ok_or_else(|| crate::Code::MALFORMED.because(cause()))
    }
}
