//! Any two keys or tags get two words, which a clean matches exactly. Any stored value is refused, or read as a value that
//! survives being stored again.
//!
//! The input's first line is a value's encoding and the rest its body. The two also serve as the tags.
#![no_main]

#[allow(unreachable_pub, reason = "the client exports what is public in it")]
#[path = "../../../wire/client/src/cache/value.rs"]
mod value;

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fmt::Debug;

use imip_client::{Response, word};
use imip_wire::{Pattern, Subject};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (first, rest) = input.split_at(input.iter().position(|byte| *byte == b'\n').unwrap_or(0));
    let rest = rest.strip_prefix(b"\n").unwrap_or(rest);
    check_tags(first, rest);
    // A tag must not be taken for the one that it is the encoding of.
    check_tags(rest, word(rest).as_bytes());

    let stored = Response::new(rest.to_vec()).with_field("encoding", String::from_utf8_lossy(first));
    check_value::<Vec<u8>>(&stored);
    check_value::<Option<String>>(&stored);
    check_value::<Option<CString>>(&stored);
    check_value::<(i128, f64, char)>(&stored);
    check_value::<BTreeMap<String, Vec<Option<f32>>>>(&stored);
    check_value::<serde_json::Value>(&stored);
});

fn check_tags(cleaned: &[u8], stored: &[u8]) {
    let word = word(cleaned);
    assert!((1..=200).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_graphic()), "{word}");
    let clean = Pattern::from_fields(&Pattern::everything().with_tag_words([word]).to_message().fields).unwrap();
    let answer = format!("tags: {}\n", Response::default().with_tags([stored]).field("tags").unwrap());
    let subject = Subject { kind: "cache", identifier: "vic a", requester: "", answer: &answer };
    assert_eq!(clean.readings().iter().any(|reading| reading.matches_subject(&subject)), cleaned == stored);
}

fn check_value<V: value::Value + PartialEq + Debug>(stored: &Response) {
    if let Ok(read) = value::decode::<V>(stored) {
        assert_eq!(value::decode::<V>(&value::encode(&read).unwrap()).unwrap(), read);
    }
}
