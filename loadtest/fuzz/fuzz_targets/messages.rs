//! The decoder finds the same however its input is split, and what is read can be written and read again unchanged.
#![no_main]

use std::fmt::Debug;

use imip_wire::commd::*;
use imip_wire::control::*;
use imip_wire::{Decoder, Failure, Fault, Kind, Limits, Loss, Message, Pattern, Request, Response, Typed};

/// Small, so that inputs fall on both sides of them.
const LIMITS: Limits = Limits { header_bytes: 512, body_bytes: 64 };

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let whole = decode(LIMITS, [input]);
    assert_eq!(whole, decode(LIMITS, input.chunks(1 + input.len() % 7)));
    for message in whole.into_iter().flatten() {
        assert_eq!(over_the_wire(&message), message);
        read_typed(message);
    }
});

fn decode<'a>(limits: Limits, pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Result<Message, Fault>> {
    let (mut decoder, mut found) = (Decoder::new(limits), Vec::new());
    for mut piece in pieces {
        found.extend(std::iter::from_fn(|| decoder.decode(&mut piece)));
    }
    found
}

fn over_the_wire(message: &Message) -> Message {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    let [read] = decode(Limits::DAEMON, [&bytes[..]]).try_into().unwrap();
    read.unwrap()
}

/// A refusal quotes what was wrong, and must be a sound message all the same.
fn accepted<T>(read: Result<T, Failure>) -> Option<T> {
    read.inspect_err(|failure| assert_eq!(over_the_wire(&failure.to_message()).kind, Kind::Error)).ok()
}

/// Compares what is written, since times are rounded on their first way out.
fn round_trip<T: Typed + Debug>(message: &Message) {
    if let Some(typed) = accepted(T::from_message(message)) {
        let written = typed.to_message();
        assert_eq!(T::from_message(&over_the_wire(&written)).unwrap().to_message(), written, "{typed:?}");
    }
}

fn read_typed(message: Message) {
    macro_rules! typed {
        ($($name:ident)*) => {
            match message.kind {
                $(Kind::$name => return round_trip::<$name>(&message),)*
                _ => {}
            }
        };
    }
    typed!(HelloMid HelloMux HelloHub Welcome Offer Busy Free Leaving Topology Reconnect);
    typed!(LeaseAsk LeaseGrant LeaseDenied CleanBegin CleanAck CleanEnd Cleaned);
    typed!(Roster Digest HubRecord AddServer UpdateServer RemoveServer GetStatus MoveServer Forget);
    typed!(Enroll Enrolled Leave SendMessage ReceiveMessage Delivery TakeMessage LastAckMessage LastAck AskCommproc);
    typed!(GetUniqueHostname UniqueHostname);
    match message.kind {
        Kind::Request => {
            let Some(request) = accepted(Request::from_message(&message)) else { return };
            let key = &request.key;
            let passed_on = over_the_wire(&request.to_message(request.timeout, &request.hop));
            assert_eq!(Request::from_message(&passed_on).unwrap().key, *key);
            assert!(Pattern::new(key.kind(), key.identifier(), key.requester().unwrap_or("")).matches(key));
        }
        Kind::CacheClean => {
            let Some(pattern) = accepted(Pattern::from_fields(&message.fields)) else { return };
            assert_eq!(Pattern::from_fields(&over_the_wire(&pattern.to_message()).fields).unwrap(), pattern);
            over_the_wire(&pattern.to_spec_message());
        }
        Kind::Response => drop(over_the_wire(&Response::from_message(message).into_hop_message())),
        Kind::Error => drop((Loss::of(&message), over_the_wire(&Failure::from_message(&message).to_message()))),
        _ => {}
    }
}
