//! What one host's commd says to another's, in requests of type `commd` and their responses.
//!
//! Requests can be lost and reordered, so the sending host opens a session, numbers its messages within it, and repeats
//! each until a [`Report`] shows that it has arrived. The receiving host only answers. It takes each number once and in
//! turn, and keeps each outcome until the sender has heard it. A synchronous message costs one request, whose response
//! is held for up to a second for the receiver to take it.
//!
//! A session ends when either mux restarts. The sender then repeats only the messages that surely had not arrived.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use imip_wire::commd::{MAILBOX_FULL, REQUEST_TYPE, UNKNOWN_RECEIVER, WITHDRAWN};
use imip_wire::typed::{Pair, Spelled, Value};
use imip_wire::{Code, Failure, FieldsBuilder, Kind, Message, ServerId};

use super::address::{Label, LabelPattern};
use super::ids::SessionId;

/// The session is unknown: the receiving mux has restarted, or has forgotten it. The request was not carried out.
pub(super) const SESSION_ENDED: Code = Code(110);

/// How far a message's number may be ahead of the lowest that has not arrived.
pub(super) const WINDOW: u64 = 128;

/// What finally became of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Taken,
    NotEnrolled,
    MailboxFull,
    /// The receiver left without asking for it.
    Left,
    /// Its time ran out before the receiver asked for it.
    Withdrawn,
    /// It was handed to the receiver, which never said that it had taken it.
    Unconfirmed,
}

const OUTCOME_WORDS: [(Outcome, &str); 6] = [
    (Outcome::Taken, "taken"),
    (Outcome::NotEnrolled, "not_enrolled"),
    (Outcome::MailboxFull, "full"),
    (Outcome::Left, "left"),
    (Outcome::Withdrawn, "withdrawn"),
    (Outcome::Unconfirmed, "unconfirmed"),
];

impl Outcome {
    /// What the sender is told.
    pub(super) fn explain(self, receiver: impl fmt::Display) -> Result<(), Failure> {
        Err(match self {
            Self::Taken => return Ok(()),
            Self::NotEnrolled => UNKNOWN_RECEIVER.because(format!("{receiver} is not enrolled")),
            Self::MailboxFull => MAILBOX_FULL.because(format!("the mailbox of {receiver} is full; send again later")),
            Self::Left => UNKNOWN_RECEIVER.because(format!("{receiver} left without taking the message")),
            Self::Withdrawn => WITHDRAWN.because(format!("{receiver} did not take the message in time")),
            Self::Unconfirmed => {
                Code::LOST.because(format!("{receiver} was handed the message and fell silent; it may have taken it"))
            }
        })
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(OUTCOME_WORDS.iter().find(|(outcome, _)| outcome == self).map_or("", |(_, word)| word))
    }
}

impl FromStr for Outcome {
    type Err = std::convert::Infallible;

    /// An unknown word, from a later version, is read as the outcome that promises least.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(OUTCOME_WORDS.iter().find(|(_, word)| *word == text).map_or(Self::Unconfirmed, |(outcome, _)| *outcome))
    }
}

impl Spelled for Outcome {}

/// A group of fields.
pub(super) trait Part: Sized {
    fn read(message: &Message) -> Result<Self, Failure>;
    fn write(&self, fields: &mut FieldsBuilder);

    fn to_response(&self) -> Message {
        let mut fields = FieldsBuilder::default();
        self.write(&mut fields);
        Message::with_fields(Kind::Response, fields.finish())
    }
}

macro_rules! parts {
    ($($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty,)+ })*) => {$(
        $(#[$meta])*
        #[derive(Debug)]
        pub(super) struct $name {
            $($(#[$field_meta])* pub(super) $field: $type,)+
        }

        impl Part for $name {
            fn read(message: &Message) -> Result<Self, Failure> {
                Ok(Self { $($field: Value::read(stringify!($field), message.fields.get(stringify!($field)))?,)+ })
            }

            fn write(&self, fields: &mut FieldsBuilder) {
                $(self.$field.write(stringify!($field), fields);)+
            }
        }
    )*};
}

parts! {
    /// Asks for a session, which ends the channel's earlier ones and all from before the sender's restart.
    Open {
        boot: u64,
        channel: u64,
        /// Counts the channel's sessions. A repeat gets the same session.
        opening: u64,
    }

    Opened {
        session: SessionId,
    }

    /// Where the sender stands. On its own it is a poll.
    Progress {
        session: SessionId,
        /// Every message below this number has arrived or been given up.
        floor: u64,
        /// How many outcomes the sender has heard.
        heard: u64,
    }

    /// What comes with a message's body.
    Envelope {
        seq: u64,
        sender: Label,
        receiver: LabelPattern,
        /// The timeout of a synchronous message. The name of each field here is its name on the wire.
        life: Option<Duration>,
    }

    /// The answer to a message or a poll.
    Report {
        /// Every message below this number has been in a mailbox, unless it has an outcome to the contrary.
        next: u64,
        /// How many outcomes came before these.
        skipped: u64,
        outcomes: Vec<Pair<u64, Outcome>>,
        /// The message lies in a mailbox that is less than half full.
        room: bool,
        /// The message was not looked at, and should be sent again.
        again: bool,
    }

    /// Asks whether a matching commproc is enrolled.
    Ask {
        about: LabelPattern,
    }

    Found {
        found: bool,
    }
}

/// One request to another host's commd.
#[derive(Debug)]
pub(super) enum Call {
    Open(Open),
    Message(Progress, Envelope),
    Poll(Progress),
    Ask(Ask),
}

impl Call {
    pub(super) fn read(request: &Message) -> Result<Self, Failure> {
        Ok(match request.fields.get("call").unwrap_or("") {
            "open" => Self::Open(Open::read(request)?),
            "message" => Self::Message(Progress::read(request)?, Envelope::read(request)?),
            "poll" => Self::Poll(Progress::read(request)?),
            "ask" => Self::Ask(Ask::read(request)?),
            _ => return Err(Code::MALFORMED.because("this mux does not know that commd call; upgrade it")),
        })
    }

    /// It is never marked `idempotent`: were a hub to repeat it, an error could no longer show that it had not arrived.
    /// `serial` keeps a hub from making it wait for an equal request.
    pub(super) fn to_request(&self, server: &ServerId, serial: u64) -> Message {
        let mut fields = FieldsBuilder::with_capacity(256);
        fields.push("type", REQUEST_TYPE);
        fields.push("identifier", &server.deployment);
        fields.push("server", &server.server);
        let call = match self {
            Self::Open(open) => {
                open.write(&mut fields);
                "open"
            }
            Self::Message(progress, envelope) => {
                progress.write(&mut fields);
                envelope.write(&mut fields);
                "message"
            }
            Self::Poll(progress) => {
                progress.write(&mut fields);
                "poll"
            }
            Self::Ask(ask) => {
                ask.write(&mut fields);
                "ask"
            }
        };
        fields.push("call", call);
        fields.push("serial", serial);
        Message::with_fields(Kind::Request, fields.finish())
    }
}
