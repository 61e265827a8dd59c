//! The ITS parser finds the same however its input is split, keeps one message at most, and replies in whole messages.
#![no_main]

use imip_its::frame::{Fault, Frame, Parser};

const MAX_BYTES: usize = 64;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let whole = parse([input]);
    assert_eq!(whole, parse(input.chunks(1 + input.len() % 7)));
    for found in whole {
        let reply = found.map_or_else(|fault| fault.reply, |frame| frame.reply(frame.function(), &frame.data()));
        assert!(reply.starts_with(format!("{:06}", reply.len()).as_bytes()), "{reply:?}");
    }
});

fn parse<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Result<Frame, Fault>> {
    let (mut parser, mut found) = (Parser::new(MAX_BYTES), Vec::new());
    for piece in pieces {
        parser.push(piece);
        found.extend(std::iter::from_fn(|| parser.pop()));
        assert!(parser.buffered_bytes() < MAX_BYTES);
    }
    found
}
