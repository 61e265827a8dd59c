//! Undoes what a shell, pasting or habit may have done to the words of a `flush`.

use std::collections::BTreeSet;
use std::path::Path;

use crate::settings::value;

/// The names that a shell would put in the place of `*` in this folder.
pub(super) fn visible_names(folder: &Path) -> BTreeSet<String> {
    let names = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let names = names.map(|name| name.to_string_lossy().into_owned()).filter(|name| !name.starts_with('.'));
    names.filter_map(|name| value::words(&name).ok()).collect()
}

/// The words with a star for each run of them that is exactly these `names`, if there is such a run.
pub(super) fn unexpanded(words: &[String], names: &BTreeSet<String>) -> Option<Vec<String>> {
    let (mut restored, mut rest) = (Vec::new(), words);
    while let Some((first, others)) = rest.split_first() {
        let is_listing =
            |run: &[String]| names.contains(first) && run.iter().collect::<BTreeSet<_>>().into_iter().eq(names);
        let (word, after) = match rest.split_at_checked(names.len()).filter(|(run, _)| is_listing(run)) {
            Some((_, after)) => ("*".to_owned(), after),
            None => (first.clone(), others),
        };
        restored.push(word);
        rest = after;
    }
    (restored != words).then_some(restored)
}

/// The words without what pasting or habit has added: invisible characters, quotes, and commas after them. A lone path
/// becomes its parts.
pub(super) fn respelt(words: &[String]) -> Vec<String> {
    const INVISIBLE: [char; 4] = ['\u{FEFF}', '\u{200B}', '\u{200E}', '\u{AD}'];
    const QUOTES: [char; 7] = ['"', '\'', '`', '‘', '’', '“', '”'];
    let text = words.join(" ").replace(INVISIBLE, "");
    let is_path = !text.contains([' ', ':']);
    let parts = text.split(|c: char| c.is_whitespace() || (is_path && c == '/'));
    let parts =
        parts.map(|part| part.trim_end_matches([',', ';']).trim_matches(QUOTES)).filter(|part| !part.is_empty());
    parts.map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_listing_of_the_folder_is_taken_for_a_star() {
        let restore = |words: &str, names: &str| {
            let words: Vec<String> = words.split(' ').map(Into::into).collect();
            unexpanded(&words, &names.split_terminator(' ').map(Into::into).collect()).map(|words| words.join(" "))
        };
        assert_eq!(restore("Board 7 b A b A ann", "A b").as_deref(), Some("Board 7 * * ann"));
        assert_eq!(
            [restore("Board A", "A b"), restore("Board b b", "A b"), restore("Board 7", "")],
            [None, None, None]
        );
    }

    #[test]
    fn what_pasting_or_habit_adds_to_the_words_is_left_out() {
        let respell = |text: &str| respelt(&[text.to_owned()]).join(" ");
        for text in ["\u{FEFF}Board\u{A0}7", "“Board 7”", "'Board', '7';", "/Board/7"] {
            assert_eq!(respell(text), "Board 7", "{text}");
        }
        for text in ["Page a/b?c=d", "https://shop.test/a", "Wiki O'Hara"] {
            assert_eq!(respell(text), text);
        }
    }
}
