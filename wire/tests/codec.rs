//! The codec against every spelling, every split and arbitrary bytes.
#![allow(clippy::unwrap_used)]

use imip_wire::{Code, Decoder, Fault, FieldsBuilder, Kind, Limits, Message, Pattern, Ref, Request, Response};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

fn decode_in_pieces<'a>(limits: Limits, pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Result<Message, Fault>> {
    let (mut decoder, mut found) = (Decoder::new(limits), Vec::new());
    for mut piece in pieces {
        found.extend(std::iter::from_fn(|| decoder.decode(&mut piece)));
    }
    found
}

fn decode(bytes: &[u8]) -> Vec<Result<Message, Fault>> {
    decode_in_pieces(Limits::MID, [bytes])
}

fn written(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    bytes
}

fn request(fields: &str) -> Result<Request, Code> {
    let message = decode(format!("request . 1\n{fields}\n\n").as_bytes()).remove(0).unwrap();
    Request::from_message(&message).map_err(|failure| failure.code)
}

#[test]
fn every_spelling_is_read_and_one_is_written() {
    let found = decode(b"\r\n.\n request  .  007 \r\n Trace-ID :\t a:b \r\nBody-Length: 2\r\n . \r\n\n\nbusy 5 .\n\n");
    let rewritten: Vec<u8> = found.iter().flat_map(|message| written(message.as_ref().unwrap())).collect();
    assert_eq!(rewritten, b"request . 007\ntrace_id: a:b\nbody_length: 2\n\n\n\nbusy 5 .\n\n");
}

#[test]
fn a_fault_costs_one_message_and_its_body() {
    let lines: [&[u8]; 5] = [b"no colon", b"two words: x", b"a: \xff", b"a: b\0c", b"a: b\rc"];
    for line in lines {
        let found = decode(&[b"request . 4\n", line, b"\nbody_length: 3\n\n\n\nxbusy 1 .\n\n"].concat());
        let [Err(fault), Ok(next)] = &found[..] else { panic!("{found:?}") };
        assert_eq!((&fault.my_ref, fault.failure.code, fault.fatal), (&Some(Ref::Number(4)), Code::MALFORMED, false));
        assert_eq!(next.kind, Kind::Busy);
    }
}

#[test]
fn an_unreadable_length_loses_the_stream() {
    for length in ["-1", "", "1e3", "1\nbody-length: 2"] {
        let found = decode(format!("request . 4\nbody_length: {length}\n\nbusy 1 .\n\n").as_bytes());
        assert!(matches!(&found[..], [Err(fault)] if fault.fatal), "{found:?}");
    }
}

#[test]
fn limits_are_exact() {
    let text = b"request . 4\nbody_length: 2\n\nab";
    let code = |header_bytes, body_bytes| {
        let found = decode_in_pieces(Limits { header_bytes, body_bytes }, [&text[..]]).remove(0);
        found.err().map(|fault| (fault.failure.code, fault.my_ref))
    };
    let too_large = Some((Code::TOO_LARGE, Some(Ref::Number(4))));
    assert_eq!([code(28, 2), code(27, 2), code(28, 1)], [None, too_large.clone(), too_large]);
}

/// A decoder that looked again at what it has seen would take some 10^12 steps here, and never finish.
#[test]
fn parsing_stays_linear_when_input_trickles_in() {
    let limits = Limits { header_bytes: 4 << 20, body_bytes: 1 << 20 };
    let long_line = format!("a: {}\n", "x".repeat(1 << 20));
    let text = format!("request . 1\n{long_line}{}body_length: 1000000\n\n", "b: c\n".repeat(200_000));
    let bytes = [text.as_bytes(), &vec![b'\n'; 1_000_000]].concat();
    let found = decode_in_pieces(limits, bytes.chunks(1));
    assert!(written(found[0].as_ref().unwrap()) == bytes);
}

