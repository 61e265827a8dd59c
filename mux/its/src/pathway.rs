//! Between a socket's Pathway message and a mid's request.

use bytes::Bytes;
use imip_client::its::{Class, FourBytes, PathwayMessage, ReplyCode};
use imip_client::{Code, Error, Failure, Request, Response};

use crate::frame::{self, Frame, MONITOR, RETURN_CODE, SERVER, TRANS_CODE, code_at};

/// The request for the class that `frame` names.
pub(crate) fn request(frame: &Frame, deployment: &str) -> Result<Request, Failure> {
    let bytes = frame.bytes();
    let class = Class::new(&bytes[MONITOR], &bytes[SERVER])?;
    let (trans_code, return_code) = (code_at(bytes, TRANS_CODE), code_at(bytes, RETURN_CODE));
    let request = PathwayMessage { trans_code, return_code, data: frame.data() }.into_request(&class, deployment);
    // Equal requests without a body would share one answer, yet each is a transaction of its own.
    Ok(if request.body().is_empty() { request.with_field("nonce", fastrand::u64(..)) } else { request })
}

/// What goes back to the socket that sent `frame`.
pub(crate) fn reply(frame: &Frame, outcome: Result<Response, Error>) -> Bytes {
    let error = match outcome {
        Ok(response) => match respond(frame, &response) {
            Ok(reply) => return reply,
            Err(failure) => failure.into(),
        },
        Err(error) => error,
    };
    let code = match error.code() {
        Some(Code(own @ 100..)) => FourBytes::from_number(own).unwrap_or(ReplyCode::UndefinedState.into()),
        // Code 7 is not among these: it also stands in for a response that found no room on its way back.
        Some(Code::NO_DESTINATION | Code::FORBIDDEN | Code::NO_HUB) => ReplyCode::NoServer.into(),
        Some(Code::TOO_LARGE) => ReplyCode::BufferTooSmall.into(),
        _ => ReplyCode::UndefinedState.into(),
    };
    tracing::debug!(%code, %error, "a Pathway request failed");
    frame.reply(code, b"")
}

fn respond(frame: &Frame, response: &Response) -> Result<Bytes, Failure> {
    let code = |key| {
        let code = response.field(key).map(str::parse::<FourBytes>).transpose();
        code.map_err(|problem| Code::MALFORMED.because(format!("the {key} of the mid's response: {problem}")))
    };
    let mut header = frame.bytes()[..SERVER.end].to_vec();
    if let Some(trans_code) = code("trans_code")? {
        header[TRANS_CODE].copy_from_slice(trans_code.as_bytes());
    }
    Ok(frame::reply(&header, code("return_code")?.unwrap_or(FourBytes::ZERO), response.body()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::{MAX_BYTES, Parser};

    #[test]
    fn a_client_is_told_6316_only_if_no_mid_can_have_had_its_message() {
        let mut parser = Parser::new(MAX_BYTES);
        parser.push(b"00003812340000$pwy    my-svr          ");
        let frame = parser.pop().unwrap().unwrap();
        for (code, told) in [
            (Code::NO_DESTINATION, "6316"),
            (Code::NO_HUB, "6316"),
            (Code::TIMED_OUT, "6312"),
            (Code::OVERLOADED, "6312"),
            (Code::LOST, "6312"),
        ] {
            assert_eq!(reply(&frame, Err(code.because("").into())).slice(RETURN_CODE), told, "{code:?}");
        }
    }
}
