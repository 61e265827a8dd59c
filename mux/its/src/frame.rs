//! The messages on an ITS socket.
//!
//! ```text
//! length[6] trans_code[4] return_code[4] function_code[4] data        7010, 7012 and 7018
//! length[6] trans_code[4] return_code[4] monitor[8] server[16] data   any code that is not reserved
//! ```

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use imip_client::its::{FourBytes, ReplyCode};

/// The longest message that six digits can announce.
pub const MAX_BYTES: usize = 999_999;

const LENGTH_BYTES: usize = 6;
pub(crate) const TRANS_CODE: Range<usize> = 6..10;
pub(crate) const RETURN_CODE: Range<usize> = 10..14;
const FUNCTION_CODE: Range<usize> = 14..18;
pub(crate) const MONITOR: Range<usize> = 14..22;
pub(crate) const SERVER: Range<usize> = 22..38;

/// What a transaction code asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// 7010: a server names a function code that it handles.
    Register,
    /// 7012: a server is ready for a client.
    Ready,
    /// 7018: data between a client and a server.
    Data,
    /// Any code that is not reserved: a request to a Pathway class.
    Pathway,
}

impl Purpose {
    pub(crate) fn of(trans_code: FourBytes) -> Result<Self, ReplyCode> {
        match trans_code.number().ok_or(ReplyCode::CodeNotNumeric)? {
            7010 => Ok(Self::Register),
            7012 => Ok(Self::Ready),
            7018 => Ok(Self::Data),
            7000 | 7002 | 7003 | 7014 | 7016 => Err(ReplyCode::NotDefined),
            _ => Ok(Self::Pathway),
        }
    }

    fn header_bytes(self) -> usize {
        if self == Self::Pathway { SERVER.end } else { FUNCTION_CODE.end }
    }
}

/// One whole message, long enough for its layout.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    purpose: Purpose,
    bytes: Bytes,
}

impl Frame {
    /// What it asks for.
    pub fn purpose(&self) -> Purpose {
        self.purpose
    }

    /// All of it, as it came.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Its function code, unless it is for Pathway.
    pub fn function(&self) -> FourBytes {
        code_at(&self.bytes, FUNCTION_CODE)
    }

    /// What follows its header.
    pub fn data(&self) -> Bytes {
        self.bytes.slice(self.purpose.header_bytes()..)
    }

    /// Its header with this return code, then `data`. If that would be too long, its header with 6014.
    pub fn reply(&self, return_code: impl Into<FourBytes>, data: &[u8]) -> Bytes {
        reply(&self.bytes[..self.purpose.header_bytes()], return_code.into(), data)
    }

    /// The 7018 messages that make up `bytes`, if it holds nothing else.
    pub(crate) fn split_data(mut bytes: Bytes) -> Option<Vec<Self>> {
        let mut frames = Vec::new();
        while !bytes.is_empty() {
            let length = announced_length(&bytes).ok()??;
            if length > bytes.len() || length < FUNCTION_CODE.end || &bytes[TRANS_CODE] != b"7018" {
                return None;
            }
            frames.push(Self { purpose: Purpose::Data, bytes: bytes.split_to(length) });
        }
        Some(frames)
    }
}

/// A message that could not be taken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// Why.
    pub code: ReplyCode,
    /// What to send back.
    pub reply: Bytes,
}

impl Fault {
    /// A fault for which there is no header to echo.
    pub(crate) fn bare(code: ReplyCode) -> Self {
        Self::echoing(b"", FUNCTION_CODE.end, code)
    }

    fn echoing(start: &[u8], header_bytes: usize, code: ReplyCode) -> Self {
        let mut header = start[..start.len().min(header_bytes)].to_vec();
        header.resize(header_bytes, b'0');
        Self { code, reply: reply(&header, code.into(), b"") }
    }

    /// Whether the next message cannot be found, so that the connection must be closed.
    pub fn is_fatal(&self) -> bool {
        matches!(self.code, ReplyCode::LengthNotNumeric | ReplyCode::IllegalLength)
    }
}

/// Finds messages in a stream of bytes. What it finds does not depend on how the stream is split.
#[derive(Debug)]
pub struct Parser {
    max_bytes: usize,
    buffer: BytesMut,
    /// What is still to come of a message that was at fault.
    skip_bytes: usize,
    lost: bool,
}

