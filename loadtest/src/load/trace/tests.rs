use super::*;

fn reads(file: impl AsRef<[u8]>) -> Result<Vec<(u64, usize)>> {
    Ok(parse(file.as_ref(), 300, usize::MAX)?.iter().map(|object| (object.key, object.bytes)).collect())
}

#[test]
fn every_way_of_saving_a_text_trace_reads_alike() {
    let windows = "\u{FEFF}/blå 10\r\n/b\r\n/blå\r\n";
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [
        "/blå 10\n/b\n/blå".as_bytes(),
        windows.as_bytes(),
        &utf16,
        &utf16[2..],
        b"# July\n\n  \"a b\"\t10 \n/a,c\n\"a b\"\n",
        b"size,time,key\n10,1,\"a,b\"\n,2,a\n10,3,\"a,b\"\n",
        b"size\tkey\n10\ta b\n\tc\n\ta b\n",
        b"Key,Size\n\"a b\",\"10\"\nc,\n,\na b,10,\n",
        b"a;10\nb;\na\n",
    ] {
        assert_eq!(reads(file).unwrap(), [(0, 10), (1, 300), (0, 10)], "{}", file.escape_ascii());
    }
}

#[test]
fn keys_that_look_like_numbers_stay_text() {
    assert_eq!(reads("7\n007\n7\n").unwrap(), [(0, 300), (1, 300), (0, 300)]);
    assert_eq!(reads("key\n1,2\n1,3\n1,2\n").unwrap(), [(0, 300), (1, 300), (0, 300)]);
}

#[test]
fn binary_keys_are_big_endian_whatever_text_they_resemble() {
    for keys in [[0, 1, 0], [0x41_0042, 0x43_0044, 0x45_0046], [10, 35, u32::MAX]] {
        let file = keys.map(u32::to_be_bytes).concat();
        assert_eq!(reads(file).unwrap(), keys.map(|key| (key.into(), 300)));
    }
}

#[test]
fn only_the_first_reads_are_taken() {
    for file in [&b"a\nb\nc not-read\n"[..], &[0; 12]] {
        assert_eq!(parse(file, 1, 2).unwrap().len(), 2);
    }
}

#[test]
fn a_trace_that_cannot_be_read_is_refused_with_the_cause() {
    for (file, cause) in [
        (&b"a 1\n\nb 1.5\n"[..], "line 3: \"1.5\" is not a size"),
        (b"a 16777217\n", "line 1"),
        (b"GET /a 12\n", "line 1: it has 3 fields"),
        (b"1,a,10\n2,a,10\n", "a heading that names all its columns"),
        (b"size,key\n10,\n", "line 2: it has no key"),
        (b"a\nbl\xE5\n\n\n", "line 2 is neither UTF-8"),
        (b"\0\0\0\x01\0", "cut short"),
        (b"# nothing\n", "no reads"),
        (b"", "no reads"),
    ] {
        let error = format!("{:#}", reads(file).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}
