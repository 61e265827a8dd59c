//! Which cached objects a clean drops.

mod readings;
mod widening;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::typed::Words;
use crate::{Code, Failure, Fields, FieldsBuilder, Key, Kind, Message, excerpt};

const ANY: &str = "*";

/// The fields that narrow a clean. If a misspelt one were ignored, the clean would drop far more than was meant.
const NARROWING_FIELDS: [&str; 4] = ["identifier", "requester", "tags", "key"];

/// The other names of `identifier` and `requester`.
const SYNONYMS: [&str; 4] = ["object_dcmi", "user_dcl", "acl_dc", "requester_dcgl"];

/// The requests that a `cache_clean` matches. Words are compared whole, `*` is any one word, and stars at the end
/// match any words or none. With tags, it matches only the answers that carry one of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pattern {
    #[serde(rename = "type")]
    kind: Arc<str>,
    /// Words with one space between them and no star at the end; `requester` likewise.
    identifier: Arc<str>,
    requester: Arc<str>,
    /// Sorted, without repeats. A release that does not know this field ignores it, and so cleans more.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    tags: Arc<[Box<str>]>,
}

/// What a pattern is compared with: a request's key, and the fields of its answer.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    /// The request's type.
    pub kind: &'a str,
    /// Its identifier.
    pub identifier: &'a str,
    /// Its requester; empty if it has none.
    pub requester: &'a str,
    /// The answer's header lines; empty while there is no answer yet.
    pub answer: &'a str,
}

impl<'a> Subject<'a> {
    /// The answer's tags.
    pub fn tags(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        crate::response::tags_in(self.answer)
    }
}

impl Pattern {
    /// The pattern with these three fields. An empty identifier or requester matches any.
    pub fn new(kind: &str, identifier: &str, requester: &str) -> Self {
        let (identifier, requester) = (significant(identifier), significant(requester));
        Self { kind: kind.trim_ascii().into(), identifier, requester, tags: Arc::default() }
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

    /// Narrows the pattern to the answers that carry any of these tags, each of which is one word as it stands in a
    /// header. They replace its earlier tags, and with none it is not narrowed at all.
    #[must_use]
    pub fn with_tag_words<T: AsRef<str>>(self, tags: impl IntoIterator<Item = T>) -> Self {
        let mut words: Vec<Box<str>> = Vec::new();
        tags.into_iter().for_each(|tag| words.extend(tag.as_ref().split_ascii_whitespace().map(Into::into)));
        words.sort_unstable();
        words.dedup();
        Self { tags: words.into(), ..self }
    }

    /// Reads the fields of a `cache_clean`, and refuses those that look like a slip of the pen.
    pub fn from_fields(fields: &Fields) -> Result<Self, Failure> {
        if let Some((name, meant)) = fields.iter().find_map(|(name, _)| Some((name, near_miss(name)?))) {
            let name = excerpt(name);
            return Err(Code::MALFORMED.because(format!("a clean has no field {name}; did you mean {meant}?")));
        }
        let pattern = Self::read(fields)?;
        match pattern.tags.iter().find(|tag| tag.contains('*')) {
            Some(tag) => Err(Code::MALFORMED.because(format!(
                "the tag {:?} has a star, but tags have no wildcards; name each tag, and write a real star as %2A",
                excerpt(tag)
            ))),
            None => Ok(pattern),
        }
    }

    /// Reads a pattern that another daemon has written among fields of its own.
    pub(crate) fn read(fields: &Fields) -> Result<Self, Failure> {
        let [mut key, mut kind, mut identifier, mut requester] = [None; 4];
        let mut tags = Vec::new();
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_empty()) {
            let slot = match name {
                "key" => &mut key,
                "type" => &mut kind,
                "identifier" | "object_dcmi" | "user_dcl" | "acl_dc" => &mut identifier,
                "requester" | "requester_dcgl" => &mut requester,
                "tags" => {
                    tags.push(value);
                    continue;
                }
                _ => continue,
            };
            if slot.replace(value).is_some_and(|earlier| earlier != value) {
                return Err(Code::MALFORMED.because(format!("{name} is given twice; send one clean for each pattern")));
            }
        }
        let kind = kind.or((key.is_none() && !tags.is_empty()).then_some(ANY));
        let problem = match (key, kind) {
            (Some(key), None) if identifier.or(requester).is_none() => {
                return Ok(Self::from_key(key).with_tag_words(tags));
            }
            (None, Some(kind)) if !kind.contains([' ', '\t']) => {
                return Ok(Self::new(kind, identifier.unwrap_or(""), requester.unwrap_or("")).with_tag_words(tags));
            }
            (None, Some(_)) => "a clean's type is one word, or * for all",
            (Some(_), _) => "a clean has either a key, or a type with identifier and requester; not both",
            (None, None) => "a clean needs a key, a type or tags; type: * cleans everything",
        };
        Err(Code::MALFORMED.because(problem))
    }

