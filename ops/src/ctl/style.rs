//! How `imipctl` lays out what it prints. Colours are stripped on the way out unless they go to a terminal.

use std::fmt::Display;
use std::path::Path;

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use crate::exit::{Stop, one_line, print, steers};

pub(super) const GOOD: Style = AnsiColor::Green.on_default();
pub(super) const WARNING: Style = AnsiColor::Yellow.on_default();
pub(super) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(super) const STRONG: Style = Style::new().bold();
pub(super) const FAINT: Style = Style::new().dimmed();

/// How many of a list are named before the rest are only counted.
const NAMED: usize = 4;

pub(super) fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

/// "1 mid", "2 mids".
pub(super) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// "a, b, c, d and 2 more".
pub(super) fn names(all: impl IntoIterator<Item: ToString>) -> String {
    let mut all = all.into_iter();
    let named = all.by_ref().take(NAMED).map(|name| one_line(&name.to_string())).collect::<Vec<_>>().join(", ");
    match all.count() {
        0 => named,
        rest => format!("{named} and {rest} more"),
    }
}

/// A path as it can be pasted into a shell.
pub(super) fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "/._-+@:".contains(c));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Lines whose cells are padded to start below one another.
pub(super) fn columns<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |cell: &str| anstream::adapter::strip_str(cell).map(|text| text.chars().count()).sum::<usize>();
    let widths: [usize; N] = std::array::from_fn(|index| rows.iter().map(|row| width(&row[index])).max().unwrap_or(0));
    let mut text = String::new();
    for row in rows {
        for (cell, widest) in row.iter().zip(widths) {
            text.push_str(cell);
            text.extend(std::iter::repeat_n(' ', widest - width(cell) + 2));
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}

pub(super) fn print_json(value: &impl Serialize) -> Result<(), Stop> {
    print(harmless(&serde_json::to_string_pretty(value).map_err(Stop::failed)?))
}

pub(super) fn json_line(value: &impl Serialize) -> Result<String, Stop> {
    Ok(harmless(&serde_json::to_string(value).map_err(Stop::failed)?))
}

/// JSON escapes only what lies below the space, and a terminal obeys more than that.
fn harmless(json: &str) -> String {
    let mut text = String::with_capacity(json.len() + 1);
    for c in json.chars() {
        if c > ' ' && steers(c) { text += &format!("\\u{:04x}", u32::from(c)) } else { text.push(c) }
    }
    text + "\n"
}
