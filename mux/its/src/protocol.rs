//! What one `its` says to another, and its spelling as requests and responses.
//!
//! Hubs and muxes know nothing of ITS. Two request types carry the sessions, with the deployment as their `identifier`,
//! and an `its` takes them only from its own deployment.
//!
//! | type | fields and body | answer |
//! |---|---|---|
//! | `its.function.CODE` | `end`, and the client's first message | A segment, or error 6316 if no server is free now |
//! | `its.function.CODE` | `end`, `since` (when the client began to wait) | A segment; `busy` if no server is free in 0.1 s |
//! | `its.session.BOOT` | `server`, the receiver's `session`, a segment | A segment; error 6312 if the session is unknown, or 6316 if it is not yet tied |
//!
//! An *end* is `SERVER BOOT SESSION`, with `BOOT` in hexadecimal. A *segment* is the fields `end` (the sender's) and
//! `state: RECEIVED TAKEN [NUMBER [left|cut]]`, with whole 7018 messages as the body. Each direction numbers its pieces
//! from 0, and `left` or `cut` marks the last. `channel.rs` says when segments are sent.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use imip_client::its::FourBytes;
use imip_client::{Code, Failure, Refusal, Request, Response};
use imip_wire::{Name, WallTime};

use crate::frame::Frame;

const FUNCTION_TYPE: &str = "its.function.";
const INSTANCE_TYPE: &str = "its.session.";
const TAKEN: Code = Code(6316);
const UNKNOWN: Code = Code(6312);

/// One run of one `its`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Instance {
    pub(crate) server: Name,
    /// Drawn at the start.
    pub(crate) boot: u64,
}

impl Instance {
    pub(crate) fn request_type(&self) -> String {
        format!("{INSTANCE_TYPE}{:x}", self.boot)
    }
}

pub(crate) fn function_type(function: FourBytes) -> String {
    format!("{FUNCTION_TYPE}{function}")
}

/// Numbers a client's search, and the session that it leads to, within one `its`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SessionId(pub(crate) u64);

/// One end of a session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct End {
    pub(crate) instance: Instance,
    pub(crate) session: SessionId,
}

/// Why a session ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// A socket has gone.
    Left,
    /// A timeout has passed, so the other socket goes too.
    Cut,
}

/// One step of what an end sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Piece {
    /// One or more 7018 messages.
    Frames(Vec<Frame>),
    Last(Ending),
}

