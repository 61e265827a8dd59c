//! What a mid says to its host's commd, and the answers. `docs/commd.md` has the same as a reference.
//!
//! A commproc is named by `name` and `id`, and only the connection that enrolled it can speak for it. Two bare
//! messages belong here too, both answered `done`: `commd_kill`, and `commd_dump`, whose answer has text as its body.

use std::time::Duration;

use crate::typed::messages;
use crate::{Code, Name, ServerId};

/// The request type on which commd travels between hosts. Mids can neither send nor serve it.
pub const REQUEST_TYPE: &str = "commd";

/// How long a synchronous send, or a question to another host, waits if it names no timeout.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// How long after a synchronous send's timeout its answer may still come, while word is awaited from the other host.
pub const ANSWER_GRACE: Duration = Duration::from_secs(3);

/// No commproc matches the address, or it left before it took the message.
pub const UNKNOWN_RECEIVER: Code = Code(100);
/// This connection has not enrolled the commproc that it speaks for, or the idle timeout has ended it.
pub const NOT_ENROLLED: Code = Code(101);
/// Another connection has enrolled this name and id.
pub const ID_IN_USE: Code = Code(102);
/// The receiver's mailbox has no room for the message.
pub const MAILBOX_FULL: Code = Code(103);
/// The receiver did not take the message within the timeout, and never will.
pub const WITHDRAWN: Code = Code(104);

messages! {
    /// Makes a commproc of this connection. Answered [`Enrolled`].
    Enroll {
        /// Its name.
        name: Name,
        /// Its id. With none or 0, the mux picks one.
        id: Option<u16>,
    }

    /// The address of a new commproc.
    Enrolled {
        /// The main name of this host.
        host: ServerId,
        /// Its id.
        id: u16,
    }

    /// Ends a commproc. Answered `done`, or with the first failure that [`LastAckMessage`] has not reported.
    Leave {
        /// The commproc's name.
        name: Name,
        /// Its id.
        id: u16,
    }

    /// Sends the body. Answered `done`: once the receiver has taken it, or with a `mid` once it is buffered.
    SendMessage {
        /// The sender's name.
        name: Name,
        /// The sender's id.
        id: u16,
        /// The receiver's host; none means this one.
        to_host: Option<String>,
        /// The receiver's name; none means any.
        to_name: Option<Name>,
        /// The receiver's id; none or 0 means any.
        to_id: Option<u16>,
        /// Makes it asynchronous. The number is the sender's own, and comes back in [`LastAck`].
        mid: Option<u64>,
        /// How long a synchronous message waits to be taken.
        timeout: Option<Duration>,
    }

    /// Asks for the oldest message from a matching sender. Answered [`Delivery`], or `done` if there is none.
    ReceiveMessage {
        /// The receiver's name.
        name: Name,
        /// The receiver's id.
        id: u16,
        /// The sender's host; none means any.
        from_host: Option<String>,
        /// The sender's name; none means any.
        from_name: Option<Name>,
        /// The sender's id; none or 0 means any.
        from_id: Option<u16>,
        /// How long to wait for one; with none, not at all.
        timeout: Option<Duration>,
    }

    /// A message, as the body. It stays in the mailbox until [`TakeMessage`], so a receive can be given up safely.
    Delivery {
        /// The main name of the sender's host.
        from_host: ServerId,
        /// The sender's name.
        from_name: Name,
        /// The sender's id.
        from_id: u16,
        /// What [`TakeMessage`] calls it.
        number: u64,
    }

    /// Takes a message out of the mailbox, which acknowledges it to its sender. Answered `done`.
    TakeMessage {
        /// The receiver's name.
        name: Name,
        /// The receiver's id.
        id: u16,
        /// From the [`Delivery`].
        number: u64,
    }

    /// Asks what became of the asynchronous messages. Answered [`LastAck`], or with the `error` of the oldest that
    /// failed after it was buffered, which then has its `mid`. Code 8 without a `mid` stands for more failures than
    /// the mux could keep.
    LastAckMessage {
        /// The sender's name.
        name: Name,
        /// The sender's id.
        id: u16,
        /// How long to wait until none is outstanding; with none, not at all.
        timeout: Option<Duration>,
    }

    /// The state of a commproc's asynchronous messages.
    LastAck {
        /// The one that was taken last.
        mid: Option<u64>,
        /// How many have neither been taken nor failed.
        outstanding: u64,
    }

    /// Asks whether a matching commproc is enrolled. Answered `done` or [`UNKNOWN_RECEIVER`].
    AskCommproc {
        /// Its host; none means this one.
        host: Option<String>,
        /// Its name; none means any.
        name: Option<Name>,
        /// Its id; none or 0 means any.
        id: Option<u16>,
        /// How long to wait for another host.
        timeout: Option<Duration>,
    }

    /// Asks for a host's main name. Answered [`UniqueHostname`].
    GetUniqueHostname {
        /// Any of its names; none means this host.
        host: Option<String>,
        /// Read the aliases file again first.
        refresh: bool,
        /// How long to wait for another host.
        timeout: Option<Duration>,
    }

    /// A host's main name.
    UniqueHostname {
        /// In lower case, so that two can be compared byte by byte.
        host: ServerId,
    }
}
