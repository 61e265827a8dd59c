//! `serve --tag`: tags that are made from a request's identifier.

use std::str::FromStr;

/// A tag in which `{N}` stands for the identifier's Nth word.
#[derive(Clone, Debug)]
pub(super) struct TagTemplate(Vec<Piece>);

#[derive(Clone, Debug)]
enum Piece {
    Text(String),
    /// Counted from 0.
    Word(usize),
}

impl TagTemplate {
    /// A word that the identifier lacks is left out, as a shell leaves out `$9`.
    pub(super) fn fill_in(&self, identifier: &str) -> String {
        let pieces = self.0.iter().map(|piece| match piece {
            Piece::Text(text) => text,
            Piece::Word(index) => identifier.split(' ').nth(*index).unwrap_or_default(),
        });
        pieces.collect()
    }
}

impl FromStr for TagTemplate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FIX: &str = "write a tag such as customer:{2}, where {1} is the identifier's first word";
        if text.is_empty() {
            return Err(FIX);
        }
        let (mut pieces, mut rest) = (Vec::new(), text);
        while let Some((before, after)) = rest.split_once('{') {
            let (number, after) = after.split_once('}').ok_or(FIX)?;
            let index = number.parse::<usize>().ok().and_then(|number| number.checked_sub(1)).ok_or(FIX)?;
            pieces.extend([Piece::Text(before.to_owned()), Piece::Word(index)]);
            rest = after;
        }
        pieces.push(Piece::Text(rest.to_owned()));
        Ok(Self(pieces))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_in_braces_is_a_word_of_the_identifier() {
        let fill_in = |tag: &str| tag.parse::<TagTemplate>().map(|tag| tag.fill_in("vic moeps {1}")).ok();
        assert_eq!(fill_in("{2}:{3}/{9}.").as_deref(), Some("moeps:{1}/."));
        assert_eq!(["", "{0}", "{customer}", "a{2"].map(fill_in), [None, None, None, None]);
    }
}
