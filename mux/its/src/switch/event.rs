//! What goes into the switch, and what comes out.

use bytes::Bytes;
use imip_client::Code;
use imip_client::its::FourBytes;

use crate::frame::Frame;
use crate::protocol::{Answer, Question, SessionId};

/// Names one socket. The driver picks it and never uses it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SocketId(pub(crate) u64);

/// Names one request from another `its`. The driver picks it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RequestId(pub(crate) u64);

/// Says what a question was for when its answer comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QuestionTag {
    Open { session: SessionId },
    Wait { session: SessionId },
    Segment { session: SessionId, piece: Option<u64> },
}

/// Where the answer to a question goes.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum ReplyTo {
    /// Through the mux.
    Remote(RequestId),
    /// Back into this switch.
    Local(QuestionTag),
}

#[derive(Debug)]
pub(crate) enum Event {
    Connected(SocketId),
    Read(SocketId, Bytes),
    /// The peer will send no more, but may still read.
    InputEnded(SocketId),
    /// This many more bytes have been written.
    Written(SocketId, usize),
    /// The socket is gone, whoever closed it.
    Closed(SocketId),
    /// The outcome of [`Action::CallPathway`], ready to be written.
    PathwayReplied(SocketId, Bytes),
    /// Another `its` asks, and gets exactly one [`Action::Answer`] with this id.
    Asked(RequestId, Question),
    /// The outcome of an [`Action::Ask`].
    Answered(QuestionTag, Result<Answer, Code>),
    Timer,
    /// End every session, finish the Pathway calls, and close every socket.
    Terminate,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Write(SocketId, Bytes),
    /// Start or stop reading. A new socket is read.
    SetReading(SocketId, bool),
    /// Deliver what has been written, then close.
    Close(SocketId),
    CallPathway(SocketId, Frame),
    Ask(QuestionTag, Question),
    Answer(RequestId, Answer),
    /// These are the function codes to serve. It also wakes the questions that were handed back as busy.
    Offer(Vec<FourBytes>),
}
