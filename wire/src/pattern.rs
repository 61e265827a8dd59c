//! Which cached objects a clean drops.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Code, Failure, Fields, FieldsBuilder, Key, Kind, Message};

const ANY: &str = "*";

/// The requests that a `cache_clean` matches. Words are compared whole, `*` is any one word, and stars at the end
/// match any words or none.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pattern {
    #[serde(rename = "type")]
    kind: Arc<str>,
    /// Words with one space between them and no star at the end; `requester` likewise.
    identifier: Arc<str>,
    requester: Arc<str>,
}

impl Pattern {
    /// The pattern with these three fields. An empty identifier or requester matches any.
    pub fn new(kind: &str, identifier: &str, requester: &str) -> Self {
        Self { kind: kind.trim_ascii().into(), identifier: significant(identifier), requester: significant(requester) }
    }

    /// The pattern that matches every request.
    pub fn everything() -> Self {
        Self::new(ANY, "", "")
    }

    /// The short form, `key: MODULE INSTANCE REQUESTER...`, which matches objects of any deployment and customer.
    pub fn from_key(key: &str) -> Self {
        let words: Vec<&str> = key.split_ascii_whitespace().collect();
        let (object, requester) = words.split_at(words.len().min(2));
        Self::new("object", &format!("* * {}", object.join(" ")), &requester.join(" "))
    }

    /// Reads the fields of a `cache_clean`.
    pub fn from_fields(fields: &Fields) -> Result<Self, Failure> {
        let [mut key, mut kind, mut identifier, mut requester] = [None; 4];
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_empty()) {
            let slot = match name {
                "key" => &mut key,
                "type" => &mut kind,
                "identifier" | "object_dcmi" | "user_dcl" | "acl_dc" => &mut identifier,
                "requester" | "requester_dcgl" => &mut requester,
                _ => continue,
            };
            if slot.replace(value).is_some_and(|earlier| earlier != value) {
                return Err(Code::MALFORMED.because(format!("{name} is given twice; send one clean for each pattern")));
            }
        }
        let problem = match (key, kind) {
            (Some(key), None) if identifier.or(requester).is_none() => return Ok(Self::from_key(key)),
            (None, Some(kind)) if !kind.contains([' ', '\t']) => {
                return Ok(Self::new(kind, identifier.unwrap_or(""), requester.unwrap_or("")));
            }
            (None, Some(_)) => "a clean's type is one word, or * for all",
            (Some(_), _) => "a clean has either a key, or a type with identifier and requester; not both",
            (None, None) => "a clean needs a key or a type; type: * cleans everything",
        };
        Err(Code::MALFORMED.because(problem))
    }

    /// Adds the pattern's fields.
    pub fn write(&self, fields: &mut FieldsBuilder) {
        for (key, words) in [("type", &self.kind), ("identifier", &self.identifier), ("requester", &self.requester)] {
            if !words.is_empty() {
                fields.push(key, words);
            }
        }
    }

    /// The `cache_clean`, as yet without a my-ref.
    pub fn to_message(&self) -> Message {
        let mut fields = FieldsBuilder::default();
        self.write(&mut fields);
        Message::with_fields(Kind::CacheClean, fields.finish())
    }

    /// The `cache_clean` for a mux that may understand nothing but `key`. It gets the narrowest key that covers the
    /// pattern's objects, and the long form too where the two differ.
    pub fn to_spec_message(&self) -> Message {
        let padded = |words: &str, skip: usize, length: usize| {
            let mut words: Vec<&str> = words.split_ascii_whitespace().skip(skip).take(length).collect();
            words.resize(length, ANY);
            words.join(" ")
        };
        let key = format!("{} {}", padded(&self.identifier, 2, 2), padded(&self.requester, 0, 4));
        let message = if Self::from_key(&key) == *self { Message::new(Kind::CacheClean) } else { self.to_message() };
        message.with("key", key)
    }

    /// The type that it names, unless it matches any.
    pub fn kind(&self) -> Option<&str> {
        Some(&*self.kind).filter(|kind| *kind != ANY)
    }

    /// The identifier's words up to the last that is not a star; `None` stands for a star.
    pub fn identifier(&self) -> impl Iterator<Item = Option<&str>> {
        words(&self.identifier)
    }

    /// The requester's words, likewise.
    pub fn requester(&self) -> impl Iterator<Item = Option<&str>> {
        words(&self.requester)
    }

    /// Whether a request with this key is matched.
    pub fn matches(&self, key: &Key) -> bool {
        self.kind().is_none_or(|kind| kind == key.kind())
            && words_match(&self.identifier, key.identifier())
            && words_match(&self.requester, key.requester().unwrap_or(""))
    }

    /// The memory that its text holds.
    pub fn bytes(&self) -> usize {
        self.kind.len() + self.identifier.len() + self.requester.len()
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.kind)?;
        if !self.identifier.is_empty() {
            write!(f, " {}", self.identifier)?;
        }
        if !self.requester.is_empty() {
            write!(f, " for {}", self.requester)?;
        }
        Ok(())
    }
}

fn significant(text: &str) -> Arc<str> {
    let mut words: Vec<&str> = text.split_ascii_whitespace().collect();
    while words.pop_if(|word| *word == ANY).is_some() {}
    words.join(" ").into()
}

fn words(text: &str) -> impl Iterator<Item = Option<&str>> {
    text.split_ascii_whitespace().map(|word| (word != ANY).then_some(word))
}

fn words_match(pattern: &str, text: &str) -> bool {
    let mut text = text.split_ascii_whitespace();
    words(pattern).all(|wanted| text.next().is_some_and(|word| wanted.is_none_or(|wanted| wanted == word)))
}
