//! One message that has passed a node: how it is read from a `traced`, chosen and shown.

use std::collections::HashMap;

use imip_wire::{Kind, Message};
use serde::{Serialize, Serializer};

use crate::ctl::style::{BAD, FAINT, STRONG, paint};

/// Questions whose answers are awaited. Some are never answered, so a full table starts afresh.
const MAX_QUESTIONS: usize = 1 << 16;

#[derive(Serialize, Debug)]
pub(super) struct Passage {
    /// Seconds since the epoch, on the node's clock.
    time: f64,
    direction: String,
    peer: String,
    kind: String,
    your_ref: Option<String>,
    my_ref: Option<String>,
    body_bytes: u64,
    /// For an answer: the seconds since its question passed.
    took: Option<f64>,
    #[serde(serialize_with = "as_object")]
    fields: Vec<(String, String)>,
}

impl Passage {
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

    pub(super) fn to_line(&self) -> String {
        let millis = (self.time * 1000.0).round() as u64;
        let (hours, minutes, seconds) = (millis / 3_600_000 % 24, millis / 60_000 % 60, millis / 1000 % 60);
        let time = paint(FAINT, format_args!("{hours:02}:{minutes:02}:{seconds:02}.{:03}", millis % 1000));
        let way = if self.is_inbound() { "from" } else { "to" };
        let peer = self.peer.split(' ').map(word).collect::<Vec<_>>().join(" ");
        let kind = paint(if self.kind == "error" { BAD } else { STRONG }, word(&self.kind));
        let [yours, mine] = [&self.your_ref, &self.my_ref].map(|it| word(it.as_deref().unwrap_or(".")));
        let mut line = format!("{time} {way:<4} {peer:<14} {kind} {yours} {mine}");
        line.extend(self.fields.iter().map(|(key, value)| format!(" {}={}", word(key), word(value))));
        line.extend((self.body_bytes > 0).then(|| format!(" +{} B", self.body_bytes)));
        line.extend(self.took.map(|took| paint(FAINT, format_args!(" ({:.0} ms)", took * 1000.0))));
        line + "\n"
    }

    fn is_inbound(&self) -> bool {
        self.direction == "in"
    }

    fn holds(&self, text: &str) -> bool {
        let mut parts = [&self.peer, &self.kind].into_iter().chain(self.fields.iter().map(|(_, value)| value));
        parts.any(|part| part.to_lowercase().contains(text))
    }
}

/// Quoted and escaped unless it is plainly one word, so that it can neither fake a field nor steer a terminal.
fn word(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "._-/:@+*,".contains(c));
    if is_plain { text.to_owned() } else { format!("{text:?}") }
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
        let texts = texts.iter().map(|text| text.to_lowercase()).collect();
        Self { texts, kinds: kinds.to_vec(), questions: HashMap::new() }
    }

    pub(super) fn admit(&mut self, mut passage: Passage) -> Option<Passage> {
        let question = passage.your_ref.clone().map(|it| (!passage.is_inbound(), passage.peer.clone(), it));
        let asked = question.and_then(|question| self.questions.remove(&question));
        passage.took = asked.map(|asked| ((passage.time - asked) * 1000.0).round().max(0.0) / 1000.0);
        if asked.is_none() && !self.texts.iter().all(|text| passage.holds(text)) {
            return None;
        }
        if let Some(reference) = passage.my_ref.clone() {
            if self.questions.len() == MAX_QUESTIONS {
                self.questions.clear();
            }
            self.questions.insert((passage.is_inbound(), passage.peer.clone(), reference), passage.time);
        }
        (self.kinds.is_empty() || self.kinds.iter().any(|kind| kind.as_str() == passage.kind)).then_some(passage)
    }
}

#[cfg(test)]
mod tests {
    use anstream::adapter::strip_str;

    use super::*;
    use crate::ctl::style::json_line;

    fn passage(time: &str, direction: &str, kind: &str, more: &[(&'static str, &str)]) -> Passage {
        let fields = [("time", time), ("direction", direction), ("peer", "mid 7"), ("kind", kind)];
        let fields = fields.iter().chain(more);
        Passage::read(&fields.fold(Message::new(Kind::Traced), |traced, (key, value)| traced.with(key, value)))
    }

    fn shown(texts: &[&str], kinds: &[Kind]) -> String {
        let mut filter = Filter::new(&texts.iter().map(|text| text.to_string()).collect::<Vec<_>>(), kinds);
        let passages = [
            passage("3661.5", "in", "request", &[("my_ref", "1"), ("field_identifier", "vic MiniForum 1004")]),
            passage("3661.6", "in", "request", &[("my_ref", "2"), ("field_identifier", "vic Wiki 1004")]),
            passage("3661.7", "in", "response", &[("your_ref", "1")]),
            passage("3661.8", "out", "error", &[("your_ref", "2"), ("field_code", "4")]),
            passage("3661.9", "out", "response", &[("your_ref", "1"), ("body_bytes", "411")]),
        ];
        let lines: String = passages.into_iter().filter_map(|it| filter.admit(it)).map(|it| it.to_line()).collect();
        strip_str(&lines).to_string()
    }

    #[test]
    fn a_text_chooses_a_question_and_its_answer() {
        let wanted = "\
01:01:01.500 from mid 7          request . 1 identifier=\"vic MiniForum 1004\"
01:01:01.900 to   mid 7          response 1 . +411 B (400 ms)
";
        assert_eq!(shown(&["miniforum", "1004"], &[]), wanted);
        assert_eq!(shown(&[], &[]).lines().count(), 5);
    }

    #[test]
    fn a_kind_narrows_what_the_texts_chose() {
        assert_eq!(shown(&["wiki"], &[Kind::Error]), "01:01:01.800 to   mid 7          error 2 . code=4 (200 ms)\n");
        assert_eq!(shown(&["miniforum"], &[Kind::Error]), "");
    }

    #[test]
    fn a_users_text_stays_text() {
        let text = "blå\x1b[2J\u{9b}1m\u{202e}\x7f\" code=4";
        let mut passage = passage("0", "in", "request", &[]);
        (passage.kind, passage.my_ref) = (text.to_owned(), Some(text.to_owned()));
        passage.fields.push((text.to_owned(), text.to_owned()));
        let escaped = r#""blå\u{1b}[2J\u{9b}1m\u{202e}\u{7f}\" code=4""#;
        assert_eq!(passage.to_line().matches(escaped).count(), 4);

        let json = json_line(&passage).unwrap();
        assert!(!json.contains(['\x1b', '\u{9b}', '\u{202e}', '\x7f']), "{json:?}");
        assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["fields"][text], text);
    }
}
