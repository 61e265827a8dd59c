//! The frame parser.
#![cfg(test)]

use imip_client::its::ReplyCode;
use imip_its::frame::{Fault, Frame, MAX_BYTES, Parser, Purpose};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn parse<'a>(max_bytes: usize, pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Result<Frame, Fault>> {
    let (mut parser, mut found) = (Parser::new(max_bytes), Vec::new());
    for piece in pieces {
        parser.push(piece);
        found.extend(std::iter::from_fn(|| parser.pop()));
        assert!(parser.buffered_bytes() < max_bytes.max(38), "it keeps more than one message");
    }
    found
}

fn with_length(rest: &[u8]) -> Vec<u8> {
    [format!("{:06}", rest.len() + 6).as_bytes(), rest].concat()
}

#[test]
fn each_fault_gets_its_reply_and_only_a_bad_length_is_fatal() {
    for (sent, reply, goes_on) in [
        ("00x018701800003011", "000018000060000000", false),
        ("    18701800003011", "000018000060000000", false),
        ("000003701800003011", "000018000060020000", false),
        ("0000167018000030", "000018701860023000", false),
        ("000018123400003011", "000018123460023011", false),
        ("00001870x800003011", "00001870x860043011", true),
        ("00001470000000", "000018700060080000", true),
        ("000020701600003011ab", "000018701660083011", true),
        ("000041701800003011twenty-three more bytes", "000018701860143011", true),
        ("00004112340000$pwy    my-svr          abc", "00003812346014$pwy    my-svr          ", true),
    ] {
        let found = parse(40, [sent.as_bytes(), b"000018701200000000"]);
        let fault = found[0].clone().unwrap_err();
        assert_eq!((fault.reply.as_ref(), fault.is_fatal()), (reply.as_bytes(), !goes_on), "{sent}");
        let next: Vec<_> = found[1..].iter().map(|frame| frame.as_ref().unwrap().purpose()).collect();
        assert_eq!(next, if goes_on { vec![Purpose::Ready] } else { vec![] }, "{sent}");
    }
}

#[test]
fn a_stranger_is_refused_at_its_first_byte() {
    assert_eq!(parse(MAX_BYTES, [&b"G"[..]])[0].clone().unwrap_err().code, ReplyCode::LengthNotNumeric);
}

#[test]
fn a_reply_that_six_digits_cannot_announce_is_6014() {
    let frame = parse(MAX_BYTES, [&b"000018701800003011"[..]]).remove(0).unwrap();
    assert_eq!(frame.reply(ReplyCode::NoServer, &vec![0; MAX_BYTES - 18]).len(), MAX_BYTES);
    assert_eq!(frame.reply(ReplyCode::NoServer, &vec![0; MAX_BYTES - 17]), "000018701860143011");
}

fn valid() -> impl Strategy<Value = Vec<u8>> {
    let bytes = |least| prop::collection::vec(any::<u8>(), least..80);
    prop_oneof![("701[028]", bytes(8)), ("[0-689][0-9]{3}|7001|7011", bytes(28))]
        .prop_map(|(code, rest)| with_length(&[code.as_bytes(), &rest].concat()))
}

fn hostile() -> impl Strategy<Value = Vec<u8>> {
    let part = prop_oneof![
        4 => valid(),
        4 => "70[01][0-9x][ -~]{0,60}".prop_map(|rest| with_length(rest.as_bytes())),
        1 => "0000[0-9]{2}[0-9]{0,20}".prop_map(String::into_bytes),
        1 => prop::collection::vec(any::<u8>(), 0..20),
    ];
    prop::collection::vec(part, 0..8).prop_map(|parts| parts.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn valid_messages_come_out_byte_for_byte(sent in prop::collection::vec(valid(), 0..8), step in 1..100usize) {
        let found = parse(MAX_BYTES, sent.concat().chunks(step));
        prop_assert_eq!(found.into_iter().map(|frame| frame.unwrap().bytes().to_vec()).collect::<Vec<_>>(), sent);
    }

    #[test]
    fn where_the_input_is_split_makes_no_difference(input in hostile(), max_bytes in 18..100usize) {
        let whole = parse(max_bytes, [&input[..]]);
        prop_assert_eq!(&parse(max_bytes, input.chunks(1)), &whole);
        for at in 0..input.len() {
            prop_assert_eq!(&parse(max_bytes, [&input[..at], &input[at..]]), &whole);
        }
    }

    #[test]
    fn every_reply_is_well_formed_and_nothing_follows_a_fatal_one(input in hostile()) {
        let found = parse(60, [&input[..]]);
        for (index, fault) in found.iter().enumerate().filter_map(|(index, it)| Some((index, it.as_ref().err()?))) {
            prop_assert_eq!(&fault.reply, &with_length(&fault.reply[6..]));
            prop_assert_eq!(fault.reply.slice(10..14), (fault.code as u16).to_string());
            prop_assert!(!fault.is_fatal() || index == found.len() - 1);
        }
    }
}
