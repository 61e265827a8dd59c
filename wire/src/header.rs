//! Reads one header.

use bytes::Bytes;

use crate::failure::excerpt;
use crate::fields::{has_control, is_body_length};
use crate::scan::{find_blank, printable_line, short_number};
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
    /// write it, as nearly all are. Its fields can then be kept as they stand. Returns the length of the body and of
    /// the header too.
    #[inline]
    pub(crate) fn parse_as_written(input: &[u8]) -> Option<(Message, u64, usize)> {
        let kind_end = find_blank(input).filter(|end| *end > 0 && input[*end] == b' ')?;
        let (your_ref, rest) = read_reference(&input[kind_end + 1..], b' ')?;
        let (my_ref, mut rest) = read_reference(rest, b'\n')?;
        let (fields_start, mut body_length) = (input.len() - rest.len(), 0);
        let (fields_end, after) = loop {
            let fields_end = input.len() - rest.len();
            if let [b'\n', after @ ..] = rest {
                break (fields_end, after);
            }
            let (line, after) = rest.split_at(printable_line(rest)?);
            rest = &after[1..];
            if let Some(digits) = line.strip_prefix(b"body_length: ") {
                body_length = short_number(digits)?;
                break (fields_end, rest.strip_prefix(b"\n")?);
            }
            if !matches!(value_of(line)?, [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~']) {
                return None;
            }
        };
        let kind = Kind::from_bytes(&input[..kind_end])?;
        let fields = Fields::from_lines(std::str::from_utf8(&input[fields_start..fields_end]).ok()?);
        Some((Message { kind, your_ref, my_ref, fields, body: Bytes::new() }, body_length, input.len() - after.len()))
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

/// Reads a reference that is `.` or a number in its shortest spelling, and the byte that must follow it.
#[inline(always)]
pub(crate) fn read_reference(input: &[u8], then: u8) -> Option<(Option<Ref>, &[u8])> {
    let (word, rest) = input.split_at(find_blank(input)?);
    let reference = match word {
        b"." => None,
        [b'0', _, ..] => return None,
        digits => Some(Ref::Number(short_number(digits)?)),
    };
    Some((reference, rest.strip_prefix(&[then])?))
}

/// What follows `KEY: `, if the line starts with a key in its written form.
#[inline(always)]
fn value_of(line: &[u8]) -> Option<&[u8]> {
    let usual = line.strip_prefix(b"type: ").or(line.strip_prefix(b"identifier: ")).or(line.strip_prefix(b"timeout: "));
    usual.or_else(|| {
        let key_end = line.iter().position(|byte| !matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))?;
        line[key_end..].strip_prefix(b": ").filter(|_| key_end > 0)
    })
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
