//! `imip_message`: a request or a response that C can read and fill in.

use std::ffi::{CString, c_char, c_int};
use std::time::SystemTime;

use imip_client::{Clean, Code, Failure, Lookup, Pattern, Request, Response, word};

use crate::boundary::{Buffer, Out, Text, c_string, copy_bytes, duration, wrong};

pub(crate) struct Message {
    /// Keys are in their written form.
    fields: Vec<(Vec<u8>, CString)>,
    /// With a NUL at its end.
    body: Vec<u8>,
    /// It was made by `imip_lookup_new`, so its identifier lacks the deployment.
    is_lookup: bool,
    /// As an error, it may be cached. A handler may well have set an expiry before it knew that it would fail.
    is_cacheable_error: bool,
}

/// The header's `IMIP_WORD_SIZE`.
const WORD_SIZE: usize = 201;

fn written(key: &[u8]) -> Vec<u8> {
    key.trim_ascii().iter().map(|byte| if *byte == b'-' { b'_' } else { byte.to_ascii_lowercase() }).collect()
}

impl Message {
    pub(crate) fn new<'a>(fields: impl IntoIterator<Item = (&'a str, &'a str)>, body: &[u8]) -> Self {
        let fields = fields.into_iter().map(|(key, value)| (key.into(), c_string(value))).collect();
        Self { fields, body: [body, &[0]].concat(), is_lookup: false, is_cacheable_error: false }
    }

    pub(crate) fn from_response(response: &Response) -> Box<Self> {
        Box::new(Self::new(response.fields(), response.body()))
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<&CString> {
        let key = written(key);
        self.fields.iter().find(|(other, _)| *other == key).map(|(_, value)| value)
    }

    fn set(&mut self, key: &[u8], value: Option<CString>) {
        let key = written(key);
        self.fields.retain(|(other, _)| *other != key);
        self.fields.extend(value.map(|value| (key, value)));
    }

    fn body(&self) -> &[u8] {
        &self.body[..self.body.len() - 1]
    }

    /// Adds each field to a request or a response.
    fn fill<T>(&self, start: T, with_field: fn(T, &str, &str) -> T) -> Result<T, Failure> {
        self.fields.iter().try_fold(start, |built, (key, value)| match (str::from_utf8(key), value.to_str()) {
            (Ok(key), Ok(value)) => Ok(with_field(built, key, value)),
            _ => Err(wrong("fields must be UTF-8; put other bytes in the body")),
        })
    }

    pub(crate) fn to_request(&self) -> Result<Request, Failure> {
        self.fill(Request::new("", "").with_body(self.body().to_vec()), |it, key, value| it.with_field(key, value))
    }

    pub(crate) fn to_response(&self) -> Result<Response, Failure> {
        self.fill(Response::new(self.body().to_vec()), |it, key, value| it.with_field(key, value))
    }

    /// The error with this code, whose cause is the field `message`.
    pub(crate) fn to_error(&self, code: c_int) -> Result<Response, Failure> {
        let cause = self.get(b"message").map_or("the handler failed".into(), |it| it.to_string_lossy());
        let error = Response::error(u32::try_from(code).map_or(Code::LOST, Code).because(cause));
        let add = |it: Response, key: &str, value: &str| match key {
            "code" | "message" => it,
            _ => it.with_field(key, value),
        };
        if self.is_cacheable_error { self.fill(error, add) } else { Ok(error) }
    }

    pub(crate) fn to_lookup(&self) -> Result<Lookup, Failure> {
        if !self.is_lookup || !self.body().is_empty() {
            return Err(wrong("a lookup is made by imip_lookup_new, and has no body"));
        }
        self.fill(Lookup::new("", ""), |it, key, value| it.with_field(key, value))
    }

    /// The clean of a request, of a lookup, or of a message that has tags and no type.
    pub(crate) fn to_clean(&self) -> Result<Clean, Failure> {
        match (self.get(b"type"), self.get(b"tags").map(|tags| tags.to_string_lossy())) {
            _ if self.is_lookup => Ok((&self.to_lookup()?).into()),
            (None, Some(tags)) if !tags.trim().is_empty() => Ok(Pattern::everything().with_tag_words([tags]).into()),
            _ => Ok((&self.to_request()?).into()),
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn imip_message_new() -> Box<Message> {
    Box::new(Message::new([], &[]))
}

#[unsafe(no_mangle)]
extern "C" fn imip_lookup_new(kind: Text<'_>, key: Text<'_>) -> Box<Message> {
    let mut lookup = imip_request_new(kind, key);
    lookup.is_lookup = true;
    lookup
}

#[unsafe(no_mangle)]
unsafe extern "C" fn imip_word(text: *const u8, length: usize, buffer: Buffer) -> Buffer {
    // SAFETY: the header asks for `length` bytes, and for a buffer of this size.
    unsafe { buffer.write(&word(copy_bytes(text, length)), WORD_SIZE) };
    buffer
}

#[unsafe(no_mangle)]
extern "C" fn imip_add_tag(message: Option<&mut Message>, tag: Text<'_>) {
    if let Some(message) = message {
        let earlier = message.get(b"tags").map(|tags| tags.to_string_lossy() + " ").unwrap_or_default();
        let tags = c_string(&format!("{earlier}{}", word(tag.as_bytes())));
        message.set(b"tags", Some(tags));
    }
}

#[unsafe(no_mangle)]
extern "C" fn imip_cache_error_for(error: Option<&mut Message>, seconds: f64) {
    if let Some(error) = error {
        error.is_cacheable_error = true;
        imip_cache_for(Some(error), seconds);
    }
}

#[unsafe(no_mangle)]
extern "C" fn imip_request_new(kind: Text<'_>, identifier: Text<'_>) -> Box<Message> {
    let mut request = Message::new([], &[]);
    request.set(b"type", kind.as_c_str().map(Into::into));
    request.set(b"identifier", identifier.as_c_str().map(Into::into));
    Box::new(request)
}

#[unsafe(no_mangle)]
extern "C" fn imip_set_field(message: Option<&mut Message>, key: Text<'_>, value: Text<'_>) {
    if let Some(message) = message {
        message.set(key.as_bytes(), value.as_c_str().map(Into::into));
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn imip_set_body(message: Option<&mut Message>, body: *const u8, length: usize) {
    if let Some(message) = message {
        // SAFETY: the header asks for `length` bytes.
        message.body = unsafe { copy_bytes(body, length) };
        message.body.push(0);
    }
}

#[unsafe(no_mangle)]
extern "C" fn imip_cache_for(response: Option<&mut Message>, seconds: f64) {
    if let Some(response) = response {
        let until = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + duration(seconds);
        response.set(b"cache_until", Some(c_string(&format!("{:.3}", until.as_secs_f64()))));
    }
}

#[unsafe(no_mangle)]
extern "C" fn imip_field(message: Option<&Message>, key: Text<'_>) -> *const c_char {
    message.and_then(|message| message.get(key.as_bytes())).map_or(std::ptr::null(), |value| value.as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn imip_body(message: Option<&Message>, length: Out<usize>) -> *const c_char {
    length.set(message.map_or(0, |message| message.body().len()));
    message.map_or(c"".as_ptr(), |message| message.body.as_ptr().cast())
}

#[unsafe(no_mangle)]
extern "C" fn imip_message_free(message: Option<Box<Message>>) {
    drop(message);
}