#[test]
fn equal_requests_have_equal_keys_however_they_are_spelled() {
    let plain = request("type: object\nidentifier: vic moeps F 1\nrequester: snc a b c\na: 1\nb: 2").unwrap();
    let other = "B: 2\nrequester_DCGL: snc a\tb c\nobject_DCMI: vic  moeps F 1\ntimeout: 0.5\nfrom: x/y\n\
                 traceparent: 00\nidempotent: yes\nimip_solo: yes\ntype: object\na: 1";
    assert_eq!(request(other).unwrap().key, plain.key);
    assert_ne!(request("type: object\nidentifier: vic moeps F 1\nrequester: snc a b c\na: 1").unwrap().key, plain.key);
    assert_eq!((plain.key.deployment(), plain.key.customer(), plain.key.server()), ("vic", Some("moeps"), None));
}

#[test]
fn an_incomplete_or_ambiguous_request_is_malformed() {
    for fields in ["type: a", "identifier: a", "type: a b\nidentifier: a", "type: a\nidentifier: a\nuser_DCL: b"] {
        assert_eq!(request(fields).unwrap_err(), Code::MALFORMED, "{fields}");
    }
    for timeout in ["-1", "NaN", "soon"] {
        assert!(request(&format!("type: a\nidentifier: a\ntimeout: {timeout}")).is_err());
    }
    assert_eq!(request("type: a\nidentifier: a\ntimeout: 1e99").unwrap().timeout, imip_wire::MAX_TIMEOUT);
}

#[test]
fn patterns_compare_whole_words_and_ignore_trailing_stars() {
    let key = request("type: object\nidentifier: vic moeps Forum 1036").unwrap().key;
    for (pattern, matches) in [
        (Pattern::from_key("Forum 1036 * * * *"), true),
        (Pattern::from_key("Forum"), true),
        (Pattern::from_key("Forum 103"), false),
        (Pattern::from_key("Forum 1036 snc"), false),
        (Pattern::new("*", "vic * * * * *", ""), true),
        (Pattern::new("*", "* * * * x", ""), false),
        (Pattern::new("user", "", ""), false),
        (Pattern::everything(), true),
    ] {
        assert_eq!(pattern.matches(&key), matches, "{pattern}");
    }
}

#[test]
fn a_value_cannot_break_out_of_its_line() {
    let message = Message::new(Kind::Error).with("message", "a\r\n\nrequest . 1");
    assert_eq!(decode(&written(&message)), [Ok(message)]);
    assert!(FieldsBuilder::default().try_push("a", "b\nc: d").is_err());
    assert!(FieldsBuilder::default().try_push("Body-Length", "1").is_err());
}

fn messages() -> impl Strategy<Value = Message> {
    let fields = prop::collection::vec(("[a-z_]{1,6}", "[ -~å]{0,12}"), 0..4);
    ("[a-z_]{1,8}", any::<u64>(), fields, prop::collection::vec(any::<u8>(), 0..40)).prop_map(
        |(kind, my, pairs, body)| {
            let mut fields = FieldsBuilder::default();
            pairs.iter().for_each(|(key, value)| fields.try_push(key, value).unwrap());
            Message::with_fields(Kind::from_word(&kind), fields.finish()).asking(my).with_body(body)
        },
    )
}

/// Bytes that are close enough to messages to get past the first line.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    let words = ["request . 1", "\n", "\r\n", ".", ":", " ", "body_length:", "3", "type:", "identifier:", "key:", "å"];
    let piece = prop_oneof![
        8 => prop::sample::select(words.to_vec()).prop_map(|word| word.as_bytes().to_vec()),
        1 => prop::collection::vec(any::<u8>(), 1..4),
    ];
    prop::collection::vec(piece, 0..60).prop_map(|pieces| pieces.concat())
}

