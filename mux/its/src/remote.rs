//! The `$receive` structure: where a mid's message goes, and how it is refused.

use std::ops::Range;

use imip_client::Response;
use imip_client::its::{ReplyCode, unpadded};

use crate::frame::{self, Purpose, RETURN_CODE, TRANS_CODE, announced_length, code_at};
use crate::hosts::Hosts;

const PORT: Range<usize> = 70..76;
const REMOTE_SERVER: Range<usize> = 76..79;
const STRUCTURE_BYTES: usize = 299;

/// Why a message got no reply from a remote server.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Refused {
    pub(crate) code: ReplyCode,
    pub(crate) cause: String,
}

impl Refused {
    pub(crate) fn new(code: ReplyCode, cause: impl Into<String>) -> Self {
        Self { code, cause: cause.into() }
    }

    /// The caller's own structure, with the return code set.
    pub(crate) fn into_response(self, message: &[u8]) -> Response {
        let mut structure = message[..message.len().min(STRUCTURE_BYTES)].to_vec();
        structure.resize(structure.len().max(RETURN_CODE.end), b'0');
        Response::new(frame::reply(&structure, self.code.into(), b"")).with_field("its_error", self.cause)
    }
}

impl From<ReplyCode> for Refused {
    fn from(code: ReplyCode) -> Self {
        Self::new(code, code.to_string())
    }
}

/// The address and port that `message` is for.
pub(crate) fn destination(message: &[u8], hosts: &Hosts, own_port: u16) -> Result<(String, u16), Refused> {
    if announced_length(message)? != Some(message.len()) || message.len() < REMOTE_SERVER.end {
        let cause = format!("the body has {} bytes; send the 299-byte structure, starting with 000299", message.len());
        return Err(Refused::new(ReplyCode::IllegalLength, cause));
    }
    if message.len() > STRUCTURE_BYTES {
        return Err(Refused::new(ReplyCode::BufferTooSmall, "the structure has room for 220 bytes of user data"));
    }
    if Purpose::of(code_at(message, TRANS_CODE))? != Purpose::Pathway {
        return Err(ReplyCode::NotDefined.into());
    }
    let text = |place: Range<usize>| String::from_utf8_lossy(unpadded(&message[place]));
    let (number, port) = (text(REMOTE_SERVER), text(PORT));
    let host = number.parse().ok().and_then(|number| hosts.get(number)).ok_or_else(|| {
        Refused::new(ReplyCode::NotInHostsFile, format!("the hosts file has no remote server {number:?}"))
    })?;
    let port = match port.parse() {
        _ if port.bytes().all(|byte| byte == b'0') => own_port,
        Ok(port) => port,
        Err(_) => return Err(Refused::new(ReplyCode::NoServer, format!("its_ip_port cannot be {port:?}"))),
    };
    Ok((host.address.clone(), port))
}

#[cfg(test)]
mod tests {
    use imip_client::its::{RemoteMessage, RemoteReply};
    use proptest::prelude::*;

    use super::*;

    fn route(message: &[u8]) -> Result<(String, u16), ReplyCode> {
        destination(message, &Hosts::parse(b"<127.0.0.7/007>").unwrap(), 3400).map_err(|refused| refused.code)
    }

    fn message(trans_code: u16, number: u16, port: Option<u16>) -> Vec<u8> {
        RemoteMessage { port, ..RemoteMessage::new(trans_code, number, "data") }.encode().unwrap().into()
    }

    #[test]
    fn the_port_is_the_messages_or_else_our_own() {
        assert_eq!(route(&message(1, 7, Some(81))), Ok(("127.0.0.7".into(), 81)));
        assert_eq!(route(&message(1, 7, None)), Ok(("127.0.0.7".into(), 3400)));
    }

    #[test]
    fn each_fault_has_its_code() {
        let with = |at: usize, bytes: &[u8]| {
            let mut message = message(1, 7, None);
            message[at..at + bytes.len()].copy_from_slice(bytes);
            message
        };
        for (message, code) in [
            (with(0, b"00x"), ReplyCode::LengthNotNumeric),
            (with(0, b"000298"), ReplyCode::IllegalLength),
            (Vec::new(), ReplyCode::IllegalLength),
            (with(6, b"x"), ReplyCode::CodeNotNumeric),
            (with(6, b"7018"), ReplyCode::NotDefined),
            ([with(0, b"000300"), vec![0]].concat(), ReplyCode::BufferTooSmall),
            (with(70, b"99999"), ReplyCode::NoServer),
            (with(76, b"008"), ReplyCode::NotInHostsFile),
        ] {
            assert_eq!(route(&message), Err(code));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_refusal_reaches_the_caller_whatever_it_sent(tail in prop::collection::vec(any::<u8>(), 0..400)) {
            for message in [tail.clone(), [format!("{:06}1234", tail.len() + 10).into_bytes(), tail].concat()] {
                let refused = destination(&message, &Hosts::default(), 3400).unwrap_err();
                let code = refused.code as u32;
                prop_assert_eq!(RemoteReply::from_response(refused.into_response(&message)).unwrap_err().code.0, code);
            }
        }
    }
}
