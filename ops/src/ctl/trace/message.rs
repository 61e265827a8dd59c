//! One message that has passed a node: how it is read from a `traced`, and whether it is chosen.

use std::collections::HashMap;

use imip_wire::{Kind, Message};
use serde::{Serialize, Serializer};

/// Questions whose answers are awaited. Some are never answered, so a full table starts afresh.
const MAX_QUESTIONS: usize = 1 << 16;
/// A number that the user types is meant for an identifier or a tag, and must not match these.
const TIME_FIELDS: [&str; 7] =
    ["timeout", "cache_until", "life", "stale_while_revalidate", "stale_if_error", "imip_copy", "imip_deadline"];

#[derive(Serialize, Debug)]
pub(super) struct TracedMessage {
    /// Seconds since the epoch, on the node's clock.
    pub(super) time: f64,
    direction: String,
    pub(super) peer: String,
    pub(super) kind: String,
    pub(super) your_ref: Option<String>,
    pub(super) my_ref: Option<String>,
    pub(super) body_bytes: u64,
    /// For an answer: the seconds since its question passed.
    pub(super) took: Option<f64>,
    #[serde(serialize_with = "as_object")]
    pub(super) fields: Vec<(String, String)>,
}

impl TracedMessage {
    pub(super) fn read(traced: &Message) -> Self {
        let text = |key| traced.fields.get(key).map(str::to_owned);
        let own = |(key, value): (&str, &str)| Some((key.strip_prefix("field_")?.to_owned(), value.to_owned()));
        Self {
            time: text("time").and_then(|time| time.parse().ok()).unwrap_or_default(),
            direction: text("direction").unwrap_or_default(),
            peer: text("peer").unwrap_or_default(),
            kind: text("kind").unwrap_or_default(),
            your_ref: text("your_ref"),
            my_ref: text("my_ref"),
            body_bytes: text("body_bytes").and_then(|bytes| bytes.parse().ok()).unwrap_or_default(),
            took: None,
            fields: traced.fields.iter().filter_map(own).collect(),
        }
    }

    pub(super) fn is_inbound(&self) -> bool {
        self.direction == "in"
    }

    /// Whether `text`, which is in lower case, stands as whole words in its peer, its kind or one of its fields.
    fn holds(&self, text: &str) -> bool {
        let fields = self.fields.iter().filter(|(key, _)| !TIME_FIELDS.contains(&key.as_str()));
        let mut parts = [&self.peer, &self.kind].into_iter().chain(fields.map(|(_, value)| value));
        parts.any(|part| holds_words(&part.to_lowercase(), text))
    }
}

fn holds_words(whole: &str, words: &str) -> bool {
    let is_boundary = |next: Option<char>| next.is_none_or(|c| c.is_whitespace() || "/,;:".contains(c));
    whole.char_indices().any(|(start, _)| {
        let (before, rest) = whole.split_at(start);
        is_boundary(before.chars().next_back())
            && rest.strip_prefix(words).is_some_and(|after| is_boundary(after.chars().next()))
    })
}