    /// Adds the pattern's fields. There is always a `type`, so that a node which knows no tags can read them.
    pub fn write(&self, fields: &mut FieldsBuilder) {
        for (key, words) in [("type", &self.kind), ("identifier", &self.identifier), ("requester", &self.requester)] {
            if !words.is_empty() {
                fields.push(key, words);
            }
        }
        if !self.tags.is_empty() {
            fields.push("tags", Words(&self.tags));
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

    /// Its tags, as they stand in a header.
    pub fn tags(&self) -> impl ExactSizeIterator<Item = &str> {
        self.tags.iter().map(|tag| &**tag)
    }

    /// Whether a request with this key is matched, provided that its answer has one of the pattern's tags.
    pub fn matches(&self, key: &Key) -> bool {
        self.matches_words(&key.subject(""))
    }

    /// Whether this request and its answer are matched.
    pub fn matches_subject(&self, subject: &Subject) -> bool {
        let is_ours = |tag: &str| self.tags.binary_search_by(|ours| (**ours).cmp(tag)).is_ok();
        self.matches_words(subject) && (self.tags.is_empty() || subject.tags().any(is_ours))
    }

    /// The memory that its text holds.
    pub fn bytes(&self) -> usize {
        self.kind.len()
            + self.identifier.len()
            + self.requester.len()
            + self.tags().map(|tag| tag.len() + 1).sum::<usize>()
    }

    fn matches_words(&self, subject: &Subject) -> bool {
        self.kind().is_none_or(|kind| kind == subject.kind)
            && words_match(&self.identifier, subject.identifier)
            && words_match(&self.requester, subject.requester)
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
        if !self.tags.is_empty() {
            write!(f, " tagged {}", Words(&self.tags))?;
        }
        Ok(())
    }
}

/// A pattern as one field's value, for a round that carries several: the type, how many words the identifier and the
/// requester have, those words, and then the tags.
pub(crate) struct OneLine(pub(crate) Pattern);

impl fmt::Display for OneLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(pattern) = self;
        write!(f, "{} {} {}", pattern.kind, pattern.identifier().count(), pattern.requester().count())?;
        let parts = [&*pattern.identifier, &*pattern.requester].into_iter().chain(pattern.tags());
        parts.filter(|part| !part.is_empty()).try_for_each(|part| write!(f, " {part}"))
    }
}

impl FromStr for OneLine {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let read = || {
            let [kind, identifier_words, requester_words, rest @ ..] = &words[..] else { return None };
            let (identifier, rest) = rest.split_at_checked(identifier_words.parse().ok()?)?;
            let (requester, tags) = rest.split_at_checked(requester_words.parse().ok()?)?;
            Some(Self(Pattern::new(kind, &identifier.join(" "), &requester.join(" ")).with_tag_words(tags)))
        };
        read().ok_or("expected a type, two counts, and that many words")
    }
}

impl crate::typed::Spelled for OneLine {}

/// The field that was probably meant, if `name` is unknown and close to one.
fn near_miss(name: &str) -> Option<&'static str> {
    if name == "type" || NARROWING_FIELDS.contains(&name) || SYNONYMS.contains(&name) || name.len() > 16 {
        return None;
    }
    let is_close = |known: &&str| {
        let is_abbreviation = known.starts_with(name) && name.len() >= if SYNONYMS.contains(known) { 6 } else { 2 };
        // A synonym's last letters are its meaning, so `user_id` is a field of its own.
        let most_slips = if SYNONYMS.contains(known) { known.len() / 5 } else { ((known.len() - 1) / 3).max(1) };
        is_abbreviation || strsim::osa_distance(name, known) <= most_slips
    };
    NARROWING_FIELDS.into_iter().chain(["type"]).chain(SYNONYMS).find(is_close)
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

#[cfg(test)]
mod tests {
    use super::*;

    fn clean(fields: &[(&'static str, &str)]) -> Result<Pattern, Failure> {
        let message =
            fields.iter().fold(Message::new(Kind::CacheClean), |message, (key, value)| message.with(key, value));
        Pattern::from_fields(&message.fields)
    }

    #[test]
    fn a_near_miss_of_a_field_is_refused_and_an_unrelated_field_is_not() {
        let slips = "identifer indentifier identifiers id requestor tag tgas keys typ \
                     object object_dmci objectdcmi user_dlc user_dc acl_dcl requester_dcg requestor_dcgl";
        for slip in slips.split(' ') {
            let failure = clean(&[("type", "object"), (slip, "x")]).unwrap_err();
            assert!(failure.message.contains("did you mean"), "{slip}: {failure}");
        }
        for unrelated in ["timeout", "time", "traceparent", "from", "reason", "server", "request_id", "user", "user_id"]
        {
            assert_eq!(clean(&[("type", "*"), (unrelated, "x")]), Ok(Pattern::everything()), "{unrelated}");
        }
    }

    #[test]
    fn tags_stand_alone_or_narrow_a_pattern_and_have_no_wildcards() {
        let tagged = clean(&[("tags", "b a"), ("tags", "c a")]).unwrap();
        assert_eq!(tagged.to_message().fields.as_str(), "type: *\ntags: a b c\n");
        let subject = |identifier, answer| Subject { kind: "object", identifier, requester: "", answer };
        let narrowed = clean(&[("key", "Forum"), ("tags", "a")]).unwrap();
        assert!(narrowed.matches_subject(&subject("vic moeps Forum 1", "tags: x\ntags: y a\n")));
        assert!(!narrowed.matches_subject(&subject("vic moeps Forum 1", "tags: ab\nnote: a\n")));
        assert!(!narrowed.matches_subject(&subject("vic moeps Wiki 1", "tags: a\n")));
        assert!(clean(&[("tags", "item:*")]).is_err() && clean(&[("tags", "")]).is_err());
    }

    #[test]
    fn a_pattern_survives_being_written_on_one_line() {
        let patterns = [Pattern::everything(), Pattern::from_key("1 2 * 3").with_tag_words(["4", "for"])];
        for pattern in patterns {
            assert_eq!(OneLine(pattern.clone()).to_string().parse::<OneLine>().unwrap().0, pattern);
        }
        assert!("object 3 0 a b".parse::<OneLine>().is_err());
    }
}
