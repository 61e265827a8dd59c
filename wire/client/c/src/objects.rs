//! Request, serve and clean.

use std::ffi::{OsStr, c_int, c_uint, c_void};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicPtr, Ordering};

use imip_client::blocking::Client;
use imip_client::{Code, Error, Offer, Pattern, Refusal};

use crate::boundary::{Out, Text, duration, set_last_error, wrong};
use crate::message::Message;

const OK: c_int = 0;
const NO_MUX: c_int = -1;
const UNCONFIRMED: c_int = -2;
const CLOSED: c_int = -3;
const BUSY: c_int = -4;

type Handler = unsafe extern "C" fn(*mut c_void, *const Message, *mut Message) -> c_int;

/// Runs a call, and turns its outcome into what the header promises.
fn status(call: impl FnOnce() -> Result<(), Error>) -> c_int {
    let Err(error) = call() else { return OK };
    set_last_error(&error);
    match error {
        // Another mid may answer with any code, but here 0 is success and the range is narrower.
        Error::Failed(failure) => c_int::try_from(failure.code.0).ok().filter(|code| *code > 0).unwrap_or(c_int::MAX),
        Error::Unconfirmed { .. } => UNCONFIRMED,
        Error::Closed => CLOSED,
        Error::AlreadyServing => Code::MALFORMED.0.cast_signed(),
        _ => NO_MUX,
    }
}

fn given<T>(pointer: Option<T>, what: &str) -> Result<T, Error> {
    pointer.ok_or_else(|| wrong(&format!("the {what} is NULL")).into())
}

#[unsafe(no_mangle)]
extern "C" fn imip_connect(socket: Text<'_>, client: Out<Option<Box<Client>>>) -> c_int {
    client.set(None);
    status(|| {
        given(client.is_wanted().then_some(()), "place for the client")?;
        let socket = socket.as_c_str().map(|path| OsStr::from_bytes(path.to_bytes()));
        client.set(Some(Box::new(socket.map_or_else(Client::from_env, Client::connect)?)));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_close(client: Option<Box<Client>>) {
    drop(client);
}

#[unsafe(no_mangle)]
extern "C" fn imip_request(
    client: Option<&Client>,
    request: Option<&Message>,
    response: Out<Option<Box<Message>>>,
) -> c_int {
    response.set(None);
    status(|| {
        let answer = given(client, "client")?.request(given(request, "request")?.to_request()?)?;
        response.set(response.is_wanted().then(|| Box::new(Message::new(answer.fields(), answer.body()))));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_clean_key(client: Option<&Client>, key: Text<'_>) -> c_int {
    status(|| match key.as_str()?.trim() {
        "" => Err(wrong("a clean's key needs at least one word; the type * cleans everything").into()),
        key => given(client, "client")?.clean(Pattern::from_key(key)),
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_clean(client: Option<&Client>, kind: Text<'_>, identifier: Text<'_>, requester: Text<'_>) -> c_int {
    status(|| given(client, "client")?.clean(Pattern::new(kind.as_str()?, identifier.as_str()?, requester.as_str()?)))
}

#[unsafe(no_mangle)]
extern "C" fn imip_serve(
    client: Option<&Client>,
    types: Text<'_>,
    capacity: c_uint,
    handler: Option<Handler>,
    context: *mut c_void,
) -> c_int {
    status(|| {
        let (client, handler) = (given(client, "client")?, given(handler, "handler")?);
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
                code => {
                    let cause = response.get(b"message").map_or("the handler failed".into(), |it| it.to_string_lossy());
                    Err(u32::try_from(code).map_or(Code::LOST, Code).because(cause).into())
                }
            }
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_drain(client: Option<&Client>, seconds: f64) {
    if let Some(client) = client {
        client.drain(duration(seconds));
    }
}