fn as_object<S: Serializer>(fields: &[(String, String)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(fields.iter().map(|(key, value)| (key, value)))
}

/// Chooses what is shown, and pairs answers with their questions.
pub(super) struct Filter {
    texts: Vec<String>,
    kinds: Vec<Kind>,
    /// When each chosen question passed, by whether it came in, its peer and its my-ref.
    questions: HashMap<(bool, String, String), f64>,
}

impl Filter {
    pub(super) fn new(texts: &[String], kinds: &[Kind]) -> Self {
        let texts = texts.iter().map(|text| text.trim().to_lowercase()).filter(|text| !text.is_empty()).collect();
        Self { texts, kinds: kinds.to_vec(), questions: HashMap::new() }
    }

    pub(super) fn admit(&mut self, mut traced: TracedMessage) -> Option<TracedMessage> {
        let question = traced.your_ref.clone().map(|it| (!traced.is_inbound(), traced.peer.clone(), it));
        // A `fill` only gives the asker its turn, and the answer to the same question is still to come.
        let is_interim = traced.kind == Kind::Fill.as_str();
        let asked = question.and_then(|question| {
            if is_interim { self.questions.get(&question).copied() } else { self.questions.remove(&question) }
        });
        traced.took = asked.map(|asked| ((traced.time - asked) * 1000.0).round().max(0.0) / 1000.0);
        if asked.is_none() && !self.texts.iter().all(|text| traced.holds(text)) {
            return None;
        }
        if let Some(reference) = traced.my_ref.clone() {
            if self.questions.len() == MAX_QUESTIONS {
                self.questions.clear();
            }
            self.questions.insert((traced.is_inbound(), traced.peer.clone(), reference), traced.time);
        }
        (self.kinds.is_empty() || self.kinds.iter().any(|kind| kind.as_str() == traced.kind)).then_some(traced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl TracedMessage {
        pub(in crate::ctl::trace) fn example(
            time: &str,
            direction: &str,
            kind: &str,
            more: &[(&'static str, &str)],
        ) -> Self {
            let fields = [("time", time), ("direction", direction), ("peer", "mid 7"), ("kind", kind)];
            let fields = fields.iter().chain(more);
            Self::read(&fields.fold(Message::new(Kind::Traced), |traced, (key, value)| traced.with(key, value)))
        }
    }

    /// The time of each traced that is chosen, and for an answer how long it took.
    fn chosen(texts: &[&str], kinds: &[Kind]) -> String {
        let mut filter = Filter::new(&texts.iter().map(|text| text.to_string()).collect::<Vec<_>>(), kinds);
        let messages = [
            TracedMessage::example(
                "1",
                "in",
                "request",
                &[("my_ref", "1"), ("field_identifier", "vic MiniForum 1004")],
            ),
            TracedMessage::example(
                "2",
                "in",
                "request",
                &[("my_ref", "2"), ("field_identifier", "vic Wiki 1"), ("field_timeout", "1004")],
            ),
            TracedMessage::example("3", "in", "response", &[("your_ref", "1")]),
            TracedMessage::example("4", "out", "error", &[("your_ref", "2"), ("field_code", "404")]),
            TracedMessage::example("5", "out", "response", &[("your_ref", "1")]),
            TracedMessage::example("6", "in", "get_or_fill", &[("my_ref", "3"), ("field_identifier", "vic page:home")]),
            TracedMessage::example("7", "out", "fill", &[("your_ref", "3"), ("my_ref", "9")]),
            TracedMessage::example("8", "in", "response", &[("your_ref", "9")]),
            TracedMessage::example("9", "out", "response", &[("your_ref", "3")]),
        ];
        let chosen = messages.into_iter().filter_map(|traced| filter.admit(traced));
        let words = chosen.map(|it| it.took.map_or_else(|| it.time.to_string(), |took| format!("{}+{took}", it.time)));
        words.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn whole_words_choose_a_question_and_its_answer() {
        for texts in [&["miniforum", "1004"][..], &["MiniForum 1004"], &["1004"]] {
            assert_eq!(chosen(texts, &[]), "1 5+4");
        }
        assert_eq!(chosen(&["1"], &[]), "2 4+2");
        assert_eq!(chosen(&["forum"], &[]) + &chosen(&["100"], &[]), "");
        assert_eq!(chosen(&[], &[]).split(' ').count(), 9);
    }

    #[test]
    fn a_fill_is_followed_to_its_end() {
        assert_eq!(chosen(&["home"], &[]), "6 7+1 8+1 9+3");
    }

    #[test]
    fn a_kind_narrows_what_the_texts_chose() {
        assert_eq!(chosen(&["wiki"], &[Kind::Error]), "4+2");
        assert_eq!(chosen(&["miniforum"], &[Kind::Error]), "");
    }
}
