//! Reads one header.

use bytes::Bytes;

use crate::failure::excerpt;
use crate::fields::{has_control, is_body_length};
use crate::scan::{printable_line, short_number, split_word};
use crate::{Code, Failure, Fields, FieldsBuilder, Kind, Message, Ref};

pub(crate) struct Header {
    pub(crate) message: Message,
    /// An error here loses the framing.
    pub(crate) body_length: Result<u64, Failure>,
    /// An error here loses only this message.
    pub(crate) failure: Option<Failure>,
}

impl Header {
    /// Reads the header that starts `input` in one pass, if all of it is there and is plain ASCII spelled just as we
    /// write it, as nearly all are. Its fields can then be kept as they stand. Returns its length too.
    pub(crate) fn parse_as_written(input: &[u8]) -> Option<(Self, usize)> {
        let fields_start = printable_line(input)? + 1;
        let (mut fields_end, mut body_length) = (fields_start, 0);
        let closing_line = loop {
            let rest = &input[fields_end..];
            let line = &rest[..printable_line(rest)?];
            if line.is_empty() {
                break fields_end;
            } else if let Some(digits) = line.strip_prefix(b"body_length: ") {
                body_length = short_number(digits)?;
                break fields_end + line.len() + 1;
            }
            let (key, rest) =
                line.split_at(line.iter().position(|byte| !matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))?);
            if key.is_empty() || !matches!(rest, [b':', b' ', first, ..] if *first != b' ') || line.ends_with(b" ") {
                return None;
            }
            fields_end += line.len() + 1;
        };
        input.get(closing_line).filter(|byte| **byte == b'\n')?;
        let (first_line, fields) = std::str::from_utf8(&input[..fields_end]).ok()?.split_at(fields_start);
        let (kind, references) = split_word(&first_line[..fields_start - 1]);
        let (your_ref, my_ref) = split_word(references);
        if kind.is_empty() || your_ref.is_empty() || my_ref.is_empty() || my_ref.bytes().any(|byte| byte == b' ') {
            return None;
        }
        let fields = if fields.is_empty() { Fields::default() } else { Fields::from_shared(fields.into()) };
        let (your_ref, my_ref) = (Ref::from_word(your_ref), Ref::from_word(my_ref));
        let message = Message { kind: Kind::from_word(kind), your_ref, my_ref, fields, body: Bytes::new() };
        Some((Self { message, body_length: Ok(body_length), failure: None }, closing_line + 1))
    }

    /// Reads a whole header in any spelling.
    pub(crate) fn parse(header: &[u8]) -> Self {
        let text = std::str::from_utf8(header).map_or_else(|_| String::from_utf8_lossy(header), Into::into);
        let mut lines = text.split('\n');
        let (mut message, mut failure) = parse_first_line(lines.next().unwrap_or(""));
        if matches!(text, std::borrow::Cow::Owned(_)) {
            failure = Some(Code::MALFORMED.because("the header is not UTF-8; put other bytes in the body"));
        }
        let mut fields = FieldsBuilder::with_capacity(header.len());
        let mut body_length = Ok(None);
        for line in lines.take_while(|line| !ends_header(line.as_bytes())) {
            let problem = match line.bytes().position(|byte| byte == b':').map(|colon| line.split_at(colon)) {
                Some((key, value)) if is_body_length(key.trim_ascii()) => {
                    body_length = body_length.and_then(|earlier| parse_body_length(&value[1..], earlier).map(Some));
                    continue;
                }
                Some((key, value)) => match fields.try_push(key, &value[1..]) {
                    Ok(()) => continue,
                    Err(invalid) => invalid.to_string(),
                },
                None => format!("the header line {:?} has no colon; write key: value", excerpt(line)),
            };
            failure.get_or_insert_with(|| Code::MALFORMED.because(problem));
        }
        message.fields = fields.finish();
        Self { message, body_length: body_length.map(|length| length.unwrap_or(0)), failure }
    }
}

pub(crate) fn parse_first_line(line: &str) -> (Message, Option<Failure>) {
    let mut words = line.split_ascii_whitespace();
    let mut message = Message::new(Kind::from_word(words.next().unwrap_or("")));
    let (your_ref, my_ref) = (words.next(), words.next());
    let printable = !has_control(line.trim_ascii());
    if printable {
        message.your_ref = your_ref.and_then(Ref::from_word);
        message.my_ref = my_ref.and_then(Ref::from_word);
    }
    let failure = (!printable || my_ref.is_none() || words.next().is_some()).then(|| {
        let line = excerpt(line.trim_ascii());
        Code::MALFORMED.because(format!("a message starts with TYPE YOUR-REF MY-REF (. for none), not {line:?}"))
    });
    (message, failure)
}

fn parse_body_length(value: &str, earlier: Option<u64>) -> Result<u64, Failure> {
    let value = value.trim_ascii();
    if value.is_empty() || !value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(Code::MALFORMED.because(format!("body_length must be a number of bytes, not {:?}", excerpt(value))));
    }
    // Digits that overflow are simply too large.
    let length = value.parse().unwrap_or(u64::MAX);
    if earlier.is_some_and(|earlier| earlier != length) {
        return Err(Code::MALFORMED.because("body_length is given twice, with different values"));
    }
    Ok(length)
}

pub(crate) fn ends_header(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), b"" | b".")
}
