//! Values as the body of a response. Text and bytes are stored as they are, and all else as JSON.

use std::any::Any;
use std::io;

use serde::de::DeserializeOwned;
use serde::de::value::BytesDeserializer;
use serde::{Serialize, de};
use serde_json::Value as Json;
use serde_json::ser::Formatter;

use crate::Response;

/// What a [`Cache`](super::Cache) can hold. It is implemented for every type that has these traits.
///
/// A hit inside the process returns a clone of the value that was decoded first. For a large value, `Arc<T>` makes that
/// cheap, with serde's feature `rc`.
pub trait Value: Serialize + DeserializeOwned + Clone + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Value for T {}

/// The response that holds a value, or the reason why there is none.
pub(super) fn encode<V: Value>(value: &V) -> Result<Response, String> {
    let (encoding, body) = match (value as &dyn Any).downcast_ref::<Vec<u8>>() {
        Some(bytes) => ("bytes", bytes.clone()),
        None => serialize(value).map_err(|error| error.to_string())?,
    };
    let response = Response::new(body).with_field("encoding", encoding);
    // JSON writes some values that it cannot read, such as a float that is not a number.
    decode::<V>(&response).map(|_| response)
}

fn serialize(value: &impl Serialize) -> serde_json::Result<(&'static str, Vec<u8>)> {
    let (mut body, mut is_bytes) = (Vec::new(), false);
    let formatter = RawBytes { is_nested: false, is_bytes: &mut is_bytes };
    value.serialize(&mut serde_json::Serializer::with_formatter(&mut body, formatter))?;
    Ok(match body.first() {
        _ if is_bytes => ("bytes", body),
        Some(b'"') => ("text", serde_json::from_slice::<String>(&body)?.into_bytes()),
        _ => ("json", body),
    })
}

pub(super) fn decode<V: Value>(response: &Response) -> Result<V, String> {
    let body = &response.body()[..];
    let decoded = match response.field("encoding").unwrap_or("bytes") {
        "json" => serde_json::from_slice(body),
        "text" => str::from_utf8(body).map_err(de::Error::custom).and_then(|text| V::deserialize(Json::from(text))),
        "bytes" => decode_bytes(body),
        other => Err(de::Error::custom(format_args!("its encoding is {other}"))),
    };
    decoded.map_err(|error| error.to_string())
}

fn decode_bytes<V: Value>(body: &[u8]) -> serde_json::Result<V> {
    // A `Vec<u8>` would be read one byte at a time.
    if let Ok(bytes) = (Box::new(body.to_vec()) as Box<dyn Any>).downcast() {
        return Ok(*bytes);
    }
    // Wrappers such as `Option` need the richer deserializer of JSON.
    V::deserialize(BytesDeserializer::<serde_json::Error>::new(body)).or_else(|_| V::deserialize(Json::from(body)))
}

/// Writes compact JSON, except that a value which is nothing but bytes is written raw.
struct RawBytes<'a> {
    is_nested: bool,
    is_bytes: &'a mut bool,
}

impl Formatter for RawBytes<'_> {
    fn begin_array<W: ?Sized + io::Write>(&mut self, writer: &mut W) -> io::Result<()> {
        self.is_nested = true;
        writer.write_all(b"[")
    }

    fn begin_object<W: ?Sized + io::Write>(&mut self, writer: &mut W) -> io::Result<()> {
        self.is_nested = true;
        writer.write_all(b"{")
    }

    fn write_byte_array<W: ?Sized + io::Write>(&mut self, writer: &mut W, bytes: &[u8]) -> io::Result<()> {
        *self.is_bytes = !self.is_nested;
        if self.is_nested { Ok(serde_json::to_writer(writer, bytes)?) } else { writer.write_all(bytes) }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::ffi::CString;

    use super::*;

    fn stored<V: Value + PartialEq + std::fmt::Debug>(value: V) -> String {
        let response = encode(&value).unwrap();
        assert_eq!(decode::<V>(&response).unwrap(), value);
        format!("{} {}", response.field("encoding").unwrap(), response.body().escape_ascii())
    }

    #[test]
    fn text_and_bytes_are_stored_as_such_and_all_else_as_json() {
        assert_eq!(stored(String::from("\u{feff}a\r\n")), r"text \xef\xbb\xbfa\r\n");
        assert_eq!(stored(Some(String::from("null"))), "text null");
        assert_eq!(stored(None::<String>), "json null");
        assert_eq!(stored(String::new()), "text ");
        assert_eq!(stored(vec![b'[', 255]), r"bytes [\xff");
        assert_eq!(stored(CString::from(c"ab")), "bytes ab");
        assert_eq!(stored(Some(CString::from(c"ab"))), "bytes ab");
        assert_eq!(stored(vec![CString::from(c"ab")]), "json [[97,98]]");
        assert_eq!(stored((1, true, u128::MAX)), format!("json [1,true,{}]", u128::MAX));
    }

    #[test]
    fn a_float_comes_back_to_the_last_bit() {
        let mut random = fastrand::Rng::with_seed(1);
        (0..1000).for_each(|_| drop(stored(random.f64() * 1e5)));
    }

    #[test]
    fn what_would_not_come_back_is_refused() {
        assert!(encode(&f64::NAN).is_err());
        assert!(encode(&BTreeMap::from([((1, 2), 3)])).is_err());
        assert!(decode::<u32>(&encode(&String::from("7")).unwrap()).is_err());
        assert!(decode::<u32>(&Response::new("7").with_field("encoding", "pickle")).is_err());
    }
}
