//! Declares a message as a struct whose members are its fields.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use crate::failure::excerpt;
use crate::time::Seconds;
use crate::{Address, Code, Failure, FieldsBuilder, Message, Name, NodeId, ServerId, WallTime};

/// A message whose fields have types.
pub trait Typed: Sized {
    /// Reads the fields, ignoring any that it does not know. Fails with code 2.
    fn from_message(message: &Message) -> Result<Self, Failure>;

    /// The message, as yet without references.
    fn to_message(&self) -> Message;
}

/// What a field can hold. `Option`, `Vec` and `bool` may be absent.
pub trait Value: Sized {
    /// Reads the field `key`, whose text is `None` when it is absent.
    fn read(key: &str, text: Option<&str>) -> Result<Self, Failure>;

    /// Adds the field, unless it is to be absent.
    fn write(&self, key: &'static str, fields: &mut FieldsBuilder);
}

/// A value that is spelled by its `FromStr` and `Display`.
pub trait Spelled: FromStr<Err: Display> + Display {}

impl Spelled for u16 {}
impl Spelled for u32 {}
impl Spelled for u64 {}
impl Spelled for String {}
impl Spelled for Address {}
impl Spelled for Name {}
impl Spelled for NodeId {}
impl Spelled for ServerId {}
impl Spelled for WallTime {}
impl Spelled for Seconds {}

impl<T: Spelled> Value for T {
    fn read(key: &str, text: Option<&str>) -> Result<Self, Failure> {
        let text = text.ok_or_else(|| Code::MALFORMED.because(format!("the field {key} is missing")))?;
        text.parse().map_err(|error| Code::MALFORMED.because(format!("{key} cannot be {:?}: {error}", excerpt(text))))
    }

    fn write(&self, key: &'static str, fields: &mut FieldsBuilder) {
        fields.push(key, self);
    }
}

impl Value for Duration {
    fn read(key: &str, text: Option<&str>) -> Result<Self, Failure> {
        Seconds::read(key, text).map(|Seconds(duration)| duration)
    }

    fn write(&self, key: &'static str, fields: &mut FieldsBuilder) {
        fields.push(key, Seconds(*self));
    }
}

impl Value for bool {
    fn read(key: &str, text: Option<&str>) -> Result<Self, Failure> {
        let Some(text) = text else { return Ok(false) };
        match text.to_ascii_lowercase().as_str() {
            "yes" | "true" | "1" => Ok(true),
            "no" | "false" | "0" | "" => Ok(false),
            _ => Err(Code::MALFORMED.because(format!("{key} is yes or no, not {:?}", excerpt(text)))),
        }
    }

    fn write(&self, key: &'static str, fields: &mut FieldsBuilder) {
        if *self {
            fields.push(key, "yes");
        }
    }
}

impl<T: Value> Value for Option<T> {
    fn read(key: &str, text: Option<&str>) -> Result<Self, Failure> {
        text.map(|text| T::read(key, Some(text))).transpose()
    }

    fn write(&self, key: &'static str, fields: &mut FieldsBuilder) {
        if let Some(value) = self {
            value.write(key, fields);
        }
    }
}

impl<T: Spelled> Value for Vec<T> {
    fn read(key: &str, text: Option<&str>) -> Result<Self, Failure> {
        text.unwrap_or("").split_ascii_whitespace().map(|word| T::read(key, Some(word))).collect()
    }

    fn write(&self, key: &'static str, fields: &mut FieldsBuilder) {
        if !self.is_empty() {
            fields.push(key, Words(self));
        }
    }
}

/// Shows a list with one space between its items.
pub struct Words<'a, T>(pub &'a [T]);

impl<T: Display> Display for Words<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, word)| write!(f, "{}{word}", if index == 0 { "" } else { " " }))
    }
}

/// One word of the form `KEY=VALUE`, split at its last `=`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pair<K, V>(pub K, pub V);

impl<K: Spelled, V: Spelled> Spelled for Pair<K, V> {}

impl<K: Spelled, V: Spelled> FromStr for Pair<K, V> {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        let (key, value) = word.rsplit_once('=').ok_or("expected KEY=VALUE")?;
        Ok(Self(key.parse().map_err(|e: K::Err| e.to_string())?, value.parse().map_err(|e: V::Err| e.to_string())?))
    }
}

impl<K: Display, V: Display> Display for Pair<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.0, self.1)
    }
}

/// Declares [`Typed`] messages. A struct has the name of its [`crate::Kind`], and a member that of its field.
macro_rules! messages {
    ($($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty,)+ })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)+
        }

        impl $crate::Typed for $name {
            fn from_message(message: &$crate::Message) -> Result<Self, $crate::Failure> {
                let read = |key| message.fields.get(key);
                Ok(Self { $($field: $crate::typed::Value::read(stringify!($field), read(stringify!($field)))?,)+ })
            }

            fn to_message(&self) -> $crate::Message {
                let mut fields = $crate::FieldsBuilder::default();
                $($crate::typed::Value::write(&self.$field, stringify!($field), &mut fields);)+
                $crate::Message::with_fields($crate::Kind::$name, fields.finish())
            }
        }
    )*};
}
pub(crate) use messages;

/// Declares an enum whose variants are spelled as single words, in messages and in JSON alike.
macro_rules! word_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name {
            $($(#[$variant_meta])* #[serde(rename = $word)] $variant,)+
        }

        impl $name {
            /// Every variant, in order.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The word on the wire, which also serves as a metric's label.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = &'static str;

            fn from_str(word: &str) -> Result<Self, Self::Err> {
                Self::ALL.iter().copied().find(|known| known.as_str() == word).ok_or(concat!("expected one of", $(" ", $word),+))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl $crate::typed::Spelled for $name {}
    };
}
pub(crate) use word_enum;