/// A header made of lines that are right, nearly right and out of place.
fn near_request() -> impl Strategy<Value = String> {
    let lines = "requester: a b|server: s|a: 1|b: å|timeout: 29.9|timeout: 2|timeout: -1|timeout: 1.|timeout: |\
                 traceparent: 00|traceparent: \0|idempotent: yes|idempotent: maybe|wait: no|wait: 2|coalesce: no|\
                 replaces: v|body_length: 1|imip_solo: yes|from: x/y|identifier: c|.|Timeout: 1";
    let lines = prop::collection::vec(prop::sample::select(lines.split('|').collect::<Vec<_>>()), 0..4);
    (prop::sample::select(vec!["request", "get_or_fill"]), lines).prop_map(|(kind, lines)| {
        format!("{kind} . 7\ntype: a\nidentifier: b\n{}\nx", lines.iter().flat_map(|it| [it, "\n"]).collect::<String>())
    })
}

#[test]
fn what_the_clients_send_is_looked_up_without_decoding() {
    let key = "type: object\nidentifier: vic moeps Fåra 1\nlanguage: sv\n";
    for (kind, manner) in [("request", ""), ("request", "timeout: 29.9\n"), ("get_or_fill", "timeout: 5\nwait: no\n")] {
        let text = format!("{kind} . 12\n{key}{manner}\n");
        let peek = |length| Decoder::new(Limits::MID).peek_requests(&text.as_bytes()[..length]).next();
        assert!((0..text.len()).all(|length| peek(length).is_none()));
        let (request, mut answer) = (peek(text.len()).unwrap(), Vec::new());
        assert_eq!((request.lookup.key, request.length), (key.as_bytes(), text.len()));
        assert!(request.encode_answer(&Kind::Response, "a: b\n", b"xy", &mut answer));
        assert_eq!(answer, b"response 12 .\na: b\nbody_length: 2\n\nxy");
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn messages_survive_a_round_trip_split_at_every_byte(sent in prop::collection::vec(messages(), 1..4)) {
        let bytes: Vec<u8> = sent.iter().flat_map(written).collect();
        let expected: Vec<_> = sent.into_iter().map(Ok).collect();
        for split in 0..=bytes.len() {
            prop_assert_eq!(&decode_in_pieces(Limits::MID, [&bytes[..split], &bytes[split..]]), &expected);
        }
    }

    /// A cache holds only keys that decoding has given, so only those can be hit.
    #[test]
    fn a_request_that_can_hit_undecoded_means_the_same_when_decoded(text in near_request()) {
        let read = |bytes: &[u8]| Request::from_message(&decode(bytes).into_iter().next()?.ok()?).ok();
        let Some(unread) = Decoder::new(Limits::MID).peek_requests(text.as_bytes()).next() else { return Ok(()) };
        let first_line = text.split_inclusive('\n').next().unwrap().as_bytes();
        let stored = read(&[first_line, unread.lookup.key, b"\n"].concat());
        if stored.is_some_and(|stored| stored.key.lookup() == unread.lookup) {
            let decoded = read(text.as_bytes()).unwrap();
            prop_assert_eq!((decoded.lookup(), unread.length), (Some(unread.lookup), text.len() - 1));
            prop_assert_eq!(decoded.key.server(), None);
        }
    }

    #[test]
    fn one_wrong_byte_reads_alike_whole_and_in_pieces(sent in messages(), place in any::<usize>(), byte in prop::sample::select(b" \t\r\n.:-A0\x7f\xff".to_vec())) {
        let mut bytes = written(&sent);
        bytes.insert(place % bytes.len(), byte);
        prop_assert_eq!(decode(&bytes), decode_in_pieces(Limits::MID, bytes.chunks(1)));
    }

    #[test]
    fn arbitrary_bytes_never_panic_and_read_alike_however_they_are_split(bytes in noise(), piece in 1..9usize) {
        let limits = Limits { header_bytes: 90, body_bytes: 30 };
        let whole = decode_in_pieces(limits, [&bytes[..]]);
        prop_assert_eq!(&whole, &decode_in_pieces(limits, bytes.chunks(piece)));
        for message in whole.into_iter().flatten() {
            let _ = (Request::from_message(&message), Pattern::from_fields(&message.fields));
            Response::from_message(message);
        }
    }
}