impl Parser {
    /// A parser that answers a message of more than `max_bytes` with 6014, and passes over it without keeping it.
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, buffer: BytesMut::new(), skip_bytes: 0, lost: false }
    }

    /// Takes in more of the stream. After a fatal fault it is discarded.
    pub fn push(&mut self, bytes: &[u8]) {
        if !self.lost {
            self.buffer.extend_from_slice(bytes);
            self.skip();
        }
    }

    /// The next message or fault, if enough of it is here.
    pub fn pop(&mut self) -> Option<Result<Frame, Fault>> {
        let found = self.find().transpose()?;
        self.lost = found.as_ref().is_err_and(Fault::is_fatal);
        if self.lost || self.buffer.is_empty() {
            // An idle connection holds no memory.
            self.buffer = BytesMut::new();
        }
        Some(found)
    }

    /// How much has been pushed and not yet popped.
    pub fn buffered_bytes(&self) -> usize {
        self.buffer.len()
    }

    /// Whether the stream so far ends between two messages, all of them popped.
    pub fn is_idle(&self) -> bool {
        self.buffer.is_empty() && self.skip_bytes == 0
    }

    fn find(&mut self) -> Result<Option<Frame>, Fault> {
        let Some(length) = announced_length(&self.buffer).map_err(Fault::bare)? else { return Ok(None) };
        if self.buffer.len() < TRANS_CODE.end {
            return Ok(None);
        }
        let purpose = Purpose::of(code_at(&self.buffer, TRANS_CODE));
        let header_bytes = purpose.map_or(FUNCTION_CODE.end, Purpose::header_bytes);
        let Some(start) = self.buffer.get(..length.min(header_bytes)) else { return Ok(None) };
        let code = match purpose {
            Err(code) => code,
            Ok(_) if length < header_bytes => {
                return Err(Fault::echoing(start, FUNCTION_CODE.end, ReplyCode::IllegalLength));
            }
            Ok(_) if length > self.max_bytes => ReplyCode::BufferTooSmall,
            Ok(_) if length > self.buffer.len() => return Ok(None),
            Ok(purpose) => return Ok(Some(Frame { purpose, bytes: self.buffer.split_to(length).freeze() })),
        };
        let fault = Fault::echoing(start, header_bytes, code);
        self.skip_bytes = length;
        self.skip();
        Err(fault)
    }

    fn skip(&mut self) {
        let skipped = self.skip_bytes.min(self.buffer.len());
        self.buffer.advance(skipped);
        self.skip_bytes -= skipped;
    }
}

/// The length of the message that starts `bytes`, if all six digits are there.
pub(crate) fn announced_length(bytes: &[u8]) -> Result<Option<usize>, ReplyCode> {
    let digits = &bytes[..bytes.len().min(LENGTH_BYTES)];
    if !digits.iter().all(u8::is_ascii_digit) {
        return Err(ReplyCode::LengthNotNumeric);
    }
    match digits.iter().fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0')) {
        _ if digits.len() < LENGTH_BYTES => Ok(None),
        length if length < RETURN_CODE.end => Err(ReplyCode::IllegalLength),
        length => Ok(Some(length)),
    }
}

/// The code in `place`, or zeros if `bytes` end before it does.
pub(crate) fn code_at(bytes: &[u8], place: Range<usize>) -> FourBytes {
    bytes.get(place).and_then(|code| code.try_into().ok()).map_or(FourBytes::ZERO, FourBytes)
}

/// `header`, which reaches at least to the end of the return code, with a new length and return code; then `data`.
pub(crate) fn reply(header: &[u8], return_code: FourBytes, data: &[u8]) -> Bytes {
    let length = header.len() + data.len();
    if length > MAX_BYTES {
        return reply(header, ReplyCode::BufferTooSmall.into(), b"");
    }
    let mut bytes = BytesMut::with_capacity(length);
    bytes.put_slice(format!("{length:06}").as_bytes());
    for part in [&header[TRANS_CODE], return_code.as_bytes(), &header[RETURN_CODE.end..], data] {
        bytes.put_slice(part);
    }
    bytes.freeze()
}