/// What a request or a response carries from one end of a session to the other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub(crate) from: End,
    /// How many pieces the sender has received without a gap.
    pub(crate) received: u64,
    /// How many of those it has passed on to its socket.
    pub(crate) taken: u64,
    /// A piece, after its number.
    pub(crate) piece: Option<(u64, Piece)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Question {
    /// Asks for a server that is free now, and brings the client's first message.
    Open {
        from: End,
        first: Frame,
    },
    /// Asks for a server whenever one is free. It brings no message, so it can be repeated and given up safely.
    Wait {
        from: End,
        function: FourBytes,
        since: WallTime,
    },
    Segment {
        to: End,
        segment: Segment,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Segment(Segment),
    /// No server is free; or, to a segment, the client's end has not yet heard that it is tied.
    NotNow,
    /// The session has ended here.
    Unknown,
    /// Hands a `Wait` back to the mux, to be tried elsewhere.
    Busy,
}

impl Question {
    pub(crate) fn into_request(self, deployment: &str) -> Request {
        match self {
            Self::Open { from, first } => Request::new(&function_type(first.function()), deployment)
                .with_field("end", from)
                .with_body(first.bytes().clone()),
            Self::Wait { from, function, since } => {
                Request::new(&function_type(function), deployment).with_field("end", from).with_field("since", since)
            }
            Self::Segment { to, segment } => Request::new(&to.instance.request_type(), deployment)
                .with_server(to.instance.server.as_str())
                .with_field("session", to.session.0)
                .with_field("end", &segment.from)
                .with_field("state", State(&segment))
                .with_body(segment.body()),
        }
    }

    /// Reads a request that came to `us`.
    pub(crate) fn from_request(request: &Request, us: &Instance) -> Result<Self, Failure> {
        let from = parse("end", request.field("end"))?;
        let Some(function) = request.kind().strip_prefix(FUNCTION_TYPE) else {
            let to = End { instance: us.clone(), session: SessionId(parse("session", request.field("session"))?) };
            return Ok(Self::Segment { to, segment: Segment::read(from, request.field("state"), request.body())? });
        };
        let function = parse("type", Some(function))?;
        match <[Frame; 1]>::try_from(frames(request.body())?) {
            Ok([first]) if first.function() == function => Ok(Self::Open { from, first }),
            Err(none) if none.is_empty() => {
                Ok(Self::Wait { from, function, since: parse("since", request.field("since"))? })
            }
            _ => Err(Code::MALFORMED.because("the body must be one 7018 message with the type's function code")),
        }
    }
}

impl Answer {
    pub(crate) fn into_outcome(self) -> Result<Response, Refusal> {
        match self {
            Self::Segment(segment) => {
                Ok(Response::new(segment.body()).with_field("end", &segment.from).with_field("state", State(&segment)))
            }
            Self::NotNow => Err(TAKEN.because("not now").into()),
            Self::Unknown => Err(UNKNOWN.because("no such session").into()),
            Self::Busy => Err(Refusal::Busy),
        }
    }

    pub(crate) fn from_outcome(outcome: Result<Response, Failure>) -> Result<Self, Failure> {
        match outcome {
            Ok(response) => {
                Segment::read(parse("end", response.field("end"))?, response.field("state"), response.body())
                    .map(Self::Segment)
            }
            Err(Failure { code: TAKEN, .. }) => Ok(Self::NotNow),
            Err(Failure { code: UNKNOWN, .. }) => Ok(Self::Unknown),
            Err(failure) => Err(failure),
        }
    }
}

impl Segment {
    fn body(&self) -> Bytes {
        match &self.piece {
            Some((_, Piece::Frames(frames))) => match &frames[..] {
                [only] => only.bytes().clone(),
                several => several.iter().map(|frame| &frame.bytes()[..]).collect::<Vec<_>>().concat().into(),
            },
            _ => Bytes::new(),
        }
    }

    fn read(from: End, state: Option<&str>, body: &Bytes) -> Result<Self, Failure> {
        let mut words = state.unwrap_or("").split(' ');
        let (received, taken) = (parse("state", words.next())?, parse("state", words.next())?);
        let piece = match (words.next(), words.next()) {
            (None, _) => None,
            (number, None) => Some((parse("state", number)?, Piece::Frames(frames(body)?))),
            (number, Some("left")) => Some((parse("state", number)?, Piece::Last(Ending::Left))),
            (number, Some(_)) => Some((parse("state", number)?, Piece::Last(Ending::Cut))),
        };
        Ok(Self { from, received, taken, piece })
    }
}

/// The `state` field: `RECEIVED TAKEN [NUMBER [left|cut]]`.
struct State<'a>(&'a Segment);

impl fmt::Display for State<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0.received, self.0.taken)?;
        match &self.0.piece {
            None => Ok(()),
            Some((number, Piece::Frames(_))) => write!(f, " {number}"),
            Some((number, Piece::Last(Ending::Left))) => write!(f, " {number} left"),
            Some((number, Piece::Last(Ending::Cut))) => write!(f, " {number} cut"),
        }
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:x} {}", self.instance.server, self.instance.boot, self.session.0)
    }
}

impl FromStr for End {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut words = text.split(' ');
        let mut word = || words.next().ok_or(());
        let (server, boot) = (word()?.parse().map_err(drop)?, u64::from_str_radix(word()?, 16).map_err(drop)?);
        Ok(Self { instance: Instance { server, boot }, session: SessionId(word()?.parse().map_err(drop)?) })
    }
}

fn parse<T: FromStr>(key: &str, text: Option<&str>) -> Result<T, Failure> {
    let value = text.and_then(|text| text.parse().ok());
    value.ok_or_else(|| Code::MALFORMED.because(format!("the field {key} is missing or cannot be read")))
}

fn frames(body: &Bytes) -> Result<Vec<Frame>, Failure> {
    Frame::split_data(body.clone()).ok_or_else(|| Code::MALFORMED.because("the body must be whole 7018 messages"))
}
