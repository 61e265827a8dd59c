//! The words that tie an answer to its question.

use std::fmt;

/// A your-ref or my-ref: any word. Ours are numbers, which need no allocation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Ref {
    /// A word that is a number in its shortest spelling.
    Number(u64),
    /// Any other word, `007` included, so that it is echoed as it came.
    Word(Box<str>),
}

impl Ref {
    /// Reads one word of a message's first line; `.` is no reference.
    pub(crate) fn from_word(word: &str) -> Option<Self> {
        if word == "." {
            return None;
        }
        let shortest = word == "0" || !word.starts_with(['0', '+']);
        Some(match word.parse() {
            Ok(number) if shortest => Self::Number(number),
            _ => Self::Word(word.into()),
        })
    }

    /// The number, if this could be a reference that we handed out.
    pub fn number(&self) -> Option<u64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Word(_) => None,
        }
    }
}

impl From<u64> for Ref {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl fmt::Display for Ref {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Word(word) => f.write_str(word),
        }
    }
}
