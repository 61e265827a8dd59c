//! The decoder finds the same however its input is split, and what is read can be written and read again unchanged.
#![no_main]

use std::fmt::Debug;

use imip_wire::commd::*;
use imip_wire::control::*;
use imip_wire::{Decoder, Failure, Fault, Kind, Limits, Loss, Message, Pattern, Request, Response, Subject, Typed};

/// Small, so that inputs fall on both sides of them.
const LIMITS: Limits = Limits { header_bytes: 512, body_bytes: 64 };

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let whole = decode(LIMITS, [input]);
    assert_eq!(whole, decode(LIMITS, input.chunks(1 + input.len() % 7)));
    check_undecoded(input);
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

/// If the bytes that a mux looks up without decoding are a key that it could hold, they are this request's key.
fn check_undecoded(input: &[u8]) {
    let Some(unread) = Decoder::new(LIMITS).peek_requests(input).next() else { return };
    let read = |bytes: &[u8]| Request::from_message(&decode(LIMITS, [bytes]).into_iter().next()?.ok()?).ok();
    let first_line = input.split_inclusive(|byte| *byte == b'\n').next().unwrap();
    if read(&[first_line, unread.lookup.key, b"\n"].concat()).is_some_and(|it| it.key.lookup() == unread.lookup) {
        assert_eq!(read(&input[..unread.length]).unwrap().lookup(), Some(unread.lookup));
    }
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
    typed!(AnnounceClean CacheSummary Hits);
    typed!(Roster Digest HubRecord AddServer UpdateServer RemoveServer GetStatus MoveServer Forget);
    typed!(Enroll Enrolled Leave SendMessage ReceiveMessage Delivery TakeMessage LastAckMessage LastAck AskCommproc);
    typed!(GetUniqueHostname UniqueHostname);
    match message.kind {
        Kind::Request | Kind::GetOrFill => {
            let Some(request) = accepted(Request::from_message(&message)) else { return };
            let key = &request.key;
            let passed_on = over_the_wire(&request.to_message(request.timeout, &request.hop));
            let read = Request::from_message(&passed_on).unwrap();
            assert_eq!((&read.key, &read.fill, read.is_repeatable()), (key, &request.fill, request.is_repeatable()));
            assert!(Pattern::new(key.kind(), key.identifier(), key.requester().unwrap_or("")).matches(key));
        }
        Kind::CacheClean | Kind::SettleClean => {
            accepted(Pattern::from_fields(&message.fields)).iter().for_each(check_pattern);
        }
        Kind::Response => check_response(message),
        Kind::Error => {
            drop((Loss::of(&message), over_the_wire(&Failure::from_message(&message).to_message())));
            check_response(message);
        }
        _ => {}
    }
}

/// The next daemon sees the same tags and times, so it cleans and expires its copy as this one does.
fn check_response(message: Message) {
    let response = Response::from_message(message);
    let next = Response::from_message(over_the_wire(&response.clone().into_hop_message()));
    assert!(next.tags().eq(response.tags()));
    assert_eq!(
        (next.code, next.cache_until, next.is_fenced),
        (response.code, response.cache_until, response.is_fenced)
    );
}

/// A clean's readings reach every node in one round, and a node that knows no such rounds cleans at least as much.
fn check_pattern(pattern: &Pattern) {
    assert_eq!(Pattern::from_fields(&over_the_wire(&pattern.to_message()).fields).as_ref(), Ok(pattern));
    over_the_wire(&pattern.to_spec_message());
    let readings = pattern.readings();
    assert!(readings.len() <= 32 && readings[0] == *pattern, "{readings:?}");
    let round = RoundId { boot: 1, serial: 1 };
    let begin = CleanBegin { round, patterns: readings.into(), life: Default::default(), missing: Vec::new() };
    let mut sent = over_the_wire(&begin.to_message());
    assert_eq!(CleanBegin::from_message(&sent).as_ref(), Ok(&begin));
    sent.fields = sent.fields.without(|key| ["clean", "tags"].contains(&key));
    let cover = &CleanBegin::from_message(&sent).unwrap().patterns[0];
    for reading in begin.patterns.iter() {
        let identifier = reading.identifier().map(|word| word.unwrap_or("any")).collect::<Vec<_>>().join(" ");
        let requester = reading.requester().map(|word| word.unwrap_or("any")).collect::<Vec<_>>().join(" ");
        let (kind, answer) =
            (reading.kind().unwrap_or("any"), &format!("tags: {}\n", reading.tags().next().unwrap_or("")));
        let subject = Subject { kind, identifier: &identifier, requester: &requester, answer };
        assert!(reading.matches_subject(&subject) && cover.matches_subject(&subject), "{reading} under {cover}");
    }
}
