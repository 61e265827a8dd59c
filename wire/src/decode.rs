//! Finds messages in a stream of bytes.

use bytes::Bytes;

use crate::header::{Header, ends_header, parse_first_line};
use crate::{Code, Failure, Message, Ref, UnreadRequest};

/// A body's buffer starts no larger than this, so that announcing a large body costs nothing until it is sent.
const FIRST_BODY_BYTES: usize = 128 << 10;

/// The largest header and body that a [`Decoder`] accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The header, from its first line to its closing line.
    pub header_bytes: usize,
    /// The body.
    pub body_bytes: usize,
}

impl Limits {
    /// The defaults for what a mid sends.
    pub const MID: Self = Self { header_bytes: 64 << 10, body_bytes: 16 << 20 };
    /// The defaults for what a mux or hub sends, which may hold a long list of customers.
    pub const DAEMON: Self = Self { header_bytes: 1 << 20, body_bytes: 16 << 20 };
}

/// A message that could not be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The message's your-ref, if that much could be read.
    pub your_ref: Option<Ref>,
    /// The message's my-ref, likewise.
    pub my_ref: Option<Ref>,
    /// What to tell the sender.
    pub failure: Failure,
    /// The next message cannot be found, so the decoder discards everything from here on.
    pub fatal: bool,
}

impl Fault {
    /// Whether, on a link between daemons, this may have been a message of a round: those have no references and no
    /// body. A holder that skipped one would go on to take grants without having cleaned.
    pub fn may_be_a_round(&self) -> bool {
        self.your_ref.is_none() && self.my_ref.is_none() && self.failure.code != Code::TOO_LARGE
    }
}

/// An incremental decoder. It looks at each byte a fixed number of times however the input is split, and holds no
/// memory between messages. Bodies get buffers of their own, so that keeping one never keeps a read buffer alive.
#[derive(Debug)]
pub struct Decoder {
    limits: Limits,
    state: State,
}

#[derive(Debug)]
enum State {
    /// `seen` is the header so far, of which everything before `line_start` is whole lines.
    Header {
        seen: Vec<u8>,
        line_start: usize,
    },
    Body {
        message: Message,
        body: Vec<u8>,
        length: usize,
    },
    /// Passing over the body of a message that was at fault.
    Skip {
        bytes: u64,
    },
    Lost,
}

impl State {
    const IDLE: Self = Self::Header { seen: Vec::new(), line_start: 0 };
}

impl Decoder {
    /// A decoder at the start of a stream.
    pub fn new(limits: Limits) -> Self {
        Self { limits, state: State::IDLE }
    }

    /// Whether the input so far ends between two messages.
    pub fn is_idle(&self) -> bool {
        matches!(&self.state, State::Header { seen, .. } if seen.trim_ascii().is_empty())
    }

    /// The header of the message whose body has begun to arrive, and that body's length.
    pub fn arriving(&self) -> Option<(&Message, usize)> {
        if let State::Body { message, length, .. } = &self.state { Some((message, *length)) } else { None }
    }

    /// Frees what has arrived of a body and passes over the rest. Returns its header.
    pub fn skip_body(&mut self) -> Option<Message> {
        let State::Body { message, body, length } = &self.state else { return None };
        let (message, bytes) = (message.clone(), (length - body.len()) as u64);
        self.state = State::Skip { bytes };
        Some(message)
    }

