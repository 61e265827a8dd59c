//! Connecting, requesting and serving.

use std::ffi::{OsStr, c_int, c_uint, c_void};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicPtr, Ordering};

use imip_client::blocking::Client;
use imip_client::{Code, Error, Offer, Options, Refusal};

use crate::boundary::{Out, Text, duration, set_last_error, wrong};
use crate::handle::Handle;
use crate::message::Message;

const OK: c_int = 0;
const NO_MUX: c_int = -1;
const UNCONFIRMED: c_int = -2;
const CLOSED: c_int = -3;
pub(crate) const BUSY: c_int = -4;
const UNDELIVERED: c_int = -5;

const LAZY: c_uint = 1;
const FAIL_FAST: c_uint = 2;
const DEFAULT_BYTES: usize = usize::MAX;

type Handler = unsafe extern "C" fn(*mut c_void, *const Message, *mut Message) -> c_int;

/// Runs a call, and turns its outcome into what the header promises.
pub(crate) fn status(call: impl FnOnce() -> Result<(), Error>) -> c_int {
    let Err(error) = call() else { return OK };
    set_last_error(&error);
    match error {
        // Another mid may answer with any code, but here 0 is success and the range is narrower.
        Error::Failed(failure) => c_int::try_from(failure.code.0).ok().filter(|code| *code > 0).unwrap_or(c_int::MAX),
        Error::Unconfirmed { .. } => UNCONFIRMED,
        Error::Undelivered { .. } => UNDELIVERED,
        Error::Closed => CLOSED,
        Error::AlreadyServing => Code::MALFORMED.0.cast_signed(),
        _ => NO_MUX,
    }
}

pub(crate) fn given<T>(pointer: Option<T>, what: &str) -> Result<T, Error> {
    pointer.ok_or_else(|| wrong(&format!("the {what} is NULL")).into())
}

/// This process's client behind a handle.
pub(crate) fn client_of(handle: Option<&Handle>) -> Result<&Client, Error> {
    given(handle, "client")?.client()
}

#[unsafe(no_mangle)]
extern "C" fn imip_connect(socket: Text<'_>, client: Out<Option<Box<Handle>>>) -> c_int {
    imip_connect_with(socket, 0, DEFAULT_BYTES, client)
}

#[unsafe(no_mangle)]
extern "C" fn imip_connect_with(
    socket: Text<'_>,
    flags: c_uint,
    local_cache_bytes: usize,
    client: Out<Option<Box<Handle>>>,
) -> c_int {
    client.set(None);
    status(|| {
        given(client.is_wanted().then_some(()), "place for the client")?;
        if flags & !(LAZY | FAIL_FAST) != 0 {
            return Err(wrong("the flags are IMIP_LAZY and IMIP_FAIL_FAST").into());
        }
        let socket = socket.as_c_str().map(|path| OsStr::from_bytes(path.to_bytes()));
        let mut options = socket.map(Options::new).map_or_else(Options::from_env, Ok)?;
        if flags & FAIL_FAST != 0 {
            options = options.fail_fast();
        }
        if local_cache_bytes != DEFAULT_BYTES {
            options = options.local_cache_bytes(local_cache_bytes);
        }
        let connect = if flags & LAZY == 0 { Options::connect_blocking } else { Options::connect_lazily_blocking };
        client.set(Some(Box::new(Handle::new(connect(options.clone())?, options))));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_close(client: Option<Box<Handle>>) {
    drop(client);
}

#[unsafe(no_mangle)]
extern "C" fn imip_request(
    client: Option<&Handle>,
    request: Option<&Message>,
    response: Out<Option<Box<Message>>>,
) -> c_int {
    response.set(None);
    status(|| {
        let answer = client_of(client)?.request(given(request, "request")?.to_request()?)?;
        response.set(response.is_wanted().then(|| Message::from_response(&answer)));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_serve(
    client: Option<&Handle>,
    types: Text<'_>,
    capacity: c_uint,
    handler: Option<Handler>,
    context: *mut c_void,
) -> c_int {
    status(|| {
        let (client, handler) = (client_of(client)?, given(handler, "handler")?);
        let offer = match types.as_str()?.trim() {
            "" => Offer::new(capacity),
            types => Offer::new(capacity).with_types(types.split_ascii_whitespace()),
        };
        // The header tells the caller that several threads will get the context.
        let context = AtomicPtr::new(context);
        client.serve(offer, |request| {
            let (request, mut response) = (Message::new(request.fields(), request.body()), Message::new([], &[]));
            // SAFETY: the handler has the header's signature, and keeps neither pointer after it returns.
            match unsafe { handler(context.load(Ordering::Relaxed), &raw const request, &raw mut response) } {
                OK => Ok(response.to_response()?),
                BUSY => Err(Refusal::Busy),
                code => Ok(response.to_error(code)?),
            }
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_drain(client: Option<&Handle>, seconds: f64) {
    if let Ok(client) = client_of(client) {
        client.drain(duration(seconds));
    }
}
