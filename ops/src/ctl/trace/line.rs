//! How a traced message is written for people: its first line, then its fields, wrapped to the screen's width.

use anstyle::Style;
use ratatui::text::Span;

use super::message::TracedMessage;
use crate::ctl::style::{BAD, FAINT, STRONG, WARNING, paint};

/// Further lines of a message start below its direction.
const INDENT: usize = "00:00:00.000 ".len();
const PEER_COLUMNS: usize = 12;
/// These fields steer the daemons and the clients' libraries, and only `--json` has them.
const INTERNAL_FIELDS: [&str; 2] = ["imip_copy", "imip_deadline"];

pub(super) fn to_text(traced: &TracedMessage, width: usize) -> String {
    let millis = (traced.time * 1000.0).round() as u64;
    let (hours, minutes, seconds) = (millis / 3_600_000 % 24, millis / 60_000 % 60, millis / 1000 % 60);
    let way = if traced.is_inbound() { "from" } else { "to" };
    let peer = traced.peer.split(' ').map(word).collect::<Vec<_>>().join(" ");
    let [yours, mine] = [&traced.your_ref, &traced.my_ref].map(|it| word(it.as_deref().unwrap_or(".")));
    let mut lines = Lines { text: String::new(), column: 0, width };
    lines.push(FAINT, &format!("{hours:02}:{minutes:02}:{seconds:02}.{:03}", millis % 1000));
    lines.push(Style::new(), &format!("{way:<4} {peer:<PEER_COLUMNS$}"));
    lines.push(if traced.kind == "error" { BAD } else { STRONG }, &word(&traced.kind));
    lines.push(Style::new(), &format!("{yours} {mine}"));
    for (key, value) in traced.fields.iter().filter(|(key, _)| !INTERNAL_FIELDS.contains(&key.as_str())) {
        let (style, text) = field(traced, key, value);
        lines.push(style, &text);
    }
    if traced.body_bytes > 0 {
        lines.push(Style::new(), &format!("+{} B", traced.body_bytes));
    }
    if let Some(took) = traced.took {
        lines.push(FAINT, &format!("({:.0} ms)", took * 1000.0));
    }
    lines.text + "\n"
}

fn field(traced: &TracedMessage, key: &str, value: &str) -> (Style, String) {
    let is_request = matches!(traced.kind.as_str(), "request" | "get_or_fill");
    let seconds = value.parse::<f64>().ok().filter(|seconds| seconds.is_finite());
    match (key, seconds) {
        ("type" | "identifier", _) if is_request => (Style::new(), word(value)),
        ("imip_why", _) => (WARNING, format!("why={}", word(value))),
        ("cache_until", Some(until)) => (Style::new(), format!("ttl={:.0}s", (until - traced.time).max(0.0))),
        _ => (Style::new(), format!("{}={}", word(key), word(value))),
    }
}

/// Quoted and escaped unless it is plainly one word, so that it can neither fake a field nor steer a terminal.
fn word(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "._-/:@+*,%".contains(c));
    if is_plain { text.to_owned() } else { format!("{text:?}") }
}

struct Lines {
    text: String,
    column: usize,
    width: usize,
}

impl Lines {
    /// Adds an item. It stays in one piece if a line can hold it, and is otherwise broken at its spaces if possible.
    fn push(&mut self, style: Style, item: &str) {
        let room = self.width - INDENT;
        if columns(item) <= room {
            return self.push_piece(style, item);
        }
        for part in item.split(' ') {
            let (mut piece, mut used) = (String::new(), 0);
            for character in part.chars() {
                let needed = columns(character.encode_utf8(&mut [0; 4]));
                if used + needed > room {
                    self.push_piece(style, &std::mem::take(&mut piece));
                    used = 0;
                }
                piece.push(character);
                used += needed;
            }
            self.push_piece(style, &piece);
        }
    }

    fn push_piece(&mut self, style: Style, piece: &str) {
        let needed = columns(piece);
        if self.column + 1 + needed > self.width {
            self.text.truncate(self.text.trim_end().len());
            self.text += &format!("\n{:INDENT$}", "");
            self.column = INDENT;
        } else if self.column > 0 {
            self.text.push(' ');
            self.column += 1;
        }
        self.text += &paint(style, piece);
        self.column += needed;
    }
}

fn columns(text: &str) -> usize {
    Span::raw(text).width()
}

#[cfg(test)]
mod tests {
    use anstream::adapter::strip_str;

    use super::*;
    use crate::ctl::style::json_line;

    fn shown(kind: &str, fields: &[(&'static str, &str)]) -> String {
        strip_str(&to_text(&TracedMessage::example("3661.5", "in", kind, fields), 80)).to_string()
    }

    #[test]
    fn a_usual_request_takes_one_line_and_an_answer_says_why_it_was_not_cached() {
        let request = [("my_ref", "1"), ("field_type", "object"), ("field_identifier", "vic moeps MiniForum 1004")];
        let wanted = "01:01:01.500 from mid 7        request . 1 object \"vic moeps MiniForum 1004\"\n";
        assert_eq!(shown("request", &request), wanted);
        let response = [
            ("your_ref", "1"),
            ("field_cache_until", "3721.5"),
            ("field_tags", "item:7 shop"),
            ("field_imip_copy", "1 2 3"),
            ("field_imip_why", "fenced"),
        ];
        let wanted = "\
01:01:01.500 from mid 7        response 1 . ttl=60s tags=\"item:7 shop\"
             why=fenced
";
        assert_eq!(shown("response", &response), wanted);
    }

    #[test]
    fn long_and_wide_values_fit_80_columns_and_lose_nothing() {
        for value in ["x".repeat(256), "商品".repeat(40), "tag:1234 ".repeat(28)] {
            let text = shown("response", &[("field_tags", &value)]);
            assert!(text.lines().all(|line| columns(line) <= 80), "{text}");
            assert!(text.replace([' ', '\n'], "").contains(&value.replace(' ', "")), "{text}");
        }
    }

    #[test]
    fn a_users_text_stays_text() {
        let text = "blå\x1b[2J\u{9b}1m\u{202e}\x7f\" code=4";
        let mut traced = TracedMessage::example("0", "in", "request", &[]);
        (traced.kind, traced.my_ref) = (text.to_owned(), Some(text.to_owned()));
        traced.fields.push((text.to_owned(), text.to_owned()));
        let escaped = r#""blå\u{1b}[2J\u{9b}1m\u{202e}\u{7f}\" code=4""#;
        assert_eq!(to_text(&traced, 200).matches(escaped).count(), 4);

        let json = json_line(&traced).unwrap();
        assert!(!json.contains(['\x1b', '\u{9b}', '\u{202e}', '\x7f']), "{json:?}");
        assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["fields"][text], text);
    }
}