    /// The next messages, for as long as they are requests that a cache can answer without decoding them. A caller that
    /// has one answered that way skips its bytes.
    #[inline]
    pub fn peek_requests<'a>(&self, input: &'a [u8]) -> impl Iterator<Item = UnreadRequest<'a>> + use<'a> {
        let is_between_messages = matches!(&self.state, State::Header { seen, .. } if seen.is_empty());
        let (mut rest, most_bytes) = (if is_between_messages { input } else { &[] }, self.limits.header_bytes);
        std::iter::from_fn(move || {
            let request = UnreadRequest::at_start_of(&rest[..rest.len().min(most_bytes)])?;
            rest = &rest[request.length..];
            Some(request)
        })
    }

    /// Takes bytes from the front of `input` until a message or a fault is complete. `None` means that all of `input`
    /// was taken and more is needed.
    #[inline]
    pub fn decode(&mut self, input: &mut &[u8]) -> Option<Result<Message, Fault>> {
        // Usually a whole message is at hand, spelled as we write it.
        if matches!(&self.state, State::Header { seen, .. } if seen.is_empty())
            && let Some((mut message, body_length, length)) = Header::parse_as_written(input)
            && length <= self.limits.header_bytes
        {
            *input = &input[length..];
            if body_length > input.len().min(self.limits.body_bytes) as u64 {
                let header = Header { message, body_length: Ok(body_length), failure: None };
                return self.begin_message(header, input).or_else(|| self.decode_piecemeal(input));
            } else if body_length > 0 {
                message.body = Bytes::copy_from_slice(take(input, body_length as usize));
            }
            return Some(Ok(message));
        }
        self.decode_piecemeal(input)
    }

    fn decode_piecemeal(&mut self, input: &mut &[u8]) -> Option<Result<Message, Fault>> {
        while !input.is_empty() {
            let decoded = match &mut self.state {
                State::Header { .. } => self.read_header(input),
                State::Body { .. } => self.read_body(input).map(Ok),
                State::Skip { bytes } => {
                    *bytes -= take(input, usize::try_from(*bytes).unwrap_or(usize::MAX)).len() as u64;
                    if *bytes == 0 {
                        self.state = State::IDLE;
                    }
                    None
                }
                State::Lost => {
                    *input = &[];
                    None
                }
            };
            if decoded.is_some() {
                return decoded;
            }
        }
        None
    }

    fn read_header(&mut self, input: &mut &[u8]) -> Option<Result<Message, Fault>> {
        let State::Header { seen, line_start } = &mut self.state else { return None };
        // A whole header is parsed where it lies.
        if seen.is_empty() {
            let allowed = &input[..input.len().min(self.limits.header_bytes)];
            if let Some(length) = whole_header(allowed) {
                return self.begin_message(Header::parse(take(input, length)), input);
            }
        }
        while !input.is_empty() {
            let piece = take(input, memchr::memchr(b'\n', input).map_or(usize::MAX, |end| end + 1));
            let room = self.limits.header_bytes - seen.len();
            seen.extend_from_slice(&piece[..piece.len().min(room)]);
            if piece.len() > room {
                let fault = header_too_large(seen, self.limits.header_bytes);
                self.state = State::Lost;
                return Some(Err(fault));
            }
            if !piece.ends_with(b"\n") {
                break;
            }
            if ends_header(&seen[*line_start..]) {
                let (header, between_messages) = (std::mem::take(seen), *line_start == 0);
                self.state = State::IDLE;
                return if between_messages { None } else { self.begin_message(Header::parse(&header), input) };
            }
            *line_start = seen.len();
        }
        None
    }

    fn begin_message(&mut self, header: Header, input: &mut &[u8]) -> Option<Result<Message, Fault>> {
        let Header { mut message, body_length, mut failure } = header;
        let length = match body_length {
            Ok(length) => length,
            Err(failure) => {
                self.state = State::Lost;
                return Some(Err(fault(message, failure, true)));
            }
        };
        if length > self.limits.body_bytes as u64 {
            let limit = self.limits.body_bytes;
            let cause = format!("a body of {length} bytes is over the limit of {limit}; split it or raise --max-body");
            failure = Some(Code::TOO_LARGE.because(cause));
        }
        if let Some(failure) = failure {
            self.state = if length == 0 { State::IDLE } else { State::Skip { bytes: length } };
            return Some(Err(fault(message, failure, false)));
        }
        let length = length as usize;
        if input.len() < length {
            self.state = State::Body { message, body: Vec::with_capacity(length.min(FIRST_BODY_BYTES)), length };
            return None;
        }
        if length > 0 {
            message.body = Bytes::copy_from_slice(take(input, length));
        }
        Some(Ok(message))
    }

    fn read_body(&mut self, input: &mut &[u8]) -> Option<Message> {
        let State::Body { body, length, .. } = &mut self.state else { return None };
        let piece = take(input, *length - body.len());
        let needed = body.len() + piece.len();
        if needed > body.capacity() {
            body.reserve_exact(needed.saturating_mul(16).min(*length) - body.len());
        }
        body.extend_from_slice(piece);
        if body.len() < *length {
            return None;
        }
        match std::mem::replace(&mut self.state, State::IDLE) {
            State::Body { message, body, .. } => Some(message.with_body(body)),
            _ => None,
        }
    }
}

/// Splits off up to `most` bytes.
fn take<'a>(input: &mut &'a [u8], most: usize) -> &'a [u8] {
    let (taken, rest) = input.split_at(most.min(input.len()));
    *input = rest;
    taken
}

/// The length of the header that starts `input`, if all of it is there.
fn whole_header(input: &[u8]) -> Option<usize> {
    let mut line_start = 0;
    for end in memchr::memchr_iter(b'\n', input) {
        if ends_header(&input[line_start..end]) {
            return (line_start > 0).then_some(end + 1);
        }
        line_start = end + 1;
    }
    None
}

fn header_too_large(seen: &[u8], limit: usize) -> Fault {
    let first_line = memchr::memchr(b'\n', seen).map_or(&[][..], |end| &seen[..end]);
    let (message, _) = parse_first_line(&String::from_utf8_lossy(first_line));
    let cause = format!("the header is over the limit of {limit} bytes; move data to the body or raise --max-header");
    fault(message, Code::TOO_LARGE.because(cause), true)
}

fn fault(message: Message, failure: Failure, fatal: bool) -> Fault {
    Fault { your_ref: message.your_ref, my_ref: message.my_ref, failure, fatal }
}
